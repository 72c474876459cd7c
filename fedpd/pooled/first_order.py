"""An optimum and its bound for models with too many weights for a Hessian."""

import math

import numpy as np
import torch

from fedpd.functions.quadratic import penalized
from fedpd.pooled.objective import PooledObjective
from fedpd.problems.oracles.linear_total import LinearTotal

CG_STEPS = 2000


def _sizes(pooled: PooledObjective, x: np.ndarray) -> np.ndarray:
    """The square root of the Hessian's diagonal, or 1 where that is 0 or unknown."""
    diagonal = pooled.total.typical_hessian(x).diagonal()
    sizes = np.ones(len(x)) if diagonal is None else np.sqrt(pooled.sums(diagonal)[0])
    return np.where(sizes > 0, sizes, 1)


def quasi_newton(pooled: PooledObjective, x: np.ndarray, steps: int) -> np.ndarray:
    """SciPy's L-BFGS-B until it gains nothing, with x split into its positive and negative parts for an l1 term."""
    from scipy.optimize import Bounds, minimize

    if pooled.g.ties_weights:
        return x
    sizes, weights = _sizes(pooled, x), penalized(pooled.g, len(x))
    signs = np.array([[1.0], [-1.0]] if pooled.g.l1 and pooled.g.domain == "all" else [[1.0]])
    bounded = np.full(len(x), True) if len(signs) == 2 else weights & (pooled.g.domain != "all")

    def function(parts: np.ndarray) -> tuple[float, np.ndarray]:
        parts = parts.reshape(len(signs), -1) / sizes
        gradient = pooled.gradient(pooled.down((signs * parts).sum(0)))
        return gradient.value + pooled.l1 @ parts.sum(0), ((signs * gradient.vector + pooled.l1) / sizes).ravel()

    lower = np.tile(np.where(bounded, 0, -np.inf), len(signs))
    options = {"ftol": 0, "gtol": 0, "maxiter": steps, "maxfun": 2 * steps}
    start = np.maximum((signs * x * sizes).ravel(), lower)
    found = minimize(function, start, jac=True, method="L-BFGS-B", bounds=Bounds(lower), options=options)
    return pooled.down((signs * found.x.reshape(len(signs), -1)).sum(0) / sizes)


def first_order_gap(pooled: PooledObjective, x: np.ndarray) -> float:
    """A duality gap from the l2 term or a bounded domain. Without either, an estimate by conjugate gradients."""
    total, g = pooled.total, pooled.g
    slope, hessian = pooled.gradient(x).vector, total.hessian(x)
    l2 = float(pooled.sums(total.ridges[0])[0]) if isinstance(total, LinearTotal) else 0.0
    if g.opaque and not l2:
        return math.inf
    if not (l2 or g.ties_weights):
        return _decrement(pooled, x, slope)
    weights, gap = penalized(g, len(x)), 0.0
    if g.free:  # no l2 term holds an intercept, so it takes a Newton step
        (corner,) = pooled.sums(hessian.corner(g.free, len(x)))
        step = np.append(np.zeros(len(x) - g.free), -np.linalg.pinv(corner, 1e-10) @ slope[~weights])
        gap = -slope @ step / 2
        slope = (slope + pooled.sums(hessian.times(step[:, None])[:, 0])[0]) * weights
    step_size = 1 / l2 if l2 else 1e6 * (g.radius or 1.0) / (np.linalg.norm(slope) or 1.0)
    move = g.prox(torch.from_numpy(x - step_size * slope), step_size).numpy() - x
    return abs(float(gap - slope @ move - l2 * move @ move / 2 - pooled.penalty_change(x, move)))


def _decrement(pooled: PooledObjective, x: np.ndarray, slope: np.ndarray) -> float:
    """Twice the squared Newton decrement, by conjugate gradients on the weights that are not held at zero."""
    from scipy.sparse.linalg import LinearOperator, cg

    hessian, sizes = pooled.total.hessian(x), _sizes(pooled, x)
    at_zero = np.sign(slope) * np.maximum(abs(slope) - pooled.l1, 0)
    at_zero[penalized(pooled.g, len(x)) & (pooled.g.domain != "all") & (slope > 0)] = 0
    slope = np.where(x == 0, at_zero, slope + pooled.l1 * np.sign(x)) / sizes
    scale = ((x != 0) | (slope != 0)) / sizes

    def times(v: np.ndarray) -> np.ndarray:
        return scale * pooled.sums(hessian.times((scale * v)[:, None])[:, 0])[0] + 1e-12 * v

    step, _ = cg(LinearOperator((len(x), len(x)), times, dtype=float), slope, rtol=1e-6, maxiter=CG_STEPS)
    gap = 2 * abs(float(slope @ step))
    return gap if math.isfinite(gap) else math.inf
