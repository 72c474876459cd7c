"""Compiled products with the clients' sparse rows, and their fused gradient and Newton step."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from fedpd.kernels.jit import Array, compiled
from fedpd.kernels.memory import Recycler
from fedpd.kernels.pieces import in_pieces
from fedpd.kernels.row_losses import slopes, terms
from fedpd.kernels.slices import Lines, Slices, add_product, sliced
from fedpd.kernels.threads import parallel_for


@in_pieces
def _product(
    first: int,
    last: int,
    slices: Slices,
    values: Array | None,
    ends: tuple[Array, Array],
    zero: int,
    x: Array,
    out: Array,
) -> None:
    """x and out are flat, and `ends` says where each client's part of either begins."""
    own = np.zeros(zero + 1, x.dtype)
    for client in range(first, last):
        for k, entry in enumerate(x[ends[0][client] : ends[0][client + 1]]):
            own[k] = entry
        result = out[ends[1][client] : ends[1][client + 1]]
        result[:] = 0
        add_product(slices, values, client, own, result)


@in_pieces
def _gradient(
    first: int,
    last: int,
    rows: Slices,
    row_values: Array | None,
    columns: Slices,
    column_values: Array | None,
    firsts: Array,
    tallest: int,
    data: tuple[Array, Array, Array, int],
    x: Array,
    out: Array,
) -> None:
    target, weights, ridges, kind = data
    own, z, r = np.zeros(len(ridges) + 1, x.dtype), np.empty(tallest, x.dtype), np.zeros(tallest + 1, x.dtype)
    for client in range(first, last):
        begin, end, x_i, out_i = firsts[client], firsts[client + 1], x[client], out[client]
        for j in range(len(ridges)):
            own[j], out_i[j] = x_i[j], ridges[j] * x_i[j]
        z_i, weights_i = z[: end - begin], weights[begin:end]
        z_i[:] = 0
        add_product(rows, row_values, client, own, z_i)
        slopes(kind, z_i, target[begin:end], r)
        for row in range(len(z_i)):
            r[row] *= weights_i[row]
        add_product(columns, column_values, client, r, out_i)


@in_pieces
def _evaluate(
    first: int,
    last: int,
    rows: Slices,
    row_values: Array | None,
    columns: Slices,
    column_values: Array | None,
    firsts: Array,
    tallest: int,
    data: tuple[Array, Array, Array, int],
    x: Array,
    out: tuple[Array, Array, Array],
) -> None:
    (target, weights, _, kind), (sums, vectors, curvatures) = data, out
    own, z, values, r = np.zeros(x.shape[1] + 1), np.empty(tallest), np.empty(tallest), np.zeros(tallest + 1)
    for client in range(first, last):
        begin, end, value, squares = firsts[client], firsts[client + 1], 0.0, 0.0
        for j in range(x.shape[1]):
            own[j], vectors[client, j] = x[client, j], 0
        z_i, weights_i = z[: end - begin], weights[begin:end]
        z_i[:] = 0
        add_product(rows, row_values, client, own, z_i)
        terms(kind, z_i, target[begin:end], values, r, curvatures[begin:end])
        for row in range(len(z_i)):
            value += weights_i[row] * values[row]
            squares += weights_i[row] * r[row] ** 2
            r[row] *= weights_i[row]
        sums[client, 0], sums[client, 1] = value, squares
        add_product(columns, column_values, client, r, vectors[client])


@compiled
def _changed(diagonal: Array, left: Array, right: Array, v: Array, out: Array) -> None:
    """The product of diag(diagonal) + left · rightᵀ with v."""
    along = 0.0
    for j in range(len(v)):
        along += right[j] * v[j]
    for j in range(len(v)):
        out[j] = diagonal[j] * v[j] + along * left[j]


@in_pieces
def _conjugate_gradients(
    first: int,
    last: int,
    rows: Slices,
    row_values: Array | None,
    columns: Slices,
    column_values: Array | None,
    firsts: Array,
    tallest: int,
    data: tuple[Array, Array, Array, int],
    change: tuple[Array, Array, Array],
    metric: tuple[Array, Array],
    system: tuple[Array, Array, Array, Array, int],
    out: Array,
) -> None:
    (target, weights, ridges, kind), (diagonal, left, right), (spreads, means) = data, change, metric
    x, slope, factors, shifts, steps = system
    own, r, width = np.zeros(len(ridges) + 1), np.zeros(tallest + 1), len(ridges)
    z, unused, bends = np.empty(tallest), np.empty(tallest), np.empty(tallest)
    rest, way, bent, image = np.empty(width), np.empty(width), np.empty(width), np.empty(width)
    inverse, tilt = 1 / spreads, means / spreads  # the metric's inverse is diag(inverse) + back · tiltᵀ
    back, other = -tilt / (1 + (tilt * means).sum()), np.empty(width)
    for client in range(first, last):
        begin, end, u, before = firsts[client], firsts[client + 1], out[client], 0.0
        z_i, r_i, weights_i = z[: end - begin], r[: end - begin], weights[begin:end]
        _changed(diagonal, left, right, x[client], own)
        z_i[:] = 0
        add_product(rows, row_values, client, own, z_i)
        terms(kind, z_i, target[begin:end], unused, r, bends)
        for j in range(len(u)):
            u[j], way[j], rest[j] = 0.0, 0.0, slope[client, j]
        for _ in range(steps):
            size = curvature = 0.0
            _changed(inverse, back, tilt, rest, other)
            for j in range(len(u)):
                size += rest[j] * other[j]
            kept, before = size / before if before > 0 else 0.0, size
            for j in range(len(u)):
                way[j] = other[j] + kept * way[j]
            _changed(diagonal, left, right, way, own)
            r_i[:] = 0
            add_product(rows, row_values, client, own, r_i)
            for row in range(len(r_i)):
                r_i[row] *= weights_i[row] * bends[row]
            for j in range(len(u)):
                bent[j] = ridges[j] * own[j]
            add_product(columns, column_values, client, r, bent)
            _changed(diagonal, right, left, bent, image)
            _changed(spreads, means, means, way, other)
            for j in range(len(u)):
                image[j] += factors[client] * other[j] + shifts[client] * way[j]
                curvature += way[j] * image[j]
            length = size / curvature if curvature > 0 else 0.0
            for j in range(len(u)):
                u[j] += length * way[j]
                rest[j] -= length * image[j]


