from dataclasses import dataclass, replace
from typing import Literal

from torch import Tensor

from fedpd.algorithms.base import Algorithm, Requires, largest_smoothness, register
from fedpd.network.network import Network
from fedpd.options import NonNegative, Positive
from fedpd.problems.coupled import Coupled


@dataclass
class NpgaState:
    x: Tensor
    lam: Tensor
    kept: Tensor
    """U; or, where C is not zero, what gives U when multiplied by C. That saves an exchange."""
    alpha: float
    beta: float


@register("npga")
@dataclass(frozen=True)
class Npga(Algorithm[Coupled, NpgaState]):
    """NPGA: a proximal gradient step in x, and a decentralized one on the multipliers.

        x⁺ = prox(x − α(∇f(x) + Aᵀλ))        v = λ − Cλ − U + βA(x⁺ + θ(x⁺ − x))
        U⁺ = U + γPv        λ⁺ = prox_{βh*/n}(Dv)

    With V = (I + W)/2 and M = I − V, `variant` chooses (P, C, D) as: extra (M/2, M/2, I); exact_diffusion (M/2, 0,
    I − M/2); atc_tracking (M², M, V); i (M, 0, V²); ii (M, M, V). The first two take one exchange, and the others two.
    Li and Su, IEEE TCNS (2024). The rule could not be checked against that source: it is verified only numerically, and
    i and ii are the least certain. The default steps are heuristic, and not the theorem's.
    """

    requires = Requires(Coupled, smooth=False, prox=True, ridge=True)
    rounds = 1_000_000
    variant: Literal["extra", "exact_diffusion", "atc_tracking", "i", "ii"] = "extra"
    theta: NonNegative = 0.0
    alpha: Positive | None = None
    beta: Positive | None = None
    gamma: Positive = 0.5

    def init(self, problem: Coupled, network: Network) -> NpgaState:
        alpha = self.alpha or 1 / (2 * largest_smoothness(problem, network) * (1 + self.theta))
        top_of_c = network.spectrum.high * {"extra": 0.25, "atc_tracking": 0.5, "ii": 0.5}.get(self.variant, 0.0)
        reach = network.max(problem.squared_norms / problem.strong_convexity) or 1.0
        beta = self.beta or 1 / (reach * (self.theta + 1 / (1 - top_of_c)))
        return NpgaState(problem.start(), problem.zeros(problem.rows), problem.zeros(problem.rows), alpha, beta)

    def step(self, state: NpgaState, problem: Coupled, network: Network) -> NpgaState:
        def m(rows: Tensor) -> Tensor:
            return network.gossip(rows) / 2

        x = problem.prox(state.x - state.alpha * (problem.gradient(state.x) + problem.adjoint(state.lam)), state.alpha)
        v = state.lam.add(problem.forward(x.lerp(state.x, -self.theta)), alpha=state.beta)
        if self.variant == "extra":
            mixed = gain = v - m(state.lam + state.kept) / 2
        elif self.variant == "ii":
            gain = v - m(state.lam + state.kept)
            mixed = gain - m(gain)
        else:
            v = v - (m(state.lam + state.kept) if self.variant == "atc_tracking" else state.kept)
            gain = m(v) / (2 if self.variant == "exact_diffusion" else 1)
            mixed = v - gain - m(v - gain) if self.variant == "i" else v - gain
        lam = problem.prox_conjugate(mixed, state.beta)
        return replace(state, x=x, lam=lam, kept=state.kept.add(gain, alpha=self.gamma))

    def multiplier(self, state: NpgaState) -> Tensor:
        return state.lam


@register("dcpa")
@dataclass(frozen=True)
class Dcpa(Npga):
    """DCPA: NPGA's variant `extra` with θ = 1.

    Alghunaim, Lyu, Yan and Sayed, IEEE TSP 69 (2021). The rule could not be checked against that source.
    """

    variant: Literal["extra"] = "extra"
    theta: NonNegative = 1.0
