"""Scaling of features, with statistics from the training rows of all clients."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from fedpd.data.dataset import Scale
from fedpd.errors import FedpdError
from fedpd.functions.linalg import Matrix, chunks, dense, with_ones
from fedpd.kernels.threads import by_rows
from fedpd.limits import require_memory
from fedpd.transport.base import ALONE, Transport, in_one_message

CONSTANT_WITHIN = 8 * np.finfo(float).eps
"""The share of their size by which a constant column's values may differ, as when its mean fills its gaps."""


@dataclass(frozen=True)
class Scaler:
    """Scales features: each column to (a − shift) / spread, or each row to unit length, or not at all."""

    kind: Scale = "none"
    shift: np.ndarray | None = None
    spread: np.ndarray | None = None

    def apply(self, features: Matrix) -> Matrix:
        if self.kind == "unit_rows":
            lengths = np.sqrt((features * features).sum(axis=1))
            factors = 1 / np.where(lengths > 0, lengths, 1)  # a row without features stays zero
            return sp.diags_array(factors) @ features
        if self.shift is None or self.spread is None:
            return features
        if sp.issparse(features) and 4 * np.count_nonzero(self.shift) <= len(self.shift):
            shifts = sp.csr_array(np.ones((features.shape[0], 1))) @ sp.csr_array(self.shift[None])
            return (features - shifts if shifts.nnz else features) @ sp.diags_array(1 / self.spread)
        centred = _densified(features, self.kind) - self.shift
        return np.divide(centred, self.spread, out=centred)

    def levelled(self, features: Matrix, ones: bool = False) -> Matrix:
        """A scaled copy of the features, perhaps with a last column of `ones`.

        A constant column is exactly 0 in it. Otherwise a method could fit its rounding errors.
        """
        if self.shift is None or self.spread is None or not isinstance(features, np.ndarray):
            scaled = self.apply(features)
            if ones:
                scaled = with_ones(scaled)
            elif scaled is features:  # which may be the caller's, and change later
                scaled = scaled.copy()
        else:
            scaled, shift, spread = np.empty((len(features), len(self.shift) + ones)), self.shift, self.spread

            def fill(rows: slice) -> None:
                np.divide(features[rows] - shift, spread, out=scaled[rows, : len(shift)])
                scaled[rows, len(shift) :] = 1

            by_rows(fill, len(scaled), scaled.size)
        if self.shift is not None and isinstance(scaled, np.ndarray):
            for column in np.flatnonzero(self.spread == 1):
                varies = abs(scaled[:, column]).max(initial=0) > 2 * CONSTANT_WITHIN * abs(self.shift[column])
                scaled[:, column] *= varies
        return scaled

    def sparing(self) -> "Scaler":
        """The scaler that takes off only the means beyond their column's spread. A free intercept makes up for that.

        It leaves the zeros in a column that is mostly zero.
        """
        assert self.shift is not None and self.spread is not None
        return replace(self, shift=self.shift * ((abs(self.shift) > self.spread) | (self.spread == 1)))

    def joined(self, transport: Transport) -> "Scaler":
        """The scaler of all parties' columns, side by side."""
        if self.kind == "unit_rows":
            raise FedpdError("data.scale=unit_rows needs whole rows, which no party has. Use standard, minmax or none.")
        if self.shift is None or self.spread is None:
            return self
        own = np.column_stack([self.shift, self.spread]).tolist()
        shift, spread = np.array(transport.gather("columns", own, tuple[float, float])).T.copy()
        return Scaler(self.kind, shift, spread)

    def fold(self, weight: np.ndarray, bias: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weights (one row for each output) and biases that give the same predictions from unscaled columns."""
        if self.shift is None or self.spread is None:
            return weight, bias
        weight = weight / self.spread
        return weight, bias - weight @ self.shift

    def unfold(self, weight: np.ndarray, bias: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.shift is None or self.spread is None:
            return weight, bias
        return weight * self.spread, bias + weight @ self.shift


def fit_scaler(
    kind: Scale, features: Matrix, transport: Transport = ALONE, weights: np.ndarray | None = None
) -> Scaler:
    """Fit a scaler to all clients' rows. A row of weight 2 counts as two. Only `minmax` needs more than sums."""
    if kind in ("none", "unit_rows"):
        return Scaler(kind)
    low, high = dense(features.min(axis=0)).ravel(), dense(features.max(axis=0)).ravel()
    if kind == "minmax":
        transport.guard.check_scale(kind)
        minus_low, high = in_one_message(transport.max, [-low, high])
        return Scaler(kind, -minus_low, np.where(_is_constant(-minus_low, high), 1, high + minus_low))
    own_rows = features.shape[0] if weights is None else weights.sum()

    level = _is_constant(low, high)
    rows, sums = transport.add(own_rows, np.where(level, own_rows * low, _moment(features, 0 * low, 1, weights)))
    mean = sums / rows
    varies = ~(level & _is_constant(np.minimum(low, mean), np.maximum(low, mean)))
    own_squares = _moment(features, mean, 2, weights)
    squares, varying, slip = transport.add(own_squares, varies, np.where(varies, 0, low - mean))
    shift = np.where(varying, mean, mean + slip / transport.size)
    spread = np.where(varying, np.sqrt(squares / rows), 1)
    return Scaler(kind, shift, spread)


def _moment(features: Matrix, centre: np.ndarray, power: int, weights: np.ndarray | None) -> np.ndarray:
    """Each column's weighted sum of (a − centre)^power. Dense rows are taken in pieces that stay in the cache."""
    if isinstance(features, np.ndarray):
        pieces = chunks(len(features), features.shape[1], 2**17)
        terms = ((rows, (features[rows] - centre) ** power) for rows in pieces)
        return sum(each.sum(axis=0) if weights is None else weights[rows] @ each for rows, each in terms)  # type: ignore[return-value]
    entries, weights = sp.coo_array(features), np.ones(features.shape[0]) if weights is None else weights
    own, columns = weights[entries.row], entries.col
    stored = np.bincount(columns, own * (entries.data - centre[columns]) ** power, len(centre))
    return stored + (weights.sum() - np.bincount(columns, own, len(centre))).clip(0) * (-centre) ** power


def centring(features: np.ndarray, weights: np.ndarray | None) -> Scaler:
    """The scaler that only takes off the means that exceed their column's spread, to save the digits that they cost."""
    return Scaler("none", fit_scaler("standard", features, ALONE, weights).sparing().shift, np.ones(features.shape[1]))


def _is_constant(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return high - low <= CONSTANT_WITHIN * np.maximum(abs(low), abs(high))


def _densified(features: Matrix, kind: Scale) -> np.ndarray:
    if sp.issparse(features):
        require_memory(
            4 * features.shape[0] * features.shape[1],
            f"data.scale={kind} fills in the zeros of sparse data, which",
            "Use data.scale=none or data.scale=unit_rows.",
        )
    return dense(features)
