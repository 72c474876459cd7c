"""MPS files. HiGHS reads them, after a check: it takes 1,5 for 1, and passes over names that it does not know."""

import math
import tempfile
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from fedpd.data.program import Program
from fedpd.data.readers.text import decode, read_bytes
from fedpd.errors import FedpdError

SECTIONS = (
    "NAME",
    "OBJSENSE",
    "ROWS",
    "COLUMNS",
    "RHS",
    "RANGES",
    "BOUNDS",
    "ENDATA",
    "QUADOBJ",
    "QMATRIX",
    "QSECTION",
)
BARE_BOUNDS = ("FR", "MI", "PL", "BV")
FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))


def _checked_text(text: str, path: Path) -> str:
    """The file in free format, without comments. In a fixed-format file, blanks in names become underscores."""
    lines = [(number, line.rstrip()) for number, line in enumerate(text.replace("\xa0", " ").split("\n"), 1)]
    lines = [(number, line) for number, line in lines if line and not line.lstrip().startswith("*")]
    try:
        return _checked(lines, path, fixed=False)
    except FedpdError as free_fault:
        try:
            return _checked(lines, path, fixed=True)
        except FedpdError:
            raise free_fault from None


def _checked(lines: list[tuple[int, str]], path: Path, fixed: bool) -> str:
    section, kept = "", []
    known: dict[str, set[str]] = {"row": set(), "column": set()}
    for number, line in lines:
        words = line.split()
        if words[0].upper() in SECTIONS and (len(words) == 1 or words[0].upper() in ("NAME", "OBJSENSE", "QSECTION")):
            section = words[0].upper()
            kept.append("\n ".join(line.upper().split()) if section == "OBJSENSE" else section)
            if section == "ENDATA":
                return "\n".join(kept) + "\n"
            continue
        if fixed and section != "OBJSENSE":
            if any(line[end:start].strip() for (_, end), (start, _) in pairwise(FIXED_FIELDS)):
                raise FedpdError(f"{path}, line {number} is not in fixed format.")
            words = [field.replace(" ", "_") for start, end in FIXED_FIELDS if (field := line[start:end].strip())]
        if fault := _fault(section, words, known):
            raise FedpdError(f"{path}, line {number}: {fault}.")
        kept.append(" " + " ".join(words))
    raise FedpdError(f"{path} is cut short, or is not an MPS file: it has no ENDATA line.")


def _fault(section: str, words: list[str], known: dict[str, set[str]]) -> str | None:
    names, numbers, kind = [], [], "row"
    if section == "ROWS":
        words[0] = words[0].upper()
        if len(words) != 2 or words[0] not in ("N", "E", "L", "G") or words[1] in known["row"]:
            return "a row is N, E, L or G, and then a new name"
        known["row"].add(words[1])
    elif section in ("COLUMNS", "RHS", "RANGES") and "'MARKER'" not in words:
        if len(words) not in ((3, 5) if section == "COLUMNS" else (2, 3, 4, 5)):
            return "expected a name, and then one or two pairs of a row and a number"
        if len(words) % 2 == 0:
            words.insert(0, section + "_")
        if section == "COLUMNS":
            known["column"].add(words[0])
        names, numbers = words[1::2], words[2::2]
    elif section == "BOUNDS":
        words[0], kind = words[0].upper(), "column"
        if len(words) == (2 if words[0] in BARE_BOUNDS else 3):
            words.insert(1, "BOUNDS_")
        if words[0] not in (*BARE_BOUNDS, "LO", "UP", "FX", "LI", "UI", "SC") or len(words) not in (3, 4):
            return "a bound is a kind such as UP, a name, a column and a number"
        names, numbers = words[2:3], words[3:]
    elif section in ("", "NAME"):
        return f"expected a section of an MPS file, such as ROWS, not {words[0][:40]!r}"
    for name in names:
        if name not in known[kind]:
            return f"there is no {kind} {name[:40]!r}"
    return next(
        (f"{word[:40]!r} is not a number (write a decimal point)" for word in numbers if not _number(word)), None
    )


def _number(word: str) -> bool:
    try:
        return word.isascii() and "_" not in word and not math.isnan(float(word.upper().replace("D", "E")))
    except ValueError:
        return False


def quiet_highs() -> Any:
    import highspy

    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    return solver


def read_mps(path: Path) -> Program:
    text, solver = _checked_text(decode(read_bytes(path), path), path), quiet_highs()
    with tempfile.TemporaryDirectory() as folder:  # HiGHS goes by the suffix, and reads only plain bytes
        (Path(folder) / "model.mps").write_text(text, encoding="utf-8")
        status = solver.readModel(str(Path(folder) / "model.mps"))
    lp = solver.getLp()
    if status.name == "kError" or not lp.num_row_ or not lp.num_col_:
        raise FedpdError(f"{path} is not an MPS file with at least one constraint and one variable.")
    if any(kind.name != "kContinuous" for kind in lp.integrality_) or solver.getModel().hessian_.dim_:
        raise FedpdError(f"{path} has integer variables or a quadratic term, and problem=lp solves linear programs.")
    sense, stored = -1 if lp.sense_.name == "kMaximize" else 1, lp.a_matrix_
    matrix = sp.csc_array((stored.value_, stored.index_, stored.start_), shape=(lp.num_row_, lp.num_col_), dtype=float)
    low, high, lower, upper = map(np.array, (lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_))
    cost = sense * np.array(lp.col_cost_)
    return Program(cost, sp.csr_array(matrix), low, high, lower, upper, sense * lp.offset_, sense, tuple(lp.col_names_))
