"""Bounds on F(model) − F* during a run, one for each kind of problem that has one."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from fedpd.functions.linalg import copies, dot, to_numpy
from fedpd.limits import matrix_fits
from fedpd.network.network import Network
from fedpd.pooled.duality import dual_value, find_optimum
from fedpd.pooled.newton import NewtonStep
from fedpd.pooled.objective import PooledObjective
from fedpd.pooled.optimum import Optimum, excess_at
from fedpd.pooled.yardstick import Yardstick, measure_yardstick
from fedpd.problems.base import Problem
from fedpd.problems.consensus import Consensus
from fedpd.problems.oracles.linear import LinearLosses
from fedpd.problems.oracles.linear_total import LinearTotal


@dataclass(frozen=True)
class Bound:
    excess: float
    """An upper bound on F(model) − F*. With constraints, it also bounds the size of a negative difference."""
    yardstick: Yardstick


class Certificate(ABC):
    """A way to bound how far a run's model is from the optimum."""

    optimum: Optimum | None = None
    """The optimum that the bounds rest on, or None if none has been sought."""
    patience: float = math.inf
    """The round from which the optimum is sought even if the run is still gaining, and a run without one ends."""

    def seek(self, round_: int, model: Tensor, multiplier: Tensor | None, tol: float) -> None:
        """Do what costly work a bound needs, now that the model looks close."""
        return

    def quick_bound(self, model: Tensor) -> Bound | None:
        """A bound from the model alone, which spares seeking the optimum if it is small enough."""
        return None

    @abstractmethod
    def bound(self, model: Tensor, multiplier: Tensor | None) -> Bound | None: ...

    def needs_optimum(self, multiplier: Tensor | None) -> bool:
        return False

    def follows(self, multiplier: Tensor | None) -> bool:
        """Whether the bound can be had without seeking an optimum, and stands in for a residual."""
        return False


def certificate_for(problem: Problem, network: Network, optimum: Optimum | None, origin: float) -> Certificate | None:
    """The certificate for this kind of split by rows, or None if it has none.

    `optimum` is that of the pooled rows, if they are at hand. `origin` is the objective at zero.
    """
    if not isinstance(problem, Consensus) or not problem.convex:
        return None
    if not problem.smooth:
        return Kinked(problem, network, optimum, origin) if isinstance(problem.losses, LinearLosses) else None
    proved = optimum is not None and math.isfinite(optimum.gap)
    if problem.constrained and not proved:
        return Lagrangian(problem, network, optimum, origin)
    return Smooth(problem, network, optimum, origin)


class ByRows(Certificate):
    """A certificate for a split by rows, which can seek the optimum by network-wide sums."""

    def __init__(self, problem: Consensus, network: Network, optimum: Optimum | None, origin: float) -> None:
        self.problem, self.network, self.optimum, self._origin = problem, network, optimum, origin
        self.pooled = PooledObjective(problem.losses.pooled, problem.regularizer, network)
        self._measured: tuple[Optimum, Yardstick, np.ndarray] | None = None
        self._seek_from = 0

    def _at_optimum(self, optimum: Optimum) -> tuple[Yardstick, np.ndarray]:
        if self._measured is None or self._measured[0] is not optimum:
            yardstick = measure_yardstick(self.pooled, optimum.x, self._origin)
            self._measured = optimum, yardstick, self.pooled.gradient(optimum.x).vector
        return self._measured[1:]

    def seek(self, round_: int, model: Tensor, multiplier: Tensor | None, tol: float) -> None:
        """Seek the optimum. Until its bound is good enough, seek it again whenever the rounds have doubled."""
        known = self.optimum
        if round_ < self._seek_from or self.problem.constrained or (known and known.escape is not None):
            return
        if known and math.isfinite(known.gap):
            yardstick = self._at_optimum(known)[0]
            if known.gap <= yardstick.allowed(tol, 1.0, self.pooled.total.eps) / 2:
                return
        self._seek_from = 2 * round_ + 10
        found = find_optimum(self.pooled, to_numpy(model), self._multipliers(multiplier), tol / 10)
        self.optimum = known if known and known.gap < found.gap else found

    def _multipliers(self, multiplier: Tensor | None) -> np.ndarray | None:
        return None


