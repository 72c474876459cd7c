"""The hosted parties' columns of a linear model, in float64, and the l2 term on their weights."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from fedpd.functions.linalg import Matrix
from fedpd.problems.oracles.base import LocalLosses
from fedpd.problems.oracles.blocks import Blocks, in_best_storage, side_by_side
from fedpd.problems.oracles.products import Products

JITTER = 1e-12
"""The share of a column's squares that is added to its spread, so that dependent columns can be factored."""


@dataclass(frozen=True)
class Moments:
    """One party's Hessian Aᵀ diag(weights) A + ridge, apart from what the intercept takes up."""

    mass: float
    """The sum of the weights: the intercept's curvature."""
    means: np.ndarray
    """The columns' weighted means; or zeros, without a free intercept."""
    root: np.ndarray
    """An upper triangular R with RᵀR = the Hessian of the centred columns; or only the root of that one's diagonal."""


class PartyColumns:
    """The matrices A_i. A party's variables x_i are a flat matrix, with a column for each output.

    Its rows are the weights of the party's columns, padded to the widest party's. With a free intercept there is one
    more. So every party has an intercept, and can centre its columns by itself. The model's intercept is their sum.
    """

    def __init__(self, matrices: list[Matrix], widest: int, outputs: int, intercept: bool) -> None:
        self.parts = [Products(in_best_storage(matrix)) for matrix in matrices]
        self.widths = [matrix.shape[1] for matrix in matrices]
        self.examples, self.outputs, self.intercept = matrices[0].shape[0], outputs, intercept
        self.shape = len(matrices), widest + intercept, outputs
        """That of all hosted x_i together, before they are flattened."""

    def forward(self, x: np.ndarray) -> np.ndarray:
        """A_i x_i, as (hosted, examples · outputs)."""
        x, found = x.reshape(self.shape), np.empty((len(x), self.examples, self.outputs))
        for part, width, own, image in zip(self.parts, self.widths, x, found, strict=True):
            image[:] = part.forward(own[:width, 0])[:, None] if self.outputs == 1 else part.forward(own[:width])
        if self.intercept:
            found += x[:, -1:]
        return found.reshape(len(x), -1)

    def adjoint(self, slopes: np.ndarray) -> np.ndarray:
        """A_iᵀ·slopes, for slopes that all parties share."""
        slopes, found = slopes.reshape(self.examples, self.outputs), np.zeros(self.shape)
        for part, width, own in zip(self.parts, self.widths, found, strict=True):
            own[:width] = part.adjoint(slopes[:, 0])[:, None] if self.outputs == 1 else part.adjoint(slopes)
        if self.intercept:
            found[:, -1] = slopes.sum(axis=0)
        return found.reshape(len(found), -1)

    def squares(self, weights: np.ndarray) -> np.ndarray:
        """Σ_j weights_j a_j² for each variable."""
        found = np.zeros(self.shape)
        for part, width, own in zip(self.parts, self.widths, found, strict=True):
            own[:width] = part.squares(weights)[:, None]
        if self.intercept:
            found[:, -1] = weights.sum()
        return found.reshape(len(found), -1)

    def moments(self, party: int, weights: np.ndarray, ridge: float, full: bool, jitter: float = JITTER) -> Moments:
        """The moments of a hosted party's columns: with their products if `full`, and else only with their squares."""
        part, mass = self.parts[party], float(weights.sum())
        means = part.adjoint(weights) / mass if self.intercept else np.zeros(self.widths[party])
        squares = part.squares(weights)
        added = np.where(squares > 0, jitter * squares, 0 if ridge else 1) + ridge
        if not full or len(means) < 2:
            return Moments(mass, means, np.sqrt(np.maximum(squares - mass * means**2, 0) + added))
        centred = part.gram(weights) - mass * np.outer(means, means) + np.diag(added)
        return Moments(mass, means, np.linalg.cholesky(centred, upper=True))


class ColumnBlocks:
    """The same matrices for the oracles, in the run's type. They are laid out when a method first uses them."""

    def __init__(self, columns: PartyColumns, like: Tensor) -> None:
        self._columns, self._like, self.height = columns, like, columns.examples * columns.outputs

    @cached_property
    def _blocks(self) -> Blocks:
        columns = self._columns
        matrices = [part.rows for part in columns.parts]
        return side_by_side(matrices, columns.shape[1], self._like, columns.outputs, columns.intercept)

    def forward(self, x: Tensor) -> Tensor:
        return self._blocks.forward(x).flatten()

    def adjoint(self, r: Tensor) -> Tensor:
        outputs = self._columns.outputs
        return self._blocks.adjoint(r if outputs == 1 else r.view(-1, outputs))


class Ridge(LocalLosses):
    """f_i(x) = (ridge/2)‖w‖², where w is x without its last `free` entries."""

    quadratic = True

    def __init__(self, ridge: float, clients: int, width: int, free: int, like: Tensor) -> None:
        self.ridge, self.clients, self.width, self.like = ridge, clients, width, like
        self._held = (torch.arange(width) < width - free).to(like)

    def value(self, x: Tensor) -> Tensor:
        return self.ridge / 2 * (x * self._held).square().sum(1, keepdim=True)

    def gradient(self, x: Tensor) -> Tensor:
        return self.ridge * self._held * x

    @property
    def smoothness(self) -> Tensor:
        return self.like.new_full((self.clients, 1), self.ridge)

    @property
    def strong_convexity(self) -> Tensor:
        return self.smoothness * self._held.min()
