"""The clients' Cox losses. Each client is a stratum, so no risk set, and no time, reaches beyond it."""

from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from fedpd.functions.cox import Cox
from fedpd.functions.linalg import CHUNK, Matrix, dense, to_numpy
from fedpd.functions.substitution import Substitution
from fedpd.problems.oracles.base import LocalLosses
from fedpd.problems.oracles.blocks import block_diagonal
from fedpd.problems.oracles.linear_total import LinearTotal, RowHessian


class CoxTotal(LinearTotal):
    """The sum of the hosted Cox losses. Its `weights` are the loss's own, times one number for each stratum."""

    loss: Cox

    def take(self, rows: np.ndarray, factor: float = 1.0) -> "CoxTotal":
        other = super().take(rows, factor)
        other.loss = self.loss.take(rows)
        return other

    def added_by(self, rows: np.ndarray, x: np.ndarray) -> float:
        """What the rows of a mask add to the loss of the others, in whose risk sets they are too.

        Verweij and van Houwelingen, Statistics in Medicine 12 (1993).
        """

        def loss_of(part: CoxTotal) -> float:
            return part.mean(part.at(part.loss.value, part.predictions(x)))

        if rows.all():
            return loss_of(self)
        return loss_of(self) - loss_of(self.take(np.flatnonzero(~rows)))

    def hessian(self, x: np.ndarray, moved: np.ndarray | None = None) -> "CoxHessian":
        return CoxHessian(self, x)

    def typical_hessian(self, x: np.ndarray) -> "CoxHessian":
        return self.hessian(0 * x)

    def kept_curvature(self, x: np.ndarray, step: np.ndarray) -> tuple[float, float]:
        """The curvature along a step: a lower bound on what is left of it at twice the step, and what there is at x.

        A variance over a risk set changes by at most the exponential of the range of the move in it.
        """
        t = self.forward(step)
        here = self.mean(t * self.loss.at(self.predictions(x)).bend(t[:, None])[:, 0])
        return abs(here) * float(np.exp(-2 * np.add(*self.loss.spreads(t)).max(initial=0))), abs(here)

    def trends(self, z: np.ndarray, t: np.ndarray, negligible: float) -> tuple[int, int]:
        above, below = (each > negligible * abs(t).max() for each in self.loss.spreads(t[:, 0]))
        return int(above.sum()), int(below.sum())

    def cluster_scores(self, x: np.ndarray, basis: np.ndarray, members: sp.csr_array) -> np.ndarray:
        return (members * self.weights) @ self.loss.at(self.predictions(x)).scores(self.rows @ basis)

    def score_products(self, x: np.ndarray, basis: np.ndarray, factors: np.ndarray) -> np.ndarray:
        scores = self.loss.at(self.predictions(x)).scores(self.rows @ basis)
        return (scores.T * (self.weights * factors)) @ scores


class CoxHessian(RowHessian):
    """The Hessian of a partial likelihood. Its `diagonal` is that of the first term alone, and so an upper bound."""

    centred = True

    def __init__(self, total: CoxTotal, x: np.ndarray) -> None:
        super().__init__(total, total.curvatures(total.predictions(x)))
        self._risks = total.loss.at(total.predictions(x))
        self.idle_rows = int(x.any())

    def matrix(self) -> np.ndarray:
        return self.times(np.eye(self._total.width))

    def times(self, vectors: np.ndarray) -> np.ndarray:
        total, image = self._total, self._total.ridges[:, None] * vectors
        at_once = max(8, CHUNK // len(total.target))
        for start in range(0, vectors.shape[1], at_once):
            part = slice(start, start + at_once)
            image[:, part] += total.rows.T @ (total.weights[:, None] * self._risks.bend(total.rows @ vectors[:, part]))
        return image


class CoxLosses(LocalLosses):
    """Each client's negative log partial likelihood. That is no sum over rows, so a batch is all of a client's rows."""

    total: CoxTotal

    def __init__(self, total: CoxTotal, sizes: np.ndarray, like: Tensor) -> None:
        self.total, self.like, self.clients, self.width = total, like, len(sizes), total.width
        self._ridges, self.ridge = like.new_tensor(total.ridges / len(sizes)), float(total.ridges[0] / len(sizes))
        self._blocks, self._ends = block_diagonal(total.rows, sizes, like), np.cumsum([0, *sizes])

    def _by_row(self, function: str, x: Tensor) -> Tensor:
        """The loss's weighted value or derivative, in the blocks' slots."""
        total = self.total
        z = total.shifted(to_numpy(self._blocks.forward(x))[self._blocks.slots])
        return self._blocks.spread(total.weights * total.at(getattr(total.loss, function), z), x)

    def value(self, x: Tensor) -> Tensor:
        return (self._blocks.client_sums(self._by_row("value", x)) + x.square() @ self._ridges / 2)[:, None]

    def gradient(self, x: Tensor) -> Tensor:
        return self._blocks.adjoint(self._by_row("derivative", x)).addcmul_(x, self._ridges)

    @cached_property
    def _parts(self) -> list[CoxTotal]:
        parts = [self.total.take(np.arange(*ends)) for ends in pairwise(self._ends)]
        for part in parts:
            part.ridges = part.ridges / self.clients
        return parts

    def hessian(self, x: Tensor, among: Tensor) -> Tensor:
        found = [self._parts[k].hessian(to_numpy(x[k])).matrix() for k in among.nonzero()[:, 0].tolist()]
        return x.new_tensor(np.reshape(found, (-1, self.width, self.width)))

    @cached_property
    def smoothness(self) -> Tensor:
        return self._bounds([part.rows for part in self._parts]) + self.ridge

    def smoothness_after(self, change: Substitution) -> Tensor:
        return self._bounds([change.rows(part.rows) for part in self._parts]) + self.ridge_after(change)

    def _bounds(self, rows: list[Matrix]) -> Tensor:
        """An upper bound on the curvature of each client's loss, as a column.

        No variance over a risk set exceeds the largest squared distance of a row from the rows' mean.
        """
        bounds = [part.mean(part.target) * _squared_radius(own) for part, own in zip(self._parts, rows, strict=True)]
        return self.like.new_tensor(bounds)[:, None]


def _squared_radius(rows: Matrix) -> float:
    centre = dense(rows.mean(axis=0)).ravel()
    if isinstance(rows, np.ndarray):
        return float(np.square(rows - centre).sum(axis=1).max())
    return float(((rows * rows).sum(axis=1) - 2 * rows @ centre).max() + centre @ centre)
