"""Match the rows of a vertical split by their ids. The ids travel as hashes, and targets only for matched rows."""

import hashlib
import re
from dataclasses import replace
from typing import Any

import numpy as np

from fedpd.data.catalog import Request
from fedpd.data.encoding import Encoder
from fedpd.data.numbers import plain
from fedpd.data.spellings import match
from fedpd.data.tables import Table
from fedpd.data.targets import learn_target, require_fitting
from fedpd.errors import FedpdError, counted

IDS = tuple[list[str], list[str] | None, dict[str, str]]
"""A party's ids; those without a target, if it has the column; and its ids with leading zeros, by their plain form."""


def matched(
    tables: list[Table], key: str, name: str, request: Request, notes: list[str], testing: bool = False
) -> tuple[list[Table], np.ndarray]:
    """The rows that every party has, in the order of their ids, and their targets."""
    transport, ids = request.transport, [_ids(table, key) for table in tables]
    targets = [_targets(table, name, list(own), request, notes) for table, own in zip(tables, ids, strict=True)]
    parties = transport.gather("ids", list(map(_hashed, ids, targets)), IDS)
    texts = _by_hash(ids)
    _require_one_spelling(parties, texts, key)
    labelled = {row for rows, lacking, _ in parties if lacking is not None for row in set(rows).difference(lacking)}
    common = sorted(texts[row] for row in labelled.intersection(*(rows for rows, _, _ in parties)))
    if not common:
        raise FedpdError(
            f"no value of {key!r} is in every party's file and has a {name!r}. Check data.id and data.target."
        )

    holders = [(table, own) for table, own in zip(tables, targets, strict=True) if own is not None]
    known = [(transport.name_for(table.origin), [own.get(row) for row in common]) for table, own in holders]
    if transport.size > 1:
        for _, values in known:
            require_fitting(np.array([value for value in values if value is not None]), request)
    counts = [len(table if own is None else own) for table, own in zip(tables, targets, strict=True)]
    tables = _taken(tables, ids, common, counts, notes)
    transport.guard.check_rows(tables[0].origin, len(common), testing)
    if not testing:
        transport.guard.check_tables(tables, request)
    return tables, _agreed(transport.gather("targets", known, tuple[str, list[str | float | None]]), common, key)


def joined(tables: list[Table], key: str, notes: list[str]) -> list[Table]:
    """The rows that all of these tables have, in the order of the first. Nothing is sent."""
    ids = [_ids(table, key) for table in tables]
    _require_one_spelling([_hashed(own, None) for own in ids], _by_hash(ids), key)
    common = [row for row in ids[0] if all(row in own for own in ids)]
    if not common:
        raise FedpdError(
            f"no value of {key!r} is in every file. Several files must be the parties' columns of one table."
        )
    return _taken(tables, ids, common, list(map(len, tables)), notes)


def _taken(
    tables: list[Table], ids: list[dict[str, int]], common: list[str], counts: list[int], notes: list[str]
) -> list[Table]:
    """The tables' rows with the common ids. `counts` are the numbers of their rows that no other note has left out."""
    for table, count in zip(tables, counts, strict=True):
        if count > len(common):
            rows = counted(count - len(common), "row")
            notes.append(f"left out {rows} of {table.origin} without a match among the others' usable rows")
    return [table.take(np.array([own[row] for row in common])) for table, own in zip(tables, ids, strict=True)]


def _by_hash(ids: list[dict[str, int]]) -> dict[str, str]:
    return {_hash(text): text for own in ids for row in own for text in (row, plain(row))}


def _hash(text: str) -> str:
    return hashlib.blake2b(text.encode(), digest_size=10).hexdigest()


def _hashed(ids: dict[str, int], targets: dict[str, Any] | None) -> tuple[list[str], list[str] | None, dict[str, str]]:
    """A party's ids as hashes, in the form of `IDS`. They are sorted, so that the file's order does not show."""
    padded = {_hash(plain(row)): _hash(row) for row in ids if row.isdecimal() and row != plain(row)}
    lacking = None if targets is None else sorted(map(_hash, ids.keys() - targets.keys()))
    return sorted(map(_hash, ids)), lacking, dict(sorted(padded.items()))


def _targets(table: Table, name: str, ids: list[str], request: Request, notes: list[str]) -> dict[str, Any] | None:
    """A party's targets by id, or None if it lacks the column."""
    if not table.has(name):
        return None
    target = learn_target(Encoder([table], notes=notes), name, request.classes)
    rows = target.rows(table, notes)
    labelled = np.array(ids, dtype=object)[np.isin(table.lines, rows.lines)]
    return dict(zip(labelled, target.values(rows, notes).tolist(), strict=True))


def _agreed(known: list[Any], ids: list[str], key: str) -> np.ndarray:
    """Each id's target, in the spelling of the first file that has targets."""
    targets: dict[str, Any] = {}
    for origin, values in known:
        labels = sorted({label for label in targets.values() if isinstance(label, str)})
        same = match({value for value in values if isinstance(value, str)}, labels, (), False)
        for row, value in zip(ids, values, strict=True):
            value = same[value][0] if len(same.get(value, ())) == 1 else value
            if value is not None and targets.setdefault(row, value) != value:
                raise FedpdError(f"{origin} gives {key} {row} the target {value!r}, and another file {targets[row]!r}.")
    return np.array([targets[row] for row in ids])


def _require_one_spelling(parties: list[Any], texts: dict[str, str], key: str) -> None:
    """Refuse a party whose ids have all lost their leading zeros, since it would match only a part of the rows."""
    padded = {short: long for _, _, own in parties for short, long in own.items()}
    everyone = [set(rows) for rows, _, _ in parties]
    for party in everyone:
        lost = party & padded.keys()
        if lost and party.isdisjoint(padded.values()) and not all(lost <= other for other in everyone):
            pairs = [(texts[padded[row]], texts[row]) for row in lost if padded[row] in texts]
            long, short = min(pairs, key=lambda pair: pair[1], default=("with leading zeros", "without"))
            raise FedpdError(f"one party writes the {key} {long} and another {short}. Write the ids alike.")


def _ids(table: Table, key: str) -> dict[str, int]:
    if not table.has(key):
        raise FedpdError(f"{table.origin} has no column {key!r} to match its rows by. Name one with data.id=NAME.")
    names = list(replace(table, reading=replace(table.reading, missing=())).texts(key))
    if all(re.fullmatch(r"\d+[.,]0", name) for name in names):  # whole numbers that were written as floats
        names = [name[:-2] for name in names]
    rows: dict[str, int] = {}
    for row, name in enumerate(names):
        if not name or rows.setdefault(name, row) != row:
            raise FedpdError(f"{table.where(key, row)} is empty or repeated, and an id must name one row.")
    return rows
