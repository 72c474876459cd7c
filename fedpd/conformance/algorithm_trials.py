"""The checks of an algorithm."""

import tempfile
import warnings
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch

from fedpd.algorithms.base import Algorithm
from fedpd.conformance.cases import ROWS, Case, Variant
from fedpd.conformance.lockstep import in_lockstep
from fedpd.conformance.watching import recorded, sources_of_chance
from fedpd.models.catalog import DType, Setting
from fedpd.network.topologies import build_graph
from fedpd.registry import Choice, split_choice
from fedpd.runtime.job import JobConfig
from fedpd.runtime.run import Run
from fedpd.store.checkpoint import pack, unpack
from fedpd.store.result import Result
from fedpd.transport.base import Transport

CLIENTS = 5
MOST_ROUNDS = 30_000
SHORT = 24
"""The rounds of the runs that are compared with each other."""
SELDOM = {"name": "csv", "every": 12}
"""Their logger. Between ranks, a measurement takes longer than a round."""
AT_SITES = 8
INEXACT_GAP = 0.05
PATH_LENGTH = 12
COARSE = {"name": "rand_k", "share": 0.25}
IN_TIME = dict.fromkeys(("mix", "push", "neighbours", "average"), "time")
BY_ROUND = dict.fromkeys(("awake", "compress", "sampled_gradient"), "round_")
STATIC = ("gossip", "laplacian", "chebyshev")
MANY_ROWS = 600
"""So many rows for a client that a batch of any usual size is only a part of them."""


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
        rows: int = ROWS,
        resume: bool = False,
        **options: Any,
    ) -> Run:
        setting = Setting(clients=clients, dtype=dtype, transport=transport or Transport())
        task = self.case.build(Variant(setting, changed, alike, rows))
        keys = {"rounds": min(self.algorithm.rounds, MOST_ROUNDS)} | self.case.run | options
        job = JobConfig.of(keys | {"topology": self.case.topology, "compression": self.case.compression})
        graph = build_graph(self.case.topology, clients, 0)  # the same with any seed
        return Run(job, setting.transport, resume, task=task, graph=graph, algorithm=self.algorithm)

    def on(self, **changes: Any) -> "Trial":
        return replace(self, case=replace(self.case, **changes))

    def short(self, transport: Transport | None = None, **options: Any) -> Result:
        usual: dict[str, Any] = {"rounds": SHORT, "tol": 0, "reference": "none", "logger": SELDOM}
        return self.runner(transport, **usual | options).run()

    @cached_property
    def simulated(self) -> Result:
        """The short run that the others are compared with."""
        return self.short()

    def start(self) -> None:
        self.short(rounds=0)

    def _reaches(self, **options: Any) -> str | None:
        result = self.runner(**options).run()
        if result.status == "converged":
            return None
        return (
            f"{result.status} after {result.rounds:,} rounds, with a gap of {result.gap:.1e} to the optimum "
            f"and a consensus error of {result.consensus_error or 0:.1e}, where tol is {result.tol:g}"
        )

    def optimum(self, **options: Any) -> str | None:
        """Check that the method reaches the optimum.

        An inexact one must come near on clients that differ, and have no bias on clients that are alike.
        """
        if self.algorithm.requires.exact:
            return self._reaches(**options)
        return self._reaches(tol=INEXACT_GAP, **options) or self._reaches(tol=1e-3, alike=True, **options)

    def training(self) -> str | None:
        result = self.runner(rounds=None, tol=0).run()
        first = result.history[0]["objective"] or 0.0
        if result.objective <= 0.95 * first:
            return None
        return f"the loss went from {first:.3g} to {result.objective:.3g} in {result.rounds} rounds"

    def sleeping(self) -> str | None:
        """Check that with a fifth of the clients awake, the rounds after the first few cost much less."""
        on_star, spent = self.on(topology="star"), []
        for share in (1.0, 0.2):
            early, late = (on_star.short(clients=20, participation=share, rounds=k) for k in (SHORT, 3 * SHORT))
            sent = late.communication["bytes"] - early.communication["bytes"]
            spent.append({"computation": late.computation - early.computation, "bytes": sent})
        for cost in ("computation", "bytes"):
            whole, part = spent[0][cost], spent[1][cost]
            if part > whole / 2:
                return (
                    f"a fifth of the clients cost {part / (whole or 1):.0%} of the {cost} of all. Pass "
                    "network.awake(k) as `among` to the oracles and the network"
                )
        if self.short(participation=[0.1]).status == "diverged":
            return "it diverges if in some rounds no client is awake, as with participation=[0.1]"
        return None

    @torch.no_grad()
    def calls(self) -> str | None:
        """Check the calls of the network and the oracles for slips that a small problem would survive."""
        runner, needs = self.runner(), self.algorithm.requires
        problem, network = runner.problem, runner.network
        state = self.algorithm.init(problem, network)
        others = dict.fromkeys(("upload", "gather", "download", *STATIC))
        with recorded((network, IN_TIME | BY_ROUND | others), (problem, dict(BY_ROUND))) as calls:
            for _ in range(SHORT):
                state = self.algorithm.step(state, problem, network)
        if (calls["upload"] or calls["gather"]) and not calls["download"]:
            return "it sends to the server, and nothing comes back. The way down must be counted, by network.download"
        if calls["compress"] and needs.compression == "none":
            return "it calls network.compress, so it must declare Requires(compression=)"
        if network.graph.varying and (static := [name for name in STATIC if calls[name]]):
            return f"network.{static[0]} uses links that are down. On a graph that varies, use mix(x, time)"
        advancing = ["sampled_gradient"]
        if self.case.compression != "none":
            advancing.append("compress")
        if network.participation != 1:
            advancing.append("awake")
        if network.graph.varying:
            advancing.extend(IN_TIME)
        for name in advancing:
            if len(calls[name]) > 2 and len(set(map(int, calls[name]))) == 1:
                return f"{name} gets the same {'time' if name in IN_TIME else 'round'} in every step. Pass a counter"
        return None

    def compression(self) -> str | None:
        sent, whole = (self.on(compression=each).short().communication["bytes"] for each in (COARSE, "none"))
        if sent < whole:
            return None
        return f"it sends {sent:,} bytes, and {whole:,} without. Send the message of network.compress, not its value"

    @torch.no_grad()
    def seed(self) -> str | None:
        runner = self.runner()
        state = self.algorithm.init(runner.problem, runner.network)
        with sources_of_chance(runner.problem) as sources:
            for _ in range(3):
                state = self.algorithm.step(state, runner.problem, runner.network)
        if not (sources or self.algorithm.requires.random):
            return None
        trials = [self]
        if not sources and self.algorithm.requires.compression != "none":  # its chances may follow from ω
            trials.append(self.on(compression=COARSE))
        for trial in trials:
            if _difference(trial.short(rows=MANY_ROWS, seed=1), trial.short(rows=MANY_ROWS, seed=2), 0.0, ""):
                return None
        why = f"it draws by {min(sources)}" if sources else "it declares Requires(random=True)"
        return f"{why}, but the seeds 1 and 2 give the same run. Take chance from network.draw or network.seed"

    def few_clients(self) -> str | None:
        return self.optimum(clients=1) or self.optimum(clients=2)

    def float32(self) -> str | None:
        runner = self.runner(dtype="float32", rounds=3, tol=0, reference="none")
        runner.run()
        if (dtype := self.algorithm.solution(runner.state).dtype) != torch.float32:
            return f"the answer is {dtype} in a float32 run"
        return self._reaches(dtype="float32", tol=1e-3 if self.algorithm.requires.exact else INEXACT_GAP)

    def resume(self) -> str | None:
        with tempfile.TemporaryDirectory() as folder:
            self.short(rounds=SHORT // 2 + 1, out=folder)
            return _difference(self.simulated, self.short(resume=True, out=folder), 0.0, "after a resume")

    def transports(self) -> str | None:
        for workers in (2, 3):
            with warnings.catch_warnings():  # threads that change the filters may leave them changed
                found = in_lockstep(self.short, workers, 20.0)
            if fault := _difference(self.simulated, found, 1e-9, f"on {workers} workers"):
                return fault
        return None

    def sites(self) -> str | None:
        """Check a run between three organisations. A method that declares `only_sums` may send nothing else there."""
        from fedpd.sites.threads import as_sites

        masked_only = self.algorithm.only_sums and "participation" not in self.case.run
        with warnings.catch_warnings():
            found = as_sites(partial(self.short, rounds=AT_SITES), 3, 20.0, masked_only)
        return _difference(self.short(rounds=AT_SITES), found, 1e-9, "between 3 sites")

    def locality(self) -> str | None:
        """Change one client's data in mid-run. The change may spread by one link for each metered exchange."""
        on_path = self.on(topology=_path_like(self.case.topology))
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
    if not isinstance(node, dict | list):
        return set()
    children = node.values() if isinstance(node, dict) else node
    return {name for child in children for name in _row_names(child)}


def _difference(one: Result, other: Result, tolerance: float, when: str) -> str | None:
    for name, tensor in one.model.items():
        error = float((tensor - other.model[name]).abs().max())
        if not error <= tolerance * max(1.0, float(tensor.abs().max())):
            return f"the model differs by {error:.1e} {when}"
    for counts, others in ((one.communication, other.communication), (one.oracles, other.oracles)):
        if counts != others:
            return f"the counts are {others} {when}, not {counts}"
    return None
