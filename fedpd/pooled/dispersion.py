"""The α of a negative binomial model, by maximum likelihood."""

from abc import ABC, abstractmethod
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch

from fedpd.errors import FedpdError
from fedpd.functions.families import NegativeBinomial
from fedpd.functions.losses import Loss
from fedpd.limits import matrix_fits
from fedpd.network.network import Network
from fedpd.pooled.across_parties import KnownToAll
from fedpd.pooled.block_descent import BlockDescent
from fedpd.pooled.column_certificate import optimum_by_columns
from fedpd.pooled.duality import find_optimum
from fedpd.pooled.newton import PROOF_DAMPING, NewtonStep
from fedpd.pooled.objective import PooledObjective, rows_of
from fedpd.pooled.optimum import Optimum
from fedpd.problems.oracles.linear_total import LinearTotal
from fedpd.problems.vertical import Vertical

LEAST_EXCESS = 1e-3
"""The least share of the counts' variance that a scanned α adds, unless the likelihood rises from α = 0."""
STRIDE = np.log(5)
LARGEST = 1e8
FULL_STEPS = 40
"""The most Newton steps without a line search. Few are needed, unless a site blurs its Hessian for small cells."""


class Point(NamedTuple):
    """A point of the profile likelihood: the likelihood at one α, with the best weights for it, less constants."""

    height: float
    slope: float
    """The derivative of the height in log α."""
    ceiling: float
    """The height of a perfect fit. It falls as α grows, so no larger α gets above it."""


class Profile(ABC):
    """The profile likelihood, as a function of log α. A point costs a fit, from the weights of the last one."""

    def __init__(self, width: int) -> None:
        self._x = np.zeros(width)
        self._known: dict[float, Point] = {}

    @abstractmethod
    def fitted(self, loss: Loss | None = None) -> tuple[PooledObjective, np.ndarray, float]:
        """An objective and a model with the predictions of the best fit, and its objective. By default, Poisson's."""

    def _sums(self, size: float) -> tuple[PooledObjective, tuple[float, ...]]:
        """The least objective and the profile's sums, for α = 1/size."""
        pooled, x, objective = self.fitted(NegativeBinomial(1 / size))
        return pooled, (objective, *map(float, pooled.up(*_profile_sums(pooled, x, size))))

    def __call__(self, log_alpha: float) -> Point:
        if log_alpha not in self._known:
            size = np.exp(-log_alpha)
            pooled, (objective, rest, slope, floor) = self._sums(size)
            self._known[log_alpha] = Point(*pooled.down(np.array([rest - objective, -size * slope, rest - floor])))
        return self._known[log_alpha]

    def _accept(self, found: Optimum) -> None:
        if found.doubt:
            raise FedpdError(f"the negative binomial's alpha cannot be estimated: {found.doubt}. Give problem.alpha.")
        self._x = found.x


class ProfileByColumns(Profile):
    def __init__(self, problem: Vertical, network: Network) -> None:
        super().__init__(problem.weights)
        self._problem, self._network = problem, network

    def fitted(self, loss: Loss | None = None) -> tuple[PooledObjective, np.ndarray, float]:
        problem, network = self._problem, self._network
        h = problem.h.with_loss(loss or problem.h.loss)
        found, point = optimum_by_columns(BlockDescent(problem, network, problem, h=h), self._x)
        self._accept(found)
        z = h.shifted(torch.from_numpy(point.z)).numpy()
        pooled = KnownToAll(LinearTotal(z[:, None], h.target.numpy(), h.weights.numpy(), h.loss, np.zeros(1)), network)
        return pooled, np.ones(1), float(pooled.down(np.array([found.objective]))[0])


