"""A caller's arrays, DataFrame or file, as the data of a run."""

from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import scipy.sparse as sp

from fedpd.data.assembly import by_rows
from fedpd.data.catalog import Request, datasets, load_data
from fedpd.data.dataset import WARNING, Data, UserData, as_dataset
from fedpd.data.readers.dataframe import column_of, from_frame
from fedpd.data.reading import Expected, ReadOptions
from fedpd.data.sources.files import pooled
from fedpd.data.tables import Table
from fedpd.errors import FedpdError

FOR_FILES = ("test_path", "header", "separator", "encoding", "sheet", "index_base")
FOR_ARRAYS = ("positive", "rows", "test_share")
TARGET = "(target)"


def table_options() -> set[str]:
    """The keys of data=file that a caller can give as keywords."""
    return datasets.options("file").keys() - {"path", "target", "scale"}


def from_memory(features: Any, target: Any, test: Any, options: dict[str, Any], request: Request) -> Data:
    if isinstance(features, str | PathLike):
        return load_data({"name": "file", "path": features, "target": target, "test_path": test} | options, request)
    for key in options.keys() & FOR_FILES:
        raise FedpdError(f"{key}= is for a file. Pass its path in place of the rows.")
    _, values = datasets.resolve({"name": "file"} | options)
    request = replace(request, rows=values.pop("rows"), test_share=values.pop("test_share"))
    reading = ReadOptions(**{key: value for key, value in values.items() if key != "scale"})
    if test and request.test_share:
        raise FedpdError("give either test= or test_share=.")
    if hasattr(features, "iloc") or options.keys() - set(FOR_ARRAYS):
        reading = replace(reading, target=target if isinstance(target, str) else TARGET)
        held = _table(test[0], test[1], "the test DataFrame", reading, request) if test else None
        return pooled(by_rows([_table(features, target, "the DataFrame", reading, request)], [held], request), request)
    train, held_out = as_dataset(features, target), as_dataset(*test) if test else None
    if held_out and held_out.width != train.width:
        raise FedpdError(f"the test rows have {held_out.width} columns, and the training rows {train.width}.")
    return request.divided(UserData(train, held_out, positive=reading.positive))


def _table(frame: Any, target: Any, origin: str, reading: ReadOptions, request: Request) -> Table:
    import pandas as pd

    if sp.issparse(frame):
        raise FedpdError("the options for columns need a DataFrame or a dense array, not a sparse matrix.")
    frame = pd.DataFrame(frame if hasattr(frame, "iloc") else np.asarray(frame))
    table = replace(from_frame(frame, origin, reading), expected=Expected(first_rules=request.first_rules))
    if isinstance(target, str):
        return table
    if np.size(target) != len(frame):
        raise FedpdError(f"{origin} has {len(frame)} rows, but there are {np.size(target)} targets.")
    column = column_of(target if isinstance(target, pd.Series) else pd.Series(np.asarray(target).ravel()))
    others = [(name, each) for name, each in zip(table.names, table.columns, strict=True) if name != reading.target]
    twins = [name for name, each in others if np.array_equal(each.cells, column.cells)]
    table = replace(table, notes=tuple(f"{WARNING}the column {name!r} equals the target" for name in twins))
    names, columns = zip(*others, (str(reading.target), column), strict=True)
    return replace(table, names=list(names), columns=list(columns))
