"""What a site's rows could give away: the checks of its policy, and ways to agree without showing a cell."""

import hashlib
import sys
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
import scipy.sparse as sp

from fedpd.data.dataset import Data, Dataset, name_key, stacked
from fedpd.data.spellings import rough_key
from fedpd.errors import printable
from fedpd.transport.base import Transport

BUCKETS_PER_LABEL = 8
FEWEST_BUCKETS = 256
PROBES = 3
"""The buckets that a label has in `presence`."""
PRESENCE_BUCKETS = 2048


class Quoting(str):
    """A note that quotes a cell. Other processes, and model.json, get only its `public` text."""

    public: str

    def __new__(cls, text: str, public: str = "") -> "Quoting":
        note = super().__new__(cls, text)
        note.public = public
        return note


def without_quotations(notes: Iterable[str]) -> list[str]:
    return [note.public if isinstance(note, Quoting) else note for note in notes]


def all_notes(notes: Sequence[str], transport: Transport) -> tuple[str, ...]:
    """This process's notes, and the others' without their quotations. A rank without a run folder prints its own."""
    public = without_quotations(notes)
    for note in dict.fromkeys(note for note in notes if isinstance(note, Quoting) and not transport.writes):
        print(printable(f"note: {note}\n"), end="", file=sys.stderr)
    told = set(public)
    others = [note for note in transport.report("notes", public) if note not in told]
    return tuple(dict.fromkeys([*notes, *others]))


def named(origin: str, transport: Transport) -> str:
    """What other processes call a file. Its path does not leave an organisation."""
    return transport.sites[transport.rank] if transport.federated else origin


def looks_like_ids(labels: int, rows: int) -> bool:
    """Whether nearly every row has a label of its own, as with names."""
    return labels > max(20, 0.9 * rows)


def outnumber(
    labels: Sequence[Collection[str]], totals: Iterable[float], limits: Sequence[float], transport: Transport
) -> list[bool]:
    """For each column, whether all processes' `labels` together are surely more than its limit. None is sent.

    `totals` are the sums of their numbers. Where those leave it open, the labels are hashed to a few buckets, of which
    at most as many are filled as there are labels. That misses an excess of up to about a tenth.
    """
    over = [len(own) > limit for own, limit in zip(labels, limits, strict=True)]
    doubtful = [k for k, total in enumerate(totals) if total > limits[k]]
    if transport.size == 1 or not doubtful:
        return over
    over = transport.any(over)
    if doubtful := [k for k in doubtful if not over[k]]:
        sizes = [max(FEWEST_BUCKETS, int(BUCKETS_PER_LABEL * limits[k])) for k in doubtful]
        filled = transport.add(*(_buckets(labels[k], size) for k, size in zip(doubtful, sizes, strict=True)))
        for k, buckets in zip(doubtful, filled, strict=True):
            over[k] = bool(np.count_nonzero(buckets) > limits[k])
    return over


def _buckets(labels: Collection[str], size: int) -> np.ndarray:
    filled = np.zeros(size)
    filled[[_bucket(label, size) for label in labels]] = 1
    return filled


def _bucket(text: str, size: int) -> int:
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8]) % size


# Labels that only one site has


def presence(labels: Mapping[str, Collection[str]], transport: Transport) -> np.ndarray:
    """A Bloom filter of a site's labels, by column. From the sum of all sites', `check_shared` needs no label sent."""
    if not (labels and transport.federated):
        return np.zeros(0)
    filled = np.zeros(PRESENCE_BUCKETS)
    for column, own in labels.items():
        filled[[place for label in own for place in _probes(column, label)]] = 1
    return filled


def _probes(column: str, label: str) -> list[int]:
    return [_bucket(f"{k} {name_key(column)} {rough_key(label)}", PRESENCE_BUCKETS) for k in range(PROBES)]


def check_shared(labels: Mapping[str, Collection[str]], total: np.ndarray, transport: Transport) -> None:
    """`total` is the sum of the sites' `presence`. It can overlook a label, which `only_here` then meets later."""
    for column, own in labels.items() if transport.federated else ():
        for label in sorted(own):
            if total[_probes(column, label)].min() == 1:
                only_here(column, label, transport)


def only_here(column: str, label: str, transport: Transport) -> None:
    transport.exposing(
        f"no other site has {label[:40]!r} as {column}, at least in this spelling, so the sums over those rows are "
        "this site's own"
    )


