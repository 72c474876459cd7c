from dataclasses import dataclass, replace
from typing import Literal

from torch import Tensor

from fedpd.algorithms.base import Algorithm, Requires, largest_smoothness, register
from fedpd.algorithms.momentum import blend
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
    """The mean of the iterates, or None if the answer is the last one."""
    k: int = 0


@register("primal_dual")
@dataclass(frozen=True)
class PrimalDual(Algorithm[Consensus, PrimalDualState]):
    """The general primal-dual scheme (12) of the OPTRA paper, without acceleration.

        x⁺ = A(x − γ(∇f(x) + ŷ))        y⁺ = y + τ B x⁺        ŷ⁺ = 2y⁺ − y

    with γ = ν/(νL + 1) and τ = 1/(ν λ_max(B)). With Λ = (I − W)/λ_max, and V = (I + W)/2 so that A is positive
    semidefinite, `matrices` chooses (A, B) as: laplacian (I − Λ, Λ); extra (V, I − V); tracking (V², (I − V)²); or
    chebyshev, OPTRA's (I − cP, cP). `output=mean` answers the mean of the iterates, whose Bregman distance Theorem 5
    bounds by a multiple of 1/k. Xu, Tian, Sun and Scutari, AISTATS 2020, section 4.1.
    """

    requires = Requires(Consensus)
    matrices: Literal["laplacian", "extra", "tracking", "chebyshev"] = "laplacian"
    nu: Positive | None = None
    output: Literal["last", "mean"] = "last"

    @property
    def hand_tuned(self) -> bool:
        """Also true for the paper's form, which answers with the mean."""
        return super().hand_tuned or self.output == "mean"

    def _disagreement(self, x: Tensor, network: Network) -> Tensor:
        """The product of x with the matrix that A and B are made from: cP, Λ or I − V."""
        if self.matrices == "chebyshev":
            return Optra().gossip(x, Optra().degree(network), network)
        return network.gossip(x) / (network.spectrum.high if self.matrices == "laplacian" else 2)

    def _times_a(self, x: Tensor, network: Network) -> Tensor:
        x = x - self._disagreement(x, network)
        return x - self._disagreement(x, network) if self.matrices == "tracking" else x

    def _times_b(self, x: Tensor, network: Network) -> Tensor:
        x = self._disagreement(x, network)
        return self._disagreement(x, network) if self.matrices == "tracking" else x

    def init(self, problem: Consensus, network: Network) -> PrimalDualState:
        smoothness, top = largest_smoothness(problem, network), network.spectrum.high / 2
        top_of_b = {"extra": top, "tracking": top**2}.get(self.matrices, 1.0)
        nu = self.nu or 4 / smoothness
        gamma, tau = nu / (nu * smoothness + 1), 1 / (nu * top_of_b)  # (13)
        x, y = problem.start(), problem.zeros()
        return PrimalDualState(x, y, y, nu, gamma, tau, x if self.output == "mean" else None)

    def step(self, state: PrimalDualState, problem: Consensus, network: Network) -> PrimalDualState:
        x = self._times_a(state.x.sub(problem.gradient(state.x) + state.y_hat, alpha=state.gamma), network)  # (12a)
        y = state.y.add(self._times_b(x, network), alpha=state.tau)  # (12b)
        y_hat = 2 * y - state.y  # (12c)
        mean = None if state.mean is None else blend(1 / (state.k + 1), x, state.mean)
        return replace(state, x=x, y=y, y_hat=y_hat, mean=mean, k=state.k + 1)

    def solution(self, state: PrimalDualState) -> Tensor:
        return state.x if state.mean is None else state.mean
