"""The one standard for every plugin, built in or not: which checks an algorithm, loss, compressor or term gets."""

import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from fedpd.algorithms.base import Algorithm, algorithms
from fedpd.conformance.algorithm_trials import Trial
from fedpd.conformance.cases import CASES
from fedpd.conformance.compressor_trials import CompressorTrial
from fedpd.conformance.loss_trials import LossTrial
from fedpd.errors import FedpdError, Misfit, unknown
from fedpd.functions.losses import Loss, losses
from fedpd.functions.term_checks import tried_prox
from fedpd.functions.terms import terms
from fedpd.network.compression import Compressor, compressors
from fedpd.registry import Registry, split_choice
from fedpd.runtime.discovery import load_plugins

CHECKED: dict[str, Registry[Any]] = {each.kind: each for each in (algorithms, losses, compressors, terms)}
TERM_WIDTH = 12


@dataclass(frozen=True)
class Finding:
    check: str
    case: str
    fault: str | None

    def __str__(self) -> str:
        return f"{'FAIL' if self.fault else 'ok':<5}{self.check} ({self.case})" + f": {self.fault}" * bool(self.fault)


def kind_of(name: str) -> str:
    """The first of the checked kinds that has this name."""
    load_plugins()
    for kind, registry in CHECKED.items():
        if name in registry:
            return kind
    raise unknown("algorithm, loss, compressor or term", name, [each for kind in CHECKED.values() for each in kind])


def check(subject: Any) -> Iterator[Finding]:
    """`subject` is the object itself, or a choice."""
    load_plugins()
    if isinstance(subject, type):
        raise FedpdError(f"give an instance of {subject.__name__}, or the name that it is registered by.")
    if not isinstance(subject, Algorithm | Compressor) and not hasattr(subject, "prox"):
        subject = CHECKED[kind_of(split_choice(subject)[0])].build(subject)
    if isinstance(subject, Algorithm):
        return _of_algorithm(subject)
    if isinstance(subject, Loss):
        return _findings(LossTrial(subject).checks(), "loss")
    if isinstance(subject, Compressor):
        return _findings(CompressorTrial(subject).checks(), "compressor")

    def prox() -> None:
        for dtype in (torch.float64, torch.float32):
            tried_prox("the term", subject, torch.empty(TERM_WIDTH, dtype=dtype))

    return _findings([prox], f"term, on {TERM_WIDTH} weights")


def _of_algorithm(algorithm: Algorithm[Any, Any]) -> Iterator[Finding]:
    """Every case that fits is solved, resumed and run on several ranks. The first of each form gets the rest."""
    forms: set[str] = set()
    for case in CASES:
        trial = Trial(algorithm, case)
        try:
            problem = trial.runner().problem
        except Misfit:
            continue
        checks = [trial.optimum if problem.convex else trial.training, trial.resume, trial.transports]
        if problem.form not in forms:
            checks += [trial.few_clients, trial.float32, trial.locality, trial.seed]
        elif not isinstance(case.topology, str):
            checks.append(trial.locality)
        checks += [trial.sleeping] * ("participation" in case.run) + [trial.compression] * (case.compression != "none")
        forms.add(problem.form)
        yield from _findings(checks, case.name)
    if not forms:
        yield Finding("requirements", "all", "no problem of the suite meets them")


def _findings(checks: Iterable[Callable[[], str | None]], case: str) -> Iterator[Finding]:
    for each in checks:
        try:
            fault = each()
        except Exception as error:  # whatever a plugin raises is a finding
            fault = str(error) if isinstance(error, FedpdError) else f"{type(error).__name__}: {error}{_place(error)}"
        yield Finding(each.__name__.replace("_", " "), case, fault)


def _place(error: Exception) -> str:
    """The last line on the way to an error that is neither fedpd's nor a library's."""
    place, trace = "", error.__traceback__
    while trace:
        module = trace.tb_frame.f_globals.get("__name__", "").partition(".")[0]
        if module not in ("fedpd", "torch", "numpy", "scipy", *sys.stdlib_module_names):
            place = f" ({Path(trace.tb_frame.f_code.co_filename).name}, line {trace.tb_lineno})"
        trace = trace.tb_next
    return place
