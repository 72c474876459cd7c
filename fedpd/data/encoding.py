"""What each column is, learnt from the training rows of all sites by sums, and by the names of types and categories."""

import re
import shlex
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import compress, product
from typing import Any

import numpy as np

from fedpd.data.dataset import WARNING, Contrasts, name_key
from fedpd.data.disclosure import check_members, named, outnumber
from fedpd.data.inputs import Input, cell_fault, number_fault, refusal, units_clash
from fedpd.data.levels import chosen_reference, in_order
from fedpd.data.numbers import BARE_NUMBER, ERROR, NUMBER_LIKE, Mark, has_leading_zero
from fedpd.data.reading import COLUMN_LISTS, ReadOptions, listed
from fedpd.data.spellings import NO_VALUE, Seen, few, in_words, look_alikes, reconcile, rivals, unlinked
from fedpd.data.tables import Table
from fedpd.errors import FedpdError
from fedpd.transport.base import ALONE, Transport
from fedpd.transport.statements import one_each

MAX_CATEGORIES = 1000
ROW_NAMES = ("id", "unnamed: 0")
ID_NAME = re.compile(r"(?i:(^|[\W_])(id|key|no|nr|number|index|mrn)($|[\W_])|^(row ?names?|seqn))|[a-z]I[Dd]$")
CONSTANT_BELOW = 1e-14
"""A column's deviation over its mean, if only the mean's rounding makes it up."""


