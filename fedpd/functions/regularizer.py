"""The proximable term g."""

from dataclasses import dataclass, replace
from typing import ClassVar, Literal, Protocol, runtime_checkable

import torch
from torch import Tensor

Domain = Literal["all", "nonnegative", "simplex"]


@runtime_checkable
class Proximable(Protocol):
    """A convex function of a vector."""

    def value(self, x: Tensor) -> Tensor | float: ...

    def prox(self, x: Tensor, step: float) -> Tensor:
        """argmin_u step·g(u) + ½‖u − x‖²."""


class RowTerm(Protocol):
    """A convex function for each row. It is false if all are zero."""

    def __bool__(self) -> bool: ...

    def value(self, x: Tensor) -> Tensor: ...

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Regularizer:
    """g(x) = l1·‖w‖₁, subject to ‖w‖ ≤ radius and w in `domain`. It acts on each row of x.

    w is x without its last `free` entries, which hold an intercept that goes unpenalized.
    """

    opaque: ClassVar[bool] = False
    """Whether g is known only by its `value` and `prox`."""
    l1: float = 0.0
    radius: float | None = None
    free: int = 0
    domain: Domain = "all"

    def __bool__(self) -> bool:
        return self.l1 > 0 or self.ties_weights or self.domain != "all"

    @property
    def ties_weights(self) -> bool:
        """Whether g may act on the weights together, and not on each alone."""
        return self.opaque or self.radius is not None or self.domain == "simplex"

    def shared(self, clients: int) -> "Regularizer":
        """One client's share of the term: g / n."""
        return replace(self, l1=self.l1 / clients)

    def _weights(self, x: Tensor) -> Tensor:
        return x[..., : x.shape[-1] - self.free]

    def value(self, x: Tensor) -> Tensor:
        """The value of g for each row of x, which is taken to lie in its domain."""
        return self.l1 * self._weights(x).abs().sum(-1)

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        """argmin_u step·g(u) + ½‖u − x‖². `step` is a number, or has one for each row or each entry."""
        if not self:
            return x
        x = x.clone()
        w = self._weights(x)
        if self.domain == "simplex":  # where the l1 norm is constant
            ranked = w.sort(descending=True).values.cumsum(-1) - 1
            w -= (ranked / torch.arange(1, w.shape[-1] + 1, device=x.device)).amax(-1, keepdim=True)
        if self.domain != "all":
            w.clamp_(min=0)
        if self.l1 and self.domain != "simplex":
            threshold = torch.as_tensor(step * self.l1, dtype=x.dtype, device=x.device)
            threshold = threshold[..., : w.shape[-1]] if threshold.ndim else threshold
            w -= w.clamp(-threshold, threshold)
        if self.radius is not None:
            w /= (w.norm(dim=-1, keepdim=True) / self.radius).clamp(min=1)
        return x

    def project(self, x: Tensor) -> Tensor:
        """The nearest point of the domain of g."""
        return self.prox(x, 0.0)
