"""One file, of any supported format. The content decides which, and not the name."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from fedpd.data.dataset import Dataset
from fedpd.data.notes import Quoting
from fedpd.data.readers.arff import looks_like_arff, parse_arff
from fedpd.data.readers.delimited import read_delimited
from fedpd.data.readers.libsvm import looks_like_libsvm, parse_libsvm
from fedpd.data.readers.npz import parse_npz
from fedpd.data.readers.parquet import parse_parquet, read_parquet_folder
from fedpd.data.readers.statistical import parse_statistical, statistical_format
from fedpd.data.readers.text import File, Text, require_unpackable
from fedpd.data.readers.workbook import OLD_EXCEL, parse_workbook
from fedpd.data.reading import Expected, ReadOptions
from fedpd.data.tables import Table
from fedpd.errors import FedpdError

UNREAD = {b"\x93NUMPY": "a .npy file", b"RDX": "an R workspace", b"X\n\0\0": "an R object", b"\x89HDF": "an HDF5 file"}
UNREAD |= {b"ARROW1": "a Feather file", b"SQLite format": "a database", b"%PDF": "a PDF", b"MATLAB 5": "a MATLAB file"}


def read_file(path: Path, reading: ReadOptions, expected: Expected, whole: bool = True) -> Iterator[Table | Dataset]:
    """Read a file or a Parquet folder as one table. Unless it must be `whole`, a long text comes as several.

    A LIBSVM file gives a Dataset, which `align` must still settle.
    """
    found = [read_parquet_folder(path, reading)] if path.is_dir() else _parse(File(path), reading, expected, whole)
    return (replace(each, expected=expected) if isinstance(each, Table) else each for each in found)


def _parse(file: File, reading: ReadOptions, expected: Expected, whole: bool) -> Iterator[Table | Dataset]:
    start, path = file.start, file.path
    if start.startswith(b"PAR1"):
        yield parse_parquet(file.read(), path, reading)
    elif start.startswith(OLD_EXCEL):
        yield parse_workbook(file.read(), path, reading, expected)
    elif start.startswith(b"PK\x03\x04"):
        content = file.read()
        workbook = {"[Content_Types].xml", "content.xml"} & set(require_unpackable(content, path))
        yield parse_workbook(content, path, reading, expected) if workbook else parse_npz(content, path, reading)
    elif kind := statistical_format(start):
        yield parse_statistical(file.read(), path, reading, kind)
    elif unread := [what for magic, what in UNREAD.items() if start.startswith(magic) and b"\0" in start[:4096]]:
        raise FedpdError(f"{path} is {unread[0]}, which fedpd does not read. Save the table as CSV or Parquet.")
    else:
        text = Text(file, reading.encoding, expected.dialect.encoding)
        if looks_like_arff(beginning := text.read(2**20)):
            yield _with_encoding(parse_arff(text.read(), path, reading), text)
        elif looks_like_libsvm(beginning):
            yield parse_libsvm(text.read(), path)
        else:
            yield from (_with_encoding(table, text) for table in read_delimited(text, reading, expected, whole))


def _with_encoding(table: Table, text: Text) -> Table:
    """The table with its code page, and with a note that shows a word as it was read if that page is a guess."""
    if text.encoding.lower().startswith("utf"):
        return table
    table = replace(table, dialect=replace(table.dialect, encoding=text.encoding))
    word = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text.file.sample.decode(text.encoding, "replace"))
    if table.reading.encoding or not word:
        return table
    note = f"{text.path.name}: not UTF-8, so read as {text.encoding}"
    return replace(table, notes=(*table.notes, Quoting(f"{note}, which gives {word[0]!r} (data.encoding)", note)))
