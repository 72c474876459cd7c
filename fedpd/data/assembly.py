"""Tables as the data of a run, when each site has some of the rows."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from fedpd.data.catalog import Request
from fedpd.data.clusters import Clusters, find_clusters
from fedpd.data.coding import require_one_coding
from fedpd.data.dataset import Dataset, Observations, UserData, name_key, stacked
from fedpd.data.encoding import Encoder
from fedpd.data.inputs import Input, absent_cells, complete_rows, features_of
from fedpd.data.levels import require_references_used
from fedpd.data.notes import all_notes
from fedpd.data.numbers import Mark, has_leading_zero
from fedpd.data.reading import BY_COLUMN, COLUMN_LISTS, EVERY_COLUMN, ROLES, Dialect, ReadOptions, by_column, listed
from fedpd.data.roles import Roles, learn_roles, set_aside
from fedpd.data.schema import Schema
from fedpd.data.site_effects import SITE_COLUMNS, site_input, with_sites
from fedpd.data.sites import Sites
from fedpd.data.spellings import few
from fedpd.data.survey import names_positions
from fedpd.data.tables import Table, find_column
from fedpd.data.targets import Target, learn_target, survival_time
from fedpd.errors import FedpdError
from fedpd.hashing import digest
from fedpd.transport.base import ALONE, Transport

HEADING = tuple[list[str], dict[str, list[str]]]


def by_rows(tables: list[Table], tests: Sequence[Table | None], request: Request, at: Sites | None = None) -> UserData:
    """The data of a run from one table, or from one for each hosted site. Each may have a table of test rows."""
    if not at:
        request = replace(request, transport=ALONE)
    transport = request.transport
    notes = [note for table in (*tables, *tests) if table for note in table.notes]
    origin, columns, dialect = tables[0].origin, tables[0].names, tables[0].dialect
    if tables[0].reading.target is None:
        raise FedpdError(f"name the column of {origin} to predict, as in data.target={columns[-1]}")
    sites = [facts for _, facts in Encoder(tables, transport).describe(_heading, HEADING)]
    reading = by_name(tables[0].reading, [names for names, _ in sites], tables[0])
    transport.guard.check_tables(
        [replace(table, reading=reading) for table in tables if names_positions(table)], request
    )
    tables = [replace(table, reading=reading) for table in tables]
    _note_idle_codes(tables, transport, notes)
    encoder, name = Encoder(tables, transport, notes), str(reading.target)
    roles = learn_roles(encoder, request)
    target = survival_time(encoder, name) if request.survival else learn_target(encoder, name, request.classes)
    group = request.group and find_column(request.group, columns, origin)
    aside = set_aside(reading, group)
    whole = encoder.needed_whole(listed(reading.complete))
    tables = _to_use(encoder, target, roles, aside, whole)
    clusters = find_clusters(Encoder(tables, transport, notes), group, request.survival)
    tables, held_out = map(list, zip(*_divided(tables, target, clusters, request, at), strict=True))

    part = "the training part of " if request.test_share else ""
    remainders = [replace(table, origin=part + table.origin) for table in tables if table.part_of]
    transport.guard.check_tables(remainders, request, divided=True)
    encoder = Encoder(tables, transport, notes, contrasts=request.contrasts)
    inputs = encoder.inputs(encoder.features(aside))
    if not inputs and request.vertical:
        raise FedpdError("a split by columns needs some. Name them in data.features.")
    if at:
        require_one_coding(encoder, inputs + _measured(target, roles, request))
    site = site_input(encoder, inputs, at, group, [names for names, _ in sites]) if reading.site_effects else None
    if site:
        inputs.append(site)
    require_references_used(inputs, reading)
    numeric = [each.name for each in (*inputs, *roles.numeric) if each.categories is None]
    if target.labels is None:
        numeric.append(name)
    later = replace(reading, missing=by_column(reading.missing, *(codes for _, codes in sites)))
    mark = encoder.decimal(numeric)
    schema = schema_of(inputs, later, columns, dialect, mark)
    if site:
        schema = replace(schema, site=site.name)
    for place, test in enumerate(tests):
        if test:
            conformed = schema.conform(test, notes, with_target=True)
            held_out[place] = usable_rows(conformed, schema, target, roles, notes, whole)
    encoder.answer_for([table for table in held_out if table], [each.name for each in inputs], testing=True)
    if site and at:
        tables, held_out = with_sites(site.name, at, tables, held_out, common=any(tests) and not at.tests_apart)

    parts = [dataset_of(table, schema, target, roles, notes) for table in tables]
    scored = [
        dataset_of(table, schema, target, roles.for_test(table, notes), notes) if table else parts[0].take(slice(0))
        for table in held_out
    ]
    if clusters:
        parts = [replace(Observations.of(p), cluster=clusters.of(t)) for p, t in zip(parts, tables, strict=True)]
    from_training = held_out[0] if request.test_share and not at else None
    if group and held_out[0] and (request.survival or from_training):  # Cox compares rows within their strata
        scored = [replace(scored[0], groups=_groups(held_out[0], group))]
    return UserData(
        replace(stacked(parts), groups=_groups(tables[0], group) if group else None),
        stacked(scored),
        sizes=tuple(map(len, tables)),
        encoding=schema.record(),
        digests=tuple(_digest(*pair, inputs) for pair in zip(tables, parts, strict=True)) if at else (),
        notes=all_notes(notes, transport),
        positive=None if request.survival else reading.positive,
        test_sizes=tuple(map(len, scored)),
        frequencies=reading.weight_type == "frequency",
        imputed=reading.impute != "drop" and transport.any(has_gaps(tables, inputs)),
        lines=np.concatenate([table.lines for table in tables]),
        _places=(tables[0].lines, from_training.lines) if from_training else None,
        baseline=next(iter(by_column(reading.reference).get(name, ())), None),
        spellings={name_key(text): text for text in sorted(set(tables[0].texts(group)))[::-1]} if group else {},
        site_columns=len(site.outputs) if site else 0,
    )


def has_gaps(tables: list[Table], inputs: Sequence[Input]) -> bool:
    return any(absent_cells(table, each.name).any() for table in tables for each in inputs if not each.categories)


def _measured(target: Target, roles: Roles, request: Request) -> list[Input]:
    """The target, if all sites must have it in one unit. Counts grow with their exposure, and times are only ranked."""
    free = request.classes or request.survival or target.labels or roles.offset or roles.exposure
    return [] if free else [Input(target.name)]


def _to_use(encoder: Encoder, target: Target, roles: Roles, aside: Sequence[str], whole: list[Input]) -> list[Table]:
    """The tables with the rows that count, and have a target and the `whole` columns.

    With data.impute=drop, a row needs every column that is used.
    """
    tables = [roles.rows(target.rows(table, encoder.notes), encoder.notes) for table in encoder.tables]
    if lacking := [(table.origin, each.name) for table in tables for each in whole if not table.has(each.name)]:
        origin, name = lacking[0]
        raise FedpdError(f"{origin} lacks the column {name!r} of data.complete.")
    tables = [table.take(complete_rows(table, whole, encoder.notes)) for table in tables]
    if encoder.reading.impute != "drop":
        return tables
    trial = Encoder(tables, encoder.transport)  # what is missing depends on whether a column holds numbers or labels
    needed = [*trial.inputs(trial.features(aside), trial=True), *roles.numeric]
    return [table.take(complete_rows(table, needed, encoder.notes)) for table in tables]


def _digest(table: Table, rows: Dataset, inputs: Sequence[Input]) -> str:
    cells = (table.texts(each.name) if each.categories else table.numbers(each.name).values for each in inputs)
    return digest(rows.target, *cells, *Observations.of(rows).extras.values())


def _heading(table: Table) -> tuple[list[str], dict[str, list[str]]]:
    """A table's column names, with "" for those that the job neither uses nor names; and its codes for no value."""
    reading, needed = table.reading, set(SITE_COLUMNS if table.reading.site_effects else ())
    for name in reading.named:
        with suppress(FedpdError):
            needed.add(name_key(name if table.has(name) else find_column(name, table.names, table.origin)))
    names = [name if name_key(name) in needed or reading.features is None else "" for name in table.names]
    return names, {name: codes for name, codes in table.declared_missing.items() if name in names}


