"""A linear change of variables x = P z."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import scipy.sparse as sp
import torch
from torch import Tensor

from fedpd.functions.linalg import Matrix, to_numpy


@dataclass(frozen=True)
class Substitution:
    """The change of variables x = P z. It acts on the last axis of its arguments."""

    matrix: Tensor
    """P, or its diagonal."""
    undo: Tensor
    """P⁻¹, or its diagonal."""

    def to(self, like: Tensor) -> Self:
        return replace(self, **{field.name: getattr(self, field.name).to(like) for field in fields(self)})

    def absolute(self) -> Self:
        """A change whose entries bound the sizes of P's."""
        return replace(self, **{field.name: getattr(self, field.name).abs() for field in fields(self)})

    def forward(self, z: Tensor) -> Tensor:
        return z * self.matrix if self.matrix.ndim == 1 else z @ self.matrix.T

    def adjoint(self, gradient: Tensor) -> Tensor:
        return gradient * self.matrix if self.matrix.ndim == 1 else gradient @ self.matrix

    def inverse(self, x: Tensor) -> Tensor:
        return x * self.undo if self.undo.ndim == 1 else x @ self.undo.T

    def rows(self, rows: Matrix) -> Matrix:
        """The product A P, for a model with one output. It is sparse if A and P are."""
        matrix = to_numpy(self.matrix)
        return rows @ (sp.diags_array(matrix) if matrix.ndim == 1 else matrix)

    def diagonal_of(self, diagonal: Tensor) -> Tensor:
        """The diagonal of Pᵀ diag(diagonal) P. P must not be a full one."""
        return self.matrix.square() * diagonal

    @cached_property
    def least_stretch(self) -> float:
        """A lower bound on P's singular values."""
        return 1 / (float(self.undo.max() if self.undo.ndim == 1 else torch.linalg.matrix_norm(self.undo, 2)) or 1.0)


@dataclass(frozen=True)
class Centring(Substitution):
    """The change with P = diag(matrix) + left · rightᵀ, and so P⁻¹ = diag(undo) + undo_left · undo_rightᵀ.

    The four vectors have an entry for each column of the data. With several outputs, P acts on each output's weights.
    """

    left: Tensor
    right: Tensor
    undo_left: Tensor
    undo_right: Tensor

    @property
    def outputs(self) -> int:
        return len(self.matrix) // len(self.left)

    def forward(self, z: Tensor) -> Tensor:
        return _times(self.matrix, self.left, self.right, z)

    def adjoint(self, gradient: Tensor) -> Tensor:
        return _times(self.matrix, self.right, self.left, gradient)

    def inverse(self, x: Tensor) -> Tensor:
        return _times(self.undo, self.undo_left, self.undo_right, x)

    def rows(self, rows: Matrix) -> Matrix:
        left, right = rows @ to_numpy(self.left)[:, None], to_numpy(self.right)[None]
        return super().rows(rows) + (sp.csr_array(left) @ sp.csr_array(right) if sp.issparse(rows) else left * right)

    def diagonal_of(self, diagonal: Tensor) -> Tensor:
        left, right = self.left[:, None], self.right[:, None]
        image = diagonal.view(-1, self.outputs) * left
        cross = right * (2 * self.matrix.view_as(image) * image + right * (self.left @ image))
        return super().diagonal_of(diagonal) + cross.flatten()

    @cached_property
    def least_stretch(self) -> float:
        return 1 / float(self.undo.max() + self.undo_left.norm() * self.undo_right.norm())


def _times(diagonal: Tensor, left: Tensor, right: Tensor, x: Tensor) -> Tensor:
    """The product of diag(diagonal) + left · rightᵀ with each row of x."""
    if x.ndim == 2 and x.shape[1] == len(right):
        return (x * diagonal).addr_(x @ right, left)
    along = right @ x.unflatten(-1, (len(right), -1))
    return x * diagonal + (left[:, None] * along[..., None, :]).flatten(-2)
