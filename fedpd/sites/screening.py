"""A table as a site looks at it before it sends anything: the rows that will count, and the labels of their columns."""

from collections import Counter
from itertools import compress

import numpy as np

from fedpd.data.catalog import Request
from fedpd.data.categories import MAX_CATEGORIES
from fedpd.data.encoding import Encoder
from fedpd.data.inputs import absent_cells, number_fault
from fedpd.data.labels import looks_like_ids, refuse_non_classes
from fedpd.data.reading import listed
from fedpd.data.roles import DOMAINS, set_aside
from fedpd.data.spellings import NO_VALUE
from fedpd.data.tables import Table, find_column
from fedpd.data.targets import is_spelt, require_fitting

SURELY_NUMBERS = 10
"""The most different numbers that a column of categories may hold here, whatever other sites have."""


class Screened:
    """The part of a table that a job uses.

    A rank of a cluster refuses only what all ranks together would. An organisation also goes by its own rows.
    """

    def __init__(self, table: Table, request: Request) -> None:
        self.request, self.transport, self.reading = request, request.transport, table.reading
        target, encoder = str(self.reading.target), Encoder([table])
        self.target = target if request.vertical else find_column(target, table.names, table.origin)
        self.outcomes = [name for name in (self.target, self.reading.event) if name and table.has(name)]
        aside = set_aside(self.reading, request.group)
        self.features = encoder.features([*aside, "id"] if request.vertical else aside)
        self.roles = [name for key in DOMAINS if (name := getattr(self.reading, key)) and table.has(name)]
        texts = [*encoder.are_text(self.outcomes, by_type=False), *encoder.are_text(self.features)]
        self.texts = set(compress([*self.outcomes, *self.features], texts))
        self.texts |= {name for name in self.outcomes if self._by_class(name) and is_spelt(table, name)}
        self.given, self.table = table, self._counting(table)
        self.encoder = Encoder([self.table])

    def _by_class(self, name: str) -> bool:
        return name in self.outcomes and (self.request.classes or name == self.reading.event)

    def _counting(self, table: Table) -> Table:
        """The table without the rows that will be left out."""
        idle = np.full(len(table), False)
        others = [*self.features, *self.roles] if self.reading.impute == "drop" else []
        for name in (*self.outcomes, *others):
            idle |= absent_cells(table, name, [*Encoder([table]).members(table, name)] if name in self.texts else None)
        whole = [name for name in listed(self.reading.complete) if table.has(name)]
        for each in Encoder([table]).needed_whole(whole):
            idle |= absent_cells(table, each.name, each.categories)
        if self.reading.weights in self.roles:
            idle |= table.numbers(str(self.reading.weights)).values == 0
        return table if idle.all() else table.take(np.flatnonzero(~idle))

    def members(self) -> dict[str, Counter[str] | None]:
        """The rows of each category or class, for each column in use. A column of numbers has None.

        It refuses what the job would refuse later in any case, since by then labels would have been sent.
        """
        used = *self.outcomes, *self.features
        found = {name: self._labels(name) if name in self.texts else self._classes(name) for name in used}
        self.encoder.require_sound(self.target)
        return found | {name: None for name in self.roles if name not in found}

    def _labels(self, name: str) -> Counter[str]:
        """The rows of each category of a column of text."""
        members = self.encoder.members(self.table, name)
        declared = self.reading.names("categorical", name) or self.table.column(name).kind == "category"
        ids = self.transport.federated and not declared and looks_like_ids(len(members), members.total())
        if (ids or len(members) > MAX_CATEGORIES) and not self.request.vertical:
            self.encoder.faults[name] = self.encoder.too_many_texts(name)
        if name in self.outcomes:
            del members[NO_VALUE]
        if name == self.target and not self.request.vertical:
            require_fitting(np.array([*members], dtype=object), self.request)
        return members

    def _classes(self, name: str) -> Counter[str] | None:
        """The rows of each class in a column of numbers, or None if it holds no classes."""
        values, request = self.table.numbers(name).values, self.request
        known, fault = values[~np.isnan(values)], number_fault(self.table, name)
        if fault and self.transport.federated and not request.vertical and len(np.unique(known)) > SURELY_NUMBERS:
            self.encoder.faults.setdefault(name, fault)
        elif self._by_class(name) and not (request.shares and _are_shares(known)):
            if not request.vertical:  # there only the matched rows count
                refuse_non_classes(known, self.transport, request.most_classes if name == self.target else None)
            return Counter(f"{value:.15g}" for value in known)
        return None


def _are_shares(values: np.ndarray) -> bool:
    """Whether all lie from 0 to 1, and some strictly between."""
    return bool(((values >= 0) & (values <= 1)).all() and (values % 1).any())
