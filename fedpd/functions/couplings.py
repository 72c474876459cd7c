"""The public term h of the coupled form."""

import math
from abc import ABC, abstractmethod

from torch import Tensor

from fedpd.functions.losses import Loss


class Coupling(ABC):
    conjugate_convexity: float = 0.0
    """The strong convexity of h*: one over the smoothness of h."""
    conjugate_smoothness: float = math.inf
    """The smoothness of h*: one over the strong convexity of h."""

    @abstractmethod
    def value(self, z: Tensor) -> float:
        """h(z), without the part that is a constraint."""

    def violation(self, z: Tensor) -> float | None:
        """The relative distance of z from the domain of h, or None if the domain is everything."""
        return None

    @abstractmethod
    def prox(self, z: Tensor, step: float) -> Tensor:
        """The prox of step · h, for each row."""

    def prox_conjugate(self, v: Tensor, step: float) -> Tensor:
        """The prox of step · h*, by Moreau's identity."""
        return v.sub(self.prox(v / step, 1 / step), alpha=step)


class LossCoupling(Coupling):
    """h(z) = weight · Σ_j ℓ(z_j, y_j)."""

    def __init__(self, loss: Loss, target: Tensor, weight: float) -> None:
        self.loss, self.target, self.weight = loss, target, weight
        self.conjugate_convexity = 1 / (weight * loss.curvature_bound()) if loss.smooth else 0.0
        if loss.quadratic:
            self.conjugate_smoothness = self.conjugate_convexity

    def value(self, z: Tensor) -> float:
        return self.weight * float(self.loss.value(z, self.target).sum())

    def prox(self, z: Tensor, step: float) -> Tensor:
        return self.loss.prox(z, self.target, step * self.weight)
