"""A caller's arrays, DataFrame or file, as the data of a run."""

from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np
import scipy.sparse as sp

from fedpd.data.arrays import aligned, as_numpy, has_mask, is_pandas
from fedpd.data.assembly import by_rows
from fedpd.data.catalog import Request, datasets, load_data
from fedpd.data.clusters import numbered
from fedpd.data.dataset import WARNING, Data, Dataset, Scale, UserData, as_dataset, finite_array, name_key
from fedpd.data.readers.dataframe import column_of, from_frame
from fedpd.data.readers.margins import without_sums
from fedpd.data.reading import ROLES, ReadOptions
from fedpd.data.roles import CENSORING, DOMAINS, named_roles, observed, outside
from fedpd.data.sources.files import pooled
from fedpd.data.tables import Table
from fedpd.errors import FedpdError
from fedpd.registry import PREFIX

FOR_FILES = ("test_path", "header", "separator", "encoding", "sheet", "index_base")
FOR_ARRAYS = ("positive", "rows", "test_share", "weight_type")
TARGET = "(target)"
SITE = "(site)"
"""The column that holds a caller's array of sites."""
BESIDE = (*ROLES, "cluster", SITE)
"""The options that name a column, or else are an array with an entry for each row."""


def table_options() -> set[str]:
    """The keys of data=file that a caller can give as keywords."""
    return datasets.options(f"{PREFIX}file").keys() - {"path", "target", "scale", "features"}


@dataclass(frozen=True)
class CallersData:
    """The arguments of `fedpd.linear_model` that say what its data are. A call reads them."""

    features: Any
    target: Any
    test: Any
    options: dict[str, Any]
    scale: Scale

    def __call__(self, request: Request) -> Data:
        return replace(from_memory(self.features, self.target, self.test, self.options, request), scale=self.scale)


def from_memory(features: Any, target: Any, test: Any, options: dict[str, Any], request: Request) -> Data:
    options = {key: value for key, value in options.items() if value is not None or key not in BESIDE}
    arrays = {key: options.pop(key) for key in BESIDE if np.ndim(options.get(key, 0))}
    if isinstance(features, str | PathLike):
        if arrays:
            raise FedpdError(f"with a file, name the column that holds the {next(iter(arrays))}.")
        return load_data(
            {"name": f"{PREFIX}file", "path": features, "target": target, "test_path": test} | options, request
        )
    features, target, *beside = aligned({"the features": features, "the target": target} | arrays)
    arrays = dict(zip(arrays, beside, strict=True))
    test = test and aligned({"the test features": test[0], "the test target": test[1]})
    if for_files := [key for key in options if key in FOR_FILES]:
        raise FedpdError(f"{for_files[0]}= is for a file. Pass its path in place of the rows.")
    _, values = datasets.resolve({"name": f"{PREFIX}file"} | options)
    request = replace(request, rows=values.pop("rows"), test_share=values.pop("test_share"))
    reading = request.settled(ReadOptions(**{key: value for key, value in values.items() if key != "scale"}))
    if test and request.test_share:
        raise FedpdError("give either test= or test_share=.")
    if test and arrays.keys() - {"weights", "cluster", SITE}:
        raise FedpdError("the test rows need an offset or event too. Give it as a column of both DataFrames.")
    if request.group not in (None, SITE) and not is_pandas(features):
        raise FedpdError(
            "partition=by_column needs a table of your own. For a matrix, pass sites=, a label for each row."
        )
    masked = any(map(has_mask, (features, target, *arrays.values(), *(test or ()))))
    if is_pandas(features) or masked or options.keys() - set(FOR_ARRAYS) or "event" in arrays:
        names = {key: key if key == SITE else f"({key})" for key in arrays}
        if CENSORING.search(own_name := str(getattr(arrays.get("event"), "name", ""))):
            names["event"] = f"({own_name})"
        reading = replace(reading, target=target if isinstance(target, str) else TARGET)
        reading = replace(reading, **{key: name for key, name in names.items() if key != SITE})  # type: ignore[arg-type]
        held = _table(test[0], test[1], "the test DataFrame", reading) if test else None
        table = _table(features, target, "the DataFrame", reading)
        for key, name in names.items():
            table = _with_column(table, name, arrays[key])
        return pooled(by_rows([without_sums(table)], [held and without_sums(held)], request), request)
    train = _observed(as_dataset(features, target), arrays)
    held_out = as_dataset(*test) if test else None
    if held_out and held_out.width != train.width:
        raise FedpdError(f"the test rows have {held_out.width} columns, and the training rows {train.width}.")
    named_roles(replace(reading, weights="weights" if "weights" in arrays else None), request.survival)
    frequencies = reading.weight_type == "frequency"
    return request.divided(UserData(train, held_out, positive=reading.positive, frequencies=frequencies))


def _observed(rows: Dataset, arrays: dict[str, Any]) -> Dataset:
    """The rows with a caller's arrays beside them, and without those of weight 0."""
    given = {key: finite_array(key, each) if key in DOMAINS else np.asarray(each) for key, each in arrays.items()}
    for key, values in given.items():
        if values.shape != (len(rows),):
            raise FedpdError(f"there are {len(rows)} rows, but the {key} array has the shape {values.shape}.")
        if key in DOMAINS and (bad := outside(values, key)).any():
            raise FedpdError(f"each entry of {key} must be {DOMAINS[key]}, and that of row {bad.argmax()} is not.")
    sites = given.pop(SITE, None)
    if sites is not None and any(each is None or each != each for each in sites.tolist()):
        raise FedpdError("every row needs a site, and one has None or NaN.")
    if "cluster" in given:
        given["cluster"] = numbered(given["cluster"], sites)
    if sites is not None and sites.dtype == object:
        sites = sites.astype(str)
    rows = observed(replace(rows, groups=sites), **given)
    if (weights := given.get("weights")) is None or weights.all():
        return rows
    if not weights.any():
        raise FedpdError("every weight is zero.")
    return rows.take(np.flatnonzero(weights))


def _table(frame: Any, target: Any, origin: str, reading: ReadOptions) -> Table:
    import pandas as pd

    if sp.issparse(frame):
        raise FedpdError("the options for columns need a DataFrame or a dense array, not a sparse matrix.")
    frame = pd.DataFrame(frame if is_pandas(frame) else as_numpy(frame))
    table = from_frame(frame, origin, reading)
    if isinstance(target, str):
        return table
    if np.size(target) != len(frame):
        raise FedpdError(f"{origin} has {len(frame)} rows, but there are {np.size(target)} targets.")
    table = _with_column(table, TARGET, target)
    others = zip(table.names[:-1], table.columns, strict=False)
    twins = [name for name, each in others if np.array_equal(each.cells, table.columns[-1].cells)]
    return replace(table, notes=tuple(f"{WARNING}the column {name!r} equals the target" for name in twins))


def _with_column(table: Table, name: str, values: Any) -> Table:
    """The table with a last column of these values, in place of any of that name."""
    import pandas as pd

    if np.size(values) != len(table):
        raise FedpdError(f"{table.origin} has {len(table)} rows, but the {name} array has {np.size(values)} entries.")
    column = column_of(values if isinstance(values, pd.Series) else pd.Series(as_numpy(values).ravel()))
    others = [each for each in zip(table.names, table.columns, strict=True) if name_key(each[0]) != name_key(name)]
    names, columns = zip(*others, (name, column), strict=True)
    return replace(table, names=list(names), columns=list(columns))
