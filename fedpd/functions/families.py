"""The losses that are negative log-likelihoods, with what a generalized linear model says of each.

z is the linear predictor, y the target as the loss takes it, and w a row's precision weight. The formulas are those of
McCullagh and Nelder, Generalized Linear Models (1989), with the constants that statsmodels keeps in a likelihood.
"""

from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from fedpd.functions.cox import Cox
from fedpd.functions.losses import Logistic, Loss, Poisson, Softmax, Squared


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
        """In −z, it is y times the Poisson loss for the count 1/y."""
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


class Family:
    name: ClassVar[str]
    ratio: ClassVar[str | None] = None
    """What exp(coefficient) is called."""
    has_dispersion: ClassVar[bool] = False
    """Whether the variance has a factor that must be estimated."""

    def __init__(self, loss: Loss) -> None:
        self.loss = loss

    def mean(self, z: np.ndarray) -> np.ndarray:
        """What is predicted for a number. For classes it is z itself."""
        return z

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
    name, has_dispersion = "gaussian", True

    def log_likelihood(self, z: np.ndarray, y: np.ndarray, w: np.ndarray, dispersion: float) -> np.ndarray:
        return -(w * (y - z) ** 2 / dispersion + np.log(2 * np.pi * dispersion / w)) / 2


class BinomialFamily(Family):
    name, ratio = "binomial", "odds_ratio"


class MultinomialFamily(Family):
    name, ratio = "multinomial", "odds_ratio"


class ProportionFamily(BinomialFamily):
    """w is the number of trials."""

    def mean(self, z: np.ndarray) -> np.ndarray:
        return torch.from_numpy(z).sigmoid().numpy()

    def deviance(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 2 * (self._value(z, y) + _x_log_y(y, y) + _x_log_y(1 - y, 1 - y))

    def log_likelihood(self, z: np.ndarray, y: np.ndarray, w: np.ndarray, dispersion: float) -> np.ndarray:
        return _log_gamma(w + 1) - _log_gamma(w * y + 1) - _log_gamma(w - w * y + 1) - w * self._value(z, y)


class LogLinkFamily(Family):
    ratio = "rate_ratio"

    def mean(self, z: np.ndarray) -> np.ndarray:
        return np.exp(z.clip(max=300))


class PoissonFamily(LogLinkFamily):
    name = "poisson"

    def deviance(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 2 * (_x_log_y(y, y / self.mean(z)) - y + self.mean(z))

    def log_likelihood(self, z: np.ndarray, y: np.ndarray, w: np.ndarray, dispersion: float) -> np.ndarray:
        return -w * (self._value(z, y) + _log_gamma(y + 1))


class GammaFamily(LogLinkFamily):
    name, ratio, has_dispersion = "gamma", "mean_ratio", True

    def information(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.ones_like(z)

    def deviance(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        above = np.log(y) - z
        return 2 * (np.expm1(above) - above)

    def log_likelihood(self, z: np.ndarray, y: np.ndarray, w: np.ndarray, dispersion: float) -> np.ndarray:
        shape, ratio = w / dispersion, y / self.mean(z)
        return shape * (np.log(shape * ratio) - ratio) - _log_gamma(shape) - np.log(y)


class NegativeBinomialFamily(LogLinkFamily):
    name = "negative_binomial"
    loss: NegativeBinomial

    def information(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.mean(z) / (1 + self.loss.alpha * self.mean(z))

    def deviance(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        mean, size = self.mean(z), 1 / self.loss.alpha
        return 2 * (_x_log_y(y, y / mean) - (y + size) * np.log1p((y - mean) / (mean + size)))

    def log_likelihood(self, z: np.ndarray, y: np.ndarray, w: np.ndarray, dispersion: float) -> np.ndarray:
        size = 1 / self.loss.alpha
        return w * (_log_gamma(y + size) - _log_gamma(size) - _log_gamma(y + 1) - y * np.log(size) - self._value(z, y))


class CoxFamily(Family):
    """Its likelihood is a partial one, which has no deviance."""

    name, ratio = "cox", "hazard_ratio"


_FAMILIES: dict[type[Loss], type[Family]] = {
    Squared: GaussianFamily,
    Logistic: BinomialFamily,
    Softmax: MultinomialFamily,
    Proportion: ProportionFamily,
    Poisson: PoissonFamily,
    Gamma: GammaFamily,
    NegativeBinomial: NegativeBinomialFamily,
    Cox: CoxFamily,
}


def family_of(loss: Loss) -> Family | None:
    """None for a loss that is no likelihood, and for a plugin's."""
    return _FAMILIES[type(loss)](loss) if type(loss) in _FAMILIES else None


def _log_gamma(x: np.ndarray | float) -> np.ndarray:
    return torch.lgamma(torch.as_tensor(x, dtype=torch.float64)).numpy()


def _x_log_y(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return torch.xlogy(torch.from_numpy(x), torch.from_numpy(y)).numpy()
