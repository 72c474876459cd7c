"""Comma-separated tables of numbers, with a header."""

import io
from pathlib import Path

import numpy as np

from fedpd.data.dataset import Dataset
from fedpd.errors import FedpdError, unknown


def parse_table(text: str, path: Path, target: str | None) -> Dataset:
    import pandas as pd

    try:
        table = pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False, skip_blank_lines=False, header=None)
    except ValueError as error:
        raise FedpdError(
            f"{path} is neither a LIBSVM file nor a comma-separated table: {str(error).strip()}."
        ) from None
    table = table.map(str.strip)
    table = table[(table != "").any(axis=1)]
    if len(table) < 2 or table.shape[1] < 2:
        raise FedpdError(f"{path} is neither a LIBSVM file nor a comma-separated table with a header and rows.")
    names, table = list(table.iloc[0]), table.iloc[1:]
    if target is None:
        raise FedpdError(f"name the column of {path} to predict, as in data.target={names[-1]}.")
    if target not in names:
        raise unknown(f"column of {path}:", target, names)
    place = names.index(target)
    numbers = table.apply(pd.to_numeric, errors="coerce").to_numpy(float)
    bad = ~np.isfinite(numbers)
    labels = table[place].to_numpy(str)
    if text_labels := bad[:, place].all():
        bad[:, place] = labels == ""
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise FedpdError(
            f"{path}, line {table.index[row] + 1}, column {names[column]!r}: {table.iat[row, column]!r} is not a "
            "finite number."
        )
    columns = tuple(names[:place] + names[place + 1 :])
    return Dataset(np.delete(numbers, place, axis=1), labels if text_labels else numbers[:, place], columns)
