"""The losses that are negative log-likelihoods, with what a generalized linear model says of each.

z is the linear predictor, y the target as the loss takes it, and w a row's precision weight. The formulas are those of
McCullagh and Nelder, Generalized Linear Models (1989), with the constants that statsmodels keeps in a likelihood.

To add a family to `problem=glm`, write its loss and its `Family` here, and list it in GLM_FAMILIES.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from fedpd.errors import FedpdError
from fedpd.functions.cox import Cox
from fedpd.functions.losses import Logistic, Loss, Poisson, Softmax, Squared

LARGEST_LOG = 50
"""The largest offset on a log scale. A larger one was meant as an exposure."""
INVERSE_LINKS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "identity": lambda z: z,
    "log": lambda z: np.exp(z.clip(max=300)),
    "logit": lambda z: torch.from_numpy(z).sigmoid().numpy(),
}
"""The mean for a linear predictor, by the name of the link. A stored model has that name."""


class Proportion(Loss):
    """log(1 + exp(z)) − yz, for a share y of successes."""

    target = "count"

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return -(y * torch.nn.functional.logsigmoid(z) + (1 - y) * torch.nn.functional.logsigmoid(-z))

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return (1 - y) * z.sigmoid() - y * (-z).sigmoid()

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        return z.sigmoid() * (-z).sigmoid()

    def curvature_bound(self) -> float:
        return 0.25

    def prox(self, v: Tensor, y: Tensor, step: float | Tensor) -> Tensor:
        """The prox, from the logistic loss's: this one is that of the label −1, less yz."""
        return Logistic().prox(v + step * y, -torch.ones_like(y), step)


class Gamma(Loss):
    """y·exp(−z) + z, for y > 0 with the mean exp(z). Steps are sized for a ratio y/mean of up to `largest_ratio`."""

    target = "count"
    largest_ratio = 1.0

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return y * (-z).exp() + z

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        return 1 - y * (-z).exp()

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        return y * (-z).exp()

    def curvature_bound(self) -> float:
        return max(5.0, self.largest_ratio)

    def prox(self, v: Tensor, y: Tensor, step: float | Tensor) -> Tensor:
        """The prox, from Poisson's: in −z, this loss is y times the Poisson loss for the count 1/y."""
        return -Poisson().prox(-v, 1 / y, step * y)


class NegativeBinomial(Loss):
    """(y + 1/α)·log(1 + α·exp(z)) − yz, for counts with the mean μ = exp(z) and the variance μ + αμ²."""

    target = "count"
    largest_count = 1.0

    def __init__(self, alpha: float) -> None:
        self.alpha = alpha

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return -(y + 1 / self.alpha) * torch.nn.functional.logsigmoid(-z - np.log(self.alpha)) - y * z

    def derivative(self, z: Tensor, y: Tensor) -> Tensor:
        odds = z + np.log(self.alpha)
        return odds.sigmoid() / self.alpha - y * (-odds).sigmoid()

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        odds = z + np.log(self.alpha)
        return (y + 1 / self.alpha) * odds.sigmoid() * (-odds).sigmoid()

    def curvature_bound(self) -> float:
        return min((self.largest_count + 1 / self.alpha) / 4, max(2.0, self.largest_count))

    def prox(self, v: Tensor, y: Tensor, step: float | Tensor) -> Tensor:
        """The prox, from the binomial one: in z + log α, this is the loss of y successes in y + 1/α trials."""
        trials, shift = y + 1 / self.alpha, float(np.log(self.alpha))
        return Proportion().prox(v + shift, y / trials, step * trials) - shift


