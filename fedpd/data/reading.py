"""How a file is to be read: what the user asks for, and what training has found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal

from fedpd.data.dataset import IndexBase, name_key
from fedpd.data.numbers import Mark, spell
from fedpd.options import Bound, Count

Names = Sequence[str | int] | str | int
ByColumn = Annotated[Any, Bound("a mapping from columns to such values", lambda value: isinstance(value, Mapping))]
Codes = Sequence[str | float] | str | float | ByColumn
"""Codes such as those of missing values, for all columns or by column."""
Paths = str | Sequence[str]
Body = Annotated[
    Sequence[int],
    Bound(
        "[FIRST,LAST], two lines counted from 1, with -1 for the file's end",
        lambda lines: not lines or (len(lines) == 2 and lines[0] >= 1 and (lines[1] >= lines[0] or lines[1] == -1)),
    ),
]
Impute = Literal["mean", "median", "drop", "refuse"]

EVERY_COLUMN = "*"
COLUMN_LISTS = ("features", "drop", "keep", "categorical", "numeric", "complete")
"""The options that list columns."""
ROLES = ("weights", "offset", "exposure", "event")
"""The options that name one column, which is then no feature."""
BY_COLUMN = ("missing", "not_missing", "reference")
"""The options that hold `Codes`."""
NO_CLUSTER = "none"
"""The value of `cluster` which says that the rows are independent, even if their ids repeat."""


@dataclass(frozen=True)
class ReadOptions:
    """The options of data=file and data=sites. None means: find out from the file, or from the problem."""

    path: Paths | None = None
    target: str | int | None = None
    positive: str | bool | float | None = None
    test_path: Paths | None = None
    features: Names | None = None
    drop: Names = ()
    keep: Names = ()
    categorical: Names = ()
    numeric: Names = ()
    missing: Codes = ()
    not_missing: Codes = ()
    impute: Impute | None = None
    complete: Names = ()
    reference: Codes = ()
    weights: str | None = None
    weight_type: Literal["precision", "frequency"] = "precision"
    offset: str | None = None
    exposure: str | None = None
    event: str | None = None
    site_effects: bool = False
    sparse: bool | None = None
    id: str | None = None
    cluster: str | None = None
    header: Count | Literal["none"] | None = None
    body: Body = ()
    separator: str | None = None
    decimal: Mark | None = None
    encoding: str | None = None
    sheet: str | None = None
    index_base: IndexBase | None = None

    @property
    def named(self) -> list[str]:
        """The columns that any option names, perhaps by position."""
        columns = [name for key in ("target", *COLUMN_LISTS, *ROLES) for name in listed(getattr(self, key))]
        return [*columns, *listed(self.cluster_column), *by_column(*(getattr(self, key) for key in BY_COLUMN))]

    @property
    def cluster_column(self) -> str | None:
        return None if self.cluster == NO_CLUSTER else self.cluster

    def names(self, option: str, column: str) -> bool:
        """Whether an option such as `drop` lists the column."""
        if option not in self._keys:
            self._keys[option] = set(map(name_key, listed(getattr(self, option))))
        return name_key(column) in self._keys[option]

    @cached_property
    def _keys(self) -> dict[str, set[str]]:
        return {}

    def allows_numbers(self, column: str) -> bool:
        used = self.features is None or any(self.names(option, column) for option in ("features", "target", *ROLES))
        return used and not any(self.names(option, column) for option in ("drop", "categorical", "id"))

    def codes(self, option: str, column: str) -> list[str]:
        """The codes that an option of BY_COLUMN gives for a column."""
        given = self._codes[option]
        return [*given.get(EVERY_COLUMN, ()), *given.get(name_key(column), ())] if given else []

    @cached_property
    def _codes(self) -> dict[str, dict[str, list[str]]]:
        given = {option: by_column(getattr(self, option)).items() for option in BY_COLUMN}
        return {option: by_column(*({name_key(name): codes} for name, codes in given[option])) for option in given}


@dataclass(frozen=True)
class Dialect:
    """What a table was read with. None stands for a choice that was not needed."""

    separator: str | None = None
    decimal: Mark | None = None
    encoding: str | None = None
    sheet: str | None = None
    headed: bool | None = None


@dataclass(frozen=True)
class Expected:
    """What is known of a file before it is opened. It decides what the file itself leaves open."""

    names: Sequence[str] = ()
    """The names of some of the file's columns."""
    dialect: Dialect = Dialect()
    """The dialect of the training table."""
    labels: Sequence[str] = ()
    """The columns whose cells are labels or ids, even if they look like numbers."""


def listed(names: Any) -> list[str]:
    if names is None:
        return []
    entries = names if isinstance(names, list | tuple) else [names]
    return [spell(name) if isinstance(name, float) else str(name) for name in entries]


def by_column(*given: Codes) -> dict[str, list[str]]:
    """The codes of all of `given`, as text."""
    merged: dict[str, list[str]] = {}
    for codes in given:
        for name, entries in (codes if isinstance(codes, Mapping) else {EVERY_COLUMN: codes}).items():
            merged[str(name)] = list(dict.fromkeys([*merged.get(str(name), ()), *listed(entries)]))
    return {name: codes for name, codes in merged.items() if codes}


def as_list(names: Sequence[str]) -> str:
    """A list of names as the command line takes it."""
    entries = (f'"{name}"' if "," in name else name for name in names)
    return f"[{','.join(entries)}]"
