"""L-BFGS on the joint weights of a split by columns, where each party keeps its own block of every vector.

`algorithm=block_lbfgs`, the proof of convergence and the estimate of the negative binomial's α all take these steps.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from fedpd.functions.couplings import LossCoupling
from fedpd.functions.linalg import to_numpy
from fedpd.functions.quadratic import minimize_quadratic, penalty_change
from fedpd.functions.regularizer import Regularizer
from fedpd.functions.whitening import EPS
from fedpd.network.network import Network
from fedpd.pooled.line_search import line_search
from fedpd.problems.oracles.columns import Moments
from fedpd.problems.vertical import Vertical
from fedpd.transport.base import in_one_message

FULL_UP_TO = 500
"""The most columns of a party whose block of the Hessian is formed. A wider one takes its diagonal."""
LENGTHS = np.array([1.25, 1.5, 2, 3, 5, 10, 100, 1e4])
"""With an l1 term or bounds, a step may be as long as the last of these by which no weight changes its sign."""
RENEWED_FROM = 0.1
"""The share by which the rows' curvatures must have moved for the parties to form their blocks again."""


@dataclass
class Point:
    """Where the descent stands. The tensors are in float64, with a row for each hosted party."""

    x: Tensor
    z: np.ndarray
    """The predictions Σ A_i x_i, which all parties know."""
    gradient: Tensor
    """That of the objective without g."""
    curvatures: np.ndarray
    """The rows' weights in the parties' blocks of the Hessian, with a column for each output."""
    s: Tensor
    """The last steps, oldest first, as (hosted, pairs, width)."""
    y: Tensor
    """The change of the gradient in each of those steps."""
    sy: np.ndarray
    """The products s_i·y_j for i ≤ j. Those of the newest pair are still to be added up."""
    decrease: float = np.inf
    """What the last direction was expected to gain."""
    failures: int = 0
    """The number of steps in a row that taught nothing."""
    settled: bool = False
    """Whether the gradient is lost in rounding, or even a step without any memory has taught nothing."""


