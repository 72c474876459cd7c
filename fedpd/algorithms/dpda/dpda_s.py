import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from torch import Tensor

from fedpd.algorithms.base import Algorithm, Requires, largest_smoothness, register
from fedpd.algorithms.dpda import multipliers
from fedpd.network.network import Network
from fedpd.options import Positive
from fedpd.problems.consensus import Consensus


@dataclass
class DpdaSState:
    x: Tensor
    dual: Tensor
    """S for DPDA-S, M for DPDA-D."""
    limits: multipliers.Multipliers
    push: Tensor
    """∇Gᵀθ."""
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

    def init(self, problem: Consensus, network: Network) -> DpdaSState:
        x, smoothness = problem.start(), largest_smoothness(problem, network)
        gamma = self.gamma or smoothness / float(self.load(network).max())
        return DpdaSState(x, x * 0, multipliers.begin(x, problem), x * 0, x, 0, 0, gamma, self.c or smoothness)

    def load(self, network: Network) -> np.ndarray:
        """The factor of γ in each 1/τ_i."""
        return 2 * network.graph.degrees.clip(min=1)

    def pull(self, state: DpdaSState, network: Network) -> Tensor:
        return state.gamma * network.laplacian(state.dual)

    def ascend(self, state: DpdaSState, extrapolated: Tensor, network: Network) -> DpdaSState:
        return replace(state, dual=state.dual + extrapolated)

    def step(self, state: DpdaSState, problem: Consensus, network: Network) -> DpdaSState:
        load = network.own(self.load(network), state.x)
        tau = 1 / (state.c + problem.smoothness + state.gamma * load + multipliers.curvature(state.limits))
        x = problem.prox(state.x - tau * (problem.gradient(state.x) + state.push + self.pull(state, network)), tau)
        limits, push = multipliers.ascend(multipliers.moved(state.limits, state.x, x, problem), state.c, 1.0, problem)
        state = self.ascend(state, 2 * x - state.x, network)
        return replace(state, x=x, limits=limits, push=push, mean=state.mean.lerp(x, 1 / (state.k + 1)), k=state.k + 1)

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
    the factor 3 / ln(1/β) for the rate β of gossip. On a static undirected graph R is Chebyshev gossip. The source's
    projection of R(V) on a ball is left out, since the domain need not be bounded; the rest could not be checked
    against it.
    """

    requires = Requires(Consensus, prox=True, constraints=True, varying=True, directed=True)
    gossip_factor: Positive | None = None

    def load(self, network: Network) -> np.ndarray:
        return np.ones(network.size)

    def pull(self, state: DpdaSState, network: Network) -> Tensor:
        return state.dual

    def ascend(self, state: DpdaSState, extrapolated: Tensor, network: Network) -> DpdaSState:
        factor = self.gossip_factor or -3 / math.log(max(network.contraction, 1e-9))
        q, v = math.ceil(factor * math.log(state.k + 2)), state.dual / state.gamma + extrapolated
        return replace(state, dual=state.gamma * (v - network.average(v, state.time, q)), time=state.time + q)
