"""A linear model's losses added up at one common model, in closed form."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from fedpd.functions.linalg import Matrix, chunks, dense
from fedpd.functions.losses import Logistic, Loss, Poisson, Softmax, Squared, finite_curvature
from fedpd.limits import require_memory
from fedpd.problems.oracles.products import Products
from fedpd.problems.oracles.total import Blurred, Cells, Gradient, Hessian, Total

if TYPE_CHECKING:
    from fedpd.kernels.pooled_rows import Losses

COMPILED_LOSSES = (Squared, Logistic, Poisson)
"""In the order of their numbers in `kernels/row_losses.py`."""
FEW_CLASSES = 10
"""The most classes for which each pair gets a Gram matrix of its own, as suits sparse rows."""


class LinearTotal(Total):
    """Σ_j c_j ℓ(a_j·x + offset_j, y_j) + ½ Σ_k ridges_k x_k². With K outputs, x is a flat matrix of K columns."""

    def __init__(
        self,
        rows: Matrix,
        target: np.ndarray,
        weights: np.ndarray,
        loss: Loss,
        ridges: np.ndarray,
        offset: np.ndarray | None = None,
        cells: Cells | None = None,
    ) -> None:
        """`cells` are given at an organisation, whose Hessians must hide the small ones."""
        self.products, self.offset, self.cells = Products(rows), offset, cells
        self.rows, self._kernels = self.products.rows, self.products.kernels
        self.target, self.weights, self.loss, self.ridges = target, weights, loss, ridges
        self.width, self.quadratic = len(ridges), loss.quadratic and not (cells and cells.weighted)
        self._y = torch.from_numpy(np.require(target, np.float64, ["C", "W"]))
        self.looks_ahead = loss.target == "number" and loss.outputs == 1 and loss.smooth and not loss.quadratic
        self._here: dict[str, Any] = {}
        """What is known at the model `x` that was last asked about. The method and the monitor ask about the same."""
        self._typical: dict[str, Any] = {}
        self.shortcut: Callable[[np.ndarray], dict[str, Any]] | None = None
        """A quicker way to the `value`, the `squares` and the `vector` at a model, if the clients' blocks offer one."""
        self._by_newton = False
        """Whether a Hessian was formed at that model. The next one's then comes from the same pass as its gradient."""

    @cached_property
    def _compiled(self) -> "Losses | None":
        """The losses as the kernels take them, if they have this one."""
        if self._kernels is None or type(self.loss) not in COMPILED_LOSSES:
            return None
        from fedpd.kernels.pooled_rows import Losses, plain

        arrays = self.target, self.weights, np.empty(0) if self.offset is None else self.offset
        return Losses(COMPILED_LOSSES.index(type(self.loss)), *map(plain, arrays))

    @cached_property
    def column_sizes(self) -> np.ndarray:
        return np.sqrt(self.products.squares(self.weights)).repeat(self.loss.outputs)

    def contrasts(self, z: np.ndarray) -> np.ndarray:
        """For softmax, the outputs less their mean along axis 1, which it ignores. For other losses, z."""
        return z - z.mean(axis=1, keepdims=True) if isinstance(self.loss, Softmax) else z

    @cached_property
    def least_loss(self) -> float:
        """That of predictions which equal their targets."""
        return self.mean(self.at(self.loss.value, self._y.numpy()))

    def with_loss(self, loss: Loss) -> "LinearTotal":
        other = copy.copy(self)
        other.loss, other._typical, other.shortcut = loss, {}, None
        other._here = {key: value for key, value in self._here.items() if key in ("x", "z") and not self._kernels}
        for derived in ("bound", "_compiled"):
            vars(other).pop(derived, None)
        return other

    def take(self, rows: np.ndarray, factor: float = 1.0) -> Self:
        """The sum over some of the rows, with their weights times a factor."""
        offset, weights = None if self.offset is None else self.offset[rows], factor * self.weights[rows]
        cells = self.cells and self.cells.take(rows)
        return type(self)(self.rows[rows], self.target[rows], weights, self.loss, self.ridges, offset, cells)

    def added_by(self, rows: np.ndarray, x: np.ndarray) -> float:
        """What the rows of a mask add to the loss of the others."""
        return float(self.weights[rows] @ self.at(self.loss.value, self.predictions(x))[rows])

    def without(self, columns: np.ndarray) -> Self:
        """With zeros in the columns of a mask, so that no step moves their weights."""
        rows = self.rows @ sp.diags_array(1.0 - columns)
        return type(self)(rows, self.target, self.weights, self.loss, self.ridges, self.offset, self.cells)

    def shifted(self, z: np.ndarray) -> np.ndarray:
        return z if self.offset is None else z + self.offset

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self.products.forward(x if self.loss.outputs == 1 else x.reshape(-1, self.loss.outputs))

    def _known(self, x: np.ndarray, name: str, compute: Callable[[], Any]) -> Any:
        """Something at the model x. The kernels find all of it in one pass. Without them, each when it is asked for."""
        if "x" not in self._here or not np.array_equal(self._here["x"], x):
            self._here = {"x": x.copy()}
            if self.shortcut and name in ("value", "squares", "vector"):
                self._here |= self.shortcut(x)
        if name not in self._here and "z" not in self._here:
            if self._kernels and self._compiled:
                self._here |= self._kernels.evaluate(self._compiled, x, self._by_newton and not self.quadratic)
            self._by_newton = False
        if name not in self._here:
            self._here[name] = compute()
        return self._here[name]

    def predictions(self, x: np.ndarray) -> np.ndarray:
        """`forward` plus the offset."""
        return self._known(x, "z", lambda: self.shifted(self.forward(x)))

    def _row_slopes(self, x: np.ndarray) -> np.ndarray:
        return self._known(x, "slopes", lambda: self.at(self.loss.derivative, self.predictions(x)))

    def squared_slopes(self, x: np.ndarray) -> float:
        """Σ_j c_j ℓ′²."""
        return self._known(x, "squares", lambda: self.mean(self._row_slopes(x) ** 2))

    def row_curvatures(self, x: np.ndarray) -> np.ndarray:
        return self._known(x, "curvatures", lambda: self.curvatures(self.predictions(x)))

    def adjoint(self, slopes: np.ndarray) -> np.ndarray:
        """Σ_j c_j slopes_j a_j."""
        return self.products.adjoint((slopes.T * self.weights).T).ravel()

    def at(self, function: Callable[[Tensor, Tensor], Tensor], z: np.ndarray) -> np.ndarray:
        """One of the loss's functions, at a prediction for each row."""
        if z.ndim == 1:
            return function(torch.from_numpy(z), self._y).numpy()
        return np.concatenate([function(torch.from_numpy(z[rows]), self._y[rows]).numpy() for rows in _pieces(z)])

    def curvatures(self, z: np.ndarray) -> np.ndarray:
        """Each row's ℓ″. With several classes, the diagonal of that matrix."""
        if isinstance(loss := self.loss, Softmax):
            return self.at(lambda z, _: loss.variances(z.softmax(1)), z)
        return finite_curvature(self.loss, torch.from_numpy(z), self._y).numpy()

    def mean(self, values: np.ndarray) -> float:
        """Σ_j c_j values_j, also over the outputs."""
        return float((self.weights @ values).sum())

    def value(self, x: np.ndarray) -> float:
        losses = self._known(x, "value", lambda: self.mean(self.at(self.loss.value, self.predictions(x))))
        return losses + float(self.ridges @ x**2) / 2

    def slope(self, x: np.ndarray) -> np.ndarray:
        """The gradient's vector alone."""
        return self._known(x, "vector", lambda: self.adjoint(self._row_slopes(x))) + self.ridges * x

    def gradient(self, x: np.ndarray) -> Gradient:
        terms = self.squared_slopes(x) ** 0.5 * self.column_sizes + abs(self.ridges * x)
        return Gradient(self.slope(x), terms, self.value(x))

    def gradients(self, x: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The gradient in parts, for clients that hold `sizes` rows each."""
        slopes = self.row_scores(x).T
        layout = np.arange(len(self.target)), np.cumsum([0, *sizes])
        parts = np.stack([dense(sp.csr_array((each, *layout)) @ self.rows) for each in slopes], axis=2)
        return parts.reshape(len(sizes), -1) + self.ridges * x / len(sizes)

    def hessian(self, x: np.ndarray, moved: np.ndarray | None = None) -> "RowHessian":
        curvatures = self.row_curvatures(x)
        if self.loss.outputs > 1:
            return SoftmaxHessian(self, _chances(self.predictions(x)), curvatures, self._here)
        if moved is None or not self.looks_ahead:
            return RowHessian(self, curvatures, self._typical if self.quadratic and self.bound == 1 else self._here)
        # A robust loss bends only near the target, so its Hessian is blind to the rows that are about to get there.
        reach = abs(self.forward(moved)) / 2
        span = (abs(self.predictions(x) - self.target) + reach) ** 2
        ahead = abs(self._row_slopes(x)) * reach / np.where(span > 0, span, 1)
        return RowHessian(self, np.maximum(curvatures, np.minimum(ahead, self.bound)))

    @cached_property
    def bound(self) -> float:
        """The loss's largest curvature, or 1 if it has none."""
        return bound if 0 < (bound := self.loss.curvature_bound()) < np.inf else 1.0

    def typical_hessian(self, x: np.ndarray) -> Hessian:
        if self.loss.outputs > 1:
            return self.hessian(0 * x)
        return RowHessian(self, np.full(len(self.target), self.bound), self._typical)

    def slopes(self, x: np.ndarray, direction: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        z, slopes = self.predictions(x), self.ridges @ (x * direction) + lengths * (self.ridges @ direction**2)
        if self._kernels and self._compiled:
            return self._kernels.slopes(self._compiled, z, direction, lengths) + slopes
        way = self.forward(direction)
        for rows in _pieces(z):
            weighted, y = (way[rows].T * self.weights[rows]).T, self._y[rows]
            moved = (torch.from_numpy(z[rows] + length * way[rows]) for length in lengths)
            slopes = slopes + [np.vdot(self.loss.derivative(each, y).numpy(), weighted) for each in moved]
        return slopes

    @property
    def steady(self) -> bool:
        """Whether a move of t in the predictions changes no row's curvature by more than the factor exp(2·max|t|)."""
        return self.quadratic or type(self.loss) in (Logistic, Poisson, Softmax)

    def kept_curvature(self, x: np.ndarray, step: np.ndarray) -> tuple[float, float]:
        """The rows' curvature along a step: what is left of it at twice the step, and what there is at x."""
        z, t = self.predictions(x), self.contrasts(self.forward(step))

        def bent(at: np.ndarray, t: np.ndarray) -> np.ndarray:
            if t.ndim == 1:
                return self.curvatures(at) * t**2
            chances = _chances(at)
            return (chances * _deviations(chances, t[:, :, None])[:, :, 0] ** 2).sum(axis=1)

        def kept_and_here(z: np.ndarray, t: np.ndarray) -> np.ndarray:
            here, ulps = bent(z, t), 8 * self.eps * abs(z)
            return np.array([np.minimum(here, np.maximum(bent(z + 2 * t + ulps, t), bent(z + 2 * t - ulps, t))), here])

        kept, here = np.hstack([kept_and_here(z[rows], t[rows]) for rows in _pieces(z)])
        return self.mean(kept), self.mean(here)

    def trends(self, z: np.ndarray, t: np.ndarray, negligible: float) -> tuple[int, int]:
        """If the predictions z go on along t for ever: how many losses rise in the end, and how many keep falling."""
        reach = abs(t).max(axis=1)
        unit = t / np.where(reach > 0, reach, 1)[:, None]

        def slopes(at: np.ndarray) -> np.ndarray:
            return (self.at(self.loss.derivative, at[:, 0] if at.shape[1] == 1 else at).reshape(t.shape) * unit).sum(1)

        far = slopes(z + 1e30 * unit)
        far = np.where(np.isnan(far), slopes(z + 300 * unit), far)
        return int(np.sum(~(far <= negligible * (self.loss.outputs > 1)))), int(np.sum(slopes(20 * unit) < -1e-30))

    def row_scores(self, x: np.ndarray) -> np.ndarray:
        """c_j ℓ′_j, with a column for each output."""
        return self._row_slopes(x).reshape(len(self.target), -1) * self.weights[:, None]

    def cluster_scores(self, x: np.ndarray, basis: np.ndarray, members: sp.csr_array) -> np.ndarray:
        """For each row of `members`, Σ_j members_j c_j s_j."""
        slopes = self.row_scores(x).T
        by_output = basis.reshape(-1, len(slopes), basis.shape[1])
        return np.sum([(members * each) @ self.rows @ by_output[:, k] for k, each in enumerate(slopes)], axis=0)

    def score_products(self, x: np.ndarray, basis: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Σ_j factors_j c_j s_j s_jᵀ, where s_j is the gradient of row j's loss in the coordinates of `basis`."""
        slopes = self._row_slopes(x)
        if slopes.ndim == 1:
            return basis.T @ RowHessian(self, factors * slopes**2).times(basis)
        return basis.T @ (self.outer_gram(slopes, factors * self.weights) + np.diag(self.ridges)) @ basis

    def outer_gram(self, factors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Σ_j weights_j b_j b_jᵀ, where b_j has the product of each entry of a_j with each of factors_j."""
        columns, outputs = self.rows.shape[1], factors.shape[1]
        gram = np.zeros((self.width, self.width))
        if outputs <= FEW_CLASSES:
            blocks = gram.reshape(columns, outputs, columns, outputs)
            for k, m in zip(*np.tril_indices(outputs), strict=True):
                blocks[:, k, :, m] = blocks[:, m, :, k] = self.products.gram(weights * factors[:, k] * factors[:, m])
            return gram
        for part in chunks(len(weights), self.width, 2**22):
            rows = dense(self.rows[part]) * np.sqrt(weights[part])[:, None]
            products = (rows[:, :, None] * factors[part, None]).reshape(len(rows), -1)
            gram += products.T @ products
        return gram


class RowHessian(Hessian):
    """Σ_j c_j h_j a_j a_jᵀ + diag(ridges), where h_j is the curvature of row j's loss."""

    centred = False
    """Whether it ignores a shift of the columns."""

    def __init__(self, total: LinearTotal, curvatures: np.ndarray, known: dict[str, Any] | None = None) -> None:
        """The first term is kept in `known`, as its `gram`."""
        self._total, self._outputs, self._curvatures = total, total.loss.outputs, curvatures
        self._known = {} if known is None else known

    @cached_property
    def _diagonals(self) -> np.ndarray:
        """The diagonal of each c_j h_j, with a column for each output."""
        return self._curvatures.reshape(-1, self._outputs) * self._total.weights[:, None]

    @property
    def _weights(self) -> np.ndarray:
        """Each c_j h_j as a matrix."""
        return self._diagonals[:, :, None]

    @cached_property
    def idle_rows(self) -> int:  # type: ignore[override]
        faint = (1e-6 if self._total.loss.target == "number" else 1e-16) * self._total.bound
        return 0 if self._curvatures.min() > faint else int(np.count_nonzero(abs(self._curvatures) <= faint))

    def pinned(self) -> "RowHessian":
        return self

    @property
    def even(self) -> bool:
        """Whether all rows have one weight. A cell's entry then tells only its size."""
        weights = self._weights
        return bool((weights == weights[0]).all())

    def blurred(self) -> Blurred | None:
        """This Hessian with its small cells hidden, or None if it has none."""
        cells = self._total.cells
        return cells.blurred(self, self._total.rows, self._weights, self.centred) if cells else None

    def to_send(self) -> Hessian:
        return self if self._total.cells is None or self.even else self.blurred() or self

    def _gram(self) -> np.ndarray:
        return self._total.products.gram(self._diagonals[:, 0])

    def matrix(self) -> np.ndarray:
        if "gram" not in self._known:
            self._known["gram"] = self._gram()
        matrix, self._total._by_newton = self._known["gram"].copy(), True
        matrix.flat[:: len(matrix) + 1] += self._total.ridges
        return matrix

    def times(self, vectors: np.ndarray) -> np.ndarray:
        rows, image = self._total.rows, self._total.ridges[:, None] * vectors
        by_column = vectors.reshape(rows.shape[1], -1)
        if by_column.shape[1] == 1 and (products := self._total.products).kernels:
            return image + products.adjoint(self._diagonals[:, 0] * products.forward(by_column[:, 0]))[:, None]
        for part in chunks(rows.shape[0], by_column.shape[1]):
            block = rows[part] if part.stop - part.start < rows.shape[0] else rows
            z = (block @ by_column).reshape(block.shape[0], self._outputs, -1)
            image += (block.T @ self._bent(z, part).reshape(len(z), -1)).reshape(vectors.shape)
        return image

    def _bent(self, z: np.ndarray, part: slice) -> np.ndarray:
        """c_j h_j z_j for some rows, where z_j has a row for each output."""
        return self._diagonals[part, :, None] * z

    def moments(self) -> tuple[float, np.ndarray, np.ndarray]:
        """The sums of the rows' weights c_j h_j, of c_j h_j a_j and of c_j h_j a_j², for an average output."""
        weights, products = self._diagonals.mean(axis=1), self._total.products
        return float(weights.sum()), products.adjoint(weights), products.squares(weights)

    def output_sums(self) -> tuple[np.ndarray, np.ndarray]:
        """The first two of the `moments` for each output, the second in the order of the weights."""
        weights = self._diagonals
        sums = self._total.products.adjoint(weights[:, 0] if self._outputs == 1 else weights)
        return weights.sum(axis=0), sums.ravel()

    def diagonal(self) -> np.ndarray:
        return self._total.products.squares(self._diagonals.T).T.ravel() + self._total.ridges


class SoftmaxHessian(RowHessian):
    """A `RowHessian` whose h_j is diag(p_j) − p_j p_jᵀ. It holds only the chances p_j and that matrix's diagonal."""

    def __init__(
        self, total: LinearTotal, chances: np.ndarray, variances: np.ndarray, known: dict[str, Any] | None = None
    ) -> None:
        super().__init__(total, variances, known)
        self._chances = chances
        self._pins = np.zeros(len(chances))
        """What is added to every entry of c_j h_j."""

    def pinned(self) -> "SoftmaxHessian":
        other = copy.copy(self)
        other._pins = self._diagonals.sum(axis=1) / self._outputs**2
        other._diagonals, other._known = self._diagonals + other._pins[:, None], self._known.setdefault("pinned", {})
        return other

    @property
    def _weights(self) -> np.ndarray:
        p, outputs = self._chances, np.arange(self._outputs)
        require_memory(2 * p.size * len(outputs), f"hiding small cells among {len(outputs)} classes", "Use fewer.")
        weights = self._pins[:, None, None] - (p.T * self._total.weights).T[:, :, None] * p[:, None]
        weights[:, outputs, outputs] = self._diagonals
        return weights

    def _gram(self) -> np.ndarray:
        total, columns = self._total, self._total.rows.shape[1]
        gram = -total.outer_gram(self._chances, total.weights).reshape(columns, self._outputs, columns, self._outputs)
        if self._pins.any():
            gram += total.products.gram(self._pins)[:, None, :, None]
        for k in range(self._outputs):
            gram[:, k, :, k] = total.products.gram(self._diagonals[:, k])
        return gram.reshape(total.width, -1)

    def corner(self, count: int, width: int) -> np.ndarray:
        total = self._total
        rows, ridges = total.rows[:, -count // self._outputs :], total.ridges[-count:]
        last = LinearTotal(rows, total.target, total.weights, total.loss, ridges)
        return SoftmaxHessian(last, self._chances, self._curvatures).matrix()

    def _bent(self, z: np.ndarray, part: slice) -> np.ndarray:
        weighted = self._chances[part] * self._total.weights[part, None]
        bent = weighted[:, :, None] * _deviations(self._chances[part], z)
        return bent + self._pins[part, None, None] * z.sum(axis=1, keepdims=True) if self._pins.any() else bent


def _pieces(z: np.ndarray) -> list[slice]:
    """The rows of predictions: all at once, or with several classes in pieces that stay in the cache."""
    return chunks(len(z), z.shape[1], 2**17) if z.ndim == 2 else [slice(None)]


def _chances(z: np.ndarray) -> np.ndarray:
    return torch.from_numpy(z).softmax(1).numpy()


def _deviations(chances: np.ndarray, z: np.ndarray) -> np.ndarray:
    """z less its mean under the chances, along axis 1. Taken from the likeliest class, it keeps its digits."""
    z = z - z[np.arange(len(z)), chances.argmax(axis=1)][:, None]
    return z - chances[:, None] @ z
