import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from fedpd.algorithms.base import Algorithm, Requires, register
from fedpd.algorithms.hippo.epochs import FIRST_EPOCH, reviewed
from fedpd.algorithms.hippo.newton_agents import by_inverse, halved
from fedpd.algorithms.hippo.state import Curvature, Epoch, HippoState
from fedpd.algorithms.momentum import blend
from fedpd.errors import FedpdError
from fedpd.functions.centred_metric import CentredMetric
from fedpd.limits import require_memory
from fedpd.network.network import Network
from fedpd.options import Count, Natural, NonNegative, Positive, Share
from fedpd.problems.base import only
from fedpd.problems.consensus import Consensus

FACTOR_UP_TO = 100
"""The most weights for which Newton agents factor their matrix by default. With more they take `CG_STEPS`."""
CG_STEPS = 3
NEWTON_UP_TO = 1000
"""The most weights for which agents that must factor take Newton steps by default."""
RELAXATION = 1.7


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

    `newton_share` is the share of Newton agents, or a probability for each; `newton_choice` says how often they are
    drawn. With over 100 weights they solve by `cg_steps` steps of conjugate gradients; 0 stands for a factorization.
    One whose step overshoots halves it. `epsilon` instead fixes Theorem 1's Δ_i = ε for all agents.

    A given `mu_z` has Theorem 1's μ_θ = μ_z / 2. Otherwise it is rebalanced by a network-wide sum at ever longer
    intervals, so that the primal and the dual variables move alike in the norm of Theorem 1; μ_θ is then |N_l| μ_z / 2,
    to tie θ as firmly as agent l is tied to the rest. If all are Newton agents and always awake, the links are also
    over-relaxed; and without g, the method may restart from the agents' mean at those intervals.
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
        relaxed = not self.mu_z and self.epsilon is None and np.min(share) == 1 == network.chances.min()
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
            sent=x if relaxed else None,
            restart_below=math.inf if relaxed and not problem.composite else None,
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
        u = only(awake, self._direction(state, slope, penalty, newton, problem))  # line 9
        gradient = only(awake, problem.gradient(state.x - u, awake), state.gradient)  # for the next round
        if newton is not None and not problem.quadratic and self.epsilon is None:
            u, gradient = halved(state, u, gradient, slope, penalty, newton, problem)
        x = state.x - u  # line 10
        sent = None if state.sent is None else blend(RELAXATION, x, state.sent)
        spread, live_spread = network.broadcast(x if sent is None else sent, active)  # line 11
        if sent is not None:
            live_spread = live_spread.add(state.spread, alpha=RELAXATION - 1)  # RELAXATION · Σ_j (x_i − x_j)
        phi = state.phi.add(state.metric.times(live_spread), alpha=mu_z / 2)  # line 12, over links with an active end
        if problem.composite:
            due = state.holder & awake  # line 13
            prox = problem.prox(x + lam / mu_theta, network.size / mu_theta, due)  # a client's own term is g/n
            theta = torch.where(due, prox, theta)  # line 14
            lam = torch.where(due, lam.add(x - theta, alpha=mu_theta), lam)  # line 15

        state = replace(state, x=x, gradient=gradient, sent=sent, spread=spread, phi=phi, theta=theta, lam=lam)
        state.t += 1
        return state if self.mu_z else self._adapted(state, problem, network)

    def _adapted(self, state: HippoState, problem: Consensus, network: Network) -> HippoState:
        state.epoch.x_sum = state.epoch.x_sum + state.x
        if state.t < state.epoch.end:
            return state
        state = reviewed(state, problem, network)
        return replace(state, mu_theta=self._mu_theta(state.mu_z, network))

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

    def _system(self, state: HippoState, problem: Consensus, network: Network) -> tuple[Tensor, CentredMetric]:
        """The right side of (13), and the penalty μ_z|N_i| + δ_il μ_θ + ε on its left."""
        degrees, pull = network.degrees(state.x), state.spread
        if state.sent is not None:  # the links' means are those of what was sent
            pull = pull.addcmul(degrees, state.x - state.sent, value=2)
        slope = (state.gradient + state.phi).add_(state.metric.times(pull), alpha=state.mu_z / 2)
        penalty = state.metric.scaled(state.mu_z * degrees, self.epsilon)
        if problem.composite:
            slope += state.holder * state.lam.add(state.x - state.theta, alpha=state.mu_theta)
            penalty = penalty.plus(state.holder.to(slope) * state.mu_theta)
        return slope, penalty

    def _direction(
        self, state: HippoState, slope: Tensor, penalty: CentredMetric, newton: Tensor | None, problem: Consensus
    ) -> Tensor:
        """The solution u of (13), in which J_i is the Hessian for the `newton` agents and zero for the others."""
        if newton is None:
            return self._gradient_step(slope, penalty, problem)
        if state.cg_steps:
            u = problem.conjugate_gradients(state.x, slope, penalty, state.cg_steps, newton)
        else:
            u = by_inverse(state, slope, penalty, newton, problem)
        return u if np.min(state.newton_share) == 1 else only(newton, u, self._gradient_step(slope, penalty, problem))

    def _gradient_step(self, slope: Tensor, penalty: CentredMetric, problem: Consensus) -> Tensor:
        return (penalty.plus(problem.smoothness) if self.epsilon is None else penalty).solve(slope)

    def solution(self, state: HippoState) -> Tensor:
        """The agents' answers: x_i, but θ for agent l, since θ has the exact zeros of an l1 term."""
        return torch.where(state.holder, state.theta, state.x)
