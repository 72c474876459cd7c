"""Tables as the data of a run: the sites' rows one after the other, or the parties' columns side by side."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from fedpd.data.catalog import Request
from fedpd.data.dataset import Data, Dataset, Share, alone, name_key
from fedpd.data.encoding import Encoder, Input, dataset_of, features_of, target_of, with_target
from fedpd.data.tables import ReadOptions, Table, listed
from fedpd.errors import FedpdError
from fedpd.hashing import digest


def target_name(table: Table) -> str:
    if table.reading.target is None:
        raise FedpdError(f"name the column of {table.origin} to predict, as in data.target={table.names[-1]}")
    return table.find(table.reading.target)


def _data(train: Dataset, test: Dataset | None, inputs: list[Input], first: Table, notes: list[str]) -> Data:
    encoding = {"inputs": [asdict(each) for each in inputs], "missing": listed(first.reading.missing)}
    return Data(train, test, encoding=encoding, notes=tuple(dict.fromkeys(notes)))


def by_rows(tables: list[Table], test: Table | None, request: Request, share: Share = alone) -> Data:
    """One table, or one for each hosted client."""
    notes = [note for table in (*tables, *([test] if test else [])) for note in table.notes]
    target = target_name(tables[0])
    tables = [with_target(table, target, notes) for table in tables]
    test = test and with_target(test, target, notes)
    train_rows, held_out = request.divide(len(tables[0]))
    test, tables[0] = test if held_out is None else tables[0].take(held_out), tables[0].take(train_rows)

    encoder, group = Encoder(tables, share, notes), request.group and tables[0].find(request.group)
    inputs = encoder.inputs(encoder.features([target, group, tables[0].reading.id]))
    labels = encoder.labels(target)
    parts = [dataset_of(table, inputs, target, labels, notes) for table in tables]
    groups = tables[0].texts(group) if group else None
    if group and groups is not None and (groups == "").any():
        raise FedpdError(f"{tables[0].where(group, (groups == '').argmax())} names no client.")
    if group and groups is not None:
        values, text = tables[0].numbers(group)
        groups = np.array([name_key(each) for each in groups]) if text.any() or np.isnan(values).any() else values
    features, targets = (np.concatenate([getattr(part, name) for part in parts]) for name in ("features", "target"))
    scored = dataset_of(test, inputs, target, labels, notes) if test else None
    data = _data(
        Dataset(features, targets, parts[0].columns, groups),
        scored,
        inputs,
        tables[0],
        [n for part in share(notes) for n in part],
    )
    digests = (
        digest(
            part.target,
            *(table.texts(each.name) if each.categories else table.numbers(each.name)[0] for each in inputs),
        )
        for table, part in zip(tables, parts, strict=True)
    )
    return replace(data, sizes=tuple(map(len, tables)), digests=tuple(digests) if share is not alone else ())


def by_columns(tables: list[Table], test: Table | None, share: Share) -> Data:
    """One table for each hosted party. The ids and the target become known to all; no other column does."""
    reading, notes = tables[0].reading, [note for table in tables for note in table.notes]
    if reading.target is None:
        raise FedpdError("name the column to predict with data.target=NAME. At least one party's file must have it.")
    key, target = reading.id or "id", str(reading.target)
    ids, known = [_ids(table, key) for table in tables], []
    for table in (with_target(table, target, notes) for table in tables if table.has(target)):
        labels = Encoder([replace(table, reading=_only(reading, table))]).labels(target)
        known.append(
            [table.origin, dict(zip(table.texts(key), target_of(table, target, labels).tolist(), strict=True))]
        )
    targets: dict[str, Any] = {}
    for origin, values in (each for part in share(known) for each in part):
        for row, value in values.items():
            if targets.setdefault(row, value) != value:
                raise FedpdError(f"{origin} gives {key} {row} the target {value!r}, and another file {targets[row]!r}.")
    common = sorted(
        set(targets).intersection(*(party for part in share([list(party) for party in ids]) for party in part))
    )
    if not common:
        raise FedpdError(
            f"no value of {key!r} is in every party's file and has a {target!r}. Check data.id and data.target."
        )

    blocks, local_inputs = [], []
    for table, rows in zip(tables, ids, strict=True):
        notes += [f"left out {len(table) - len(common):,} rows of {table.origin} without a match"] * (
            len(table) > len(common)
        )
        matched = replace(table.take(np.array([rows[row] for row in common])), reading=_only(reading, table))
        encoder = Encoder([matched], notes=notes)
        names = encoder.features([key, target])
        local_inputs.append(
            encoder.inputs(names) if names or not table.has(target) else []
        )  # it may hold only the target
        blocks.append(features_of(matched, local_inputs[-1], notes))
    shared = share([[asdict(each) for each in party] for party in local_inputs])
    parties = [[Input(**each) for each in party] for part in shared for party in part]
    inputs = [each for party in parties for each in party]
    if len(keys := [name_key(each.name) for each in inputs]) > len(set(keys)):
        raise FedpdError(f"several parties have a column {max(keys, key=keys.count)!r}. Rename it, or use data.drop.")
    values, scored = np.array([targets[row] for row in common]), None
    if test:
        labels = sorted(set(values.tolist())) if values.dtype.kind == "U" else None
        scored = dataset_of(with_target(test, target, notes), inputs, target, labels, notes)
    train = Dataset(np.hstack(blocks), values, tuple(name for each in inputs for name in each.outputs))
    data = _data(train, scored, inputs, tables[0], [note for part in share(notes) for note in part])
    return replace(data, widths=tuple(sum(len(each.outputs) for each in party) for party in parties))


def _only(reading: ReadOptions, table: Table) -> ReadOptions:
    """The options, without the names of other parties' columns."""
    present: Any = {
        key: [name for name in listed(getattr(reading, key)) if table.has(name)]
        for key in ("drop", "keep", "categorical")
    }
    return replace(reading, **present)


def _ids(table: Table, key: str) -> dict[str, int]:
    if not table.has(key):
        raise FedpdError(f"{table.origin} has no column {key!r} to match its rows by. Name one with data.id=NAME.")
    rows: dict[str, int] = {}
    for row, name in enumerate(table.texts(key)):
        if not name or rows.setdefault(name, row) != row:
            raise FedpdError(f"{table.where(key, row)} is empty or repeated, and an id must name one row.")
    return rows
