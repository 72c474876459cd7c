"""The column to predict: numbers, or classes that all sites spell alike."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fedpd.data.catalog import Request
from fedpd.data.dataset import WARNING
from fedpd.data.encoding import Encoder
from fedpd.data.inputs import Input, absent_cells, how_written, places_among
from fedpd.data.labels import encode, refuse_non_classes, require_few_labels
from fedpd.data.numbers import BARE_NUMBER, has_leading_zero, is_number, plain, spell
from fedpd.data.reading import EVERY_COLUMN, by_column
from fedpd.data.spellings import NO_VALUE, SYNONYMS, in_words, rivals, text_key, unlinked
from fedpd.data.tables import Table
from fedpd.errors import FedpdError, counted

CODINGS = ({"0", "1"}, {"-1", "1"}, {"1", "2"}, {"ja", "nein"}, {"oui", "non"}, {"si", "sí", "no"})
"""The usual ways to write two classes, beside the SYNONYMS."""
COMPARED_UP_TO = 20
"""The most classes that any site may have for the sites to be compared by their classes."""


@dataclass(frozen=True)
class Target:
    name: str
    labels: list[str] | None = None
    """The labels of the classes, or None for a column of numbers."""
    unit: str = ""

    def rows(self, table: Table, notes: list[str]) -> Table:
        """The rows of a table that have a target."""
        known = ~absent_cells(table, self.name, self.labels)
        if not known.any():
            raise FedpdError(f"the column {self.name!r} of {table.origin} is empty.")
        if not known.all():
            codes, written = how_written(table, self.name, ~known)
            count = counted(int((~known).sum()), "row")
            notes.append(f"left out {count} of {table.origin} without a {self.name!r}{written}")
            if "0" in by_column(table.reading.missing).get(EVERY_COLUMN, ()) and "0" in map(plain, codes):
                notes.append(
                    f"{WARNING}data.missing=0 also applies to the target {self.name!r}. "
                    "To give a code for one column, write data.missing.COLUMN=0"
                )
        return table.take(np.flatnonzero(known))

    def values(self, table: Table, notes: list[str]) -> np.ndarray:
        if self.labels is None:
            return np.array(Input(self.name, unit=self.unit).apply(table, notes))
        places = places_among(self.labels, table, self.name, notes)
        if (places < 0).any():
            raise FedpdError(
                f"{table.where(self.name, places.argmin())} is not among the training rows' labels, {self.labels[:10]}."
            )
        return np.array(self.labels)[places]


def learn_target(encoder: Encoder, name: str, classes: bool) -> Target:
    """Learn from all sites whether the target holds numbers or labels.

    `classes` tells whether the problem predicts a class. Then a label such as 042 keeps its spelling.
    """
    (text,) = encoder.are_text([name], by_type=False)
    mixed = name in encoder.faults  # numbers at one site, and text at another
    unsure = classes and not text
    spelt = unsure and encoder.transport.any(mixed or any(is_spelt(table, name) for table in encoder.tables))
    if text or (spelt and not encoder.reading.names("numeric", name)):
        encoder.faults.pop(name, None)
        sites = [(origin, labels - {NO_VALUE}) for origin, labels in encoder.categories(name, by_count=True)]
        target = Target(name, sorted({label for _, labels in sites for label in labels}))
    else:
        target = Target(name, unit=encoder.units([name]).get(name, ("", []))[0])
        encoder.require_sound(name)
        sites = _numbered_classes(encoder, name) if classes else []
    encoder.require_sound(name)
    if classes and not encoder.reading.names("categorical", name):
        _compare_sites(name, sites, encoder.notes)
    return target


def survival_time(encoder: Encoder, name: str) -> Target:
    """A target of which nothing is shared: its least and largest value would be two patients' times."""
    for table in encoder.tables:
        if absent_cells(table, name).all() or table.numbers(name).other.any():
            raise FedpdError(f"the column {name!r} of {table.origin} must hold survival times, as plain numbers.")
    return Target(name)


def is_spelt(table: Table, name: str) -> bool:
    """Whether a column's labels are more than the numbers that they look like."""
    column = table.column(name)
    cells = set() if column.is_numeric else set(column.coded[1]) - {""}
    named = column.kind == "category" and not all(map(BARE_NUMBER.fullmatch, cells))
    return named or any(map(has_leading_zero, cells))


def _numbered_classes(encoder: Encoder, name: str) -> list[tuple[str, set[str]]]:
    """Each site's classes, if all have a few whole numbers. Anything else may be no classes, and is not sent."""
    transport, columns = encoder.transport, [table.numbers(name).values for table in encoder.tables]
    columns = [values[~np.isnan(values)] for values in columns]
    if transport.any(any((values % 1).any() or len(np.unique(values)) > COMPARED_UP_TO for values in columns)):
        return []
    if transport.size > 1:
        require_few_labels(np.concatenate(columns), transport)
    own = [
        (transport.name_for(table.origin), [*map(spell, np.unique(values).tolist())])
        for table, values in zip(encoder.tables, columns, strict=True)
    ]
    return [(origin, set(labels)) for origin, labels in transport.gather("labels", own, tuple[str, list[str]])]


def _compare_sites(name: str, sites: Sequence[tuple[str, set[str]]], notes: list[str]) -> None:
    """Refuse what looks like one set of classes in two spellings. Sites may well hold different classes."""
    distinct = {frozenset(labels): origin for origin, labels in reversed(sites) if labels}
    if len(distinct) < 2 or max(map(len, distinct)) > COMPARED_UP_TO:
        return
    every = set().union(*distinct)
    groups, pairs = unlinked(sites), [labels for labels in distinct if len(labels) == 2]
    two_each = bool(pairs) and max(map(len, distinct)) == 2 and len(every) > 2
    kinds = {frozenset(map(is_number, labels)) for labels in distinct}
    mixed = kinds == {frozenset([True]), frozenset([False])}
    mirrored = len(groups) == 2 and len(groups[0][1]) == len(groups[1][1]) > 1 and not _are_consecutive(every)
    recoded = (two_each and len(pairs) > 1 and all(map(_is_coding, pairs))) or rivals(distinct, 1 if two_each else 2)
    found = in_words(sorted((origin, sorted(labels)) for labels, origin in distinct.items()))
    if mixed or mirrored or recoded:
        raise FedpdError(
            f"the sites spell the classes of {name!r} differently: {found}. Write them alike, or add "
            f"{shlex.quote(f'data.categorical={name}')} if these are {len(every)} different classes."
        )
    if two_each or (len(groups) > 1 and len(every) > 2):
        notes.append(f"{WARNING}the model has {len(every)} classes of {name!r}, and no site has them all: {found}")


def _are_consecutive(labels: set[str]) -> bool:
    """Whether the labels are whole numbers without a gap, such as 1, 2, 3 and 4."""
    if not all(label.isdecimal() for label in labels):
        return False
    first = min(map(int, labels))
    return labels == set(map(str, range(first, first + len(labels))))


def _is_coding(labels: frozenset[str]) -> bool:
    return any(set(map(text_key, labels)) <= words for words in (*CODINGS, *(low | high for low, high in SYNONYMS)))


def require_fitting(target: np.ndarray, request: Request) -> None:
    """Refuse a target that the problem could not take."""
    if request.classes:
        refuse_non_classes(target, request.transport, request.most_classes)
    elif not request.survival:
        encode(target, None)
