import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from fedpd.algorithms.base import Algorithm, Requires, register
from fedpd.errors import FedpdError
from fedpd.functions.linalg import dot
from fedpd.limits import require_memory
from fedpd.network.network import Network
from fedpd.options import Count, Natural, NonNegative, Positive, Share
from fedpd.problems.consensus import Consensus

FACTOR_UP_TO = 100
"""The most weights for which Newton agents factor their matrix by default. With more they take `CG_STEPS`."""
CG_STEPS = 3
NEWTON_UP_TO = 1000
"""The most weights for which agents that must factor take Newton steps by default."""
HALVINGS = 60
FIRST_EPOCH = 10
EPOCH_GROWTH = 1.3


@dataclass
class Curvature:
    """What Newton agents that factor their matrix keep between rounds."""

    inverse: Tensor
    """The inverse of the matrix on the left of (13)."""
    age: Tensor
    """The number of steps taken with the inverse, or infinity if it is out of date."""


@dataclass
class Epoch:
    """The rounds since μ_z was last set."""

    end: int
    x: Tensor
    phi: Tensor
    x_sum: Tensor
    """The sum of x over the rounds of the epoch. The links' duals have moved by μ_z/2 times its differences."""


@dataclass
class HippoState:
    x: Tensor
    gradient: Tensor
    spread: Tensor
    """The sum Σ_j (x_i − x_j) over the neighbours, from the agent's buffer (line 3)."""
    phi: Tensor
    theta: Tensor
    lam: Tensor
    holder: Tensor
    """The mask δ_il of agent l, which holds θ and λ."""
    curvature: Curvature | None
    epoch: Epoch
    t: int
    mu_z: float
    mu_theta: float
    least_mu_z: float
    newton_share: float | Sequence[float]
    hessian_every: int
    cg_steps: int = 0
    metric: Tensor | None = None
    """The factor on μ_z for each weight, if not 1."""