class BlockDescent:
    """The steps of the method. Work is counted in `counted`, if that is given."""

    def __init__(
        self,
        problem: Vertical,
        network: Network,
        counted: Vertical | None = None,
        memory: int | None = None,
        h: LossCoupling | None = None,
    ) -> None:
        self.problem, self.network, self._counted = problem, network, counted
        self.memory = memory or int(np.clip(5e6 / (problem.size * problem.width), 10, 100))
        self.columns, self.g, self.h = problem.columns, problem.g, h or problem.h
        self.ridges, self.l1 = problem.l2 * problem.held, self.g.l1 * problem.held
        self.kinked = problem.held & bool(self.g)
        self._weights = to_numpy(self.h.weights)
        self._sizes = np.sqrt(self.columns.squares(self._weights))
        self._blocks: tuple[np.ndarray, list[list[Moments]]] | None = None

    def start(self, x: np.ndarray, z: np.ndarray) -> Point:
        """The point x, whose predictions are z, without any memory."""
        nothing, gradient = torch.zeros(len(x), 0, x.shape[1], dtype=torch.float64), self._gradient(x, z)
        self._count_blocks()
        return Point(torch.tensor(x), z, torch.tensor(gradient), self._curvatures(z), nothing, nothing, np.eye(0))

    def direction(self, point: Point) -> tuple[Point, np.ndarray | None]:
        """The direction Δ = −B∇F, or None if the point is optimal. It takes two sums of inner products.

        B is in the compact form of Byrd, Nocedal and Schnabel (1994), which has the two loops as triangular systems.
        """
        from scipy.linalg import solve_triangular

        x, gradient, s, y = map(to_numpy, (point.x, point.gradient, point.s, point.y))
        slope = self._least_slope(x, gradient)
        newest = y[:, -1] if y.size else 0 * x
        steep = np.count_nonzero(abs(slope) > self._rounding(x, point))
        along, products, moving = self._sums(_products(s, slope), _products(s, newest), steep)

        point = _with_newest(point, products)
        if not moving or point.failures > 1:
            return replace(point, settled=True), None
        if not point.sy.size:
            return point, self._own_step(x, gradient, point.curvatures)
        alphas = solve_triangular(point.sy, along)
        own = self._own_step(x, gradient - alphas @ y, point.curvatures)
        (bent,) = self._sums(_products(y, own))
        direction = own - solve_triangular(point.sy, point.sy.diagonal() * alphas + bent, trans="T") @ s
        return point, self._within_signs(x, direction, np.sign(x + own), point.curvatures) if self.g else direction

    def _within_signs(
        self, x: np.ndarray, direction: np.ndarray, signs: np.ndarray, curvatures: np.ndarray
    ) -> np.ndarray:
        """The direction, which took the l1 term for linear with these signs, mended where x + Δ has another.

        A weight that crosses zero meets a slope that is greater by 2·l1, and so stops earlier, or at zero.
        """
        diagonal = np.ones(self.columns.shape)
        for party, blocks in enumerate(self._factored(curvatures)):
            for output, block in enumerate(blocks):
                diagonal[party, : len(block.means), output] = np.square(np.atleast_2d(block.root)).sum(axis=0)
        beyond = np.maximum(-signs * (x + direction) - 2 * self.l1 / diagonal.reshape(x.shape), 0)
        mended = -signs * beyond * (self.g.domain == "all") - x
        return np.where(self.kinked & (signs * (x + direction) <= 0), mended, direction)

    def search(self, point: Point, direction: np.ndarray) -> tuple[float, np.ndarray, float]:
        """The length α, the direction's predictions Σ A_i Δ_i, and the slope at α = 0.

        One sum brings the predictions and the penalties' terms. With those, each party searches the line by itself.
        """
        x, h = to_numpy(point.x), self.h
        self._count("matrix")
        terms = torch.from_numpy(self.columns.forward(direction))
        way, tilt, bend, zeroed, crossing = self._sums(
            (self._counted._reported(terms) if self._counted else terms).sum(0),
            np.vdot(self.ridges * x, direction) + penalty_change(self.l1, x, direction),
            np.vdot(self.ridges * direction, direction),
            np.count_nonzero(self.kinked & (x != 0) & (x + direction == 0)),
            [np.count_nonzero(self.kinked & (x * (x + each * direction) < 0)) for each in LENGTHS] if self.g else [],
        )
        z, t = torch.from_numpy(point.z), torch.from_numpy(way)

        def slopes(lengths: np.ndarray) -> np.ndarray:
            """The l1 term counts by its chord, below which it lies up to α = 1, and until a sign changes."""
            return [float(h.gradient(z + length * t) @ t) for length in lengths] + tilt + bend * lengths

        first, middle, last = slopes(np.array([0, 0.5, 1]))
        if not first < 0:
            return 0.0, way, first
        if zeroed and middle + last < 0:  # the full step falls, and only it gives exact zeros
            return 1.0, way, first
        longest = LENGTHS[crossing == 0].max(initial=1.0) if self.g else np.inf
        if h.loss.quadratic:
            return min(-first / (self._weights @ way**2 + bend), longest), way, first
        return line_search(slopes, first, longest, kink=False), way, first

    def moved(self, point: Point, direction: np.ndarray, length: float, way: np.ndarray, slope: float) -> Point:
        """The point after the step s = αΔ, with the pair (s, y) in its memory."""
        step, z = length * direction, point.z + length * way
        x = to_numpy(point.x) + step
        gradient = self._gradient(x, z)
        pair = step, gradient - to_numpy(point.gradient)
        s, y = (
            torch.cat([kept.cpu(), torch.from_numpy(new)[:, None]], 1)[:, -self.memory :]
            for kept, new in zip((point.s, point.y), pair, strict=True)
        )
        dropped = len(point.sy) + 1 - s.shape[1]
        curvatures = self._curvatures(z)
        if abs(curvatures - point.curvatures).sum() <= RENEWED_FROM * curvatures.sum():
            curvatures = point.curvatures
        else:
            self._count_blocks()
        sy = np.pad(point.sy[dropped:, dropped:], (0, 1))
        return Point(torch.tensor(x), z, torch.tensor(gradient), curvatures, s, y, sy, abs(slope) / 2, point.failures)

    def step(self, point: Point) -> Point:
        point, direction = self.direction(point)
        return point if direction is None else self.moved(point, direction, *self.search(point, direction))

    def _count(self, oracle: str, times: int = 1) -> None:
        if self._counted:
            self._counted.count(oracle, times=times)

    def _count_blocks(self) -> None:
        """Charge for the blocks when they fall due, so that a resumed run, which forms them again, counts the same."""
        if max(self.problem.widths) > FULL_UP_TO * self.columns.outputs + self.g.free:
            self._count("matrix", 2)
        else:
            self._count("hessian")
            self._count("factorization")

    def _sums(self, *parts: ArrayLike) -> list[np.ndarray]:
        return in_one_message(lambda vector: self.network.sum(vector[None]), parts)

    def _gradient(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        self._count("matrix")
        return self.columns.adjoint(self.h.gradient(torch.from_numpy(z)).numpy()) + self.ridges * x

    def _curvatures(self, z: np.ndarray) -> np.ndarray:
        """With a floor, since the blocks must be factored even where the loss is flat."""
        found = np.nan_to_num(self.h.curvatures(torch.from_numpy(z)).numpy(), posinf=0)
        return self._weights[:, None] * (found + (max(1e-9 * found.mean(), 1e-100) if found.any() else 1.0))

    def _least_slope(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The shortest subgradient of the objective."""
        at_zero = np.sign(gradient) * np.maximum(abs(gradient) - self.l1, 0)
        if self.g.domain != "all":
            at_zero = np.where(self.kinked, np.minimum(at_zero, 0), at_zero)
        return np.where(x == 0, at_zero, gradient + self.l1 * np.sign(x))

    def _rounding(self, x: np.ndarray, point: Point) -> np.ndarray:
        """What the rounding of the rows' slopes and predictions can add to each entry of the gradient."""
        slopes = self.h.slopes(torch.from_numpy(point.z)).numpy()
        moved = point.curvatures / self._weights[:, None] * point.z.reshape(slopes.shape)
        size = np.sqrt((self._weights @ (slopes**2 + moved**2)).sum())
        return 100 * EPS * (size * self._sizes + abs(self.ridges * x))

    def _own_step(self, x: np.ndarray, gradient: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
        """The step of the starting matrix: each party's proximal Newton step in its own weights, output by output."""
        columns = self.columns
        x, gradient, found = x.reshape(columns.shape), gradient.reshape(columns.shape), np.zeros(columns.shape)
        self._count("solve")
        for party, (width, blocks) in enumerate(zip(columns.widths, self._factored(curvatures), strict=True)):
            for output, block in enumerate(blocks):
                weights, slope = x[party, :width, output], gradient[party, :width, output]
                level = gradient[party, -1, output] if columns.intercept else 0.0
                move = _minimize(block.root, slope - level * block.means, weights, replace(self.g, free=0))
                found[party, :width, output] = move
                if columns.intercept:  # each party takes its share of the intercept's step
                    found[party, -1, output] = -level / (self.problem.size * block.mass) - block.means @ move
        if columns.outputs > 1:  # a rise in every class changes no probability
            unbent = slice(columns.shape[1] - columns.intercept if self.g else 0, None)
            found[:, unbent] -= found[:, unbent].mean(axis=2, keepdims=True)
        return found.reshape(len(found), -1)

    def _factored(self, curvatures: np.ndarray) -> list[list[Moments]]:
        """Each hosted party's block of the Hessian, for each output."""
        if self._blocks is None or not np.array_equal(self._blocks[0], curvatures):
            l2, weights = self.problem.l2, np.ascontiguousarray(curvatures.T)
            blocks = [
                [self.columns.moments(party, each, l2, full=width <= FULL_UP_TO) for each in weights]
                for party, width in enumerate(self.columns.widths)
            ]
            self._blocks = curvatures, blocks
        return self._blocks[1]


def _products(pairs: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """The hosted parties' part of the inner product of a vector with each of the pairs' vectors."""
    return np.einsum("ikd,id->k", pairs, vector)


def _with_newest(point: Point, products: np.ndarray) -> Point:
    """The point with the products of its newest pair; or without any memory, if that pair has taught nothing."""
    if not products.size:
        return point
    if not 0 < products[-1] < np.inf:
        return replace(point, s=point.s[:, :0], y=point.y[:, :0], sy=np.eye(0), failures=point.failures + 1)
    return replace(point, sy=np.column_stack([point.sy[:, :-1], products]), failures=0)


def _minimize(root: np.ndarray, slope: np.ndarray, x: np.ndarray, g: Regularizer) -> np.ndarray:
    """argmin slope·Δ + ½‖RΔ‖² + g(x + Δ), for a triangular or diagonal R."""
    from scipy.linalg import solve_triangular

    if root.ndim == 1:
        steps = root**-2
        if not g:
            return -steps * slope
        return g.prox(torch.from_numpy(x - steps * slope), torch.from_numpy(steps)).numpy() - x
    image = solve_triangular(root, slope, trans="T", check_finite=False)
    return minimize_quadratic(root, image, x, g) if g else -solve_triangular(root, image, check_finite=False)
