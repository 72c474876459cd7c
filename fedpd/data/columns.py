"""One column of a table, with the type that its file gives it."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from fedpd.data.numbers import AMBIGUOUS, HOURS, UNIT, Mark, marks_shown, spell, to_number, without_unit

GROUPED_AMOUNT = re.compile(r"[$£¥]\s*[1-9]\d{0,2},\d{3}")
"""An amount such as $1,709, whose comma is not open to doubt as that of 1,709 is."""


class Numbers(NamedTuple):
    values: np.ndarray
    """Each cell's number, or NaN where there is none."""
    other: np.ndarray
    """A mask of the cells that are neither missing nor finite numbers."""
    units: frozenset[str] = frozenset()
    """The units that occur, such as % or $, and "" if a number other than 0 has none."""


class Writing(NamedTuple):
    """How a text file wrote a column of plain numbers."""

    mark: Mark | None
    doubtful: np.ndarray | None
    """A mask of the cells with that mark, if it may group thousands in all of them."""
    gaps: Sequence[str]


@dataclass(frozen=True)
class Column:
    cells: np.ndarray
    """The cells: numbers, with NaN for a missing one; or stripped text."""
    kind: Literal["text", "category", "duration"] | None = None
    """What the file declares cells of text to be. Delimited text declares nothing."""
    values: np.ndarray | None = None
    """The numbers that the file itself holds among cells of text, and NaN elsewhere. Durations are in hours."""
    levels: tuple[str, ...] = ()
    """The order of the column's categories, if the file declares one."""
    writing: Writing | None = None

    @classmethod
    def of_codes(cls, places: np.ndarray, distinct: np.ndarray) -> "Column":
        column = cls(distinct[places])
        vars(column)["coded"] = places.astype(np.min_scalar_type(len(distinct))), distinct
        return column

    @property
    def is_numeric(self) -> bool:
        return self.cells.dtype != object

    @property
    def lost_zeros(self) -> bool:
        """Whether the file holds the cells as numbers, so that 42 may have been 042."""
        return self.is_numeric and not self.writing

    @cached_property
    def filled(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.cells) if self.is_numeric else self.cells))

    @property
    def is_empty(self) -> bool:
        return not self.filled

    @cached_property
    def coded(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's place among the distinct ones, and those. Work on text is done once for each."""
        import pandas as pd

        places, distinct = pd.factorize(self.cells, use_na_sentinel=False)
        return places.astype(np.min_scalar_type(len(distinct))), distinct

    def cut(self, rows: slice) -> "Column":
        writing = self.writing
        if writing and writing.doubtful is not None:
            writing = writing._replace(doubtful=writing.doubtful[rows])
        values = None if self.values is None else self.values[rows]
        return Column(self.cells[rows], self.kind, values, self.levels, writing)

    def text(self, row: int | np.integer) -> str:
        cell = self.cells[row]
        if not self.is_numeric:
            return cell
        if self.writing and self.writing.doubtful is not None and self.writing.doubtful[row]:
            return f"{cell:.3f}".replace(".", str(self.writing.mark))
        return "" if np.isnan(cell) else spell(cell)

    @cached_property
    def evidence(self) -> tuple[set[Mark], str | None]:
        """The decimal marks that its cells prove; and if there are none, a cell that depends on the mark."""
        if self.writing and self.writing.doubtful is not None:
            return set(), self.text(self.writing.doubtful.argmax())
        if self.is_numeric:
            return {self.writing.mark} if self.writing and self.writing.mark else set(), None
        cells = self.coded[1] if self.values is None else set(self.cells[np.isnan(self.values)])
        if UNIT.search(text := "\n".join(cells)):
            grouped = GROUPED_AMOUNT.search(text)
            text = "\n".join(without_unit(cell)[0] for cell in cells)
            if grouped and not marks_shown(text):
                return {"."}, None
        if (shown := marks_shown(text)) or not ("." in text or "," in text):
            return shown, None
        doubtful = AMBIGUOUS.search(text)
        return shown, doubtful[0] if doubtful else None

    def parse(self, mark: Mark, gaps: Collection[str], codes: Collection[tuple[float, float]]) -> Numbers:
        """Read the cells as numbers. The texts `gaps`, in lower case, and the ranges `codes` stand for no value."""
        if self.is_numeric:
            values = self.cells.astype(float, copy=False)
            if self.writing and self.writing.doubtful is not None and self.writing.mark != mark:
                values = np.where(self.writing.doubtful, (1000 * values).round(), values)
            other = np.zeros(len(values), bool) if self.writing else np.isinf(values)
            if codes or not self.writing:
                absent = other | within(self.cells if self.cells.dtype == np.float32 else values, codes)
                values = np.where(absent, np.nan, values) if absent.any() else values
            return Numbers(values, other, frozenset([""] if ((values > 0) | (values < 0)).any() else []))
        places, cells = self.coded
        pairs = [without_unit(cell) if UNIT.search(cell) else (cell, "") for cell in cells]
        found = np.array([to_number(cell, mark, unit == "%") for cell, unit in pairs], dtype=float)
        absent = np.array([cell.casefold() in gaps for cell in cells], dtype=bool)
        other, found = (np.isnan(found) & ~absent)[places], np.where(absent | within(found, codes), np.nan, found)
        values = found[places]
        if self.values is not None:
            typed = ~np.isnan(self.values)
            other = np.where(typed, np.isinf(self.values), other)
            values = np.where(typed, np.where(within(self.values, codes) | other, np.nan, self.values), values)
        units = {unit for (_, unit), value in zip(pairs, found, strict=True) if value == value and (value or unit)}
        if self.values is not None and (abs(values[typed]) > 0).any():
            units.add("")
        return Numbers(values, other, frozenset([HOURS] if self.kind == "duration" else units))

    def in_hours(self) -> "Column":
        """The column with any cell such as 26:30 or 26:30:00 as a duration."""
        if self.is_numeric or self.kind == "duration":
            return self
        places, cells = self.coded
        times = [re.fullmatch(r"(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?", cell) for cell in cells]
        hours = [int(t[1]) + int(t[2]) / 60 + float(t[3] or 0) / 3600 if t else np.nan for t in times]
        return Column(self.cells, "duration", np.array(hours)[places]) if any(times) else self


def within(values: np.ndarray, ranges: Collection[tuple[float, float]]) -> np.ndarray:
    """A mask of the values in any of these ranges, which are taken in the values' own precision."""
    found = np.full(len(values), False)
    for low, high in ranges:
        found |= (low <= values) & (values <= high)
    return found
