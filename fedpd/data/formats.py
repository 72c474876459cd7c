"""One file, of any supported format. The content decides which, and not the name."""

import io
import warnings
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fedpd.data.arrays import read_npz
from fedpd.data.dataset import Dataset, name_key
from fedpd.data.grids import CELL_DOUBLES, HEADER_WITHIN, from_lines, parse_delimited
from fedpd.data.libsvm import looks_like_libsvm, parse_libsvm
from fedpd.data.tables import Reading, Table
from fedpd.data.text import decode_naming, read_bytes, require_unpackable
from fedpd.errors import FedpdError, unknown
from fedpd.limits import require_memory

ARRAY_NAMES = ("X", "x", "features", "data", "arr_0")


def read_file(path: Path, reading: Reading, known: Sequence[str] = ()) -> Table | Dataset:
    """A LIBSVM file gives a Dataset, which `align` must still settle."""
    content = read_bytes(path)
    if content.startswith(b"PAR1"):
        return _parquet(content, path, reading)
    if content.startswith(b"PK"):
        if zipfile.is_zipfile(io.BytesIO(content)):
            workbook = "[Content_Types].xml" in require_unpackable(content, path)
            return _workbook(content, path, reading, known) if workbook else _npz(content, path, reading)
        if content.startswith(b"PK\x03\x04"):
            raise FedpdError(f"{path} is damaged or cut short.")
    if content.startswith((b"\xd0\xcf\x11\xe0", b"\x93NUMPY")):
        raise FedpdError(f"{path} is an old or locked workbook, or a .npy file. Save it as .xlsx, .csv or .npz.")
    text, encoding = decode_naming(content, path, reading.encoding)
    if looks_like_libsvm(text):
        return parse_libsvm(text, path)
    table = parse_delimited(text, path, reading, known)
    if encoding == "cp1252" and not reading.encoding:
        return replace(table, notes=(*table.notes, f"{path.name}: not UTF-8, so read as cp1252 (data.encoding)"))
    return table


def from_frame(frame: Any, origin: str, reading: Reading) -> Table:
    import pandas as pd

    columns = []
    for _, series in frame.items():
        if pd.api.types.is_numeric_dtype(series) and not pd.api.types.is_bool_dtype(series):
            columns.append(
                series.to_numpy(float, na_value=np.nan)
                if series.hasnans
                else np.array(series.tolist() if series.dtype.kind != "f" else series)
            )
        else:
            columns.append(
                np.array(
                    ["" if gone else str(cell).strip() for cell, gone in zip(series, series.isna(), strict=True)],
                    dtype=object,
                )
            )
    if not len(frame):
        raise FedpdError(f"{origin} holds no rows.")
    return Table(
        origin, [" ".join(str(name).split()) for name in frame.columns], columns, np.arange(1, len(frame) + 1), reading
    )


def _parquet(content: bytes, path: Path, reading: Reading) -> Table:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content))
        cells = file.metadata.num_rows * file.metadata.num_columns
        require_memory(4 * cells, f"the {cells:,} cells of {path}", "Split it among sites.")
        frame = file.read(use_threads=False).to_pandas(use_threads=False)
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise FedpdError(f"cannot read {path} as Parquet: {error}") from None
    return from_frame(frame.reset_index() if any(frame.index.names) else frame, str(path), reading)


def _cell(value: Any) -> str:
    """A typed number must not be open to another reading, as 1.234 would be."""
    if isinstance(value, float):
        return (
            "" if value != value else f"{value!r}e0" if "e" not in repr(value) and np.isfinite(value) else repr(value)
        )
    return str(value).strip()


def _workbook(content: bytes, path: Path, reading: Reading, known: Sequence[str]) -> Table:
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


def _npz(content: bytes, path: Path, reading: Reading) -> Table:
    """A matrix X, whose columns are named from 0, and vectors such as y; or only vectors."""
    import pandas as pd

    arrays = read_npz(content, path)
    matrix = next((name for name in ARRAY_NAMES if np.ndim(arrays.get(name, 0)) == 2), None)
    columns = {str(k): column for k, column in enumerate(arrays.pop(matrix).T)} if matrix else {}
    rows = np.size(next(iter((columns or arrays).values()), ()))
    for name, array in arrays.items():
        if np.shape(array) not in ((rows,), (rows, 1)):
            raise FedpdError(
                f"{path} must hold a matrix X and vectors such as y, but {name} has the shape {np.shape(array)}."
            )
        columns[name] = array.ravel()
    if matrix and reading.target is None and len(arrays) == 1:
        reading = replace(reading, target=next(iter(arrays)))
    return from_frame(pd.DataFrame(columns), str(path), reading)
