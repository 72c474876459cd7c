"""The categories of a column at all sites. No label is sent until it is known that there are not too many."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from fedpd.data.inputs import cell_fault
from fedpd.data.labels import outnumber
from fedpd.data.numbers import ERROR
from fedpd.data.spellings import NO_VALUE, Seen, match, reconcile, without_rare_spellings
from fedpd.data.survey import Survey
from fedpd.data.tables import Table
from fedpd.transport.statements import one_each

MAX_CATEGORIES = 1000


@dataclass
class Categories(Survey):
    _seen: dict[str, list[Seen]] = field(default_factory=dict)
    """Every site's labels, by column; none if there are too many."""
    _typed: set[str] = field(default_factory=set)
    """The columns that some site's file declares to hold categories."""
    _limits: dict[str, float] = field(default_factory=dict)
    """The most labels that each column may have."""

    def _own(self, table: Table, name: str) -> tuple[Seen, Counter[str]]:
        """One table's labels in a column, and the number of rows with each."""
        gaps = table.gaps(name)
        counts = Counter(dict(sorted(table.labels(name).counts().items())[: MAX_CATEGORIES + 20]))
        if errors := [label for label in counts if ERROR.fullmatch(label)]:
            self.faults.setdefault(name, cell_fault(table, name, np.argmax(table.texts(name) == errors[0])))
        absent = [label for label in counts if label.casefold() in gaps]
        return Seen(self.transport.name_for(table.origin), [*counts], absent, table.column(name).lost_zeros), counts

    def _to_send(self, table: Table, name: str) -> tuple[Seen, Counter[str]]:
        """One table's labels and their counts, in the form that may leave an organisation."""
        seen, counts = self._own(table, name)
        if not self.transport.federated:
            return seen, counts
        merged = without_rare_spellings(seen, counts, self._declared(name), self.transport.guard.fewest_rows)
        gaps = [label for label in merged if label in ("", *seen.gaps)]
        return seen._replace(labels=sorted(merged), gaps=gaps), merged

    def members(self, table: Table, name: str) -> Counter[str]:
        """The rows of each of one table's categories, in any spelling."""
        seen, counts = self._own(table, name)
        members = Counter[str]()
        for label, category in reconcile([seen], self.reading.names("categorical", name)).items():
            members[category] += counts[label]
        if self.reading.impute == "drop":
            del members[NO_VALUE]
        return members

    def _too_many(self, names: Sequence[str], by_type: bool = True, sending: bool = False) -> list[bool]:
        """Whether each column has too many labels to be categories. It is found out before any label is sent.

        With `sending`, a site also finds out whether it has a label that no other has.
        """
        if not names:
            return []
        labels = [_distinct([self._own(table, name)[0] for table in self.tables]) for name in names]
        typed = [any(table.column(name).kind == "category" for table in self.tables) for name in names]
        offered = {repr(name): own - {NO_VALUE} for name, own in zip(names, labels, strict=True) if sending}
        totals, rows, typed_at, present = self.transport.add(
            [*map(len, labels)], sum(map(len, self.tables)), typed, self.transport.guard.presence(offered)
        )
        self.transport.guard.check_presence(offered, present)
        self._typed |= {name for name, sites in zip(names, typed_at, strict=True) if sites}
        few_enough = min(MAX_CATEGORIES, max(10, float(rows) / 2))
        self._limits |= {name: MAX_CATEGORIES if by_type and self._declared(name) else few_enough for name in names}
        return outnumber(labels, totals, [self._limits[name] for name in names], self.transport)

    def _declared(self, name: str) -> bool:
        return name in self._typed or self.reading.names("categorical", name)

    def too_many_texts(self, name: str) -> str:
        own = (self._own(table, name)[0] for table in self.tables)
        labels = [label for site in own for label in site.labels if label not in site.gaps]
        example = f", such as {labels[0][:40]!r}," if labels else ""
        return (
            f"the column {name!r} of {self.tables[0].origin} has too many different texts{example} to be categories "
            f"(at most {MAX_CATEGORIES:,}, and half the rows)."
        )

    def _exchange_labels(self, names: Sequence[str]) -> None:
        """Exchange the labels of all these columns in one statement. How many rows have a label is not part of it."""
        if not (names := [name for name in names if name not in self._seen]):
            return
        crowded = [name for name, over in zip(names, self._too_many(names, sending=True), strict=True) if over]
        self.faults |= {name: self.too_many_texts(name) for name in crowded}
        self._before_sending()
        for table, name in product(self.tables, names if self.transport.size > 1 else ()):
            members = self.members(table, name).items()
            outcome = name in (self.reading.target, self.reading.event)
            counted = [each for each in members if not (outcome and each[0] == NO_VALUE)]
            self.transport.guard.check_members(table.origin, repr(name), counted)
        own = [[self._to_send(table, name)[0] for name in names] for table in self.tables]
        sites = self.transport.gather("labels", own, one_each(names, tuple[str, list[str], list[str], bool]))
        for place, name in enumerate(names):
            self._seen[name] = [Seen(*site[place]) for site in sites]
            if len(_distinct(self._seen[name])) > self._limits[name]:
                self.faults[name], self._seen[name] = self.too_many_texts(name), []
            elif self.transport.federated:
                self._check_merged(name)

    def _check_merged(self, name: str) -> None:
        """Check the rare spellings that this site has merged into others, such as Y into yes.

        Beside other sites' further labels, such a spelling may be a category of its own after all.
        """
        (table,) = self.tables
        known = sorted({label for _, labels in self.categories(name) for label in labels})
        seen, counts = self._own(table, name)
        _, sent = self._to_send(table, name)
        merged = [label for label in counts if label not in sent and label not in seen.gaps]
        found = match(merged, known, table.gaps(name), seen.from_numbers)
        lost = [(label, counts[label]) for label in merged if not found[label]]
        self.transport.guard.check_members(table.origin, repr(name), lost)

    def _check_shared(self, names: Sequence[str]) -> None:
        """Check what the hashes of the organisations' labels did not show, such as gaps at only one site."""
        for name in names:
            sites = [labels for _, labels in self.categories(name)]
            own = sites.pop(self.transport.rank)
            self.transport.guard.check_shared(repr(name), own, set().union(*sites))

    def categories(self, name: str, by_count: bool = False) -> list[tuple[str, set[str]]]:
        """Every site's origin and categories, each in one spelling for all sites."""
        self._exchange_labels([name])
        seen = self._seen[name]
        category = reconcile(seen, self._declared(name))
        if by_count and any(each not in (label, NO_VALUE) for label, each in category.items()):
            own = sum((self._to_send(table, name)[1] for table in self.tables), Counter[str]())
            (counts,) = self.transport.add([own[label] for label in category])
            category = reconcile(seen, self._declared(name), dict(zip(category, counts, strict=True)))
        return [(site.origin, {category[label] for label in site.labels}) for site in seen]


def _distinct(sites: Sequence[Seen]) -> set[str]:
    return {NO_VALUE if label in site.gaps else label for site in sites for label in site.labels}
