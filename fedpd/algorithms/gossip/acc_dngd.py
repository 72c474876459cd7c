import math
from dataclasses import dataclass, replace

from torch import Tensor

from fedpd.algorithms.base import Algorithm, Requires, largest_smoothness, register, together
from fedpd.algorithms.momentum import blend
from fedpd.errors import FedpdError
from fedpd.network.network import Network
from fedpd.options import Positive, Share
from fedpd.problems.consensus import Consensus


@dataclass
class AccDngdState:
    y: Tensor
    v: Tensor
    s: Tensor
    gradient: Tensor
    a: float
    k: int
    step_size: float
    decay: float


@register("acc_dngd")
@dataclass(frozen=True)
class AccDngd(Algorithm[Consensus, AccDngdState]):
    """Acc-DNGD-NSC: Nesterov's method with gradient tracking, for losses that need not be strongly convex.

        x⁺ = W y − η_k s        v⁺ = W v − (η_k / a) s        y⁺ = (1 − a⁺) x⁺ + a⁺ v⁺        s⁺ = W s + ∇f(y⁺) − ∇f(y)

    with a₀ = √(η₀L), a⁺² = (1 − a⁺) a² η_{k+1}/η_k and η_k = η₀ / (k + 1)^decay. One exchange, of y, v, s. The default
    is the heuristic η₀ = (1 + λ_min(W))³ / (10L) with a decay of 0.61. A given `step_size` is constant unless `decay`
    is given too; that can diverge, and a smaller step is no safer. Qu and Li, IEEE TAC 65 (2020); checked against the
    stored curves of the OPTRA paper, and not its own.
    """

    requires = Requires(Consensus)
    unit_free = ("decay",)
    step_size: Positive | None = None
    decay: Share | None = None
    smoothness: Positive | None = None

    def init(self, problem: Consensus, network: Network) -> AccDngdState:
        smoothness, y = self.smoothness or largest_smoothness(problem, network), problem.start()
        eta = self.step_size or (2 - network.spectrum.high) ** 3 / (10 * smoothness)
        if eta * smoothness >= 1:
            raise FedpdError(f"algorithm.step_size must be below 1/L, which is {1 / smoothness:.3g}.")
        decay = self.decay
        if decay is None:
            decay = 0.0 if self.step_size else 0.61
        gradient = problem.gradient(y)
        return AccDngdState(y, y, gradient, gradient, math.sqrt(eta * smoothness), 0, eta, decay)

    def step(self, state: AccDngdState, problem: Consensus, network: Network) -> AccDngdState:
        eta = state.step_size / (state.k + 1) ** state.decay
        t = state.a**2 * ((state.k + 1) / (state.k + 2)) ** state.decay
        a = (math.sqrt(t**2 + 4 * t) - t) / 2  # the root of a⁺² = (1 − a⁺) t

        mixed_y, mixed_v, mixed_s = together(network.mix, state.y, state.v, state.s)
        x = mixed_y.sub_(state.s, alpha=eta)  # x⁺ = W y − η s
        v = mixed_v.sub_(state.s, alpha=eta / state.a)  # v⁺ = W v − (η/a) s
        y = blend(a, v, x)  # y⁺ = (1 − a⁺) x⁺ + a⁺ v⁺
        gradient = problem.gradient(y)
        s = mixed_s.add_(gradient).sub_(state.gradient)  # s⁺ = W s + ∇f(y⁺) − ∇f(y)
        return replace(state, y=y, v=v, s=s, gradient=gradient, a=a, k=state.k + 1)

    def solution(self, state: AccDngdState) -> Tensor:
        return state.y
