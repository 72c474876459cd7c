"""The hosted clients' losses added up at one common model, for the methods and proofs that work on sums."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from fedpd.functions.linalg import Matrix
from fedpd.functions.whitening import EPS


@dataclass(frozen=True)
class Gradient:
    vector: np.ndarray
    terms: np.ndarray
    """The size of the terms that were added up in each entry. It tells a small slope from a rounding error."""
    value: float
    """The value of the function itself."""


class Hessian(ABC):
    idle_rows: int = 0
    """How many rows are known to add next to nothing."""

    @abstractmethod
    def matrix(self) -> np.ndarray: ...

    @abstractmethod
    def times(self, vectors: np.ndarray) -> np.ndarray:
        """H·V, with the digits that the matrix loses."""

    def corner(self, count: int, width: int) -> np.ndarray:
        """The last `count` rows and columns, of `width`."""
        return self.times(np.eye(width, count, count - width))[-count:]

    def pinned(self) -> "Hessian":
        """This Hessian with curvature for the rise in every class that softmax ignores. Newton's step is the same."""
        return self

    def to_send(self) -> "Hessian":
        """This Hessian as it may leave a site, without what it would tell of a small cell."""
        return self

    def diagonal(self) -> np.ndarray | None:
        """The diagonal, or None if it costs as much as the matrix."""
        return None


class Blurred(Hessian):
    """A Hessian as an organisation sends it, without what the exact one would tell of a small cell."""

    @abstractmethod
    def error(self, basis: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """What has been added, in the coordinates of `basis`; or what would hide other `weights` of the same rows."""


class Cells(ABC):
    """The combinations of categories in an organisation's rows. `sites/small_cells.py` hides those with few rows."""

    weighted: bool
    """Whether some site blurs even the Hessian of least squares, for its rows' weights. No step is exact then."""

    @abstractmethod
    def take(self, rows: np.ndarray) -> "Cells":
        """The cells of some of the rows."""

    @abstractmethod
    def levels(self) -> list[np.ndarray]:
        """Each row's level in each categorical column."""

    @abstractmethod
    def blurred(self, exact: Hessian, rows: Matrix, weights: np.ndarray, centred: bool) -> Blurred | None:
        """The Hessian Σ_j weights_j a_j a_jᵀ as it may be sent, or None if no cell is small."""

    @abstractmethod
    def variance_noise(self, added: np.ndarray, count: int) -> np.ndarray:
        """Secret errors for the site's corrections of so many variances, after it has `added` this to its Hessian."""


class Total(ABC):
    """A sum of losses as a function of one model. Arguments and results are NumPy arrays in float64."""

    width: int
    eps: float = EPS
    """The precision of the arithmetic."""
    quadratic: bool = False
    looks_ahead: bool = False
    """Whether `hessian` makes use of the last step."""
    samples: int = 0
    """The number of a module's rows, if that is known."""

    @abstractmethod
    def gradient(self, x: np.ndarray) -> Gradient: ...

    def value(self, x: np.ndarray) -> float:
        return self.gradient(x).value

    @abstractmethod
    def hessian(self, x: np.ndarray, moved: np.ndarray | None = None) -> Hessian:
        """The Hessian at x. With the last step as `moved`, it may add the curvature that such a step would meet."""

    def typical_hessian(self, x: np.ndarray) -> Hessian:
        """A Hessian that stands for the whole way from the start x, even if the loss is flat there."""
        return self.hessian(x)

    def slopes(self, x: np.ndarray, direction: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """The derivative along `direction`, at each x + length·direction."""
        return np.array([self.gradient(x + length * direction).vector @ direction for length in lengths])
