"""Rows that belong together, such as the visits of one patient. A cluster lies within one site."""

from dataclasses import dataclass

import numpy as np

from fedpd.data.dataset import name_key
from fedpd.data.inputs import absent_cells
from fedpd.data.reading import NO_CLUSTER, ROLES, ReadOptions
from fedpd.data.survey import KEEPING, Survey
from fedpd.data.tables import Table
from fedpd.errors import FedpdError


@dataclass(frozen=True)
class Clusters:
    column: str
    group: str | None = None
    """The column that names each row's site, if one table holds several."""

    def of(self, table: Table) -> np.ndarray:
        if not table.has(self.column):
            return np.arange(len(table))
        if table.column(self.column).cells.dtype.kind == "f":
            labels = table.numbers(self.column).values
        else:
            labels = np.where(absent_cells(table, self.column, []), np.nan, table.labels(self.column).places)
        return numbered(labels, np.array([*map(name_key, table.texts(self.group))]) if self.group else None)


def numbered(labels: np.ndarray, sites: np.ndarray | None) -> np.ndarray:
    """A number for each row's cluster, in the order of their first rows. A row without a label is one by itself."""
    import pandas as pd

    rows = len(labels)
    codes = pd.factorize(labels)[0]
    codes = np.where(codes < 0, rows + np.arange(rows), codes)
    return pd.factorize(codes if sites is None else 2 * rows * pd.factorize(sites)[0] + codes)[0]


def find_clusters(survey: Survey, group: str | None, survival: bool) -> Clusters | None:
    """The clusters of data.cluster; or else of the ids, if any repeats within a site."""
    reading, ids = survey.reading, _id_column(survey.reading)
    if reading.cluster == NO_CLUSTER:
        return None
    by_id = Clusters(ids, group) if ids else None
    if by_id and not survey.transport.any(any(by_id.of(table).max() + 1 < len(table) for table in survey.tables)):
        by_id = None
    if by_id and survival:
        raise FedpdError(
            f"values of {ids!r} repeat within a site, and problem=cox takes one row for each subject, from time 0. "
            "If the rows are different subjects, add data.cluster=none."
        )
    if reading.cluster:
        for table in survey.tables:
            table.column(reading.cluster)
        survey.notes.append(f"{reading.cluster}: the rows of one site that share a value are a cluster")
        return Clusters(reading.cluster, group)
    if by_id:
        survey.notes.append(
            f"{ids}: it repeats, so the rows that share one are a cluster (data.cluster=none undoes it)"
        )
    return by_id


def _id_column(reading: ReadOptions) -> str | None:
    """The column of ids: that of data.id; or one called id, unless the model has another use for it."""
    taken = any(reading.names(key, "id") for key in ("target", *KEEPING, *ROLES))
    return reading.id or (None if taken else "id")
