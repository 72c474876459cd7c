import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from fedpd.algorithms.base import Algorithm, Requires, register, together
from fedpd.algorithms.dpda import multipliers
from fedpd.algorithms.dpda.gossip import exchanges_per_log, few_exchanges
from fedpd.algorithms.momentum import blend, extrapolate
from fedpd.network.network import Network
from fedpd.options import NonNegative, Positive
from fedpd.problems.consensus import Consensus

FIRST_EPOCH = 50
POOLED_HESSIAN_UP_TO = 300


@dataclass
class DpdaState:
    x: Tensor
    before: Tensor
    lam: Tensor
    limits: multipliers.Multipliers
    mean: Tensor
    """The mean of the iterates, weighted by γ^k."""
    weight: float
    eta: float
    gamma_k: float
    k: int
    restart_at: int
    time: int
    gamma: float
    alpha: float
    mu: float
    smoothness: float
    spread: Tensor | None = None
    """The disagreement x⁻ − R(x⁻) if it is worked out from λ, or None if x is sent for it."""


@register("dpda_tv")
@dataclass(frozen=True)
class DpdaTv(Algorithm[Consensus, DpdaState]):
    """DPDA-TV: an accelerated primal-dual method for private conic constraints, on directed and changing graphs.

    Algorithm DPDA-TV of the slides "Multi-agent constrained optimization of a strongly convex function", by Aybat with
    Yazdandoost Hamedani; see also their paper at Allerton 2017. R is the estimate of the mean after
    q_k = ⌈gossip_factor · ln(k + 1)⌉ exchanges (of Chebyshev gossip, if the graph is static and undirected):

        θ⁺ = P_K*(θ + κ(G(x) + η(G(x) − G(x⁻))))          ω = λ/γ + x + η(x − x⁻)          λ⁺ = γ(ω − P_B(R(ω)))
        x⁺ = prox(x − τ(∇f(x) + ∇G(x)ᵀθ⁺ + λ⁺ + α(x − R(x))))
        1/τ̃ = γ(2 + δ) + L + α + L_G max‖θ_i⁺‖        1/τ = 1/τ̃ + μ        γ⁺ = γ √(1 + μτ̃)        η⁺ = γ/γ⁺

    and κ = γδ / (2C_G²). The γ-weighted mean (`output=mean`) has errors of order 1/K². Push-sum weighs by the sender's
    out-degree, where the slides print the receiver's. B is the ball of twice the diameter, if the problem has a radius.
    Each client estimates its own L_G and C_G, unless `l_g` and `c_g` give them. They refer to G as the method sees it:
    affine constraints are scaled to rows of length 1.

    q_k must grow. The theorem asks for a `gossip_factor` above 5 / ln(1/β), for the rate β of gossip. Without one, we
    take q_k = (2 ln(k + 2) + k/300) / ln(1/β), and send ω alone: λ⁺ − λ = γ(I − R)(x + η(x − x⁻)) gives x − R(x). On
    an undirected graph λ is left out of ω too, since its mean is 0; then q_k = (1 + ½ ln(k + 2)) / ln(1/β) is enough.

    If the sum is far more strongly convex than a client, with modulus n·p, the default is α = L + p/2 and μ = p/2. That
    follows from ‖a + b‖² ≥ ½‖a‖² − ‖b‖², and allows far longer steps than the slides' α > 4 mean(L_i²)/p, which `alpha`
    can give. By default γ goes back to its start at ever longer intervals, and the answer is the last iterate: both are
    faster.
    """

    requires = Requires(Consensus, prox=True, constraints=True, varying=True, directed=True)
    unit_free = ("delta", "gossip_factor")
    gamma: Positive | None = None
    delta: Positive = 1.0
    alpha: NonNegative | None = None
    mu: NonNegative | None = None
    gossip_factor: Positive | None = None
    restart: bool = True
    output: Literal["last", "mean"] = "last"
    l_g: NonNegative | None = None
    c_g: Positive | None = None

    @property
    def hand_tuned(self) -> bool:
        """Also true for the paper's form, without restarts."""
        return super().hand_tuned or not self.restart

    def init(self, problem: Consensus, network: Network) -> DpdaState:
        x = problem.start()
        smoothness, local_mu, p = network.traffic.at_once(
            lambda: network.max(problem.smoothness) or 1.0,
            lambda: network.min(problem.strong_convexity) if self.mu is None else self.mu,
            lambda: self.pooled_modulus(problem, network),
        )
        alpha, mu = self.convexity(network, smoothness, local_mu, p)
        gamma = self.gamma or smoothness / (2 if problem.constrained else 10) / self.penalty_range(network)[1]
        return DpdaState(
            x=x,
            before=x,
            lam=x * 0,
            limits=multipliers.begin(x, problem, self.l_g, self.c_g),
            mean=x,
            weight=0.0,
            eta=0.0,
            gamma_k=gamma,
            k=0,
            restart_at=FIRST_EPOCH,
            time=0,
            gamma=gamma,
            alpha=alpha,
            mu=mu,
            smoothness=smoothness,
            spread=None if self.gossip_factor else x * 0,
        )

    def pooled_modulus(self, problem: Consensus, network: Network) -> float | None:
        """The strong convexity p of the mean loss, if it is wanted and a small quadratic gives it."""
        if self.mu is not None or self.alpha == 0 or not problem.quadratic or problem.width > POOLED_HESSIAN_UP_TO:
            return None
        hessians = problem.hessian(problem.zeros(), problem.zeros(1) == 0).flatten(1)
        return float(torch.linalg.eigvalsh(network.sum(hessians).view(problem.width, -1))[0]) / network.size

    def convexity(self, network: Network, smoothness: float, local_mu: float, p: float | None) -> tuple[float, float]:
        """The penalty α and the modulus μ. Where no modulus is known, μ = 0 leaves the steps constant."""
        if p is None:
            return self.alpha or 0.0, local_mu
        low, high = self.penalty_range(network)
        if self.alpha is None and p / 2 / (1 + high / low) <= 4 * local_mu + 1e-9 * smoothness:  # α would gain little
            return 0.0, local_mu
        alpha = self.alpha or (smoothness + p / 2) / low
        return alpha, max(local_mu, min(p / 2, alpha * low - smoothness))

    def penalty_range(self, network: Network) -> tuple[float, float]:
        """The extreme positive eigenvalues of the operator that measures disagreement."""
        return 1.0, 1.0

    def exchanges(self, state: DpdaState, network: Network) -> int:
        """The number q_k of exchanges in this round."""
        per_log = exchanges_per_log(network)
        if self.gossip_factor:
            return max(1, math.ceil(self.gossip_factor * math.log(state.k + 1)))
        digits = 5.1 * math.log(state.k + 2) if state.spread is None else 2 * math.log(state.k + 2) + state.k / 300
        return math.ceil(per_log * min(digits, -math.log(torch.finfo(state.x.dtype).eps)))

    def step(self, state: DpdaState, problem: Consensus, network: Network) -> DpdaState:
        x, gamma, eta = state.x, state.gamma_k, state.eta
        # The part of λ that is kept as it is, since its mean is known to be 0. See `gossip`.
        cheap = state.spread is not None and not network.graph.directed and not problem.regularizer.radius
        kept = state.lam if cheap else 0.0
        q = few_exchanges(state.k, network) if cheap else self.exchanges(state, network)

        limits, push = multipliers.ascend(state.limits, gamma * self.delta / 2, eta, problem)  # step 1: θ⁺, ∇G(x)ᵀθ⁺
        omega = (state.lam - kept) / gamma + extrapolate(x, state.before, eta)  # step 2
        (mean_omega, mean_x), curvature = network.traffic.at_once(
            partial(_averages, state, omega, q, network), partial(multipliers.largest_curvature, limits, network)
        )
        lam = kept + gamma * (omega - _onto_ball(mean_omega, problem))  # step 3
        spread = _spread(state, lam, mean_x)  # x − R(x)
        s = problem.gradient(x) + push + (lam + state.alpha * spread)  # printed as a step 5 before step 4
        tau, tau_tilde = self._primal_steps(state, curvature, network)
        x = problem.prox(x.sub(s, alpha=tau), tau)  # step 4

        state = replace(state, lam=lam, spread=None if state.spread is None else spread, time=state.time + q)
        return self._advanced(state, x, limits, tau_tilde, problem)  # step 5

    def _primal_steps(self, state: DpdaState, curvature: float, network: Network) -> tuple[float, float]:
        """The steps τ and τ̃ of the slides' rule. `curvature` is L_G max‖θ_i⁺‖."""
        scale = self.penalty_range(network)[1]
        tau_tilde = 1 / (scale * (state.gamma_k * (2 + self.delta) + state.alpha) + state.smoothness + curvature)
        return 1 / (1 / tau_tilde + state.mu), tau_tilde

    def _advanced(
        self, state: DpdaState, x: Tensor, limits: multipliers.Multipliers, tau_tilde: float, problem: Consensus
    ) -> DpdaState:
        """The state at the new x, with γ⁺ and η⁺ by the slides' rule, or those of a restart."""
        gamma, growth = state.gamma_k, math.sqrt(1 + state.mu * tau_tilde)
        weight = state.weight + gamma
        state = replace(
            state,
            x=x,
            before=state.x,
            limits=multipliers.moved(limits, state.x, x, problem),
            mean=blend(gamma / weight, x, state.mean),
            weight=weight,
            eta=1 / growth,
            gamma_k=gamma * growth,
            k=state.k + 1,
        )
        if self.restart and state.k == state.restart_at:
            return replace(state, weight=0.0, eta=0.0, gamma_k=state.gamma, restart_at=math.ceil(1.6 * state.k))
        return state

    def solution(self, state: DpdaState) -> Tensor:
        return state.x if self.output == "last" else state.mean

    def multiplier(self, state: DpdaState) -> Tensor:
        return state.limits.theta