@register("hippo")
@dataclass(frozen=True)
class Hippo(Algorithm[Consensus, HippoState]):
    """HIPPO: an inexact ADMM in which each agent that is awake takes one gradient step or one Newton step.

    Algorithm 1 of Li, Voulgaris and Freris, "Distributed Primal-dual Optimization for Heterogeneous Multi-agent
    Systems", arXiv:2209.01276 (2022). A Newton agent has J_i = ∇²f_i(x_i), and any other J_i = 0 and Δ_i = L_i:

        (J_i + μ_z|N_i| + δ_il μ_θ + Δ_i) u_i = ∇f_i(x_i) + φ_i + (μ_z/2) Σ_j (x_i − x_j) + δ_il (λ + μ_θ(x_l − θ))
        x_i⁺ = x_i − u_i        φ_i⁺ = φ_i + (μ_z/2) Σ_j (x_i⁺ − x_j⁺)
        θ⁺ = prox_{g/μ_θ}(x_l⁺ + λ/μ_θ)        λ⁺ = λ + μ_θ (x_l⁺ − θ⁺)

    As printed, line 12 updates φ_i at active agents alone. Then Σφ_i leaves zero, and the method converges to a wrong
    point. Here φ changes at both ends of every link that has an active end, as the paper's analysis assumes.
    Where the two ends wake with different probabilities, that change is scaled by their ratio; without this, the dual
    of an agent that seldom wakes runs away from it, and the method can diverge.

    Unless `mu_z` is given, it is rebalanced at ever longer intervals, so that the primal and the dual variables move
    alike in the norm of Theorem 1; μ_θ is then |N_l| μ_z / 2, to tie θ as firmly as agent l is tied to the rest. A
    given `mu_z` has Theorem 1's μ_θ = μ_z / 2. A Newton agent whose step overshoots raises its own Δ_i, which otherwise
    decays to 0; `epsilon` instead fixes Theorem 1's Δ_i = ε for all agents, gradient agents too. `newton_share` is the
    share of Newton agents, or a probability for each; `newton_choice` says how often they are drawn.
    """

    requires = Requires(Consensus, prox=True, participation=True)
    unit_free = ("newton_share",)
    mu_z: Positive | None = None
    mu_theta: Positive | None = None
    newton_share: Share | Sequence[Share] | None = None
    newton_choice: Literal["fixed", "each_round"] = "fixed"
    hessian_every: Count | None = None
    epsilon: NonNegative | None = None
    cg_steps: Natural | None = None

    def init(self, problem: Consensus, network: Network) -> HippoState:
        x, zeros, width = problem.start(), problem.zeros(), problem.width
        share, cg_steps, fits = self.newton_share, self.cg_steps, network.size * width**2 <= 2**26
        if cg_steps is None:
            cg_steps = 0 if self.hessian_every or (width <= FACTOR_UP_TO and fits) else CG_STEPS
        if share is None:
            share = 1.0 if cg_steps or (width <= NEWTON_UP_TO and fits) else 0.0
        if isinstance(share, Sequence) and len(share) != network.size:
            raise FedpdError(f"algorithm.newton_share lists {len(share)} probabilities for {network.size} clients.")
        curvature = None
        if np.any(share) and not cg_steps:
            require_memory(4 * len(x) * width**2, "the Newton agents' matrices", "Set algorithm.cg_steps=3.")
            curvature = Curvature(problem.zeros(width, width), problem.zeros(1) + math.inf)
        holder = network.own(np.arange(network.size) == network.graph.center, x) & problem.composite
        spectrum = network.graph.laplacian_spectrum
        (total,), spread = network.traffic.at_once(
            lambda: network.totals(problem.smoothness), lambda: network.laplacian(x)
        )
        smoothness = total / network.size or 1.0
        # Gradient agents are hardly slowed by a penalty below their L, and it damps the swings between them.
        least = 0.5 * (1 - float(np.mean(share))) * smoothness * network.size / max(1, network.graph.arcs)
        # The best penalty for exact ADMM on losses with a condition number of 1,000.
        mu_z = self.mu_z or max(least, 2 * smoothness / math.sqrt(1000 * spectrum.low * spectrum.high))
        return HippoState(
            x=x,
            gradient=problem.gradient(x),
            spread=spread,
            phi=zeros,
            theta=x,
            lam=zeros,
            holder=holder,
            curvature=curvature,
            epoch=Epoch(FIRST_EPOCH, x, zeros, zeros),
            t=0,
            mu_z=mu_z,
            mu_theta=self._mu_theta(mu_z, network),
            least_mu_z=least,
            newton_share=share,
            hessian_every=self.hessian_every or 1 + width // 8,
            cg_steps=cg_steps,
        )

    def _mu_theta(self, mu_z: float, network: Network) -> float:
        links = 1 if self.mu_z else max(1, int(network.graph.degrees[network.graph.center]))
        return self.mu_theta or links * mu_z / 2

    def step(self, state: HippoState, problem: Consensus, network: Network) -> HippoState:
        theta, lam, mu_z, mu_theta = state.theta, state.lam, state.mu_z, state.mu_theta
        active = network.awake(state.t)  # line 2
        awake = network.own(active, state.x)

        newton = self._newton_agents(state, awake, network)  # lines 4 to 8
        slope, penalty = self._system(state, problem, network)
        u = self._direction(state, slope, penalty, newton, problem)  # line 9
        x, gradient = self._stepped(state, u, slope, penalty, awake, newton, problem)  # line 10
        spread, live_spread = network.broadcast(x, active)  # line 11
        phi = state.phi.add(
            _times(state.metric, live_spread), alpha=mu_z / 2
        )  # line 12, over the links with an active end
        if problem.composite:
            due = state.holder & awake  # line 13
            prox = problem.prox(x + lam / mu_theta, network.size / mu_theta, due)  # a client's own term is g/n
            theta = torch.where(due, prox, theta)  # line 14
            lam = torch.where(due, lam.add(x - theta, alpha=mu_theta), lam)  # line 15

        state = replace(state, x=x, gradient=gradient, spread=spread, phi=phi, theta=theta, lam=lam, t=state.t + 1)
        return state if self.mu_z else self._balanced(state, problem, network)

    def _newton_agents(self, state: HippoState, awake: Tensor, network: Network) -> Tensor | None:
        """The mask of the hosted agents that take a Newton step in this round, or None if none ever does."""
        if not np.any(state.newton_share):
            return None
        share, each_round = state.newton_share, self.newton_choice == "each_round"
        if isinstance(share, Sequence):
            chosen = network.draw("newton", state.t if each_round else 0) < share
        elif each_round:
            chosen = network.sample(round(share * network.size), "newton", state.t)
        else:
            count = round(share * network.size)
            chosen = network.keep(("newton", count), lambda: network.sample(count, "newton"))
        return awake & network.own(chosen, state.x)

    def _system(self, state: HippoState, problem: Consensus, network: Network) -> tuple[Tensor, Tensor]:
        """The right side of (13), and the penalty μ_z|N_i| + δ_il μ_θ + ε on its left."""
        slope = (state.gradient + state.phi).add_(_times(state.metric, state.spread), alpha=state.mu_z / 2)
        penalty = _times(state.metric, state.mu_z * network.degrees(state.x))
        if problem.composite:
            slope += state.holder * state.lam.add(state.x - state.theta, alpha=state.mu_theta)
            penalty = penalty + state.holder.to(penalty) * state.mu_theta
        return slope, penalty + (self.epsilon or 0.0)

    def _direction(
        self, state: HippoState, slope: Tensor, penalty: Tensor, newton: Tensor | None, problem: Consensus
    ) -> Tensor:
        """The solution u of (13), in which J_i is the Hessian for the `newton` agents and zero for the others."""
        u = slope / (penalty + problem.smoothness if self.epsilon is None else penalty)
        if newton is None:
            return u
        solve = _by_conjugate_gradients if state.cg_steps else self._by_inverse
        return torch.where(newton, solve(state, slope, penalty, newton, problem), u)

    def _stepped(
        self,
        state: HippoState,
        u: Tensor,
        slope: Tensor,
        penalty: Tensor,
        awake: Tensor,
        newton: Tensor | None,
        problem: Consensus,
    ) -> tuple[Tensor, Tensor]:
        """The point x − u of each agent that is awake, and its gradient there, which the next round needs.

        A Newton agent halves u while it would end on the far side of (13)'s function, and over half as steep.
        """
        x, gradient, trying = state.x, state.gradient, awake
        for _ in range(HALVINGS):
            x = torch.where(trying, state.x - u, x)
            gradient = torch.where(trying, problem.gradient(x, trying), gradient)
            if newton is None or problem.quadratic or self.epsilon is not None:
                break
            bend = dot((state.gradient - gradient).addcmul_(penalty, u), u)
            rounding = 100 * torch.finfo(x.dtype).eps * dot(state.gradient.abs(), u.abs())
            trying = trying & newton & ~(bend <= 1.5 * dot(slope, u) + rounding) & dot(u, u).isfinite()
            if not trying.any():
                break
            u = u / 2
            if state.curvature:
                state.curvature.age = torch.where(trying, math.inf, state.curvature.age)
        return x, gradient

    def _by_inverse(
        self, state: HippoState, slope: Tensor, penalty: Tensor, newton: Tensor, problem: Consensus
    ) -> Tensor:
        """Solve (13) with the Hessian.

        An agent keeps its inverse for `hessian_every` steps, or for good if its Hessian is constant.
        """
        kept = state.curvature
        assert kept is not None
        stale = newton & (kept.age >= (math.inf if problem.quadratic else state.hessian_every))
        if stale.any():
            rows = stale[:, 0]
            matrices = problem.hessian(state.x, stale)
            diagonals = matrices.diagonal(dim1=1, dim2=2)
            rounding = problem.width * torch.finfo(problem.dtype).eps
            diagonals += penalty[rows] + rounding * (diagonals + rounding * problem.smoothness[rows])
            kept.inverse[rows] = problem.invert(matrices)
            kept.age = torch.where(stale, 0, kept.age)
        kept.age = kept.age + newton
        problem.count("solve", newton)
        return torch.bmm(slope.unsqueeze(1), kept.inverse).squeeze(1)

    def _balanced(self, state: HippoState, problem: Consensus, network: Network) -> HippoState:
        """Move μ_z after each epoch towards ‖Δα‖ / ‖Δz‖: how far the links' duals went, over how far their means."""
        epoch = state.epoch
        epoch.x_sum = epoch.x_sum + state.x
        if state.t < epoch.end:
            return state
        way, turn = state.x - epoch.x, state.phi - epoch.phi
        degrees = network.degrees(state.x)
        lengths = (degrees * dot(_times(state.metric, each), each) for each in (way, state.x))
        (dual, primal, size), metric = network.traffic.at_once(
            lambda: network.totals(dot(epoch.x_sum, turn) * state.mu_z, *lengths),
            lambda: problem.metric(state.x, network),
        )
        mu_z = state.mu_z
        lead = 2 - float(np.mean(network.participation))  # a link is live more often than an agent
        if primal > torch.finfo(way.dtype).eps ** 0.7 * size and dual > 0:  # any smaller, and rounding would decide
            factor = math.sqrt(math.sqrt(dual / primal) / mu_z / lead)
            mu_z = max(state.least_mu_z, mu_z * min(max(factor, 1 / 4), 4))
            if state.curvature:
                state.curvature.age = torch.full_like(state.curvature.age, math.inf)
        if state.curvature and metric is not None:
            state.curvature.age = torch.full_like(state.curvature.age, math.inf)
        epoch = Epoch(math.ceil(EPOCH_GROWTH * state.t), state.x, state.phi, torch.zeros_like(way))
        return replace(state, mu_z=mu_z, mu_theta=self._mu_theta(mu_z, network), epoch=epoch, metric=metric)

    def solution(self, state: HippoState) -> Tensor:
        """The agents' answers: x_i, but θ for agent l, since θ has the exact zeros of an l1 term."""
        return torch.where(state.holder, state.theta, state.x)


def _by_conjugate_gradients(
    state: HippoState, slope: Tensor, penalty: Tensor, newton: Tensor, problem: Consensus
) -> Tensor:
    """Solve (13) roughly, by a few steps of conjugate gradients. Each costs one product with the Hessian."""
    times, u = problem.hessian_times(state.x, newton), torch.zeros_like(slope)
    rest, way, before = slope, u, None
    for _ in range(state.cg_steps):
        guess = rest if state.metric is None else rest / state.metric
        size = dot(rest, guess)
        way = guess if before is None else guess.addcmul(_ratio(size, before), way)
        image = times(way).addcmul_(penalty, way)
        length, before = _ratio(size, dot(way, image)), size
        u, rest = u.addcmul(length, way), rest.addcmul(-length, image)
    return u


def _ratio(above: Tensor, below: Tensor) -> Tensor:
    return torch.where(below > 0, above / below, 0)


def _times(metric: Tensor | None, x: Tensor) -> Tensor:
    return x if metric is None else x * metric
