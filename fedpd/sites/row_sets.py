"""A job's rows as a site's record knows them: by keyed hashes that do not depend on how the file is written."""

import hashlib
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from fedpd.data.dataset import Dataset, name_key
from fedpd.data.inputs import absent_cells
from fedpd.data.numbers import MISSING
from fedpd.data.reading import listed
from fedpd.data.spellings import text_key
from fedpd.data.tables import Table
from fedpd.draws import uniform
from fedpd.errors import FedpdError
from fedpd.hashing import digest
from fedpd.sites.record import RowRecord, RowSet

BUCKETS = 1024
"""The number of buckets in a column's tally."""
NO_VALUES = frozenset(map(text_key, MISSING))


def of_table(table: Table, used: Sequence[str], record: RowRecord, testing: bool = False) -> RowSet:
    """The row set of a table. `used` are the columns that the job takes sums of."""
    whole, among = table.part_of or (table, np.arange(len(table)))
    pairs = sorted(zip(map(name_key, whole.names), whole.columns, strict=True), key=lambda pair: pair[0])
    cells = [(key, _fingerprints(column.cells)) for key, column in pairs]
    by_name = dict(cells)
    values = {name_key(name): by_name[name_key(name)][among] for name in used}
    for name in used:
        if table.reading.codes("missing", name):
            values[name_key(name)] = np.where(table.texts(name) == "", 0, values[name_key(name)])
    tried = dict.fromkeys(name for name in (*listed(table.reading.complete), *used) if table.has(name))
    complete = [name for name in tried if _gaps(table.whole, name).any() and not _gaps(table, name).any()]
    rows = [row.tobytes() for row in np.column_stack([each for _, each in cells])]
    found = _row_set(table.origin, [rows[row] for row in among], values, record, testing)
    return replace(found, complete=complete, source=digest(np.sort(_hashes(rows, record.secret))))


def of_matrix(origin: str, rows: Dataset, record: RowRecord, testing: bool) -> RowSet:
    """The row set of rows that have no named columns."""
    matrix = sp.csr_array(rows.features, copy=True)
    matrix.eliminate_zeros()
    entries = np.column_stack([matrix.indices, matrix.data])
    pairs = zip(rows.target.tolist(), pairwise(matrix.indptr), strict=True)
    contents = [f"{y} ".encode() + entries[start:end].tobytes() for y, (start, end) in pairs]
    return _of_contents(origin, contents, record, testing)


def of_images(origin: str, labels: Sequence[str], files: Sequence[Path], record: RowRecord, testing: bool) -> RowSet:
    """The row set of images, each known by its class and its file's bytes."""
    try:
        contents = [digest(label, np.fromfile(file, np.uint8)) for label, file in zip(labels, files, strict=True)]
    except OSError as error:
        raise FedpdError(f"cannot read {error.filename}: {error.strerror}.") from None
    return _of_contents(origin, [each.encode() for each in contents], record, testing)


def _of_contents(origin: str, rows: Sequence[bytes], record: RowRecord, testing: bool) -> RowSet:
    """The row set of rows that are known only as a whole."""
    return _row_set(origin, rows, {"": _hashes(rows)}, record, testing)


def _row_set(
    origin: str, rows: Sequence[bytes], values: Mapping[str, np.ndarray], record: RowRecord, testing: bool
) -> RowSet:
    """The row set of these rows' bytes. A test row is never taken for a training row, which may have the same cells."""
    hashes = np.sort(_hashes(rows, record.secret + bytes([testing])))
    copies_before = np.arange(len(hashes)) - np.searchsorted(hashes, hashes)
    seed = int.from_bytes(record.secret[:8])
    buckets = {name: (BUCKETS * uniform(seed, name, each)).astype(int) for name, each in values.items()}
    tallies = {name: np.bincount(each, minlength=BUCKETS).tolist() for name, each in buckets.items()}
    return RowSet(origin, hashes + copies_before.astype(np.uint64), tallies, testing)


def _hashes(items: Sequence[bytes], key: bytes = b"") -> np.ndarray:
    return np.frombuffer(b"".join(hashlib.blake2b(each, digest_size=8, key=key).digest() for each in items), "<u8")


def _fingerprints(cells: np.ndarray) -> np.ndarray:
    """A number for each cell that does not depend on how it is written.

    It is equal for 1.5, 1.50 and 1,5, and for texts in any letter case; and 0 for every usual way to write no value.
    """
    import pandas as pd

    places, distinct = pd.factorize(cells, use_na_sentinel=False)
    if cells.dtype == object:
        numbers = pd.to_numeric(pd.Series(distinct).str.replace(",", "."), errors="coerce").to_numpy(float)
    else:
        numbers = distinct.astype(float)
    found = 1 + (((numbers + 0.0).view(np.uint64) + 128) >> 8)  # parsers may differ in the last bits
    texts = [text_key(name_key(each)) for each in distinct[np.isnan(numbers)]]
    gaps = np.array([text in NO_VALUES for text in texts], dtype=bool)
    found[np.isnan(numbers)] = np.where(gaps, 0, _hashes([text.encode(errors="replace") for text in texts]))
    return found[places]


def _gaps(table: Table, name: str) -> np.ndarray:
    if table.column(name).is_numeric:
        return absent_cells(table, name)
    absent = table.gaps(name)
    return np.array([text.casefold() in absent for text in table.texts(name)], dtype=bool)


def advise_complete(table: Table, least: int, record: RowRecord) -> None:
    """Advise data.complete before the first job, if jobs on some columns would differ by fewer than `least` rows."""
    fixed = [name for name in listed(table.reading.complete) if table.has(name)]
    gaps = {name: _gaps(table, name) for name in table.distinct_names}
    kept = ~np.any([np.full(len(table), False), *(gaps[name] for name in fixed)], axis=0)
    gappy = {name: mask[kept] for name, mask in gaps.items() if 0 < mask[kept].sum() < kept.sum() / 2}
    if gappy and np.unique([*gappy.values()], axis=1, return_counts=True)[1].min() < least:
        record.notify(
            f"advice: {table.origin} has gaps in a few rows, so this site may refuse a later job on other columns. "
            f"To give a study one set of rows, add {shlex.quote('data.complete=' + ','.join([*fixed, *gappy]))} at "
            "every site, with only the columns that the study will use. It helps only from the first job, "
            "so press Ctrl-C now to add it"
        )
