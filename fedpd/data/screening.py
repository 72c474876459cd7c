"""A site checks its own table before it sends anything: against its policy, and for what would be refused anyway."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from fedpd.data.catalog import Request
from fedpd.data.disclosure import check_members, check_rows, check_values, looks_like_ids
from fedpd.data.encoding import MAX_CATEGORIES, Encoder
from fedpd.data.inputs import absent_cells, number_fault
from fedpd.data.labels import encode, refuse_non_classes
from fedpd.data.roles import set_aside
from fedpd.data.spellings import NO_VALUE
from fedpd.data.tables import Table, find_column, without_totals
from fedpd.transport.base import Transport

SURELY_NUMBERS = 10
"""With more different numbers than this, a column is no column of categories, whatever other sites have."""


def screen(tables: Sequence[Table], request: Request) -> None:
    """A position counts at the first site. So a table must wait for that site's names if an option gives one."""
    for table in tables if request.transport.policy else ():
        if table.reading.target is not None and (request.vertical or not names_positions(table)):
            _screen(_counting(without_totals(table, [])), request)


def names_positions(table: Table) -> bool:
    return any(name.removeprefix("-").isdecimal() and not table.has(name) for name in table.reading.named)


def _counting(table: Table) -> Table:
    """Without the rows that lack a target or have the weight 0."""
    target, weights, idle = str(table.reading.target), table.reading.weights, np.full(len(table), False)
    if table.has(target):
        idle |= absent_cells(table, target, [*Encoder([table]).members(table, target)])
    if weights and table.has(weights):
        idle |= table.numbers(weights).values == 0
    return table if idle.all() else table.take(np.flatnonzero(~idle))


def _screen(table: Table, request: Request) -> None:
    reading, transport, encoder = table.reading, request.transport, Encoder([table])
    target = str(reading.target) if request.vertical else find_column(str(reading.target), table.names, table.origin)
    features = encoder.features([*set_aside(reading, request.group), *["id"] * request.vertical])
    check_rows(table.origin, len(table), transport)
    if request.vertical and transport.policy and 0 < len(features) < transport.policy.min_columns:
        transport.breach(f"{table.origin} has only {len(features)} column to learn from", "min_columns")

    outcomes = [name for name in (target, reading.event) if name and table.has(name)]
    texts = [*encoder.are_text(outcomes, by_type=False), *encoder.are_text(features)]
    members: dict[str, Counter[str]] = {}
    for name, text in zip([*outcomes, *features], texts, strict=True):
        by_class = name in outcomes and (request.classes or name == reading.event)
        if text:
            members[name] = _labels(encoder, name, name in outcomes, transport)
            if name == target:
                _require_fitting(np.array([*members[name].elements()], dtype=object), request)
            continue
        values = table.numbers(name).values
        known = values[~np.isnan(values)]
        if len(np.unique(known)) > SURELY_NUMBERS and not request.vertical and (fault := number_fault(table, name)):
            encoder.faults.setdefault(name, fault)
        elif by_class and not (request.shares and ((known >= 0) & (known <= 1)).all() and (known % 1).any()):
            refuse_non_classes(known, transport, request.most_classes if name == target else None)
            members[name] = Counter(f"{value:.15g}" for value in known)
    encoder.require_sound(target)
    for name in (*outcomes, *features):
        if name in members:
            check_members(table.origin, repr(name), members[name].items(), transport)
        else:
            check_values(table.origin, f"the column {name!r}", table.numbers(name).values, transport)


def _labels(encoder: Encoder, name: str, outcome: bool, transport: Transport) -> Counter[str]:
    """The rows of each category. A rank of a cluster may have few rows of many, so it asks before it refuses ids."""
    (table,), members = encoder.tables, encoder.members(encoder.tables[0], name)
    declared = table.reading.names("categorical", name) or table.column(name).kind == "category"
    ids = transport.federated and not declared and looks_like_ids(len(members), members.total())
    if ids or len(members) > MAX_CATEGORIES:
        encoder.faults[name] = encoder.too_many_texts(name)
    if outcome:  # rows without one are left out
        del members[NO_VALUE]
    return members


def _require_fitting(labels: np.ndarray, request: Request) -> None:
    if request.classes:
        refuse_non_classes(labels, request.transport, request.most_classes)
    elif not request.survival:
        encode(labels, None)
