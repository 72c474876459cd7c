"""A caller's arrays or DataFrame, as the data of a run."""

from dataclasses import replace
from typing import Any

import numpy as np

from fedpd.data.assembly import by_rows
from fedpd.data.catalog import Request
from fedpd.data.dataset import Data, as_dataset
from fedpd.data.readers.dataframe import from_frame
from fedpd.data.tables import ReadOptions, Table
from fedpd.errors import FedpdError


def from_memory(features: Any, target: Any, test: tuple[Any, Any] | None, group: str | None) -> Data:
    if not hasattr(features, "iloc"):
        train, held_out = as_dataset(features, target), as_dataset(*test) if test else None
        if held_out and held_out.width != train.width:
            raise FedpdError(f"the test rows have {held_out.width} columns, and the training rows {train.width}.")
        return Data(train, held_out)
    name = target if isinstance(target, str) else "(target)"

    def table(frame: Any, values: Any, origin: str) -> Table:
        if not isinstance(values, str) and np.size(values) != len(frame):
            raise FedpdError(f"{origin} has {len(frame)} rows, but there are {np.size(values)} targets.")
        whole = frame if isinstance(values, str) else frame.assign(**{name: np.asarray(values).ravel()})
        return from_frame(whole, origin, ReadOptions(target=name))

    held = table(*test, "the test DataFrame") if test else None
    return replace(by_rows([table(features, target, "the DataFrame")], held, Request(group=group)), sizes=None)
