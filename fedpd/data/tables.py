"""A table of named columns, each of which can be read as numbers or as labels."""

import unicodedata
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from string import ascii_uppercase
from typing import NamedTuple

import numpy as np

from fedpd.data.columns import Column, Numbers, within
from fedpd.data.dataset import name_key
from fedpd.data.numbers import MISSING, Mark, has_leading_zero, plain, spell, to_number
from fedpd.data.reading import Dialect, Expected, ReadOptions
from fedpd.errors import FedpdError, unknown


class Labels(NamedTuple):
    places: np.ndarray
    """Each row's place among the `distinct` labels."""
    distinct: np.ndarray

    def counts(self, rows: np.ndarray | slice = slice(None)) -> dict[str, int]:
        """The number of these rows with each label that they have."""
        return {label: n for label, n in zip(self.distinct, np.bincount(self.places[rows]).tolist(), strict=False) if n}


@dataclass(frozen=True)
class Table:
    origin: str
    names: list[str]
    columns: list[Column]
    lines: np.ndarray
    """Each row's line in the file."""
    reading: ReadOptions = field(default_factory=ReadOptions)
    expected: Expected = field(default_factory=Expected)
    dialect: Dialect = field(default_factory=lambda: Dialect(headed=True))
    notes: tuple[str, ...] = ()
    margins: tuple[int, int] = (0, 0)
    """The empty columns that were cut off, before the first and after the last."""
    declared_missing: dict[str, list[str]] = field(default_factory=dict)
    """The file's own codes, by column. They are applied already, and hold for later rows too."""
    part_of: "tuple[Table, np.ndarray] | None" = None
    """The whole table that `take` cut this one from, and which of its rows. A cell is read alike in every part."""

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def places(self) -> dict[str, int]:
        return {name_key(name): place for place, name in enumerate(self.names)}

    @cached_property
    def repeated(self) -> set[str]:
        """The names that several columns have. Such a column cannot be used, and does no harm otherwise."""
        return {key for key, count in Counter(map(name_key, self.names)).items() if count > 1}

    @property
    def distinct_names(self) -> list[str]:
        return [name for name in self.names if name_key(name) not in self.repeated] if self.repeated else self.names

    def has(self, name: str) -> bool:
        return name_key(name) in self.places

    def column(self, name: str) -> Column:
        """A column by its name, with the rows of the whole table."""
        if (key := name_key(name)) not in self.places:
            raise FedpdError(f"{self.origin} lacks the column {name!r}. It has {self.names[:12]}.")
        if key in self.repeated:
            raise FedpdError(f"{self.origin} has more than one column named {name!r}. Rename one, or use data.drop.")
        return self.columns[self.places[key]]

    def take(self, rows: np.ndarray) -> "Table":
        if len(rows) == len(self) and np.array_equal(rows, np.arange(len(self))):
            return self
        whole, among = self.part_of or (self, np.arange(len(self)))
        return replace(self, lines=self.lines[rows], part_of=(whole, among[rows]))

    def with_label(self, name: str, label: str) -> "Table":
        """The table with one more column, which has this category in every row."""
        column = Column(np.full(len(self.whole), label, dtype=object), "category")
        return replace(self, names=[*self.names, name], columns=[*self.columns, column])

    @property
    def whole(self) -> "Table":
        return self.part_of[0] if self.part_of else self

    def _own(self, whole: np.ndarray) -> np.ndarray:
        """This table's entries, of an array with one for each row of the whole."""
        return whole[self.part_of[1]] if self.part_of else whole

    def cells(self, name: str) -> np.ndarray:
        return self._own(self.column(name).cells)

    def where(self, name: str, row: int | np.integer) -> str:
        cell = f"column {name!r}: {self.column(name).text(self.part_of[1][row] if self.part_of else row)[:40]!r}"
        if self.dialect.sheet is None:
            return f"{self.origin}, line {self.lines[row]}, {cell}"
        letters, number = "", self.margins[0] + self.places[name_key(name)] + 1
        while number:
            number, letter = divmod(number - 1, 26)
            letters = ascii_uppercase[letter] + letters
        return f"{self.origin}, cell {letters}{self.lines[row]} (line {self.lines[row]}), {cell}"

    # As labels

    @cached_property
    def _labelled(self) -> dict[str, Labels]:
        return {}

    def labels(self, name: str) -> Labels:
        """The cells as they are spelt, with "" for an empty one and for the user's own codes of no value."""
        import pandas as pd

        if name not in self._labelled:
            column = self.column(name)
            places, cells = column.coded
            if column.is_numeric:
                texts = ["" if cell != cell else spell(cell) for cell in cells]
            else:
                texts = [unicodedata.normalize("NFC", " ".join(cell.split())) for cell in cells]
            if codes := {code.casefold() for code in self.reading.codes("missing", name)}:
                numbers = np.array([None if has_leading_zero(t) else to_number(plain(t), ".") for t in texts], float)
                coded = within(numbers, self._ranges(name, padded=column.is_numeric))
                texts = ["" if out or t.casefold() in codes else t for t, out in zip(texts, coded, strict=True)]
                if column.values is not None:  # a code may have a label
                    places = np.where(within(column.values, self._ranges(name)), len(texts), places.astype(int))
            merged, distinct = pd.factorize(np.array([*texts, ""], dtype=object))
            rows = merged.astype(np.min_scalar_type(len(distinct)))[self._own(places)]
            used = np.bincount(rows, minlength=len(distinct)) > 0
            self._labelled[name] = Labels((used.cumsum() - 1).astype(rows.dtype)[rows], distinct[used])
        return self._labelled[name]

    def texts(self, name: str) -> np.ndarray:
        """Each row's label."""
        places, distinct = self.labels(name)
        return distinct[places]

    def gaps(self, name: str) -> Collection[str]:
        """The usual texts, in lower case, that stand for no value among this column's labels."""
        column = self.column(name)
        if column.kind == "category" or (column.kind == "text" and "" in column.coded[1]):
            return {""}  # the file has its own way to say so
        return self._usual_gaps(name)

    def _usual_gaps(self, name: str, *more: str) -> set[str]:
        return {*MISSING, *more} - {code.casefold() for code in self.reading.codes("not_missing", name) if code}

    # As numbers

    def _ranges(self, name: str, padded: bool = True) -> list[tuple[float, float]]:
        """The numbers that stand for no value, such as -9 or 900..999. Unless `padded`, 099 is no number."""
        ranges = []
        for code in self.reading.codes("missing", name):
            with suppress(ValueError):
                low, high = code.split("..") if ".." in code else (code, code)
                if padded or not has_leading_zero(code):
                    ranges.append((float(low.replace(",", ".")), float(high.replace(",", "."))))
        return ranges

    @cached_property
    def _parsed(self) -> dict[str, Numbers]:
        return {}

    def numbers(self, name: str) -> Numbers:
        if self.part_of:
            values, other, units = self.whole.numbers(name)
            return Numbers(self._own(values), self._own(other), units)
        if name not in self._parsed:
            gaps = self._usual_gaps(name, "none") | {code.casefold() for code in self.reading.codes("missing", name)}
            self._parsed[name] = self.column(name).parse(self.mark(name) or ".", gaps, self._ranges(name))
        return self._parsed[name]

    def mark(self, name: str) -> Mark | None:
        """A column's decimal mark, if it has one: by the user's word, its cells, the other columns, or training."""
        if self.part_of:
            return self.part_of[0].mark(name)
        if self.reading.decimal:
            return self.reading.decimal
        shown, doubtful = self.column(name).evidence
        if shown:
            return "." if "." in shown else ","  # with both, cells with a comma are refused as text
        if not doubtful:
            return None
        if len(self.marks_shown) == 1:
            return next(iter(self.marks_shown))
        trained, separator = self.expected.dialect, self.dialect.separator
        alike = separator == trained.separator or (trained.separator is None and separator not in (",", ";"))
        if trained.decimal and (trained.decimal in doubtful or alike):  # a group of thousands needs more evidence
            return trained.decimal
        customary = separator == "," or (separator != ";" and "." in doubtful)
        if customary and not (self.marks_shown or trained.decimal):
            return "."
        raise self.doubt(name)

    def assumes_point(self, name: str) -> bool:
        """Whether nothing but custom makes the point this column's decimal mark."""
        doubtful = self.column(name).evidence[1] or ""
        told = self.reading.decimal or (self.dialect.separator == "," and "." in doubtful)
        return bool(doubtful) and not told and not self.whole.marks_shown

    def doubt(self, name: str, because: str = "") -> FedpdError:
        column = self.column(name)
        row = next(row for row in range(len(self.whole)) if str(column.evidence[1]) in column.text(row))
        return FedpdError(
            f"{self.whole.where(name, row)} could have a decimal mark or a group of thousands{because}. "
            "Set data.decimal=. or data.decimal=,"
        )

    @cached_property
    def marks_shown(self) -> set[Mark]:
        """The decimal marks that any column of numbers proves. A code such as 250.01 proves nothing."""
        names = [name for name in self.distinct_names if self.reading.allows_numbers(name)]
        shown = {mark for name in names for mark in self.column(name).evidence[0]}
        return shown | {self.dialect.decimal} if self.dialect.decimal else shown  # as an earlier piece of the file did


def find_column(name: str | int, names: list[str], origin: str) -> str:
    """A column's own spelling, from its name or from its position, counted from 0 or back from −1."""
    if found := [each for each in names if name_key(each) == name_key(name)]:
        return found[0]
    if (text := str(name)).removeprefix("-").isdecimal() and -len(names) <= int(text) < len(names):
        return names[int(text)]
    raise unknown(f"column of {origin}:", name, names)
