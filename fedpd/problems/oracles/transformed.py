"""The clients' losses after a linear change of variables x = P z."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from fedpd.functions.centred_metric import CentredMetric
from fedpd.functions.substitution import Substitution
from fedpd.problems.oracles.base import LocalLosses
from fedpd.problems.oracles.total import Gradient, Hessian, Total

LEAST_CURVATURE = 0.01
"""What is added to the diagonal of `metric`, since a loss that is flat here need not be so a step further."""


class Transformed(LocalLosses):
    """The losses f_i(P z), as functions of z."""

    def __init__(self, inner: LocalLosses, change: Substitution) -> None:
        self.inner, self.change = inner, change
        self.clients, self.width, self.like, self.sizes = inner.clients, inner.width, inner.like, inner.sizes
        self.smooth, self.quadratic = inner.smooth, inner.quadratic
        self.ridge = inner.ridge * change.least_stretch**2

    def lay_out(self) -> None:
        self.inner.lay_out()

    def first(self) -> Tensor:
        return self.change.inverse(self.inner.first())

    @cached_property
    def ridge_excess(self) -> float:
        return max(0.0, self.inner.ridge_after(self.change) - self.ridge)

    @property
    def mass(self) -> Tensor:
        return self.inner.mass

    def divided(self, mass: Tensor) -> "Transformed":
        return Transformed(self.inner.divided(mass), self.change)

    def value(self, x: Tensor) -> Tensor:
        return self.inner.value(self.change.forward(x))

    def gradient(self, x: Tensor) -> Tensor:
        return self.change.adjoint(self.inner.gradient(self.change.forward(x)))

    def batch_gradient(self, x: Tensor, first: int, size: int, seed: int, round_: int) -> Tensor:
        return self.change.adjoint(self.inner.batch_gradient(self.change.forward(x), first, size, seed, round_))

    def row_gradient(self, x: Tensor, rows: np.ndarray, first: int) -> Tensor:
        return self.change.adjoint(self.inner.row_gradient(self.change.forward(x), rows, first))

    def hessian(self, x: Tensor, among: Tensor) -> Tensor:
        return self.change.adjoint(self.change.adjoint(self.inner.hessian(self.change.forward(x), among)).mT)

    def hessian_times(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        times = self.inner.hessian_times(self.change.forward(x))
        return lambda v: self.change.adjoint(times(self.change.forward(v)))

    def fused_newton(self, change: Substitution | None = None) -> Callable[..., Tensor] | None:
        return self.inner.fused_newton(self.change)

    def metric(self, x: Tensor, add_up: Callable[[Tensor], Tensor]) -> CentredMetric | None:
        if self.quadratic or self.change.matrix.ndim == 2:
            return None
        hessian = self.inner.summed_hessian(self.change.forward(x))
        if hessian is None:
            return None
        own = *hessian.output_sums(), hessian.diagonal()
        mass, sums, squares = add_up(torch.from_numpy(np.concatenate(own))[None].to(x)).split(list(map(len, own)))
        means = (sums.view(-1, len(mass)) / mass.sqrt()).nan_to_num(0, 0, 0).flatten()
        spreads, means = self.change.diagonal_of((squares - means**2).clamp(min=0)), self.change.adjoint(means)
        if not 0 < (unit := float((spreads + means**2).mean())) < math.inf:
            return CentredMetric()
        return CentredMetric(spreads.clamp(min=0) / unit + LEAST_CURVATURE, means / math.sqrt(unit), len(mass))

    @cached_property
    def smoothness(self) -> Tensor:
        return self.inner.smoothness_after(self.change)

    @cached_property
    def row_smoothness(self) -> Tensor:
        known = self.inner.row_smoothness_after(self.change)
        return super().row_smoothness if known is None else known

    @cached_property
    def strong_convexity(self) -> Tensor:
        return self.at_least(self.inner.strong_convexity * self.change.least_stretch**2)

    @cached_property
    def total(self) -> Total:
        return _TransformedTotal(self.inner.pooled, self.change.to(torch.empty(0, dtype=torch.float64)))


@dataclass
class _TransformedTotal(Total):
    """The sum of the losses in z. It has no Hessian, since a method that takes one needs no change of variables."""

    inner: Total
    change: Substitution

    def __post_init__(self) -> None:
        self.width, self.eps, self.quadratic = self.inner.width, self.inner.eps, self.inner.quadratic
        self._sizes = self.change.absolute()

    def _forward(self, z: np.ndarray) -> np.ndarray:
        return self.change.forward(torch.from_numpy(z)).numpy()

    def gradient(self, x: np.ndarray) -> Gradient:
        found = self.inner.gradient(self._forward(x))
        vector, terms = torch.from_numpy(found.vector), torch.from_numpy(found.terms)
        return Gradient(self.change.adjoint(vector).numpy(), self._sizes.adjoint(terms).numpy(), found.value)

    def slopes(self, x: np.ndarray, direction: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        return self.inner.slopes(self._forward(x), self._forward(direction), lengths)

    def hessian(self, x: np.ndarray, moved: np.ndarray | None = None) -> Hessian:
        raise NotImplementedError
