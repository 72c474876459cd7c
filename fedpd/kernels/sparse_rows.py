"""Compiled products with the clients' sparse rows."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from fedpd.kernels.jit import Array, compiled
from fedpd.kernels.memory import allocate


@partial(compiled, reorder=False)  # vectorized sums would gather, which is slower on short rows
def _forward(firsts: Array, starts: Array, columns: Array, values: Array | None, x: Array, out: Array) -> None:
    """Four rows at a time, as far as the shortest goes, so that no addition waits for the one before it."""

    def term(at: int, x_i: Array) -> float:
        return x_i[columns[at]] if values is None else values[at] * x_i[columns[at]]

    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)  # signed indices are slower
    for client in range(len(x)):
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
def _adjoint(firsts: Array, starts: Array, columns: Array, values: Array | None, r: Array, out: Array) -> None:
    for client in range(len(out)):
        out_i = out[client]
        for row in range(firsts[client], firsts[client + 1]):
            factor = r[row]
            for at in range(starts[row], starts[row + 1]):
                out_i[columns[at]] += factor if values is None else values[at] * factor


class CompiledRows:
    """Stacked CSR blocks with the narrowest unsigned indices, and without values if they are all 1."""

    def __init__(self, rows: sp.csr_array, sizes: np.ndarray, like: Tensor) -> None:
        self._shape = len(sizes), rows.shape[1]
        self._rows = rows.shape[0]
        self._arrays = (
            np.concatenate([[0], np.cumsum(sizes)]).astype(np.uint64),
            rows.indptr.astype(np.uint64),
            rows.indices.astype(np.uint16 if rows.shape[1] <= 2**16 else np.uint32),
            None if np.all(rows.data == 1) else rows.data.astype(like.numpy().dtype),
        )

    def forward(self, x: Tensor) -> Tensor:
        out = x.new_empty(self._rows)
        _forward(*self._arrays, x.contiguous().numpy(), out.numpy())
        return out

    def adjoint(self, r: Tensor) -> Tensor:
        out = allocate(r, *self._shape).zero_()
        _adjoint(*self._arrays, r.contiguous().numpy(), out.numpy())
        return out
