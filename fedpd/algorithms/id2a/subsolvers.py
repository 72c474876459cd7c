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

from fedpd.algorithms.momentum import blend, extrapolate
from fedpd.functions.linalg import dot
from fedpd.network.network import Network
from fedpd.problems.coupled import Coupled

USEFUL_ROOT = 1e-5
"""The least 1/√κ at which iDAPG prefers a constant momentum to restarts."""

Iterates = Iterator[tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Constants:
    """The constants of (SP), which are the same in every round."""

    mu_f: float
    l_f: float
    norm: float
    """The largest ‖A_i‖."""
    reach: float
    """The largest ‖A_i‖² / μ_i."""
    mu_h: float
    """The strong convexity of h*/n."""
    mu_dual: float
    """The modulus μ_H of Lemma 6, or 0 if none is known."""
    rho: float
    l_penalty: float
    """The smoothness of the penalty: ρ times the largest eigenvalue of C."""
    l_h: float
    """The smoothness of h*/n."""
    least: float
    """The least singular value of any A_i, if all have full row rank."""


@dataclass
class Subproblem:
    """The problem (SP) at one z."""

    problem: Coupled
    network: Network
    gossip: Callable[[Tensor], Tensor]
    constants: Constants
    z: Tensor
    check_every: int
    """The number of steps between two network-wide tests."""
    restart: bool = True
    """Whether iDAPG may start its momentum again, which Algorithm 5 does not."""
    uphill: Tensor | None = None
    """A column that the sub-solver wants added up. It travels with the next test, which leaves the `total` here."""

    def penalty_gradient(self, lam: Tensor) -> Tensor:
        """The gradient ρCλ + z, in a new tensor. With ρ = 0 this is local."""
        rho = self.constants.rho
        return self.gossip(lam).mul_(rho).add_(self.z) if rho else self.z.clone()

    def total(self, columns: Tensor) -> Tensor:
        """Network-wide sums. With ρ = 0 each client has a problem of its own, and keeps its own numbers."""
        return self.network.sum(columns).expand_as(columns) if self.constants.rho else columns

    def residual(self, x: Tensor, lam: Tensor) -> tuple[Tensor, Tensor]:
        """The left of Lemma 9's test for λ times μ_H, with gradient mappings for distances; and its terms' size."""
        problem, known = self.problem, self.constants
        smoothness = known.reach + known.l_penalty or 1.0
        image = problem.forward(x)
        ascent = lam.sub(self.penalty_gradient(lam).sub_(image), alpha=1 / smoothness)
        dual = lam - problem.prox_conjugate(ascent, 1 / smoothness)
        descent = x - (problem.gradient(x) + problem.adjoint(lam)) / known.l_f
        primal = x - problem.prox(descent, 1 / known.l_f)
        size = _squares(image) + _squares(lam) * smoothness**2
        columns = [_squares(dual) * smoothness**2, _squares(primal) * known.l_f**2, size]
        if self.uphill is not None:
            columns.append(self.uphill)
        totals = self.total(torch.cat(columns, 1))
        if self.uphill is not None:
            self.uphill = totals[:, 3:]
        in_lam, in_x, size = totals[:, :3].sqrt().split(1, dim=1)
        return in_lam + known.norm / known.mu_f * in_x, size

    def minimize(self, x: Tensor, lam: Tensor) -> Tensor:
        """Minimize f + g + λᵀA·, by accelerated proximal gradient steps from x. One is exact if f is a ridge term."""
        problem, pull = self.problem, self.problem.adjoint(lam)
        root = math.sqrt(self.constants.l_f / self.constants.mu_f)
        ahead, step = x, 1 / problem.smoothness
        for _ in range(1 + math.ceil(3 * (root - 1) - 1e-9)):
            before, x = x, problem.prox(ahead - step * (problem.gradient(ahead) + pull), step)
            ahead = extrapolate(x, before, (root - 1) / (root + 1))
        return x


def _squares(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=1, keepdim=True).square()


def idapg(sub: Subproblem, x: Tensor, lam: Tensor) -> Iterates:
    """iDAPG, the paper's Algorithm 5: accelerated proximal gradient ascent on the dual.

    The momentum is constant if the dual is strongly convex, and otherwise k/(k + 3). With `restart`, only the modulus
    of h* counts, since those of Cases 2 and 3 are often tiny; and k starts again when a test finds it pointing uphill.
    """
    problem, known = sub.problem, sub.constants
    smoothness = known.reach + known.l_penalty or 1.0
    root = math.sqrt((known.mu_h if sub.restart else known.mu_dual) / (smoothness + known.mu_h))
    constant = root > (USEFUL_ROOT if sub.restart else 0.0)
    v, age = lam, problem.zeros(1)
    for k in count(1):
        x = sub.minimize(x, v)  # (113)
        yield x, v
        ascent = v.sub(sub.penalty_gradient(v).sub_(problem.forward(x)), alpha=1 / smoothness)
        before, lam = lam, problem.prox_conjugate(ascent, 1 / smoothness)  # λ⁺ = prox(v − (ρCv + z − Ax⁺) / L_φ)
        if constant:
            v = extrapolate(lam, before, (1 - root) / (1 + root))  # v⁺ = λ⁺ + β(λ⁺ − λ)
        else:
            if sub.restart and k % sub.check_every == 0:
                age = age * (sub.total(dot(v - lam, lam - before)) <= 0)
            v = extrapolate(lam, before, age / (age + 3))
            age = age + 1


def scaled(sub: Subproblem, x: Tensor, lam: Tensor) -> Iterates:
    """Our form of iDAPG, in which each client steps by its own constants, and not by the worst client's.

    The momentum is k/(k + 3), up to the constant one. It starts again when a test finds it pointing uphill.
    """
    problem, known = sub.problem, sub.constants
    smoothness = problem.squared_norms / problem.strong_convexity + known.l_penalty
    smoothness = torch.where(smoothness > 0, smoothness, known.reach or 1.0)
    root = math.sqrt(known.mu_h / (known.reach + known.l_penalty + known.mu_h or 1.0))
    minimize = _own_minimizer(problem)
    v, age = lam, problem.zeros(1)
    sub.uphill = age
    for k in count(1):
        x = minimize(x, v)
        yield x, v
        if k % sub.check_every == 0:
            lam, age = torch.where(sub.uphill > 0, v, lam), age * (sub.uphill <= 0)
        ascent = v.addcdiv(sub.penalty_gradient(v).sub_(problem.forward(x)), smoothness, value=-1)
        before, lam = lam, problem.prox_conjugate(ascent, 1 / smoothness)
        if (k + 1) % sub.check_every == 0:
            sub.uphill = smoothness * dot(v - lam, lam - before)
        v = extrapolate(lam, before, (age / (age + 3)).clamp_(max=(1 - root) / (1 + root)))
        age = age + 1


def _own_minimizer(problem: Coupled) -> Callable[[Tensor, Tensor], Tensor]:
    """A form of `Subproblem.minimize` in which each client takes as many steps as its own condition number needs."""
    step, root = 1 / problem.smoothness, (problem.smoothness / problem.strong_convexity).sqrt()
    more, momentum = (3 * (root - 1) - 1e-6).ceil(), (root - 1) / (root + 1)
    still = [more > done for done in range(int(more.max()))]

    def minimize(x: Tensor, lam: Tensor) -> Tensor:
        pull = problem.adjoint(lam)
        before, x = x, problem.prox(x - step * (problem.gradient(x) + pull), step)
        for working in still:
            with problem.counting(working):
                ahead = extrapolate(x, before, momentum)
                stepped = problem.prox(ahead - step * (problem.gradient(ahead) + pull), step)
                before, x = x, torch.where(working, stepped, x)
        return x

    return minimize


def pdpg(sub: Subproblem, x: Tensor, lam: Tensor) -> Iterates:
    """Proximal gradient steps in x and in λ by turns (Li and Li, arXiv:2505.02115, 2025).

    The rule is from a summary of that paper, and the step sizes could not be checked against it.
    """
    problem, known = sub.problem, sub.constants
    alpha, beta = 1 / (2 * known.l_f), 1 / (known.reach + known.l_penalty or 1.0)
    while True:
        x = problem.prox(x - alpha * (problem.gradient(x) + problem.adjoint(lam)), alpha)
        lam = problem.prox_conjugate(lam - beta * (sub.penalty_gradient(lam) - problem.forward(x)), beta)
        yield x, lam


def lpd(sub: Subproblem, x: Tensor, lam: Tensor) -> Iterates:
    """The lifted primal-dual method (Thekumparampil, He and Oh, AISTATS 2022).

    Without strong concavity the dual step needs 16‖A‖²/μ. The authors' code omits the square, and diverges for large A.
    """
    problem, known = sub.problem, sub.constants
    mu_x, mu_y, b = known.mu_f, known.mu_h, known.norm or 1.0
    u, v, x_before, lam_before = x, lam, x, lam
    p = p_before = problem.gradient(u) - mu_x * u
    q = q_before = sub.penalty_gradient(v)
    for k in count():
        if mu_y:
            s_x, s_y = math.sqrt(max(0.0, known.l_f / mu_x - 1)), math.sqrt(known.l_penalty / mu_y)
            c = 2 * b / math.sqrt(mu_x * mu_y)
            w_x, w_y, theta = mu_x * (s_x + c), mu_y * (s_y + c), 1 - 1 / (1 + s_x + s_y + c)
        else:
            s_x, s_y, theta = k / 2, k / 2, k / (k + 1)
            w_x = 2 * (known.l_f - mu_x) / (k + 1) + k * mu_x / 2
            w_y = (2 * known.l_penalty + 16 * b**2 / mu_x) / (k + 1)
        descent = w_x * x - problem.adjoint(extrapolate(lam, lam_before, theta)) - extrapolate(p, p_before, theta)
        ascent = lam + (problem.forward(extrapolate(x, x_before, theta)) - extrapolate(q, q_before, theta)) / w_y
        x_before, x = x, problem.prox(descent / (w_x + mu_x), 1 / (w_x + mu_x))
        lam_before, lam = lam, problem.prox_conjugate(ascent, 1 / w_y)
        u, v = blend(1 / (1 + s_x), x, u), blend(1 / (1 + s_y), lam, v)
        p_before, p = p, problem.gradient(u) - mu_x * u
        q_before, q = q, sub.penalty_gradient(v)
        yield x, lam


def apdg(sub: Subproblem, x: Tensor, lam: Tensor) -> Iterates:
    """The accelerated primal-dual gradient method (Kovalev, Gasnikov and Richtárik, NeurIPS 2022).

    It needs g = 0 and Case 1 or 2. The rule was checked against a third party's code, and not the paper.
    """
    problem, known = sub.problem, sub.constants
    mu_x, l_x, mu_y, b, s = known.mu_f, known.l_f, known.mu_h, known.norm or 1.0, known.least
    l_y = max(known.l_h + known.l_penalty, s**2 / l_x)
    if mu_y:
        delta, sigma_y = math.sqrt(mu_y / mu_x), math.sqrt(mu_y / (2 * l_y))
        horizon = 4 + 4 * max(math.sqrt(l_x / mu_x), math.sqrt(l_y / mu_y), b / math.sqrt(mu_x * mu_y))
    else:
        delta, sigma_y = s / math.sqrt(2 * mu_x * l_x), min(1.0, s / math.sqrt(4 * l_x * l_y))
        horizon = 4 + 8 * max(math.sqrt(l_x * l_y) / s, b / s * math.sqrt(l_x / mu_x), (b / s) ** 2)
    sigma_x = math.sqrt(mu_x / (2 * l_x))
    eta_x = min(1 / (4 * (mu_x + l_x * sigma_x)), delta / (4 * b))
    eta_y = min(1 / (4 * (mu_y + l_y * sigma_y)), 1 / (4 * b * delta))
    beta_x, beta_y = min(1 / (2 * l_y), 1 / (2 * eta_x * b**2)), min(1 / (2 * l_x), 1 / (2 * eta_y * b**2))
    tau_x, tau_y, theta = 1 / (1 / sigma_x + 0.5), 1 / (1 / sigma_y + 0.5), 1 - 1 / horizon
    x_f, lam_f, before = x, lam, lam
    while True:
        x_g, lam_g = blend(tau_x, x, x_f), blend(tau_y, lam, lam_f)
        p, q = problem.gradient(x_g), sub.penalty_gradient(lam_g) + problem.conjugate_gradient(lam_g)
        ahead = extrapolate(lam, before, theta) + beta_x * (problem.forward(x) - q)
        new_x = x + eta_x * (mu_x * (x_g - x) - p - problem.adjoint(ahead))
        image = problem.forward(new_x - beta_y * (problem.adjoint(lam) + p))
        new_lam = lam + eta_y * (mu_y * (lam_g - lam) - q + image)
        x_f, lam_f = x_g + sigma_x * (new_x - x), lam_g + sigma_y * (new_lam - lam)
        x, lam, before = new_x, new_lam, lam
        yield x, lam


SUBSOLVERS: dict[str, Callable[[Subproblem, Tensor, Tensor], Iterates]] = {
    f.__name__: f for f in (idapg, scaled, pdpg, lpd, apdg)
}
