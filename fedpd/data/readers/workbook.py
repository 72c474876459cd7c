"""Spreadsheets: .xlsx, .xls and .ods, through calamine."""

import io
import re
import zipfile
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import iterparse

import numpy as np

from fedpd.data.columns import Column
from fedpd.data.dataset import name_key
from fedpd.data.numbers import NOT_COMPUTED, has_leading_zero
from fedpd.data.readers.dataframe import cell_text, column_of
from fedpd.data.readers.layout import Layout
from fedpd.data.readers.margins import EDGE, Row
from fedpd.data.reading import Dialect, Expected, ReadOptions
from fedpd.data.tables import Table
from fedpd.errors import FedpdError, unknown
from fedpd.limits import require_memory

OLD_EXCEL = b"\xd0\xcf\x11\xe0"
FORMULA = re.compile(
    rb"<(?P<prefix>(?:\w+:)?)c\b(?P<about>[^>]*)>\s*<(?P=prefix)f\b(?:[^>]*/>|[^>]*>[^<]*</[^>]*>)\s*"
    rb"(?:<(?P=prefix)v ?/>|<(?P=prefix)v>(?P<value>[^<]*)</[^>]*>)?\s*</(?P=prefix)c>"
)
Rows = list[list[Any]]
Area = tuple[tuple[int, int], tuple[int, int]]
"""The row and column of a merged range's first cell, and of its last."""


