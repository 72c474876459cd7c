"""A pandas DataFrame as a table."""

from typing import Any

import numpy as np

from fedpd.data.tables import ReadOptions, Table
from fedpd.errors import FedpdError


def from_frame(frame: Any, origin: str, reading: ReadOptions) -> Table:
    import pandas as pd

    columns = []
    for _, series in frame.items():
        if pd.api.types.is_numeric_dtype(series) and not pd.api.types.is_bool_dtype(series):
            columns.append(
                series.to_numpy(float, na_value=np.nan)
                if series.hasnans
                else np.array(series.tolist() if series.dtype.kind != "f" else series)
            )
        else:
            columns.append(
                np.array(
                    ["" if gone else str(cell).strip() for cell, gone in zip(series, series.isna(), strict=True)],
                    dtype=object,
                )
            )
    if not len(frame):
        raise FedpdError(f"{origin} holds no rows.")
    return Table(
        origin, [" ".join(str(name).split()) for name in frame.columns], columns, np.arange(1, len(frame) + 1), reading
    )
