"""iD2A's saddle-point subproblem (SP), and the methods that solve it.

    min_x max_λ  f(x) + g(x) + λᵀA x − (h*(λ)/n + (ρ/2) λᵀCλ + λᵀz)

A sub-solver is a generator of iterates (x, λ) from a warm start. The caller decides when to stop.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count

import torch
from torch import Tensor

from fedpd.functions.linalg import dot
from fedpd.network.network import Network
from fedpd.problems.coupled import Coupled

Iterates = Iterator[tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Constants:
    mu_f: float
    l_f: float
    norm: float
    """max ‖A_i‖."""
    reach: float
    """max ‖A_i‖² / μ_i."""
    mu_h: float
    """The strong convexity of h*/n."""
    mu_dual: float
    """μ_H of Lemma 6, or 0 if none is known."""
    rho: float
    l_penalty: float
    """ρ times the largest eigenvalue of C."""


@dataclass
class Subproblem:
    problem: Coupled
    network: Network
    gossip: Callable[[Tensor], Tensor]
    constants: Constants
    z: Tensor
    look: int
    """The number of steps between two network-wide tests."""

    def penalty_gradient(self, lam: Tensor) -> Tensor:
        """ρCλ + z, in a new tensor. With ρ = 0 this is local."""
        rho = self.constants.rho
        return self.gossip(lam).mul_(rho).add_(self.z) if rho else self.z.clone()

    def total(self, columns: Tensor) -> Tensor:
        """Network-wide sums. With ρ = 0 each client has a problem of its own, and keeps its own numbers."""
        return self.network.sum(columns).expand_as(columns) if self.constants.rho else columns

    def residuals(self, x: Tensor, lam: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The gradient mappings in λ and in x, which stand for the distances of Lemma 8, and the size of their terms."""
        problem, known = self.problem, self.constants
        smoothness, image = known.reach + known.l_penalty or 1.0, problem.forward(x)
        ascent = lam.sub(self.penalty_gradient(lam).sub_(image), alpha=1 / smoothness)
        dual = lam - problem.prox_conjugate(ascent, 1 / smoothness)
        descent = x - (problem.gradient(x) + problem.adjoint(lam)) / known.l_f
        primal = x - problem.prox(descent, 1 / known.l_f)
        size = _squares(image) + _squares(lam) * smoothness**2
        squares = self.total(torch.cat([_squares(dual) * smoothness**2, _squares(primal) * known.l_f**2, size], 1))
        in_lam, in_x, size = squares.sqrt().split(1, dim=1)
        return in_lam, in_x, size

    def minimize(self, x: Tensor, lam: Tensor) -> Tensor:
        """argmin f + g + λᵀA·, by accelerated proximal gradient steps from x. One is exact if f is a ridge term."""
        problem, pull = self.problem, self.problem.adjoint(lam)
        root = math.sqrt(self.constants.l_f / self.constants.mu_f)
        ahead, step = x, 1 / problem.smoothness
        for _ in range(1 + math.ceil(3 * (root - 1) - 1e-9)):
            before, x = x, problem.prox(ahead - step * (problem.gradient(ahead) + pull), step)
            ahead = x.lerp(before, -(root - 1) / (root + 1))
        return x


def _squares(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=1, keepdim=True).square()


def idapg(sub: Subproblem, x: Tensor, lam: Tensor) -> Iterates:
    """Algorithm 5: accelerated proximal gradient ascent on the dual.

    Where μ_H is unknown, the momentum is k/(k + 3), and starts again whenever a test finds it pointing uphill.
    """
    problem, known = sub.problem, sub.constants
    smoothness = known.reach + known.l_penalty or 1.0
    root = math.sqrt(known.mu_dual / (smoothness + known.mu_dual))
    v, age = lam, problem.zeros(1)
    for k in count(1):
        x = sub.minimize(x, v)
        yield x, v
        ascent = v.sub(sub.penalty_gradient(v).sub_(problem.forward(x)), alpha=1 / smoothness)
        before, lam = lam, problem.prox_conjugate(ascent, 1 / smoothness)
        if known.mu_dual:
            v = lam.lerp(before, -(1 - root) / (1 + root))
            continue
        if k % sub.look == 0:
            age = age * (sub.total(dot(v - lam, lam - before)) <= 0)
        v, age = lam.lerp(before, -age / (age + 3)), age + 1


SUBSOLVERS: dict[str, Callable[[Subproblem, Tensor, Tensor], Iterates]] = {"idapg": idapg}
