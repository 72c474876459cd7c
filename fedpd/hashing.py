"""Fingerprints of data, for caches and for resuming."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp


class InPieces(ABC):
    """A stand-in for many arrays, with the digest that they would give."""

    @abstractmethod
    def pieces(self) -> Iterator[bytes]: ...


def array_header(array: np.ndarray, rows: int | None = None) -> bytes:
    """What is hashed before an array's bytes. With `rows`, the array is the first of several pieces of so many."""
    return f"{array.dtype.str}{array.shape if rows is None else (rows, *array.shape[1:])}".encode()


def digest(*parts: Any) -> str:
    """A hash of arrays, sparse matrices and plain values."""
    state = hashlib.sha256()
    for part in parts:
        if sp.issparse(part):
            part = sp.csr_array(part).sorted_indices()
            part = digest(part.data, part.indices.astype(np.int64), part.indptr.astype(np.int64), part.shape)
        if isinstance(part, InPieces):
            for piece in part.pieces():
                state.update(piece)
        elif isinstance(part, np.ndarray) and part.dtype.kind not in "OU":
            state.update(array_header(part))
            for rows in np.array_split(part, max(1, part.size >> 16)) if part.ndim == 2 else [part]:  # no whole copy
                state.update(np.ascontiguousarray(rows).data if rows.size else b"")
        else:
            state.update(repr(part.tolist() if isinstance(part, np.ndarray) else part).encode())
    return state.hexdigest()
