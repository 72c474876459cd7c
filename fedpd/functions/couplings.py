"""The public term h of the coupled form."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from fedpd.functions.changed_terms import prox_by_entry
from fedpd.functions.losses import Loss, finite_curvature
from fedpd.functions.regularizer import Proximable


class Coupling(ABC):
    conjugate_convexity: float = 0.0
    """The strong convexity of h*: one over the smoothness of h."""
    conjugate_smoothness: float = math.inf
    """The smoothness of h*: one over the strong convexity of h."""

    @abstractmethod
    def value(self, z: Tensor) -> float:
        """h(z), without the part that is a constraint."""

    def projected(self, z: Tensor) -> Tensor | None:
        """The point nearest to z in the domain of h, or None if the domain is everything."""
        return None

    @abstractmethod
    def prox(self, z: Tensor, step: float | Tensor) -> Tensor:
        """The prox of step · h, for each row. The step is a number, or a column."""

    def prox_conjugate(self, v: Tensor, step: float | Tensor) -> Tensor:
        """The prox of step · h*, by Moreau's identity."""
        nearest = self.prox(v / step, 1 / step)
        return v.addcmul(nearest, step, value=-1) if isinstance(step, Tensor) else v.sub(nearest, alpha=step)

    def conjugate_gradient(self, lam: Tensor) -> Tensor:
        """∇h*, if `conjugate_smoothness` is finite."""
        raise NotImplementedError

    def scaled(self, factors: Tensor) -> "Coupling":
        """The h for matrices whose rows are multiplied by these factors: h(z / factors)."""
        raise NotImplementedError


class LossCoupling(Coupling):
    """h(z) = Σ_j weight_j ℓ(z_j + offset_j, y_j), and with `nonnegative` subject to z + offset ≥ 0.

    A weight that is the same for all rows is a number. With K outputs, z has the K entries of each row in turn.
    """

    def __init__(
        self,
        loss: Loss,
        target: Tensor,
        weight: float | Tensor,
        nonnegative: bool = False,
        offset: Tensor | None = None,
    ) -> None:
        self.loss = loss
        self.target = target
        self.weight = weight
        self.nonnegative = nonnegative
        self.offset = offset
        self.smooth = loss.smooth and not nonnegative
        self.conjugate_convexity, self.conjugate_smoothness = self._constants(weight)

    def _constants(self, weight: float | Tensor) -> tuple[float, float]:
        least, most = (weight, weight) if isinstance(weight, float) else map(float, weight.aminmax())
        convexity = 1 / (most * self.loss.curvature_bound()) if self.smooth else 0.0
        return convexity, 1 / least if self.loss.quadratic else math.inf

    def to(self, like: Tensor) -> "LossCoupling":
        weight = self.weight if isinstance(self.weight, float) else self.weight.to(like)
        offset = None if self.offset is None else self.offset.to(like)
        return LossCoupling(self.loss, self.target.to(like), weight, self.nonnegative, offset)

    def with_loss(self, loss: Loss) -> "LossCoupling":
        return LossCoupling(loss, self.target, self.weight, self.nonnegative, self.offset)

    def scaled(self, factors: Tensor) -> Coupling:
        """The factors of one row's outputs must be equal."""
        other = ScaledLoss(self, factors)
        other.conjugate_convexity, other.conjugate_smoothness = self._constants(other.step_factors * self.weight)
        return other

    @property
    def weights(self) -> Tensor:
        return torch.ones_like(self.target) * self.weight

    def shifted(self, z: Tensor) -> Tensor:
        """The predictions as the loss takes them: with the offset, or with an axis for the outputs."""
        if self.loss.outputs > 1:
            return z.unflatten(-1, (-1, self.loss.outputs))
        return z if self.offset is None else z + self.offset

    def value(self, z: Tensor) -> float:
        values = self.loss.value(self.shifted(z), self.target)
        return self.weight * float(values.sum()) if isinstance(self.weight, float) else float(self.weight @ values)

    def slopes(self, z: Tensor) -> Tensor:
        """ℓ′ without the weights, with a column for each output."""
        return self.loss.derivative(self.shifted(z), self.target).view(len(self.target), -1)

    def gradient(self, z: Tensor) -> Tensor:
        """∇h(z)."""
        return (self.slopes(z) * self.weights[:, None]).flatten()

    def curvatures(self, z: Tensor) -> Tensor:
        """The diagonal of ℓ″ without the weights, with a column for each output.

        A loss of a number may be flat far from its target, as Huber's is. So it gets at least the slope of the chord
        of ℓ′ from there to the target. A loss with a kink gets that of a chord of the mean length.
        """
        loss, y, z = self.loss, self.target, self.shifted(z)
        if loss.outputs > 1:
            return z.softmax(1) * (1 - z.softmax(1))
        if not loss.smooth:
            return (loss.derivative(z, y).abs() / (z - y).abs().mean()).nan_to_num(0, 0)[:, None]
        bent = finite_curvature(loss, z, y).abs()
        if loss.target == "number" and not loss.quadratic:
            distance = (z - y).abs()
            bent = bent.maximum((loss.derivative(z, y).abs() / distance.maximum(distance.median())).nan_to_num(0, 0))
        return bent[:, None]

    def projected(self, z: Tensor) -> Tensor | None:
        return self._argument(self.shifted(z).clone()) if self.nonnegative else None

    def _argument(self, predictions: Tensor) -> Tensor:
        """The z for the nearest predictions that are allowed."""
        if self.loss.outputs > 1:
            return predictions.flatten(-2)
        if self.nonnegative:
            predictions.clamp_(min=0)
        return predictions if self.offset is None else predictions - self.offset

    def prox(self, z: Tensor, step: float | Tensor) -> Tensor:
        """The step may also have an entry for each row of the data."""
        prox = type(self.loss).prox
        if not prox.__module__.startswith("fedpd."):  # a plugin's may want one number as its step
            if isinstance(self.weight, Tensor) or (isinstance(step, Tensor) and step.shape[-1] > 1):
                prox = Loss.prox
            elif isinstance(step, Tensor):
                return _by_row(self.prox, z, step)
        return self._argument(prox(self.loss, self.shifted(z), self.target, step * self.weight))

    def conjugate_gradient(self, lam: Tensor) -> Tensor:
        return self._argument(self.target + lam / self.weight)


