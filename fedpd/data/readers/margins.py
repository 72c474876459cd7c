"""Which rows at a table's top and bottom are margins, such as titles, units, totals and footnotes."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fedpd.data.dataset import WARNING
from fedpd.data.notes import Quoting
from fedpd.data.numbers import MISSING, NUMBER_LIKE, is_number, spell
from fedpd.data.reading import ReadOptions, by_column
from fedpd.data.spellings import few
from fedpd.data.tables import Table
from fedpd.errors import FedpdError

EDGE = 50
"""The most rows at the top or the bottom that can be margins."""
JUDGED = 100
"""The number of columns by which a row is judged."""
BEYOND = 4
"""The most rows that look like data and are still left out, for lying beyond a margin."""
TOTAL = re.compile(r"((grand |sub-?)?totals?|summe|gesamt):?", re.IGNORECASE)
SUMMARY = re.compile(rf"{TOTAL.pattern}|(sum|mean|average|median):?", re.IGNORECASE)
STATISTIC = re.compile(r"(min(imum)?|max(imum)?|sd|std\.?( ?dev\.?)?|n|count):?", re.IGNORECASE)
"""Labels that may also be names, and so tell a margin only beside one of SUMMARY."""


class Row(NamedTuple):
    line: int
    cells: Sequence[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")


def reach(cells: Sequence[str]) -> int:
    """The number of cells up to the last that holds something."""
    return next((place + 1 for place in reversed(range(len(cells))) if cells[place]), 0)


def usual_length(rows: Sequence[Row], header: Sequence[str]) -> int:
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda length: (counts[length], length == len(header), length))


class Body:
    """What the rows of a table look like, by a sample of them."""

    def __init__(self, rows: Sequence[Row], header: Sequence[str], reading: ReadOptions) -> None:
        self.span = max(usual_length(rows, header), reach(header))
        """The number of cells in a row, with any empty ones at its end."""
        self.width = reach(header) or max(reach(row.cells) for row in rows if len(row.cells) == self.span)
        codes = (code.casefold() for codes in by_column(reading.missing).values() for code in codes)
        self._gaps = {*MISSING, "none", *codes}
        self._count = len(rows)
        self.columns = list(zip(*(row.cells[:JUDGED] for row in rows if self.fits(row)), strict=False))
        declared = {k for k, name in enumerate(header[:JUDGED]) if reading.names("categorical", name)}
        self.numeric = [k for k, cells in enumerate(self.columns) if k not in declared and self._has_numbers(cells)]

    def fits(self, row: Row) -> bool:
        return len(row.cells) >= self.width and not any(row.cells[self.span :])

    def is_word(self, cell: str) -> bool:
        return not (cell.casefold() in self._gaps or is_number(cell) or NUMBER_LIKE.fullmatch(cell))

    def _has_numbers(self, cells: Sequence[str]) -> bool:
        """Whether a column is mostly numbers, with words only above and below them."""
        numbers = [place for place, cell in enumerate(cells) if is_number(cell)]
        words = [place for place, cell in enumerate(cells) if self.is_word(cell)]
        return len(numbers) >= max(1, len(words)) and not any(numbers[0] < place < numbers[-1] for place in words)

    def is_margin(self, row: Row) -> bool:
        """Whether a row has another number of cells than the body, or text where it has numbers, or is called a sum."""
        if not self.fits(row):
            return True
        first, label = next((place, cell) for place, cell in enumerate(row.cells) if cell)
        if first < len(self.columns) and self.columns[first].count(label) == 1 and self.is_word(label):
            remark = row.filled == 1 and self.width > 2
            among_numbers = first in self.numeric and sum(map(is_number, self.columns[first])) > 3
            statistic = STATISTIC.fullmatch(label) and any(map(SUMMARY.fullmatch, self.columns[first]))
            if remark or statistic or SUMMARY.fullmatch(label) or (among_numbers and not re.search(r"\d", label)):
                return True
        pairs = zip(row.cells, self.columns, strict=False)
        if any(TOTAL.fullmatch(cell) and column.count(cell) == 1 for cell, column in pairs):
            return True
        cells = [row.cells[place] for place in self.numeric]  # one word among numbers is a slip, and refused as such
        return sum(map(self.is_word, cells)) > sum(map(is_number, cells))

    def margins(self, rows: Sequence[Row], cut_rows: int = EDGE) -> int:
        """How many of these rows, from an edge inwards, are margins, or lie beyond one and lack some numbers.

        Only so many `cut_rows` may be among them: those with numbers, but with too few or too many cells.
        """
        count = 0
        for place, row in enumerate(rows[: self._count - 1]):
            cut_rows -= not self.fits(row) and any(map(is_number, row.cells[:JUDGED])) and row.cells[0][:1] != "#"
            if cut_rows < 0:
                break
            if self.is_margin(row):
                count = place + 1
            elif place - count >= BEYOND or 2 * place + 3 > self._count or self._is_complete(row):
                break
        return count

    def _is_complete(self, row: Row) -> bool:
        return all(row.cells[place] for place in self.numeric)

    def is_strange(self, row: Row) -> bool:
        """Whether a row has no number, and a label of its own in each of several columns whose labels recur."""
        inner = [Counter(cells[3:-3] if len(cells) > 20 else cells[2:-1]) for cells in self.columns]
        recurring = [k for k, counts in enumerate(inner) if any(counts) and min(counts.values()) > 1]
        new = all(self.is_word(row.cells[k]) and self.columns[k].count(row.cells[k]) == 1 for k in recurring)
        return len(recurring) > 1 and new and not any(map(is_number, row.cells))

    def may_be_names(self, row: Row) -> bool:
        """Whether the first row has a word above numbers, or only whole numbers that are unlike those below them."""
        cells = [row.cells[place] for place in self.numeric]
        if any(map(self.is_word, cells)):
            return True
        names = [cell for cell in cells if cell]
        if not all(cell.isdecimal() and len(cell) < 16 for cell in names) or len(set(names)) < len(names):
            return False
        counting = len(names) > 2 and not 0 < int(names[0]) < 100 and set(np.diff([*map(int, names)])) == {1}
        return counting or (bool(names) and all(_stands_out(self.columns[k]) for k in self.numeric if row.cells[k]))


def _stands_out(cells: Sequence[str]) -> bool:
    """Whether a column's first cell, a whole number, is far from the others, or the only whole one among many."""
    import pandas as pd

    values = pd.to_numeric(pd.Series(cells).str.replace(",", "."), errors="coerce").dropna().to_numpy()
    if len(others := values[1:]) < 3:
        return False
    far = max(values[0] - others.max(), others.min() - values[0]) > np.ptp(others)
    return bool(far or (len(others) >= 10 and not any(map(str.isdecimal, cells[1:])) and (others % 1).all()))


