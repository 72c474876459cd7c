from dataclasses import dataclass, replace
from typing import Literal

from torch import Tensor

from fedpd.algorithms.base import Algorithm, Requires, largest_smoothness, register
from fedpd.algorithms.optra.algorithm import Optra
from fedpd.network.network import Network
from fedpd.options import Positive
from fedpd.problems.consensus import Consensus


@dataclass
class PrimalDualState:
    x: Tensor
    y: Tensor
    y_hat: Tensor
    nu: float
    gamma: float
    tau: float
    mean: Tensor | None = None
    """Of the iterates, if that is the answer."""
    k: int = 0


@register("primal_dual")
@dataclass(frozen=True)
class PrimalDual(Algorithm[Consensus, PrimalDualState]):
    """The general primal-dual scheme (12) of the OPTRA paper, without acceleration.

        x⁺ = A(x − γ(∇f(x) + ŷ))        y⁺ = y + τ B x⁺        ŷ⁺ = 2y⁺ − y

    with γ = ν/(νL + 1) and τ = 1/(ν λ_max(B)). With Λ = (I − W)/λ_max, and V = (I + W)/2 so that A is positive
    semidefinite, `matrices` chooses (A, B) as: laplacian (I − Λ, Λ); extra (V, I − V); tracking (V², (I − V)²); or
    chebyshev, OPTRA's (I − cP, cP). `output=mean` answers the mean of the iterates, whose Bregman distance Theorem 5
    bounds by a multiple of 1/k.
    """

    requires = Requires(Consensus)
    matrices: Literal["laplacian", "extra", "tracking", "chebyshev"] = "laplacian"
    nu: Positive | None = None
    output: Literal["last", "mean"] = "last"

    def _base(self, x: Tensor, network: Network) -> Tensor:
        if self.matrices == "chebyshev":
            return Optra().gossip(x, Optra().degree(network), network)
        return network.gossip(x) / (network.spectrum.high if self.matrices == "laplacian" else 2)

    def init(self, problem: Consensus, network: Network) -> PrimalDualState:
        smoothness, top = largest_smoothness(problem, network), network.spectrum.high / 2
        nu = self.nu or 4 / smoothness
        tau = 1 / (nu * {"extra": top, "tracking": top**2}.get(self.matrices, 1.0))
        x, y, gamma = problem.start(), problem.zeros(), nu / (nu * smoothness + 1)
        return PrimalDualState(x, y, y, nu, gamma, tau, x if self.output == "mean" else None)

    def step(self, state: PrimalDualState, problem: Consensus, network: Network) -> PrimalDualState:
        factors = range(2 if self.matrices == "tracking" else 1)
        x = state.x.sub(problem.gradient(state.x) + state.y_hat, alpha=state.gamma)
        for _ in factors:
            x = x - self._base(x, network)
        image = x
        for _ in factors:
            image = self._base(image, network)
        y = state.y.add(image, alpha=state.tau)
        mean = None if state.mean is None else state.mean.lerp(x, 1 / (state.k + 1))
        return replace(state, x=x, y=y, y_hat=2 * y - state.y, mean=mean, k=state.k + 1)

    def solution(self, state: PrimalDualState) -> Tensor:
        return state.x if state.mean is None else state.mean
