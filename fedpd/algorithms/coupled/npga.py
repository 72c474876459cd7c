import math
from dataclasses import dataclass, replace
from typing import Literal

from torch import Tensor

from fedpd.algorithms.base import Algorithm, maxima, register
from fedpd.algorithms.coupled.balance import Epoch, distances, towards
from fedpd.algorithms.coupled.convexity import RequiresCurvature, around
from fedpd.algorithms.momentum import extrapolate
from fedpd.network.network import Network
from fedpd.options import NonNegative, Positive
from fedpd.problems.coupled import Coupled


@dataclass(frozen=True)
class Steps:
    """The constants that tie the primal step α to the dual step β."""

    smoothness: float
    squared_norm: float
    """The factor of β in 1/α: (1 + θ/2) max ‖A_i‖²."""
    least_beta: float
    lent: bool = False
    """Whether the smoothness is a curvature that f was only lent. Then only h* damps the iterates, by β."""

    def alpha(self, beta: float) -> float:
        return 1 / (self.smoothness + beta * self.squared_norm)


@dataclass
class NpgaState:
    x: Tensor
    lam: Tensor
    kept: Tensor
    """The variable U; or, where C is not zero, what gives U when multiplied by C. That saves an exchange."""
    alpha: float
    beta: float
    k: int = 0
    steps: Steps | None = None
    epoch: Epoch | None = None
    """The current epoch of the balancing, or None if the steps are fixed."""


@register("npga")
@dataclass(frozen=True)
class Npga(Algorithm[Coupled, NpgaState]):
    """NPGA: a proximal gradient step in x, and a decentralized one on the multipliers.

        x⁺ = prox(x − α(∇f(x) + Aᵀλ))        v = λ − Cλ − U + βA(x⁺ + θ(x⁺ − x))
        U⁺ = U + γPv        λ⁺ = prox_{βh*/n}(Dv)

    With V = (I + W)/2 and M = I − V, `variant` chooses (P, C, D) as: extra (M/2, M/2, I); exact_diffusion (M/2, 0,
    I − M/2); atc_tracking (M², M, V); i (M, 0, V²); ii (M, M, V). The first two take one exchange, and the others two.
    Li and Su, IEEE TCNS 11 (2024). The rule could not be checked against that source: it is verified only numerically,
    and i and ii are the least certain.

    The default steps are ours, and not the theorem's. β starts at a cautious μ/‖A‖², and α = 1/(L + (1 + θ/2)β‖A‖²).
    At ever longer intervals, one network-wide sum moves β towards ‖Δx‖²/α ≈ ‖Δλ‖²/β, for the changes since the last;
    or halves it, if x and λ oscillate. A given `alpha` or `beta` fixes both steps. So does `adapt=false`, with the
    cautious β and α = 1/(2L(1 + θ)). A linear model lends f the curvature σ, as for iD2A, which then stands for
    both L and μ. There oscillation doubles β.
    """

    requires = RequiresCurvature(Coupled, smooth=False, prox=True)
    rounds = 1_000_000
    unit_free = ("theta", "gamma")
    variant: Literal["extra", "exact_diffusion", "atc_tracking", "i", "ii"] = "extra"
    theta: NonNegative = 0.0
    alpha: Positive | None = None
    beta: Positive | None = None
    gamma: Positive = 0.5
    adapt: bool = True

    @property
    def hand_tuned(self) -> bool:
        return super().hand_tuned or not self.adapt

    def init(self, problem: Coupled, network: Network) -> NpgaState:
        x, lam = problem.start(), problem.zeros(problem.rows)
        curved = around(problem, x)
        smoothness, squared_norm, reach = maxima(
            network, curved.smoothness, curved.squared_norms, curved.squared_norms / curved.strong_convexity
        )
        top_of_c = network.spectrum.high * {"extra": 0.25, "atc_tracking": 0.5, "ii": 0.5}.get(self.variant, 0.0)
        beta = self.beta or 1 / ((reach or 1.0) * (self.theta + 1 / (1 - top_of_c)))
        steps = Steps(smoothness, (1 + self.theta / 2) * squared_norm, beta, problem.lent_curvature is not None)
        alpha = self.alpha or (steps.alpha(beta) if self.adapt else 1 / (2 * smoothness * (1 + self.theta)))
        epoch = Epoch(x, lam) if self.adapt and not (self.alpha or self.beta) else None
        return NpgaState(x, lam, lam, alpha, beta, 0, steps, epoch)

    def step(self, state: NpgaState, problem: Coupled, network: Network) -> NpgaState:
        x = problem.prox(state.x - state.alpha * (problem.gradient(state.x) + problem.adjoint(state.lam)), state.alpha)
        ascent = state.lam.add(problem.forward(extrapolate(x, state.x, self.theta)), alpha=state.beta)
        pv, dv = self._exchange(ascent, state, network)  # for v = ascent − Cλ − U
        kept = state.kept.add(pv, alpha=self.gamma)  # U⁺ = U + γPv
        lam = problem.prox_conjugate(dv, state.beta)

        new = replace(state, x=x, lam=lam, kept=kept, k=state.k + 1)
        return _balanced(new, state, network) if new.epoch and new.k == new.epoch.end else new

    def _exchange(self, ascent: Tensor, state: NpgaState, network: Network) -> tuple[Tensor, Tensor]:
        """The products Pv and Dv, for v = ascent − Cλ − U. Where C is not zero, Pv lacks the factor C, like `kept`."""

        def m(rows: Tensor) -> Tensor:
            return network.gossip(rows) / 2

        if self.variant == "extra":
            v = ascent - m(state.lam + state.kept) / 2
            return v, v
        if self.variant == "ii":
            v = ascent - m(state.lam + state.kept)
            return v, v - m(v)
        if self.variant == "atc_tracking":
            v = ascent - m(state.lam + state.kept)
            pv = m(v)
            return pv, v - pv
        v = ascent - state.kept
        if self.variant == "exact_diffusion":
            pv = m(v) / 2
            return pv, v - pv
        pv = m(v)  # the variant i
        mixed = v - pv
        return pv, mixed - m(mixed)

    def multiplier(self, state: NpgaState) -> Tensor:
        return state.lam


def _balanced(state: NpgaState, before: NpgaState, network: Network) -> NpgaState:
    """The state at the end of an epoch, with β moved and α to match."""
    epoch, steps = state.epoch, state.steps
    assert epoch and steps
    root = math.sqrt(state.alpha / state.beta)
    primal, dual, primal_step, dual_step = distances(
        network, (state.x, epoch.primal), (state.lam, epoch.dual), (state.x, before.x), (state.lam, before.lam)
    )
    straight = (epoch.end - epoch.start) * math.hypot(primal_step, root * dual_step)  # the way, had it never turned
    circling = math.hypot(primal, root * dual) < 0.3 * straight
    calming, aim = (2.0, 0.45) if steps.lent else (0.5, 0.9)
    beta = max(steps.least_beta, state.beta * (calming if circling else towards(aim * root * dual, primal)))
    kept = state.kept * (beta / state.beta)  # U is in units of β
    return replace(state, kept=kept, alpha=steps.alpha(beta), beta=beta, epoch=epoch.next(state.x, state.lam))


@register("dcpa")
@dataclass(frozen=True)
class Dcpa(Npga):
    """DCPA: NPGA's variant `extra` with θ = 1.

    Alghunaim, Lyu, Yan and Sayed, IEEE TSP 69 (2021). The rule could not be checked against that source.
    """

    variant: Literal["extra"] = "extra"
    theta: NonNegative = 1.0