def left_out(origin: str, rows: Sequence[Row]) -> list[str]:
    """The note that names margins, if there are any."""
    if not rows:
        return []
    rows = sorted(rows, key=lambda row: row.line)
    labels = [max(row.cells[:JUDGED], key=lambda cell: bool(cell) + bool(re.search(r"[^\W\d]", cell))) for row in rows]
    quoted = [f"{row.line} ({label[:30]!r})" for row, label in zip(rows, labels, strict=True)]
    start = f"{origin}: passed over " + (f"{len(rows)} lines," if len(rows) > 10 else "line")
    return [Quoting(*(f"{start} {few(each, 10)} as not data (data.body)" for each in (quoted, [r.line for r in rows])))]


def without_sums(table: Table) -> Table:
    """The table without a row near its top or bottom that is the sum or the mean of the others, and those beyond it."""
    if table.reading.body:
        return table
    numbers = []
    for name in table.distinct_names[:JUDGED]:
        column = table.column(name)
        if column.is_numeric or (column.kind is None and is_number(column.text(len(table) // 2))):
            with suppress(FedpdError):  # its decimal mark is in doubt
                numbers.append(table.numbers(name).values)
    totals, rows = [_total(values) for values in numbers], range(len(table))
    for direction in (-1, 1):  # from the bottom, and then from the top
        columns = [values[rows[0] : rows[-1] + 1][::direction] for values in numbers]
        edge = range(min(BEYOND + 1, len(rows) - 3, len(rows) // 2))
        count = next((place + 1 for place in reversed(edge) if _is_summary(columns, totals, place)), 0)
        rows = rows[::direction][count:][::direction]
        totals = [total - _total(values[:count]) for total, values in zip(totals, columns, strict=True)]
    kept, outside = slice(rows[0], rows[-1] + 1), [*range(rows[0]), *range(rows[-1] + 1, len(table))]
    margins = [Row(int(table.lines[row]), [column.text(row) for column in table.columns[:JUDGED]]) for row in outside]
    notes = (*table.notes, *left_out(Path(table.origin).name, margins), *_inner_totals(table, kept))
    cut = [column.cut(kept) for column in table.columns] if outside else table.columns
    return replace(table, columns=cut, lines=table.lines[kept], notes=notes)


def _inner_totals(table: Table, rows: slice) -> list[str]:
    """A warning if a row of the body is called a total. Only the user can tell whether it is one."""
    for places, labels in (column.coded for column in table.columns[:JUDGED] if not column.is_numeric):
        called = [k for k, label in enumerate(labels) if len(label) < 13 and TOTAL.fullmatch(label)]
        if called and len(lines := table.lines[rows][np.isin(places[rows], called)]):
            where = f"line {few(lines.tolist(), 4)} of {Path(table.origin).name}"
            return [f"{WARNING}{where} is called a total, and is used as data"]
    return []


def _total(values: np.ndarray) -> np.ndarray:
    """The sum and the count of the numbers."""
    absent = np.flatnonzero(np.isnan(values))
    return np.array([np.nansum(values) if len(absent) else values.sum(), len(values) - len(absent)])


def _is_summary(columns: Sequence[np.ndarray], totals: Sequence[np.ndarray], row: int) -> bool:
    """Whether a row is the sum of the later ones in most columns, or their mean in all, and not by chance."""
    sums, means, filled = [], [], 0
    for values, total in zip(columns, totals, strict=True):
        value, (rest, count) = values[row], total - _total(values[: row + 1])
        if not (np.isfinite(value) and count):
            continue
        filled += 1
        mean, rounding = rest / count, 0.5 * 10.0 ** -len(spell(value).partition(".")[2])
        if abs(value - rest) <= max(1e-3 * abs(value), min(rounding, 0.01 * abs(value))):
            sums.append((value, others := values[row + 1 :]))
            if abs(value - rest) <= rounding < 1e-3 * value and not (others < 0).any() and (others > 0).sum() >= 8:
                return True  # as for a whole country above its states, whose other columns are rates
        elif abs(value - mean) <= rounding + 1e-9 * abs(value):
            means.append((value, rounding, values[row + 1 :]))
    if 2 * len(sums) > filled:  # a true sum stands out from several numbers
        return sum(abs(value) > np.nanmax(abs(others)) and (abs(others) > 0).sum() > 2 for value, others in sums) > 1
    if len(sums) + len(means) < filled:
        return False
    chances = [rounding / max(rounding, np.nanstd(others)) for value, rounding, others in means if value not in others]
    return len(chances) > 1 and bool(np.prod(chances) < 1e-4)
