"""The user's own files: one for all clients, or one for each."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from fedpd.data.assembly import by_rows
from fedpd.data.catalog import Request, datasets
from fedpd.data.dataset import Data, Dataset, UserData, stacked
from fedpd.data.paths import CLIENT, is_glob
from fedpd.data.readers.detect import read_file
from fedpd.data.readers.libsvm import align
from fedpd.data.readers.margins import without_sums
from fedpd.data.reading import ROLES, Expected, ReadOptions
from fedpd.data.sites import Sites, find_sites
from fedpd.data.tables import Table
from fedpd.data.vertical import by_columns
from fedpd.errors import FedpdError
from fedpd.transport.base import ALONE


def _with_reading_options(source: Callable[..., Data]) -> Callable[..., Data]:
    source.__signature__ = inspect.signature(ReadOptions)  # type: ignore[attr-defined]
    return source


@datasets.register("file")
@_with_reading_options
def file(request: Request, **options: Any) -> Data:
    """Your own file: delimited text, a workbook, Parquet, Stata, SPSS, SAS, ARFF, .npz or LIBSVM."""
    reading = request.settled(ReadOptions(**options))
    if not reading.path:
        raise FedpdError("data=file needs data.path=YOUR_FILE.")
    if not isinstance(reading.path, str) or not isinstance(reading.test_path, str | None) or is_glob(reading.path):
        raise FedpdError("data=file reads one file, and no file has this name. For a glob or a list, use data=sites.")
    request = replace(request, transport=ALONE)
    return pooled(_assembled(*_read([reading.path], [reading.test_path], reading, request), reading, request), request)


@datasets.register("sites")
@_with_reading_options
def sites(request: Request, **options: Any) -> Data:
    """One file for each client: `path` is a glob, a list, or holds {client}. A process opens only its own files."""
    reading = request.settled(ReadOptions(**options))
    if not reading.path:
        raise FedpdError(f"data=sites needs a data.path: a glob such as 'site_*.csv', a list, or site_{CLIENT}.csv.")
    if not request.vertical and (request.rows or reading.impute == "median"):
        raise FedpdError("data.rows and data.impute=median need the rows in one place, not at sites.")
    found = find_sites(reading.path, reading.test_path, request)
    files, tests = _read(found.hosted, found.tests, reading, request)
    found = found.agreed(request.transport)
    data = _assembled(files, tests, reading, request, found)
    for name, rows in zip(found.hosted, data.test_sizes, strict=False):
        request.transport.guard.check_rows(name, rows, testing=True)
    if data.test and not (request.classes or request.survival):
        request.transport.guard.check_test_rows(found.hosted[0], data)
    if not (found.tests_apart or request.test_share):
        data = replace(data, test=data.test or None, test_sizes=())
    return replace(data, sites=found.names, notes=(*found.notes, *data.notes))


def pooled(data: UserData, request: Request) -> UserData:
    """The data of one table, which are still to be dealt to clients."""
    if request.test_share and not data.test:
        raise FedpdError("data.test_share leaves no row to test on, since every class needs one for training.")
    return replace(data, test=data.test or None, sizes=None, test_sizes=())


def _read(
    names: Sequence[str], test_names: Sequence[str | None], reading: ReadOptions, request: Request
) -> tuple[list[Any], list[Any]]:
    """The files and test files: all tables, or all LIBSVM rows. Nothing is sent until they have been checked."""
    if reading.test_path and request.test_share:
        raise FedpdError("give either data.test_path or data.test_share.")
    key = reading.id or (request.vertical and "id")
    known, labels = ([str(name) for name in names if name] for names in ((reading.target, key), (key, request.group)))
    expected, transport = Expected(known, labels=labels), request.transport

    def read(name: str, like: Any = None) -> Any:
        own = expected
        if isinstance(like, Table):
            texts = [name for name, column in zip(like.names, like.columns, strict=True) if not column.is_numeric]
            own = Expected(known, like.dialect, labels + texts)
        (found,) = read_file(Path(name).expanduser(), reading, own)
        return without_sums(found) if isinstance(found, Table) else found

    files = list(map(read, names))
    tests = [read(name, like) if name else None for name, like in zip(test_names, files, strict=True)]
    transport.guard.check_tables([each for each in files if isinstance(each, Table)], request)
    for name, rows in zip(names, files, strict=True):
        if not isinstance(rows, Table):
            transport.guard.check_dataset(name, rows, request)
    pairs = zip(files + tests, (*names, *test_names), strict=True)
    kinds = [(isinstance(each, Table), transport.name_for(name)) for each, name in pairs if name]
    if len(examples := dict(transport.gather("columns", kinds, tuple[bool, str]))) > 1:
        raise FedpdError(f"{examples[True]} is a table and {examples[False]} a LIBSVM file. Use one format.")
    return files, tests


def _assembled(
    files: list[Any], tests: list[Any], reading: ReadOptions, request: Request, at: Sites | None = None
) -> UserData:
    tabular = isinstance(files[0], Table)
    if request.vertical and at:
        if not tabular:
            raise FedpdError("the parties' rows are matched by an id column, which LIBSVM files lack. Use tables.")
        return by_columns(files, tests, request, at.tests_apart)
    return by_rows(files, tests, request, at) if tabular else _sparse(files, tests, reading, request, at)


def _sparse(
    files: list[Dataset], tests: list[Dataset | None], reading: ReadOptions, request: Request, at: Sites | None
) -> UserData:
    given = {key: getattr(reading, key) for key in (*ROLES, "features", "reference", "site_effects", "complete")}
    for key, value in (given | {"cluster": reading.cluster_column}).items():
        if value or (key == "features" and value is not None):
            raise FedpdError(f"data.{key} needs a table with named columns, and a LIBSVM file has none.")
    aligned, base = align([*files, *filter(None, tests)], reading.index_base, request.transport)
    test_rows = iter(aligned[len(files) :])
    parts, held_out, places = [], [], None
    for place, (whole, test) in enumerate(zip(aligned, tests, strict=False)):
        train, held = request.divide(whole.target, at.first + place if at else None)
        places = None if at or held is None else (train, held)
        parts.append(whole if len(train) == len(whole) else whole.take(train))
        if at and held is not None:
            request.transport.guard.check_dataset(at.hosted[place], parts[-1], request)
        held_out.append(next(test_rows) if test else whole.take(slice(0) if held is None else held))
    if at:
        for rows, testing in ((parts[0], False), (held_out[0], True)):
            if rows:
                request.transport.guard.record_matrix(at.hosted[0], rows, testing)
    sizes, test_sizes = (tuple(map(len, each)) for each in (parts, held_out))
    return UserData(
        stacked(parts),
        stacked(held_out),
        "none",
        sizes,
        index_base=base,
        positive=reading.positive,
        test_sizes=test_sizes,
        _places=places,
    )