def _narrowed(numbers: Array) -> Array:
    """In the smallest type that holds them, since one is looked up for every non-zero."""
    return numbers.astype(np.min_scalar_type(numbers.max()))


class CompiledRows:
    """Stacked sparse blocks, each by rows and by columns, and without values if they are all 1."""

    def __init__(self, rows: sp.csr_array, sizes: np.ndarray, like: Tensor) -> None:
        (height, width), clients = rows.shape, len(sizes)
        self._shape, self._tallest = (clients, width), int(sizes.max())
        self._numbers, self._results = 4 * rows.nnz + clients * width, Recycler()
        self._firsts, self._models = np.concatenate([[0], np.cumsum(sizes)]), width * np.arange(clients + 1)
        owners, ones = np.repeat(np.arange(clients), sizes), bool(np.all(rows.data == 1))
        places = np.arange(height) - self._firsts[owners]

        def values(matrix: sp.sparray) -> Array | None:
            return None if ones else matrix.data.astype(like.numpy().dtype, copy=False)

        ends = rows.indptr.astype(np.int64)
        self._rows = sliced(Lines(ends[:-1], np.diff(ends), owners, places), rows.indices, values(rows), clients, width)

        flipped = rows.tocsc()  # a column's entries come client by client
        holders = _narrowed(owners)[flipped.indices]
        begins = np.concatenate([[True], holders[1:] != holders[:-1], [True]])
        begins[flipped.indptr] = True
        ends = np.flatnonzero(begins)
        columns = flipped.indptr.searchsorted(ends[:-1], "right") - 1
        lines = Lines(ends[:-1], np.diff(ends), holders[ends[:-1]].astype(np.int64), columns)
        self._columns = sliced(lines, _narrowed(places)[flipped.indices], values(flipped), clients, self._tallest)
        self._layout = *self._rows, *self._columns, self._firsts, self._tallest
        """The first arguments of the kernels that multiply both ways."""

    def _run(self, kernel: Callable[..., bool], *arguments: Any) -> None:
        parallel_for(kernel, self._shape[0], self._numbers, *arguments)

    def forward(self, x: Tensor) -> Tensor:
        out, ends = x.new_empty(self._firsts[-1]), (self._models, self._firsts)
        self._run(_product, *self._rows, ends, self._shape[1], x.contiguous().numpy().ravel(), out.numpy())
        return out

    def adjoint(self, r: Tensor) -> Tensor:
        out, ends = self._results.allocate(r, *self._shape), (self._firsts, self._models)
        self._run(_product, *self._columns, ends, self._tallest, r.contiguous().numpy(), out.numpy().ravel())
        return out

    def gradient(self, x: Tensor, data: tuple[Array, Array, Array, int]) -> Tensor:
        """Of a loss in `row_losses`."""
        out = self._results.allocate(x, *self._shape)
        self._run(_gradient, *self._layout, data, x.contiguous().numpy(), out.numpy())
        return out

    def evaluate(self, x: Array, data: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array]:
        """Without the ridge, in float64: each client's sums of ℓ and of ℓ′², its gradient, and each row's ℓ″."""
        out = np.empty((len(x), 2)), np.empty(self._shape), np.empty(self._firsts[-1])
        self._run(_evaluate, *self._layout, data, x, out)
        return out

    def conjugate_gradients(
        self, x: Tensor, slope: Tensor, penalty: tuple[Array, ...], steps: int, data: tuple[Any, ...], change: Array
    ) -> Tensor:
        """`Consensus.conjugate_gradients`, in float64. The rows of `change` are the diagonal, left and right of P.

        The penalty is given by its spreads and means, and each client's factor and shift.
        """
        out = self._results.allocate(x, *self._shape)
        system = x.contiguous().numpy(), slope.contiguous().numpy(), *penalty[2:], steps
        self._run(_conjugate_gradients, *self._layout, data, tuple(change), penalty[:2], system, out.numpy())
        return out
