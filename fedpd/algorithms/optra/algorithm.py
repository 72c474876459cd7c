import math
from dataclasses import dataclass, replace
from typing import Literal

from torch import Tensor

from fedpd.algorithms.base import Algorithm, Requires, largest_smoothness, register
from fedpd.algorithms.momentum import blend, extrapolate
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
    """The value of u at the last restart."""
    origin_gradient: Tensor | None


@register("optra")
@dataclass(frozen=True)
class Optra(Algorithm[Consensus, OptraState]):
    """OPTRA: a primal-dual method with Nesterov's momentum on the gradients and Chebyshev's on the gossip.

    Algorithm 2 of Xu, Tian, Sun and Scutari, "Accelerated Primal-Dual Algorithms for Distributed Smooth Convex
    Optimization over Networks", AISTATS 2020. Here P = P_K(I − W) is its AccGossip, and c = 1 / λ_max(P) its c₂:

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

    @property
    def hand_tuned(self) -> bool:
        """Also true for the paper's form, without restarts."""
        return super().hand_tuned or not self.restart

    def degree(self, network: Network) -> int:
        """The degree K of the Chebyshev polynomial, which (19) makes ⌈1/√eigengap⌉."""
        return self.gossip_rounds or math.ceil(1 / math.sqrt(network.spectrum.eigengap) - 1e-9)

    def default_nu(self, horizon: int, smoothness: float, network: Network) -> float:
        return (100 if self.restart else 4) * horizon / smoothness

    def gossip(self, x: Tensor, degree: int, network: Network) -> Tensor:
        """The product cP x, which is c₂·AccGossip(x). The eigenvalues of cP lie in [0, 1]."""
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
        """The state at the start of an epoch, by line 1. `spread` is cP u."""
        nu = self.nu or self.default_nu(horizon, smoothness, network)
        return OptraState(
            x=u,
            u=u,
            y=y,
            y_hat=y + spread / (nu * horizon),
            k=0,
            theta=1.0,
            horizon=horizon,
            nu=nu,
            smoothness=smoothness,
            gossip_rounds=self.degree(network),
            origin=u,
            origin_gradient=gradient,
        )

    def step(self, state: OptraState, problem: Consensus, network: Network) -> OptraState:
        if state.k == state.horizon and self.restart:
            state = self._restart(state, problem, network)
        x, u, y, y_hat, theta = state.x, state.u, state.y, state.y_hat, state.theta
        degree = state.gossip_rounds
        gamma = state.nu / (state.nu * state.smoothness + state.horizon)
        tau = 1 / (state.nu * state.horizon)  # the paper's factor c₂ is in `gossip`
        theta_next = 2 / (1 + math.sqrt(1 + 4 / theta**2))  # (16)

        u_half = x.sub(problem.gradient(x).add_(y_hat), alpha=gamma)  # line 3: x − γ(∇f(x) + ŷ)
        u_next = u_half.sub_(self.gossip(u_half, degree, network))  # line 4
        x_next = extrapolate(u_next, u, theta_next / theta - theta_next)  # line 5
        x_hat = blend(1 / theta_next, x_next, u_next)  # line 6
        y_next = y.add(self.gossip(x_hat, degree, network), alpha=tau / theta)  # line 7
        y_hat = extrapolate(y_next, y, theta / theta_next)  # line 8
        return replace(state, x=x_next, u=u_next, y=y_next, y_hat=y_hat, k=state.k + 1, theta=theta_next)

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
        """Move y towards mean(∇f) − ∇f, which is its value at the optimum. Its sum stays zero."""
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

    Algorithm 1 of Xu, Tian, Sun and Scutari, AISTATS 2020. It takes OPTRA's steps, (15) there, with A = I − B and
    B = (I − W) / λ_max, which is what K = 1 makes of cP. As in Theorem 6, the default ν has the factor √η, for the
    eigengap η.
    """

    gossip_rounds: Literal[1] = 1

    def default_nu(self, horizon: int, smoothness: float, network: Network) -> float:
        return super().default_nu(horizon, smoothness, network) * math.sqrt(network.spectrum.eigengap)
