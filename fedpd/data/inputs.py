"""How a table's columns become features, by what training has learnt. `model.json` stores the inputs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from fedpd.data.dataset import Data
from fedpd.data.notes import Quoting
from fedpd.data.numbers import ERROR, NOT_COMPUTED, spell
from fedpd.data.spellings import NO_VALUE, few, match
from fedpd.data.tables import Table
from fedpd.errors import FedpdError
from fedpd.functions.linalg import Matrix
from fedpd.limits import require_memory

MOST_FAULTS = 30
SPARSE_FROM = 100
"""How many more indicators than four for each column make a table sparse."""


@dataclass(frozen=True)
class Input:
    """A column of numbers, with what stands in for a missing one; or of categories, which get indicators."""

    name: str
    fill: float | None = None
    categories: list[str] | None = None
    unit: str = ""
    """The sign that its numbers were written with, such as % or $."""
    reference: str | None = None
    """The category that the others are compared with. It has no indicator."""

    @property
    def outputs(self) -> list[str]:
        if self.categories is None:
            return [self.name]
        return [f"{self.name}={each}" for each in self.categories if each != self.reference]

    def apply(self, table: Table, notes: list[str]) -> np.ndarray:
        """Each row's number; or the place of its indicator among the `outputs`, which is −1 if it has none."""
        if self.categories is not None:
            places = places_among(self.categories, table, self.name, notes)
            if unseen := int((places < 0).sum()):
                first = table.where(self.name, places.argmin())
                how = "with no indicator" if self.reference is None else f"taken as {self.reference!r}"
                note = f"{self.name}: {unseen:,} with a category unseen in training, so {how}"
                notes.append(Quoting(f"{note} ({first})", f"{note} ({table.origin})"))
            shown = np.array([*(each != self.reference for each in self.categories), False])
            return np.where(shown, shown.cumsum() - 1, -1)[places]
        if fault := number_fault(table, self.name):
            raise FedpdError(fault)
        values, _, units = table.numbers(self.name)
        if units_clash(units | {self.unit}):
            ours = f"with {self.unit}" if self.unit else "without a unit"
            raise FedpdError(f"the column {self.name!r} of {table.origin} must be written {ours}, as in training.")
        if (absent := np.isnan(values)).any():
            if self.fill is None:
                raise FedpdError(f"{table.where(self.name, absent.argmax())} is missing, and data.impute=refuse.")
            _, written = how_written(table, self.name, absent)
            notes.append(
                f"{self.name}: {absent.sum():,} missing in {table.origin}{written}, filled with {self.fill:.6g}"
            )
            return np.where(absent, self.fill, values)
        return values


def absent_cells(table: Table, name: str, labels: Sequence[str] | None = None) -> np.ndarray:
    """A mask of the rows without a value: in a column of numbers, or in one of these `labels`."""
    if labels is None:
        values, other, _ = table.numbers(name)
        return np.isnan(values) & ~other
    (places, distinct), gaps = table.labels(name), table.gaps(name)
    real = [label for label in labels if label != NO_VALUE]
    absent = np.array([label.casefold() in gaps for label in distinct])
    return absent[places] & (places_among(real, table, name, []) < 0)


def complete_rows(table: Table, inputs: Sequence[Input], notes: list[str], some: bool = True) -> np.ndarray:
    """The numbers of the rows that have a value in each of these columns. With `some`, there must be one."""
    lacking, counts = np.full(len(table), False), {}
    for each in inputs:
        if table.has(each.name) and (absent := absent_cells(table, each.name, each.categories)).any():
            lacking |= absent
            counts[each.name] = absent.sum()
    if counts:
        where = few([f"{count:,} in {name}" for name, count in counts.items()])
        if some and lacking.all():
            raise FedpdError(
                f"no row of {table.origin} is complete. Values are missing: {where}. Leave out such a column with "
                "data.drop, or fill in its gaps with data.impute=mean."
            )
        notes.append(f"left out {lacking.sum():,} of the {len(table):,} rows of {table.origin} as incomplete ({where})")
    return np.flatnonzero(~lacking)


def how_written(table: Table, name: str, absent: np.ndarray) -> tuple[list[str], str]:
    """The codes in the `absent` cells, and a remark on them for a note."""
    column, cells = table.column(name), table.cells(name)[absent]
    written = map(spell, np.unique(cells)) if column.is_numeric else cells
    codes = sorted({*written, *(column.writing.gaps if column.writing else ())} - {"", "nan"})
    remark = f" (written {few(codes, 3)})" if codes else ""
    return codes, remark


def units_clash(units: frozenset[str] | set[str]) -> bool:
    """Whether one column cannot mix these units. Beside 17.6%, a plain 0.5 may be 50% or 0.5%. Beside $5, 6 is $6."""
    return len(units - {""}) > 1 or ("%" in units and "" in units)


