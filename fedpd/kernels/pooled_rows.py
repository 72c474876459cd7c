"""Compiled products with one sparse matrix A. Rows whose factor is zero are skipped."""

import numpy as np
import scipy.sparse as sp

from fedpd.kernels.jit import Array, compiled


@compiled
def _adjoint(starts: Array, columns: Array, values: Array, factors: Array, out: Array) -> None:
    for row in range(len(factors)):
        if factors[row] != 0:
            for at in range(starts[row], starts[row + 1]):
                out[columns[at]] += factors[row] * values[at]


@compiled
def _lower_gram(starts: Array, columns: Array, values: Array, weights: Array, out: Array) -> None:
    for row in range(len(weights)):
        if weights[row] != 0:
            for at in range(starts[row], starts[row + 1]):
                line, factor = out[columns[at]], weights[row] * values[at]
                for other in range(starts[row], at + np.uint64(1)):
                    line[columns[other]] += factor * values[other]
    for k in range(len(out)):
        out[:k, k] = out[k, :k]


class PooledRows:
    def __init__(self, rows: sp.csr_array) -> None:
        if not rows.has_canonical_format:
            rows = rows.copy()
            rows.sum_duplicates()
        self._width = rows.shape[1]
        self._arrays = rows.indptr.astype(np.uint64), rows.indices.astype(np.uint32), rows.data

    def adjoint(self, factors: Array) -> Array:
        """Aᵀ·factors."""
        out = np.zeros(self._width)
        _adjoint(*self._arrays, np.ascontiguousarray(factors), out)
        return out

    def gram(self, weights: Array) -> Array:
        """Aᵀ diag(weights) A, as a dense matrix."""
        out = np.zeros((self._width, self._width))
        _lower_gram(*self._arrays, np.ascontiguousarray(weights), out)
        return out
