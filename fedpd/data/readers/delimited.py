"""Delimited text, such as CSV and TSV: find the separator, and cut the lines into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

from fedpd.data.readers.header import CELL_DOUBLES, Line, from_lines
from fedpd.data.tables import ReadOptions, Table
from fedpd.errors import FedpdError
from fedpd.limits import require_memory

SEPARATORS = ("\t", ";", "|", ",", " ")


def _lines(text: str, separator: str, path: Path) -> Iterator[Line]:
    source = (line.strip() + "\n" for line in io.StringIO(text)) if separator == " " else io.StringIO(text)
    reader, start = csv.reader(source, delimiter=separator, skipinitialspace=True), 1
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                yield start, tuple(cells)
            start = reader.line_num + 1
    except csv.Error as error:
        raise FedpdError(f"{path}, line {start}: {error}. Is a quotation mark left open?") from None


def _separator(text: str, path: Path) -> str:
    """The one that cuts most lines into equally many cells."""
    scores = {}
    for separator in SEPARATORS:
        try:
            widths = [len(cells) for _, cells in islice(_lines(text[:2_000_000], separator, path), 200)]
        except FedpdError:
            continue
        width, count = Counter(reversed(widths)).most_common(1)[0] if widths else (1, 0)
        if width > 1:
            scores[separator] = count / len(widths) - 0.5 * (separator == " ") - 0.2 * (separator == ",")
    return max(scores, key=scores.__getitem__, default=",")


def parse_delimited(text: str, path: Path, reading: ReadOptions, known: Sequence[str]) -> Table:
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(reading.separator or "", reading.separator)
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*\n', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    separator = separator or _separator(text, path)
    if len(separator) != 1 or separator in '"\n':
        raise FedpdError(f"data.separator must be one character, or tab or space, not {separator!r}.")
    cells = text.count(separator) + text.count("\n")
    require_memory(
        CELL_DOUBLES * cells, f"the {cells:,} cells of {path}", "Save it as Parquet, or split it among sites."
    )
    return from_lines(list(_lines(text, separator, path)), path, reading, known, point=separator != ";")
