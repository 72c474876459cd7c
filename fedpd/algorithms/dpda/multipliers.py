"""The multipliers θ_i of the private constraints, which all the DPDA methods treat alike."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fedpd.network.network import Network
from fedpd.problems.consensus import Consensus


@dataclass
class Conic:
    theta: Tensor
    value: Tensor
    """G(x)."""
    before: Tensor
    """G(x⁻)."""
    jacobian: Tensor | None
    """At x, if G is not affine."""
    bend: Tensor
    """L_G: the fastest change of the Jacobian seen so far."""
    squared_norm: Tensor
    """C_G². For a nonlinear G it is that of the Jacobian at x, and of its change on the way to where G is zero."""


def begin(x: Tensor, problem: Consensus) -> Conic:
    value, jacobian = problem.constrain(x)
    if jacobian is None:
        return Conic(value * 0, value, value, None, problem.zeros(1), problem.constraints.squared_norms)
    probe = x + 0.1 * torch.cos(torch.arange(x.shape[1]).to(x))
    start = Conic(value * 0, value, value, problem.constrain(probe)[1], problem.zeros(1), problem.zeros(1))
    return moved(start, probe, x, problem)


def ascend(conic: Conic, kappa: float | Tensor, eta: float, problem: Consensus) -> tuple[Conic, Tensor]:
    """θ⁺ = P_K*(θ + κ/C_G² · (G(x) + η(G(x) − G(x⁻)))), and ∇G(x)ᵀθ⁺."""
    ascent = conic.value.lerp(conic.before, -eta) * (kappa / conic.squared_norm)
    theta = problem.constraints.project_dual(conic.theta + ascent)
    return replace(conic, theta=theta), problem.constraints.adjoint(theta, conic.jacobian)


def curvature(conic: Conic) -> Tensor:
    """L_G ‖θ_i‖."""
    return conic.bend * conic.theta.norm(dim=1, keepdim=True)


def largest_curvature(conic: Conic, network: Network) -> float:
    """Affine constraints have none, and cost no network-wide maximum."""
    return 0.0 if conic.jacobian is None else network.max(curvature(conic))


def moved(conic: Conic, before: Tensor, x: Tensor, problem: Consensus) -> Conic:
    value, jacobian = problem.constrain(x)
    conic = replace(conic, value=value, before=conic.value)
    if jacobian is None or conic.jacobian is None:
        return conic
    way = (x - before).norm(dim=1, keepdim=True)
    telling = way > torch.finfo(x.dtype).eps ** 0.4 * (1 + x.norm(dim=1, keepdim=True))
    bend = torch.where(telling, (jacobian - conic.jacobian).flatten(1).norm(dim=1, keepdim=True) / way, 0)
    bend = torch.maximum(conic.bend, bend)
    squared_norm = torch.linalg.matrix_norm(jacobian.nan_to_num(0, 0, 0), 2)[:, None] ** 2
    squared_norm += 2 * bend * value.abs().amin(1, keepdim=True)
    return replace(conic, jacobian=jacobian, bend=bend, squared_norm=torch.where(squared_norm > 0, squared_norm, 1))
