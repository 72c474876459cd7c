"""The user's own files: one for all clients, or one for each."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from fedpd.data.dataset import Data, Dataset, Share, alone
from fedpd.data.libsvm import IndexBase, align, looks_like_libsvm, parse_libsvm
from fedpd.data.sources import Request, datasets
from fedpd.data.tables import parse_table
from fedpd.data.text import decode, read_bytes
from fedpd.errors import FedpdError
from fedpd.functions.linalg import stack_rows


def read_files(
    paths: list[Path], target: str | None = None, base: IndexBase | None = None, share: Share = alone
) -> list[Dataset]:
    """Files that belong together, with their columns in line."""
    files = []
    for path in paths:
        text = decode(read_bytes(path), path)
        if not text.strip():
            raise FedpdError(f"{path} holds no rows.")
        sparse = looks_like_libsvm(text) or "," not in text
        files.append(parse_libsvm(text, path) if sparse else parse_table(text, path, target))
    first, columns = share([str(paths[0]), files[0].columns])[0]
    for path, file in zip(paths, files, strict=True):
        if sorted(file.columns or ()) != sorted(columns or ()):
            odd = sorted(set(file.columns or ()) ^ set(columns or ()))
            raise FedpdError(f"{path} and {first} must have the same format and columns, but differ in {odd[:5]}.")
    if columns is None:
        return align(files, base, share)
    return [_reordered(file, tuple(columns)) for file in files]


def _reordered(file: Dataset, columns: tuple[str, ...]) -> Dataset:
    if file.columns is None or file.columns == columns:
        return file
    return replace(file, features=file.features[:, [file.columns.index(name) for name in columns]], columns=columns)


def _paths(*names: str | None) -> list[Path]:
    return [Path(name).expanduser() for name in names if name]


@datasets.register("file")
def file(
    request: Request,
    path: str | None = None,
    target: str | None = None,
    test_path: str | None = None,
    index_base: IndexBase | None = None,
) -> Data:
    """Your own LIBSVM file, or CSV table with the column `target`."""
    if not path:
        raise FedpdError("data=file needs data.path=YOUR_FILE.")
    train, *test = read_files(_paths(path, test_path), target, index_base)
    return Data(train, test[0] if test else None, scale="standard" if train.columns else "none")


@datasets.register("sites")
def sites(
    request: Request,
    path: str | None = None,
    target: str | None = None,
    test_path: str | None = None,
    index_base: IndexBase | None = None,
) -> Data:
    """One file for each client: `path` holds {client}, counted from 0. A process opens only its own clients' files."""
    if not path or "{client}" not in path:
        raise FedpdError("data=sites needs a data.path with {client} in it, such as data.path=site_{client}.csv.")
    if request.clients is None:
        raise FedpdError("data=sites needs clients=N, the number of files.")
    first, stop = (request.clients * rank // request.ranks for rank in (request.rank, request.rank + 1))
    names = [path.replace("{client}", str(client)) for client in range(first, stop)]
    files = read_files(_paths(*names, test_path if request.rank == 0 else None), target, index_base, request.share)
    own, test = files[: len(names)], files[len(names) :]
    if len({file.target.dtype.kind for file in own}) > 1:
        raise FedpdError(f"the target is text in some of the files {path}, and numbers in others.")
    train = Dataset(stack_rows([f.features for f in own]), np.concatenate([f.target for f in own]), own[0].columns)
    return Data(train, test[0] if test else None, "standard" if train.columns else "none", tuple(map(len, own)))