# The policy. Its findings stay at the site, so they may name a label.


def check_rows(origin: str, rows: int, transport: Transport, testing: bool = False) -> None:
    key, use = ("min_count", "test") if testing else ("min_rows", "train")
    if transport.policy and 0 < rows < getattr(transport.policy, key):
        transport.breach(f"{origin} has only {rows} row{'s' * bool(rows > 1)} to {use} on", key)


def check_members(origin: str, column: str, members: Iterable[tuple[object, int]], transport: Transport) -> None:
    """Each of `members` is a category or class, and its number of rows."""
    for label, count in members if transport.policy else ():
        if transport.policy and count < transport.policy.min_count:
            rows = f"{count} row{'s' * bool(count > 1)} of {origin} ha{'ve' if count > 1 else 's'}"
            transport.breach(f"only {rows} {str(label)[:40]!r} as {column}", "min_count")


def check_values(origin: str, column: str, values: np.ndarray, transport: Transport, zeros: int = 0) -> None:
    """A column of numbers singles rows out if few have a value, or few differ from the rest, as in a rare 0 or 1."""
    counts = np.append(np.unique(values[~np.isnan(values)], return_counts=True)[1], zeros)
    for count, what in ((counts.sum(), "has a value"), (counts.sum() - counts.max(), "differs from the rest")):
        if transport.policy and 0 < count < transport.policy.min_count:
            transport.breach(f"{column} {what} in only {count} of the rows of {origin}", "min_count")


def check_outlier(origin: str, column: str, values: np.ndarray, transport: Transport, zeros: int = 0) -> None:
    """If one row makes up nearly all of a column's variation, the column's variance gives its value."""
    known = values[~np.isnan(values)]
    if not transport.policy or not len(known) or not (size := abs(known).max()):
        return
    mean = (known / size).sum() / (len(known) + zeros)
    squares = np.square(known / size - mean)
    total = squares.sum() + zeros * mean**2
    if (known.min() < known.max() or zeros) and squares.max() > transport.policy.max_share * total:
        share = f"{squares.max() / total:.1%} of the sum of squared deviations"
        transport.breach(f"one row of {origin} has {share} of {column}", "max_share", "Correct or cap that value")


def check_test_rows(origin: str, data: Data, transport: Transport) -> None:
    """For a model of a number. A test row that lies far from all others, in any column, makes up the squared error."""
    rows = stacked([data.train, *filter(None, [data.test])])
    columns = {"the target": rows.target} if rows.target.dtype.kind == "f" else {}
    if isinstance(rows.features, np.ndarray):
        names = rows.columns or map(str, range(rows.width))
        columns |= {f"the column {name!r}": each for name, each in zip(names, rows.features.T, strict=True)}
    for column, values in columns.items():
        check_outlier(f"{origin} or its test rows", column, values, transport)


def check_dataset(origin: str, rows: Dataset, classes: bool, transport: Transport) -> None:
    """For sites' rows that come from no table."""
    if not transport.policy:
        return
    check_rows(origin, len(rows), transport)
    if classes:
        check_members(origin, "the class", zip(*np.unique(rows.target, return_counts=True), strict=True), transport)
    elif rows.target.dtype.kind == "f":
        check_values(origin, "the target", rows.target, transport)
        check_outlier(origin, "the target", rows.target, transport)
    if sp.issparse(rows.features):
        columns = sp.csc_array(rows.features)
        columns.eliminate_zeros()
        filled, least = np.diff(columns.indptr), transport.policy.min_count
        for k in np.flatnonzero(filled):
            values = columns.data[columns.indptr[k] : columns.indptr[k + 1]]
            if not least <= filled[k] <= len(rows) - least:
                check_values(origin, f"the feature {k}", values, transport, len(rows) - len(values))
            check_outlier(origin, f"the feature {k}", values, transport, len(rows) - len(values))


def check_weights(data: Data, weights: int, transport: Transport) -> None:
    """Sums with more entries than a site has numbers can be solved for its rows."""
    rows = min(data.sizes or [0] if data.pooled or data.sizes else [len(data.train)])
    if transport.policy and rows and weights > transport.policy.max_weights_per_row * rows:
        transport.breach(
            f"the model has {weights:,} weights for a site's {rows:,} rows",
            "max_weights_per_row",
            "Use a smaller model",
        )
