"""A linear model's losses added up at one common model, in closed form."""

import copy
from collections.abc import Callable
from functools import cached_property, reduce
from typing import Self

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from fedpd.functions.linalg import Matrix, dense
from fedpd.functions.losses import Loss, Softmax, finite_curvature
from fedpd.functions.newton import Gradient
from fedpd.oracles.blocks import KERNELS_FROM
from fedpd.oracles.total import Hessian, Total

CHUNK = 2**20
"""About how many numbers of a product with the rows are held at once."""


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
    ) -> None:
        self.offset = offset
        self.rows, self.target, self.weights, self.loss, self.ridges = rows, target, weights, loss, ridges
        self.width, self.quadratic = len(ridges), loss.quadratic
        self._y, self._last = torch.tensor(target, dtype=torch.float64), [np.empty(0), np.empty(0)]
        self.looks_ahead = loss.target == "number" and loss.outputs == 1 and loss.smooth and not loss.quadratic
        self.column_sizes = np.sqrt(squares(rows, weights)).repeat(loss.outputs)
        self._kernels = None
        if not isinstance(rows, np.ndarray) and rows.nnz >= KERNELS_FROM:
            from fedpd.kernels.pooled_rows import PooledRows

            self._kernels = PooledRows(rows)

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """Aᵀ diag(weights) A."""
        rows = self.rows
        if isinstance(rows, np.ndarray):
            return reduce(np.add, ((rows[part].T * weights[part]) @ rows[part] for part in _chunks(*rows.shape)))
        return self._kernels.gram(weights) if self._kernels else (rows.T @ (sp.diags_array(weights) @ rows)).toarray()

    def contrasts(self, z: np.ndarray) -> np.ndarray:
        """For softmax, the outputs less their mean along axis 1, which it ignores. For other losses, z."""
        return z - z.mean(axis=1, keepdims=True) if isinstance(self.loss, Softmax) else z

    @cached_property
    def least_loss(self) -> float:
        """That of predictions which equal their targets."""
        return self.mean(self.at(self.loss.value, self._y.numpy()))

    def with_loss(self, loss: Loss) -> "LinearTotal":
        other = copy.copy(self)
        other.loss = loss
        vars(other).pop("bound", None)
        return other

    def take(self, rows: np.ndarray, factor: float = 1.0) -> Self:
        """The sum over some of the rows, with their weights times a factor."""
        offset, weights = None if self.offset is None else self.offset[rows], factor * self.weights[rows]
        return type(self)(self.rows[rows], self.target[rows], weights, self.loss, self.ridges, offset)

    def added_by(self, rows: np.ndarray, x: np.ndarray) -> float:
        """What the rows of a mask add to the loss of the others."""
        return float(self.weights[rows] @ self.at(self.loss.value, self.predictions(x))[rows])

    def without(self, columns: np.ndarray) -> Self:
        """With zeros in the columns of a mask, so that no step moves their weights."""
        rows = self.rows @ sp.diags_array(1.0 - columns)
        return type(self)(rows, self.target, self.weights, self.loss, self.ridges, self.offset)

    def shifted(self, z: np.ndarray) -> np.ndarray:
        return z if self.offset is None else z + self.offset

    def forward(self, x: np.ndarray) -> np.ndarray:
        return self.rows @ (x if self.loss.outputs == 1 else x.reshape(-1, self.loss.outputs))

    def predictions(self, x: np.ndarray) -> np.ndarray:
        """`forward` plus the offset, kept for the model that was last asked about."""
        if not np.array_equal(self._last[0], x):
            self._last[:] = x.copy(), self.shifted(self.forward(x))
        return self._last[1]

    def adjoint(self, slopes: np.ndarray) -> np.ndarray:
        """Σ_j c_j slopes_j a_j."""
        if self._kernels and slopes.ndim == 1:
            return self._kernels.adjoint(slopes * self.weights)
        return (self.rows.T @ (slopes.T * self.weights).T).ravel()

    def at(self, function: Callable[[Tensor, Tensor], Tensor], z: np.ndarray) -> np.ndarray:
        """One of the loss's functions, at a prediction for each row."""
        return function(torch.from_numpy(z), self._y).numpy()

    def curvatures(self, z: np.ndarray) -> np.ndarray:
        return finite_curvature(self.loss, torch.from_numpy(z), self._y).numpy()

    def mean(self, values: np.ndarray) -> float:
        """Σ_j c_j values_j, also over the outputs."""
        return float((self.weights @ values).sum())

    def value(self, x: np.ndarray) -> float:
        return self.mean(self.at(self.loss.value, self.predictions(x))) + float(self.ridges @ x**2) / 2

    def gradient(self, x: np.ndarray) -> Gradient:
        slopes, pull = self.at(self.loss.derivative, self.predictions(x)), self.ridges * x
        terms = self.mean(slopes**2) ** 0.5 * self.column_sizes + abs(pull)
        return Gradient(self.adjoint(slopes) + pull, terms, self.value(x))

    def gradients(self, x: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The gradient in parts, for clients that hold `sizes` rows each."""
        slopes = self.at(self.loss.derivative, self.predictions(x)).reshape(len(self.target), -1).T * self.weights
        layout = np.arange(len(self.target)), np.cumsum([0, *sizes])
        parts = np.stack([dense(sp.csr_array((each, *layout)) @ self.rows) for each in slopes], axis=2)
        return parts.reshape(len(sizes), -1) + self.ridges * x / len(sizes)

    def hessian(self, x: np.ndarray, moved: np.ndarray | None = None) -> "RowHessian":
        z = self.predictions(x)
        curvatures = self.curvatures(z)
        if moved is not None and self.looks_ahead:
            # A robust loss bends only near the target, so its Hessian is blind to the rows that are about to get there.
            reach = abs(self.forward(moved)) / 2
            span = (abs(z - self.target) + reach) ** 2
            ahead = abs(self.at(self.loss.derivative, z)) * reach / np.where(span > 0, span, 1)
            curvatures = np.maximum(curvatures, np.minimum(ahead, self.bound))
        return RowHessian(self, curvatures)

    @cached_property
    def bound(self) -> float:
        """The loss's largest curvature, or 1 if it has none."""
        return bound if 0 < (bound := self.loss.curvature_bound()) < np.inf else 1.0

    def typical_hessian(self, x: np.ndarray) -> Hessian:
        if self.loss.outputs > 1:
            return self.hessian(0 * x)
        return RowHessian(self, np.full(len(self.target), self.bound))

    def slopes(self, x: np.ndarray, direction: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        z, way = self.predictions(x), self.forward(direction)
        weighted = (way.T * self.weights).T
        found = [np.vdot(self.at(self.loss.derivative, z + length * way), weighted) for length in lengths]
        return np.array(found) + self.ridges @ (x * direction) + lengths * (self.ridges @ direction**2)

    def kept_curvature(self, x: np.ndarray, step: np.ndarray) -> tuple[float, float]:
        """The rows' curvature along a step: what is left of it at twice the step, and what there is at x."""
        z, t = self.predictions(x), self.contrasts(self.forward(step))

        def bent(at: np.ndarray) -> np.ndarray:
            curvatures = self.curvatures(at)
            return curvatures * t**2 if t.ndim == 1 else np.einsum("jk,jkm,jm->j", t, curvatures, t)

        here, ulps = bent(z), 8 * self.eps * abs(z)
        return self.mean(np.minimum(here, np.maximum(bent(z + 2 * t + ulps), bent(z + 2 * t - ulps)))), self.mean(here)

    def trends(self, z: np.ndarray, t: np.ndarray, negligible: float) -> tuple[int, int]:
        """If the predictions z go on along t for ever: how many losses rise in the end, and how many keep falling."""
        reach = abs(t).max(axis=1)
        unit = t / np.where(reach > 0, reach, 1)[:, None]

        def slopes(at: np.ndarray) -> np.ndarray:
            return (self.at(self.loss.derivative, at[:, 0] if at.shape[1] == 1 else at).reshape(t.shape) * unit).sum(1)

        far = slopes(z + 1e30 * unit)
        far = np.where(np.isnan(far), slopes(z + 300 * unit), far)
        return int(np.sum(~(far <= negligible * (self.loss.outputs > 1)))), int(np.sum(slopes(20 * unit) < -1e-30))

    def score_products(self, x: np.ndarray, basis: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Σ_j factors_j c_j s_j s_jᵀ, where s_j is the gradient of row j's loss in the coordinates of `basis`."""
        slopes = self.at(self.loss.derivative, self.predictions(x)).reshape(len(self.target), -1)
        return basis.T @ RowHessian(self, factors[:, None, None] * slopes[:, :, None] * slopes[:, None]).times(basis)


class RowHessian(Hessian):
    """Σ_j c_j h_j a_j a_jᵀ + diag(ridges), where h_j is a number or a matrix over the outputs."""

    def __init__(self, total: LinearTotal, curvatures: np.ndarray) -> None:
        self._total, self._outputs = total, total.loss.outputs
        self._weights = curvatures.reshape(-1, self._outputs, self._outputs) * total.weights[:, None, None]
        self._pinned = False
        faint = (1e-6 if total.loss.target == "number" else 1e-16) * total.bound
        self.idle_rows = int(np.count_nonzero(abs(curvatures) <= faint))

    def pinned(self) -> Hessian:
        if not isinstance(self._total.loss, Softmax):
            return self
        other = copy.copy(self)
        other._weights = self._weights + self._weights.trace(axis1=1, axis2=2)[:, None, None] / self._outputs**2
        other._pinned = True
        return other

    def matrix(self) -> np.ndarray:
        columns, outputs = self._total.rows.shape[1], self._outputs
        matrix = np.empty((columns, outputs, columns, outputs))
        for k, m in zip(*np.tril_indices(outputs), strict=True):
            matrix[:, k, :, m] = matrix[:, m, :, k] = self._total.gram(self._weights[:, k, m])
        matrix.flat[:: columns * outputs + 1] += self._total.ridges
        return matrix.reshape(columns * outputs, -1)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        rows, image = self._total.rows, self._total.ridges[:, None] * vectors
        by_column = vectors.reshape(rows.shape[1], -1)
        for part in _chunks(rows.shape[0], by_column.shape[1]):
            block = rows[part] if part.stop - part.start < rows.shape[0] else rows
            z = (block @ by_column).reshape(block.shape[0], self._outputs, -1)
            if self._outputs == 1:
                bent = self._weights[part] * z
            else:  # a rise in every class changes nothing, and must not seem to by rounding
                bent = self._weights[part] @ (z if self._pinned else self._total.contrasts(z))
            image += (block.T @ bent.reshape(len(z), -1)).reshape(vectors.shape)
        return image

    def diagonal(self) -> np.ndarray:
        return squares(self._total.rows, self._weights.diagonal(axis1=1, axis2=2).T).T.ravel() + self._total.ridges


def squares(rows: Matrix, weights: np.ndarray) -> np.ndarray:
    """Σ_j weights_j a_j², entry by entry."""
    if not isinstance(rows, np.ndarray):
        return weights @ rows.power(2)
    return reduce(np.add, (weights[..., part] @ np.square(rows[part]) for part in _chunks(*rows.shape)))


def _chunks(rows: int, width: int) -> list[slice]:
    height = max(256, CHUNK // width)
    return [slice(start, start + height) for start in range(0, rows, height)]
