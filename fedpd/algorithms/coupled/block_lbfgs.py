from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from fedpd.algorithms.base import Algorithm, Requires, register
from fedpd.limits import require_memory
from fedpd.network.network import Network
from fedpd.options import Count
from fedpd.pooled.block_descent import BlockDescent, Point
from fedpd.problems.base import Problem
from fedpd.problems.vertical import Vertical


class RequiresSmoothH(Requires):
    def objection(self, problem: Problem, network: Network) -> str | None:
        if isinstance(problem, Vertical) and not problem.h.smooth:
            return "it needs a smooth loss, without limits on the predictions"
        return super().objection(problem, network)


@dataclass
class BlockLbfgsState:
    point: Point
    like: Tensor
    memory: int


@register("block_lbfgs")
@dataclass(frozen=True)
class BlockLbfgs(Algorithm[Vertical, BlockLbfgsState]):
    """L-BFGS for a split by columns, which starts from each party's own block of the Hessian.

        Δ = −B ∇F(x)        t = Σ A_i Δ_i        α ≈ argmin h(z + αt) + penalties        x⁺ = x + αΔ        z⁺ = z + αt

    Each party keeps its own block of x, Δ and the last `memory` pairs (s, y), and all know the predictions z. A round
    is two sums of at most 2·`memory` inner products, and one sum of predictions. The line search sends nothing.
    By default `memory` is 100, and less from 50,000 weights on.

    The steps do not depend on the units, means or correlation of one party's columns. With an l1 term or bounds, each
    party's own proximal Newton step tells which weights are zero. Once the gradient is lost in rounding, nothing more
    is sent. Liu and Nocedal, Mathematical Programming 45 (1989).
    """

    requires = RequiresSmoothH(Vertical, prox=True)
    rounds = 5000
    only_sums = True
    memory: Count | None = None

    def descent(self, problem: Vertical, network: Network) -> BlockDescent:
        return network.keep("descent", lambda: BlockDescent(problem, network, problem, self.memory))

    def init(self, problem: Vertical, network: Network) -> BlockLbfgsState:
        descent, x = self.descent(problem, network), np.zeros((len(problem.hosted), problem.width))
        require_memory(6 * descent.memory * x.size, "the steps that L-BFGS keeps", "Lower algorithm.memory.")
        return BlockLbfgsState(descent.start(x, np.zeros(problem.rows)), problem.zeros(1)[0], descent.memory)

    def step(self, state: BlockLbfgsState, problem: Vertical, network: Network) -> BlockLbfgsState:
        if state.point.settled:
            return state
        descent = self.descent(problem, network)

        point, direction = descent.direction(state.point)  # Δ = −B∇F(x)
        if direction is not None:
            length, way, slope = descent.search(point, direction)  # adds up t, and searches for α
            point = descent.moved(point, direction, length, way, slope)
        return replace(state, point=point)

    def solution(self, state: BlockLbfgsState) -> Tensor:
        return state.point.x.to(state.like)
