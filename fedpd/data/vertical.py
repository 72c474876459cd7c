"""Tables as the data of a run, when each party has some of the columns."""

from collections.abc import Sequence
from dataclasses import astuple, replace

import numpy as np

from fedpd.data.assembly import dataset_of, has_gaps, schema_of, usable_rows
from fedpd.data.catalog import Request
from fedpd.data.dataset import Contrasts, Dataset, UserData, name_key
from fedpd.data.encoding import Encoder
from fedpd.data.inputs import Input, complete_rows, features_of
from fedpd.data.levels import require_references_used
from fedpd.data.matching import matched
from fedpd.data.notes import all_notes
from fedpd.data.reading import COLUMN_LISTS, EVERY_COLUMN, Dialect, by_column, listed
from fedpd.data.roles import DOMAINS, Roles, named_roles, observed, role_values, set_aside
from fedpd.data.schema import Schema
from fedpd.data.tables import Table
from fedpd.data.targets import Target
from fedpd.errors import FedpdError, unknown
from fedpd.functions.linalg import stack_columns

INPUT = tuple[str, float | None, list[str] | None, str, str | None]


def by_columns(tables: list[Table], tests: Sequence[Table | None], request: Request, apart: bool) -> UserData:
    """The data of a run from one table for each hosted party. Only the target, weights and offset are known to all.

    `tests` are the parties' own test tables if they are `apart`. Otherwise the first may hold all parties' columns.
    """
    reading, transport = tables[0].reading, request.transport
    notes = [note for table in (*tables, *tests) if table for note in table.notes]
    if reading.target is None:
        raise FedpdError("name the column to predict with data.target=NAME. At least one party's file must have it.")
    key, name = reading.id or "id", str(reading.target)
    by_row = {"problem=cox": request.survival, "data.site_effects": reading.site_effects}
    for what, asked in (by_row | {"data.cluster": bool(reading.cluster_column)}).items():
        if asked:
            raise FedpdError(f"{what} needs a split by rows.")
    whole = _needed_whole(tables, request)
    _require_known_columns(tables, request)
    roles, aside = named_roles(reading, False), [key, *set_aside(reading)]
    tables = [_usable(table, roles, aside, whole, notes) for table in tables]
    tables, values = matched(tables, key, name, request, notes)
    train, held = request.divide(values)

    trained = [table.take(train) for table in tables]
    if held is not None:
        transport.guard.check_tables(trained, request)
        transport.guard.check_rows(tables[0].origin, len(held), testing=True)
    contrasts = _contrasts(trained, aside, request)
    own = [_inputs(table, aside, notes, kind) for table, kind in zip(trained, contrasts, strict=True)]
    gaps = any(has_gaps([table], inputs) for table, (inputs, _) in zip(trained, own, strict=True))
    described = [
        ([*map(astuple, inputs)], mark, {each.name: table.declared_missing.get(each.name, []) for each in inputs})
        for table, (inputs, mark) in zip(trained, own, strict=True)
    ]
    shared = transport.gather("columns", described, tuple[list[INPUT], str | None, dict[str, list[str]]])
    parties = [[Input(*each) for each in inputs] for inputs, _, _ in shared]
    marks = {mark for _, mark, _ in shared} - {None}
    inputs = [each for party in parties for each in party]
    if len(keys := [name_key(each.name) for each in inputs]) > len(set(keys)):
        raise FedpdError(f"several parties have a column {max(keys, key=keys.count)!r}. Rename it, or use data.drop.")
    require_references_used(inputs, reading)
    later = replace(reading, missing=by_column(reading.missing, *(codes for _, _, codes in shared)))
    schema = schema_of(inputs, later, [], Dialect(), marks.pop() if len(marks) == 1 else None)
    columns = tuple(output for each in inputs for output in each.outputs)

    def side_by_side(parts: list[Table], target: np.ndarray) -> Dataset:
        blocks = [features_of(part, each, notes) for part, (each, _) in zip(parts, own, strict=True)]
        return observed(Dataset(stack_columns(blocks), target, columns), **_role_columns(parts, roles, request))

    test = None if held is None else side_by_side([table.take(held) for table in tables], values[held])
    if apart:
        if not all(tests):
            raise FedpdError("every party needs a test file, since each holds some of the columns.")
        conformed = [
            _usable(schema.conform(table, notes), roles, aside, whole, notes, schema) for table in tests if table
        ]
        test = side_by_side(*matched(conformed, key, name, request, notes, testing=True))
    elif tests[0]:
        target = Target(name, sorted(set(values.tolist())) if values.dtype.kind == "U" else None)
        table = usable_rows(schema.conform(tests[0], notes, with_target=True), schema, target, roles, notes, whole)
        test = dataset_of(table, schema, target, roles.for_test(table, notes), notes)
    return UserData(
        side_by_side(trained, values[train]),
        test,
        widths=tuple(sum(len(each.outputs) for each in party) for party in parties),
        encoding=schema.record(),
        notes=all_notes(notes, transport),
        positive=reading.positive,
        test_by_party=apart or held is not None,
        baseline=next(iter(by_column(reading.reference).get(name, ())), None),
        frequencies=reading.weight_type == "frequency",
        imputed=reading.impute != "drop" and transport.any(gaps),
    )


