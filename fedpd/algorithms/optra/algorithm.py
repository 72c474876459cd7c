import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

from torch import Tensor

from fedpd.algorithms.base import Algorithm, Requires, register, together
from fedpd.algorithms.momentum import blend, extrapolate
from fedpd.algorithms.optra.curvature import Epoch, probed, review
from fedpd.functions.centred_metric import CentredMetric
from fedpd.network.chebyshev import accelerated_spectrum
from fedpd.network.network import Network
from fedpd.options import Count, Positive
from fedpd.problems.consensus import Consensus

FIXED_HORIZON = 1000
FIRST_HORIZON = 10
HORIZON_FACTOR = 2.5
"""An epoch lasts this many times √(L / curvature), within a factor of `GROWTH` of the one before."""
GROWTH = 2
DAMPING = 1.7
"""A restart raises θ to this many times √(curvature / L). That is about the best constant θ for such a curvature."""
FALL = 4
"""The largest factor by which a restart lowers L."""
RECENTRE_EVERY = 5
MOST_FAILURES = 20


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
    origin_objective: float = math.inf
    first_objective: float = math.inf
    failures: int = 0
    """How many epochs in a row have been taken back."""
    probe: Tensor | None = None
    """The direction in which each client's loss was steepest at the last restart."""
    metric: CentredMetric = field(default_factory=CentredMetric)
    """The metric in which the steps are taken. It is I in the paper."""