class ProfileByRows(Profile):
    """The weights of the last point are near, so a few messages usually do."""

    def __init__(self, pooled: PooledObjective) -> None:
        super().__init__(pooled.total.width)
        self._pooled = pooled

    def _with(self, loss: Loss | None) -> PooledObjective:
        return self._pooled.over(rows_of(self._pooled).with_loss(loss)) if loss else self._pooled

    def fitted(self, loss: Loss | None = None) -> tuple[PooledObjective, np.ndarray, float]:
        pooled = self._with(loss)
        self._accept(found := find_optimum(pooled, self._x))
        return pooled, found.x, found.objective

    def _sums(self, size: float) -> tuple[PooledObjective, tuple[float, ...]]:
        pooled = self._with(NegativeBinomial(1 / size))
        found = self._by_full_steps(pooled, size)
        return (pooled, found) if found else super()._sums(size)

    def _by_full_steps(self, pooled: PooledObjective, size: float) -> tuple[float, ...] | None:
        """The least objective and the profile's sums, or None if Newton steps of one message each do not settle."""
        x, expected = self._x, np.inf
        if not matrix_fits(len(x)):
            return None
        for _ in range(FULL_STEPS):
            step = NewtonStep(pooled, x, pooled.total.hessian(x), PROOF_DAMPING, _profile_sums(pooled, x, size))
            if not step.direction.decrease < expected:  # also if it is NaN
                break
            if step.direction.settled:
                self._x = x
                return step.gradient.value + pooled.penalty(x), *step.sums
            x, expected = step.taken_whole(), step.direction.decrease
        return None


def _profile_sums(pooled: PooledObjective, x: np.ndarray, size: float) -> list[float]:
    """The likelihood's terms without x, its slope in the `size` 1/α, and the loss of a perfect fit."""
    from scipy.special import digamma, gammaln, xlogy

    total = rows_of(pooled)
    y, mean = total.target, np.exp(total.predictions(x))
    normalizer = gammaln(y + size) - gammaln(size) - y * np.log(size)
    in_size = digamma(y + size) - digamma(size) - np.log1p(mean / size) + (mean - y) / (mean + size)
    perfect = (y + size) * np.log1p(y / size) - xlogy(y, y)
    return [total.mean(normalizer), total.mean(in_size), total.mean(perfect)]


def estimate_alpha(profile: Profile) -> float:
    """The α of greatest likelihood, given the profile of a problem with the Poisson loss, which is α = 0.

    The profile likelihood can have several peaks: one large count that the Poisson model fits exactly makes one at 0.
    So it is scanned upwards, and each peak is refined by Brent's method on the slope.
    """
    from scipy.optimize import brentq

    pooled, x, objective = profile.fitted()
    total = rows_of(pooled)
    y, mean = total.target, np.exp(total.predictions(x))
    excess, squares, counts = pooled.sums(*map(total.mean, ((y - mean) ** 2 - y, mean**2, mean)))
    if not squares > 1e-12 * counts:  # there are only zeros, which the run will report
        return 0.0
    first = max(LEAST_EXCESS * counts, excess / 25 if excess > counts else 0) / squares
    scan = [float(pooled.down(np.log(min(first, 0.01))))]
    while excess > 1e-6 * counts and profile(scan[0]).slope < 0 and np.exp(scan[0]) * squares > 1e-7 * counts:
        scan.insert(0, scan[0] - STRIDE)
    while (
        profile(scan[-1]).ceiling > max(-objective, *(profile(each).height for each in scan))
        or profile(scan[-1]).slope > 0
    ):
        if scan[-1] > np.log(LARGEST):
            raise FedpdError("the likelihood has no maximum in the negative binomial's alpha. Give problem.alpha.")
        scan.append(scan[-1] + STRIDE)
    peaks = [
        brentq(lambda at: profile(at).slope, low, high, xtol=1e-11)
        for low, high in pairwise(scan)
        if profile(low).slope > 0 >= profile(high).slope
    ]
    candidates = [(-objective, 0.0)] + [(profile(peak).height, float(np.exp(peak))) for peak in peaks]
    _, alpha = max(candidates)
    return alpha
