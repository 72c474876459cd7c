import math
from dataclasses import dataclass, replace
from typing import Literal

from torch import Tensor

from fedpd.algorithms.base import Algorithm, Requires, largest_smoothness, register
from fedpd.functions.linalg import dot
from fedpd.network.chebyshev import accelerated_spectrum
from fedpd.network.network import Network
from fedpd.options import Count, Positive
from fedpd.problems.consensus import Consensus

FIXED_HORIZON = 1000
FIRST_HORIZON = 10
HORIZON_FACTOR = 7.0
"""An epoch lasts this many times √(L / curvature), and at most `GROWTH` times as long as the one before."""
GROWTH = 4


@dataclass
class OptraState:
    x: Tensor
    u: Tensor
    y: Tensor
    y_hat: Tensor
    k: int
    theta: float
    horizon: int
    nu: float
    smoothness: float
    gossip_rounds: int
    origin: Tensor
    """u at the last restart."""
    origin_gradient: Tensor | None


@register("optra")
@dataclass(frozen=True)
class Optra(Algorithm[Consensus, OptraState]):
    """OPTRA: a primal-dual method with Nesterov's momentum on the gradients and Chebyshev's on the gossip.

    Algorithm 2 of Xu, Tian, Sun and Scutari (AISTATS 2020), with P = P_K(I − W) and c = 1 / λ_max(P):

        u⁺ = (I − cP)(x − γ(∇f(x) + ŷ))          x⁺ = u⁺ + (θ⁺/θ − θ⁺)(u⁺ − u)
        x̂  = x⁺/θ⁺ + (1 − 1/θ⁺) u⁺                y⁺ = y + (τ/θ) P x̂          ŷ⁺ = y⁺ + (θ/θ⁺)(y⁺ − y)

    with γ = ν/(νL + T) and τ = c/(νT) for a horizon T. A round costs one gradient and 2K exchanges.

    The paper runs T rounds once, which `restart=false` does. By default the method starts again from (u, y) after each
    T rounds, which makes its rate linear, and sets the next T from the curvature along the way it has just come. A
    restart also moves y towards the value it has at the optimum, for one more gradient, and 2K exchanges beside one
    network-wide sum.
    """

    requires = Requires(Consensus)
    horizon: Count | None = None
    nu: Positive | None = None
    gossip_rounds: Count | None = None
    restart: bool = True
    smoothness: Positive | None = None

    def degree(self, network: Network) -> int:
        return self.gossip_rounds or math.ceil(1 / math.sqrt(network.spectrum.eigengap) - 1e-9)

    def default_nu(self, horizon: int, smoothness: float, network: Network) -> float:
        return (100 if self.restart else 4) * horizon / smoothness

    def gossip(self, x: Tensor, degree: int, network: Network) -> Tensor:
        """cP x, whose eigenvalues lie in [0, 1]."""
        return network.chebyshev(x, degree).div_(accelerated_spectrum(network.spectrum, degree).high)

    def init(self, problem: Consensus, network: Network) -> OptraState:
        u, y = problem.start(), problem.zeros()
        horizon = self.horizon or (FIRST_HORIZON if self.restart else FIXED_HORIZON)
        gradient = problem.gradient(u) if self.restart else None
        smoothness, y, spread = network.traffic.at_once(
            lambda: self.smoothness or largest_smoothness(problem, network),
            lambda: y if gradient is None else self._recentred(y, gradient, network),
            lambda: self.gossip(u, self.degree(network), network),
        )
        return self._begin(u, y, spread, gradient, horizon, smoothness, network)

    def _begin(
        self,
        u: Tensor,
        y: Tensor,
        spread: Tensor,
        gradient: Tensor | None,
        horizon: int,
        smoothness: float,
        network: Network,
    ) -> OptraState:
        """Line 1, with `spread` for cP u."""
        nu, degree = self.nu or self.default_nu(horizon, smoothness, network), self.degree(network)
        y_hat = y + spread / (nu * horizon)
        return OptraState(u, u, y, y_hat, 0, 1.0, horizon, nu, smoothness, degree, u, gradient)

    def step(self, state: OptraState, problem: Consensus, network: Network) -> OptraState:
        if state.k == state.horizon and self.restart:
            state = self._restart(state, problem, network)
        gamma = state.nu / (state.nu * state.smoothness + state.horizon)
        tau = 1 / (state.nu * state.horizon)
        theta = 2 / (1 + math.sqrt(1 + 4 / state.theta**2))

        half = state.x.sub(problem.gradient(state.x).add_(state.y_hat), alpha=gamma)
        u = half.sub_(self.gossip(half, state.gossip_rounds, network))
        x = u.lerp(state.u, theta - theta / state.theta)
        x_hat = u.lerp(x, 1 / theta)
        y = state.y.add(self.gossip(x_hat, state.gossip_rounds, network), alpha=tau / state.theta)
        y_hat = y.lerp(state.y, -state.theta / theta)
        return replace(state, x=x, u=u, y=y, y_hat=y_hat, k=state.k + 1, theta=theta)

    def _restart(self, state: OptraState, problem: Consensus, network: Network) -> OptraState:
        u, gradient = state.u, problem.gradient(state.u)
        horizon, y, spread = network.traffic.at_once(
            lambda: self._next_horizon(state, gradient, network),
            lambda: self._recentred(state.y, gradient, network),
            lambda: self.gossip(u, self.degree(network), network),
        )
        return self._begin(u, y, spread, gradient, horizon, state.smoothness, network)

    def _next_horizon(self, state: OptraState, gradient: Tensor, network: Network) -> int:
        if self.horizon or state.origin_gradient is None:
            return state.horizon
        move = state.u - state.origin
        curvature, length = network.totals(dot(gradient - state.origin_gradient, move), dot(move, move))
        wanted = HORIZON_FACTOR * math.sqrt(state.smoothness * length / curvature) if curvature > 0 else math.inf
        return math.ceil(min(max(wanted, state.horizon / 2), GROWTH * state.horizon))

    def _recentred(self, y: Tensor, gradient: Tensor, network: Network) -> Tensor:
        """y moved towards mean(∇f) − ∇f, which is its value at the optimum. Its sum stays zero."""
        for _ in range(2):
            y = y - self.gossip(y + gradient, self.degree(network), network)
        return y

    def round_limit(self, problem: Consensus) -> int:
        return self.rounds if self.restart else self.horizon or FIXED_HORIZON

    def solution(self, state: OptraState) -> Tensor:
        return state.u


@register("optra_n")
@dataclass(frozen=True)
class OptraN(Optra):
    """OPTRA-N: OPTRA without Chebyshev gossip, so with two exchanges a round.

    Algorithm 1 of the paper: the same steps with A = I − B and B = (I − W) / λ_max, which is what K = 1 makes of cP.
    As in Theorem 6, the default ν has the factor √η, for the eigengap η.
    """

    gossip_rounds: Literal[1] = 1

    def default_nu(self, horizon: int, smoothness: float, network: Network) -> float:
        return super().default_nu(horizon, smoothness, network) * math.sqrt(network.spectrum.eigengap)
