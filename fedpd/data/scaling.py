"""Scaling of features, with statistics from the training rows of all clients."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fedpd.data.dataset import Scale
from fedpd.errors import FedpdError
from fedpd.functions.linalg import Matrix, chunks, dense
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
        if sp.issparse(features) and not self.shift.any():
            return features @ sp.diags_array(1 / self.spread)
        centred = _densified(features, self.kind) - self.shift
        return np.divide(centred, self.spread, out=centred)

    def levelled(self, features: Matrix) -> Matrix:
        """The scaled features, with a constant column exactly 0. Otherwise a method could fit its rounding errors."""
        scaled = self.apply(features)
        if self.shift is not None and isinstance(scaled, np.ndarray):
            for column in np.flatnonzero(self.spread == 1):
                varies = abs(scaled[:, column]).max(initial=0) > 2 * CONSTANT_WITHIN * abs(self.shift[column])
                scaled[:, column] *= varies
        return scaled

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
    features = _densified(features, kind)
    own_rows = features.shape[0] if weights is None else weights.sum()

    def summed(term: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The weighted sum of a term over the rows, taken in pieces that stay in the cache."""
        pieces = chunks(len(features), features.shape[1], 2**17)
        if weights is None:
            return np.sum([term(features[rows]).sum(axis=0) for rows in pieces], axis=0)
        return np.sum([weights[rows] @ term(features[rows]) for rows in pieces], axis=0)

    level = _is_constant(low, high)
    rows, sums = transport.add(own_rows, np.where(level, own_rows * low, summed(np.asarray)))
    mean = sums / rows
    varies = ~(level & _is_constant(np.minimum(low, mean), np.maximum(low, mean)))
    own_squares = summed(lambda rows: np.square(rows - mean))
    squares, varying, slip = transport.add(own_squares, varies, np.where(varies, 0, low - mean))
    shift = np.where(varying, mean, mean + slip / transport.size)
    spread = np.where(varying, np.sqrt(squares / rows), 1)
    return Scaler(kind, shift, spread)


def centring(features: np.ndarray, weights: np.ndarray | None) -> Scaler:
    """The scaler that only takes off the means that exceed their column's spread. A free intercept makes up for that.

    It saves the digits that such a mean would cost, and leaves the zeros in a column that is mostly zero.
    """
    standard = fit_scaler("standard", features, ALONE, weights)
    assert standard.shift is not None and standard.spread is not None
    return Scaler("none", standard.shift * (abs(standard.shift) > standard.spread), np.ones(features.shape[1]))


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
