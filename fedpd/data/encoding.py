"""From tables to numbers. What is learnt from the training rows is kept, and applies to any later table."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fedpd.data.dataset import Dataset, Share, alone, name_key
from fedpd.data.numbers import NUMBER_LIKE
from fedpd.data.tables import Table, listed
from fedpd.errors import FedpdError
from fedpd.limits import require_memory

MAX_CATEGORIES = 1000
NO_VALUE = "(missing)"
ROW_NAMES = re.compile(r"id|unnamed: 0")


@dataclass(frozen=True)
class Input:
    """A column of numbers, with what stands in for a missing one; or of categories, each of which gets an indicator."""

    name: str
    fill: float | None = None
    categories: list[str] | None = None

    @property
    def outputs(self) -> list[str]:
        return [self.name] if self.categories is None else [f"{self.name}={each}" for each in self.categories]

    def apply(self, table: Table, notes: list[str]) -> np.ndarray:
        if self.categories is None:
            values = numeric(table, self.name)
            if (absent := np.isnan(values)).any():
                if self.fill is None:
                    raise FedpdError(
                        f"{table.where(self.name, int(absent.argmax()))} is missing, and data.impute=refuse."
                    )
                notes.append(f"{self.name}: {absent.sum():,} missing in {table.origin}, filled with {self.fill:.6g}")
            return np.where(absent, self.fill or 0.0, values)[:, None]
        codes = _codes(table.texts(self.name), self.categories)
        if unseen := int((codes < 0).sum()):
            first = table.where(self.name, codes.argmin())
            notes.append(f"{self.name}: {unseen:,} with a category unseen in training, so with no indicator ({first})")
        return codes[:, None] == np.arange(len(self.categories))


def _label_key(label: str) -> str:
    return unicodedata.normalize("NFKC", label).casefold().removesuffix(".")


def _codes(labels: np.ndarray, known: list[str]) -> np.ndarray:
    index = {_label_key(label): place for place, label in enumerate(known)}
    found = {label: index.get(_label_key(label or NO_VALUE), -1) for label in set(labels)}
    return np.array([found[label] for label in labels])


def numeric(table: Table, name: str) -> np.ndarray:
    values, other = table.numbers(name)
    if other.any():
        raise FedpdError(
            f"{table.where(name, other.argmax())} is not a finite number. Mend it, or use data.missing=[TEXT] if it "
            "stands for no value, data.categorical=[COLUMN] or data.drop=[COLUMN]."
        )
    return values


@dataclass
class Encoder:
    """Learns from the training tables of all sites, by sharing counts, sums and the names of categories."""

    tables: list[Table]
    share: Share = alone
    notes: list[str] = field(default_factory=list)

    def named(self, option: str) -> set[str]:
        first = self.tables[0]
        return {name_key(first.find(name)) for name in listed(getattr(first.reading, option))}

    def features(self, set_aside: Sequence[str | None]) -> list[str]:
        """The columns to learn from, in the first site's order. `set_aside` have other uses."""
        keep = self.named("keep") | self.named("categorical")
        aside, dropped = {name_key(name) for name in set_aside if name}, self.named("drop")
        ids = (
            {key for table in self.tables for key in table.places if ROW_NAMES.fullmatch(key)} - keep - aside - dropped
        )
        local = [[name for name in table.names if name_key(name) not in aside | dropped | ids] for table in self.tables]
        origin, names = self.share([self.tables[0].origin, local[0]])[0]
        for table, found in zip(self.tables, local, strict=True):
            if odd := sorted(set(map(name_key, found)) ^ set(map(name_key, names))):
                raise FedpdError(f"{table.origin} and {origin} must have the same columns, but differ in {odd[:5]}.")
        self.notes += [f"dropped as asked: {', '.join(sorted(dropped))}"] * bool(dropped)
        self.notes += [f"dropped {key!r}, which numbers the rows (data.keep keeps it)" for key in sorted(ids)]
        return names

    def are_text(self, names: Sequence[str]) -> list[bool]:
        """A column is text if under half of its filled cells are meant as numbers."""
        asked, counts = self.named("categorical"), np.zeros((len(names), 2), dtype=int)
        for place, name in enumerate(names):
            for table in self.tables if name_key(name) not in asked else ():
                values, other = table.numbers(name)
                words = sum(
                    n for cell, n in Counter(table.column(name)[other]).items() if not NUMBER_LIKE.fullmatch(str(cell))
                )
                counts[place] += np.count_nonzero(~np.isnan(values)) + other.sum() - words, words
        totals = np.sum(self.share(counts.tolist()), axis=0).reshape(-1, 2)
        return [
            name_key(name) in asked or bool(words > numbers)
            for name, (numbers, words) in zip(names, totals, strict=True)
        ]

    def categories(self, name: str) -> list[str]:
        """Sorted. Spellings that differ only in letter case, letter width or a full stop are one."""
        local = sorted({label or NO_VALUE for table in self.tables for label in set(table.texts(name))})
        shared = self.share([local[: MAX_CATEGORIES + 1], sum(map(len, self.tables))])
        found, rows = sorted({label for part, _ in shared for label in part}), sum(rows for _, rows in shared)
        asked = name_key(name) in self.named("categorical")
        if len(found) > MAX_CATEGORIES or (len(found) > max(10, rows / 2) and not asked):
            raise FedpdError(
                f"the column {name!r} of {self.tables[0].origin} has too many different texts, such as "
                f"{found[0][:40]!r}, to be categories (at most {MAX_CATEGORIES:,}, and half the rows). "
                "Leave it out with data.drop=[COLUMN]."
            )
        spellings = {_label_key(label): label for label in reversed(found)}
        self.notes += [f"{name}: merged spellings that differ in letter case or punctuation"] * (
            len(spellings) < len(found)
        )
        return sorted(spellings.values())

    def inputs(self, names: Sequence[str]) -> list[Input]:
        texts, impute = self.are_text(names), self.tables[0].reading.impute
        numbers = [name for name, text in zip(names, texts, strict=True) if not text]
        local, medians = [], {}
        for name in numbers:
            values = np.concatenate([numeric(table, name) for table in self.tables])
            values = values[~np.isnan(values)]
            local.append([len(values), values.sum(), values.min(initial=np.inf), values.max(initial=-np.inf)])
            medians[name] = float(np.median(values)) if impute == "median" and len(values) else None
        facts = dict(
            zip(numbers, np.array(self.share(local)).reshape(len(self.share(0)), -1, 4).transpose(1, 2, 0), strict=True)
        )
        inputs, constant = [], []
        for name in names:
            if name not in facts:
                inputs.append(Input(name, categories=(found := self.categories(name))))
                self.notes.append(
                    f"{name}: encoded as {len(found)} indicators, for {', '.join(found[:8])}{', …' * (len(found) > 8)}"
                )
            elif count := facts[name][0].sum():
                inputs.append(Input(name, float(facts[name][1].sum() / count) if impute == "mean" else medians[name]))
                constant += [name] * bool(facts[name][2].min() == facts[name][3].max())
            else:
                self.notes.append(f"dropped {name!r}, which is empty")
        self.notes += [f"constant, so of no use beside an intercept: {', '.join(constant[:10])}"] * bool(constant)
        if not inputs:
            raise FedpdError(
                f"{self.tables[0].origin} has no column to learn from. Check data.separator and data.drop."
            )
        return inputs

    def labels(self, target: str) -> list[str] | None:
        """The target's classes, if it is text."""
        return self.categories(target) if self.are_text([target])[0] else None


