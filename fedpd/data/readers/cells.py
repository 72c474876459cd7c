"""Cells of text as a table's columns. One of plain numbers is kept as numbers, and any other as it is spelt."""

from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from fedpd.data.columns import Column, Writing
from fedpd.data.dataset import name_key
from fedpd.data.numbers import MISSING
from fedpd.data.readers.layout import Layout
from fedpd.data.readers.margins import Row
from fedpd.data.reading import ReadOptions, by_column, listed
from fedpd.data.tables import Table
from fedpd.limits import require_memory

PLAIN = r"^[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?$"
CELL_DOUBLES = 3


class Block(NamedTuple):
    """Some rows of a table: their lines, and their cells as one Arrow array of text, column after column."""

    lines: np.ndarray
    cells: Any

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "Block":
        import pyarrow as pa

        cells = [cell for column in zip(*(row.cells for row in rows), strict=True) for cell in column]
        return cls(np.array([row.line for row in rows], dtype=int), pa.array(cells, pa.string()))

    def column(self, place: int) -> Any:
        """A copy, which does not keep the whole block in memory."""
        import pyarrow as pa

        return pa.concat_arrays([self.cells.slice(place * len(self.lines), len(self.lines))])


class Cells:
    """The bytes of a block's cells. All columns are read at once, so a wide table takes no longer than a long one."""

    def __init__(self, block: Block) -> None:
        import pyarrow.compute as pc

        self.array, self.rows = block.cells, len(block.lines)
        self.content = self.array.buffers()[2].to_pybytes()
        if b" " in self.content or b"\t" in self.content or not self.content.isascii():
            self.array = pc.utf8_trim_whitespace(self.array)
            self.content = self.array.buffers()[2].to_pybytes()
        self.offsets = np.frombuffer(self.array.buffers()[1], np.int32, len(self.array) + 1)
        places = self.offsets.astype(np.intp)
        self.starts, self.ends = places[:-1].reshape(-1, self.rows), places[1:].reshape(-1, self.rows)
        self._letters = np.frombuffer(bytes(4) + self.content + bytes(2), np.uint8)

    def letters(self, places: np.ndarray, shift: int) -> np.ndarray:
        """The letter so far from each of these starts or ends. NumPy gets it several times sooner than Arrow."""
        return self._letters[4 + shift :].take(places, mode="clip")

    def gaps(self, spellings: list[str], columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells of these columns that have one of the spellings, and which one."""
        import pyarrow as pa
        import pyarrow.compute as pc

        no_digit = (self.letters(self.ends, -1) - ord("0") > 9) | (self.starts == self.ends)
        places = np.flatnonzero(no_digit & columns[:, None])
        found = pc.index_in(self.array.take(places), pa.array(spellings)).fill_null(-1).to_numpy()
        return places[found >= 0], found[found >= 0]

    def numbers(self, wanted: np.ndarray) -> np.ndarray:
        """The number in each of the wanted cells, with a point or a comma as its decimal mark, and NaN elsewhere."""
        import pyarrow as pa
        import pyarrow.compute as pc

        buffers = np.packbits(wanted, bitorder="little"), self.offsets, self.content.replace(b",", b".")
        cells = pa.Array.from_buffers(pa.string(), wanted.size, list(map(pa.py_buffer, buffers)))
        try:
            numbers = pc.cast(cells, "double")
        except pa.ArrowInvalid:
            numbers = pc.cast(pc.if_else(pc.match_substring_regex(cells, PLAIN), cells, None), "double")
        return numbers.to_numpy(zero_copy_only=False).reshape(wanted.shape)

    def padded(self) -> np.ndarray:
        """A mask of the cells with a leading zero."""
        zero, digit = self.letters(self.starts, 0) == ord("0"), self.letters(self.starts, 1) - ord("0") <= 9
        return zero & digit & (self.ends - self.starts > 1)

    def count(self, mark: bytes, columns: np.ndarray) -> np.ndarray:
        """How often each of these columns has the mark. The others count 0."""
        counts = np.zeros(len(columns), int)
        if mark in self.content:
            stretches = zip(self.starts[columns, 0].tolist(), self.ends[columns, -1].tolist(), strict=True)
            counts[columns] = [self.content.count(mark, start, end) for start, end in stretches]
        return counts


class Columns:
    """A table's columns while its blocks are read."""

    def __init__(self, reading: ReadOptions, spelt: np.ndarray, most_rows: int) -> None:
        self.spelt, self.decimal, span = spelt.copy(), reading.decimal, len(spelt)
        self.late = np.full(span, False)
        """The columns in which something else has followed plain numbers."""
        kept = {code.casefold() for codes in by_column(reading.not_missing).values() for code in codes} - {""}
        self.gaps = sorted(gap for gap in {"NaN", *MISSING, *map(str.upper, MISSING)} if gap.casefold() not in kept)
        self.has_gap = np.full((span, len(self.gaps)), False)
        self.points, self.commas, self.proved, self.filled = np.full((4, span), False)
        self.values, self.doubtful = np.empty((span, most_rows)), np.zeros((span, most_rows), bool)
        self.texts: list[dict[int, Any]] = []
        self.rows = 0

    def read(self, blocks: Iterable[Block]) -> np.ndarray:
        """Add the blocks' rows, and return their lines."""
        lines = [np.empty(0, int)]
        for block in blocks:
            if len(block.lines):
                self._add(block)
                lines.append(block.lines)
        return np.concatenate(lines)

    def lacking_spelling(self) -> np.ndarray:
        """The columns that were taken for numbers, but need their spelling. One of only dashes may hold labels."""
        return self.late | (~(self.filled | self.spelt) & self.has_gap[:, 1:].any(axis=1))

    def _add(self, block: Block) -> None:
        cells, numeric = Cells(block), ~(self.spelt | self.late)
        own = slice(self.rows, self.rows + cells.rows)
        places, gaps = cells.gaps(self.gaps, numeric)
        self.has_gap[places // cells.rows, gaps] = True
        wanted = np.repeat(numeric[:, None], cells.rows, axis=1)
        wanted.flat[places] = False
        self.filled |= wanted.any(axis=1)
        values = cells.numbers(wanted)
        np.copyto(self.values[:, own], values, where=numeric[:, None])
        unplain = (wanted & (cells.padded() | ~(abs(values) < 2**53))).any(axis=1)

        in_gaps = np.bincount(places // cells.rows, np.char.count(self.gaps, ".")[gaps], len(numeric))  # as in n.a.
        points = cells.count(b".", numeric & ~(self.proved & self.points)) - in_gaps
        commas = cells.count(b",", numeric & ~(self.proved & self.commas))
        self.points |= points > 0
        self.commas |= commas > 0
        if (open_ := ~self.proved & (self.points | self.commas)).any():
            size, long = abs(values[open_]), cells.ends[open_] - cells.starts[open_] > 4
            doubtful = np.isin(cells.letters(cells.ends[open_], -4), list(b".,")) & long & (size >= 1) & (size < 1000)
            self.proved[open_] = (points + commas)[open_] > doubtful.sum(axis=1)
            self.doubtful[open_ & ~self.proved, own] = doubtful[~self.proved[open_]]
        unplain |= {".": self.commas, ",": self.points, None: self.points & self.commas}[self.decimal]
        (self.late if self.rows else self.spelt)[numeric & unplain] = True
        self.texts.append({place: block.column(place) for place in np.flatnonzero(self.spelt).tolist()})
        self.rows = own.stop

    def column(self, place: int) -> Column:
        if self.spelt[place]:
            return _spelt([each.pop(place) for each in self.texts])
        mark: Any = "." if self.points[place] else "," if self.commas[place] else None
        doubtful = self.doubtful[place, : self.rows] if mark and not self.proved[place] else None
        gaps = tuple(compress(self.gaps, self.has_gap[place].tolist()))
        return Column(self.values[place, : self.rows], writing=Writing(mark, doubtful, gaps))


def table_of(blocks: Callable[[], Iterable[Block]], layout: Layout, most_rows: int) -> Table:
    """Join the rows into a table. They are read once more if a column of numbers turns out to need its spelling."""
    import pyarrow as pa

    spelt, cells = _labels(layout), most_rows * layout.body.span
    require_memory(CELL_DOUBLES * cells, f"the {cells:,} cells of {layout.path}", "Split it among sites.")
    columns = Columns(layout.reading, spelt, most_rows)
    lines = columns.read(blocks())
    if (lacking := columns.lacking_spelling()).any():
        columns = Columns(layout.reading, columns.spelt | lacking, most_rows)
        columns.read(blocks())
    table = layout.table(lines, list(map(columns.column, range(len(spelt)))) if len(lines) else [])
    pa.default_memory_pool().release_unused()
    return table


def _labels(layout: Layout) -> np.ndarray:
    """A mask of the columns that are known to hold labels or ids, in which 1.10 is not 1.1."""
    reading, names, expected = layout.reading, layout.names, layout.expected
    given = [
        *expected.labels,
        *(name for key in ("categorical", "id", "cluster") for name in listed(getattr(reading, key))),
    ]
    if given and not layout.header and expected.dialect.headed is not None:  # which is which, is found out later
        return np.full(len(names), True)
    keys = set(map(name_key, given))
    return np.array(
        [
            bool(keys) and not keys.isdisjoint((name_key(name), str(k), str(k - len(names))))
            for k, name in enumerate(names)
        ]
    )


def _spelt(pieces: list[Any]) -> Column:
    import pyarrow as pa
    import pyarrow.compute as pc

    coded = pc.utf8_trim_whitespace(pa.chunked_array(pieces).cast("large_string")).combine_chunks().dictionary_encode()
    return Column.of_codes(coded.indices.to_numpy(), coded.dictionary.to_numpy(zero_copy_only=False))