@dataclass
class Encoder:
    """Every rank has one, with its own tables, and calls the same methods. All ranks reach the same answers."""

    tables: list[Table]
    transport: Transport = ALONE
    notes: list[str] = field(default_factory=list)
    faults: dict[str, str] = field(default_factory=dict)
    """Why a column cannot be used, by its name."""
    contrasts: Contrasts = "none"
    _seen: dict[str, list[Seen]] = field(default_factory=dict)
    """Every site's labels, by column; none if there are too many."""
    _typed: set[str] = field(default_factory=set)
    """The columns that some site's file declares to hold categories."""
    _limits: dict[str, float] = field(default_factory=dict)
    """The most labels that each column may have."""

    @property
    def reading(self) -> ReadOptions:
        return self.tables[0].reading

    def describe(self, facts: Callable[[Table], Any], form: Any) -> list[tuple[str, Any]]:
        """Each site's name, with what it says of its columns."""
        return self._describing(facts, form)()

    def _describing(self, facts: Callable[[Table], Any], form: Any) -> Callable[[], list[tuple[str, Any]]]:
        own = [(named(table.origin, self.transport), facts(table)) for table in self.tables]
        told = self.transport.post("columns", own, list[tuple[str, form]])
        return lambda: [site for part in told() for site in part]

    def features(self, set_aside: Sequence[str | None]) -> list[str]:
        """The columns to learn from, as data.features or the first site orders them. `set_aside` have other uses."""
        reading, dropped, wanted = self.reading, listed(self.reading.drop), listed(self.reading.features)
        kept = {name_key(name) for key in COLUMN_LISTS if key != "drop" for name in listed(getattr(reading, key))}
        places = {name_key(name): place for place, name in enumerate(wanted)}
        unused = {name_key(name) for name in (*set_aside, *dropped) if name}
        ids = {key for table in self.tables for key in ROW_NAMES if table.has(key) and not wanted} - kept - unused

        def used(table: Table, name: str) -> bool:
            spacer = name.startswith("Unnamed: ") and table.column(name).is_empty
            key = name_key(name)
            return key not in unused and (key in places if wanted else key not in ids and not spacer)

        sites = self.describe(lambda table: [name for name in table.names if used(table, name)], list[str])
        spelt = {name_key(name): name for _, names in reversed(sites) for name in names}
        lacking = [(origin, sorted(spelt.keys() - set(map(name_key, names)))) for origin, names in sites]
        if odd := sorted({spelt[key] for _, keys in lacking for key in keys}):
            where = "; ".join(
                [f"{origin} lacks {[spelt[k] for k in keys[:10]]}" for origin, keys in lacking if keys][:4]
            )
            raise FedpdError(f"the sites must have the same columns, but {where}. Rename them, or {self._drop(odd)}")
        self.notes += [f"dropped as asked: {', '.join(sorted(dropped))}"] * bool(dropped)
        self.notes += [f"dropped {key!r}, which numbers the rows (data.keep keeps it)" for key in sorted(ids)]
        return sorted(sites[0][1], key=lambda name: places.get(name_key(name), 0))

    def _drop(self, names: Sequence[str]) -> str:
        """How to leave them out, with the key to paste."""
        if self.reading.features:
            return "take them off data.features"
        entries = [f'"{name}"' if "," in name else name for name in (*listed(self.reading.drop), *names)]
        return "add " + shlex.quote(f"data.drop=[{','.join(entries)}]")

    def require_sound(self, target: str | None = None) -> None:
        """The faults quote cells, so they stay here. Other processes learn only that this one has refused."""
        if faults := self.faults:
            way_out = "A text that stands for no value goes in data.missing, and a column of codes in data.categorical."
            if features := [name for name in faults if name != target]:
                way_out += f" To leave {'them' if len(features) > 1 else 'it'} out, {self._drop(features)}"
            raise refusal(list(faults.values()), way_out)

    def _before_sending(self) -> None:
        """One process goes on, to name all faults at once."""
        if self.transport.size > 1:
            self.require_sound(str(self.reading.target))

    # Numbers or categories

    def are_text(self, names: Sequence[str], by_type: bool = True) -> list[bool]:
        """By the user's word, or else `by_type` in any site's file, or else if under half of the cells are numbers."""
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
        crowded, answers = dict(zip(coded, self._too_many(coded, by_type=False), strict=True)), []
        for place, name in enumerate(names):
            numbers, words, _, _ = np.array(kinds)[:, place].T
            text = not crowded[name] if name in crowded else texts[place]
            if name in crowded:
                kind, key = ("categories", "numeric") if text else ("numbers, being so many", "categorical")
                self.notes.append(f"{name}: stored as text, and taken as {kind} (data.{key} says otherwise)")
            text = self.reading.names("categorical", name) or (text and not self.reading.names("numeric", name))
            if not text and (words & ~numbers).any() and not words.all():
                sites = f"numbers in {origins[np.argmax(numbers)]} and text in {origins[np.argmax(words & ~numbers)]}"
                example = next(filter(None, (number_fault(table, name) for table in self.tables)), None)
                self.faults |= {name: f"the column {name!r} holds {sites}: {example}"} if example else {}
            answers.append(bool(text))
        return answers

    def _tally(self, table: Table, name: str) -> list[int]:
        """Its numbers and its words; whether it is declared categorical; and whether it is digits stored as text."""
        column = table.column(name)
        kind = None if table.expected.first_rules else column.kind
        if self.reading.names("categorical", name):
            return [0, 0, 1, 0]
        cells = set(column.cells) - {""} if kind else set()
        if kind == "category" and column.values is None and not all(map(BARE_NUMBER.fullmatch, cells)):
            return [0, len(table), 1, 0]
        digits = kind == "text" and bool(cells) and all(map(BARE_NUMBER.fullmatch, cells))
        values, other, _ = table.numbers(name)
        words = sum(n for cell, n in Counter(table.cells(name)[other]).items() if not NUMBER_LIKE.fullmatch(str(cell)))
        declared = kind == "category" or (kind == "text" and any(map(has_leading_zero, cells)))
        return [int(np.count_nonzero(~np.isnan(values)) + other.sum()) - words, words, int(declared), int(digits)]

    # Categories

    def _own(self, table: Table, name: str) -> tuple[Seen, Counter[str]]:
        """Its labels, and the rows of each."""
        texts, gaps = table.texts(name), table.gaps(name)
        counts = Counter(dict(sorted(Counter(texts).items())[: MAX_CATEGORIES + 20]))
        if (errors := [label for label in counts if ERROR.fullmatch(label)]) and not table.expected.first_rules:
            self.faults.setdefault(name, cell_fault(table, name, np.argmax(texts == errors[0])))
        absent = [label for label in counts if label.casefold() in gaps]
        return Seen(named(table.origin, self.transport), [*counts], absent, table.column(name).is_numeric), counts

    def members(self, table: Table, name: str) -> Counter[str]:
        """The rows of each of one table's categories, in any spelling."""
        (seen, counts), members = self._own(table, name), Counter[str]()
        for label, category in reconcile([seen], self.reading.names("categorical", name), synonyms=True).items():
            members[category] += counts[label]
        if self.reading.impute == "drop":
            del members[NO_VALUE]
        return members

    def _too_many(self, names: Sequence[str], by_type: bool = True) -> list[bool]:
        """Whether they have too many labels to be categories. It is found out before any label is sent."""
        if not names:
            return []
        labels = [_distinct([self._own(table, name)[0] for table in self.tables]) for name in names]
        typed = [any(table.column(name).kind == "category" for table in self.tables) for name in names]
        totals, rows, typed_at = self.transport.add([*map(len, labels)], sum(map(len, self.tables)), typed)
        self._typed |= {name for name, sites in zip(names, typed_at, strict=True) if sites}
        few_enough = min(MAX_CATEGORIES, max(10, float(rows) / 2))
        self._limits |= {name: MAX_CATEGORIES if by_type and self._declared(name) else few_enough for name in names}
        return outnumber(labels, totals, [self._limits[name] for name in names], self.transport)

    def _declared(self, name: str) -> bool:
        typed = name in self._typed and not self.tables[0].expected.first_rules
        return typed or self.reading.names("categorical", name)

    def too_many_texts(self, name: str) -> str:
        own = (self._own(table, name)[0] for table in self.tables)
        example = next(
            (f", such as {label[:40]!r}," for site in own for label in site.labels if label not in site.gaps), ""
        )
        return (
            f"the column {name!r} of {self.tables[0].origin} has too many different texts{example} to be categories "
            f"(at most {MAX_CATEGORIES:,}, and half the rows)."
        )

    def _exchange_labels(self, names: Sequence[str]) -> None:
        """Of all these columns in one statement. How many rows have a label is not part of it."""
        if not (names := [name for name in names if name not in self._seen]):
            return
        crowded = [name for name, over in zip(names, self._too_many(names), strict=True) if over]
        self.faults |= {name: self.too_many_texts(name) for name in crowded}
        self._before_sending()
        for table, name in product(self.tables, names if self.transport.policy else ()):
            members = self.members(table, name).items()
            outcome = name in (self.reading.target, self.reading.event)
            counted = [each for each in members if not (outcome and each[0] == NO_VALUE)]
            check_members(table.origin, repr(name), counted, self.transport)
        own = [[self._own(table, name)[0] for name in names] for table in self.tables]
        sites = self.transport.gather("labels", own, one_each(names, tuple[str, list[str], list[str], bool]))
        for place, name in enumerate(names):
            self._seen[name] = [Seen(*site[place]) for site in sites]
            if len(_distinct(self._seen[name])) > self._limits[name]:
                self.faults[name], self._seen[name] = self.too_many_texts(name), []

    def categories(self, name: str, by_count: bool = False) -> list[tuple[str, set[str]]]:
        """Every site's origin and categories, each in one spelling for all sites."""
        self._exchange_labels([name])
        seen, rules = self._seen[name], not self.tables[0].expected.first_rules
        category = reconcile(seen, self._declared(name) and rules, rules)
        if by_count and rules and any(each not in (label, NO_VALUE) for label, each in category.items()):
            own = sum((self._own(table, name)[1] for table in self.tables), Counter[str]())
            (counts,) = self.transport.add([own[label] for label in category])
            category = reconcile(seen, self._declared(name), rules, dict(zip(category, counts, strict=True)))
        return [(site.origin, {category[label] for label in site.labels}) for site in seen]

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
        """For each column that has a number at some site: its unit, and the sites that have none."""
        for table, name in product(self.tables, names):
            if fault := number_fault(table, name):
                self.faults.setdefault(name, fault)

        def facts(table: Table) -> list[tuple[bool, list[str]]]:
            return [(not np.isnan(each.values).all(), sorted(each.units)) for each in map(table.numbers, names)]

        sites, found = self.describe(facts, one_each(names, tuple[bool, list[str]])) if names else [], {}
        for place, name in enumerate(names):
            unit = self._unit(name, [(origin, columns[place][1]) for origin, columns in sites])
            if len(empty := [origin for origin, columns in sites if not columns[place][0]]) < len(sites):
                found[name] = unit, empty
        return found

    def _numeric(self, units: dict[str, tuple[str, list[str]]]) -> dict[str, Input]:
        """From each column's count, sum, and sum of squares about its mean."""
        if not units:
            return {}
        for name, (_, empty) in units.items() if self.transport.size > 2 else ():
            if len(self._known(name)) and self.transport.size - len(empty) < 3:
                self.transport.exposing(
                    f"fewer than three sites have values of {name!r}, so its sums show each one's own"
                )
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
            fills = {"mean": float(means[place])}
            fills |= {"median": float(np.median(self._known(name)))} if self.reading.impute == "median" else {}
            inputs[name] = Input(name, fills.get(self.reading.impute), unit=unit)
            self.notes += [f"{WARNING}the column {name!r} has no value in {few(empty, 4)}"] * bool(empty)
            asked = any(self.reading.names(key, name) for key in ("features", "keep", "numeric"))
            if not (repeated[place] or asked) and counts[place] >= 10 and (in_a_row[place] or ID_NAME.search(name)):
                self.notes.append(
                    f"{name}: looks like an id, but is used as a number (data.id={shlex.quote(name)} sets it aside)"
                )
        constant = list(compress(units, np.sqrt(squares / counts) <= CONSTANT_BELOW * abs(means)))
        self.notes += [f"constant, so of no use beside an intercept: {few(constant, 10)}"] * bool(constant)
        return inputs

    def _known(self, name: str) -> np.ndarray:
        values = np.concatenate([table.numbers(name).values for table in self.tables])
        return values[~np.isnan(values)]

    def _unit(self, name: str, sites: Sequence[tuple[str, Sequence[str]]]) -> str:
        where = {unit: origin for origin, units in reversed(sites) for unit in units}
        if units_clash(set(where)):
            mixed = " and ".join(f"{unit or 'plain numbers'} in {origin}" for unit, origin in sorted(where.items()))
            self.faults.setdefault(name, f"the column {name!r} mixes {mixed}. Write them alike.")
        if unit := max(where, default=""):
            self.notes.append(f"{name}: " + ("read as shares, so 5% is 0.05" if unit == "%" else f"amounts in {unit}"))
        return unit

    def decimal(self, names: Sequence[str]) -> Mark | None:
        """The mark of these columns, if all have the same. A site's 1.234 is refused if another has decimal commas."""
        sites = self.describe(lambda table: sorted({table.mark(name) or "" for name in names} - {""}), list[str])
        for origin in [origin for origin, marks in sites if "," in marks][:1]:
            for table, name in ((table, name) for table in self.tables for name in names):
                if table.assumes_point(name) and not table.expected.first_rules:
                    raise table.doubt(name, f", since {origin} has decimal commas")
        marks = {mark for _, found in sites for mark in found}
        return marks.pop() if len(marks) == 1 else None

    def inputs(self, names: Sequence[str], trial: bool = False) -> list[Input]:
        """A `trial` sends no sums of the columns. With the later ones, they would show the rows left out in between."""
        factors = list(compress(names, self.are_text(names)))
        units = self.units([name for name in names if name not in factors])
        self._exchange_labels(factors)
        self._before_sending()
        numeric = {name: Input(name) for name in units} if trial else self._numeric(units)
        contrasted = {"none": [], "all": factors, "but_first": factors[1:]}[self.contrasts]
        found = [self._categorical(n, n in contrasted) if n in factors else numeric.get(n) for n in names]
        self.notes += [f"dropped {name!r}, which is empty" for name, each in zip(names, found, strict=True) if not each]
        self.require_sound()
        if not any(each and each.outputs for each in found):
            raise FedpdError(
                f"{self.tables[0].origin} has no column to learn from. Check data.separator and data.drop."
            )
        return list(filter(None, found))


def _distinct(sites: Sequence[Seen]) -> set[str]:
    return {NO_VALUE if label in site.gaps else label for site in sites for label in site.labels}


def _is_numbering(table: Table, name: str) -> bool:
    """Whether it holds whole numbers, each once."""
    values = table.numbers(name).values
    known = values[~np.isnan(values)]
    return bool((known == known.round()).all()) and len(np.unique(known)) == len(known)
