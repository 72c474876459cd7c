"""Measures a run, and says when it has converged or blown up."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from fedpd.network.network import Network
from fedpd.runtime.metrics import Metric, PaperMetrics
from fedpd.tasks.task import Task

BLOW_UP = 1e12
"""A run has diverged once its objective is this many times its size at the start."""
SETTLED_FROM = 20
"""The first round at which a flat objective may count as convergence."""


@dataclass(frozen=True)
class Measures:
    model: Tensor
    objective: float
    gap: float | None
    residual: float | None
    consensus_error: float | None
    constraint_violation: float | None
    test: dict[str, float]
    extras: dict[str, float]


class Monitor:
    """Has a network of its own, so that its traffic is counted apart from the algorithm's."""

    def __init__(
        self, task: Task, network: Network, reference: float | None, tol: float, metrics: Sequence[Metric]
    ) -> None:
        self.task, self.network, self.reference, self.tol = task, network, reference, tol
        problem = task.problem
        origin = problem.assess(problem.first() * 0, None, network)
        self._size = max(abs(origin.objective), abs(problem.assess(problem.first(), None, network).objective))
        self._metrics = PaperMetrics(task, network, metrics) if metrics else None
        self._origin = origin.objective
        self._constant = None if task.constant is None else problem.assess(task.constant, None, network).objective
        self._first_residual = None
        if reference is None or problem.reports_residual:
            self._first_residual = problem.residual(origin.model, None, network)
        self._residual_unit = 1.0 if problem.reports_residual else self._first_residual or 1.0
        self.recent: list[tuple[int, float]] = []
        """The objective over the last half of the run, for problems without a residual of their own."""

    def _relative(self, difference: float, optimum: float) -> float:
        return difference / (max(abs(optimum), abs(self._origin - optimum)) or 1.0)

    def measure(self, round_: int, x: Tensor, multiplier: Tensor | None) -> Measures:
        problem = self.task.problem
        found = problem.assess(x, multiplier, self.network)
        gap = residual = None
        if self.reference is not None:
            gap = self._relative(abs(found.objective - self.reference), self.reference)
        if self._first_residual is not None:
            residual = problem.residual(found.model, multiplier, self.network)
            residual = None if residual is None else residual / self._residual_unit
        elif self.reference is None:
            residual = self._movement(round_, found.objective)
        scored = self.task.scores and found.model.isfinite().all()
        test = self.task.scores(found.model) if self.task.scores and scored else {}
        extras = found.extras | (self._metrics.measure(x, found.model) if self._metrics else {})
        return Measures(
            found.model,
            found.objective,
            gap,
            residual,
            found.consensus_error,
            found.constraint_violation,
            test,
            extras,
        )

    def _movement(self, round_: int, objective: float) -> float | None:
        """How far the objective has ranged over the last half of the rounds, on the scale of the gap."""
        self.recent.append((round_, objective))
        while len(self.recent) > 1 and self.recent[1][0] <= round_ // 2:
            del self.recent[0]
        values = [value for _, value in self.recent]
        return self._relative(max(values) - min(values), objective) if round_ >= SETTLED_FROM else None

    def verdict(self, measures: Measures, multiplier: Tensor | None) -> str | None:
        size = max(self._size, abs(self.reference or 0.0)) or 1.0
        if not abs(measures.objective) <= BLOW_UP * size or not math.isfinite(measures.consensus_error or 0.0):
            return "diverged"
        error = measures.residual if self.reference is None else measures.gap
        close = (
            error is not None
            and error <= self.tol
            and (measures.consensus_error or 0.0) <= math.sqrt(self.tol)
            and (measures.constraint_violation or 0.0) <= self.tol
        )
        return "converged" if close and self.tol > 0 and self._confirmed(measures, multiplier) else None

    def _confirmed(self, measures: Measures, multiplier: Tensor | None) -> bool:
        """Guards against two ways to look close and be far: columns in very different units, which hide the residual,
        and a target whose mean dwarfs its spread, which makes F(0) a meaningless yardstick.
        """
        problem = self.task.problem
        if self.reference is None:
            excess = problem.excess(measures.model, multiplier, self.network)
            best = measures.objective - excess
        else:
            excess, best = abs(measures.objective - self.reference), self.reference
        unit = max(abs(best), abs(self._origin - best)) or 1.0
        allowed = self.tol * unit
        if self._constant is not None:
            rounding = (100 * torch.finfo(problem.dtype).eps) ** 2 * unit
            allowed = min(allowed, max(100 * self.tol * max(abs(best), abs(self._constant - best)), rounding))
        return excess <= allowed or (self._constant is None and self.reference is not None)


def next_measurement(round_: int, every: int | None) -> int:
    """The next round to measure: by default each of the first 40, then every 5% of the run, and at least every 100."""
    return round_ + (every - round_ % every if every else min(100, max(1, round_ // 20)))