class ScaledLoss(Coupling):
    """h(z / factors), for a loss h."""

    def __init__(self, inner: LossCoupling, factors: Tensor) -> None:
        self.inner, self.factors = inner, factors
        self.step_factors = factors[:: inner.loss.outputs] ** -2

    def value(self, z: Tensor) -> float:
        return self.inner.value(z / self.factors)

    def prox(self, z: Tensor, step: float | Tensor) -> Tensor:
        return self.inner.prox(z / self.factors, step * self.step_factors) * self.factors

    def conjugate_gradient(self, lam: Tensor) -> Tensor:
        return self.inner.conjugate_gradient(lam * self.factors) * self.factors


class Limits(Coupling):
    """The constraint low ≤ z ≤ high."""

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.low, self.high = low, high
        if low.equal(high):
            self.conjugate_smoothness = 0.0

    def value(self, z: Tensor) -> float:
        return 0.0

    def projected(self, z: Tensor) -> Tensor:
        return self.prox(z, 0.0)

    def prox(self, z: Tensor, step: float | Tensor) -> Tensor:
        return z.clamp(self.low, self.high)

    def conjugate_gradient(self, lam: Tensor) -> Tensor:
        return self.low.expand_as(lam)

    def scaled(self, factors: Tensor) -> "Limits":
        return Limits(self.low * factors, self.high * factors)


class GivenCoupling(Coupling):
    """A caller's own h, as h(z / factors). The factors may differ only if h acts on each row alone."""

    def __init__(self, term: Proximable, factors: Tensor | None = None) -> None:
        self.term, self.factors = term, factors

    def value(self, z: Tensor) -> float:
        nearest = self.projected(z)
        return float(self.term.value(nearest if self.factors is None else nearest / self.factors))

    def projected(self, z: Tensor) -> Tensor:
        return self._prox(z.clone(), 1e-12)

    def prox(self, z: Tensor, step: float | Tensor) -> Tensor:
        return _by_row(self._prox, z, step)

    def _prox(self, z: Tensor, step: float) -> Tensor:
        if self.factors is None:
            return self.term.prox(z, step)
        steps = step / self.factors.double().square()
        return prox_by_entry(self.term.prox, z / self.factors, steps) * self.factors

    def scaled(self, factors: Tensor) -> "GivenCoupling":
        return GivenCoupling(self.term, factors)


def _by_row(prox: Callable[[Tensor, float], Tensor], z: Tensor, step: float | Tensor) -> Tensor:
    rows = z.reshape(-1, z.shape[-1]).clone()  # a caller's prox may work in place
    steps = step.flatten().tolist() if isinstance(step, Tensor) else [step] * len(rows)
    return torch.stack([prox(row, own) for row, own in zip(rows, steps, strict=True)]).view_as(z)
