"""Find an optimum, and accept it only with a lower bound that meets it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from fedpd.certificates.first_order import first_order_gap, quasi_newton
from fedpd.certificates.separation import find_escape
from fedpd.functions.envelope import GROWTH, SOLVED_BELOW, envelope
from fedpd.functions.newton import Direction, next_damping
from fedpd.functions.whitening import EPS, FLAT_BELOW
from fedpd.oracles.total import LinearTotal
from fedpd.problems.pool import Pool, matrix_fits

NEWTON_STEPS = 300
MULTIPLIER_STEPS = 60
PROOF_DAMPING = 1e-8
"""The curvature that a proof grants a direction without any."""


@dataclass(frozen=True)
class Optimum:
    x: np.ndarray
    objective: float
    gap: float = math.inf
    """The objective is at most this far above the minimum."""
    doubt: str | None = None
    """Why there is no such bound."""
    escape: np.ndarray | None = None
    """A direction in which the objective falls for ever. `objective` is then the value that it tends to."""
    multipliers: np.ndarray | None = None
    """Of the hosted rows, if the loss is not smooth."""


def find_optimum(pool: Pool, x: np.ndarray, multipliers: np.ndarray | None = None, accuracy: float = 1e-9) -> Optimum:
    """From x. A smooth problem is solved to rounding, and any other to a relative duality gap of `accuracy`."""
    with np.errstate(all="ignore"):
        if isinstance(pool.total, LinearTotal) and not pool.total.loss.smooth:
            return _by_multipliers(pool, pool.total, x, multipliers, accuracy)
        return _smooth(pool, x)


def _smooth(pool: Pool, x: np.ndarray, enough: Callable[[np.ndarray, float], bool] | None = None) -> Optimum:
    if matrix_fits(len(x)):
        return _newton(pool, x, enough)
    x = quasi_newton(pool, x)
    if (escape := find_escape(pool, x, x)) is not None:
        return Optimum(x, pool.objective(x), escape=escape)
    gap = first_order_gap(pool, x)
    return Optimum(x, pool.objective(x), gap, None if math.isfinite(gap) else "L-BFGS-B found no bound")


def _newton(pool: Pool, x: np.ndarray, enough: Callable[[np.ndarray, float], bool] | None) -> Optimum:
    """Newton steps until one with the exact Hessian is lost in rounding, and proves so much.

    The caller can end the search early, without a proof, if a step from some point expects little `enough`.
    """
    total, move, damping, escape, in_tail = pool.total, None, 1.0, None, False
    doubt = "Newton's method stalls, as it does if the loss has a kink or is not convex"
    for step in range(NEWTON_STEPS):
        cold = step == 0 and not x.any()
        exact = not cold and (move is None or not total.looks_ahead)
        gradient, hessian, _ = pool.derivatives(x, total.typical_hessian(x) if cold else total.hessian(x, move))
        direction = pool.direction(hessian, gradient, x, PROOF_DAMPING if move is None and not cold else damping)
        if not math.isfinite(direction.decrease + gradient.value):
            doubt = "the loss or its derivative is not finite on the way there"
            break
        if escape is not None and direction.decrease <= 1e-16 * max(1.0, abs(gradient.value)):
            break
        if direction.settled and exact and (move is None or not direction.damped) and _holds(pool, x, direction):
            if hessian.indefinite or in_tail:
                doubt = "the loss is not convex" if hessian.indefinite else "the loss seems to fall for ever"
                break
            if hessian.basis.shape[1] < len(x) and _has_faint_column(pool):
                doubt = "a column varies only in its last digits. Use data.scale=standard"
                break
            if direction.decrease <= 10 * direction.rounding or move is None:
                x = pool.moved(x, direction.vector)
                return Optimum(x, pool.objective(x), 4 * min(abs(direction.decrease), direction.rounding))

        length = pool.search(x, direction)
        if not length and move is None:
            break
        if not direction.settled and not direction.damped:
            in_tail = length >= 4 and not total.looks_ahead and enough is None
        if length >= 1 and escape is None and enough is None:
            escape = find_escape(pool, x, direction.vector)
        done = enough is not None and enough(x, direction.decrease)
        x, damping = pool.moved(x, length * direction.vector), next_damping(damping, direction, length)
        move = None if direction.settled or not length else length * direction.vector
        if done:
            break
    return Optimum(x, pool.objective(x), doubt=None if escape is not None else doubt, escape=escape)


def _holds(pool: Pool, x: np.ndarray, direction: Direction) -> bool:
    """Whether the Newton step Δ gives a duality gap.

    With t = a·Δ, the numbers u = ℓ′ + ℓ″t satisfy the dual problem's equations. A row that keeps half its curvature as
    far as 2t has u among the slopes of its loss, and adds at most 2ℓ″t² to the gap: four times what the step expects.
    """
    total = pool.total
    if not isinstance(total, LinearTotal) or total.quadratic:
        return True
    z, t = total.predictions(x), total.forward(direction.vector)

    def bent(at: np.ndarray) -> np.ndarray:
        curvatures = total.curvatures(at)
        return curvatures * t**2 if t.ndim == 1 else np.einsum("jk,jkm,jm->j", t, curvatures, t)

    here, ulps = bent(z), 8 * EPS * abs(z)
    kept = np.minimum(here, np.maximum(bent(z + 2 * t + ulps), bent(z + 2 * t - ulps)))
    ridge = float(total.ridges @ direction.vector**2)
    kept_sum, here_sum = pool.sums(total.mean(kept) + ridge, total.mean(here) + ridge)
    return bool(kept_sum >= 0.99 * here_sum)


def _has_faint_column(pool: Pool) -> bool:
    """Whether a column that is not constant would be taken for constant."""
    if not isinstance(pool.total, LinearTotal):
        return False
    least, most = pool.total.extremes()
    high, minus_low = pool.sums(most, -least, largest=True)
    spread, size = high + minus_low, np.maximum(abs(high), abs(minus_low))
    return bool(((spread > 8 * EPS * size) & (spread < 100 * FLAT_BELOW * size)).any())


def _by_multipliers(
    pool: Pool, total: LinearTotal, x: np.ndarray, multipliers: np.ndarray | None, accuracy: float
) -> Optimum:
    """The augmented Lagrangian method. The proved minimum of each envelope is a lower bound."""
    mass, start, least = map(float, pool.sums(total.weights.sum(), total.value(0 * x), total.least_loss()))
    sigma = mass / ((start if multipliers is None else 1e-3 * (pool.objective(x) - least)) or mass)
    alpha = np.zeros(len(total.target)) if multipliers is None else multipliers
    best, lower = Optimum(x, pool.objective(x), multipliers=alpha), -math.inf

    def allowed() -> float:
        return accuracy * (best.objective - least) + 1000 * EPS * abs(start)

    for _ in range(MULTIPLIER_STEPS):
        smooth = total.with_loss(envelope(total.loss, torch.from_numpy(alpha), abs(sigma)))

        def enough(x: np.ndarray, decrease: float, smooth: LinearTotal = smooth) -> bool:
            gap = float(pool.sums(total.value(x) - smooth.value(x))[0])
            return gap > allowed() and decrease <= SOLVED_BELOW * gap

        inner = _smooth(pool.over(smooth), x, enough)
        x, alpha = inner.x, smooth.at(smooth.loss.derivative, smooth.predictions(inner.x))
        lower, sigma = max(lower, inner.objective - inner.gap), GROWTH * sigma
        if (objective := pool.objective(x)) <= best.objective:
            best = Optimum(x, objective, multipliers=alpha)
        if best.objective - lower <= allowed():
            break
    if not math.isfinite(lower):
        return replace(best, doubt="the augmented Lagrangian method found no lower bound")
    return replace(best, gap=max(0.0, best.objective - lower))
