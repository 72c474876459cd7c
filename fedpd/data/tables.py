"""A table of named columns, whose cells are not yet known to be numbers or categories."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from fedpd.data.dataset import IndexBase, name_key
from fedpd.data.numbers import AMBIGUOUS, MISSING, Mark, marks_shown, plain, to_number
from fedpd.errors import FedpdError, unknown
from fedpd.options import Count

Names = Sequence[str | int] | str | int


@dataclass(frozen=True)
class ReadOptions:
    """The options of data=file and data=sites. None means: find out from the file."""

    path: str | None = None
    target: str | int | None = None
    test_path: str | None = None
    drop: Names = ()
    keep: Names = ()
    categorical: Names = ()
    missing: Sequence[str | float] | str | float = ()
    impute: Literal["mean", "median", "refuse"] = "mean"
    id: str | None = None
    header: Count | Literal["none"] | None = None
    separator: str | None = None
    decimal: Mark | None = None
    encoding: str | None = None
    sheet: str | None = None
    index_base: IndexBase | None = None


def listed(names: Sequence[str | float] | str | float) -> list[str]:
    return [
        plain(str(name)) if isinstance(name, float) else str(name)
        for name in (names if isinstance(names, list | tuple) else [names])
    ]


@dataclass(frozen=True)
class Table:
    origin: str
    names: list[str]
    columns: list[np.ndarray]
    """Of numbers, with NaN for a missing one; or of stripped text."""
    lines: np.ndarray
    """Each row's line in the file."""
    reading: ReadOptions = field(default_factory=ReadOptions)
    usual_mark: Mark | None = "."
    """What 1.234 is read with, if no other cell tells."""
    headed: bool = True
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if len(self.places) < len(self.names):
            twice = Counter(map(name_key, self.names)).most_common(1)[0][0]
            raise FedpdError(f"{self.origin} has more than one column named {twice!r}. Rename one, or set data.header.")

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def places(self) -> dict[str, int]:
        return {name_key(name): place for place, name in enumerate(self.names)}

    def has(self, name: str) -> bool:
        return name_key(name) in self.places

    def find(self, name: str | int) -> str:
        """A column's own spelling, from its name or from its position, counted from 0 or back from −1."""
        if self.has(text := str(name)):
            return self.names[self.places[name_key(text)]]
        if text.removeprefix("-").isdecimal() and -len(self.names) <= int(text) < len(self.names):
            return self.names[int(text)]
        raise unknown(f"column of {self.origin}:", name, self.names)

    def column(self, name: str) -> np.ndarray:
        if not self.has(name):
            raise FedpdError(f"{self.origin} lacks the column {name!r}. It has {self.names[:12]}.")
        return self.columns[self.places[name_key(name)]]

    def take(self, rows: np.ndarray) -> "Table":
        if np.array_equal(rows, np.arange(len(self))):
            return self
        return replace(self, columns=[column[rows] for column in self.columns], lines=self.lines[rows])

    def where(self, name: str, row: int | np.integer) -> str:
        return f"{self.origin}, line {self.lines[row]}, column {name!r}: {str(self.column(name)[row])[:40]!r}"

    @cached_property
    def _missing(self) -> frozenset[str]:
        return MISSING | {plain(token.casefold()) for token in listed(self.reading.missing)}

    def texts(self, name: str) -> np.ndarray:
        """The cells as labels, with "" for a missing one."""
        import pandas as pd

        codes, cells = pd.factorize(self.column(name), use_na_sentinel=False)
        labels = (plain(unicodedata.normalize("NFC", " ".join(str(cell).split()))) for cell in cells)
        return np.array(["" if label.casefold() in self._missing else label for label in labels], dtype=object)[codes]

    @cached_property
    def _parsed(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        return {}

    def numbers(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The values, with NaN where there is none; and a mask of the cells that hold something else."""
        if name not in self._parsed:
            values, other = self._parse(name)
            codes = [value for token in listed(self.reading.missing) if (value := to_number(token, ".")) is not None]
            other = other | np.isinf(values)
            self._parsed[name] = np.where(np.isin(values, codes) | other, np.nan, values), other
        return self._parsed[name]

    def _parse(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        import pandas as pd

        column = self.column(name)
        if column.dtype != object:
            return column.astype(float), np.full(len(column), False)
        text = "\n".join(column)
        mark = self._mark(name, text)
        if mark == "." and text.isascii() and "_" not in text:
            try:
                return np.where(column == "", "nan", column).astype(float), np.full(len(column), False)
            except ValueError:
                pass
        codes, cells = pd.factorize(column)
        values = np.array([to_number(cell, mark) for cell in cells], dtype=float)
        absent = np.array([cell.casefold() in self._missing or cell.casefold() == "none" for cell in cells], dtype=bool)
        return values[codes], (np.isnan(values) & ~absent)[codes]

    def _mark(self, name: str, text: str) -> Mark:
        if self.reading.decimal or ("," not in text and self.usual_mark == "." and not self._has_commas):
            return self.reading.decimal or "."
        if shown := marks_shown(text):
            return "." if "." in shown else ","  # with both, the cells with a comma are refused as text
        if not (doubtful := AMBIGUOUS.search(text)):
            return "."
        if len(self._marks_elsewhere) == 1:
            return next(iter(self._marks_elsewhere))
        if self.usual_mark == "." and "." in doubtful[0] and not self._marks_elsewhere:
            return "."
        place = self.where(name, int(np.argmax(self.column(name) == doubtful[0])))
        raise FedpdError(
            f"{place} could have a decimal mark or a group of thousands. Set data.decimal=. or data.decimal=,"
        )

    @cached_property
    def _has_commas(self) -> bool:
        return any("," in "".join(column) for column in self.columns if column.dtype == object)

    @cached_property
    def _marks_elsewhere(self) -> set[Mark]:
        return {mark for column in self.columns if column.dtype == object for mark in marks_shown("\n".join(column))}