class Smooth(ByRows):
    """A bound for a smooth loss, from the gradients at the model x and at an optimum x*.

    F(x) − F(x*) is ∇f(x*)·d + g(x) − g(x*) plus a Bregman distance, which is at most (∇f(x) − ∇f(x*))·d.
    With d = x − x* small, these keep the digits that a difference of objectives loses.
    """

    def needs_optimum(self, multiplier: Tensor | None) -> bool:
        return True

    def quick_bound(self, model: Tensor) -> Bound | None:
        x = to_numpy(model)
        if self.optimum is not None or (found := excess_at(self.pooled, x)) is None:
            return None
        excess, diagonal = found
        return Bound(excess, measure_yardstick(self.pooled, x, self._origin, diagonal))

    def bound(self, model: Tensor, multiplier: Tensor | None) -> Bound | None:
        if self.optimum is None or not math.isfinite(self.optimum.gap):
            return None
        yardstick, best = self._at_optimum(self.optimum)
        x = to_numpy(model)
        way = x - self.optimum.x
        distance = abs(float((self.pooled.gradient(x).vector - best) @ way)) / (2 if self.problem.quadratic else 1)
        tilt = abs(float(best @ way) + self.pooled.penalty_change(self.optimum.x, way))
        return Bound(distance + tilt + self.optimum.gap, yardstick)


class Lagrangian(ByRows):
    """A bound for private constraints without a reference: the Newton decrement plus the complementary slackness."""

    def bound(self, model: Tensor, multiplier: Tensor | None) -> Bound | None:
        problem, slackness = self.problem, 0.0
        if multiplier is not None:
            value, _ = problem.constraints.linearize(copies(model, len(problem.hosted)))
            (slackness,) = self.network.totals(dot(multiplier, value))
        excess = self._decrement(model, multiplier) + abs(slackness)
        return Bound(excess, measure_yardstick(self.pooled, to_numpy(model), self._origin))

    def _decrement(self, model: Tensor, multiplier: Tensor | None) -> float:
        """What a Newton step on the Lagrangian expects to gain. A Hessian that is too large gives its diagonal."""
        problem, pooled, x = self.problem, self.pooled, to_numpy(model)
        tilt = to_numpy(self.network.sum(problem._constraint_pull(model, multiplier)[0]))
        if matrix_fits(problem.width):
            return NewtonStep(pooled, x, pooled.total.hessian(x), tilt=tilt).direction.decrease
        if (diagonal := pooled.total.hessian(x).diagonal()) is None:
            return 0.0
        slope = to_numpy(problem._stationarity(model, multiplier, self.network)[0])
        (diagonal,) = pooled.sums(diagonal)
        return float(np.sum(slope**2 / np.where(diagonal > 0, diagonal, np.inf))) / 2


class Kinked(ByRows):
    """A duality gap: from a known optimum's lower bound, or from the method's own multipliers if it has them."""

    def _multipliers(self, multiplier: Tensor | None) -> np.ndarray | None:
        sizes = self.problem.losses.sizes
        assert sizes is not None
        fits = multiplier is not None and multiplier.shape[:1] == sizes.shape and multiplier.shape[-1] >= sizes.max()
        if multiplier is None or not self.problem.transport.all(bool(fits and multiplier.ndim == 2)):
            return None
        return to_numpy(multiplier)[self.problem.losses.row_mask(multiplier.shape[1])]

    def needs_optimum(self, multiplier: Tensor | None) -> bool:
        return multiplier is None or not self.problem.strongly_convex

    def follows(self, multiplier: Tensor | None) -> bool:
        return self.optimum is not None or not self.needs_optimum(multiplier)

    def bound(self, model: Tensor, multiplier: Tensor | None) -> Bound | None:
        total, x = self.pooled.total, to_numpy(model)
        assert isinstance(total, LinearTotal)
        value, least = map(float, self.pooled.sums(total.value(x), total.least_loss))
        lower = -math.inf if self.optimum is None else self.optimum.objective - self.optimum.gap
        if self.problem.strongly_convex and (alpha := self._multipliers(multiplier)) is not None:
            lower = max(lower, dual_value(self.pooled, x, alpha))
        if not math.isfinite(lower):
            return None
        excess = max(0.0, value + self.pooled.penalty(x) - lower)
        return Bound(excess, Yardstick(max(0.0, lower - least), slack=100 * abs(self._origin)))
