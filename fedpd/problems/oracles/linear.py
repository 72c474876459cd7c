"""The losses of linear models, in closed form."""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from fedpd.functions.linalg import LANCZOS_STEPS, Matrix, dot, largest_eigenvalues, to_numpy
from fedpd.functions.losses import Hinge, Loss, Softmax, Squared, finite_curvature
from fedpd.functions.regularizer import Regularizer
from fedpd.functions.substitution import Centring, Substitution
from fedpd.problems.oracles.base import LocalLosses
from fedpd.problems.oracles.blocks import Blocks, DenseBlocks, SparseBlocks, block_diagonal, in_best_storage
from fedpd.problems.oracles.linear_total import COMPILED_LOSSES, LinearTotal, RowHessian, SoftmaxHessian
from fedpd.problems.oracles.local_sgd import epoch_order
from fedpd.problems.oracles.total import Cells

if TYPE_CHECKING:
    from fedpd.kernels.sliding import HingeSliding

FEW_ROWS = 8
"""With fewer rows at every client, the ridge is bounded apart, so that Lanczos needs only a step for each row."""


class LinearLosses(LocalLosses):
    """f_i(x) = Σ_j c_j ℓ(a_j·x + offset_j, y_j) + (ridge/2)‖w‖² over client i's rows j, in closed form.

    w is x without its last `free` entries. `stacked` holds the clients' rows one after the other, `sizes` of each;
    or they are its rows `order`. It is not copied, so it must stay as it is.
    An organisation, which is one client, has `cells`.
    """

    sizes: np.ndarray

    def __init__(
        self,
        stacked: Matrix,
        target: np.ndarray,
        weights: np.ndarray,
        sizes: np.ndarray,
        loss: Loss,
        ridge: float,
        free: int,
        like: Tensor,
        order: np.ndarray | None = None,
        offset: np.ndarray | None = None,
        cells: Cells | None = None,
    ) -> None:
        self.loss, self.ridge, self.free, self.like, self.sizes = loss, ridge, free, like, sizes
        self.clients, self.width = len(sizes), stacked.shape[1] * loss.outputs
        self.smooth, self.quadratic = loss.smooth, loss.quadratic
        if isinstance(loss, Softmax):
            self.classes = loss.outputs
        else:
            self.classes = 2 if loss.target == "sign" else 0
        self._given, self._order = in_best_storage(stacked), order
        self._target, self._weights, self._offset, self._cells = target, weights, offset, cells
        self._ridges = like.new_full((self.width,), ridge)
        self._ridges[self.width - free :] = 0

    @property
    def ridges(self) -> Tensor:
        return self._ridges

    # Methods on sums need only `pooled`, so the rows are sorted by client when they are first asked for

    @cached_property
    def blocks(self) -> Blocks:
        return block_diagonal(self._given, self.sizes, self.like, self._order, self.loss.outputs)

    @cached_property
    def target(self) -> Tensor:
        """The targets in the blocks' slots, like `weights` and `offset`. Padding has any valid label."""
        return self.blocks.spread(self._target, self.like, padding=float(self._target[0]))

    @cached_property
    def weights(self) -> Tensor:
        return self.blocks.spread(self._weights, self.like)

    @cached_property
    def offset(self) -> Tensor | None:
        return None if self._offset is None else self.blocks.spread(self._offset, self.like)

    def lay_out(self) -> None:
        _ = self.target, self.weights, self.offset
        if self._evaluate and self.clients * self.width <= self._given.size:
            self.pooled.shortcut = self._at_one_model

    def forget(self) -> None:
        super().forget()
        if "pooled" in vars(self):
            self.pooled.shortcut = None

    def _at_one_model(self, model: np.ndarray) -> dict[str, Any]:
        assert self._evaluate
        sums, vectors, _ = self._evaluate(np.tile(model, (self.clients, 1)))
        value, squares = sums.sum(axis=0).tolist()
        return {"value": value, "squares": squares, "vector": vectors.sum(axis=0)}

    @property
    def mass(self) -> Tensor:
        return self.blocks.client_sums(self.weights)[:, None]

    def divided(self, mass: Tensor) -> "LinearLosses":
        other = self._copy()
        other._weights = self._weights / to_numpy(mass[:, 0]).repeat(self.sizes)
        return other

    def _copy(self) -> "LinearLosses":
        """A copy with the same blocks, but without what was derived from the targets and weights."""
        other, kind = copy.copy(self), type(self)
        for derived in [name for name in vars(self) if isinstance(getattr(kind, name, None), cached_property)]:
            delattr(other, derived)
        other.blocks = self.blocks
        return other

    def relabelled(self, clients: np.ndarray, relabel: Callable[[Tensor], Tensor]) -> "LinearLosses":
        signs, theirs = self.loss.outputs == 1, clients.repeat(self.sizes)
        true = self._target[theirs] > 0 if signs else self._target[theirs]
        labels = to_numpy(relabel(torch.as_tensor(true).long()))
        other = self._copy()
        other._target = self._target.copy()
        other._target[theirs] = 2 * labels - 1 if signs else labels
        return other

    # At one common model, in float64 whatever the type of the run

    def _total(self, rows: Matrix, arranged: Callable[[np.ndarray], np.ndarray] = np.asarray) -> LinearTotal:
        ridges = self.clients * self.ridge * (np.arange(self.width) < self.width - self.free)
        offset = None if self._offset is None else arranged(self._offset)
        target, weights = arranged(self._target), arranged(self._weights)
        return LinearTotal(rows, target, weights, self.loss, ridges, offset, self._cells)

    @cached_property
    def total(self) -> LinearTotal:
        in_order = self._order is None or np.array_equal(self._order, np.arange(self._given.shape[0]))
        return self._total(self._given if in_order else self._given[self._order])

    @cached_property
    def _places(self) -> np.ndarray | None:
        """The place of each given row among the clients' rows, if they hold each once and their order is of no use."""
        order, height = self._order, self._given.shape[0]
        if order is None or len(order) != height or not self.smooth:  # a kink has a multiplier for each client's row
            return None
        places = np.full(height, -1)
        places[order] = np.arange(height)
        return None if places.min() < 0 else places

    @cached_property
    def pooled(self) -> LinearTotal:
        """The sum of these losses. If the clients hold each of the given rows once, those stay where they are."""
        places = self._places
        return self.total if places is None else self._total(self._given, lambda values: values[places])

    @property
    def _exact(self) -> bool:
        return self.like.is_cpu and self.like.dtype == torch.float64

    def common_sum(self, model: Tensor) -> Tensor:
        return model.new_tensor([[self.pooled.value(model.numpy())]]) if self._exact else super().common_sum(model)

    def common_gradient(self, model: Tensor) -> Tensor:
        if not self._exact:
            return super().common_gradient(model)
        return torch.from_numpy(self.pooled.slope(model.numpy()))[None]

    def smoothness_scale(self) -> Tensor:
        """A rough smoothness of Σ f_i, from the mean squared column. Every client's L_i would cost tens of passes."""
        squares = float(np.square(self.pooled.column_sizes).mean())
        return self.like.new_tensor([[self.loss.curvature_bound() * squares + self.clients * self.ridge]])

    # With a model for each client

    def _predictions(self, x: Tensor) -> Tensor:
        z = self.blocks.forward(x)
        return z if self.offset is None else z + self.offset

    def value(self, x: Tensor) -> Tensor:
        if self._evaluate:
            values = torch.from_numpy(self._evaluate(x.contiguous().numpy())[0][:, 0])
        else:
            values = self.blocks.client_sums(self.loss.value(self._predictions(x), self.target) * self.weights)
        return (values + x.square() @ self._ridges / 2 if self.ridge else values)[:, None]

    def gradient(self, x: Tensor) -> Tensor:
        fused = self._fused_gradient
        return fused(x) if fused else self._gradient(x, self._predictions(x), self.blocks, self.target, self.weights)

    @cached_property
    def _kernel_data(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, int] | None:
        """The losses as the blocks' kernels take them, if there are kernels and they have this loss."""
        if self.blocks.kernels is None or type(self.loss) not in COMPILED_LOSSES or self.offset is not None:
            return None
        return self.target.numpy(), self.weights.numpy(), self._ridges.numpy(), COMPILED_LOSSES.index(type(self.loss))

    @cached_property
    def _fused_gradient(self) -> Callable[[Tensor], Tensor] | None:
        kernels, data = self.blocks.kernels, self._kernel_data
        return partial(kernels.gradient, data=data) if kernels and data else None

    @cached_property
    def _evaluate(self) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]] | None:
        """The kernel that gives values, gradients and curvatures in one pass over sparse rows."""
        blocks, data = self.blocks, self._kernel_data
        if not (isinstance(blocks, SparseBlocks) and blocks.kernels and data and self._exact):
            return None
        return partial(blocks.kernels.evaluate, data=data)

    def batch_gradient(self, x: Tensor, first: int, size: int, seed: int, round_: int) -> Tensor:
        sizes, starts = self.sizes, np.repeat(np.cumsum(self.sizes) - self.sizes, self.sizes)
        order = starts + epoch_order(seed, round_, 0, first + np.arange(self.clients), sizes)
        factors = np.empty(len(order))
        scale = np.repeat(sizes / np.minimum(sizes, size), sizes)
        factors[order] = (np.arange(len(order)) - starts < size) * scale
        weights = self.weights * self.blocks.spread(factors, x)
        return self._gradient(x, self._predictions(x), self.blocks, self.target, weights)

    @cached_property
    def _stacked(self) -> Matrix:
        return self.blocks.stacked()

    def row_gradient(self, x: Tensor, rows: np.ndarray, first: int) -> Tensor:
        taken, length = rows >= 0, np.full(self.clients, rows.shape[1])
        places = (np.maximum(rows, 0) + (np.cumsum(self.sizes) - self.sizes)[:, None]).ravel()
        factors = taken * (self.sizes / np.maximum(1, taken.sum(axis=1)))[:, None]
        picked, slots = self._stacked[places], self.blocks.slots[places]
        if isinstance(picked, np.ndarray):
            blocks: Blocks = DenseBlocks(picked, length, self.like)
        else:
            blocks = SparseBlocks(picked, length, self.like)
        z = blocks.forward(x) if self.offset is None else blocks.forward(x) + self.offset[slots]
        return self._gradient(x, z, blocks, self.target[slots], self.weights[slots] * x.new_tensor(factors.ravel()))

    @cached_property
    def row_smoothness(self) -> Tensor:
        return self._steepest_rows(self._stacked) + self.ridge

    def row_smoothness_after(self, change: Substitution) -> Tensor | None:
        if self.loss.outputs > 1 or (change.matrix.ndim == 1 and self._stacked.size < len(self._weights) * self.width):
            return None  # the rows in z would be far larger than these
        return self._steepest_rows(change.rows(self._stacked)) + self.ridge_after(change)

    def _steepest_rows(self, rows: Matrix) -> Tensor:
        """The largest smoothness of the loss of one of each client's rows, as a column."""
        lengths = (rows * rows).sum(axis=1) * to_numpy(self.weights[self.blocks.slots])
        largest = np.maximum.reduceat(lengths, np.cumsum(self.sizes) - self.sizes) * self.sizes
        return self.loss.curvature_bound() * self.like.new_tensor(largest[:, None])

    def _gradient(self, x: Tensor, z: Tensor, blocks: Blocks, target: Tensor, weights: Tensor) -> Tensor:
        slopes = self.loss.derivative(z, target)
        gradient = blocks.adjoint(slopes.mul_(weights if slopes.ndim == 1 else weights[:, None]))
        return gradient.addcmul_(x, self._ridges) if self.ridge else gradient

    def hessian(self, x: Tensor, among: Tensor) -> Tensor:
        if not isinstance(self.loss, Softmax):
            hessian = self.blocks.gram(self._row_curvatures(x) * self.weights, among)
        else:
            variances = self.loss.variances(chances := self._predictions(x).softmax(1))
            outputs, columns = self.loss.outputs, self.blocks.width
            hessian = x.new_empty(int(among.sum()), columns, outputs, columns, outputs)
            for k in range(outputs):
                for m in range(k + 1):
                    curvature = variances[:, k] if k == m else -chances[:, k] * chances[:, m]
                    block = self.blocks.gram(curvature * self.weights, among)
                    hessian[:, :, k, :, m] = hessian[:, :, m, :, k] = block
            hessian = hessian.view(-1, self.width, self.width)
        hessian.diagonal(dim1=1, dim2=2).add_(self._ridges)
        return hessian

    def hessian_times(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        if self.loss.outputs > 1:
            return self._softmax_times(self._predictions(x).softmax(1))
        return self._gram_times(self.weights if self.quadratic else self._row_curvatures(x) * self.weights)

    def _gram_times(self, bends: Tensor) -> Callable[[Tensor], Tensor]:
        """The product with each client's Σ_j bends_j a_j a_jᵀ plus the ridge, for a model with one output."""
        if self.blocks.kernels is not None:  # it is the gradient of a weighted sum of squares
            data = np.zeros_like(bends.numpy()), bends.numpy(), self._ridges.numpy(), COMPILED_LOSSES.index(Squared)
            return partial(self.blocks.kernels.gradient, data=data)
        return lambda v: self.blocks.adjoint(self.blocks.forward(v) * bends).addcmul_(v, self._ridges)

    def fused_newton(self, change: Substitution | None = None) -> Callable[..., Tensor] | None:
        if not self._evaluate or (change and change.matrix.ndim == 2):
            return None
        parts = np.zeros((3, self.width))
        parts[0] = change.matrix.numpy() if change else 1
        if isinstance(change, Centring):
            parts[1:] = change.left.numpy(), change.right.numpy()
        assert isinstance(self.blocks, SparseBlocks) and self.blocks.kernels and self._kernel_data
        kernels, data = self.blocks.kernels, self._kernel_data
        return lambda x, slope, penalty, steps: kernels.conjugate_gradients(
            x, slope, penalty.arrays(*x.shape), steps, data, parts
        )

    def _softmax_times(self, chances: Tensor) -> Callable[[Tensor], Tensor]:
        def times(v: Tensor) -> Tensor:
            z = self.blocks.forward(v)
            bent = chances * (z - dot(chances, z)) * self.weights[:, None]
            return self.blocks.adjoint(bent).addcmul_(v, self._ridges)

        return times

    def _row_curvatures(self, x: Tensor) -> Tensor:
        if self._evaluate:
            return torch.from_numpy(self._evaluate(x.contiguous().numpy())[2])
        return finite_curvature(self.loss, self._predictions(x), self.target)

    def summed_hessian(self, x: Tensor) -> RowHessian:
        slots = self.blocks.slots if self._places is None else self.blocks.slots[self._places]
        if isinstance(self.loss, Softmax):
            chances = self._predictions(x).double().softmax(1)
            return SoftmaxHessian(self.pooled, to_numpy(chances)[slots], to_numpy(self.loss.variances(chances))[slots])
        return RowHessian(self.pooled, to_numpy(self._row_curvatures(x))[slots])

    def slide(
        self, u: Tensor, pull: Tensor, eta: float, inertia: np.ndarray, weights: np.ndarray, g: Regularizer
    ) -> tuple[Tensor, Tensor]:
        if type(self.loss) is not Hinge or not u.is_cpu or g.domain != "all" or g.opaque or self.offset is not None:
            return super().slide(u, pull, eta, inertia, weights, g)
        terms = float(g.l1), float(g.radius or np.inf), self.width - g.free
        return self._hinge_kernel.slide(u, pull, eta, inertia, weights, self._ridges, terms)

    @cached_property
    def _hinge_kernel(self) -> "HingeSliding":
        from fedpd.kernels.sliding import HingeSliding

        slots = self.blocks.slots
        return HingeSliding(sp.csr_array(self.blocks.stacked()), self.target[slots], self.weights[slots], self.sizes)

    @cached_property
    def smoothness(self) -> Tensor:
        top = self.blocks.largest_eigenvalues(self.weights, int(self.sizes.max()))
        return self.loss.curvature_bound() * top + self.ridge

    @cached_property
    def strong_convexity(self) -> Tensor:
        return self.at_least(self.like.new_full((self.clients, 1), 0.0 if self.free else self.ridge))

    def smoothness_after(self, change: Substitution) -> Tensor:
        bends, rank = self.loss.curvature_bound() * self.weights, int(self.sizes.max())

        def largest(times: Callable[[Tensor], Tensor], rank: int = LANCZOS_STEPS) -> Tensor:
            return largest_eigenvalues(lambda v: change.adjoint(times(change.forward(v))), self.start(), rank)

        def of_classes(x: Tensor) -> Tensor:
            z = self.blocks.forward(x)
            return self.blocks.adjoint((z - z.mean(1, keepdim=True)) * bends[:, None]).addcmul_(x, self._ridges)

        if self.loss.outputs > 1:
            return largest(of_classes)
        if rank < min(self.width, FEW_ROWS):
            of_rows = largest(lambda x: self.blocks.adjoint(self.blocks.forward(x) * bends), rank)
            return of_rows + self.ridge_after(change)
        return largest(self._gram_times(bends))
