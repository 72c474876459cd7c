"""Rows of features with a target."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from fedpd.data.arrays import aligned, require_unmasked
from fedpd.errors import FedpdError
from fedpd.functions.linalg import Matrix, stack_rows
from fedpd.limits import MAX_FEATURES

Scale = Literal["none", "standard", "minmax", "unit_rows"]
IndexBase = Literal[0, 1]
Contrasts = Literal["none", "all", "but_first"]
"""Which categorical columns get a reference level without being given one. With no intercept, the first needs none."""

WARNING = "warning: "
"""The prefix of a note that is also part of the result's message."""


def name_key(name: object) -> str:
    """The form in which column names are compared, where letter case and spacing do not count."""
    if (text := str(name)).isascii() and text.isidentifier():  # a wide table asks a million times
        return text.lower()
    return unicodedata.normalize("NFC", " ".join(text.split())).casefold()


@dataclass(frozen=True)
class Dataset:
    """Rows of features, with a target for each.

    Examples:
        >>> rows = Dataset(numpy.eye(3), numpy.array([0.0, 1.0, 4.0]))
        >>> len(rows), rows.width, rows.take(slice(1, None)).target.tolist()
        (3, 3, [1.0, 4.0])
    """

    features: Matrix
    """The features, (rows, d): a NumPy array of floats, or a SciPy `csr_array`."""
    target: np.ndarray
    """The targets, (rows,): numbers, or labels."""
    columns: tuple[str, ...] | None = None
    """The features' names."""
    groups: np.ndarray | None = None
    """The name of each row's client."""

    def __len__(self) -> int:
        return len(self.target)

    @property
    def width(self) -> int:
        """The number of features, d."""
        return self.features.shape[1]

    def take(self, rows: np.ndarray | slice) -> "Dataset":
        """The rows with these numbers."""
        groups = None if self.groups is None else self.groups[rows]
        return Dataset(self.features[rows], self.target[rows], self.columns, groups)


@dataclass(frozen=True)
class Observations(Dataset):
    """Rows with more than a target. `Dataset` is public, and these fields are not."""

    weights: np.ndarray | None = None
    offset: np.ndarray | None = None
    """What is added to each row's linear predictor."""
    event: np.ndarray | None = None
    """Whether each row's survival time ended in the event, and was not censored. Other targets have None."""
    cluster: np.ndarray | None = None
    """A number that the rows of one cluster share. It may stand for another cluster at another site."""

    @staticmethod
    def of(rows: Dataset) -> "Observations":
        return rows if isinstance(rows, Observations) else Observations(**vars(rows))

    @property
    def extras(self) -> dict[str, np.ndarray]:
        """The weights, offset, event and cluster by name, as far as they are set."""
        keys = "weights", "offset", "event", "cluster"
        return {key: each for key in keys if (each := getattr(self, key)) is not None}

    def take(self, rows: np.ndarray | slice) -> "Observations":
        extras: dict[str, Any] = {key: each[rows] for key, each in self.extras.items()}
        return Observations(**vars(super().take(rows)) | extras)


@dataclass(frozen=True)
class Data:
    """What a data source returns.

    Examples:
        >>> rows = Dataset(numpy.eye(4), numpy.arange(4.0))
        >>> Data(rows.take(slice(3)), test=rows.take(slice(3, 4)), scale="none").pooled
        True
    """

    train: Dataset
    """The rows to deal to the clients."""
    test: Dataset | None = None
    """The rows to score on."""
    scale: Scale = "standard"
    """The scaling that suits it, unless the user names another."""
    sizes: tuple[int, ...] | None = None
    """The number of rows of each hosted client, if `train` holds only their rows, one client after the other."""
    widths: tuple[int, ...] | None = None
    """The number of columns of each of all parties, if `train` holds only those of the hosted parties."""
    shape: tuple[int, ...] | None = None
    """The shape of a row, if it is an image."""
    encoding: dict[str, Any] | None = None
    """How a table became numbers."""
    digests: tuple[str, ...] = ()
    """A digest of each hosted client's table as it was read.

    It leaves out what is filled in, since that depends, by rounding, on the number of ranks.
    """
    index_base: int | None = None
    """Whether a LIBSVM file counts its features from 0 or 1."""
    notes: tuple[str, ...] = ()
    """What was filled in, encoded or left out."""
    _source: str | None = field(default=None, kw_only=True, compare=False, repr=False)
    """The registered name that it was loaded by."""
    _built_in: bool = field(default=False, kw_only=True, compare=False, repr=False)
    """Whether that name is one of fedpd's own."""
    _places: tuple[np.ndarray, np.ndarray] | None = field(default=None, kw_only=True, compare=False, repr=False)
    """The places of the training rows and of the test rows among the pooled rows, if those were divided."""

    @property
    def pooled(self) -> bool:
        """Whether `train` holds all clients' rows and columns."""
        return self.sizes is None and self.widths is None

    def about(self) -> dict[str, Any]:
        """What `predict` needs to prepare new rows."""
        names: dict[str, Any] = {"columns": self.train.columns, "width": sum(self.widths or [self.train.width])}
        if self._source:
            names["data"] = self._source
        return names | {key: getattr(self, key) for key in ("scale", "encoding", "index_base", "notes")}


