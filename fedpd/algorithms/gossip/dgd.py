from dataclasses import dataclass, replace

from torch import Tensor

from fedpd.algorithms.base import Algorithm, Requires, largest_smoothness, register
from fedpd.network.network import Network
from fedpd.options import Count, Positive
from fedpd.problems.consensus import Consensus
from fedpd.problems.federation import NEURAL_BATCH, NEURAL_STEP


@dataclass
class DgdState:
    x: Tensor
    k: int
    step_size: float
    decay: float | None


@register("dgd")
@dataclass(frozen=True)
class Dgd(Algorithm[Consensus, DgdState]):
    """DGD: decentralized gradient descent. It is inexact: a constant step leaves a bias in proportion to the step.

        x⁺ = prox(W x − α_k ∇f(x))

    With α constant, x tends to the minimizer of f(x) + xᵀ(I − W)x / (2α). A given `step_size` is constant unless
    `decay` is given too. The default is α_k = (1 + λ_min(W)) / (2L √(1 + k/decay)), with a decay of 100.
    Nedić and Ozdaglar, IEEE TAC 54 (2009).
    """

    requires = Requires(Consensus, prox=True, varying=True, exact=False)
    rounds = 20_000
    unit_free = ("decay",)
    step_size: Positive | None = None
    decay: Positive | None = None

    def default_step(self, problem: Consensus, network: Network) -> float:
        return (2 - network.spectrum.high) / (2 * largest_smoothness(problem, network))

    def init(self, problem: Consensus, network: Network) -> DgdState:
        decay = self.decay
        if decay is None and self.step_size is None and problem.convex:
            decay = 100.0
        return DgdState(problem.start(), 0, self.step_size or self.default_step(problem, network), decay)

    def step(self, state: DgdState, problem: Consensus, network: Network) -> DgdState:
        alpha = state.step_size / (1 + state.k / state.decay) ** 0.5 if state.decay else state.step_size
        descent = network.mix(state.x, state.k).sub_(problem.gradient(state.x), alpha=alpha)  # W x − α ∇f(x)
        return replace(state, x=problem.prox(descent, alpha), k=state.k + 1)


@register("dpsgd")
@dataclass(frozen=True)
class Dpsgd(Dgd):
    """D-PSGD: decentralized gradient descent on mini-batches. It is inexact, by the bias and the noise of its step.

        x⁺ = W x − α_k ĝ(x)

    A batch is by default a fifth of an average client's rows, and counts as that part of a gradient. On convex problems
    the default is α_k = (1 + λ_min(W)) / (4L (1 + k/decay)); on a neural network, a constant 0.1 with batches of 32.
    Lian, Zhang, Zhang, Hsieh, Zhang and Liu, NeurIPS 2017.
    """

    requires = Requires(Consensus, convex=False, varying=True, exact=False)
    batch_size: Count | None = None

    def default_step(self, problem: Consensus, network: Network) -> float:
        return super().default_step(problem, network) / 2 if problem.convex else NEURAL_STEP

    def step(self, state: DgdState, problem: Consensus, network: Network) -> DgdState:
        alpha = state.step_size / (1 + state.k / state.decay) if state.decay else state.step_size
        size = self.batch_size or (max(1, round(problem.rows_each / 5)) if problem.convex else NEURAL_BATCH)
        gradient = problem.sampled_gradient(state.x, size, network.seed, state.k)
        x = network.mix(state.x, state.k).sub_(gradient, alpha=alpha)  # W x − α ĝ(x)
        return replace(state, x=x, k=state.k + 1)