def by_name(reading: ReadOptions, sites: Sequence[list[str]], own: Table) -> ReadOptions:
    """The options with each column under its name, which any site may have. A position counts at the first site."""
    spelt = {name_key(name): name for names in reversed(sites) for name in names}
    if reading.site_effects:
        spelt = {name: name for name in SITE_COLUMNS} | spelt

    def find(name: str) -> str:
        with suppress(FedpdError):
            return spelt.get(name_key(name)) or find_column(name, sites[0], "")
        return find_column(name, own.names, own.origin)  # its error lists this site's columns

    names: dict[str, Any] = {key: list(map(find, listed(getattr(reading, key)))) for key in COLUMN_LISTS}
    names["features"] = None if reading.features is None else names["features"]
    if both := sorted(set(names["categorical"]) & set(names["numeric"])):
        raise FedpdError(f"the column {both[0]!r} is in both data.categorical and data.numeric.")
    names |= {key: find(name) for key in ROLES if (name := getattr(reading, key))}
    if reading.cluster_column:
        names["cluster"] = find(reading.cluster_column)
    for key in BY_COLUMN:
        given = by_column(getattr(reading, key)).items()
        names[key] = by_column(*({name if name == EVERY_COLUMN else find(name): codes} for name, codes in given))
    return replace(reading, target=find(str(reading.target)), **names)


