import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Literal

import torch
from torch import Tensor

from fedpd.algorithms.base import Algorithm, Requires, register
from fedpd.algorithms.subsolvers import SUBSOLVERS, Constants, Subproblem
from fedpd.functions.linalg import dot
from fedpd.network.graph import Spectrum
from fedpd.network.network import Network
from fedpd.options import Count, NonNegative, PositiveShare
from fedpd.problems.coupled import Coupled

FIRST_LOOK = 5


@dataclass
class Id2aState:
    x: Tensor
    lam: Tensor
    w: Tensor
    z: Tensor
    k: int
    """Rounds since the momentum last started."""
    look: int
    constants: Constants
    outer_smoothness: float
    outer_convexity: float

    @property
    def rho(self) -> float:
        return self.constants.rho


@register("id2a")
@dataclass(frozen=True)
class Id2a(Algorithm[Coupled, Id2aState]):
    """iD2A: Nesterov's method on the dual of the dual, with each gradient from an inexact saddle-point solve.

    Algorithm 1 of the paper, with C = I − W:

        (x⁺, λ⁺) ≈ the solution of (SP) at z        w⁺ = z + Cλ⁺ / L_F        z⁺ = w⁺ + β(w⁺ − w)

    ρ is by default ρ* of Remark 12. The inner accuracy decides everything: a fixed number of inner steps, or a residual
    that is only halved, diverges. By default each solve cuts its residual to `inner_cut` of that at its warm start.
    """

    requires = Requires(Coupled, smooth=False, prox=True, ridge=True)
    rounds = 2000
    rho: NonNegative | None = None
    schedule: Literal["restart", "strongly_convex", "general"] = "restart"
    inner_cut: PositiveShare = 0.1
    inner_limit: Count = 20_000

    def spectrum(self, network: Network) -> Spectrum:
        """Of C."""
        return network.spectrum

    def gossip(self, lam: Tensor, network: Network) -> Tensor:
        """Cλ."""
        return network.gossip(lam)

    def init(self, problem: Coupled, network: Network) -> Id2aState:
        spectrum, coupling = self.spectrum(network), problem.coupling
        reach = network.max(problem.squared_norms / problem.strong_convexity)
        mu_h, l_h = coupling.conjugate_convexity / network.size, coupling.conjugate_smoothness / network.size
        rho = self.rho
        if rho is None:
            rho = (reach + (l_h if l_h < math.inf else mu_h) or 1.0) / spectrum.high
        constants = Constants(
            mu_f=network.min(problem.strong_convexity),
            l_f=network.max(problem.smoothness),
            norm=math.sqrt(network.max(problem.squared_norms)),
            reach=reach,
            mu_h=mu_h,
            mu_dual=mu_h,
            rho=rho,
            l_penalty=rho * spectrum.high * (network.size > 1),
        )
        smoothness = 1 / max(rho, constants.mu_dual / spectrum.high)  # Lemma 6
        convexity = spectrum.low / (reach + rho * spectrum.high + l_h)
        lam = problem.zeros(problem.rows)
        return Id2aState(problem.start(), lam, lam, lam, 0, FIRST_LOOK, constants, smoothness, convexity)

    def step(self, state: Id2aState, problem: Coupled, network: Network) -> Id2aState:
        gossip = partial(self.gossip, network=network)
        x, lam, look = self._solve(Subproblem(problem, network, gossip, state.constants, state.z, state.look), state)
        ascent = gossip(lam)
        w = state.z + ascent / state.outer_smoothness
        uphill = self.schedule == "restart" and network.totals(dot(lam, w - state.w))[0] < 0
        k = 0 if uphill else state.k
        z = w.lerp(state.w, -self._momentum(k, state))
        return replace(state, x=x, lam=lam, w=w, z=z, k=k + 1, look=look)

    def _momentum(self, k: int, state: Id2aState) -> float:
        root = math.sqrt(state.outer_convexity / state.outer_smoothness)
        constant = (1 - root) / (1 + root)
        return {"general": k / (k + 3), "strongly_convex": constant}.get(self.schedule, min(k / (k + 3), constant))

    def _solve(self, sub: Subproblem, state: Id2aState) -> tuple[Tensor, Tensor, int]:
        """Run the sub-solver until its residual is small, and say how often to test it next time."""
        known = sub.constants
        x, lam, iterates = state.x, state.lam, SUBSOLVERS["idapg"](sub, state.x, state.lam)
        in_lam, in_x, _ = sub.residuals(x, lam)
        target = self.inner_cut * (in_lam + known.norm / known.mu_f * in_x)
        working, steps = torch.ones_like(target, dtype=torch.bool), 0
        while steps < self.inner_limit and working.any():
            with sub.problem.counting(working):
                new_x, new_lam = next(islice(iterates, sub.look - 1, None))
                in_lam, in_x, size = sub.residuals(new_x, new_lam)
            x, lam, steps = torch.where(working, new_x, x), torch.where(working, new_lam, lam), steps + sub.look
            floor = 1000 * torch.finfo(x.dtype).eps * size
            working = working & (in_lam + known.norm / known.mu_f * in_x > torch.maximum(target, floor))
        return x, lam, min(max(FIRST_LOOK, steps // 6), 100) if known.rho else 2 * FIRST_LOOK

    def multiplier(self, state: Id2aState) -> Tensor:
        return state.lam
