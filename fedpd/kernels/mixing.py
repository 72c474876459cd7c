"""Compiled operations on the clients' rows: products with a graph's matrix, a linear combination, and moments."""

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from fedpd.kernels.jit import Array
from fedpd.kernels.memory import CACHE_LINE, Recycler
from fedpd.kernels.pieces import in_pieces
from fedpd.kernels.simd import REGISTER_BYTES, SPAN, fma, lanes, load, store, zeros
from fedpd.kernels.threads import parallel_for


@in_pieces
def _mix(start: int, stop: int, starts: Array, columns: Array, values: Array, x: Array, out: Array) -> None:
    for row in range(start, stop):
        total, last = out[row], starts[row + 1] - 1
        if last < starts[row]:
            total[:] = 0
        for k in range(starts[row], last + 1, 3):
            k1, k2 = min(k + 1, last), min(k + 2, last)
            a, b, c = x[columns[k]], x[columns[k1]], x[columns[k2]]
            t, u, v = values[k], values[k1] * (k1 > k), values[k2] * (k2 > k1)
            if k == starts[row]:
                for j in range(len(total)):
                    total[j] = t * a[j] + u * b[j] + v * c[j]
            else:
                for j in range(len(total)):
                    total[j] += t * a[j] + u * b[j] + v * c[j]


@in_pieces
def _recurrence(
    first: int, last: int, starts: Array, columns: Array, values: Array, omegas: Array, x: Array, out: Array
) -> None:
    """All steps run on one strip of x's columns before the next, since a strip stays in the nearest cache."""
    zero, (rows, width) = zeros(x, SPAN), x.shape
    span = lanes(zero)
    strips = np.empty(2 * rows * span + CACHE_LINE, x.dtype)
    now = -np.int64(strips.ctypes.data) % CACHE_LINE // x.itemsize
    before = now + rows * span
    for left in range(first * span, last * span, span):
        for row in range(rows):
            entries = load(x, row * width + left, width - left, zero)
            store(strips, now + row * span, span, entries)
            store(strips, before + row * span, span, entries)
        for omega in omegas:
            for row in range(rows):
                mixed = zero
                for k in range(starts[row], starts[row + 1]):
                    mixed = fma(values[k], load(strips, now + columns[k] * span, span, zero), mixed)
                kept = fma(1 - omega, load(strips, before + row * span, span, zero), zero)
                store(strips, before + row * span, span, fma(omega, mixed, kept))
            now, before = before, now
        for row in range(rows):
            entries = load(x, row * width + left, width - left, zero)
            rest = fma(-1, load(strips, now + row * span, span, zero), entries)
            store(out, row * width + left, width - left, rest)


class CompiledChebyshev:
    """The map x → x − x_K, for x_k = ω_k (I − sL) x_{k−1} + (1 − ω_k) x_{k−2} with a sparse L, from x_0 = x."""

    def __init__(self, laplacian: sp.csr_array, scale: float, omegas: list[float], like: Tensor) -> None:
        matrix = sp.csr_array(sp.eye_array(laplacian.shape[0]) - scale * laplacian)
        values = matrix.data.astype(like.numpy().dtype)
        self._arrays = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), values, np.array(omegas)
        self._lanes, self._results = SPAN * REGISTER_BYTES // values.itemsize, Recycler()

    def __matmul__(self, x: Tensor) -> Tensor:
        out, strips = self._results.allocate(x, *x.shape), -(-x.shape[1] // self._lanes)
        numbers = len(self._arrays[3]) * x.numel()
        parallel_for(_recurrence, strips, numbers, *self._arrays, x.contiguous().numpy(), out.numpy())
        return out


class CompiledMixing:
    """A graph's sparse matrix, to multiply the clients' rows by."""

    def __init__(self, matrix: sp.csr_array, like: Tensor) -> None:
        self._arrays = matrix.indptr, matrix.indices, matrix.data.astype(like.numpy().dtype)
        self._results = Recycler()

    def __matmul__(self, x: Tensor) -> Tensor:
        out = self._results.allocate(x, len(self._arrays[0]) - 1, x.shape[1])
        parallel_for(_mix, len(out), 2 * out.numel(), *self._arrays, x.contiguous().numpy(), out.numpy())
        return out


@in_pieces
def _accumulate(start: int, stop: int, total: Array, s: float, a: Array, t: float, b: Array, u: float) -> None:
    out, first, second = total.ravel()[start:stop], a.ravel()[start:stop], b.ravel()[start:stop]
    for j in range(len(out)):
        out[j] = s * out[j] + t * first[j] + u * second[j]


def accumulate(total: Tensor, s: float, a: Tensor, t: float, b: Tensor, u: float) -> None:
    size = total.numel()
    parallel_for(_accumulate, size, 3 * size, total.numpy(), s, a.contiguous().numpy(), t, b.contiguous().numpy(), u)


@in_pieces
def _moments(start: int, stop: int, x: Array, centre: Array, squared: bool, out: Array) -> None:
    for part in range(start, stop):
        rows, sums = x[len(x) * part // len(out) : len(x) * (part + 1) // len(out)], np.zeros(len(centre))
        for row in range(len(rows)):
            for j in range(len(sums)):
                away = rows[row, j] - centre[j]
                sums[j] += away * away if squared else away
        out[part] = sums


def column_moments(x: Tensor, centre: Tensor, squared: bool) -> Tensor:
    """Σ (x_i − centre) over the rows, or the sum of those squared, entry by entry."""
    out = np.empty((max(1, min(16, len(x) // 64)), x.shape[1]))
    parallel_for(_moments, len(out), x.numel(), x.contiguous().numpy(), centre.numpy(), squared, out)
    return x.new_tensor(out.sum(axis=0))
