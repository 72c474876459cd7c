"""How a Newton agent solves (13), and how it keeps the step from overshooting."""

import math

import torch
from torch import Tensor

from fedpd.algorithms.hippo.state import HippoState
from fedpd.functions.centred_metric import CentredMetric
from fedpd.functions.linalg import dot
from fedpd.problems.consensus import Consensus

HALVINGS = 60


def by_inverse(state: HippoState, slope: Tensor, penalty: CentredMetric, newton: Tensor, problem: Consensus) -> Tensor:
    """Solve (13). An agent keeps its inverse for `hessian_every` steps, or for good if its Hessian is constant."""
    kept = state.curvature
    assert kept is not None
    stale = newton & (kept.age >= (math.inf if problem.quadratic else state.hessian_every))
    if stale.any():
        rows = stale[:, 0]
        matrices = problem.hessian(state.x, stale)
        diagonals = matrices.diagonal(dim1=1, dim2=2)
        rounding = problem.width * torch.finfo(problem.dtype).eps
        diagonals += rounding * (diagonals + rounding * problem.smoothness[rows])
        penalty.add_to(matrices, rows)
        kept.inverse[rows] = problem.invert(matrices)
        kept.age = torch.where(stale, 0, kept.age)
    kept.age = kept.age + newton
    problem.count("solve", newton)
    return torch.bmm(slope.unsqueeze(1), kept.inverse).squeeze(1)


def halved(
    state: HippoState,
    u: Tensor,
    gradient: Tensor,
    slope: Tensor,
    penalty: CentredMetric,
    newton: Tensor,
    problem: Consensus,
) -> tuple[Tensor, Tensor]:
    """The step u and the `gradient` at x − u, once no Newton agent overshoots.

    An agent halves u while it would end on the far side of (13)'s function, and over half as steep as it began.
    """
    rounding = 100 * torch.finfo(u.dtype).eps * state.gradient.norm(dim=1, keepdim=True)
    for _ in range(HALVINGS):
        excess = dot((state.gradient - gradient).add_(penalty.times(u)).sub_(slope, alpha=1.5), u)
        allowed = rounding * u.norm(dim=1, keepdim=True)
        newton = newton & ~(excess <= allowed) & allowed.isfinite()
        if not newton.any():
            break
        u = torch.where(newton, u / 2, u)
        gradient = torch.where(newton, problem.gradient(state.x - u, newton), gradient)
        if state.curvature:
            state.curvature.age = torch.where(newton, math.inf, state.curvature.age)
    return u, gradient
