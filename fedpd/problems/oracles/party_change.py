"""A coupled problem's f, g and A after each party has changed its own variables: x_i = P_i z_i."""

from dataclasses import dataclass

from torch import Tensor

from fedpd.functions.regularizer import RowTerm
from fedpd.problems.oracles.base import LocalLosses
from fedpd.problems.oracles.blocks import Operator


@dataclass(frozen=True)
class PartyChange:
    """The matrices P_i. With several outputs, P_i acts on each output's weights."""

    matrix: Tensor
    """(hosted, d, d); or only the diagonals, as (hosted, d, 1)."""
    means: Tensor | None = None
    """(hosted, d, 1), if the last variable is an intercept that takes up the means of the columns."""

    def _times(self, matrix: Tensor, x: Tensor) -> Tensor:
        return matrix * x if self.matrix.shape[2] == 1 else matrix @ x

    def forward(self, z: Tensor) -> Tensor:
        x = self._times(self.matrix, z.reshape(*self.matrix.shape[:2], -1))
        if self.means is not None:
            x[:, -1] -= (self.means * x).sum(1)
        return x.flatten(1)

    def adjoint(self, gradient: Tensor) -> Tensor:
        gradient = gradient.reshape(*self.matrix.shape[:2], -1)
        if self.means is not None:
            gradient = gradient - self.means * gradient[:, -1:]
        return self._times(self.matrix if self.matrix.shape[2] == 1 else self.matrix.mT, gradient).flatten(1)


class ChangedLosses(LocalLosses):
    """The losses f_i(P_i z), with their constants in z."""

    def __init__(self, inner: LocalLosses, change: PartyChange, smoothness: Tensor, convexity: Tensor) -> None:
        self.inner, self.change, self._constants = inner, change, (smoothness, convexity)
        self.clients, self.width, self.like = inner.clients, inner.width, inner.like

    def value(self, x: Tensor) -> Tensor:
        return self.inner.value(self.change.forward(x))

    def gradient(self, x: Tensor) -> Tensor:
        return self.change.adjoint(self.inner.gradient(self.change.forward(x)))

    @property
    def smoothness(self) -> Tensor:
        return self._constants[0]

    @property
    def strong_convexity(self) -> Tensor:
        return self._constants[1]


class ChangedTerms:
    """The terms g_i(P_i z), where P_i multiplies each variable that g_i acts on by its own scale."""

    def __init__(self, inner: RowTerm, scales: Tensor) -> None:
        self.inner, self.scales, self._squares = inner, scales, scales.square()

    def __bool__(self) -> bool:
        return bool(self.inner)

    def value(self, x: Tensor) -> Tensor:
        return self.inner.value(x * self.scales)

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        return self.inner.prox(x * self.scales, step * self._squares) / self.scales


class ChangedBlocks:
    """The matrices diag(factors) A_i P_i."""

    def __init__(self, inner: Operator, change: PartyChange, factors: Tensor) -> None:
        self.inner, self.change, self.factors = inner, change, factors
        self.height = inner.height

    def forward(self, x: Tensor) -> Tensor:
        return self.inner.forward(self.change.forward(x)).view(len(x), -1).mul(self.factors).view(-1)

    def adjoint(self, r: Tensor) -> Tensor:
        scaled = r.view(-1, self.height) * self.factors
        return self.change.adjoint(self.inner.adjoint(scaled.view(-1)))