def cell_fault(table: Table, name: str, row: int | np.integer) -> str:
    cell, place = str(table.cells(name)[row]), table.where(name, row)
    if cell == name:
        return f"{place} repeats the header. Take that line out."
    if cell == NOT_COMPUTED:
        return f"{place.rpartition(':')[0]} is a formula without a value. Open the file in a spreadsheet, and save it."
    return f"{place} is {'the error of a formula' if ERROR.fullmatch(cell) else 'not a finite number'}."


def number_fault(table: Table, name: str) -> str | None:
    other = table.numbers(name).other
    return cell_fault(table, name, other.argmax()) if other.any() else None


def places_among(categories: Sequence[str], table: Table, name: str, notes: list[str]) -> np.ndarray:
    """Each row's place among the categories, or −1."""
    rows, labels = table.labels(name)
    numeric = table.column(name).lost_zeros
    found = match(labels, categories, table.gaps(name), numeric)
    for code, label in enumerate(labels):
        if ERROR.fullmatch(label) and label not in categories:
            raise FedpdError(cell_fault(table, name, np.argmax(rows == code)))
        if len(found[label]) > 1:
            way_out = "Store the column as text." if numeric else "Spell it as in training."
            raise FedpdError(f"{table.where(name, np.argmax(rows == code))} may be any of {found[label]}. {way_out}")
    taken = {label: each[0] for label, each in found.items() if each}
    if respelt := [f"{label!r} as {each!r}" for label, each in sorted(taken.items()) if each not in (label, NO_VALUE)]:
        note = "in another letter case or spelling"
        notes.append(Quoting(f"{name}: read {few(respelt, 4)}, {note}", f"{name}: {table.origin} has labels {note}"))
    if gaps := sorted(label for label, each in taken.items() if label and each == NO_VALUE != label):
        notes.append(f"{name}: took {few(gaps)} as missing (data.not_missing makes it a category)")
    index = {category: place for place, category in enumerate(categories)}
    return np.array([index.get(taken.get(label, ""), -1) for label in labels], dtype=int)[rows]


def refusal(faults: Sequence[str], way_out: str = "") -> FedpdError:
    """One message for all columns that cannot be used."""
    if len(faults) == 1:
        return FedpdError(f"{faults[0]}\n{way_out}".strip())
    lines = [f"{len(faults):,} columns cannot be used:", *(f"  {fault}" for fault in faults[:MOST_FAULTS])]
    if len(faults) > MOST_FAULTS:
        lines.append(f"  and {len(faults) - MOST_FAULTS:,} more")
    return FedpdError("\n".join([*lines, way_out]).strip())


def features_of(table: Table, inputs: Sequence[Input], notes: list[str]) -> Matrix:
    """The table's features. They are sparse if data.sparse says so, or if most are indicators of many levels."""
    widths = [len(each.outputs) for each in inputs]
    sparse = table.reading.sparse
    if sparse is None:
        sparse = sum(widths) > SPARSE_FROM + 4 * len(inputs)
    what = f"{len(table):,} rows of {sum(widths):,} features"
    require_memory(len(table) * (12 * len(inputs) if sparse else 4 * sum(widths)), what, "Drop some columns.")
    if lacking := [repr(each.name) for each in inputs if not table.has(each.name)]:
        noun = "columns" if len(lacking) > 1 else "column"
        raise FedpdError(f"{table.origin} lacks the {noun} {few(lacking, MOST_FAULTS)}. It has {table.names[:12]}.")
    blocks: list[Any] = []
    columns = np.zeros((0 if sparse else sum(widths), len(table)))
    faults = []
    for each, start, width in zip(inputs, np.cumsum([0, *widths]), widths, strict=False):
        try:
            values = each.apply(table, notes)
        except FedpdError as fault:
            faults.append(str(fault))
            continue
        if each.categories is None and sparse:
            blocks.append(sp.csc_array(values[:, None]))
        elif each.categories is None:
            columns[start] = values
        elif sparse:
            rows = np.flatnonzero(values >= 0)
            blocks.append(sp.csc_array((np.ones(len(rows)), (rows, values[rows])), shape=(len(table), width)))
        else:
            columns[start : start + width] = values == np.arange(width)[:, None]
    if faults:
        raise refusal(faults, "A text that stands for no value goes in data.missing=[TEXT].")
    return sp.csr_array(sp.hstack(blocks)) if blocks else columns.T


def feature_groups(data: Data) -> Iterator[tuple[str, Input, range]]:
    """Each input of the data: its name for a message, itself, and the features that it became."""
    if not data.encoding:
        for column in range(data.train.width):
            yield f"the feature {column}", Input(""), range(column, column + 1)
        return
    start = 0
    for each in (Input(**record) for record in data.encoding["inputs"]):
        yield repr(each.name), each, range(start, start + len(each.outputs))
        start += len(each.outputs)
