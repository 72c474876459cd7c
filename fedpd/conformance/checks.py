"""The one standard for every algorithm, built in or not. Its declared requirements choose the problems."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from fedpd.algorithms.base import Algorithm, algorithms
from fedpd.conformance.cases import CASES, Case, Variant
from fedpd.errors import Misfit
from fedpd.network.topologies import build_graph
from fedpd.registry import Choice, split_choice
from fedpd.runtime.checkpoint import pack, unpack
from fedpd.runtime.discovery import load_plugins
from fedpd.runtime.launcher import in_threads
from fedpd.runtime.result import Result
from fedpd.runtime.runner import Runner, RunOptions
from fedpd.tasks.catalog import DType, Setting
from fedpd.transport.base import Transport

CLIENTS = 5
MOST_ROUNDS = 30_000
SHORT = 24
"""The rounds of the runs that are compared with each other."""
INEXACT_GAP = 0.05
PATH_LENGTH = 12


@dataclass(frozen=True)
class Finding:
    check: str
    case: str
    fault: str | None

    def __str__(self) -> str:
        return f"{'FAIL' if self.fault else 'ok':<5}{self.check} ({self.case})" + f": {self.fault}" * bool(self.fault)


@dataclass(frozen=True)
class Trial:
    """An algorithm on one case. Each check returns its fault, or None."""

    algorithm: Algorithm[Any, Any]
    case: Case

    def runner(
        self,
        transport: Transport | None = None,
        clients: int = CLIENTS,
        dtype: DType | None = None,
        changed: int | None = None,
        alike: bool = False,
        **options: Any,
    ) -> Runner:
        setting = Setting(clients=clients, dtype=dtype, transport=transport or Transport())
        task = self.case.build(Variant(setting, changed, alike))
        options = {"rounds": min(self.algorithm.rounds, MOST_ROUNDS)} | self.case.run | options
        return Runner(task, build_graph(self.case.topology, clients, 0), self.algorithm, RunOptions(**options))

    def short(self, transport: Transport | None = None, resume: bool = False, **options: Any) -> Result:
        usual: dict[str, Any] = {"rounds": SHORT, "tol": 0, "reference": "none"}
        return self.runner(transport, **usual | options).run({}, resume)

    def _reaches(self, **options: Any) -> str | None:
        result = self.runner(**options).run({})
        if result.status == "converged":
            return None
        return (
            f"{result.status} after {result.rounds:,} rounds, with a gap of {result.gap:.1e} to the optimum "
            f"and a consensus error of {result.consensus_error or 0:.1e}, where tol is {result.tol:g}"
        )

    def optimum(self, **options: Any) -> str | None:
        """An inexact method must come near on clients that differ, and have no bias on clients that are alike."""
        if self.algorithm.requires.exact:
            return self._reaches(**options)
        return self._reaches(tol=INEXACT_GAP, **options) or self._reaches(tol=1e-3, alike=True, **options)

    def few_clients(self) -> str | None:
        return self.optimum(clients=1) or self.optimum(clients=2)

    def float32(self) -> str | None:
        runner = self.runner(dtype="float32", rounds=3, tol=0, reference="none")
        runner.run({})
        if (dtype := self.algorithm.solution(runner.state).dtype) != torch.float32:
            return f"the answer is {dtype} in a float32 run"
        return self._reaches(dtype="float32", tol=1e-3 if self.algorithm.requires.exact else INEXACT_GAP)

    def resume(self) -> str | None:
        with tempfile.TemporaryDirectory() as folder:
            self.short(rounds=SHORT // 2 + 1, out=folder)
            return _difference(self.short(), self.short(resume=True, out=folder), 0.0, "after a resume")

    def transports(self) -> str | None:
        alone = self.short()
        faults = (_difference(alone, in_threads(self.short, n, 20.0), 1e-9, f"on {n} workers") for n in (2, 3))
        return next(filter(None, faults), None)

    def locality(self) -> str | None:
        """Change one client's data in mid-run. The change may spread by one link for each metered exchange."""
        on_path = replace(self, case=replace(self.case, topology=_path_like(self.case.topology)))
        usual = on_path._states(None, None)
        for changed in range(PATH_LENGTH):
            others = on_path._states(changed, usual[0][0])
            for step, ((before, _), (after, exchanges)) in enumerate(zip(usual, others, strict=True)):
                for name in _row_names(before.header["state"]) & _row_names(after.header["state"]):
                    a, b = (state.arrays[name].reshape(PATH_LENGTH, -1) for state in (before, after))
                    moved = np.flatnonzero(~((a == b) | ((a != a) & (b != b))).all(axis=1))
                    if len(far := moved[abs(moved - changed) > exchanges]):
                        return (
                            f"client {changed}'s data reached {name} of client {far[0]}, {abs(far[0] - changed)} links "
                            f"away, in {step} rounds with {exchanges} metered exchanges"
                        )
        return None

    @torch.no_grad()
    def _states(self, changed: int | None, start: Any) -> list[tuple[Any, int]]:
        """The state after each of a few rounds from `start`, and the exchanges so far."""
        runner = self.runner(clients=PATH_LENGTH, changed=changed)
        problem, network = runner.problem, runner.network
        state = self.algorithm.init(problem, network)
        if start is not None:
            state = unpack(start.header["state"], start.arrays, state, problem)
        first, states = network.traffic.exchanges, []
        for _ in range(7):
            packed = pack(state, problem)
            packed.arrays = {name: array.copy() for name, array in packed.arrays.items()}
            states.append((packed, network.traffic.exchanges - first))
            state = self.algorithm.step(state, problem, network)
        return states


