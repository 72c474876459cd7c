"""LIBSVM files: a label, then `index:value` for each non-zero feature."""

import io
import math
import re
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from fedpd.data.dataset import Dataset, IndexBase
from fedpd.errors import FedpdError
from fedpd.limits import MAX_FEATURES
from fedpd.transport.base import ALONE, Transport

_ENTRY = re.compile(r"^[^\S\n]*[-+.\d][^\s,;]*(,\d+)*[^\S\n]+(qid:\d+[^\S\n]+)?-?\d+:", re.MULTILINE)


def looks_like_libsvm(text: str) -> bool:
    first = _ENTRY.search(text[:1_000_000])
    if first is None:
        return False
    line = text[first.start() :].split("\n", 1)[0].split("#")[0]
    # A time of day after a date looks like an entry too, but LIBSVM has no separators beside blanks.
    entries = line.split(None, 1)[-1]
    return not re.search(r"[,;].*[,;]|:\d+:", entries) and (
        "," not in line or all(":" in each for each in entries.split())
    )


def parse_libsvm(text: str, path: Path) -> Dataset:
    """Parse a LIBSVM file, with index k in column k. `align` settles the base and the width."""
    from sklearn.datasets import load_svmlight_file

    try:
        features, target = load_svmlight_file(io.BytesIO(text.replace("\xa0", " ").encode()), zero_based=True)
        sound = np.isfinite(features.data).all() and np.isfinite(target).all() and features.shape[1] <= MAX_FEATURES + 1
    except (ValueError, OverflowError):
        sound = False
    if not sound:
        raise _first_fault(text, path)
    if not len(target):
        raise FedpdError(f"{path} holds no rows.")
    return Dataset(sp.csr_array(features), target)


def align(
    files: list[Dataset], base: IndexBase | None = None, transport: Transport = ALONE, least_width: int = 0
) -> tuple[list[Dataset], int]:
    """Give files that belong together one index base and one width: 0 if any of them uses index 0, or else 1."""
    matrices = [sp.csr_array(file.features) for file in files]
    own = any(bool((m.indices == 0).any()) for m in matrices), int(max(m.shape[1] for m in matrices))
    found = transport.tell("columns", own, tuple[bool, int])
    zero, end = any(zero for zero, _ in found), max(end for _, end in found)
    if end > MAX_FEATURES + 1:
        raise FedpdError(f"another site's features are over the limit of {MAX_FEATURES:,}.")
    if zero and base == 1:
        raise FedpdError("the features are counted from 1, but a file uses the index 0. Set data.index_base=0.")
    first = (0 if zero else 1) if base is None else base
    end = max(end, first + least_width)
    if end <= first:
        raise FedpdError("no row has any feature.")
    return [
        Dataset(sp.csr_array((m.data, m.indices - first, m.indptr), shape=(m.shape[0], end - first)), file.target)
        for m, file in zip(matrices, files, strict=True)
    ], first


def _first_fault(text: str, path: Path) -> FedpdError:
    fault: str | None
    for number, line in enumerate(text.split("\n"), 1):
        last = -1
        for place, token in enumerate(re.finditer(r"\S+", line.split("#")[0])):
            index, _, value = token[0].partition(":")
            if place == 0 and re.fullmatch(r"\d+(,\d+)+", token[0]):
                fault = "is several labels. This is a multi-label file, and fedpd predicts one target; keep one label"
            elif place == 0:
                fault = None if _finite(token[0]) else "is not a finite number, as a label must be"
            elif place == 1 and index == "qid":
                continue
            elif not (index.isascii() and index.isdigit() and _finite(value)):
                fault = "is not index:value, with a whole index and a finite value (and a decimal point, not a comma)"
            elif len(index) > 18 or int(index) > MAX_FEATURES:
                fault = f"has an index over the limit of {MAX_FEATURES:,} features; number the features from 1"
            else:
                fault = "does not follow a smaller index; sort each row's entries" if int(index) <= last else None
                last = int(index)
            if fault:
                return FedpdError(f"{path}, line {number}, column {token.start() + 1}: {token[0][:40]!r} {fault}.")
    return FedpdError(f"{path} is not a LIBSVM file.")


def _finite(text: str) -> bool:
    try:
        return text.isascii() and math.isfinite(float(text))
    except ValueError:
        return False
