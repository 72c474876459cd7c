"""The subproblem of a proximal Newton step, for a g that is known only by its prox."""

import numpy as np
import torch

from fedpd.functions.regularizer import Regularizer

STEPS = 5000
CHECK_EVERY = 10


def minimize_by_splitting(
    root: np.ndarray, b: np.ndarray, x: np.ndarray, g: Regularizer, inverse_root: np.ndarray, enough: float
) -> tuple[np.ndarray, float]:
    """A Δ that nearly minimizes ½‖RΔ + b‖² + g(x + Δ), by ADMM; and a bound on how much more could be gained.

    The prox gives a subgradient s of g at each trial. With r the quadratic's gradient plus s, the duality gap is
    ½‖inverse_rootᵀ r‖². The search ends once that is below `enough`, or a millionth of the step's own size.
    """
    hessian, slope = root.T @ root, root.T @ b
    values, vectors = np.linalg.eigh(hessian)
    values, middle = values.clip(min=0), float(np.median(hessian.diagonal())) or float(values[-1]) or 1.0
    rho, move, subgradient, best = middle, 0 * x, -slope, (0 * x, np.inf)
    for step in range(STEPS):
        free = vectors @ ((rho * move - slope - subgradient) @ vectors / (values + rho))
        trial, before = x + free + subgradient / rho, move
        near = g.prox(torch.from_numpy(trial), 1 / rho).numpy()
        move, subgradient = near - x, rho * (trial - near)
        if step % CHECK_EVERY:
            continue
        gap = float(np.square((hessian @ move + slope + subgradient) @ inverse_root).sum()) / 2
        best = (move, gap) if gap < best[1] else best
        if not gap > enough + 1e-6 * np.square(root @ move).sum():
            break
        # Balance the changes in the point and in its subgradient, ever more gently.
        primal, dual = np.linalg.norm(free - move), np.linalg.norm(move - before)
        most = 1 + 4 * (1 - step / STEPS) ** 8
        rho *= float(np.clip(np.sqrt(primal / dual) if dual else most if primal else 1, 1 / most, most))
        rho = float(np.clip(rho, 1e-12 * middle, 1e12 * middle))
    return best
