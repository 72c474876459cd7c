"""The user's own files: one for all clients, or one for each."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from fedpd.data.assembly import by_columns, by_rows
from fedpd.data.catalog import Request, datasets
from fedpd.data.dataset import Data, Dataset, Share, alone
from fedpd.data.readers.detect import read_file
from fedpd.data.readers.libsvm import align
from fedpd.data.tables import ReadOptions, Table
from fedpd.errors import FedpdError
from fedpd.functions.linalg import stack_rows


def _with_reading_options(source: Callable[..., Data]) -> Callable[..., Data]:
    source.__signature__ = inspect.signature(ReadOptions)  # type: ignore[attr-defined]
    return source


def _load(names: list[str], test_name: str | None, reading: ReadOptions, request: Request, share: Share) -> Data:
    known = [str(name) for name in (reading.target, reading.id or (request.vertical and "id")) if name]
    train_files = [read_file(Path(name).expanduser(), reading, known) for name in names]
    files = [*train_files, read_file(Path(test_name).expanduser(), reading, known)] if test_name else train_files
    tables, sparse = [f for f in files if isinstance(f, Table)], [f for f in files if isinstance(f, Dataset)]
    if {kind for kinds in share([bool(tables), bool(sparse)]) for kind, found in enumerate(kinds) if found} == {0, 1}:
        raise FedpdError(f"some of the files, such as {names[0]}, are tables and others LIBSVM files. Use one format.")
    if request.vertical and share is not alone:
        if sparse:
            raise FedpdError("the parties' rows are matched by an id column, which LIBSVM files lack. Use tables.")
        return by_columns(tables[: len(train_files)], tables[-1] if test_name else None, share)
    if tables:
        return by_rows(tables[: len(train_files)], tables[-1] if test_name else None, request, share)
    sparse, base = align(sparse, reading.index_base, share)
    parts = sparse[: len(train_files)]
    train = Dataset(stack_rows([part.features for part in parts]), np.concatenate([part.target for part in parts]))
    return Data(train, sparse[-1] if test_name else None, "none", tuple(map(len, parts)), index_base=base)


@datasets.register("file")
@_with_reading_options
def file(request: Request, **options: Any) -> Data:
    """Your own file: CSV, TSV, xlsx, Parquet, .npz or LIBSVM, plain or compressed."""
    reading = ReadOptions(**options)
    if not reading.path:
        raise FedpdError("data=file needs data.path=YOUR_FILE.")
    if reading.test_path and request.test_share:
        raise FedpdError("give either data.test_path or data.test_share.")
    return replace(_load([reading.path], reading.test_path, reading, request, alone), sizes=None)


@datasets.register("sites")
@_with_reading_options
def sites(request: Request, **options: Any) -> Data:
    """One file for each client: `path` holds {client}, counted from 0. A process opens only its own clients' files."""
    reading = ReadOptions(**options)
    if not reading.path or "{client}" not in reading.path:
        raise FedpdError("data=sites needs a data.path with {client} in it, such as data.path=site_{client}.csv.")
    pattern = reading.path

    def name(client: int) -> str:
        return str(Path(pattern.replace("{client}", str(client))).expanduser())

    found = request.share(next(client for client in count() if not Path(name(client)).exists()))
    clients = request.clients or found[0] or 1
    if request.clients is None and (len(set(found)) > 1 or clients < request.ranks):
        raise FedpdError(f"the ranks find {found} files from {name(0)} on. Give their number as clients=N.")
    if request.rows or request.test_share or (reading.impute == "median" and not request.vertical):
        raise FedpdError("data.rows, data.test_share and data.impute=median need the rows in one place, not at sites.")
    first, stop = (clients * rank // request.ranks for rank in (request.rank, request.rank + 1))
    names, test_name = list(map(name, range(first, stop))), reading.test_path if request.rank == 0 else None
    data = _load(names, test_name, reading, request, request.share)
    unused = [f"{name(clients)} is not used, since clients={clients}"] * Path(name(clients)).exists()
    return replace(data, notes=(*data.notes, *unused))