@dataclass(frozen=True)
class UserData(Data):
    """Data from the user's own files or frames. `Data` is public, and these fields are not."""

    positive: str | float | None = None
    """The class to model."""
    baseline: str | None = None
    """The class that the others are compared with."""
    spellings: Mapping[str, str] = field(default_factory=dict)
    """How the file writes the names in the rows' `groups`."""
    sites: tuple[str, ...] = ()
    """The files of all clients, if each has one."""
    test_sizes: tuple[int, ...] = ()
    """The number of test rows of each hosted site, if `test` holds the sites' own rows, one after the other."""
    test_by_party: bool = False
    """Whether `test` holds only the columns of the hosted parties."""
    frequencies: bool = False
    """Whether a row's weight is the number of rows that it stands for."""
    site_columns: int = 0
    """The number of features at the end that are the sites' indicators."""
    imputed: bool = False
    """Whether missing numbers in any site's training rows were filled in."""
    lines: np.ndarray | None = None
    """The line of each training row in its table."""

    def about(self) -> dict[str, Any]:
        return super().about() | ({"sites": self.sites} if self.sites else {})


def data_warnings(data: Data) -> tuple[str, ...]:
    return tuple(note for note in data.notes if note.startswith(WARNING))


def stacked(parts: Sequence[Dataset]) -> Dataset:
    if len(parts) == 1:
        return parts[0]
    features = stack_rows([part.features for part in parts])
    target = np.concatenate([part.target for part in parts])
    extras = [Observations.of(part).extras for part in parts]
    if not (keys := {key for each in extras for key in each}):
        return Dataset(features, target, parts[0].columns)
    pairs = list(zip(parts, extras, strict=True))  # only weights can be lacking, at a site's test rows
    joined = {key: np.concatenate([each.get(key, np.ones(len(part))) for part, each in pairs]) for key in keys}
    return Observations(features, target, parts[0].columns, **joined)


def as_dataset(features: Any, target: Any) -> Dataset:
    """Check arrays, sparse matrices, tensors or data frames from a caller."""
    features, target = aligned({"the features": features, "the target": target})
    require_unmasked("the matrix", features)
    require_unmasked("the target", target)
    columns = tuple(map(str, features.columns)) if hasattr(features, "columns") else None
    features, target = _array(features), np.asarray(_array(target))
    try:
        features = sp.csr_array(features, dtype=float) if sp.issparse(features) else np.asarray(features, dtype=float)
    except (TypeError, ValueError) as error:
        raise FedpdError(f"the features must be numbers: {error}.") from None
    if target.ndim == 2 and target.shape[1] == 1:
        target = target[:, 0]
    if features.ndim != 2 or target.shape != features.shape[:1] or 0 in features.shape:
        raise FedpdError(
            f"expected a matrix and one target for each row, not shapes {features.shape} and {target.shape}."
        )
    if features.shape[1] > MAX_FEATURES:
        raise FedpdError(f"{features.shape[1]:,} features are over the limit of {MAX_FEATURES:,}.")
    bad = ~np.isfinite(features @ np.zeros(features.shape[1]))
    if target.dtype.kind == "f":
        bad |= ~np.isfinite(target)
    if bad.any():
        raise FedpdError(f"row {bad.argmax()} (counted from 0) holds NaN or infinity. Remove or fill in such values.")
    return Dataset(features, target, columns)


def _array(value: Any) -> Any:
    if not hasattr(value, "detach"):
        return value
    value = value.detach().cpu()
    if value.is_sparse or value.is_sparse_csr:
        value = value.to_sparse_coo().coalesce()
        return sp.csr_array((value.values().numpy(), tuple(value.indices().numpy())), shape=tuple(value.shape))
    return value.numpy()


def finite_array(name: str, value: Any, infinite: bool = False) -> np.ndarray:
    """A caller's numbers as a dense array. With `infinite`, only NaN is refused."""
    require_unmasked(name, value)
    value = _array(value)
    try:
        array = np.asarray(value.toarray() if sp.issparse(value) else value, dtype=float)
    except (TypeError, ValueError) as error:
        raise FedpdError(f"{name} must hold numbers: {error}.") from None
    if (np.isnan(array) if infinite else ~np.isfinite(array)).any():
        raise FedpdError(f"{name} holds NaN{'' if infinite else ' or infinity'}.")
    return array


def finite_matrix(name: str, matrix: Any) -> sp.csr_array:
    """A caller's dense or sparse matrix. A vector is one row."""
    if sp.issparse(matrix):
        finite_array(name, sp.csr_array(matrix).data)
    else:
        matrix = np.atleast_2d(finite_array(name, matrix))
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise FedpdError(f"{name} needs rows and columns, not the shape {matrix.shape}.")
    return sp.csr_array(matrix, dtype=float)
