"""What training has learnt of a table, and how later rows are brought into its form."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from fedpd.data.columns import Column
from fedpd.data.dataset import name_key
from fedpd.data.inputs import Input
from fedpd.data.numbers import HOURS
from fedpd.data.reading import EVERY_COLUMN, Dialect, Expected, ReadOptions, by_column
from fedpd.data.tables import Table
from fedpd.errors import FedpdError


@dataclass(frozen=True)
class Schema:
    """The form of the training table, which model.json stores as `encoding`."""

    inputs: list[Input]
    missing: dict[str, list[str]] = field(default_factory=dict)
    not_missing: dict[str, list[str]] = field(default_factory=dict)
    columns: Sequence[str] = ()
    """The names of all columns of the training table, in its order."""
    target: str | None = None
    dialect: Dialect = field(default_factory=Dialect)
    offset: str | None = None
    exposure: str | None = None
    weights: str | None = None
    complete: bool = False
    """Whether rows with a missing value were left out."""
    site: str | None = None
    """The input that holds each row's site."""

    def record(self) -> dict[str, Any]:
        per_column = self.missing.keys() - {EVERY_COLUMN}
        plain = {"inputs": [dict(vars(each)) for each in self.inputs], "dialect": asdict(self.dialect)}
        return vars(self) | plain | {"missing": self.missing if per_column else self.missing.get(EVERY_COLUMN, [])}

    @classmethod
    def restore(cls, record: dict[str, Any]) -> "Schema":
        inputs, missing = [Input(**each) for each in record["inputs"]], by_column(record["missing"])
        return replace(cls(**record), inputs=inputs, missing=missing, dialect=Dialect(**record["dialect"]))

    @property
    def expected(self) -> Expected:
        labels = [each.name for each in self.inputs if each.categories is not None]
        return Expected([each.name for each in self.inputs], self.dialect, labels)

    def conform(self, table: Table, notes: list[str], with_target: bool = False) -> Table:
        """The table with the training's names, missing-value codes and decimal mark."""
        reading = table.reading
        if not table.dialect.headed:
            table = self._named(table, notes, with_target)
        others = filter(None, (self.target, self.offset, self.exposure, self.weights))
        numeric = {name_key(each.name) for each in self.inputs if each.categories is None} | {*map(name_key, others)}
        options = ReadOptions(
            drop=[name for name in table.names if name_key(name) not in numeric],
            missing=by_column(self.missing, reading.missing),
            not_missing=by_column(self.not_missing, reading.not_missing),
            decimal=reading.decimal,
            sparse=reading.sparse,
        )
        lengths = {name_key(each.name) for each in self.inputs if each.unit == HOURS}
        pairs = zip(table.names, table.columns, strict=True)
        columns = [column.in_hours() if lengths and name_key(name) in lengths else column for name, column in pairs]
        if bare := [n for n, c in zip(table.names, columns, strict=True) if name_key(n) in lengths and c.is_numeric]:
            notes.append(f"{', '.join(bare)}: training had durations, so the plain numbers of {table.origin} are hours")
        return replace(table, columns=columns, reading=options, expected=self.expected)

    def _named(self, table: Table, notes: list[str], with_target: bool) -> Table:
        """Name the columns of a table without a header.

        It has all of the training's columns, or all but the target, or just the model's.
        """
        whole = list(self.columns)
        used = [each.name for each in self.inputs if each.name != self.site or each.name in whole]
        layouts = [whole] if with_target else [[name for name in whole if name != self.target], whole]
        if not (with_target or self.offset or self.exposure):
            layouts.insert(0, used)
        width, spare = len(table.names), table.margins[1]  # an empty last column may be a column, or a stray separator
        fitting = [names for names in layouts if width <= len(names) <= width + spare]
        if not fitting and self.dialect.headed is False and width > len(whole) > 0:
            notes.append(f"passed over the columns of {table.origin} beyond the training table's {len(whole)}")
            return table
        if len({tuple(map(names.index, used)) for names in fitting}) > 1 and not spare:
            raise FedpdError(f"{table.origin} needs a header, since its {width} columns could be in two orders.")
        if not fitting or len({tuple(map(names.index, used)) for names in fitting}) > 1:
            counts = " or ".join(map(str, sorted({len(names) for names in layouts if names})))
            found = f"{width}, and {spare} more that are empty" if spare else str(width)
            raise FedpdError(
                f"{table.origin} needs a header with the model's columns, or else {counts} columns. It has {found}."
            )
        names, empty = fitting[0], Column(np.full(len(table), np.nan))
        notes.append("matched the columns by position")
        return replace(table, names=names, columns=table.columns + [empty] * (len(names) - width))
