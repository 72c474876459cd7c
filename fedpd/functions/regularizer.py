"""The proximable term g."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True)
class Regularizer:
    """g(x) = l1·‖w‖₁, subject to ‖w‖ ≤ radius. It acts on each row of x.

    w is x without its last `free` entries, which hold an intercept that goes unpenalized.
    """

    l1: float = 0.0
    radius: float | None = None
    free: int = 0

    def __bool__(self) -> bool:
        return self.l1 > 0 or self.radius is not None

    def shared(self, clients: int) -> "Regularizer":
        """g / n."""
        return replace(self, l1=self.l1 / clients)

    def _weights(self, x: Tensor) -> Tensor:
        return x[..., : x.shape[-1] - self.free]

    def value(self, x: Tensor) -> Tensor:
        """g on its domain."""
        return self.l1 * self._weights(x).abs().sum(-1)

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        """argmin_u step·g(u) + ½‖u − x‖². `step` is a number, or a column with one for each row."""
        if not self:
            return x
        x = x.clone()
        w = self._weights(x)
        if self.l1:
            threshold = torch.as_tensor(step * self.l1, dtype=x.dtype, device=x.device)
            w -= w.clamp(-threshold, threshold)
        if self.radius is not None:
            w /= (w.norm(dim=-1, keepdim=True) / self.radius).clamp(min=1)
        return x

    def project(self, x: Tensor) -> Tensor:
        """The nearest point of the domain of g."""
        return self.prox(x, 0.0)
