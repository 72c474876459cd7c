"""From the lines of a text file or a worksheet to a table: find the header, and pass over what is not data."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fedpd.data.dataset import name_key
from fedpd.data.numbers import MISSING, is_number
from fedpd.data.tables import ReadOptions, Table
from fedpd.errors import FedpdError

Line = tuple[int, tuple[str, ...]]
"""A line's number and its cells. The garbage collector soon stops visiting tuples, but never lists."""

HEADER_WITHIN = 50
CELL_DOUBLES = 12
"""The memory that a cell takes while it is text."""
TOTALS = re.compile(r"(grand )?totals?:?|sum:?|summe|gesamt|mean|average", re.IGNORECASE)


def _filled(cells: Sequence[str]) -> int:
    """The number of cells up to the last that holds something."""
    return next((place + 1 for place in reversed(range(len(cells))) if cells[place]), 0)


def _header(lines: list[Line], path: Path, reading: ReadOptions, known: Sequence[str]) -> tuple[int, bool]:
    """The place of the first row of data, and whether the line before it is the header."""
    if reading.header == "none":
        return 0, False
    if reading.header is not None:
        if reading.header not in (numbers := [number for number, _ in lines]):
            raise FedpdError(f"data.header={reading.header}, but that line of {path} is empty.")
        return numbers.index(reading.header) + 1, True
    top = [cells for _, cells in lines[:HEADER_WITHIN]]
    width = Counter(len(cells) for _, cells in lines[-HEADER_WITHIN:]).most_common(1)[0][0]
    wanted = {name_key(name) for name in known if not is_number(name)}
    hits = [len(wanted & {name_key(cell) for cell in cells}) for cells in top]
    if any(hits):  # the line that has most of the names, and then most cells
        first = next(
            (k for k in range(hits.index(max(hits)), len(top)) if any(map(is_number, top[k])) and not hits[k]), len(top)
        )
        return max(range(first), key=lambda k: (hits[k], sum(map(bool, top[k])))) + 1, True
    for place, cells in enumerate(top):
        if 2 * len(cells) > width and any(map(is_number, cells)):
            counting = [cell for cell in cells if cell] == list(map(str, range(sum(map(bool, cells)))))
            if counting and len(cells) > 3:  # as pandas names columns
                return place + 1, True
            headed = place > 0 and 2 * sum(map(bool, top[place - 1])) > width
            if not headed and len(top) > place + 1 and _looks_like_names(cells, top[place + 1 :]):
                raise FedpdError(
                    f"line {lines[place][0]} of {path} may be a header or data. "
                    f"Set data.header={lines[place][0]} or data.header=none."
                )
            return place, headed
    return 1, True


def _looks_like_names(cells: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Whether it has text above a column of numbers."""
    return any(
        not is_number(cell)
        and cell.casefold() not in MISSING
        and all(is_number(c) for row in below for c in row[k : k + 1])
        for k, cell in enumerate(cells)
    )


def from_lines(lines: list[Line], path: Path, reading: ReadOptions, known: Sequence[str], point: bool = True) -> Table:
    """`known` are names that the header is expected to hold."""
    if not lines:
        raise FedpdError(f"{path} holds no rows.")
    start, headed = _header(lines, path, reading, known)
    skipped, body = [number for number, _ in lines[: start - headed]], lines[start:]
    if not body:
        raise FedpdError(f"{path} holds no rows below its header.")
    given = lines[start - 1][1] if headed else []
    width = max(_filled(given), Counter(_filled(cells) for _, cells in body[:HEADER_WITHIN]).most_common(1)[0][0])
    if headed and len(given) < width:
        raise FedpdError(
            f"{path}, line {body[0][0]}: {width} cells, but the header has {len(given)}. Quote cells that hold the "
            "separator, name every column, or set data.separator."
        )
    width = width if headed else max(_filled(cells) for _, cells in body[:HEADER_WITHIN])
    skipped += [number for number, cells in body if _is_comment(cells, width)]
    body = [line for line in body if not _is_comment(line[1], width)]
    while len(body) > 1 and _is_footer(body, width):
        skipped.append(body.pop()[0])
    for number, cells in body:
        if len(cells) != width and (len(cells) < width or any(cells[width:])):
            raise FedpdError(
                f"{path}, line {number}: {max(_filled(cells), min(len(cells), width))} cells, where the table has "
                f"{width} columns. Quote cells that hold the separator, or set data.separator."
            )
    if not body:
        raise FedpdError(f"{path} holds no rows.")
    grid = np.array([cells[:width] for _, cells in body], dtype=object)
    names = [" ".join(name.split()) or f"Unnamed: {k}" for k, name in enumerate(given[:width])] or list(
        map(str, range(width))
    )
    kept = [k for k in range(width) if (headed and given[k]) or any(grid[:, k])]
    notes = [f"{path.name}: passed over line {', '.join(map(str, sorted(skipped)[:10]))} as not data"] * bool(skipped)
    notes += [f"{path.name}: no header, so the columns are named 0 to {len(kept) - 1}"] * (not headed)
    names = [names[k] for k in kept] if headed else names[: len(kept)]
    numbers = np.array([number for number, _ in body])
    return Table(
        str(path), names, [grid[:, k] for k in kept], numbers, reading, "." if point else None, headed, tuple(notes)
    )


def _is_comment(cells: Sequence[str], width: int) -> bool:
    return cells[0].startswith("#") and len(cells) != width


def _is_footer(body: list[Line], width: int) -> bool:
    """A last line of one remark, or of totals."""
    filled = [(place, cell) for place, cell in enumerate(body[-1][1]) if cell]
    place, first = filled[0]
    if is_number(first) or any(first in cells[place : place + 1] for _, cells in body[:-1]):
        return False
    return (len(filled) == 1 and width > 2) or bool(TOTALS.fullmatch(first))
