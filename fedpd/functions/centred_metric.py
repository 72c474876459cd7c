"""A diagonal plus a matrix of rank one, which stands in for a Hessian at the cost of a vector."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class CentredMetric:
    """The matrix factor·M + shift·I, for M = diag(spreads) + means·meansᵀ. Without those two, M is I.

    M is a linear model's Hessian if its columns are uncorrelated. With several outputs, each has such a block.
    `factor` and `shift` may be columns, which give each row of x a matrix of its own.
    """

    spreads: Tensor | None = None
    means: Tensor | None = None
    outputs: int = 1
    factor: Tensor | float = 1.0
    shift: Tensor | float | None = None

    def __bool__(self) -> bool:
        """Whether M is other than I."""
        return self.spreads is not None

    def scaled(self, factor: Tensor | float, shift: Tensor | float | None = None) -> "CentredMetric":
        """The matrix factor·M + shift·I, for the same M."""
        return replace(self, factor=factor, shift=shift)

    def plus(self, shift: Tensor) -> "CentredMetric":
        """This matrix + shift·I."""
        return replace(self, shift=shift if self.shift is None else self.shift + shift)

    @cached_property
    def _diagonal(self) -> Tensor | float:
        """The matrix without its part of rank one."""
        part = self.factor if self.spreads is None else self.factor * self.spreads
        return part if self.shift is None else part + self.shift

    def times(self, x: Tensor) -> Tensor:
        """The product with each row of x. For the matrix I, that is x itself."""
        if self.means is None:
            return x if _is_one(self._diagonal) else x * self._diagonal
        return self._add_along(x * self._diagonal, self.factor * self._inner(x, self.means), self.means)

    def solve(self, x: Tensor) -> Tensor:
        """The product of the inverse with each row of x."""
        if self.means is None:
            return x if _is_one(self._diagonal) else x / self._diagonal
        diagonal, way, weight = self._inverse
        return self._add_along(x * diagonal, weight * self._inner(x, way), way)

    @cached_property
    def _inverse(self) -> tuple[Tensor | float, Tensor, Tensor]:
        """The inverse as a diagonal + weight · way · wayᵀ, by the formula of Sherman and Morrison."""
        assert self.means is not None
        way = self.means / self._diagonal
        return 1 / self._diagonal, way, -self.factor / (1 + self.factor * self._inner(way, self.means))

    def add_to(self, matrices: Tensor, rows: Tensor) -> None:
        """Add to a stack of matrices those of the `rows`, which is a mask."""
        column = matrices.new_ones(len(rows), 1)
        matrices.diagonal(dim1=1, dim2=2).add_((self._diagonal * column)[rows])
        if self.means is not None:
            output = torch.arange(len(self.means), device=rows.device) % self.outputs
            blocks = torch.outer(self.means, self.means) * (output[:, None] == output)
            matrices += (self.factor * column)[rows, None] * blocks

    def arrays(self, rows: int, width: int) -> tuple[np.ndarray, ...]:
        """The spreads, the means, and each row's factor and shift, with none left out."""
        spreads = np.ones(width) if self.spreads is None else self.spreads.numpy()
        means = np.zeros(width) if self.means is None else self.means.numpy()
        shift = 0.0 if self.shift is None else self.shift
        return spreads, means, np.full(rows, np.ravel(self.factor), float), np.full(rows, np.ravel(shift), float)

    def _inner(self, x: Tensor, y: Tensor) -> Tensor:
        """The inner product of each output's weights, as (..., outputs)."""
        if self.outputs == 1 and y.ndim == 1:
            return (x @ y)[..., None]
        return (x * y).unflatten(-1, (-1, self.outputs)).sum(-2)

    def _add_along(self, x: Tensor, lengths: Tensor, way: Tensor) -> Tensor:
        """Add to each output's weights in x its length times those of `way`."""
        if self.outputs == 1:
            return x.addcmul_(lengths, way)
        by_output = (-1, self.outputs)
        x.unflatten(-1, by_output).addcmul_(lengths[..., None, :], way.unflatten(-1, by_output))
        return x


def _is_one(diagonal: Tensor | float) -> bool:
    return not isinstance(diagonal, Tensor) and diagonal == 1