@dataclass(frozen=True)
class Outcome:
    """What a family may know of the training rows, to make its loss."""

    y: np.ndarray
    """The hosted rows' targets, if they are numbers."""
    offset: np.ndarray | None
    largest: Callable[[float], float]
    """Gives the largest of a figure that each process has from its rows."""
    classes: list[Any] | None = None
    alpha: float | None = None

    def largest_count(self, model: str) -> float:
        """The largest count of all clients. With an offset, the mean that the model starts from counts too."""
        if self.y.min() < 0:
            raise FedpdError(f"{model} regression needs targets of 0 or more, and one is {self.y.min():g}.")
        start = 0 if self.offset is None else np.exp(min(self.offset.max(), LARGEST_LOG))
        return self.largest(float(max(self.y.max(), start)))


class Family:
    """A distribution of the target: its loss and link, and what standard errors and measures of fit need of it."""

    name: ClassVar[str]
    loss_type: ClassVar[type[Loss]]
    """The loss that is the family's negative log-likelihood."""
    link: ClassVar[str] = "identity"
    """The name of the link, among INVERSE_LINKS. Classes keep the identity, since they are scored by z itself."""
    by_class: ClassVar[bool] = False
    """Whether the target is a class."""
    default_data: ClassVar[str] = "diabetes"
    ratio: ClassVar[str | None] = None
    """What exp(coefficient) is called."""
    has_dispersion: ClassVar[bool] = False
    """Whether the variance has a factor that must be estimated."""

    def __init__(self, loss: Loss) -> None:
        self.loss = loss

    @classmethod
    def loss_for(cls, outcome: Outcome) -> Loss:
        """The loss for these targets. It refuses those that the family cannot have."""
        return cls.loss_type()

    def mean(self, z: np.ndarray) -> np.ndarray:
        return INVERSE_LINKS[self.link](z)

    def information(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The curvature that is expected under the model. With the canonical link it does not depend on y."""
        return self.loss.curvature(torch.from_numpy(z), torch.from_numpy(y)).numpy()

    def _value(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.loss.value(torch.from_numpy(z), torch.from_numpy(y)).numpy()

    def deviance(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Twice the loss above that of a perfect prediction."""
        return 2 * self._value(z, y)

    def log_likelihood(self, z: np.ndarray, y: np.ndarray, w: np.ndarray, dispersion: float) -> np.ndarray:
        return -w * self._value(z, y)


class GaussianFamily(Family):
    name = "gaussian"
    loss_type = Squared
    has_dispersion = True

    def log_likelihood(self, z: np.ndarray, y: np.ndarray, w: np.ndarray, dispersion: float) -> np.ndarray:
        return -(w * (y - z) ** 2 / dispersion + np.log(2 * np.pi * dispersion / w)) / 2


class BinomialFamily(Family):
    name = "binomial"
    loss_type: ClassVar[type[Loss]] = Logistic
    by_class = True
    default_data = "breast_cancer"
    ratio = "odds_ratio"


class MultinomialFamily(Family):
    name = "multinomial"
    loss_type = Softmax
    by_class = True
    default_data = "breast_cancer"
    ratio = "odds_ratio"

    @classmethod
    def loss_for(cls, outcome: Outcome) -> Loss:
        count = len(outcome.classes or ())
        return Softmax(count) if count > 2 else Logistic()


class ProportionFamily(BinomialFamily):
    """The binomial family for a share of successes, where w is the number of trials."""

    loss_type = Proportion
    link = "logit"
    by_class = False

    def deviance(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 2 * (self._value(z, y) + _x_log_y(y, y) + _x_log_y(1 - y, 1 - y))

    def log_likelihood(self, z: np.ndarray, y: np.ndarray, w: np.ndarray, dispersion: float) -> np.ndarray:
        return _log_gamma(w + 1) - _log_gamma(w * y + 1) - _log_gamma(w - w * y + 1) - w * self._value(z, y)


class PoissonFamily(Family):
    name = "poisson"
    loss_type = Poisson
    link = "log"
    default_data = "counts"
    ratio = "rate_ratio"

    @classmethod
    def loss_for(cls, outcome: Outcome) -> Loss:
        return count_loss(0.0, outcome.largest_count("Poisson"))

    def deviance(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 2 * (_x_log_y(y, y / self.mean(z)) - y + self.mean(z))

    def log_likelihood(self, z: np.ndarray, y: np.ndarray, w: np.ndarray, dispersion: float) -> np.ndarray:
        return -w * (self._value(z, y) + _log_gamma(y + 1))


class GammaFamily(Family):
    name = "gamma"
    loss_type = Gamma
    link = "log"
    ratio = "mean_ratio"
    has_dispersion = True

    @classmethod
    def loss_for(cls, outcome: Outcome) -> Loss:
        if outcome.y.min() <= 0:
            raise FedpdError(f"gamma regression needs targets above 0, and one is {outcome.y.min():g}.")
        start = 0 if outcome.offset is None else outcome.offset.clip(-100, 100)
        loss = Gamma()
        loss.largest_ratio = outcome.largest(float((outcome.y * np.exp(-start)).max()))
        return loss

    def information(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.ones_like(z)

    def deviance(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        above = np.log(y) - z
        return 2 * (np.expm1(above) - above)

    def log_likelihood(self, z: np.ndarray, y: np.ndarray, w: np.ndarray, dispersion: float) -> np.ndarray:
        shape, ratio = w / dispersion, y / self.mean(z)
        return shape * (np.log(shape * ratio) - ratio) - _log_gamma(shape) - np.log(y)


class NegativeBinomialFamily(Family):
    name = "negative_binomial"
    loss_type = NegativeBinomial
    link = "log"
    default_data = "counts"
    ratio = "rate_ratio"
    loss: NegativeBinomial

    @classmethod
    def loss_for(cls, outcome: Outcome) -> Loss:
        return count_loss(outcome.alpha or 0.0, outcome.largest_count("negative binomial"))

    def information(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.mean(z) / (1 + self.loss.alpha * self.mean(z))

    def deviance(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        mean, size = self.mean(z), 1 / self.loss.alpha
        return 2 * (_x_log_y(y, y / mean) - (y + size) * np.log1p((y - mean) / (mean + size)))

    def log_likelihood(self, z: np.ndarray, y: np.ndarray, w: np.ndarray, dispersion: float) -> np.ndarray:
        size = 1 / self.loss.alpha
        return w * (_log_gamma(y + size) - _log_gamma(size) - _log_gamma(y + 1) - y * np.log(size) - self._value(z, y))


class CoxFamily(Family):
    """Cox's partial likelihood, which has no deviance."""

    name = "cox"
    loss_type = Cox
    ratio = "hazard_ratio"


GLM_FAMILIES: dict[str, type[Family]] = {
    each.name: each
    for each in (GaussianFamily, BinomialFamily, MultinomialFamily, PoissonFamily, GammaFamily, NegativeBinomialFamily)
}
"""The values of `problem.family`."""


def family_of(loss: Loss) -> Family | None:
    """The family whose likelihood a loss is. Other losses have none, and nor has a plugin's."""
    families: list[type[Family]] = [*GLM_FAMILIES.values(), ProportionFamily, CoxFamily]
    for family in families:
        if type(loss) is family.loss_type:
            return family(loss)
    return None


def link_of(loss: Loss) -> str:
    """The name of the link under which a model with this loss predicts."""
    family = PoissonFamily if isinstance(loss, Poisson) else family_of(loss)
    return family.link if family else "identity"


def count_loss(alpha: float, largest_count: float) -> Loss:
    """The negative binomial loss, which at α = 0 is Poisson's."""
    loss = NegativeBinomial(alpha) if alpha else Poisson()
    loss.largest_count = largest_count
    return loss


def _log_gamma(x: np.ndarray | float) -> np.ndarray:
    return torch.lgamma(torch.as_tensor(x, dtype=torch.float64)).numpy()


def _x_log_y(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return torch.xlogy(torch.from_numpy(x), torch.from_numpy(y)).numpy()
