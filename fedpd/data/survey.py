"""The columns that the sites' tables have in common, and the faults found in them."""

import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from fedpd.data.dataset import name_key
from fedpd.data.inputs import refusal
from fedpd.data.reading import ReadOptions, as_list, listed
from fedpd.data.tables import Table
from fedpd.errors import FedpdError
from fedpd.transport.base import ALONE, Transport

ROW_NAMES = ("id", "unnamed: 0")
KEEPING = ("features", "keep", "categorical", "numeric")
"""The options that make a column a feature by naming it, whatever it is called."""


def names_positions(table: Table) -> bool:
    """Whether an option names a column of this table by its position."""
    return any(name.removeprefix("-").isdecimal() and not table.has(name) for name in table.reading.named)


@dataclass
class Survey:
    """A survey of the sites' columns.

    Every rank has one, with its own tables, and calls the same methods. All ranks reach the same answers.
    """

    tables: list[Table]
    transport: Transport = ALONE
    notes: list[str] = field(default_factory=list)
    faults: dict[str, str] = field(default_factory=dict)
    """Why a column cannot be used, by its name."""

    @property
    def reading(self) -> ReadOptions:
        return self.tables[0].reading

    @property
    def intercept_only(self) -> bool:
        """Whether the model is meant to have no feature: data.features is empty, or the target is the only column."""
        features = self.reading.features
        return len(self.tables[0].names) == 1 if features is None else not listed(features)

    def describe(self, facts: Callable[[Table], Any], form: Any) -> list[tuple[str, Any]]:
        """Each site's name, with what it says of its columns."""
        return self._describing(facts, form)()

    def _describing(self, facts: Callable[[Table], Any], form: Any) -> Callable[[], list[tuple[str, Any]]]:
        own = [(self.transport.name_for(table.origin), facts(table)) for table in self.tables]
        told = self.transport.post("columns", own, list[tuple[str, form]])
        return lambda: [site for part in told() for site in part]

    def features(self, set_aside: Sequence[str | None]) -> list[str]:
        """The columns to learn from, as data.features or the first site orders them. `set_aside` have other uses."""
        reading = self.reading
        dropped, wanted, listing = listed(reading.drop), listed(reading.features), reading.features is not None
        kept = {name_key(name) for key in KEEPING for name in listed(getattr(reading, key))}
        places = {name_key(name): place for place, name in enumerate(wanted)}
        unused = {name_key(name) for name in (*set_aside, *dropped) if name}
        ids = {key for table in self.tables for key in ROW_NAMES if table.has(key) and not listing} - kept - unused

        def used(table: Table, name: str) -> bool:
            key = name_key(name)
            if key in unused or listing:
                return key in places and key not in unused
            if key in ids or key in kept or not name.startswith("Unnamed: "):
                return key not in ids
            filled = table.column(name).filled
            if 0 < 2 * filled < len(table.whole):
                self.notes.append(f"dropped {name!r}, which is mostly empty (data.keep keeps it)")
            return 2 * filled >= len(table.whole)

        sites = self.describe(lambda table: [name for name in table.names if used(table, name)], list[str])
        spelt = {name_key(name): name for _, names in reversed(sites) for name in names}
        lacking = [(origin, sorted(spelt.keys() - set(map(name_key, names)))) for origin, names in sites]
        if odd := sorted({spelt[key] for _, keys in lacking for key in keys}):
            gaps = [f"{origin} lacks {[spelt[k] for k in keys[:10]]}" for origin, keys in lacking if keys]
            where = "; ".join(gaps[:4])
            raise FedpdError(f"the sites must have the same columns, but {where}. Rename them, or {self._drop(odd)}")
        if dropped:
            self.notes.append(f"dropped as asked: {', '.join(sorted(dropped))}")
        self.notes += [f"dropped {key!r}, which numbers the rows (data.keep keeps it)" for key in sorted(ids)]
        return sorted(sites[0][1], key=lambda name: places.get(name_key(name), 0))

    def _drop(self, names: Sequence[str]) -> str:
        """How to leave these columns out, with the key to paste."""
        if self.reading.features:
            return f"take {'them' if len(names) > 1 else 'it'} off data.features"
        return "add " + shlex.quote(f"data.drop={as_list([*listed(self.reading.drop), *names])}")

    def require_sound(self, target: str | None = None) -> None:
        """Refuse the columns that have faults.

        The faults quote cells, so they stay here. Other processes learn only that this one has refused.
        """
        if faults := self.faults:
            way_out = "A text that stands for no value goes in data.missing, and a column of codes in data.categorical."
            if features := [name for name in faults if name != target]:
                way_out += f" To leave {'them' if len(features) > 1 else 'it'} out, {self._drop(features)}"
            raise refusal(list(faults.values()), way_out)

    def _before_sending(self) -> None:
        """Refuse faulty columns before others hear of them. A lone process goes on, to name all faults at once."""
        if self.transport.size > 1:
            self.require_sound(str(self.reading.target))