def _needed_whole(tables: list[Table], request: Request) -> list[Input]:
    """The hosted parties' columns among those of data.complete."""
    if not (names := listed(tables[0].reading.complete)):
        return []
    held = request.transport.any([any(table.has(name) for table in tables) for name in names])
    if not all(held):
        raise FedpdError(f"data.complete names the column {names[held.index(False)]!r}, which no party has.")
    return [each for table in tables for each in Encoder([table]).needed_whole([*filter(table.has, names)])]


def _usable(
    table: Table, roles: Roles, aside: list[str], whole: list[Input], notes: list[str], schema: Schema | None = None
) -> Table:
    """A party's rows without those of weight 0, and without those that data.complete or data.impute=drop leave out."""
    table = table.take(complete_rows(table, whole, notes))
    if roles.weights and table.has(roles.weights):
        table = roles.rows(table, notes)
    if not (schema.complete if schema else table.reading.impute == "drop"):
        return table
    inputs = schema.inputs if schema else _inputs(table, aside, [], "none")[0]
    return table.take(complete_rows(table, [*inputs, *roles.numeric], notes))


def _role_columns(tables: list[Table], roles: Roles, request: Request) -> dict[str, np.ndarray]:
    """The weights, offset and other roles, from the parties that have them. The rows are in one order already."""
    found = {}
    for role in (role for role in DOMAINS if getattr(roles, role)):
        name = getattr(roles, role)
        own = [role_values(table, name, role).tolist() for table in tables if table.has(name)]
        given = request.transport.gather("targets", own, list[float])
        if not given:
            raise FedpdError(f"data.{role} names the column {name!r}, which no party has.")
        if any(other != given[0] for other in given):
            raise FedpdError(f"several parties have the column {name!r} of data.{role}, with different values.")
        found[role] = np.array(given[0])
    return found


def _require_known_columns(tables: list[Table], request: Request) -> None:
    reading = tables[0].reading
    named = [str(reading.target), *(name for key in COLUMN_LISTS for name in listed(getattr(reading, key)))]
    named += [name for name in by_column(reading.missing, reading.not_missing) if name != EVERY_COLUMN]
    found = request.transport.gather("columns", [name for name in named if any(t.has(name) for t in tables)], str)
    if lacking := [name for name in named if name not in found]:
        raise unknown("column of any party:", lacking[0], {name for table in tables for name in table.names})


def _contrasts(tables: list[Table], aside: list[str], request: Request) -> list[Contrasts]:
    """Each hosted party's contrasts. Without an intercept, the first categorical column of all keeps every level."""
    if request.contrasts != "but_first":
        return [request.contrasts] * len(tables)
    own = [any(each.categories for each in _inputs(table, aside, [], "none")[0]) for table in tables]
    has_one = request.transport.gather("columns", own, bool)
    return ["all" if any(has_one[:party]) else "but_first" for party in request.transport.block(len(has_one))]


def _inputs(table: Table, aside: list[str], notes: list[str], contrasts: Contrasts) -> tuple[list[Input], str | None]:
    """A party's inputs and decimal mark. Beside the id, which is first in `aside`, it may have only unused columns."""
    encoder = Encoder([table], notes=notes, contrasts=contrasts)
    names = encoder.features(aside)
    unused = [*aside[1:], *listed(table.reading.drop)]
    inputs = encoder.inputs(names) if names or not (table.reading.features or any(map(table.has, unused))) else []
    return inputs, encoder.decimal([each.name for each in inputs if each.categories is None])
