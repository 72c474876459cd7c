"""What an error in the objective is measured against: the noise of the fit, which no shift or unit can inflate."""

import math
from dataclasses import dataclass

import numpy as np

from fedpd.functions.whitening import EPS
from fedpd.pooled.objective import PooledObjective
from fedpd.problems.oracles.linear_total import LinearTotal

STANDARD_ERRORS = 0.07
"""How far a model may be from the optimum at the default `tol`. The promise is 0.1, for any usual estimate of them."""


@dataclass(frozen=True)
class Yardstick:
    """The sizes that an error is measured against, in the units of the objective."""

    noise: float
    """Half the dispersion Σℓ′²/Σℓ″: for least squares, the loss at the optimum. For a kinked loss, that loss."""
    penalty: float = 0.0
    rows: float = 0.0
    """The number of rows, or 0 if standard errors do not apply."""
    size: float = 0.0
    """The model's size ΣH_kk x_k². An error of ε in each weight, relative to it, adds ε²/2 times this."""
    spread: float = math.inf
    """What the target's own variation would add."""
    slack: float = 0.0
    """The first-order effect of rounding: an error of ε in the weights or the objective adds ε times this."""

    def rounding(self, eps: float) -> float:
        """The excess that a method may be left with after any number of rounds."""
        return eps**1.6 * self.size + 10 * eps * self.slack

    def allowed(self, tol: float, default_tol: float, eps: float) -> float:
        """The largest excess that meets `tol`. An excess e puts the weights √(rows·e/noise) standard errors off."""
        allowed = tol * (self.noise + self.penalty)
        if self.rows:
            allowed = min(allowed, STANDARD_ERRORS**2 * self.noise / self.rows * max(1.0, tol / default_tol))
        if self.noise <= 30**2 * max(EPS**2 * self.size, eps**2 * min(self.size, 100 * self.spread)):  # an exact fit
            allowed = max(
                allowed,
                min(self.rounding(eps), tol**2 * self.spread),
                min((4 * eps) ** 2 * self.size, tol * self.spread),
            )
        return max(allowed, min((4 * EPS) ** 2 * self.size + 10 * EPS * self.slack, tol * self.spread))


def dispersion(squares: float, curvature: float, rows: float, target: str) -> float:
    """The ratio of the means of ℓ′² and ℓ″. Classes and counts have at most the 1 that their likelihood gives them."""
    found = squares / (curvature if curvature > 0 else 1 / rows)
    return found if target == "number" else min(1.0, found)


def measure_yardstick(
    pooled: PooledObjective, x: np.ndarray, origin: float, diagonal: np.ndarray | None = None
) -> Yardstick:
    """The yardstick at an optimum x.

    `origin` is the objective at the start, and `diagonal` the summed Hessian's, if it is known.
    """
    total, gradient = pooled.total, pooled.gradient(x)
    penalty, objective = abs(pooled.penalty(x)), gradient.value + pooled.penalty(x)
    slack = float(abs(gradient.vector) @ abs(x)) if pooled.bounded else 0.0
    if not isinstance(total, LinearTotal):  # a module's loss is taken to be 0 for a perfect fit
        bent = x @ total.hessian(x).times(x[:, None])[:, 0] if x.any() else 0.0
        rows, size = map(float, pooled.sums(total.samples, bent))
        return Yardstick(abs(gradient.value), penalty, rows, abs(size) + abs(origin - objective), slack=slack)
    if not total.loss.smooth:
        return Yardstick(abs(objective - float(pooled.sums(total.least_loss)[0])), slack=100 * abs(origin))

    curvatures = total.row_curvatures(x)
    curvatures = curvatures if curvatures.ndim == 1 else curvatures.sum(axis=1)
    local = total.squared_slopes(x), total.mean(curvatures), total.weights.sum(), len(curvatures)
    offsets = 0.0 if total.offset is None else total.mean(curvatures * total.offset**2)
    own = total.hessian(x).diagonal() if diagonal is None else pooled.hosted_share * diagonal
    terms = own @ x**2 + offsets, total.ridges @ x**2 / 2
    squares, curvature, mass, rows, size, ridge = map(float, pooled.sums(*local, *terms))
    noise = mass * dispersion(squares / mass, curvature / mass, rows, total.loss.target) / 2
    if total.loss.target == "number":
        target_range = pooled.ranges(total.target[:, None])[0].item()
        spread = curvature * (target_range**2 / 100)
    else:
        spread = curvature
        size += curvature  # a link function rounds even at x = 0
    return Yardstick(noise, penalty + ridge, rows, size, spread or math.inf, slack)
