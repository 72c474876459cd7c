"""Numbers as people write them: with a decimal point or comma, and perhaps with groups of thousands."""

import math
import re
from typing import Any, Literal

Mark = Literal[".", ","]

MISSING = frozenset(["", "na", "n/a", "#n/a", "n.a.", "nan", "null", "#null!", "<na>", "?", "-", "–", "—", "."])
"""Cells that stand for no value, in any letter case."""
NOT_COMPUTED = "#NOT COMPUTED!"
"""The text that stands for a workbook's formula that was saved without its value."""
ERROR = re.compile(r"#(div/0!|value!|num!|ref!|name\?|spill!|calc!|error!|not computed!)|err:\d{3}", re.I)
"""What a spreadsheet shows for a formula that failed."""
HOURS = "hours"
"""The unit of a duration."""
CURRENCIES = "$€£¥₹₩₽₺₪"
BARE_NUMBER = re.compile(r"-?\d+(\.\d+)?", re.ASCII)
UNIT = re.compile(f"[%{CURRENCIES}]")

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
_SIGN = rf"[A-Z]{{0,2}}[{CURRENCIES}]"
_WITH_UNIT = re.compile(rf"([-+−]?)(?:({_SIGN})\s*(.*\d)|(.*\d)\s*(%|{_SIGN}))")
_IN_BRACKETS = re.compile(rf"({_SIGN})?\s*\((.*)\)")
NUMBER_LIKE = re.compile(
    rf"[-+(<>~]?\s*[{CURRENCIES}]?\s*-?\d[\d.,\s]*\s*[{CURRENCIES}%)-]?|[-+]?inf(inity)?|{ERROR.pattern}", re.I
)
"""A cell that is meant as a number, but is not one as it stands."""
BAND = re.compile(r"[<>≤≥]=?\s*-?\d[\d.,]*|(?P<range>\d[\d.,]*\s*[-–]\s*\d[\d.,]*)")
"""A label such as <25 or 25-29."""


def marks_shown(lines: str) -> set[Mark]:
    """The decimal marks that some line of the text can only be read with."""
    if "," not in lines and ("." not in lines or _UNAMBIGUOUS["."].search(lines)):
        return {"."} if "." in lines else set()
    return {mark for mark, pattern in _UNAMBIGUOUS.items() if pattern.search(lines)}


def without_unit(cell: str) -> tuple[str, str]:
    """The number in a cell such as 17.6% or -$1,709, and its unit. Accounts write a negative amount in brackets."""
    if brackets := _IN_BRACKETS.fullmatch(cell):
        number, unit = without_unit((brackets[1] or "") + brackets[2])
        return (f"-{number}", unit) if unit else (cell, "")
    found = _WITH_UNIT.fullmatch(cell)
    if not found:
        return cell, ""
    sign, prefix, after_prefix, before_suffix, suffix = found.groups()
    return sign + (after_prefix or before_suffix), prefix or suffix


def to_number(cell: str, mark: Mark, percent: bool = False) -> float | None:
    if mark == "." and not percent and len(cell) < 300 and BARE_NUMBER.fullmatch(cell):
        return float(cell)
    if not _WHOLE[mark].fullmatch(cell):
        return None
    text = cell.translate(_CLEANING[mark])
    if not percent:
        value = float(text)
    elif "e" in text.lower():
        value = float(text) / 100
    else:
        value = float(f"{text}e-2")  # rounded once, where a division would round again
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    if BARE_NUMBER.fullmatch(cell):
        return True
    bare = without_unit(cell)[0] if UNIT.search(cell) else cell
    return any(pattern.fullmatch(bare) for pattern in _WHOLE.values())


def spell(value: Any) -> str:
    """A number as a label: 1.0 is 1."""
    return str(int(value)) if math.isfinite(value) and value == int(value) else str(value)


def has_leading_zero(cell: str) -> bool:
    return bool(re.fullmatch(r"0\d+(\.\d+)?", cell))


def plain(cell: str) -> str:
    """One spelling for each number: 1, 01 and 1.0 give the same."""
    if whole := re.fullmatch(r"\+?0*(\d+)(?:[.,]0{0,2})?", cell):
        return whole[1]
    value = to_number(cell, ".")
    return cell if value is None else spell(value)
