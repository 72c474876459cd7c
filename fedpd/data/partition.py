"""Ways to deal a data set to clients. A partitioner returns each client's rows, or its `Columns`."""

from collections.abc import Sequence

import numpy as np

from fedpd.data.dataset import Dataset
from fedpd.errors import FedpdError
from fedpd.functions.draws import generator
from fedpd.options import Count, Positive, PositiveShare
from fedpd.registry import Choice, Registry, split_choice

Parts = list[np.ndarray]
Rng = np.random.Generator

partitioners: Registry[Parts] = Registry("partition")

TARGET_BINS = 10


class Columns(list[np.ndarray]):
    """Each client's columns: a vertical split."""


def split(choice: Choice, data: Dataset, clients: int, seed: int) -> Parts:
    if split_choice(choice)[0] != "vertical" and clients > len(data):
        raise FedpdError(
            f"there are more clients ({clients}) than rows ({len(data)}). Set clients={len(data)} or fewer."
        )
    parts = partitioners.build(choice, data, clients, generator(seed, "partition"))
    total = data.width if isinstance(parts, Columns) else len(data)
    if len(parts) != clients or not np.array_equal(np.unique(np.concatenate(parts)), np.arange(total)):
        raise FedpdError(f"partition={split_choice(choice)[0]} must deal all of the data to exactly {clients} clients.")
    return parts


def _group(owners: np.ndarray, clients: int) -> Parts:
    return np.split(np.argsort(owners, kind="stable"), np.cumsum(np.bincount(owners, minlength=clients))[:-1])


def _strata(target: np.ndarray) -> np.ndarray:
    """The class of each row; for a regression target, its decile."""
    values, classes, counts = np.unique(target, return_inverse=True, return_counts=True)
    if target.dtype.kind not in "fiu" or (len(values) <= 100 and np.all(values == values.round())):
        return classes
    return ((np.cumsum(counts) - counts) * TARGET_BINS // len(target))[classes]


@partitioners.register("iid")
def iid(data: Dataset, clients: int, rng: Rng) -> Parts:
    """Shuffled rows, in equal shares."""
    return np.array_split(rng.permutation(len(data)), clients)


@partitioners.register("contiguous")
def contiguous(data: Dataset, clients: int, rng: Rng) -> Parts:
    """Equal runs of rows, in the file's order."""
    return np.array_split(np.arange(len(data)), clients)


@partitioners.register("dirichlet")
def dirichlet(data: Dataset, clients: int, rng: Rng, alpha: Positive = 0.5) -> Parts:
    """Each class (or decile of the target) in Dirichlet(alpha) shares; a client left empty takes one row."""
    strata = _strata(data.target)
    owners = np.empty(len(data), dtype=np.int64)
    for rows in _group(strata, 1):
        counts = rng.multinomial(len(rows), rng.dirichlet(np.full(clients, alpha)))
        owners[rng.permutation(rows)] = np.repeat(np.arange(clients), counts)
    empty = np.flatnonzero(np.bincount(owners, minlength=clients) == 0)
    spare = np.setdiff1d(np.arange(len(data)), np.unique(owners, return_index=True)[1])  # all but each one's first
    owners[rng.choice(spare, len(empty), replace=False)] = empty
    return _group(owners, clients)


@partitioners.register("label_shards")
def label_shards(data: Dataset, clients: int, rng: Rng, shards: Count = 2) -> Parts:
    """Rows sorted by label and cut into equal shards, of which each client draws `shards`."""
    shuffled = rng.permutation(len(data))
    shards = min(shards, len(data) // clients)
    pieces = np.array_split(shuffled[np.argsort(data.target[shuffled], kind="stable")], clients * shards)
    return [np.concatenate([pieces[k] for k in own]) for own in rng.permutation(len(pieces)).reshape(clients, shards)]


@partitioners.register("quantity")
def quantity(data: Dataset, clients: int, rng: Rng, alpha: Positive = 1.0) -> Parts:
    """Shuffled rows, in Dirichlet(alpha) shares: alike in kind, unequal in size."""
    sizes = 1 + rng.multinomial(len(data) - clients, rng.dirichlet(np.full(clients, alpha)))
    return np.split(rng.permutation(len(data)), np.cumsum(sizes)[:-1])


@partitioners.register("overlap")
def overlap(data: Dataset, clients: int, rng: Rng, private: PositiveShare = 0.5) -> Parts:
    """The share `private` of a client's rows is its own, and all clients hold the rest."""
    common = int(len(data) * (1 - private) / (1 + (clients - 1) * private))
    rows = rng.permutation(len(data))
    return [np.concatenate([rows[:common], own]) for own in np.array_split(rows[common:], clients)]


@partitioners.register("vertical")
def vertical(data: Dataset, clients: int, rng: Rng, widths: Sequence[Count] | None = None) -> Parts:
    """Runs of columns, equal or of the given `widths`. The intercept goes to the last client."""
    if clients > data.width:
        raise FedpdError(f"there are more clients ({clients}) than columns ({data.width}). Set clients={data.width}.")
    if widths is None:
        return Columns(np.array_split(np.arange(data.width), clients))
    if len(widths) != clients or sum(widths) != data.width:
        raise FedpdError(f"partition.widths must list {clients} numbers that add up to the {data.width} columns.")
    return Columns(np.split(np.arange(data.width), np.cumsum(widths)[:-1]))
