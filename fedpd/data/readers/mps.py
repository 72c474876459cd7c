"""MPS files, free or fixed.

HiGHS' reader is not used: it takes 1,5 for 1, and drops unknown names, repeated entries and tiny numbers, at times
without a warning. Here each of those is a refusal or a note.
"""

import math
import re
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from fedpd.data.program import Program
from fedpd.data.readers.text import read_text
from fedpd.data.spellings import few
from fedpd.errors import FedpdError

LINEAR = ("NAME", "OBJSENSE", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA")
NOT_LINEAR = ("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "CSECTION", "SOS", "INDICATORS")
SENSES = {"MIN": 1, "MINIMIZE": 1, "MINIMISE": 1, "MAX": -1, "MAXIMIZE": -1, "MAXIMISE": -1}
BARE_BOUNDS = {"FR": {"lower": -math.inf, "upper": math.inf}, "MI": {"lower": -math.inf}, "PL": {"upper": math.inf}}
GIVEN_BOUNDS = {"LO": ("lower",), "UP": ("upper",), "FX": ("lower", "upper")}
FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
INFINITE = 1e20
TINY, HUGE = 1e-9, 1e15
"""The sizes of a coefficient that HiGHS, which gives the reference, would drop or refuse."""
ONLY_LINEAR = "has integer variables or a quadratic term, and problem=lp solves linear programs"


class Fault(Exception):
    """What is wrong with one line of an MPS file."""


@dataclass
class Sections:
    """What the lines so far have said. Each method takes the words of a line in its section."""

    sense: int | None = None
    objective: str | None = None
    """The row that OBJNAME names."""
    kinds: dict[str, str] = field(default_factory=dict)
    """The kind of each row (N, E, L or G), by its name."""
    places: dict[str, int] = field(default_factory=dict)
    """The position of each column, by its name."""
    entries: dict[tuple[str, str], float] = field(default_factory=dict)
    """The coefficients, by row and column."""
    vectors: dict[str, dict[str, float]] = field(
        default_factory=lambda: {name: {} for name in ("RHS", "RANGES", "lower", "upper")}
    )
    sets: dict[str, set[str]] = field(default_factory=dict)
    """The names that the lines of a section begin with."""
    integer: bool = False

    def read(self, section: str, words: list[str]) -> None:
        if section == "OBJSENSE":
            if len(words) > 1 or words[0].upper() not in SENSES:
                raise Fault(f"the sense is MIN or MAX, not {words[0][:40]!r}")
            self.sense = SENSES[words[0].upper()]
        elif section == "OBJNAME":
            if len(words) > 1 or self.objective:
                raise Fault("OBJNAME is the name of one row")
            self.objective = words[0]
        elif section == "ROWS":
            if len(words) != 2 or words[0].upper() not in ("N", "E", "L", "G") or words[1] in self.kinds:
                raise Fault("a row is N, E, L or G, and then a new name")
            self.kinds[words[1]] = words[0].upper()
        elif section == "COLUMNS":
            self._column(words)
        elif section in ("RHS", "RANGES"):
            if len(words) % 2:  # the line begins with the name of its set
                self.sets.setdefault(section, set()).add(words[0])
                words = words[1:]
            for row, value in self._pairs(words):
                if self.vectors[section].setdefault(row, value) != value:
                    raise Fault(f"the row {row[:40]!r} has another number in {section} already")
        elif section == "BOUNDS":
            self._bound(words[0].upper(), words[1:])
        elif section in NOT_LINEAR:
            raise Fault(f"the section {section} is for a program that {ONLY_LINEAR}")
        else:
            raise Fault(f"expected a section of an MPS file, such as ROWS, not {words[0][:40]!r}")

    def is_comment(self, section: str, words: list[str]) -> bool:
        """Whether an indented line is a comment.

        Outside column 1 a name may begin with *. So such a line is a comment only if it names no row.
        """
        if words[0][0] != "*" or words[0] in self.places:
            return False
        if section == "OBJNAME":
            return len(words) > 1
        with_rows = section in ("COLUMNS", "RHS", "RANGES") and len(words) > 1
        return not (with_rows and (words[-2] in self.kinds or words[1] in self.kinds or "'MARKER'" in words))

    def _pairs(self, words: list[str]) -> list[tuple[str, float]]:
        if len(words) not in (2, 4):
            raise Fault("expected a name, and then one or two pairs of a row and a number")
        for row in words[::2]:
            if row not in self.kinds:
                raise Fault(f"there is no row {row[:40]!r}")
        return list(zip(words[::2], map(_number, words[1::2]), strict=True))

    def _column(self, words: list[str]) -> None:
        if "'MARKER'" in words:
            self.integer = "'INTEND'" not in words
            return
        if self.integer:
            raise Fault(f"the program {ONLY_LINEAR}")
        self.places.setdefault(words[0], len(self.places))
        for row, value in self._pairs(words[1:]):
            if (row, words[0]) in self.entries:
                raise Fault(f"the column {words[0][:40]!r} has a coefficient in the row {row[:40]!r} already")
            if not abs(value) < (INFINITE if self.kinds[row] == "N" else HUGE):
                raise Fault(f"the coefficient {value:g} is too large. Choose other units")
            self.entries[row, words[0]] = value

    def _bound(self, kind: str, words: list[str]) -> None:
        if kind in ("BV", "LI", "UI", "SC", "SI"):
            raise Fault(f"the program {ONLY_LINEAR}")
        words = ["", *words] if len(words) == (1 if kind in BARE_BOUNDS else 2) else words
        if (
            kind not in BARE_BOUNDS | GIVEN_BOUNDS
            or len(words) not in (2, 3)
            or (len(words) < 3 and kind in GIVEN_BOUNDS)
        ):
            raise Fault("a bound is a kind such as UP, a name, a column and a number")
        if (column := words[1]) not in self.places:
            raise Fault(f"there is no column {column[:40]!r}")
        self.sets.setdefault("BOUNDS", set()).update(filter(None, words[:1]))
        for side, value in (BARE_BOUNDS.get(kind) or dict.fromkeys(GIVEN_BOUNDS[kind], _number(words[2]))).items():
            before = self.vectors[side].get(column, value)
            if math.isfinite(before) and before != value:  # but a free column may be bounded afterwards
                raise Fault(f"the column {column[:40]!r} has the {side} bound {before:g} already")
            self.vectors[side][column] = value


def _number(word: str) -> float:
    try:
        value = float(word.upper().replace("D", "E")) if word.isascii() and "_" not in word else math.nan
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise Fault(f"{word[:40]!r} is not a number (write a decimal point)")
    return value if abs(value) < INFINITE else math.copysign(math.inf, value)


def _sections(text: str, path: Path, fixed: bool) -> Sections:
    """Read the lines up to ENDATA. In a fixed-format file, blanks in names become underscores."""
    found, section = Sections(), ""
    for number, line in enumerate(text.split("\n"), 1):
        if not (words := line.split()) or line[0] == "*" or found.is_comment(section, words):
            continue
        if "$" in line and section not in ("", "NAME"):  # a comment may follow the second field
            starts = [word for word in re.finditer(r"(?<=\s)\$\S*", line) if len(line[: word.start()].split()) > 1]
            comments = (word for word in starts if word[0] not in found.kinds and word[0] not in found.places)
            if comment := next(comments, None):
                line = line[: comment.start()]
                words = line.split()
        head = words[0].upper()
        titled = (head == "NAME" and not found.kinds and section != "ROWS") or (head != "RHS" and len(words) == 2)
        if head in LINEAR + NOT_LINEAR and (len(words) == 1 or (titled and head not in ("RANGES", "BOUNDS"))):
            section = head
            if section == "ENDATA":
                return found
            if len(words) == 1 or section not in ("OBJSENSE", "OBJNAME"):
                continue
            words, line = words[1:], f"    {words[1]}"
        try:
            found.read(section, _fields(line) if fixed and section != "OBJSENSE" else words)
        except Fault as fault:
            raise FedpdError(f"{path}, line {number}: {fault}.") from None
    raise FedpdError(f"{path} is cut short, or is not an MPS file: it has no ENDATA line.")


def _fields(line: str) -> list[str]:
    words = [text.replace(" ", "_") for start, end in FIXED_FIELDS if (text := line[start:end].strip())]
    if not words or line[0] != " " or any(line[end:start].strip() for (_, end), (start, _) in pairwise(FIXED_FIELDS)):
        raise Fault("it is not in fixed format")
    return words


def read_mps(path: Path) -> tuple[Program, list[str]]:
    """Read an MPS file into a program and notes for the user, heeding the comments that PuLP and GLPK write."""
    text = read_text(path).replace("\xa0", " ")
    try:
        found = _sections(text, path, fixed=False)
    except FedpdError as free_fault:
        try:
            found = _sections(text, path, fixed=True)
        except FedpdError:
            raise free_fault from None
    free = [row for row, kind in found.kinds.items() if kind == "N"]
    objective = found.objective or next(iter(free), "")
    if found.objective and objective not in free:
        raise FedpdError(f"{path}: OBJNAME names {objective[:40]!r}, which is no row of the kind N.")
    others = [row for row in free if row != objective]
    notes = [f"the objective is {objective}; left out the other free rows, {few(others)}"] if others else []
    notes += [
        f"{name} has several sets, and all apply: {few(sorted(s))}" for name, s in found.sets.items() if len(s) > 1
    ]
    notes += [f"left out the range of the free row {row}" for row in free if row in found.vectors["RANGES"]]

    said = re.search(r"(?im)^\s*\*\s*SENSE\s*:\s*(max|min)", text)
    by_glpk = bool(re.search(r"(?m)^\* Non-zeros: .*\n\* Format: +(Free|Fixed) MPS", text))
    sense = found.sense or (SENSES[said[1].upper()] if said else 1)
    if said and SENSES[said[1].upper()] != sense:
        raise FedpdError(f"{path}: the comment *SENSE and the section OBJSENSE disagree. Remove one.")
    if sense < 0 and not found.sense:
        notes.append("maximizes, as the comment *SENSE says")
    if by_glpk and not (found.sense or said):
        notes.append("minimizes. GLPK writes no sense, so for a maximum add a first line OBJSENSE MAX")
    offset = 0.0
    if given := found.vectors["RHS"].get(objective):
        offset = given if by_glpk else -given
        notes.append(f"the objective's constant is {offset:g}: {'its' if by_glpk else 'minus its'} right-hand side")
    return _program(found, objective, sense, offset, path, notes), notes


def _program(found: Sections, objective: str, sense: int, offset: float, path: Path, notes: list[str]) -> Program:
    rows = {row: place for place, row in enumerate(row for row, kind in found.kinds.items() if kind != "N")}
    if not rows or not found.places:
        raise FedpdError(f"{path} is not an MPS file with at least one constraint and one variable.")
    for column, bound in found.vectors["upper"].items():
        if bound < 0 and column not in found.vectors["lower"]:
            raise FedpdError(
                f"{path}: the column {column!r} has an upper bound below 0 and no lower one, which solvers read in "
                "different ways. Give it a bound of the kind MI or LO."
            )
    lower = np.array([found.vectors["lower"].get(column, 0.0) for column in found.places])
    upper = np.array([found.vectors["upper"].get(column, math.inf) for column in found.places])
    low, high = np.array([_limits(found, row) for row in rows]).T.copy()
    if not (math.isfinite(offset) and np.r_[low, lower, -high, -upper].max() < math.inf):
        raise FedpdError(f"{path} has an infinite constant, or a limit that no number can meet.")
    cost = np.array([found.entries.get((objective, column), 0.0) for column in found.places])
    triples = [(rows[r], found.places[c], value) for (r, c), value in found.entries.items() if value and r in rows]
    i, j, values = np.array(triples, dtype=float).reshape(-1, 3).T
    i, j = i.astype(np.int32), j.astype(np.int32)

    largest = np.zeros(len(rows))
    np.maximum.at(largest, i, abs(values))
    tiny = abs(values) <= TINY
    reach = abs(values) * np.maximum(abs(lower), abs(upper))[j]
    if (counts := tiny & (abs(values) > 1e-14 * largest[i]) & (reach > TINY * largest[i])).any():
        k = counts.argmax()
        raise FedpdError(
            f"{path}: the coefficient {values[k]:g} of {list(found.places)[j[k]]!r} in the row {list(rows)[i[k]]!r} is "
            f"too small for the solvers (at most {TINY:g}). Scale that row or column, or remove it."
        )
    if tiny.any():
        notes.append(f"left out {tiny.sum():,} coefficients of at most {TINY:g}, too small to matter")
    matrix = sp.csr_array((values[~tiny], (i[~tiny], j[~tiny])), shape=(len(rows), len(cost)))
    return Program(sense * cost, matrix, low, high, lower, upper, sense * offset, sense, tuple(found.places))


def _limits(found: Sections, row: str) -> tuple[float, float]:
    kind, side = found.kinds[row], found.vectors["RHS"].get(row, 0.0)
    span = found.vectors["RANGES"].get(row, 0.0 if kind == "E" else math.inf)
    if kind == "G" or (kind == "E" and span >= 0):
        return side, math.inf if math.isinf(span) else side + abs(span)
    return -math.inf if math.isinf(span) else side - abs(span), side
