"""The cones of the private constraints G(x) ∈ −K."""

import math
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

Cone = Literal["zero", "nonnegative", "second_order", "semidefinite"]
"""The name of a cone K.

second_order is {(t, u): ‖u‖ ≤ t}. A semidefinite vector is a whole square matrix, whose symmetric part counts.
"""


def project_dual(cone: Cone, v: Tensor) -> Tensor:
    """Each row's projection on K*. Its length is the row's distance from −K."""
    if cone == "zero":
        return v
    if cone == "nonnegative":
        return v.clamp(min=0)
    if cone == "second_order":
        t = v[:, :1]
        length = v[:, 1:].norm(dim=1, keepdim=True)
        height = ((t + length) / 2).clamp(min=0)
        rim = torch.cat([height, v[:, 1:] * height / torch.where(length > 0, length, 1)], 1)
        return torch.where(length <= t, v, rim)
    square = v.nan_to_num(0, 0, 0).view(len(v), math.isqrt(v.shape[1]), -1)
    values, vectors = torch.linalg.eigh((square + square.mT) / 2)
    return ((vectors * values.clamp(min=0)[:, None]) @ vectors.mT).flatten(1)


def membership(cone: Cone, v: Any) -> Any:
    """The CVXPY constraint v ∈ K."""
    import cvxpy

    if cone == "zero":
        return v == 0
    if cone == "nonnegative":
        return v >= 0
    if cone == "second_order":
        return cvxpy.norm2(v[1:]) <= v[0]
    square = cvxpy.reshape(v, (math.isqrt(v.size),) * 2, order="C")
    return (square + square.T) / 2 >> 0


def projection_multipliers(matrix: np.ndarray, excess: np.ndarray, equalities: np.ndarray) -> np.ndarray | None:
    """The θ for which u = −Aᵀθ is the shortest move with A u + excess ≤ 0, and = 0 in the rows of a mask.

    It is None if no move does that. Lawson and Hanson's least distance programming, by non-negative least squares.
    """
    from scipy.optimize import nnls

    size = np.where(equalities, abs(excess), excess).max()
    if not 0 < size < np.inf:
        return 0 * excess if size <= 0 else None
    columns = np.vstack([matrix.T, excess / size])
    columns = np.hstack([columns, -columns[:, equalities]])
    try:
        weights, distance = nnls(columns, np.eye(len(columns))[-1], maxiter=10 * sum(columns.shape))
    except RuntimeError:  # it has cycled
        return None
    if distance < 1e-6:
        return None
    theta = weights[: len(excess)]
    theta[equalities] -= weights[len(excess) :]
    return theta * size / distance**2