@register("optra")
@dataclass(frozen=True)
class Optra(Algorithm[Consensus, OptraState]):
    """OPTRA: a primal-dual method with Nesterov's momentum on the gradients and Chebyshev's on the gossip.

    Algorithm 2 of Xu, Tian, Sun and Scutari, "Accelerated Primal-Dual Algorithms for Distributed Smooth Convex
    Optimization over Networks", AISTATS 2020. Here P = P_K(I − W) is its AccGossip, and c = 1 / λ_max(P) its c₂:

        u⁺ = (I − cP)(x − γ(∇f(x) + ŷ))          x⁺ = u⁺ + (θ⁺/θ − θ⁺)(u⁺ − u)
        x̂  = x⁺/θ⁺ + (1 − 1/θ⁺) u⁺                y⁺ = y + (τ/θ) P x̂          ŷ⁺ = y⁺ + (θ/θ⁺)(y⁺ − y)

    with γ = ν/(νL + T) and τ = c/(νT) for a horizon T. A round costs one gradient and 2K exchanges.

    The paper runs T rounds once, which `restart=false` does. By default the method restarts after each T rounds, which
    makes its rate linear. Only then does it take network-wide sums, two in a row. It sets L from the clients' curvature
    where they stand. The curvature along the way it has just come sets the next T, and how far θ goes back towards 1;
    it goes all the way after an overshoot, or with a given `horizon`. An epoch that ends higher and far steeper than it
    began, or above the start, is taken back. Every fifth round, for K more exchanges, y also moves towards the value
    that it has at the optimum. Unless preconditioning was `full`, restarts also renew it, as a metric for the steps.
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
        u, y, degree = problem.start(), problem.zeros(), self.degree(network)
        horizon = self.horizon or (FIRST_HORIZON if self.restart else FIXED_HORIZON)
        gradient = problem.gradient(u) if self.restart else None
        smoothness, objective, y, spread = network.traffic.at_once(
            lambda: self.smoothness or self._smoothness(problem.smoothness, network) or 1.0,
            lambda: network.totals(problem.value(u))[0] if self.restart else math.inf,
            lambda: y if gradient is None else y - self.gossip(gradient, degree, network),
            lambda: self.gossip(u, degree, network),
        )
        state = OptraState(
            x=u,
            u=u,
            y=y,
            y_hat=y,
            k=0,
            theta=1.0,
            horizon=horizon,
            nu=0.0,
            smoothness=smoothness,
            gossip_rounds=degree,
            origin=u,
            origin_gradient=gradient,
            origin_objective=objective,
            first_objective=objective,
        )
        return self._begin(state, spread, network)

    def _smoothness(self, own: Tensor, network: Network) -> float:
        """The L for clients with these L_i: the largest, as in the paper; or with restarts, nearer to their mean.

        Momentum is stable while γ∇²f ≤ I + (I − cP)⁻¹/3. So mixing damps a client that is steeper than the rest.
        """
        if not self.restart:
            return network.max(own)
        largest, (total,) = network.traffic.at_once(lambda: network.max(own), lambda: network.totals(own))
        kept = 1 - accelerated_spectrum(network.spectrum, self.degree(network)).eigengap  # by I − cP, of a disagreement
        share = 3 * kept / (3 * kept + 1)
        return share * largest + (1 - share) * total / network.size

    def _begin(self, state: OptraState, spread: Tensor, network: Network) -> OptraState:
        """The state at the start of an epoch from `origin`, by line 1. `spread` is cP times that."""
        u, nu = state.origin, self.nu or self.default_nu(state.horizon, state.smoothness, network)
        y_hat = state.y + state.metric.times(spread) / (nu * state.horizon)
        return replace(state, x=u, u=u, y_hat=y_hat, k=0, theta=1.0, nu=nu)

    def step(self, state: OptraState, problem: Consensus, network: Network) -> OptraState:
        if state.k == state.horizon and self.restart:
            state = self._restart(state, problem, network)
        x, u, y, y_hat, theta = state.x, state.u, state.y, state.y_hat, state.theta
        degree, metric = state.gossip_rounds, state.metric
        gamma = state.nu / (state.nu * state.smoothness + state.horizon)
        tau = 1 / (state.nu * state.horizon)  # the paper's factor c₂ is in `gossip`
        theta_next = 2 / (1 + math.sqrt(1 + 4 / theta**2))  # (16)

        gradient = problem.gradient(x)
        if self.restart and (state.k + 1) % RECENTRE_EVERY == 0:  # towards mean(∇f) − ∇f, so the sum stays zero
            error = self.gossip(y + gradient, degree, network)
            y, y_hat = y - error, y_hat - error

        u_half = x.sub(metric.solve(gradient.add_(y_hat)), alpha=gamma)  # line 3: x − γ(∇f(x) + ŷ)
        u_next = u_half.sub_(self.gossip(u_half, degree, network))  # line 4
        x_next = extrapolate(u_next, u, theta_next / theta - theta_next)  # line 5
        x_hat = blend(1 / theta_next, x_next, u_next)  # line 6
        y_next = y.add(metric.times(self.gossip(x_hat, degree, network)), alpha=tau / theta)  # line 7
        y_hat = extrapolate(y_next, y, theta / theta_next)  # line 8
        return replace(state, x=x_next, u=u_next, y=y_next, y_hat=y_hat, k=state.k + 1, theta=theta_next)

    def _restart(self, state: OptraState, problem: Consensus, network: Network) -> OptraState:
        """Begin again from u, with L and T for the curvature there. If the epoch has failed, from where it began."""
        u, move, before, gradient = state.u, state.u - state.origin, state.origin_gradient, problem.gradient(state.u)
        assert before is not None
        epoch, spread = network.traffic.at_once(
            lambda: review(u, move, before, gradient, problem, network),
            lambda: self.gossip(u, state.gossip_rounds, network),
        )
        overshot = epoch.overshot or _above(epoch.objective, state.origin_objective)
        if not (self.smoothness or problem.quadratic):
            own, probe = probed(u, gradient, move / state.horizon, state.probe, epoch.metric, problem)
            smoothness = _next_smoothness(self._smoothness(own, network), epoch, state)
            if smoothness is None:
                return self._taken_back(state, network)
            state = replace(state, smoothness=smoothness, probe=probe, metric=epoch.metric, failures=0)
        state = replace(state, origin=u, origin_gradient=gradient, origin_objective=epoch.objective)
        if self.horizon:
            return self._begin(state, spread, network)
        if overshot:
            return self._begin(replace(state, horizon=max(FIRST_HORIZON, state.horizon // GROWTH)), spread, network)

        slowness = math.sqrt(state.smoothness / epoch.curvature) if epoch.curvature > 0 else math.inf
        horizon = min(max(HORIZON_FACTOR * slowness, state.horizon / GROWTH, FIRST_HORIZON), GROWTH * state.horizon)
        begun = self._begin(replace(state, horizon=math.ceil(horizon)), spread, network)
        return replace(begun, x=state.x, theta=min(max(DAMPING / slowness, state.theta), 1.0))

    def _taken_back(self, state: OptraState, network: Network) -> OptraState:
        """The last epoch's start again, with shorter steps."""
        assert state.origin_gradient is not None
        gossip = partial(self.gossip, degree=state.gossip_rounds, network=network)
        y, spread = together(gossip, -state.origin_gradient, state.origin)
        horizon = self.horizon or max(FIRST_HORIZON, state.horizon // GROWTH)
        state = replace(state, y=y, horizon=horizon, smoothness=FALL * state.smoothness, failures=state.failures + 1)
        return self._begin(state, spread, network)

    def provisional(self, state: OptraState) -> bool:
        return state.probe is not None and state.failures < MOST_FAILURES

    def round_limit(self, problem: Consensus) -> int:
        return self.rounds if self.restart else self.horizon or FIXED_HORIZON

    def solution(self, state: OptraState) -> Tensor:
        return state.u


def _next_smoothness(found: float, epoch: Epoch, state: OptraState) -> float | None:
    """The next epoch's L, given the one that was `found` at the end of this; or None if this one has failed."""
    if epoch.objective <= state.origin_objective:
        least = state.smoothness / FALL
    elif found <= 2 * state.smoothness and not _above(epoch.objective, state.first_objective):
        least = state.smoothness * (FALL if _above(epoch.objective, state.origin_objective) else 1)
    else:
        return None
    return max(least, epoch.curvature, found if math.isfinite(found) else 0.0)


def _above(objective: float, other: float) -> bool:
    """Whether it is higher by more than the clients' coming to agree would explain, or is no number."""
    return not objective <= other + abs(other) / 100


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
