"""A table's header and body, and the margins around them: titles, units, totals and footnotes."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fedpd.data.columns import Column
from fedpd.data.dataset import WARNING, name_key
from fedpd.data.notes import Quoting
from fedpd.data.numbers import MISSING, NUMBER_LIKE, is_number, spell
from fedpd.data.reading import Dialect, Expected, ReadOptions, by_column
from fedpd.data.spellings import few
from fedpd.data.tables import Table
from fedpd.errors import FedpdError

EDGE = 50
"""The most rows at the top or the bottom that can be margins."""
JUDGED = 100
"""The number of columns by which a row is judged."""
BEYOND = 4
"""The most rows that look like data and are still left out, for lying beyond a margin."""
SUMMARY = re.compile(r"((grand )?totals?|sum|summe|gesamt|mean|average|median):?", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: Sequence[str]


def _reach(cells: Sequence[str]) -> int:
    """The number of cells up to the last that holds something."""
    return next((place + 1 for place in reversed(range(len(cells))) if cells[place]), 0)


def _filled(cells: Sequence[str]) -> int:
    return len(cells) - cells.count("")


def _usual_length(rows: Sequence[Row], header: Sequence[str]) -> int:
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda length: (counts[length], length == len(header), length))


class Body:
    """What the rows of a table look like, by a sample of them."""

    def __init__(self, rows: Sequence[Row], header: Sequence[str], reading: ReadOptions) -> None:
        self.span = max(_usual_length(rows, header), _reach(header))
        """The number of cells in a row, with any empty ones at its end."""
        self.width = _reach(header) or max(_reach(row.cells) for row in rows if len(row.cells) == self.span)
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
            remark = _filled(row.cells) == 1 and self.width > 2
            among_numbers = first in self.numeric and sum(map(is_number, self.columns[first])) > 3
            if remark or SUMMARY.fullmatch(label) or (among_numbers and not re.search(r"\d", label)):
                return True
        cells = [row.cells[place] for place in self.numeric]  # one word among numbers is a slip, and refused as such
        return sum(map(self.is_word, cells)) > sum(map(is_number, cells))

    def margins(self, rows: Sequence[Row]) -> int:
        """How many of these rows, from an edge inwards, are margins, or lie beyond one and lack some numbers."""
        count = 0
        for place, row in enumerate(rows[: self._count - 1]):
            if self.is_margin(row):
                count = place + 1
            elif place - count >= BEYOND or 2 * place + 3 > self._count or self._is_complete(row):
                break
        return count

    def _is_complete(self, row: Row) -> bool:
        return all(row.cells[place] for place in self.numeric)

    def is_strange(self, row: Row) -> bool:
        """Whether a row has no number, and a label of its own in each of several columns whose labels recur."""
        inner = {
            place: Counter(cells[3:-3] if len(cells) > 20 else cells[2:-1]) for place, cells in enumerate(self.columns)
        }
        recurring = [k for k, counts in inner.items() if min(counts.values(), default=0) > 1 and counts.keys() - {""}]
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
        counting = len(names) > 2 and int(names[0]) > 100 and set(np.diff([*map(int, names)])) == {1}
        return counting or (bool(names) and all(_stands_out(self.columns[k]) for k in self.numeric if row.cells[k]))


def _stands_out(cells: Sequence[str]) -> bool:
    """Whether a column's first cell, a whole number, is far from the others, or the only whole one among many."""
    import pandas as pd

    values = pd.to_numeric(pd.Series(cells).str.replace(",", "."), errors="coerce").dropna().to_numpy()
    if len(others := values[1:]) < 3:
        return False
    far = max(values[0] - others.max(), others.min() - values[0]) > np.ptp(others)
    return bool(far or (len(others) >= 10 and not any(map(str.isdecimal, cells[1:])) and (others % 1).all()))


def header_in_doubt(line: int, path: Path | str) -> FedpdError:
    return FedpdError(f"line {line} of {path} may be a header or data. Set data.header={line} or data.header=none.")


