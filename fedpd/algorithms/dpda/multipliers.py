"""The multipliers θ_i of the private constraints, which all the DPDA methods treat alike."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fedpd.algorithms.momentum import extrapolate
from fedpd.network.network import Network
from fedpd.problems.consensus import Consensus


@dataclass
class Multipliers:
    """The multipliers θ, and what their step needs to know of the constraint function G."""

    theta: Tensor
    value: Tensor
    """The value G(x) at the current iterate."""
    before: Tensor
    """The value G(x⁻) at the iterate before."""
    jacobian: Tensor | None
    """The Jacobian of G at x, or None if G is affine."""
    lipschitz: Tensor
    """The estimate of L_G: the fastest change of the Jacobian seen so far."""
    squared_norm: Tensor
    """The estimate of C_G²: the Jacobian's squared norm at x, plus its change on the way to where G is zero."""
    l_g: float | None = None
    """The L_G that the user gave for all clients, in place of the estimate."""
    c_g: float | None = None
    """The C_G that the user gave for all clients, in place of the estimate."""


def begin(x: Tensor, problem: Consensus, l_g: float | None = None, c_g: float | None = None) -> Multipliers:
    """The multipliers at the start. For a nonlinear G, a second point near x gives the first estimate of L_G."""
    value, jacobian = problem.constrain(x)
    zeros = problem.zeros(1)
    if jacobian is None:
        return _given(Multipliers(value * 0, value, value, None, zeros, problem.constraints.squared_norms, l_g, c_g))
    probe = x + 0.1 * torch.cos(torch.arange(x.shape[1]).to(x))
    start = Multipliers(value * 0, value, value, problem.constrain(probe)[1], zeros, zeros, l_g, c_g)
    return moved(start, probe, x, problem)


def _given(dual: Multipliers) -> Multipliers:
    if dual.l_g is not None:
        dual = replace(dual, lipschitz=torch.full_like(dual.lipschitz, dual.l_g))
    return replace(dual, squared_norm=torch.full_like(dual.squared_norm, dual.c_g**2)) if dual.c_g else dual


def ascend(dual: Multipliers, kappa: float | Tensor, eta: float, problem: Consensus) -> tuple[Multipliers, Tensor]:
    """Take the step θ⁺ = P_K*(θ + κ/C_G² · (G(x) + η(G(x) − G(x⁻)))), and give ∇G(x)ᵀθ⁺ too."""
    theta = problem.constraints.ascend(dual.theta, extrapolate(dual.value, dual.before, eta), kappa, dual.squared_norm)
    return replace(dual, theta=theta), problem.constraints.adjoint(theta, dual.jacobian)


def curvature(dual: Multipliers) -> Tensor:
    """The curvature L_G ‖θ_i‖ that each client's constraints add to its Lagrangian."""
    return dual.lipschitz * dual.theta.norm(dim=1, keepdim=True)


def largest_curvature(dual: Multipliers, network: Network) -> float:
    """The largest `curvature` of any client. Affine constraints have none, and cost no network-wide maximum."""
    return 0.0 if dual.jacobian is None and not dual.l_g else network.max(curvature(dual))


def moved(dual: Multipliers, before: Tensor, x: Tensor, problem: Consensus) -> Multipliers:
    """The multipliers with G and the estimates of its constants brought from `before` to x."""
    value, jacobian = problem.constrain(x)
    dual = replace(dual, value=value, before=dual.value)
    if jacobian is None or dual.jacobian is None:
        return dual
    distance = (x - before).norm(dim=1, keepdim=True)
    reliable = distance > torch.finfo(x.dtype).eps ** 0.4 * (1 + x.norm(dim=1, keepdim=True))
    lipschitz = torch.where(reliable, (jacobian - dual.jacobian).flatten(1).norm(dim=1, keepdim=True) / distance, 0)
    lipschitz = torch.maximum(dual.lipschitz, lipschitz)
    squared_norm = torch.linalg.matrix_norm(jacobian.nan_to_num(0, 0, 0), 2)[:, None] ** 2
    squared_norm += 2 * lipschitz * value.abs().amin(1, keepdim=True)
    squared_norm = torch.where(squared_norm > 0, squared_norm, 1)
    return _given(replace(dual, jacobian=jacobian, lipschitz=lipschitz, squared_norm=squared_norm))
