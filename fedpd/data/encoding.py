"""What each column is, learnt from the training rows of all sites by sums, and by the names of types and categories."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress, product

import numpy as np

from fedpd.data.categories import Categories
from fedpd.data.dataset import WARNING, Contrasts
from fedpd.data.inputs import Input, number_fault, units_clash
from fedpd.data.levels import chosen_reference, in_order
from fedpd.data.numbers import BAND, BARE_NUMBER, HOURS, NUMBER_LIKE, Mark, has_leading_zero
from fedpd.data.reading import ROLES
from fedpd.data.spellings import NO_VALUE, few, in_words, look_alikes, rivals, unlinked
from fedpd.data.tables import Table
from fedpd.errors import FedpdError
from fedpd.transport.statements import one_each

ID_NAME = re.compile(r"(?i:(^|[\W_])(id|key|no|nr|number|index|mrn)($|[\W_])|^(row ?names?|seqn))|[a-z]I[Dd]$")
CONSTANT_BELOW = 1e-14
"""A column's deviation over its mean, if only the mean's rounding makes it up."""


@dataclass
class Encoder(Categories):
    contrasts: Contrasts = "none"

    # Numbers or categories

    def are_text(self, names: Sequence[str], by_type: bool = True) -> list[bool]:
        """Whether each column holds categories, and not numbers.

        The user's word decides; or else, with `by_type`, its type in any site's file; or else whether under half of its
        cells are numbers.
        """
        if not names:
            return []
        own = {id(table): np.array([self._tally(table, name) for name in names]) for table in self.tables}
        told = self._describing(
            lambda table: (own[id(table)] > 0).tolist(), one_each(names, tuple[bool, bool, bool, bool])
        )
        (totals,) = self.transport.add(sum(own.values()))
        origins, kinds = zip(*told(), strict=True)
        texts = (totals[:, 1] > totals[:, 0]) | (by_type & (totals[:, 2] > 0))
        coded = [name for name, digits in zip(names, (totals[:, 3] > 0) & ~texts, strict=True) if digits and by_type]
        crowded = dict(zip(coded, self._too_many(coded, by_type=False), strict=True))
        answers, present = [], np.array(kinds)
        for place, name in enumerate(names):
            numbers, words, _, _ = present[:, place].T
            text = not crowded[name] if name in crowded else texts[place]
            if name in crowded:
                kind, key = ("categories", "numeric") if text else ("numbers, being so many", "categorical")
                self.notes.append(f"{name}: stored as text, and taken as {kind} (data.{key} says otherwise)")
            text = self.reading.names("categorical", name) or (text and not self.reading.names("numeric", name))
            if not text and (words & ~numbers).any() and not words.all():
                sites = f"numbers in {origins[np.argmax(numbers)]} and text in {origins[np.argmax(words & ~numbers)]}"
                example = next(filter(None, (number_fault(table, name) for table in self.tables)), None)
                if example:
                    self.faults[name] = f"the column {name!r} holds {sites}: {example}"
            answers.append(bool(text))
        return answers

    def _tally(self, table: Table, name: str) -> list[int]:
        """Four counts of a column: its numbers, its words, 1 if declared categorical, and 1 if digits kept as text."""
        column = table.column(name)
        kind = column.kind
        if self.reading.names("categorical", name):
            return [0, 0, 1, 0]
        cells = set(column.coded[1]) - {""} if kind else set()
        if kind == "category" and column.values is None and not all(map(BARE_NUMBER.fullmatch, cells)):
            return [0, len(table), 1, 0]
        digits = kind == "text" and bool(cells) and all(map(BARE_NUMBER.fullmatch, cells))
        values, other, _ = table.numbers(name)
        numbers = len(values) - np.count_nonzero(np.isnan(values))
        odd = table.labels(name).counts(other) if other.any() else {}
        bands = [found for found in map(BAND.fullmatch, odd) if found]
        banded = not numbers or any(each["range"] for each in bands)  # or else <5 is a number below a limit
        labels = {each[0] for each in bands if banded}
        slips = sum(count for cell, count in odd.items() if cell not in labels and NUMBER_LIKE.fullmatch(cell))
        declared = kind == "category" or (kind == "text" and any(map(has_leading_zero, cells)))
        return [int(numbers) + slips, sum(odd.values()) - slips, int(declared), int(digits)]

    # Categories

    def levels(self, name: str, found: Sequence[str], contrast: bool, order: Sequence[str] = ()) -> Input:
        """The input for these categories. It has a reference level if the user names one, or with `contrast`."""
        reference = chosen_reference(name, found, self.reading)
        if not found or (reference is None and not contrast):
            self.notes.append(f"{name}: encoded as {len(found)} indicators, for {few(found)}")
            return Input(name, categories=list(found))
        own = [[label for label in t.column(name).levels if label in found] for t in self.tables if t.has(name)]
        declared = self.transport.gather("labels", own, list[str]) if name in self._typed else own
        found = in_order(found, [order, *declared])
        reference = found[0] if reference is None else reference
        others = few([each for each in found if each != reference]) or "nothing, so it is left out"
        self.notes.append(f"{name}: the reference level {reference!r} is compared with {others}")
        return Input(name, categories=found, reference=reference)

    def _categorical(self, name: str, contrast: bool) -> Input:
        sites = self.categories(name)
        found = sorted({label for _, labels in sites for label in labels})
        encoded = self.levels(name, found, contrast)
        groups = unlinked([(origin, labels - {NO_VALUE}) for origin, labels in sites])
        if len(groups) > 1 and any(len(labels) > 1 for _, labels in groups):
            self.notes.append(f"{WARNING}the sites share no category of {name!r}: {in_words(groups)}")
        if doubtful := [" and ".join(group) for group in rivals({frozenset(labels) for _, labels in sites})]:
            self.notes.append(f"{WARNING}the sites may spell categories of {name!r} differently: {few(doubtful, 4)}")
        elif twins := [" and ".join(group) for group in look_alikes(found)]:
            self.notes.append(f"{name}: {few(twins, 4)} are different categories, as they are written")
        return encoded

    # Numbers

    def units(self, names: Sequence[str]) -> dict[str, tuple[str, list[str]]]:
        """The unit of each column that has a number at some site, and the sites that have none."""
        for table, name in product(self.tables, names):
            if fault := number_fault(table, name):
                self.faults.setdefault(name, fault)

        def facts(table: Table) -> list[tuple[bool, list[str]]]:
            return [(not np.isnan(each.values).all(), sorted(each.units)) for each in map(table.numbers, names)]

        sites = self.describe(facts, one_each(names, tuple[bool, list[str]])) if names else []
        found = {}
        for place, name in enumerate(names):
            unit = self._unit(name, [(origin, columns[place][1]) for origin, columns in sites])
            if len(empty := [origin for origin, columns in sites if not columns[place][0]]) < len(sites):
                found[name] = unit, empty
        return found

    def _numeric(self, units: dict[str, tuple[str, list[str]]]) -> dict[str, Input]:
        """The inputs for the columns of numbers, from each one's count, sum, and sum of squares about its mean."""
        if not units:
            return {}
        for name, (_, empty) in units.items() if self.transport.size > 2 else ():
            if len(self._known(name)):
                holders = self.transport.size - len(empty)
                self.transport.guard.check_contributors(holders, f"values of {name!r}, so its sums")
        repeats = [not all(_is_numbering(table, name) for table in self.tables) for name in units]
        local = [(len(known), known.sum()) for known in map(self._known, units)]
        counts, sums, repeated = self.transport.add(*zip(*local, strict=True), repeats)
        means = sums / counts
        (squares,) = self.transport.add(
            [np.square(self._known(n) - m).sum() for n, m in zip(units, means, strict=True)]
        )
        in_a_row = np.isclose(squares, counts * (counts**2 - 1) / 12, rtol=1e-9, atol=0)
        inputs = {}
        for place, (name, (unit, empty)) in enumerate(units.items()):
            fill = None
            if self.reading.impute == "mean":
                fill = float(means[place])
            elif self.reading.impute == "median":
                fill = float(np.median(self._known(name)))
            inputs[name] = Input(name, fill, unit=unit)
            if empty:
                self.notes.append(f"{WARNING}the column {name!r} has no value in {few(empty, 4)}")
            asked = any(self.reading.names(key, name) for key in ("features", "keep", "numeric"))
            if not (repeated[place] or asked) and counts[place] >= 10 and (in_a_row[place] or ID_NAME.search(name)):
                self.notes.append(
                    f"{name}: looks like an id, but is used as a number (data.id={shlex.quote(name)} sets it aside)"
                )
        constant = list(compress(units, np.sqrt(squares / counts) <= CONSTANT_BELOW * abs(means)))
        if constant:
            self.notes.append(f"constant, so of no use beside an intercept: {few(constant, 10)}")
        return inputs

    def _known(self, name: str) -> np.ndarray:
        own = [table.numbers(name).values for table in self.tables]
        values = np.concatenate(own) if len(own) > 1 else own[0]
        return values[~absent] if (absent := np.isnan(values)).any() else values

    def _unit(self, name: str, sites: Sequence[tuple[str, Sequence[str]]]) -> str:
        where = {unit: origin for origin, units in reversed(sites) for unit in units}
        if units_clash(set(where)):
            mixed = " and ".join(f"{unit or 'plain numbers'} in {origin}" for unit, origin in sorted(where.items()))
            self.faults.setdefault(name, f"the column {name!r} mixes {mixed}. Write them alike.")
        if unit := max(where, default=""):
            how = {"%": "read as shares, so 5% is 0.05", HOURS: "durations, in hours"}.get(unit, f"amounts in {unit}")
            self.notes.append(f"{name}: {how}")
        return unit

    def decimal(self, names: Sequence[str]) -> Mark | None:
        """The mark of these columns, if all have the same. A site's 1.234 is refused if another has decimal commas."""
        sites = self.describe(lambda table: sorted({table.mark(name) or "" for name in names} - {""}), list[str])
        if with_commas := [origin for origin, marks in sites if "," in marks]:
            for table, name in product(self.tables, names):
                if table.assumes_point(name):
                    raise table.doubt(name, f", since {with_commas[0]} has decimal commas")
        marks = {mark for _, found in sites for mark in found}
        return marks.pop() if len(marks) == 1 else None

    def needed_whole(self, names: Sequence[str]) -> list[Input]:
        """The inputs for data.complete, which tell only which cells are missing. No label is sent."""
        texts = Encoder(self.tables, self.transport).are_text(names)
        return [Input(name, categories=[] if text else None) for name, text in zip(names, texts, strict=True)]

    def answer_for(self, tables: Sequence[Table], features: Sequence[str], testing: bool = False) -> None:
        """Put these rows in the site's record, before any sum of their values is sent."""
        roles = (getattr(self.reading, key) for key in ("target", *ROLES))
        used = [*features, *(str(name) for name in roles if name)]
        for table in tables:
            self.transport.guard.record_table(table, [*filter(table.has, used)], testing)

    def inputs(self, names: Sequence[str], trial: bool = False) -> list[Input]:
        """The input of each of these columns that is not empty.

        A `trial` sends no sums of the columns. With the later ones, they would show the rows left out in between.
        """
        factors = list(compress(names, self.are_text(names)))
        categorical = set(factors)
        units = self.units([name for name in names if name not in categorical])
        self._exchange_labels(factors)
        self._before_sending()
        if self.transport.federated and not trial:
            self._check_shared(factors)
            self.answer_for(self.tables, names)
        numeric = {name: Input(name) for name in units} if trial else self._numeric(units)
        uncontrasted = {"none": categorical, "all": set(), "but_first": set(factors[:1])}[self.contrasts]
        found = [self._categorical(n, n not in uncontrasted) if n in categorical else numeric.get(n) for n in names]
        self.notes += [f"dropped {name!r}, which is empty" for name, each in zip(names, found, strict=True) if not each]
        self.require_sound()
        if not any(each and each.outputs for each in found) and not self.intercept_only:
            raise FedpdError(
                f"{self.tables[0].origin} has no column to learn from. Check data.separator and data.drop."
            )
        return list(filter(None, found))


def _is_numbering(table: Table, name: str) -> bool:
    """Whether a column holds whole numbers, each once."""
    values = table.numbers(name).values
    return all(_are_distinct_wholes(part[~np.isnan(part)]) for part in (values[:100], values))  # most fail early


def _are_distinct_wholes(values: np.ndarray) -> bool:
    return bool((values == values.round()).all() and np.diff(np.sort(values)).all())
