"""Compiled sparse products for the CPU. Importing this module loads Numba, so only large data does."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the result on disk if any cache folder can be written."""
    options = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


Array = np.ndarray


@compiled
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
