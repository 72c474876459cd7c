"""Numbers as people write them: with a decimal point or comma, and perhaps with groups of thousands."""

import math
import re
from typing import Literal

Mark = Literal[".", ","]

MISSING = frozenset(["", "na", "n/a", "#n/a", "n.a.", "nan", "null", "<na>", "?", "-", "–", "—", "."])
"""Cells that stand for no value, in any letter case."""

_BLANKS = " \xa0\u202f\u2009'’"


def _number(mark: str, groups: str) -> str:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{groups}{_BLANKS}]\d{{3}})+|\d+)"
    return rf"[-+−]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"


_EITHER_WAY = r"[-+−]?[1-9]\d{0,2}[.,]\d{3}"
_PATTERNS: dict[Mark, str] = {".": _number(".", ","), ",": _number(",", ".")}
_WHOLE = {mark: re.compile(pattern, re.ASCII) for mark, pattern in _PATTERNS.items()}
_UNAMBIGUOUS = {m: re.compile(rf"^(?=.*[.,])(?!{_EITHER_WAY}$){p}$", re.MULTILINE) for m, p in _PATTERNS.items()}
_CLEANING = {mark: str.maketrans(f"{mark}−", ".-", _BLANKS + ".,".replace(mark, "")) for mark in _PATTERNS}
AMBIGUOUS = re.compile(rf"^{_EITHER_WAY}$", re.MULTILINE)
NUMBER_LIKE = re.compile(
    r"[-+(<>~]?\s*[$€£¥]?\s*-?\d[\d.,\s]*\s*[$€£¥%)-]?|[-+]?inf(inity)?|#(div/0|value|num|ref)!", re.I
)
"""Meant as a number, but not one as it stands."""


def marks_shown(lines: str) -> set[Mark]:
    """The decimal marks that some line of the text can only be read with."""
    return {mark for mark, pattern in _UNAMBIGUOUS.items() if pattern.search(lines)}


def to_number(cell: str, mark: Mark) -> float | None:
    if not _WHOLE[mark].fullmatch(cell):
        return None
    value = float(cell.translate(_CLEANING[mark]))
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _WHOLE.values())


def plain(cell: str) -> str:
    """One spelling for a label or an id that is a number: 1, 01 and 1.0 are the same."""
    if whole := re.fullmatch(r"\+?0*(\d+)(?:[.,]0{0,2})?", cell):
        return whole[1]
    value = to_number(cell, ".")
    return cell if value is None else str(int(value)) if value.is_integer() else repr(value)
