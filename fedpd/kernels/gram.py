"""Aᵀ diag(w) A for sparse rows, as a dense matrix."""

import numpy as np
import scipy.sparse as sp

from fedpd.kernels.jit import Array, compiled


@compiled
def _lower(starts: Array, columns: Array, values: Array, weights: Array, out: Array) -> None:
    for row in range(len(weights)):
        if weights[row] != 0:
            for at in range(starts[row], starts[row + 1]):
                line, factor = out[columns[at]], weights[row] * values[at]
                for other in range(starts[row], at + np.uint64(1)):
                    line[columns[other]] += factor * values[other]


class CompiledGram:
    def __init__(self, rows: sp.csr_array) -> None:
        if not rows.has_canonical_format:
            rows = rows.copy()
            rows.sum_duplicates()
        self._width = rows.shape[1]
        self._arrays = rows.indptr.astype(np.uint64), rows.indices.astype(np.uint32), rows.data

    def __call__(self, weights: Array) -> Array:
        out = np.zeros((self._width, self._width))
        _lower(*self._arrays, np.ascontiguousarray(weights), out)
        return out + np.tril(out, -1).T
