import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fedpd.algorithms.base import Algorithm, Requires, maxima, register, together
from fedpd.algorithms.coupled.balance import Epoch, distances, towards
from fedpd.algorithms.momentum import blend, extrapolate
from fedpd.functions.linalg import dot
from fedpd.network.network import Network
from fedpd.options import Count, Positive, PositiveShare
from fedpd.problems.coupled import Coupled


@dataclass
class TrackingAdmmState:
    x: Tensor
    use: Tensor
    """Each client's use of the shared limits: A_i x_i less its slack."""
    e: Tensor
    """Each client's estimate of the mean of `use`."""
    lam: Tensor
    c: float
    k: int = 0
    epoch: Epoch | None = None
    """The current epoch of the balancing, or None if c is fixed."""


@register("tracking_admm")
@dataclass(frozen=True)
class TrackingAdmm(Algorithm[Coupled, TrackingAdmmState]):
    """Tracking-ADMM: each client solves a local problem, and tracks the violation of the coupling constraint.

        x⁺ = argmin f(z) + g(z) + (Vλ)ᵀA z + (c/2)‖A(z − x) + Ve‖²        e⁺ = Ve + A(x⁺ − x)        λ⁺ = Vλ + c e⁺

    with V = (I + W)/2. For inequalities each client has a slack within 1/n of the limits. The local solve is by
    accelerated proximal gradient steps, all counted, until they shrink to `inner_cut` of the first. One exchange.
    Falsone, Notarnicola, Notarstefano and Prandini, Automatica 117 (2020); checked against a summary, not the paper.

    Unless `c` is given or `adapt` is false, one network-wide sum at ever longer intervals moves c towards
    0.3 √eigengap · ‖Δλ‖/‖A Δx‖, for the changes since the last: slow gossip wants a gentle penalty. That is our rule.
    """

    requires = Requires(Coupled, smooth=False, prox=True, equality=True)
    rounds = 20_000
    unit_free = ("inner_cut",)
    c: Positive | None = None
    inner_cut: PositiveShare = 0.5
    inner_limit: Count = 2000
    adapt: bool = True

    @property
    def hand_tuned(self) -> bool:
        return super().hand_tuned or not self.adapt

    def _less_slack(self, image: Tensor, wanted: Tensor, problem: Coupled) -> Tensor:
        """The image A_i x_i less the slack that brings it nearest to `wanted`."""
        return image - problem.coupling.prox((image - wanted) * problem.size, 0.0) / problem.size

    def init(self, problem: Coupled, network: Network) -> TrackingAdmmState:
        x, c = problem.start(), self.c
        if c is None:
            smoothness, less_mu, squared_norm = maxima(
                network, problem.smoothness, -problem.strong_convexity, problem.squared_norms
            )
            smoothness = smoothness or 1.0
            c = math.sqrt(smoothness * max(-less_mu, 1e-3 * smoothness)) / (squared_norm or 1.0)
            c *= 15 * network.spectrum.eigengap
        use = self._less_slack(problem.forward(x), problem.zeros(problem.rows), problem)
        epoch = Epoch(use, use * 0) if self.adapt and not self.c else None
        return TrackingAdmmState(x=x, use=use, e=use, lam=use * 0, c=c, epoch=epoch)

    def step(self, state: TrackingAdmmState, problem: Coupled, network: Network) -> TrackingAdmmState:
        mixed_e, mixed_lam = together(lambda rows: blend(0.5, network.mix(rows), rows), state.e, state.lam)  # Ve, Vλ
        wanted = state.use - mixed_e - mixed_lam / state.c  # completes the square in the local problem
        x = self._minimize(state.x, wanted, state.c, problem)
        use = self._less_slack(problem.forward(x), wanted, problem)
        e = mixed_e + use - state.use  # e⁺ = Ve + A(x⁺ − x)
        lam = mixed_lam + state.c * e  # λ⁺ = Vλ + c e⁺

        state = replace(state, x=x, use=use, e=e, lam=lam, k=state.k + 1)
        return _balanced(state, state.epoch, network) if state.epoch and state.k == state.epoch.end else state

    def _minimize(self, x: Tensor, wanted: Tensor, c: float, problem: Coupled) -> Tensor:
        """Minimize f + g + (c/2)‖A · − slack − wanted‖² at each client, from x."""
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
            ahead = extrapolate(new, x, age / (age + 3))
            x = torch.where(working, new, x)
            age = age + 1
            working = working & (move > enough)
            if not working.any():
                break
        return x

    def multiplier(self, state: TrackingAdmmState) -> Tensor:
        return state.lam


def _balanced(state: TrackingAdmmState, epoch: Epoch, network: Network) -> TrackingAdmmState:
    primal, dual = distances(network, (state.use, epoch.primal), (state.lam, epoch.dual))
    factor = towards(0.3 * math.sqrt(network.spectrum.eigengap) * dual, state.c * primal) if primal and dual else 1.0
    return replace(state, c=state.c * factor, epoch=epoch.next(state.use, state.lam))
