"""Excel workbooks."""

import io
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fedpd.data.dataset import name_key
from fedpd.data.readers.header import CELL_DOUBLES, HEADER_WITHIN, from_lines
from fedpd.data.tables import ReadOptions, Table
from fedpd.errors import FedpdError, unknown
from fedpd.limits import require_memory


def _cell(value: Any) -> str:
    """A typed number must not be open to another reading, as 1.234 would be."""
    if isinstance(value, float):
        return (
            "" if value != value else f"{value!r}e0" if "e" not in repr(value) and np.isfinite(value) else repr(value)
        )
    return str(value).strip()


def parse_xlsx(content: bytes, path: Path, reading: ReadOptions, known: Sequence[str]) -> Table:
    import pandas as pd

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        cells = sum(member.file_size for member in archive.infolist()) // 25
    require_memory(2 * CELL_DOUBLES * cells, f"the cells of {path}", "Save it as Parquet.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            sheets = pd.read_excel(
                io.BytesIO(content), None, header=None, dtype=object, na_filter=False, engine="openpyxl"
            )
    except Exception as error:  # a damaged workbook fails in any layer of XML
        raise FedpdError(f"cannot read {path} as a workbook: {error}") from None
    if reading.sheet is not None and reading.sheet not in sheets:
        raise unknown(f"sheet of {path}:", reading.sheet, sheets)
    wanted, filled = {name_key(name) for name in known}, [name for name, sheet in sheets.items() if sheet.size]
    fitting = [name for name in filled if wanted & set(map(name_key, sheets[name].head(HEADER_WITHIN).to_numpy().flat))]
    names = [reading.sheet] if reading.sheet is not None else fitting or filled or list(sheets)[:1]
    if len(names) > 1:
        raise FedpdError(f"{path} has several sheets that could hold the table: {names}. Choose with data.sheet=NAME.")
    lines = [(number, tuple(map(_cell, row))) for number, row in enumerate(sheets[names[0]].to_numpy().tolist(), 1)]
    return from_lines([line for line in lines if any(line[1])], path, reading, known)
