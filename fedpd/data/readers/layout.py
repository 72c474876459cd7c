"""Where a table lies among the rows of a text file or a worksheet: its header, and the first and last line of data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fedpd.data.columns import Column
from fedpd.data.dataset import WARNING, name_key
from fedpd.data.numbers import is_number
from fedpd.data.readers.margins import EDGE, JUDGED, Body, Row, left_out, reach, usual_length
from fedpd.data.reading import Dialect, Expected, ReadOptions
from fedpd.data.tables import Table
from fedpd.errors import FedpdError, counted


def header_in_doubt(line: int, path: Path | str) -> FedpdError:
    return FedpdError(f"line {line} of {path} may be a header or data. Set data.header={line} or data.header=none.")


def _header(rows: Sequence[Row], path: Path, reading: ReadOptions, expected: Expected) -> Row | None:
    """The row that data.header gives, or else that which has most of the expected names."""
    if reading.header == "none":
        return None
    if reading.header is not None:
        if not (given := [row for row in rows if row.line == reading.header]):
            raise FedpdError(f"data.header={reading.header}, but that line of {path} is empty.")
        return given[0]
    wanted = set(map(name_key, expected.names))
    words = {name for name in wanted if not is_number(name)}
    hits = [len(words.intersection(map(name_key, row.cells))) for row in rows[:EDGE] if words]
    if not any(hits):
        return _unnamed_header(rows, path, reading, wanted, expected.dialect.headed)
    naming = [row for row, count in zip(rows, hits, strict=False) if count == max(hits)]
    return max(naming, key=lambda row: sum(bool(cell) and not is_number(cell) for cell in row.cells[:JUDGED]))


def _unnamed_header(
    rows: Sequence[Row], path: Path, reading: ReadOptions, wanted: set[str], trained: bool | None
) -> Row | None:
    """The fullest margin at the top, or a first row of names. `trained` is whether the training file had a header."""
    body = Body(rows, (), reading)
    count = sum(row.line < reading.body[0] for row in rows) if reading.body else body.margins(rows[:EDGE])
    full = [row for row in rows[:count] if 2 * row.filled > body.width and reach(row.cells) <= body.span]
    first = max(full, key=lambda row: row.filled, default=rows[min(count, len(rows) - 1)])
    names = [cell for cell in first.cells if cell]
    positions = all(name.removeprefix("-").isdecimal() and abs(int(name)) <= body.span for name in wanted)
    years = bool(wanted) and wanted <= set(names) and (trained or not positions)
    by_pandas = len(first.cells) > 3 and len(names) > 2 and names == list(map(str, range(len(names))))
    if years or by_pandas or (full and (reading.body or not any(map(is_number, names)))):
        return first
    if trained is False or reading.body:
        return None
    if body.numeric or any(map(is_number, names)):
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
    named = reach(header)
    if not all(header[:named]) or usual_length(rows, header) != len(header) + 1:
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
    """A reader calls `begin`, then `inner` for all rows of the body, and then `table`. It passes no blank row."""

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
        header = _header(top, self.path, self.reading, self.expected)
        self._notes, self._left_out = list[str](), dict[int, Row]()
        start = 1 + max(header.line if header else 0, self.above)
        if not (rows := [row for row in top if row.line >= start]):
            raise FedpdError(f"{self.path} holds no rows below its header.")
        self.header = _with_row_names(header.cells, rows, self.dialect.separator, self._notes) if header else ()
        self.body = Body(rows, self.header, self.reading)
        if usual_length(rows, self.header) < self.body.width and not self.reading.body:
            self.inner(rows)  # most rows are too short, so they are no margins
        self._sample = rows[self._margins(self.body, rows) :]
        self.first = self._sample[0].line
        self._left_out |= {row.line: row for row in top if row.line < self.first and row is not header}

    def _margins(self, body: Body, rows: Sequence[Row]) -> int:
        if self.reading.body:
            return 0
        training = self.expected.dialect.headed is None
        count = body.margins(rows, cut_rows=1 if training else 0)  # each new row is owed its prediction
        if training and count < len(rows) and body.is_strange(row := rows[count]):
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
                raise self._misfit(row.line, max(reach(row.cells), min(len(row.cells), self.body.width)))
        return kept

    def _misfit(self, line: int, cells: int) -> FedpdError:
        return FedpdError(
            f"{self.path}, line {line}: {counted(cells, 'cell')}, where the table has {self.body.width} columns. Give "
            "each row all its cells, quote those that hold the separator, or set data.separator. If the line is no "
            "data, give the first and last line that are, as 'data.body=[FIRST,LAST]'."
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
        width = next((k + 1 for k in reversed(range(reach(header), span)) if not columns[k].is_empty), reach(header))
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
