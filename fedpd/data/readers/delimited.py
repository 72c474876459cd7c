"""Delimited text, such as CSV and TSV. The module `csv` cuts it into cells, and Arrow where each line is a full row."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from fedpd.data.dataset import name_key
from fedpd.data.numbers import MISSING, is_number
from fedpd.data.readers.cells import Block, table_of
from fedpd.data.readers.layout import Layout
from fedpd.data.readers.margins import EDGE, JUDGED, Row
from fedpd.data.readers.text import Text, line_ends
from fedpd.data.reading import Dialect, Expected, ReadOptions
from fedpd.data.tables import Table
from fedpd.errors import FedpdError

BLANKS = " "
"""The separator that stands for any run of blanks and tabs."""
SEPARATORS = ("\t", ";", "|", ",", BLANKS)
ESCAPED_QUOTE = re.compile(r'\\"(?:[^\s,;|"]|"(?:[\s,;|]|$))')
"""A quotation mark in a cell with a backslash before it, as R's write.table has it."""
PIECE = 2**20
"""About how many characters are cut into cells at once."""
SAMPLE = 2**18
"""The most characters at the top and at the bottom that are searched for margins, if they hold ten lines."""


def read_delimited(text: Text, reading: ReadOptions, expected: Expected, whole: bool = True) -> Iterator[Table]:
    """The `whole` table, or else one for each piece of the file."""
    given = {"tab": "\t", "\\t": "\t", "space": BLANKS}.get(reading.separator or "", reading.separator)
    layout = Layout(text.path, reading, expected, Dialect())
    lines = chain.from_iterable(map(io.StringIO, text.pieces(SAMPLE)))
    top = list(islice(lines, layout.above))
    top += _edge(lines, 2 * EDGE)
    if top and (declared := re.fullmatch(r'"?sep=(.)"?\W*', top[0], re.IGNORECASE)):  # as Excel takes it
        given, top[0] = given or declared[1], "\n"
    separator = given or _separator(top, text.path, expected)
    if len(separator) != 1 or separator in '"\n':
        raise FedpdError(f"data.separator must be one character, or tab or space, not {separator!r}.")
    layout.dialect = Dialect(separator)
    rows = _rows(top, 1, separator, text.path, len(top) - 1 if next(lines, None) else len(top))[0]
    layout.begin([row for row in rows if layout.is_within(row.line)])
    blocks = partial(_blocks, text, layout, separator)
    if whole:
        most_rows = min(text.file.most_lines, text.file.size // layout.body.width + 1)
        yield table_of(lambda: _ahead(blocks()), layout, most_rows)
        return
    held: list[Block] = []
    for block in blocks():
        if held and len(block.lines) > EDGE:  # the last few rows are no piece of their own
            yield (table := table_of(held.copy, layout, sum(len(each.lines) for each in held)))
            held.clear()
            if len(table.marks_shown) == 1:
                layout.dialect = Dialect(separator, min(table.marks_shown))
        held += [block] if len(block.lines) else []
    yield table_of(held.copy, layout, sum(len(each.lines) for each in held))


def _edge(lines: Iterable[str], rows: int) -> list[str]:
    """The first lines, until they hold so many rows, or fewer if they are long."""
    taken, size = [], 0
    for line in lines:
        taken.append(line)
        if line.strip(',;| \t"\n'):
            rows, size = rows - 1, size + len(line)
        if not rows or (size > SAMPLE and len(taken) > 10):
            break
    return taken


def _separator(lines: Sequence[str], path: Path, expected: Expected) -> str:
    """The separator that sets an expected name apart, and then cuts the most lines into equally many cells."""
    samples, alike = {}, dict[str, float]()
    for separator in dict.fromkeys([*SEPARATORS, expected.dialect.separator or ","]):
        with suppress(FedpdError):
            samples[separator] = [row.cells for row in _rows(lines, 1, separator, path, checked=False)[0]]
            if widths := Counter(len(cells) for cells in samples[separator] if len(cells) > 1):
                alike[separator] = max(widths.values())
    if BLANKS in alike:  # most texts have some, so they come last, unless another separator leaves numbers together
        rival = max(alike, key=lambda each: each != BLANKS and alike[each])
        rivals = (cell for row in samples[rival] for cell in row[:JUDGED])
        aligned = "\t" in alike and alike[BLANKS] == len(samples[BLANKS]) and any("" in c[:-1] for c in samples["\t"])
        alike[BLANKS] += 0.5 if aligned or any(map(_is_run, rivals)) else -1
    ranked = sorted(alike, key=lambda each: -alike[each])
    wanted = {name_key(name) for name in expected.names if not is_number(name)}
    for separator in ranked if wanted else ():
        if any(len(cells) > 1 and not wanted.isdisjoint(map(name_key, cells)) for cells in samples[separator][:EDGE]):
            return separator
    one_column = any(name_key(line.strip('"\n')) in wanted for line in lines)
    return ranked[0] if ranked and not one_column and 2 * alike[ranked[0]] + 2 >= len(samples[ranked[0]]) else "\t"


def _is_run(cell: str) -> bool:
    """Whether a cell has several numbers with blanks between them."""
    return " " in cell and not is_number(cell) and sum(is_number(w) or w in ("?", "NA") for w in cell.split()) > 1


def _rows(
    lines: Sequence[str], first: int, separator: str, path: Path, most: int | None = None, checked: bool = True
) -> tuple[list[Row], int]:
    """The rows that hold something and end within the first `most` lines, and the number of lines that they take."""
    if '\\"' in (text := "".join(lines)) and ESCAPED_QUOTE.search(text) and not re.search(r'\\""[^\s,;|]', text):
        lines = [re.sub(r'\\"(?![\t,;|]|$)', '""', line) for line in lines]
    if separator == BLANKS:
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    reader, rows, taken = csv.reader(lines, delimiter=separator, skipinitialspace=True), [], 0
    try:
        for cells in reader:
            if checked and reader.line_num > taken + 1 and _swallows(lines[taken : reader.line_num], cells, separator):
                raise csv.Error(f"a cell begins here and takes in the rows down to line {first + reader.line_num - 1}")
            if most is not None and reader.line_num > most:
                break
            if any(stripped := tuple(map(str.strip, cells))):
                rows.append(Row(first + taken, stripped))
            taken = reader.line_num
    except csv.Error as error:
        cause = "a cell begins here and does not end" if "field limit" in str(error) else error
        raise FedpdError(f"{path}, line {first + taken}: {cause}. Close its quotation mark, or take it out.") from None
    return rows, taken


def _swallows(lines: Sequence[str], cells: Sequence[str], separator: str) -> bool:
    """Whether a later line of a row is shaped like the first, as when a stray quotation mark has joined two rows."""
    quoted = re.compile(rf'"[^"]+"(?={re.escape(separator)}|$)')
    between = " +" if separator == BLANKS else re.escape(separator)
    own, *later = ([cell.strip() for cell in re.split(between, quoted.sub("", line).strip(" \n"))] for line in lines)
    numbers = [place for place, cell in enumerate(own) if is_number(cell)]
    alike = (row for row in later if len(row) == len(own) > 1 and (numbers or len(own) >= len(cells)))
    return any(all(is_number(row[k]) or row[k].casefold() in MISSING for k in numbers) for row in alike)


def _blocks(text: Text, layout: Layout, separator: str) -> Iterator[Block]:
    """The rows of the body. The file's last lines always wait, since they may hold margins."""
    waiting, first, span = "", 1, layout.body.span
    for piece in text.pieces_with_progress(PIECE):
        waiting += piece
        if first < layout.first:
            *above, waiting = waiting.split("\n", layout.first - first)
            first += len(above)
        if layout.reading.body and not layout.is_within(first + waiting.count("\n")):
            waiting = "".join(islice(io.StringIO(waiting), max(0, layout.reading.body[1] - first + 1)))
            break
        last = _edge(_backwards(waiting), EDGE)
        if not (end := len(waiting) - sum(map(len, last))):
            continue
        if block := _full_rows(waiting[:end], first, separator, span):
            waiting, count = waiting[end:], len(block.lines)
        else:
            lines = list(io.StringIO(waiting))
            rows, count = _rows(lines, first, separator, text.path, len(lines) - len(last))
            waiting, block = "".join(lines[count:]), Block.of(layout.inner(rows))
        first += count
        yield block
    yield Block.of(layout.inner(_rows(list(io.StringIO(waiting)), first, separator, text.path)[0], last=True))


def _backwards(text: str) -> Iterator[str]:
    end = len(text)
    while end:
        start = text.rfind("\n", 0, end - 1) + 1
        yield text[start:end]
        end = start


def _ahead(blocks: Iterator[Block]) -> Iterator[Block]:
    """The same blocks, each cut by another thread while this one reads the numbers of the one before."""
    with ThreadPoolExecutor(1) as helper:
        coming = helper.submit(next, blocks, None)
        while block := coming.result():
            coming = helper.submit(next, blocks, None)
            yield block


def _full_rows(text: str, first: int, separator: str, span: int) -> Block | None:
    """The cells that `_rows` would give, ten times sooner; or None unless each line is plainly one full row."""
    import pyarrow as pa
    import pyarrow.compute as pc

    content = text.encode()
    count = line_ends(content)
    if b'"' in content:
        cells = _quoted_cells(content, separator, span)
    else:  # Arrow's reader of CSV takes its time for each column, and knows no runs of blanks
        lines = pc.split_pattern(pa.array([content[:-1]]).view(pa.string()), "\n").values
        if separator == BLANKS:
            rows = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(lines))
        else:
            rows = pc.split_pattern(lines, separator)
        if (np.diff(rows.offsets) != span).any():
            return None
        cells = pc.take(rows.values, np.add.outer(np.arange(span), span * np.arange(count)).ravel(), boundscheck=False)
    if cells is None or len(cells) != count * span:
        return None
    block, blank = Block(first + np.arange(count), cells), np.full(count, True)
    for place in range(span):  # a row of empty cells is none
        blank &= pc.binary_length(pc.utf8_trim_whitespace(block.column(place))).to_numpy() == 0
        if not blank.any():
            return block
    return None


def _quoted_cells(content: bytes, separator: str, span: int) -> Any:
    """The cells, column after column; or None if a row is not full, or a quotation mark may mean something else."""
    import pyarrow as pa
    import pyarrow.csv

    last = content[content.rfind(b"\n", 0, -1) + 1 :]
    if separator == BLANKS or not separator.isascii() or b' "' in content or b'\\"' in content or last.count(b'"') % 2:
        return None
    names = list(map(str, range(span)))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(content) + 1),
            pyarrow.csv.ParseOptions(delimiter=separator),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    return pa.concat_arrays([chunk for column in table.columns for chunk in column.chunks])
