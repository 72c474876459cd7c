from dataclasses import dataclass

from torch import Tensor

from fedpd.plugin import Algorithm, Consensus, Network, Positive, Requires, register


@dataclass
class State:
    x: Tensor
    psi: Tensor
    step_size: float


@register("diffusion")
@dataclass(frozen=True)
class Diffusion(Algorithm[Consensus, State]):
    """Exact diffusion: adapt, correct, combine.

    ψ⁺ = x − α ∇f(x)        x⁺ = ½(I + W)(ψ⁺ + x − ψ)
    """

    requires = Requires(Consensus)
    step_size: Positive | None = None

    def init(self, problem: Consensus, network: Network) -> State:
        x = problem.start()
        return State(x, x, self.step_size or 1 / network.max(problem.smoothness))

    def step(self, state: State, problem: Consensus, network: Network) -> State:
        psi = state.x - state.step_size * problem.gradient(state.x)
        corrected = psi + state.x - state.psi
        return State((corrected + network.mix(corrected)) / 2, psi, state.step_size)
