"""The categorical columns of a site's rows, and what a linear model's sums would show of their levels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fedpd.data.dataset import Data
from fedpd.data.disclosure import only_here
from fedpd.data.inputs import Input
from fedpd.data.numbers import spell
from fedpd.functions.linalg import dense
from fedpd.limits import require_memory
from fedpd.transport.base import Transport

CODES = (0.0, 1.0, 2.0)
"""A column of numbers that holds two of these is compared between the sites, as a column of categories is."""


@dataclass(frozen=True)
class Factor:
    """A column of categories, or one of numbers that has at most two values beside what fills its gaps."""

    name: str
    columns: range
    """Its features."""
    labels: list[str]
    levels: np.ndarray
    """Each row's place among the labels. The reference level has one too."""

    def level_in_words(self, row: int) -> str:
        return f"{self.labels[self.levels[row]][:40]!r} as {self.name}"


@dataclass(frozen=True)
class Factors:
    own: list[Factor]
    slots: dict[tuple[str, str], int]
    """A place for each name and label that any site may have. It is the same at all sites."""
    numeric: np.ndarray
    """A row for each column of numbers, with the slots of the CODES."""

    @classmethod
    def of(cls, data: Data) -> "Factors":
        """From the training rows, before they are scaled."""
        features = data.train.features
        features = sp.csc_array(features) if sp.issparse(features) else features
        require_memory(features.shape[0] * features.shape[1] / 4, "the search for small cells", "Use fewer features.")
        own, keys, numeric = [], list[tuple[str, str]](), []
        for name, each, columns in _inputs(data):
            block = dense(features[:, columns.start : columns.stop])
            if each.categories is not None:
                labels = [label for label in each.categories if label != each.reference] + [str(each.reference)]
                levels = np.column_stack([block, np.ones(len(block))]).argmax(axis=1)
                own.append(Factor(name, columns, labels, levels.astype(np.int16)))
                keys += [(name, label) for label in each.categories]
                continue
            values, levels = np.unique(block[:, 0], return_inverse=True)
            if np.count_nonzero(values != each.fill) <= 2:
                own.append(Factor(name, columns, [*map(spell, values.tolist())], levels.astype(np.int16)))
            numeric.append(len(keys) + np.arange(len(CODES)))
            keys += [(name, spell(code)) for code in CODES]
        return cls(own, {key: slot for slot, key in enumerate(keys)}, np.array(numeric, int).reshape(-1, len(CODES)))

    def counted(self, groups: np.ndarray, count: int) -> np.ndarray:
        """For each slot, its rows in each of `count` groups."""
        found = np.zeros((len(self.slots), count))
        for factor in self.own:
            table = np.zeros((len(factor.labels), count))
            np.add.at(table, (factor.levels, groups), 1)
            for label, line in zip(factor.labels, table, strict=True):
                if line.any() and (factor.name, label) in self.slots:
                    found[self.slots[factor.name, label]] = line
        return found

    def pooled(self, transport: Transport, rows: np.ndarray, *parts: np.ndarray) -> list[np.ndarray]:
        """The slots that are levels of a factor at every site and have `rows` here; and the sums of the parts."""
        held, here = rows > 0, rows > 0
        held[self.numeric[~held[self.numeric].any(axis=1)]] = True  # here, that column is no factor
        holders, *sums = transport.add(held, *parts)
        here[self.numeric[holders[self.numeric].all(axis=1)]] = False
        return [np.flatnonzero(here), holders, *sums]


def _inputs(data: Data) -> Iterator[tuple[str, Input, range]]:
    if not data.encoding:
        yield from ((f"the feature {k}", Input(""), range(k, k + 1)) for k in range(data.train.width))
        return
    start = 0
    for each in (Input(**record) for record in data.encoding["inputs"]):
        yield repr(each.name), each, range(start, start := start + len(each.outputs))


def indicator_counts(data: Data) -> np.ndarray:
    """For each feature of a table that is a category's indicator, its rows here. For the others, 0."""
    counts = np.zeros(data.train.width if data.encoding else 0)
    if data.encoding and len(counts) == len(data.train.columns or ()):
        for columns in (columns for _, each, columns in _inputs(data) if each.categories):
            counts[columns] = (data.train.features[:, columns.start : columns.stop] != 0).sum(axis=0)
    return counts


def check_levels(factors: Factors, outcomes: np.ndarray, censored: bool, transport: Transport) -> None:
    """A level needs rows at two sites, and two outcomes at one. The sites tell neither counts nor outcomes for that.

    Survival times are not `censored` in every study. If none is, an event for all rows of a level tells nothing.
    """
    rows, mixed = factors.counted(np.zeros(len(outcomes), int), 1)[:, 0], np.full(len(factors.slots), False)
    for factor in factors.own:
        firsts = np.unique(factor.levels, return_index=True, return_inverse=True)
        for level in np.unique(factor.levels[outcomes != outcomes[firsts[1]][firsts[2]]]):
            if (slot := factors.slots.get((factor.name, factor.labels[level]))) is not None:
                mixed[slot] = True
    varies = np.array(bool((outcomes != outcomes[0]).any()))
    slots, holders, mixed_at, varies_at = factors.pooled(transport, rows, mixed, varies)
    keys = list(factors.slots)
    for slot in slots:
        name, label = keys[slot]
        if holders[slot] == 1:
            only_here(name, label, transport)
        if not mixed_at[slot] and (varies_at or not censored):
            transport.exposing(
                f"at each site, the rows with {label[:40]!r} as {name} all have one outcome, so the sums show it"
            )


def check_folds(factors: Factors, folds: np.ndarray, count: int, transport: Transport) -> None:
    """The sums without a fold show those over it. So any member must be left with enough of a level's rows in each.

    No site counts for more than `min_count` rows. So with twice as many in all, that many are other sites'.
    """
    assert transport.policy
    least, own = transport.policy.min_count, factors.counted(folds, count)
    slots, _, capped = factors.pooled(transport, own.sum(axis=1), np.minimum(own, least))
    keys = list(factors.slots)
    for slot in slots:
        if (rare := (own[slot] > 0) & (own[slot] < least) & (capped[slot] < 2 * least)).any():
            name, label = keys[slot]
            finding = f"problem.cv={count} leaves a fold with only {own[slot, rare].min():.0f} of this site's rows"
            transport.breach(f"{finding} that have {label[:40]!r} as {name}, and few of the others'", "min_count")


def in_words(factors: Sequence[Factor], row: int) -> str:
    return " and ".join(dict.fromkeys(factor.level_in_words(row) for factor in factors))
