import math
from dataclasses import dataclass

import torch
from torch import Tensor

from fedpd.algorithms.base import Algorithm, Requires, largest_smoothness, register
from fedpd.functions.linalg import dot
from fedpd.network.network import Network
from fedpd.options import Count, Positive, PositiveShare
from fedpd.problems.coupled import Coupled


@dataclass
class TrackingAdmmState:
    x: Tensor
    use: Tensor
    """A_i x_i less the client's slack."""
    e: Tensor
    """Tracks the mean of `use`."""
    lam: Tensor
    c: float


@register("tracking_admm")
@dataclass(frozen=True)
class TrackingAdmm(Algorithm[Coupled, TrackingAdmmState]):
    """Tracking-ADMM: each client solves a local problem, and tracks the violation of the coupling constraint.

        x⁺ = argmin f(z) + g(z) + (Vλ)ᵀA z + (c/2)‖A(z − x) + Ve‖²        e⁺ = Ve + A(x⁺ − x)        λ⁺ = Vλ + c e⁺

    with V = (I + W)/2. For inequalities each client has a slack within 1/n of the limits. The local solve is by
    accelerated proximal gradient steps, all counted, until they shrink to `inner_cut` of the first. Two exchanges.
    Falsone, Notarnicola, Notarstefano and Prandini, Automatica 117 (2020); checked against a summary, not the paper.
    """

    requires = Requires(Coupled, smooth=False, prox=True, equality=True)
    rounds = 20_000
    c: Positive | None = None
    inner_cut: PositiveShare = 1e-3
    inner_limit: Count = 2000

    def _less_slack(self, image: Tensor, wanted: Tensor, problem: Coupled) -> Tensor:
        return image - problem.coupling.prox((image - wanted) * problem.size, 0.0) / problem.size

    def init(self, problem: Coupled, network: Network) -> TrackingAdmmState:
        x, c = problem.start(), self.c
        if c is None:
            smoothness, mu = largest_smoothness(problem, network), network.min(problem.strong_convexity)
            c = math.sqrt(smoothness * max(mu, 1e-3 * smoothness)) / (network.max(problem.squared_norms) or 1.0)
            c *= 15 * network.spectrum.eigengap  # a heuristic: slow gossip wants a gentle penalty
        use = self._less_slack(problem.forward(x), problem.zeros(problem.rows), problem)
        return TrackingAdmmState(x, use, use, use * 0, c)

    def step(self, state: TrackingAdmmState, problem: Coupled, network: Network) -> TrackingAdmmState:
        e, lam = state.e.lerp(network.mix(state.e), 0.5), state.lam.lerp(network.mix(state.lam), 0.5)
        wanted = state.use - e - lam / state.c
        x = self._minimize(state.x, wanted, state.c, problem)
        use = self._less_slack(problem.forward(x), wanted, problem)
        e = e + use - state.use
        return TrackingAdmmState(x, use, e, lam + state.c * e, state.c)

    def _minimize(self, x: Tensor, wanted: Tensor, c: float, problem: Coupled) -> Tensor:
        step = 1 / (problem.smoothness + c * problem.squared_norms).clamp(min=torch.finfo(x.dtype).eps)
        ahead, age, enough = x, problem.zeros(1), None
        working = age == 0
        for _ in range(self.inner_limit):
            with problem.counting(working):
                excess = self._less_slack(problem.forward(ahead), wanted, problem) - wanted
                new = problem.prox(ahead - step * (problem.gradient(ahead) + c * problem.adjoint(excess)), step)
            move = dot(new - ahead, new - ahead)
            if enough is None:
                enough = self.inner_cut**2 * move + torch.finfo(x.dtype).eps ** 1.6 * dot(x, x)
            age = age * (dot(ahead - new, new - x) <= 0)
            x, ahead, age = torch.where(working, new, x), new.lerp(x, -age / (age + 3)), age + 1
            if not (working := working & (move > enough)).any():
                break
        return x

    def multiplier(self, state: TrackingAdmmState) -> Tensor:
        return state.lam