def _header(rows: Sequence[Row], path: Path, reading: ReadOptions, expected: Expected) -> Row | None:
    """The row that data.header gives; or that has the expected names; or else the fullest margin at the top."""
    if reading.header == "none":
        return None
    if reading.header is not None:
        if not (given := [row for row in rows if row.line == reading.header]):
            raise FedpdError(f"data.header={reading.header}, but that line of {path} is empty.")
        return given[0]
    top, trained = rows[:EDGE], expected.dialect.headed
    wanted = set(map(name_key, expected.names))
    words = {name for name in wanted if not is_number(name)}
    if hits := {
        row.line: count for row in top if words and (count := len(words.intersection(map(name_key, row.cells))))
    }:
        naming = [row for row in top if hits.get(row.line) == max(hits.values())]
        return max(naming, key=lambda row: sum(bool(cell) and not is_number(cell) for cell in row.cells[:JUDGED]))

    body = Body(rows, (), reading)
    above = list(takewhile(lambda row: row.line < reading.body[0], top)) if reading.body else top[: body.margins(top)]
    full = [row for row in above if 2 * _filled(row.cells) > body.width and _reach(row.cells) <= body.span]
    first = max(full, key=lambda row: _filled(row.cells), default=rows[min(len(above), len(rows) - 1)])
    names = [cell for cell in first.cells if cell]
    positions = all(name.removeprefix("-").isdecimal() and abs(int(name)) <= body.span for name in wanted)
    if wanted and wanted <= set(names) and (trained or not positions):  # names such as years
        return first
    if len(first.cells) > 3 and names == list(map(str, range(len(names)))) and len(names) > 2:  # as pandas names them
        return first
    if full and (reading.body or not any(map(is_number, names))):
        return first
    if trained is False or reading.body:
        return None
    if any(map(is_number, names)) or body.numeric:
        if full or (trained is None and body.may_be_names(first)):
            raise header_in_doubt(first.line, path)
        return None
    if trained is None and any(cells[0] and cells[0] in cells[1:] for cells in body.columns):
        raise header_in_doubt(first.line, path)
    return first


def _with_row_names(
    header: Sequence[str], rows: Sequence[Row], separator: str | None, notes: list[str]
) -> Sequence[str]:
    """The header, with a first column for the rows' names if it lacks one, as that of R's write.table does.

    A separator inside a cell gives one cell too many as well, so the names must be what R would have written.
    """
    named = _reach(header)
    if not all(header[:named]) or _usual_length(rows, header) != len(header) + 1:
        return header
    rows = [row for row in rows if len(row.cells) == len(header) + 1]
    names = [row.cells[0] for row in rows]
    counted = names == list(map(str, range(1, len(names) + 1))) and (len(names) > 2 or separator != ",")
    if not any(row.cells[named] for row in rows):  # a stray separator, or else an empty column
        if counted and separator != "," and name_key(header[0]) != "id":
            notes.append(
                f"{WARNING}each line has a last empty cell, which the header lacks. If the first cells are R's row "
                f"names and not {header[0]!r}, save the table with col.names=NA"
            )
        return header
    fitting = all((name.isdecimal() and separator != ",") or not is_number(name) for name in names)
    if not (counted or (len(set(names)) == len(names) > 2 and fitting)):
        return header
    notes.append("the header has one name too few, so the first column is taken as row names, as R writes them")
    return ("", *header)


