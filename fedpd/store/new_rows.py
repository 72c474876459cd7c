"""New rows in a table, or in one table for each party, as the features that a stored model takes."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fedpd.data.dataset import Dataset, Observations
from fedpd.data.inputs import Input, complete_rows, features_of, places_among
from fedpd.data.matching import joined
from fedpd.data.reading import listed
from fedpd.data.roles import Roles
from fedpd.data.schema import Schema
from fedpd.data.spellings import few, match
from fedpd.data.tables import Table, find_column
from fedpd.errors import FedpdError, unknown
from fedpd.functions.linalg import Matrix, stack_columns
from fedpd.store import migrate


@dataclass(frozen=True)
class NewRows:
    features: Matrix
    """Of the rows that can be predicted."""
    offset: np.ndarray | None = None
    known: np.ndarray | None = None
    """A mask of those rows among all, or None if they are all."""
    ids: dict[str, np.ndarray] = field(default_factory=dict)
    """A column of all rows to copy beside the predictions, by its name."""
    last: bool = True
    """Whether no more rows follow."""


def of_table(table: Table, about: dict[str, Any], schema: Schema, site: object, notes: list[str]) -> NewRows:
    notes += [*table.notes, *_gaps_between(table)]
    key = table.reading.id
    if not schema.inputs and about["width"]:
        schema = Schema([Input(str(place)) for place in range(about["width"])])
    table = _at_site(_conformed(table, about, schema, notes), schema, site)
    ids = _id_cells(table, key) if key else {}
    roles = _offsets(table, schema)
    known = _predictable(table, schema, roles, notes)
    table = table.take(np.flatnonzero(known))
    if not len(table):
        return NewRows(np.empty((0, about["width"])), None, known, ids)
    return NewRows(features_of(table, schema.inputs, notes), _offset_of(table, roles), known, ids)


def of_parties(tables: list[Table], key: str, about: dict[str, Any], schema: Schema, notes: list[str]) -> NewRows:
    """The rows whose id is in every table, in the order of the first. Each table is read in its own format."""
    notes += [note for table in tables for note in table.notes]
    tables = joined([_conformed(table, about, schema, notes) for table in tables], key, notes)
    ids = _id_cells(tables[0], key)
    holders = {each.name: _holder(tables, each.name) for each in schema.inputs}
    offsets = {role: name for role in ("offset", "exposure") if (name := getattr(schema, role))}
    roles = [(_holder(tables, name), Roles(**{role: name})) for role, name in offsets.items() if name != f"({role})"]

    known = np.full(len(tables[0]), True)
    for place, table in enumerate(tables):
        own = replace(schema, inputs=[each for each in schema.inputs if holders[each.name] == place])
        known &= _predictable(table, own, Roles(**offsets), notes)
    if not known.any():
        raise FedpdError(f"no row is complete in every file. {notes[-1]}")
    tables = [table.take(np.flatnonzero(known)) for table in tables]
    features = stack_columns([features_of(tables[holders[each.name]], [each], notes) for each in schema.inputs])
    offset = np.sum([_offset_of(tables[place], role) for place, role in roles], axis=0) if roles else None
    return NewRows(features, offset, known, ids)


def _holder(tables: list[Table], name: str) -> int:
    """The place of the table that has a column. Several may, if they agree."""
    places = [place for place, table in enumerate(tables) if table.has(name)]
    if not places:
        raise FedpdError(
            f"no file has the column {name!r}. Give one for each party: {few([t.origin for t in tables])}."
        )
    first, *others = (tables[place] for place in places)
    for other in others:
        if not np.array_equal(first.texts(name), other.texts(name)):
            raise FedpdError(f"{first.origin} and {other.origin} both have the column {name!r}, with different values.")
    return places[0]


def _conformed(table: Table, about: dict[str, Any], schema: Schema, notes: list[str]) -> Table:
    named = _with_names(migrate.as_first_read(table, about), schema, about)
    return migrate.with_first_labels(schema.conform(named, notes), about)


def _offset_of(table: Table, roles: Roles) -> Any:
    return Observations.of(roles.attach(Dataset(np.empty((len(table), 0)), np.zeros(len(table))), table)).offset


def _at_site(table: Table, schema: Schema, site: object) -> Table:
    """The table with the column that a model with an effect for each site needs."""
    sites = next((each.categories or [] for each in schema.inputs if each.name == schema.site), [])
    if site is None and schema.site and not table.has(schema.site):
        raise FedpdError(
            f"the model has an effect for each site. Say whose rows these are, as in data.site={sites[0]}, or give "
            f"them a column {schema.site!r}."
        )
    if site is None:
        return table
    if not schema.site or table.has(schema.site):
        cause = f"the rows name their site in {schema.site!r}" if schema.site else "the model has no data.site_effects"
        raise FedpdError(f"data.site cannot be used: {cause}.")
    (name,) = listed(site)
    if not match([name], sites, (), from_numbers=False)[name]:
        raise unknown("site", name, sites)
    return table.with_label(schema.site, name)


def _predictable(table: Table, schema: Schema, roles: Roles, notes: list[str]) -> np.ndarray:
    """A mask of the rows that training would have kept, and whose levels have an estimate."""
    kept = complete_rows(table, [*schema.inputs, *roles.numeric], notes, some=False) if schema.complete else slice(None)
    known = np.full(len(table), False)
    known[kept] = True
    for each in (each for each in schema.inputs if each.reference is not None and table.has(each.name)):
        if (unseen := known & (places_among(each.categories or (), table, each.name, []) < 0)).any():
            first = table.where(each.name, unseen.argmax())
            notes.append(
                f"{each.name}: {unseen.sum():,} with a level unseen in training, so with no prediction ({first})"
            )
            known &= ~unseen
    return known


def _offsets(table: Table, schema: Schema) -> Roles:
    """The offset and exposure that the new rows must have.

    An offset that training was given as an array has no column that new rows could be asked for.
    """
    names = {key: getattr(schema, key) for key in ("offset", "exposure")}
    return Roles(**{key: name for key, name in names.items() if name != f"({key})" or table.has(name)})


def _with_names(table: Table, schema: Schema, about: dict[str, Any]) -> Table:
    """The table, marked as having no header if the model's columns have no names. Such a model takes any header."""
    if about["width"] and not about.get("columns"):
        names = [each.name for each in schema.inputs]
        by_position = len(table.names) == len(names) or not all(map(table.has, names))
        return replace(table, dialect=replace(table.dialect, headed=not by_position))
    return table


def _gaps_between(table: Table) -> list[str]:
    skips = np.flatnonzero(np.diff(table.lines) > 1)
    if not len(skips):
        return []
    first = f"{table.origin}: no row begins on line {table.lines[skips[0]] + 1}"
    return [f"{first}, so rows and lines are out of step (data.id carries a column through)"]


def _id_cells(table: Table, name: str) -> dict[str, np.ndarray]:
    name = find_column(name, table.names, table.origin)
    cells = table.cells(name)
    if cells.dtype.kind != "f" or (cells % 1 > 0).any() or (abs(cells) >= 2**63).any():
        return {name: cells}
    whole = np.nan_to_num(cells).astype(int)
    if np.isnan(cells).any():
        whole = whole.astype(object)
        whole[np.isnan(cells)] = None
    return {name: whole}
