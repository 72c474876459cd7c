from dataclasses import dataclass, replace

from torch import Tensor

from fedpd.algorithms.base import Algorithm, Requires, register
from fedpd.network.network import Network
from fedpd.options import Positive, PositiveShare
from fedpd.problems.consensus import Consensus


@dataclass
class LeadState:
    x: Tensor
    d: Tensor
    """The dual variable."""
    h: Tensor
    """What a client's neighbours expect it to send."""
    h_gap: Tensor
    """The product (I − W) h: the paper's H − H_w."""
    k: int
    step_size: float
    alpha: float
    gamma: float


@register("lead")
@dataclass(frozen=True)
class Lead(Algorithm[Consensus, LeadState]):
    """LEAD: NIDS with compressed gossip. A client sends only how it differs from what its neighbours expect.

        y = x − η∇f(x) − ηd        q = C(y − h)        ŷ = h + q        h⁺ = h + αq
        d⁺ = d + γ/(2η) (I − W)ŷ        x⁺ = prox(x − η∇f(x) − ηd⁺)

    after a first step without gossip. C must be unbiased, with the variance ω. The defaults are η = 1/L, α = 1/(1 + ω)
    and γ = 1 / max(1, 2ω(1 + ω)² λ_max(I − W)): about half of where the compression's noise would grow in a direction
    without curvature. The theorem's γ needs μ, which is seldom known. One exchange and one gradient a round.
    Liu, Li, Wang, Tang and Yan, ICLR 2021; with the prox, Li, Liu, Tang, Yan and Yuan, arXiv:2108.04448 (2021).
    """

    requires = Requires(Consensus, prox=True, compression="unbiased")
    unit_free = ("alpha", "gamma")
    step_size: Positive | None = None
    alpha: PositiveShare | None = None
    gamma: Positive | None = None

    def init(self, problem: Consensus, network: Network) -> LeadState:
        x, zeros = problem.start(), problem.zeros()
        omega = network.compressor.error(problem.width)
        eta = self.step_size or 1 / (network.max(problem.smoothness) or 1.0)
        gamma = self.gamma or 1 / max(1.0, 2 * omega * (1 + omega) ** 2 * network.spectrum.high)
        x = problem.prox(x - eta * problem.gradient(x), eta)
        return LeadState(x, zeros, zeros, zeros, 0, eta, self.alpha or 1 / (1 + omega), gamma)

    def step(self, state: LeadState, problem: Consensus, network: Network) -> LeadState:
        eta, alpha = state.step_size, state.alpha
        descent = state.x - eta * problem.gradient(state.x)
        y = descent - eta * state.d
        q = network.compress(y - state.h, state.k)
        q_gap = network.gossip(q)
        y_hat_gap = state.h_gap + q_gap  # (I − W) ŷ, for ŷ = h + q
        h, h_gap = state.h + alpha * q.value, state.h_gap + alpha * q_gap
        d = state.d + state.gamma / (2 * eta) * y_hat_gap
        x = problem.prox(descent - eta * d, eta)
        return replace(state, x=x, d=d, h=h, h_gap=h_gap, k=state.k + 1)