def schema_of(
    inputs: list[Input], reading: ReadOptions, columns: list[str], dialect: Dialect, mark: Mark | None
) -> Schema:
    codes = by_column(reading.missing), by_column(reading.not_missing)
    dialect = replace(dialect, decimal=mark)
    roles = reading.offset, reading.exposure, reading.weights
    return Schema(inputs, *codes, columns, str(reading.target), dialect, *roles, reading.impute == "drop")


def usable_rows(
    table: Table, schema: Schema, target: Target, roles: Roles, notes: list[str], whole: Sequence[Input] = ()
) -> Table:
    """The rows of a table that would have been trained on. `whole` are the columns of data.complete."""
    roles = roles.for_test(table, notes)
    table = roles.rows(target.rows(table, notes), notes)
    needed = [*schema.inputs, *roles.numeric] if schema.complete else []
    return table.take(complete_rows(table, [*whole, *needed], notes))


def dataset_of(table: Table, schema: Schema, target: Target, roles: Roles, notes: list[str]) -> Dataset:
    columns = tuple(name for each in schema.inputs for name in each.outputs)
    features = features_of(table, schema.inputs, notes)
    return roles.attach(Dataset(features, target.values(table, notes), columns), table)


def _note_idle_codes(tables: list[Table], transport: Transport, notes: list[str]) -> None:
    """Note each missing-value code for one column that no site uses, since it is likely a slip."""
    given = {name: codes for name, codes in by_column(tables[0].reading.missing).items() if name != EVERY_COLUMN}
    used = transport.any([any(_uses_codes(table, name) for table in tables) for name in given]) if given else []
    for name, somewhere in zip(given, used, strict=True):
        if not somewhere:
            notes.append(f"{name}: no cell holds the missing-value code {few(given[name])}")


def _uses_codes(table: Table, name: str) -> bool:
    if not table.has(name):
        return False
    uncoded = replace(table, reading=replace(table.reading, missing=()))
    return bool((uncoded.texts(name) != table.texts(name)).any())


def _divided(
    tables: list[Table], target: Target, clusters: Clusters | None, request: Request, at: Sites | None
) -> list[tuple[Table, Table | None]]:
    """Each table's rows to train on, and those held out."""
    pairs = []
    for place, table in enumerate(tables):
        site = at.first + place if at else None
        units = clusters.of(table) if clusters and request.test_share else None
        train, held = request.divide(target.values(table, []), site, units)
        pairs.append((table.take(train), None if held is None else table.take(held)))
    return pairs


def _groups(table: Table, name: str) -> np.ndarray:
    """Each row's client: a number, unless that would lose some of its spelling."""
    texts, (values, other, _) = table.texts(name), table.numbers(name)
    labels, gaps = set(texts), table.gaps(name)
    if absent := [label for label in labels if label.casefold() in gaps]:
        raise FedpdError(f"{table.where(name, (texts == min(absent)).argmax())} names no client.")
    merged = any(map(has_leading_zero, labels)) and len(np.unique(values)) < len(labels)
    return np.array([name_key(each) for each in texts]) if other.any() or np.isnan(values).any() or merged else values
