"""Compiled kernels for the CPU. Importing this module loads Numba, so only large data does."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numba
import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from fedpd.functions.linalg import fresh
from fedpd.functions.vectors import LINE


def compiled(function: Callable[..., Any], reorder: bool = True) -> Callable[..., Any]:
    """Compile on first use, and keep the result on disk if any cache folder can be written."""
    options = {"nogil": True, "fastmath": {"reassoc", "contract"} if reorder else False, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


Array = np.ndarray
THREADS_FROM = 2_000_000


@partial(compiled, reorder=False)  # vectorized sums would gather, which is slower on short rows
def _forward(firsts: Array, starts: Array, columns: Array, values: Array | None, x: Array, out: Array) -> None:
    """Four rows at a time, as far as the shortest goes, so that no addition waits for the one before it."""

    def term(at: int, own: Array) -> float:
        return own[columns[at]] if values is None else values[at] * own[columns[at]]

    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)  # signed indices are slower
    for client in range(len(x)):
        own, row, stop = x[client], firsts[client], firsts[client + 1]
        while row + four <= stop:
            a, b, c, d, end = starts[row], starts[row + one], starts[row + two], starts[row + three], starts[row + four]
            common, p, q, r, s = min(b - a, c - b, d - c, end - d), 0.0, 0.0, 0.0, 0.0
            for k in range(common):
                p, q, r, s = p + term(a + k, own), q + term(b + k, own), r + term(c + k, own), s + term(d + k, own)
            if end - a > four * common:
                for at in range(a + common, b):
                    p += term(at, own)
                for at in range(b + common, c):
                    q += term(at, own)
                for at in range(c + common, d):
                    r += term(at, own)
                for at in range(d + common, end):
                    s += term(at, own)
            out[row], out[row + one], out[row + two], out[row + three] = p, q, r, s
            row += four
        for left in range(row, stop):
            p = 0.0
            for at in range(starts[left], starts[left + one]):
                p += term(at, own)
            out[left] = p


@compiled
def _adjoint(firsts: Array, starts: Array, columns: Array, values: Array | None, r: Array, out: Array) -> None:
    for client in range(len(out)):
        own = out[client]
        for row in range(firsts[client], firsts[client + 1]):
            factor = r[row]
            for at in range(starts[row], starts[row + 1]):
                own[columns[at]] += factor if values is None else values[at] * factor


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
        out = fresh(r, *self._shape).zero_()
        _adjoint(*self._arrays, r.contiguous().numpy(), out.numpy())
        return out


def in_parts(kernel: Callable[..., None], count: int, numbers: int, *arguments: Any) -> None:
    """Run a kernel over range(count), in as many threads as torch has if it goes through enough numbers."""
    if numbers < THREADS_FROM or (threads := min(torch.get_num_threads(), count)) == 1:
        kernel(0, count, *arguments)
        return
    ends = [count * part // threads for part in range(threads + 1)]
    others = [_pool().submit(kernel, start, stop, *arguments) for start, stop in pairwise(ends[1:])]
    kernel(0, ends[1], *arguments)
    for future in others:
        future.result()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_name_prefix="fedpd-kernel")


def lined(rows: int, columns: int, like: Tensor) -> Tensor:
    """An empty matrix, widened so that every row starts on a cache line: a load across two takes twice as long."""
    each = LINE // like.element_size()
    width = -(-columns // each) * each
    room = fresh(like, rows * width + each)
    skip = -room.data_ptr() % LINE // like.element_size()
    return room[skip : skip + rows * width].view(rows, width)


@compiled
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


class CompiledMixing:
    """A graph's sparse matrix, to multiply the clients' rows by."""

    def __init__(self, matrix: sp.csr_array, like: Tensor) -> None:
        self._arrays = matrix.indptr, matrix.indices, matrix.data.astype(like.numpy().dtype)

    def __matmul__(self, x: Tensor) -> Tensor:
        given = x.contiguous().numpy()
        out = np.empty((len(self._arrays[0]) - 1, given.shape[1]), given.dtype)
        in_parts(_mix, len(out), 3 * out.size, *self._arrays, given, out)
        return torch.from_numpy(out)


@compiled
def _accumulate(start: int, stop: int, total: Array, s: float, a: Array, t: float, b: Array, u: float) -> None:
    own, first, second = total.ravel()[start:stop], a.ravel()[start:stop], b.ravel()[start:stop]
    for j in range(len(own)):
        own[j] = s * own[j] + t * first[j] + u * second[j]


def accumulate(total: Tensor, s: float, a: Tensor, t: float, b: Tensor, u: float) -> None:
    size = total.numel()
    in_parts(_accumulate, size, 3 * size, total.numpy(), s, a.contiguous().numpy(), t, b.contiguous().numpy(), u)
