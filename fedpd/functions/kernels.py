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


def compiled(function: Callable[..., Any], reorder: bool = True) -> Callable[..., Any]:
    """Compile on first use, and keep the result on disk if any cache folder can be written."""
    options = {"nogil": True, "fastmath": {"reassoc", "contract"} if reorder else False, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


Array = np.ndarray
LINE = 64
THREADS_FROM = CACHED_UP_TO = 2_000_000


@partial(compiled, reorder=False)  # vectorized sums would gather, which is slower on short rows
def _forward(firsts: Array, starts: Array, columns: Array, values: Array | None, x: Array, out: Array) -> None:
    for client in range(len(x)):
        own = x[client]
        for row in range(firsts[client], firsts[client + 1]):
            total = 0.0
            for at in range(starts[row], starts[row + 1]):
                total += own[columns[at]] if values is None else values[at] * own[columns[at]]
            out[row] = total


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
        out = torch.zeros(self._shape, dtype=r.dtype)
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


@compiled
def _slope(logistic: bool, z: float, y: float) -> float:
    return -y / (1 + np.exp(y * z)) if logistic else z - y


@compiled
def _dense_gradient(
    start: int,
    stop: int,
    firsts: Array,
    rows: Array,
    target: Array,
    weights: Array,
    ridges: Array,
    logistic: bool,
    x: Array,
    out: Array,
) -> None:
    """Two rows at a time are faster while the data fit in the caches, and slower once they stream from memory."""
    width, room = rows.shape[1], np.zeros(2 * rows.shape[1] + LINE, rows.dtype)
    skip = (LINE - np.int64(room.ctypes.data) % LINE) // room.itemsize
    own, total, pairs = room[skip : skip + width], room[skip + width : skip + 2 * width], rows.size < CACHED_UP_TO
    for client in range(start, stop):
        given, result, k = x[client], out[client], firsts[client]
        for j in range(len(given)):
            own[j], total[j] = given[j], ridges[j] * given[j]
        while pairs and k + 1 < firsts[client + 1]:
            a, b, p, q = rows[k], rows[k + 1], 0.0, 0.0
            for j in range(width):
                p, q = p + a[j] * own[j], q + b[j] * own[j]
            p, q = _slope(logistic, p, target[k]) * weights[k], _slope(logistic, q, target[k + 1]) * weights[k + 1]
            for j in range(width):
                total[j] += p * a[j] + q * b[j]
            k += 2
        for row in range(k, firsts[client + 1]):
            a, p = rows[row], 0.0
            for j in range(width):
                p += a[j] * own[j]
            p = _slope(logistic, p, target[row]) * weights[row]
            for j in range(width):
                total[j] += p * a[j]
        for j in range(len(given)):
            result[j] = total[j]


@compiled
def _dense_forward(start: int, stop: int, firsts: Array, rows: Array, x: Array, out: Array) -> None:
    for client in range(start, stop):
        own = x[client]
        for row in range(firsts[client], firsts[client + 1]):
            a, p = rows[row], 0.0
            for j in range(len(own)):
                p += a[j] * own[j]
            out[row] = p


@compiled
def _dense_adjoint(start: int, stop: int, firsts: Array, rows: Array, r: Array, out: Array) -> None:
    for client in range(start, stop):
        total = out[client]
        for row in range(firsts[client], firsts[client + 1]):
            a, p = rows[row], r[row]
            for j in range(len(total)):
                total[j] += p * a[j]


class CompiledDenseRows:
    """Stacked dense blocks. Every row starts on a cache line, since wide loads across two lines take twice as long."""

    def __init__(self, matrix: Array, order: Array, sizes: Array, like: Tensor) -> None:
        each, self._shape = LINE // like.element_size(), (len(sizes), matrix.shape[1])
        self._firsts = np.concatenate([[0], np.cumsum(sizes)])
        self._rows = like.new_zeros(len(order), -(-matrix.shape[1] // each) * each).numpy()  # torch aligns to 64 bytes
        self.matrix = self._rows[:, : matrix.shape[1]]
        for start in range(0, len(order), 4096):
            self.matrix[start : start + 4096] = matrix[order[start : start + 4096]]

    def _run(self, kernel: Callable[..., None], data: tuple[Any, ...], given: Tensor, out: Tensor) -> Tensor:
        in_parts(
            kernel,
            self._shape[0],
            self._rows.size,
            self._firsts,
            self._rows,
            *data,
            given.contiguous().numpy(),
            out.numpy(),
        )
        return out

    def forward(self, x: Tensor) -> Tensor:
        return self._run(_dense_forward, (), x, x.new_empty(len(self._rows)))

    def adjoint(self, r: Tensor) -> Tensor:
        return self._run(_dense_adjoint, (), r, r.new_zeros(self._shape))

    def gradient(self, x: Tensor, data: tuple[Array, Array, Array, bool]) -> Tensor:
        """Of squared or logistic losses, in one pass: a row is used twice while it is in the nearest cache."""
        return self._run(_dense_gradient, data, x, torch.empty_like(x, memory_format=torch.contiguous_format))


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