def _path_like(topology: Choice) -> Choice:
    return {"name": "path"} | {key: value for key, value in split_choice(topology)[1].items() if key == "keep"}


def _row_names(node: Any) -> set[str]:
    if isinstance(node, dict) and isinstance(node.get("rows"), str):
        return {node["rows"]}
    children = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    return {name for child in children for name in _row_names(child)}


def _difference(one: Result, other: Result, tolerance: float, when: str) -> str | None:
    for name, tensor in one.model.items():
        if not (error := float((tensor - other.model[name]).abs().max())) <= tolerance * max(
            1.0, float(tensor.abs().max())
        ):
            return f"the model differs by {error:.1e} {when}"
    for counts, others in ((one.communication, other.communication), (one.oracles, other.oracles)):
        if counts != others:
            return f"the counts are {others} {when}, not {counts}"
    return None


def check(choice: Choice | Algorithm[Any, Any]) -> Iterator[Finding]:
    """Every case that fits is solved, resumed and run on several ranks. The first of each form gets the rest."""
    load_plugins()
    algorithm = choice if isinstance(choice, Algorithm) else algorithms.build(choice)
    forms: set[type] = set()
    for case in CASES:
        trial = Trial(algorithm, case)
        try:
            form = type(trial.runner().problem)
        except Misfit:
            continue
        checks: list[Callable[[], str | None]] = [trial.optimum, trial.resume, trial.transports]
        if form not in forms:
            checks += [trial.few_clients, trial.float32, trial.locality]
        elif not isinstance(case.topology, str):
            checks.append(trial.locality)
        forms.add(form)
        for each in checks:
            yield Finding(each.__name__.replace("_", " "), case.name, _fault(each))
    if not forms:
        yield Finding("requirements", "all", "no problem of the suite meets them")


def _fault(run: Callable[[], str | None]) -> str | None:
    try:
        return run()
    except Exception as error:  # whatever a plugin raises is a finding
        return f"{type(error).__name__}: {error}"


def assert_conforms(algorithm: Choice | Algorithm[Any, Any]) -> None:
    """For a plugin's own tests: `fedpd check`, as an assertion."""
    if faults := [str(finding) for finding in check(algorithm) if finding.fault]:
        raise AssertionError("\n".join(faults))
