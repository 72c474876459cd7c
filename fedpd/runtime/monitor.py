"""Measures a run, and says when it has converged or blown up."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from fedpd.functions.linalg import all_finite
from fedpd.network.network import Network
from fedpd.pooled.certificate import Bound
from fedpd.problems.base import Assessment
from fedpd.problems.composite import Composite
from fedpd.runtime.convergence import Judge
from fedpd.runtime.metrics import Metric, PaperMetrics
from fedpd.task import Task

BLOW_UP = 1e12
"""A run without constraints has diverged once its objective has risen to this many times its first size, or 1."""
OVERFLOW = 1e100
"""A run has diverged once its objective has moved to this many times its first size, in either direction.

The optimum may lie far below the start, and with constraints also far above it.
"""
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
    bound: Bound | None
    client_losses: Tensor | None
    settled: bool
    """Whether every variable is optimal in its own units. It is True, unchecked, until the model looks close."""


class Monitor:
    """Measures a run. It has a network of its own, so that its traffic is counted apart from the algorithm's."""

    def __init__(
        self,
        task: Task,
        network: Network,
        reference: str | float | None,
        tol: float,
        metrics: Sequence[Metric],
        every_row: bool = False,
    ) -> None:
        """Measure the start, and find the reference.

        Unless `every_row` is asked for, an objective that decides nothing may be estimated before the last round.
        """
        self.task, self.network, self.tol = task, network, tol
        exact = every_row or tol > 0 or isinstance(reference, float)
        self._problem = problem = task.problem if exact else task.scoring.sampled or task.problem
        self.estimates = problem is not task.problem
        self.seconds = 0.0
        first = problem.assess(problem.first(), None, network)
        self._origin = problem.assess(problem.first() * 0, None, network) if problem.convex else first
        self._size = max(abs(self._origin.objective), abs(first.objective))
        self.first_model = first.model
        origin = 0.0 if isinstance(problem, Composite) else self._origin.objective  # no certificate guards its gap
        self.judge = Judge(task, network, reference, tol, origin)
        self._metrics = PaperMetrics(task, network, metrics) if metrics else None
        self._first_residual: float | None = None
        if self.judge.reference is None or problem.reports_residual:
            self._start_residuals()
        self.unsolvable: str | None = None
        """Why there is no optimum, once the iterates have proved that."""
        self._before: tuple[Tensor, Tensor | None] | None = None
        self._ray_at = 0
        self._halved = 0, math.inf
        """The round at which the residual last halved, and its value then."""
        self.recent: list[tuple[int, float]] = []
        """The objective at the last measured round; over the last half of the run, if there is no residual."""

    def _start_residuals(self) -> None:
        problem = self.task.problem
        first = problem.residual(self._origin.model, None, self.network)
        self._first_residual = 1.0 if problem.reports_residual else first

    def measure(self, round_: int, x: Tensor, multiplier: Tensor | None, last: bool = False) -> Measures:
        problem, judge, began = self._problem, self.judge, time.perf_counter()
        if last and round_ < SETTLED_FROM:  # later, the residual needs one more estimate to compare with the others
            problem = self.task.problem
        unmoved = problem is self._problem and x is self._origin.model and not round_ and not problem.convex
        found = self._origin if unmoved else problem.assess(x, multiplier, self.network)
        feasible = found.constraint_violation is None
        if judge.drops_reference(found.objective if feasible else None) and judge.reference is None:
            self._start_residuals()
        change = abs(found.objective - self.recent[-1][1]) if self.recent else math.inf
        residual = self._residual(round_, found, multiplier)
        if last and problem is not self.task.problem:
            found = self.task.problem.assess(x, multiplier, self.network)

        close = self._close(self._gap(found.objective), residual)
        ready = self._agreed(found) and math.isfinite(found.objective)
        if self._gaining(round_, residual):  # so a flat objective is no reason to seek the optimum
            change = math.inf
        bound = judge.bound(round_, found, multiplier, close, change) if ready else None
        settled = not (close and ready) or problem.is_settled(found.model, multiplier, self.tol, self.network)
        if not feasible and (round_ >= self._ray_at or last):
            self._ray_at = round_ + round_ // 20
            self._look_for_ray(found.model, multiplier)
        judge.drops_reference(None)
        if bound and not problem.smooth and judge.reference is None:
            residual = bound.excess / judge.unit(found.objective)

        test = self.task.scoring.scores(found.model) if all_finite(found.model) else {}
        extras = found.extras | (self._metrics.measure(x, found.model) if self._metrics else {})
        errors = self._gap(found.objective), residual, found.consensus_error, found.constraint_violation
        self.seconds += time.perf_counter() - began
        return Measures(found.model, found.objective, *errors, test, extras, bound, found.client_losses, settled)

    def _gaining(self, round_: int, residual: float | None) -> bool:
        """Whether the run will stop on its gradient, and that has halved in the last fifth of the rounds."""
        if residual is None or self._first_residual is None or self.judge.reference is not None:
            return False
        if residual < self._halved[1] / 2:
            self._halved = round_, residual
        return round_ >= SETTLED_FROM and self._halved[0] >= 0.8 * round_

    def _look_for_ray(self, model: Tensor, multiplier: Tensor | None) -> None:
        """Look for a direction along which the iterates run off, which can prove that there is no optimum."""
        if not self.tol or self.judge.reference is not None:
            return
        if self._before:
            last, last_multiplier = self._before
            dual_move = None if multiplier is None or last_multiplier is None else multiplier - last_multiplier
            self.unsolvable = self.task.problem.ray(model - last, dual_move, self.network)
        self._before = model, None if multiplier is None else multiplier.clone()

    def _gap(self, objective: float) -> float | None:
        reference = self.judge.reference
        return None if reference is None else abs(objective - reference) / self.judge.unit(reference)

    def _residual(self, round_: int, found: Assessment, multiplier: Tensor | None) -> float | None:
        problem = self.task.problem
        wanted = self.judge.reference is None or problem.reports_residual
        if wanted and self._first_residual is None:
            return self._movement(round_, found.objective)
        self.recent = [(round_, found.objective)]
        residual = problem.residual(found.model, multiplier, self.network) if wanted else None
        return None if residual is None else residual / (self._first_residual or 1.0)

    def _movement(self, round_: int, objective: float) -> float | None:
        """How far the objective has ranged over the last half of the rounds, on the scale of the gap."""
        self.recent.append((round_, objective))
        while len(self.recent) > 1 and self.recent[1][0] <= round_ // 2:
            del self.recent[0]
        values = [value for _, value in self.recent]
        return (max(values) - min(values)) / self.judge.unit(objective) if round_ >= SETTLED_FROM else None

    def _close(self, gap: float | None, residual: float | None) -> bool:
        error = residual if gap is None else gap
        return error is not None and error <= self.tol

    def _agreed(self, found: Assessment | Measures) -> bool:
        return (found.consensus_error or 0.0) <= math.sqrt(self.tol) and (found.constraint_violation or 0.0) <= self.tol

    def blown_up(self, measures: Measures) -> bool:
        size = max(self._size, abs(self.judge.reference or 0.0), 1.0)
        highest = (BLOW_UP if measures.constraint_violation is None else OVERFLOW) * size
        return not (
            -OVERFLOW * size <= measures.objective <= highest and math.isfinite(measures.consensus_error or 0.0)
        )

    def verdict(self, measures: Measures, last: bool = False) -> str | None:
        """The status with which the run ends, or None if it goes on.

        A run that has come to the end of an objective without a finite optimum has `diverged`.
        """
        judge = self.judge
        if self.unsolvable or self.blown_up(measures):
            return "diverged"
        if not (self.tol and self._agreed(measures) and measures.settled):
            return None
        if judge.optimum and judge.escapes:
            best = judge.optimum.objective
            return "diverged" if judge.impatient or measures.objective - best <= self.tol * judge.unit(best) else None
        close = self._close(measures.gap, measures.residual)
        return "converged" if judge.accepts(measures.model, measures.bound, close, last) else None


def next_measurement(round_: int, every: int | None) -> int:
    """The next round to measure: by default each of the first 40, then every 5% of the run, and at least every 100."""
    if every:
        return round_ + every - round_ % every
    return round_ + min(100, max(1, round_ // 20))
