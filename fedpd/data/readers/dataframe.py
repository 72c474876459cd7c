"""A pandas DataFrame as a table. Its columns keep their types."""

from collections.abc import Mapping
from datetime import timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from fedpd.data.columns import Column
from fedpd.data.numbers import spell
from fedpd.data.reading import ReadOptions
from fedpd.data.tables import Table
from fedpd.errors import FedpdError


def from_frame(frame: Any, origin: str, reading: ReadOptions, given: Mapping[str, Column] | None = None) -> Table:
    """Make a table of a DataFrame. The `given` columns stand in for the frame's own."""
    if not len(frame):
        raise FedpdError(f"{origin} holds no rows.")
    if reading.body and list(reading.body) != [1, -1]:
        raise FedpdError(f"{origin} has no lines to choose among. Its data.body can only be [1,-1], for all rows.")
    columns = [(given or {}).get(str(name)) or column_of(series) for name, series in frame.items()]
    if all(column.kind == "text" for column in columns):  # as from read_csv(dtype=str), which declares nothing
        columns = [Column(column.cells) for column in columns]
    names = [" ".join(str(name).split()) for name in frame.columns]
    return Table(origin, names, columns, np.arange(1, len(frame) + 1), reading)


def column_of(series: Any) -> Column:
    import pandas as pd

    if series.dtype.kind in "iu" and not series.hasnans:
        return Column(series.to_numpy(series.dtype.kind + "8"))
    too_long = series.dtype.kind in "iu" and (series.abs() > 2**53).any()  # for a float, so they are kept as text too
    if series.dtype.kind in "iuf" and not too_long:
        return Column(series.to_numpy(np.float32 if series.dtype == "float32" else float, na_value=np.nan))
    try:
        places, distinct = pd.factorize(series)
    except TypeError:  # lists or dicts
        places, distinct = pd.factorize(series.map(str, na_action="ignore"))
    cells = np.array([*map(cell_text, distinct), ""], dtype=object)[places]
    if isinstance(series.dtype, pd.CategoricalDtype):
        return Column(cells, "category", levels=tuple(map(cell_text, series.cat.categories)))
    if len(distinct) and all(isinstance(cell, timedelta) for cell in distinct):
        return Column(
            cells, "duration", np.array([*(cell.total_seconds() / 3600 for cell in distinct), np.nan])[places]
        )
    values = np.array([*(float(cell) if _is_typed_number(cell) else np.nan for cell in distinct), np.nan])
    return Column(cells, "text") if np.isnan(values).all() else Column(cells, values=values[places])


def _is_typed_number(cell: Any) -> bool:
    return isinstance(cell, Real | Decimal) and not isinstance(cell, bool)


def cell_text(cell: Any) -> str:
    if isinstance(cell, bytes):
        return cell.decode("utf-8", "backslashreplace").strip()
    return spell(cell) if isinstance(cell, float | np.floating) else str(cell).strip()