def with_target(table: Table, target: str, notes: list[str]) -> Table:
    """The rows that have one."""
    known = table.texts(target) != "" if table.numbers(target)[1].any() else ~np.isnan(table.numbers(target)[0])
    if not known.any():
        raise FedpdError(f"the column {target!r} of {table.origin} is empty.")
    notes += [f"left out {(~known).sum():,} rows of {table.origin} without a {target!r}"] * (not known.all())
    return table.take(np.flatnonzero(known))


def features_of(table: Table, inputs: Sequence[Input], notes: list[str]) -> np.ndarray:
    width = sum(len(each.outputs) for each in inputs)
    require_memory(
        6 * len(table) * width, f"{len(table):,} rows of {width:,} features", "Drop columns of many categories."
    )
    return np.hstack([np.empty((len(table), 0)), *(each.apply(table, notes) for each in inputs)], dtype=float)


def target_of(table: Table, target: str, labels: list[str] | None) -> np.ndarray:
    if labels is None:
        return numeric(table, target)
    if (codes := _codes(table.texts(target), labels)).min() < 0:
        raise FedpdError(
            f"{table.where(target, codes.argmin())} is not among the training rows' labels, {labels[:10]}."
        )
    return np.array(labels)[codes]


def dataset_of(
    table: Table, inputs: Sequence[Input], target: str, labels: list[str] | None, notes: list[str]
) -> Dataset:
    columns = tuple(name for each in inputs for name in each.outputs)
    return Dataset(features_of(table, inputs, notes), target_of(table, target, labels), columns)
