import math
from dataclasses import dataclass

import torch
from torch import Tensor

from fedpd.algorithms import restarts
from fedpd.algorithms.base import Algorithm, Requires, register
from fedpd.algorithms.momentum import blend, extrapolate
from fedpd.network.network import Network
from fedpd.options import Positive
from fedpd.problems.program import LinearProgram
from fedpd.problems.scaled_program import scaled

REVIEW_EVERY = 32
"""Rounds between two checks of whether to restart."""


@dataclass
class Point:
    x: Tensor
    y: Tensor
    pull: Tensor
    """Kᵀy, at the server."""


@dataclass
class HalpernState:
    z: Point
    anchor: Point
    x: Tensor
    """The answer, T(z), in the scaled variables; and likewise `y`."""
    y: Tensor
    columns: Tensor
    rows: Tensor
    step_size: float
    weight: float
    k: int = 0
    """The rounds since the last restart."""
    t: int = 0
    first_error: float = math.inf
    """The anchor's ‖z − T(z)‖."""
    last_error: float = math.inf


@register("halpern_pdhg")
@dataclass(frozen=True)
class HalpernPdhg(Algorithm[LinearProgram, HalpernState]):
    """Restarted Halpern PDHG with reflection, for linear programs. A round is one product with K and one with Kᵀ.

    Lu and Yang, "Restarted Halpern PDHG for Linear Programming", arXiv:2407.16144 (2024). With z = (x, y), and one step
    T(z) = (x̄, ȳ) of PDHG on the scaled program:

        x̄ = clip(x − τ(c + Kᵀy))        ȳ = prox(y + σK(2x̄ − x))        z⁺ = (k + 1)/(k + 2) · (2T(z) − z) + z₀/(k + 2)

    Here τ = η/ω and σ = ηω, with η²‖K‖² = 0.99. The answer is T(z). The method restarts from it, as the new anchor z₀,
    when ‖z − T(z)‖ has fallen enough. The weight ω then moves towards ‖Δy‖/‖Δx‖, as in PDLP, unless `weight` fixes it.
    """

    requires = Requires(LinearProgram, smooth=False, prox=True)
    rounds = 1_000_000
    weight: Positive | None = None

    def init(self, problem: LinearProgram, network: Network) -> HalpernState:
        program = scaled(problem, network)
        x, y = program.start(), torch.zeros_like(program.rows)
        z = Point(x, y, torch.zeros_like(x))
        eta, weight = math.sqrt(0.99) / program.norm(), self.weight or program.balance()
        return HalpernState(z, z, x, y, program.columns, program.rows, eta, weight)

    def step(self, state: HalpernState, problem: LinearProgram, network: Network) -> HalpernState:
        program, z, anchor, k = scaled(problem, network), state.z, state.anchor, state.k
        tau, sigma = state.step_size / state.weight, state.step_size * state.weight

        x_bar = program.descend(z.x, z.pull, tau)
        reflected = extrapolate(x_bar, z.x, 1.0)
        y_bar = program.ascend(z.y, network.download(reflected), sigma)
        x = blend((k + 1) / (k + 2), reflected, anchor.x)
        y = blend((k + 1) / (k + 2), extrapolate(y_bar, z.y, 1.0), anchor.y)
        pull = network.upload(program.adjoint(y))

        state.z, state.x, state.y = Point(x, y, pull), x_bar, y_bar
        state.k, state.t = k + 1, state.t + 1
        if k % REVIEW_EVERY == 0:
            self._review(state, z, network)
        return state

    def _review(self, state: HalpernState, z: Point, network: Network) -> None:
        """Measure ‖z − T(z)‖ in the norm in which T is a contraction, and restart from T(z) if that is due."""
        anchor, k, weight = state.anchor, state.k, state.weight
        pull = (z.pull + blend((k + 1) / k, state.z.pull, anchor.pull)) / 2  # Kᵀȳ, from the line that gave y⁺
        x_step, y_step, y_move = state.x - z.x, state.y - z.y, state.y - anchor.y
        y_squares = network.upload(torch.stack([y_step.square().sum(), y_move.square().sum()])).tolist()
        squares = weight * float(x_step @ x_step) + y_squares[0] / weight
        error = math.sqrt(max(0.0, squares - 2 * state.step_size * float(x_step @ (pull - z.pull))))
        if k == 1:
            state.first_error = state.last_error = error
        elif restarts.is_due(error, state.first_error, state.last_error, k / state.t):
            state.weight = self.weight or restarts.rebalanced(
                weight, float((state.x - anchor.x).norm()), y_squares[1] ** 0.5
            )
            state.z = state.anchor = Point(state.x, state.y, pull)
            state.k = 0
        else:
            state.last_error = error

    def solution(self, state: HalpernState) -> Tensor:
        return (state.x * state.columns).expand(len(state.y), -1)

    def multiplier(self, state: HalpernState) -> Tensor:
        return state.y * state.rows
