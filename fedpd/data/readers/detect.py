"""One file, of any supported format. The content decides which, and not the name."""

import io
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from fedpd.data.dataset import Dataset
from fedpd.data.readers.delimited import parse_delimited
from fedpd.data.readers.libsvm import looks_like_libsvm, parse_libsvm
from fedpd.data.readers.npz import parse_npz
from fedpd.data.readers.parquet import parse_parquet
from fedpd.data.readers.text import decode_naming, read_bytes, require_unpackable
from fedpd.data.readers.xlsx import parse_xlsx
from fedpd.data.tables import ReadOptions, Table
from fedpd.errors import FedpdError


def read_file(path: Path, reading: ReadOptions, known: Sequence[str] = ()) -> Table | Dataset:
    """A LIBSVM file gives a Dataset, which `align` must still settle."""
    content = read_bytes(path)
    if content.startswith(b"PAR1"):
        return parse_parquet(content, path, reading)
    if content.startswith(b"PK"):
        if zipfile.is_zipfile(io.BytesIO(content)):
            workbook = "[Content_Types].xml" in require_unpackable(content, path)
            return parse_xlsx(content, path, reading, known) if workbook else parse_npz(content, path, reading)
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