def _averages(state: DpdaState, omega: Tensor, q: int, network: Network) -> tuple[Tensor, Tensor | None]:
    """The estimates R(ω) and R(x) after q exchanges, with None for R(x) if x need not be sent."""
    average = partial(network.average, time=state.time, exchanges=q)
    if state.alpha and state.spread is None:
        mean_omega, mean_x = together(average, omega, state.x)
        return mean_omega, mean_x
    return average(omega), None


def _onto_ball(rows: Tensor, problem: Consensus) -> Tensor:
    """The projection of each row on the ball B, which is the whole space unless the problem bounds all its weights."""
    radius = problem.regularizer.radius
    if not radius or problem.regularizer.free:
        return rows
    return rows / (rows.norm(dim=1, keepdim=True) / (4 * radius)).clamp(min=1)


def _spread(state: DpdaState, lam: Tensor, mean_x: Tensor | None) -> Tensor:
    """The disagreement x − R(x): from R(x) if x was sent, or else from the change in λ."""
    if mean_x is not None:
        return state.x - mean_x
    if state.spread is None:  # α is 0, so it is not needed
        return torch.zeros_like(lam)
    return ((lam - state.lam) / state.gamma_k + state.eta * state.spread) / (1 + state.eta)


@register("dpda")
@dataclass(frozen=True)
class Dpda(DpdaTv):
    """DPDA: DPDA-TV for a static undirected graph, where one exchange a round suffices.

        λ⁺ = λ + γ Ω(x + η(x − x⁻))        x⁺ = prox(x − τ(∇f(x) + ∇G(x)ᵀθ⁺ + λ⁺ + α Ωx))

    with the Laplacian Ω, and γ and α in the step rule scaled by its largest eigenvalue. Yazdandoost Hamedani and Aybat,
    arXiv:1706.07907 (2017). The rule could not be checked against that source: it is verified only numerically.
    """

    requires = Requires(Consensus, prox=True, constraints=True)

    def penalty_range(self, network: Network) -> tuple[float, float]:
        return network.graph.laplacian_spectrum.low, network.graph.laplacian_spectrum.high

    def step(self, state: DpdaState, problem: Consensus, network: Network) -> DpdaState:
        x, gamma, eta, scale = state.x, state.gamma_k, state.eta, self.penalty_range(network)[1]

        limits, push = multipliers.ascend(state.limits, gamma * scale * self.delta / 2, eta, problem)  # θ⁺, ∇G(x)ᵀθ⁺
        total = state.lam.add(extrapolate(x, state.before, eta), alpha=gamma)  # `lam` holds the S for which λ = ΩS
        pull, curvature = network.traffic.at_once(
            partial(network.laplacian, total.add(x, alpha=state.alpha)),  # λ⁺ + αΩx
            partial(multipliers.largest_curvature, limits, network),
        )
        tau, tau_tilde = self._primal_steps(state, curvature, network)
        x = problem.prox(x.sub(problem.gradient(x) + push + pull, alpha=tau), tau)
        return self._advanced(replace(state, lam=total), x, limits, tau_tilde, problem)
