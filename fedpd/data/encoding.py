"""What each column is, learnt from the training rows of all sites by sharing counts, sums and categories."""

import re
import shlex
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fedpd.data.dataset import WARNING, Contrasts, Share, alone, gather, name_key
from fedpd.data.inputs import Input, cell_fault, number_fault, refusal, units_clash
from fedpd.data.levels import chosen_reference, in_order
from fedpd.data.numbers import BARE_NUMBER, ERROR, NUMBER_LIKE, Mark, has_leading_zero
from fedpd.data.reading import COLUMN_LISTS, ReadOptions, listed
from fedpd.data.spellings import NO_VALUE, Seen, few, in_words, look_alikes, reconcile, rivals, unlinked
from fedpd.data.tables import Table
from fedpd.errors import FedpdError

MAX_CATEGORIES = 1000
ROW_NAMES = ("id", "unnamed: 0")
ID_NAME = re.compile(r"(?i:(^|[\W_])(id|key|no|nr|number|index|mrn)($|[\W_])|^(row ?names?|seqn))|[a-z]I[Dd]$")


@dataclass
class Encoder:
    """Every rank has one, with its own tables, and calls the same methods. All ranks reach the same answers."""

    tables: list[Table]
    share: Share = alone
    notes: list[str] = field(default_factory=list)
    faults: dict[str, str] = field(default_factory=dict)
    """Why a column cannot be used, by its name."""
    contrasts: Contrasts = "none"

    @property
    def reading(self) -> ReadOptions:
        return self.tables[0].reading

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

        sites = gather(
            self.share, [[table.origin, [n for n in table.names if used(table, n)]] for table in self.tables]
        )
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
        faults = {name: fault for part in reversed(self.share(self.faults)) for name, fault in part.items()}
        if faults:
            way_out = "A text that stands for no value goes in data.missing, and a column of codes in data.categorical."
            if features := [name for name in faults if name != target]:
                way_out += f" To leave {'them' if len(features) > 1 else 'it'} out, {self._drop(features)}"
            raise refusal(list(faults.values()), way_out)

    # Numbers or categories

    def are_text(self, names: Sequence[str], by_type: bool = True) -> list[bool]:
        """By the user's word, or else `by_type` in any site's file, or else if under half of the cells are numbers."""
        tallies = np.array(gather(self.share, [[self._tally(table, name) for name in names] for table in self.tables]))
        origins, answers = gather(self.share, [table.origin for table in self.tables]), []
        for place, name in enumerate(names):
            numbers, words, declared, digits = tallies[:, place].T
            text = words.sum() > numbers.sum() or (by_type and declared.any())
            if by_type and digits.any() and not text:
                text = not self._too_many(name, self.seen(name))
                kind, key = ("categories", "numeric") if text else ("numbers, being so many", "categorical")
                self.notes.append(f"{name}: stored as text, and taken as {kind} (data.{key} says otherwise)")
            text = self.reading.names("categorical", name) or (text and not self.reading.names("numeric", name))
            if not text and ((words > 0) & (numbers == 0)).any() and (words == 0).any():
                sites = (
                    f"numbers in {origins[np.argmax(numbers)]} and text in {origins[np.argmax(words * (numbers == 0))]}"
                )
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

    def seen(self, name: str) -> list[Seen]:
        """Every site's labels."""
        local = []
        for table in self.tables:
            texts, gaps = table.texts(name), table.gaps(name)
            counts = dict(sorted(Counter(texts).items())[: MAX_CATEGORIES + 20])
            if (errors := [label for label in counts if ERROR.fullmatch(label)]) and not table.expected.first_rules:
                self.faults.setdefault(name, cell_fault(table, name, np.argmax(texts == errors[0])))
            absent = [label for label in counts if label.casefold() in gaps]
            local.append(Seen(table.origin, counts, absent, table.column(name).is_numeric))
        return [Seen(*each) for each in gather(self.share, local)]

    def _too_many(self, name: str, seen: Sequence[Seen], declared: bool = False) -> bool:
        found = len({NO_VALUE if label in site.gaps else label for site in seen for label in site.counts})
        rows = sum(sum(site.counts.values()) for site in seen)
        return found > MAX_CATEGORIES or (found > max(10, rows / 2) and not declared)

    def categories(self, name: str, by_count: bool = False) -> list[tuple[str, set[str]]]:
        """Every site's origin and categories, each in one spelling for all sites."""
        seen, first_rules = self.seen(name), self.tables[0].expected.first_rules
        typed = any(self.share(any(table.column(name).kind == "category" for table in self.tables)))
        declared = self.reading.names("categorical", name) or (typed and not first_rules)
        if self._too_many(name, seen, declared):
            example = next(label for site in seen for label in site.counts if label not in site.gaps)
            self.faults[name] = (
                f"the column {name!r} of {seen[0].origin} has too many different texts, such as {example[:40]!r}, "
                f"to be categories (at most {MAX_CATEGORIES:,}, and half the rows)."
            )
            return []
        category = reconcile(seen, declared and not first_rules, not first_rules, by_count and not first_rules)
        return [(site.origin, {category[label] for label in site.counts}) for site in seen]

    def levels(self, name: str, found: Sequence[str], contrast: bool, order: Sequence[str] = ()) -> Input:
        """The input for these categories. It has a reference level if the user names one, or with `contrast`."""
        reference = chosen_reference(name, found, self.reading)
        if not found or (reference is None and not contrast):
            self.notes.append(f"{name}: encoded as {len(found)} indicators, for {few(found)}")
            return Input(name, categories=list(found))
        typed = [table.column(name).levels for table in self.tables if table.has(name)]
        declared = gather(self.share, [[label for label in each if label in found] for each in typed])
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

    def numeric(self, names: Sequence[str]) -> dict[str, Input | None]:
        """None for a column that is empty."""
        origins = gather(self.share, [table.origin for table in self.tables])
        facts = gather(self.share, [[self._facts(table, name) for name in names] for table in self.tables])
        sums = self.share([float(self._known(name).sum()) for name in names])
        inputs: dict[str, Input | None] = {}
        constant = []
        for place, name in enumerate(names):
            counts, lows, highs, units, distinct = zip(*(site[place] for site in facts), strict=True)
            unit = self._unit(name, list(zip(origins, units, strict=True)))
            if not sum(counts):
                inputs[name] = None
                continue
            fills = {"mean": float(np.sum([part[place] for part in sums]) / sum(counts))}
            fills |= {"median": float(np.median(self._known(name)))} if self.reading.impute == "median" else {}
            inputs[name] = Input(name, fills.get(self.reading.impute), unit=unit)
            constant += [name] * (min(lows) == max(highs))
            if empty := [origin for origin, count in zip(origins, counts, strict=True) if not count]:
                self.notes.append(f"{WARNING}the column {name!r} has no value in {few(empty, 4)}")
            in_a_row = max(highs) - min(lows) + 1 == sum(counts)
            asked = any(self.reading.names(key, name) for key in ("features", "keep", "numeric"))
            if all(distinct) and sum(counts) >= 10 and (in_a_row or ID_NAME.search(name)) and not asked:
                self.notes.append(
                    f"{name}: looks like an id, but is used as a number (data.id={shlex.quote(name)} sets it aside)"
                )
        self.notes += [f"constant, so of no use beside an intercept: {few(constant, 10)}"] * bool(constant)
        return inputs

    def _known(self, name: str) -> np.ndarray:
        values = np.concatenate([table.numbers(name).values for table in self.tables])
        return values[~np.isnan(values)]

    def _facts(self, table: Table, name: str) -> list[Any]:
        """Its count, least and largest value and units, and whether it holds whole numbers, each once."""
        if fault := number_fault(table, name):
            self.faults.setdefault(name, fault)
        values, _, units = table.numbers(name)
        known = values[~np.isnan(values)]
        distinct = bool((known == known.round()).all()) and len(np.unique(known)) == len(known)
        return [
            len(known),
            float(known.min(initial=np.inf)),
            float(known.max(initial=-np.inf)),
            sorted(units),
            distinct,
        ]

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
        sites = gather(
            self.share, [[t.origin, sorted({t.mark(name) or "" for name in names} - {""})] for t in self.tables]
        )
        for origin in [origin for origin, marks in sites if "," in marks][:1]:
            for table, name in ((table, name) for table in self.tables for name in names):
                if table.assumes_point(name) and not table.expected.first_rules:
                    raise table.doubt(name, f", since {origin} has decimal commas")
        marks = {mark for _, found in sites for mark in found}
        return marks.pop() if len(marks) == 1 else None

    def inputs(self, names: Sequence[str]) -> list[Input]:
        texts = self.are_text(names) if names else []
        numeric = self.numeric([name for name, text in zip(names, texts, strict=True) if not text])
        factors = [name for name in names if name not in numeric]
        contrasted = {"none": [], "all": factors, "but_first": factors[1:]}[self.contrasts]
        found = [numeric[name] if name in numeric else self._categorical(name, name in contrasted) for name in names]
        self.notes += [f"dropped {name!r}, which is empty" for name, each in numeric.items() if each is None]
        self.require_sound()
        if not any(each and each.outputs for each in found):
            raise FedpdError(
                f"{self.tables[0].origin} has no column to learn from. Check data.separator and data.drop."
            )
        return list(filter(None, found))