def parse_workbook(content: bytes, path: Path, reading: ReadOptions, expected: Expected) -> Table:
    try:
        name, rows, merged, several = _read(content, path, reading, expected)
    except (FedpdError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a damaged workbook fails in any layer, and a panic in Rust is no Exception
        raise FedpdError(
            f"cannot read {path} as a workbook: {error}. Is it damaged or locked by a password, or has it stray cells?"
        ) from None
    for (top, start), (bottom, _) in merged:  # in a header of two rows, a name may stand over both
        for row in rows[top + 1 : min(bottom + 1, EDGE)]:
            if any(row):
                row[start : start + 1] = rows[top][start : start + 1]
    layout = Layout(path, reading, expected, Dialect(sheet=name))
    filled = [Row(line, cells) for line, row in enumerate(rows, 1) if any(cells := tuple(map(_text, row)))]
    filled = [row for row in filled if layout.is_within(row.line)]
    layout.begin(filled[: layout.above + 2 * EDGE])
    body = [row for row in filled if row.line >= layout.first]
    lines = np.array([row.line for row in layout.inner(body[:-EDGE]) + layout.inner(body[-EDGE:], last=True)])
    inside = [area for area in merged if len(lines) and area[1][0] >= lines[0] - 1 and area[0][0] < lines[-1]]
    for (top, start), (bottom, end) in inside:  # each of its cells shows the first one's value
        for row in rows[top : bottom + 1]:
            row[start : end + 1] = rows[top][start : start + 1] * len(row[start : end + 1])
    columns = [_column([rows[line - 1][place] for line in lines]) for place in range(layout.body.span)]
    if not any(column.is_numeric and not column.is_empty for column in columns):  # all was stored as text
        columns = [replace(column, kind=None) if column.kind == "text" else column for column in columns]
    table, notes = layout.table(lines, columns), []
    if inside:
        notes.append(f"{path.name}: gave each cell of {len(inside):,} merged ranges its range's value")
    if several and reading.sheet is None:
        notes.append(f"{path.name}: read the sheet {name!r}")
    return replace(table, notes=(*table.notes, *notes))


def _read(content: bytes, path: Path, reading: ReadOptions, expected: Expected) -> tuple[str, Rows, list[Area], bool]:
    """The table's sheet: its name, rows and merged ranges, and whether the workbook has other sheets."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    archive = None if content.startswith(OLD_EXCEL) else zipfile.ZipFile(io.BytesIO(content))
    ods = archive.read("content.xml") if archive and "content.xml" in archive.namelist() else None
    book = CalamineWorkbook.from_filelike(io.BytesIO(_marked(archive) if archive and not ods else content))
    known = {each.name: each.visible for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet}
    if reading.sheet is not None and reading.sheet not in known:
        raise unknown(f"sheet of {path}:", reading.sheet, known)
    shown = [name for name in known if known[name] == SheetVisibleEnum.Visible or name == expected.dialect.sheet]
    names = [reading.sheet] if reading.sheet else shown
    sheets = {name: book.get_sheet_by_name(name, load_merged_cells=not ods) for name in names}
    cells = sum((sheet.total_height + 1) * (sheet.total_width + 1) for sheet in sheets.values())
    require_memory(24 * cells, f"the {cells:,} cells of {path}", "Clear stray cells, or use Parquet.")
    name = _sheet({name: sheet.to_python(False, EDGE) for name, sheet in sheets.items()}, path, expected)
    rows = sheets[name].to_python(skip_empty_area=False, preserve_errors=True)
    merged = _ods_merged(ods, name) if ods else sheets[name].merged_cell_ranges
    return name, rows, [area for area in merged if area[0][0] < len(rows)], len(known) > 1


def _marked(archive: zipfile.ZipFile) -> bytes:
    """A .xlsx file with a text in each formula that has no value, which calamine would take for an empty cell.

    A program that cannot compute may also store 0 for every formula, and asks for them to be computed on loading.
    """
    on_load = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))

    def marked(xml: bytes) -> bytes:
        zeros = on_load and {cell["value"] or b"0" for cell in FORMULA.finditer(xml)} == {b"0"}

        def mark(cell: re.Match[bytes]) -> bytes:
            if (cell["value"] and not zeros) or b't="str"' in cell["about"]:
                return cell[0]
            about, prefix = re.sub(rb' t="\w+"', b"", cell["about"]).decode(), cell["prefix"].decode()
            return f'<{prefix}c{about} t="str"><{prefix}v>{NOT_COMPUTED}</{prefix}v></{prefix}c>'.encode()

        return FORMULA.sub(mark, xml) if re.search(rb"[<:]f[ >/]", xml) else xml

    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as target:
        for name in archive.namelist():
            target.writestr(name, marked(archive.read(name)) if "worksheets/" in name else archive.read(name))
    return copy.getvalue()


def _ods_merged(xml: bytes, sheet: str) -> list[Area]:
    """The merged ranges of a sheet of a .ods file, which calamine does not give."""

    def about(element: Any, key: str) -> Any:
        return next((value for name, value in element.items() if name.endswith("}" + key)), 1)

    merged, row = list[Area](), 0
    for _, element in iterparse(io.BytesIO(xml)) if b"-spanned" in xml else ():
        if element.tag.endswith("}table"):
            if about(element, "name") == sheet:
                break
            merged, row = [], 0
        elif element.tag.endswith("}table-row"):
            column = 0
            for cell in element:
                down, across = (int(about(cell, f"number-{kind}-spanned")) for kind in ("rows", "columns"))
                if down * across > 1:
                    merged.append(((row, column), (row + down - 1, column + across - 1)))
                column += int(about(cell, "number-columns-repeated"))
            row += int(about(element, "number-rows-repeated"))
            element.clear()
    return merged


def _sheet(sheets: dict[str, Rows], path: Path, expected: Expected) -> str:
    """The sheet that has the expected columns, or of several the one that training read."""
    wanted = set(map(name_key, expected.names))
    places = {name: _place_of(wanted, rows) for name, rows in sheets.items() if rows}
    names = [name for name, place in places.items() if place == max(places.values())]
    if expected.dialect.sheet in names:
        return str(expected.dialect.sheet)
    if len(names) > 1:
        raise FedpdError(f"{path} has several sheets that could hold the table: {names}. Choose with data.sheet=NAME.")
    if not names:
        raise FedpdError(f"{path} holds no rows. A hidden sheet is read only with data.sheet=NAME.")
    return names[0]


def _place_of(wanted: set[str], rows: Rows) -> int:
    """Rank a sheet by where a wanted name first stands in it.

    The rank is 2 in what may be a header; 1 below a row as full as its own, as in a codebook; and 0 if none is there.
    """
    above = 0
    for row in rows:
        filled = sum(cell != "" for cell in row)
        if not wanted.isdisjoint(map(name_key, row)):
            return 2 if filled > above else 1
        above = max(above, filled)
    return 0


def _text(cell: Any) -> str:
    """A cell as text. A day is its midnight, as in pandas, and an error is what the sheet shows."""
    return f"{cell} 00:00:00" if type(cell) is date else cell_text(getattr(cell, "value", cell))


def _column(cells: list[Any]) -> Column:
    """Make a column of a sheet's cells.

    Numbers are often stored as text by accident. A leading zero shows that it was meant.
    """
    import pandas as pd

    typed = np.array([cell if type(cell) in (float, int) else np.nan for cell in cells], dtype=float) + 0.0  # no −0
    if all(cells[row] == "" for row in np.flatnonzero(np.isnan(typed))):
        return Column(typed)
    texts = np.array(list(map(_text, cells)), dtype=object)
    if all(isinstance(cell, timedelta) or cell == "" for cell in cells):
        return replace(column_of(pd.Series([None if cell == "" else cell for cell in cells])), cells=texts)
    return Column(texts, "text" if any(map(has_leading_zero, set(texts))) else None, typed)
