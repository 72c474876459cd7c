"""Compiled products with the clients' sparse rows."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from fedpd.kernels.jit import Array, compiled
from fedpd.kernels.memory import Recycler, allocate
from fedpd.kernels.row_losses import slopes
from fedpd.kernels.threads import parallel_for

Rows = tuple[Array, Array, Array]
"""Where each client's rows begin, where each row's entries begin, and their columns."""


@partial(compiled, reorder=False)  # vectorized sums would gather, which is slower on short rows
def _forward(first: int, last: int, rows: Rows, values: Array | None, x: Array, out: Array) -> None:
    """Four rows at a time, as far as the shortest goes, so that no addition waits for the one before it."""
    firsts, starts, columns = rows

    def term(at: int, x_i: Array) -> float:
        return x_i[columns[at]] if values is None else values[at] * x_i[columns[at]]

    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)  # signed indices are slower
    for client in range(first, last):
        x_i, row, stop = x[client], firsts[client], firsts[client + 1]
        while row + four <= stop:
            a, b, c, d, end = starts[row], starts[row + one], starts[row + two], starts[row + three], starts[row + four]
            common, p, q, r, s = min(b - a, c - b, d - c, end - d), 0.0, 0.0, 0.0, 0.0
            for k in range(common):
                p, q, r, s = p + term(a + k, x_i), q + term(b + k, x_i), r + term(c + k, x_i), s + term(d + k, x_i)
            if end - a > four * common:
                for at in range(a + common, b):
                    p += term(at, x_i)
                for at in range(b + common, c):
                    q += term(at, x_i)
                for at in range(c + common, d):
                    r += term(at, x_i)
                for at in range(d + common, end):
                    s += term(at, x_i)
            out[row], out[row + one], out[row + two], out[row + three] = p, q, r, s
            row += four
        for left in range(row, stop):
            p = 0.0
            for at in range(starts[left], starts[left + one]):
                p += term(at, x_i)
            out[left] = p


@compiled
def _adjoint(first: int, last: int, rows: Rows, values: Array | None, r: Array, out: Array) -> None:
    firsts, starts, columns = rows
    for client in range(first, last):
        out_i = out[client]
        for row in range(firsts[client], firsts[client + 1]):
            factor = r[row]
            for at in range(starts[row], starts[row + 1]):
                out_i[columns[at]] += factor if values is None else values[at] * factor


@compiled
def _gradient(
    first: int,
    last: int,
    rows: Rows,
    values: Array | None,
    data: tuple[Array, Array, Array, int],
    x: Array,
    room: Array,
    out: Array,
) -> None:
    """Client by client, so that its rows are in the cache when they are used again."""
    (target, weights, ridges, kind), z, r = data, room[0], room[1]
    for client in range(first, last):
        begin, end = rows[0][client], rows[0][client + 1]
        _forward(client, client + 1, rows, values, x, z)
        slopes(kind, z[begin:end], target[begin:end], r[begin:end])
        for row in range(begin, end):
            r[row] *= weights[row]
        for j in range(len(ridges)):
            out[client, j] = ridges[j] * x[client, j]
        _adjoint(client, client + 1, rows, values, r, out)


class CompiledRows:
    """Stacked CSR blocks with the narrowest unsigned indices, and without values if they are all 1."""

    def __init__(self, rows: sp.csr_array, sizes: np.ndarray, like: Tensor) -> None:
        self._shape, self._height = (len(sizes), rows.shape[1]), rows.shape[0]
        self._numbers, self._results = 2 * rows.nnz + len(sizes) * rows.shape[1], Recycler()
        self._rows = (
            np.concatenate([[0], np.cumsum(sizes)]).astype(np.uint64),
            rows.indptr.astype(np.uint64),
            rows.indices.astype(np.uint16 if rows.shape[1] <= 2**16 else np.uint32),
        )
        self._values = None if np.all(rows.data == 1) else rows.data.astype(like.numpy().dtype)

    def _run(self, kernel: Callable[..., None], out: Tensor, *arguments: Any) -> Tensor:
        parallel_for(kernel, self._shape[0], self._numbers, self._rows, self._values, *arguments, out.numpy())
        return out

    def forward(self, x: Tensor) -> Tensor:
        return self._run(_forward, x.new_empty(self._height), x.contiguous().numpy())

    def adjoint(self, r: Tensor) -> Tensor:
        return self._run(_adjoint, allocate(r, *self._shape).zero_(), r.contiguous().numpy())

    def gradient(self, x: Tensor, data: tuple[Array, Array, Array, int]) -> Tensor:
        """Of a loss in `row_losses`."""
        given = x.contiguous().numpy()
        room = np.empty((2, self._height), given.dtype)
        return self._run(_gradient, self._results.allocate(x, *self._shape), data, given, room)
