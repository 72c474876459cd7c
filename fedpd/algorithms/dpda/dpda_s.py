import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from torch import Tensor

from fedpd.algorithms.base import Algorithm, Requires, largest_smoothness, register
from fedpd.algorithms.dpda import multipliers
from fedpd.algorithms.dpda.gossip import exchanges_per_log, few_exchanges
from fedpd.algorithms.momentum import blend
from fedpd.network.network import Network
from fedpd.options import Positive
from fedpd.problems.consensus import Consensus


@dataclass
class DpdaSState:
    x: Tensor
    dual: Tensor
    """The dual variable of the consensus: S for DPDA-S, and M for DPDA-D."""
    limits: multipliers.Multipliers
    push: Tensor
    """The constraints' part ∇Gᵀθ of the gradient."""
    mean: Tensor
    k: int
    time: int
    gamma: float
    c: float


@register("dpda_s")
@dataclass(frozen=True)
class DpdaS(Algorithm[Consensus, DpdaSState]):
    """DPDA-S: a primal-dual method with constant steps, for private conic constraints on a static graph.

        x⁺ = prox(x − τ_i(∇f(x) + ∇Gᵀθ + γ ΩS))        S⁺ = S + 2x⁺ − x        θ⁺ = P_K*(θ + κ_i(2G(x⁺) − G(x)))

    with 1/τ_i = c + L_i + 2γd_i (plus L_G‖θ_i‖ for a nonlinear G) and κ_i = c / C_G². The plain mean of the iterates
    (`output=mean`) has errors of order 1/K. Aybat and Yazdandoost Hamedani, NeurIPS 2016. The rule could not be checked
    against that source: it is verified only numerically.
    """

    requires = Requires(Consensus, prox=True, constraints=True)
    gamma: Positive | None = None
    c: Positive | None = None
    output: Literal["last", "mean"] = "last"

    @property
    def hand_tuned(self) -> bool:
        """Also true for the paper's form, which answers with the mean."""
        return super().hand_tuned or self.output == "mean"

    def init(self, problem: Consensus, network: Network) -> DpdaSState:
        x, smoothness = problem.start(), largest_smoothness(problem, network)
        gamma = self.gamma or smoothness / float(self.load(network).max())
        limits, c = multipliers.begin(x, problem), self.c or smoothness
        return DpdaSState(x=x, dual=x * 0, limits=limits, push=x * 0, mean=x, k=0, time=0, gamma=gamma, c=c)

    def load(self, network: Network) -> np.ndarray:
        """The factor of γ in each 1/τ_i."""
        return 2 * network.graph.degrees.clip(min=1)

    def pull(self, state: DpdaSState, network: Network) -> Tensor:
        """The consensus' part of the gradient: γΩS here, and M in DPDA-D."""
        return state.gamma * network.laplacian(state.dual)

    def ascend(self, state: DpdaSState, extrapolated: Tensor, network: Network) -> DpdaSState:
        """The state after the step of the consensus' dual variable, along 2x⁺ − x."""
        return replace(state, dual=state.dual + extrapolated)

    def step(self, state: DpdaSState, problem: Consensus, network: Network) -> DpdaSState:
        load = network.own(self.load(network), state.x)
        tau = 1 / (state.c + problem.smoothness + state.gamma * load + multipliers.curvature(state.limits))

        x = problem.prox(state.x - tau * (problem.gradient(state.x) + state.push + self.pull(state, network)), tau)
        state = self.ascend(state, 2 * x - state.x, network)  # S⁺, or M⁺
        limits = multipliers.moved(state.limits, state.x, x, problem)  # G(x⁺)
        limits, push = multipliers.ascend(limits, state.c, 1.0, problem)  # θ⁺
        mean = blend(1 / (state.k + 1), x, state.mean)
        return replace(state, x=x, limits=limits, push=push, mean=mean, k=state.k + 1)

    def solution(self, state: DpdaSState) -> Tensor:
        return state.x if self.output == "last" else state.mean

    def multiplier(self, state: DpdaSState) -> Tensor:
        return state.limits.theta


@register("dpda_d")
@dataclass(frozen=True)
class DpdaD(DpdaS):
    """DPDA-D: DPDA-S for directed and changing graphs, and the baseline of DPDA-TV.

        x⁺ = prox(x − τ_i(∇f(x) + ∇Gᵀθ + M))        V = M/γ + 2x⁺ − x        M⁺ = γ(V − R(V))

    with 1/τ_i = c + L_i + γ. R takes q_k exchanges, which must grow: as ⌈gossip_factor · ln(k + 1)⌉, by default with
    the factor 3 / ln(1/β) for the rate β of gossip. On a static undirected graph R is Chebyshev gossip. On any
    undirected graph the default leaves M out of V, and takes as few exchanges as DPDA-TV.
    Aybat and Yazdandoost Hamedani, NeurIPS 2016. Their projection of R(V) on a ball is left out, since the domain need
    not be bounded; the rest could not be checked against that source.
    """

    requires = Requires(Consensus, prox=True, constraints=True, varying=True, directed=True)
    unit_free = ("gossip_factor",)
    gossip_factor: Positive | None = None

    def load(self, network: Network) -> np.ndarray:
        return np.ones(network.size)

    def pull(self, state: DpdaSState, network: Network) -> Tensor:
        return state.dual

    def ascend(self, state: DpdaSState, extrapolated: Tensor, network: Network) -> DpdaSState:
        if not (self.gossip_factor or network.graph.directed):
            q = few_exchanges(state.k, network)
            dual = state.dual + state.gamma * (extrapolated - network.average(extrapolated, state.time, q))
            return replace(state, dual=dual, time=state.time + q)
        factor = self.gossip_factor or 3 * exchanges_per_log(network)
        q = math.ceil(factor * math.log(state.k + 2))
        v = state.dual / state.gamma + extrapolated
        return replace(state, dual=state.gamma * (v - network.average(v, state.time, q)), time=state.time + q)
