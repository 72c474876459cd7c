"""The three parts of a PDHG step on a linear program, each in one pass."""

import numpy as np
import scipy.sparse as sp

from fedpd.kernels.jit import Array, compiled, kernel


@kernel
def _descend(box: Array, x: Array, pull: Array, step: float, out: Array) -> None:
    for j in range(len(x)):
        out[j] = min(max(x[j] - step * (box[0, j] + pull[j]), box[1, j]), box[2, j])


@kernel
def _ascend(
    owners: Array, places: Array, values: Array, limits: Array, y: Array, x: Array, step: float, out: Array
) -> None:
    images, before = out.ravel(), y.ravel()
    _multiply(owners, places, values, x, images)
    for row in range(len(images)):
        v = before[row] + step * images[row]
        images[row] = v - min(max(v, step * limits[0, row]), step * limits[1, row])


@kernel
def _adjoint(owners: Array, places: Array, values: Array, y: Array, out: Array) -> None:
    _multiply(owners, places, values, y.ravel(), out)


@compiled
def _multiply(owners: Array, places: Array, values: Array, x: Array, out: Array) -> None:
    out[:] = 0
    for k in range(len(values)):
        out[owners[k]] += values[k] * x[places[k]]


def _entries(matrix: sp.csr_array, dtype: np.dtype) -> tuple[Array, Array, Array]:
    """Each entry's row, column and value: first the rows' first entries, then their second ones, and so on.

    A program's rows are short and uneven. In this order a product has no branch for each, and no sum has to wait.
    """
    owners = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    order = np.argsort(np.arange(matrix.nnz) - matrix.indptr[owners], kind="stable")
    return owners[order].astype(np.uint32), matrix.indices[order].astype(np.uint32), matrix.data[order].astype(dtype)


class CompiledProgram:
    """`box` has the rows cost, lower and upper, and `limits` the rows low and high."""

    def __init__(self, matrix: sp.csr_array, box: Array, limits: Array) -> None:
        self._rows, self._columns = _entries(matrix, box.dtype), _entries(sp.csr_array(matrix.T), box.dtype)
        self._box, self._limits = box, limits

    def descend(self, x: Array, pull: Array, step: float) -> Array:
        _descend(self._box, x, pull, step, out := np.empty_like(x))
        return out

    def ascend(self, y: Array, x: Array, step: float) -> Array:
        _ascend(*self._rows, self._limits, y, x, step, out := np.empty_like(y))
        return out

    def adjoint(self, y: Array) -> Array:
        _adjoint(*self._columns, y, out := np.empty_like(self._box[0]))
        return out
