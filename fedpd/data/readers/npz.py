"""NumPy .npz files: as a table, or as named arrays that are checked against each other's shapes."""

import io
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fedpd.data.dataset import finite_array
from fedpd.data.readers.dataframe import from_frame
from fedpd.data.readers.text import File, require_unpackable
from fedpd.data.reading import ReadOptions
from fedpd.data.tables import Table
from fedpd.errors import FedpdError

ARRAY_NAMES = ("X", "x", "features", "data", "arr_0")


def read_npz(content: bytes, path: Path) -> dict[str, np.ndarray]:
    try:
        require_unpackable(content, path)
        with np.load(io.BytesIO(content), allow_pickle=False) as stored:
            return dict(stored)
    except (OSError, ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        cause = "it holds Python objects, which are never loaded" if "pickle" in str(error) else error
        raise FedpdError(f"{path} is not a .npz file of plain arrays: {cause}.") from None


class Arrays:
    def __init__(self, arrays: dict[str, np.ndarray], origin: object = "the problem") -> None:
        self._arrays, self._origin = dict(arrays), origin
        self._sizes: dict[str, int] = {}
        self._asked: list[str] = []

    @classmethod
    def read(cls, path: Path) -> "Arrays":
        return cls(read_npz(File(path).read(), path), path)

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    def take(self, name: str, axes: str, default: Any = None) -> np.ndarray:
        """Return a named array, checked against the sizes of those taken before.

        `axes` has a letter for each dimension. A letter's first use sets its size; later arrays may broadcast.
        """
        self._asked.append(name)
        letters = axes.split()
        if name not in self._arrays and default is None:
            raise FedpdError(
                f"{self._origin} has no array {name!r} of shape ({', '.join(letters)}), only {[*self._arrays]}."
            )
        infinite = default is not None and bool(np.isinf(default).any())
        array = finite_array(f"{name} in {self._origin}", self._arrays.get(name, default), infinite)
        if array.ndim == 0 and len(set(letters)) == len(letters):
            array = array.reshape([1] * len(letters))
        if array.ndim == len(letters) - 1 and letters[0] == "n" and "n" in self._sizes:
            array = np.broadcast_to(array, (self._sizes["n"], *array.shape))
        shape = tuple(self._sizes.setdefault(letter, size) for letter, size in zip(letters, array.shape, strict=False))
        if array.ndim != len(letters) or not array.size or (array.shape != shape and array.size > 1):
            wanted = ", ".join(
                f"{letter}={self._sizes[letter]}" if letter in self._sizes else letter for letter in letters
            )
            raise FedpdError(f"{name} in {self._origin} has the shape {array.shape}, and needs ({wanted}).")
        return np.broadcast_to(array, shape)

    def require_used(self) -> None:
        """Refuse arrays that nobody took, so that a misspelt bound does not go unnoticed."""
        if unused := self._arrays.keys() - set(self._asked):
            raise FedpdError(f"{self._origin} has the unknown arrays {sorted(unused)}. The names are {self._asked}.")


def parse_npz(content: bytes, path: Path, reading: ReadOptions) -> Table:
    """Make a table of a matrix X, whose columns are named from 0, and vectors such as y; or of vectors alone."""
    import pandas as pd

    arrays = read_npz(content, path)
    matrix = next((name for name in ARRAY_NAMES if np.ndim(arrays.get(name, 0)) == 2), None)
    columns = {str(k): column for k, column in enumerate(arrays.pop(matrix).T)} if matrix else {}
    rows = np.size(next(iter((columns or arrays).values()), ()))
    for name, array in arrays.items():
        fits = np.shape(array) in ((rows,), (rows, 1))
        if not fits and reading.allows_numbers(name):
            raise FedpdError(
                f"{path} must hold a matrix X and vectors such as y, but {name} has the shape {np.shape(array)}. "
                f"To leave it out, add data.drop={name}"
            )
        columns[name] = array.ravel() if fits else np.full(rows, np.nan)
    if matrix and reading.target is None and len(arrays) == 1:
        reading = replace(reading, target=next(iter(arrays)))
    return from_frame(pd.DataFrame(columns), str(path), reading)