@dataclass
class Layout:
    """Where the table lies among the rows of a text file or a worksheet. Blank rows are never passed to it."""

    path: Path
    reading: ReadOptions
    expected: Expected
    dialect: Dialect

    @property
    def above(self) -> int:
        """The number of lines that the user says are above the body."""
        header, body = self.reading.header, self.reading.body
        return max(header if isinstance(header, int) else 0, body[0] - 1 if body else 0)

    def is_within(self, line: int) -> bool:
        """Whether a line is not below the last of data.body."""
        return not self.reading.body or not 0 < self.reading.body[1] < line

    def begin(self, top: Sequence[Row]) -> None:
        """Find the header, and the `first` line of the body, among the file's first rows."""
        if not top:
            raise FedpdError(f"{self.path} holds no rows.")
        header, self._notes = _header(top, self.path, self.reading, self.expected), list[str]()
        start = 1 + max(header.line if header else 0, self.above)
        if not (rows := [row for row in top if row.line >= start]):
            raise FedpdError(f"{self.path} holds no rows below its header.")
        self.header = _with_row_names(header.cells, rows, self.dialect.separator, self._notes) if header else ()
        self.body = Body(rows, self.header, self.reading)
        self._sample = rows[self._margins(self.body, rows) :]
        self.first = self._sample[0].line
        self._left_out = {row.line: row for row in top if row.line < self.first and row is not header}

    def _margins(self, body: Body, rows: Sequence[Row]) -> int:
        if self.reading.body:
            return 0
        count = body.margins(rows)
        if self.expected.dialect.headed is None and count < len(rows) and body.is_strange(row := rows[count]):
            raise FedpdError(
                f"line {row.line} of {self.path} may be data or a margin, since no other row has its labels. Give the "
                "first and the last line of data, as in 'data.body=[2,-1]', where -1 is the file's end."
            )
        return count

    def inner(self, rows: Sequence[Row], last: bool = False) -> list[Row]:
        """These rows of the body, each with a cell for every column. The `last` rows may end in margins."""
        if last:
            sample = [row for row in self._sample if rows and row.line < rows[0].line] + list(rows)
            end = len(rows) - self._margins(Body(sample, self.header, self.reading), rows[::-1]) if rows else 0
            self._left_out |= {row.line: row for row in rows[end:]}
            rows = rows[:end]
        kept, span = [], self.body.span
        for row in rows:
            if self.body.fits(row):
                kept.append(row if len(row.cells) == span else Row(row.line, [*row.cells, *[""] * span][:span]))
            elif row.cells[0].startswith("#"):
                self._left_out[row.line] = row
            else:
                raise self._misfit(row.line, max(_reach(row.cells), min(len(row.cells), self.body.width)))
        return kept

    def _misfit(self, line: int, cells: int) -> FedpdError:
        return FedpdError(
            f"{self.path}, line {line}: {cells} cells, where the table has {self.body.width} columns. Quote cells that "
            "hold the separator, or set data.separator. If the data end above it, give 'data.body=[FIRST,LAST]'."
        )

    @property
    def names(self) -> list[str]:
        if not self.header:
            return list(map(str, range(self.body.span)))
        given = [*self.header, *[""] * self.body.span][: self.body.span]
        return [" ".join(name.split()) or f"Unnamed: {place}" for place, name in enumerate(given)]

    def table(self, lines: np.ndarray, columns: list[Column]) -> Table:
        """The table of these rows. Empty columns keep their places, but for those before and after all names."""
        if not len(lines):
            raise FedpdError(f"{self.path} holds no rows.")
        header, span = self.header, self.body.span
        width = next((k + 1 for k in reversed(range(_reach(header), span)) if not columns[k].is_empty), _reach(header))
        if header and width > len(header):
            raise self._misfit(next(line for k, line in enumerate(lines) if columns[width - 1].text(k)), width)
        left = next(k for k in range(width) if not header or header[k] or not columns[k].is_empty)
        notes = [*self._notes, *left_out(self.path.name, [*self._left_out.values()])]
        if self.reading.body:
            notes.append(f"{self.path.name}: read lines {lines[0]:,} to {lines[-1]:,}, as data.body says")
        if not header:
            notes.append(f"{self.path.name}: no header, so the columns are named 0 to {width - 1}")
        self._left_out = {}
        return Table(
            str(self.path),
            self.names[left:width],
            columns[left:width],
            lines,
            self.reading,
            dialect=replace(self.dialect, headed=bool(header)),
            notes=tuple(notes),
            margins=(left, span - width),
        )


def left_out(origin: str, rows: Sequence[Row]) -> list[str]:
    """The note that names margins, if there are any."""
    if not rows:
        return []
    rows = sorted(rows, key=lambda row: row.line)
    quoted = [f"{row.line} ({next(filter(None, row.cells), '')[:30]!r})" for row in rows]
    note = "{}: passed over line {} as not data (data.body)"
    return [Quoting(note.format(origin, few(quoted, 10)), note.format(origin, few([row.line for row in rows], 10)))]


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
    if len(rows) == len(table):
        return table
    outside = [*range(rows[0]), *range(rows[-1] + 1, len(table))]
    margins = [Row(int(table.lines[row]), [column.text(row) for column in table.columns[:JUDGED]]) for row in outside]
    kept, notes = slice(rows[0], rows[-1] + 1), (*table.notes, *left_out(Path(table.origin).name, margins))
    return replace(table, columns=[column.cut(kept) for column in table.columns], lines=table.lines[kept], notes=notes)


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
            sums.append((value, values[row + 1 :]))
        elif abs(value - mean) <= rounding + 1e-9 * abs(value):
            means.append((value, rounding, values[row + 1 :]))
    if 2 * len(sums) > filled:  # a true sum stands out from several numbers
        return sum(abs(value) > np.nanmax(abs(others)) and (abs(others) > 0).sum() > 2 for value, others in sums) > 1
    if len(sums) + len(means) < filled:
        return False
    chances = [rounding / max(rounding, np.nanstd(others)) for value, rounding, others in means if value not in others]
    return len(chances) > 1 and bool(np.prod(chances) < 1e-4)
