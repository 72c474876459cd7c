"""The problems that MT-PDHG solves, each as min_X max_Y F(X) + Σ_s ⟨K_s X, y_s⟩ − R_s*(y_s).

Arrays called `due`, `steps` or `radii` have one entry for each dual block s, and are the same in every process.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from fedpd.network.network import Network


@dataclass(frozen=True)
class Sliding:
    """The sequences of Algorithm 3: η·β_t and λ_t."""

    inertia: np.ndarray
    weights: np.ndarray


class Saddle(ABC):
    """A saddle-point problem, with the two updates of Algorithm 1 and the constants that their steps need."""

    network: Network
    levels: np.ndarray
    """The level of each block."""
    gain: float = 1.0
    """The factor 1 / σ⁺_min(K_s), which turns a_s into a bound on ‖y_s‖."""
    smoothness: float = 0.0
    """The smoothness L of F, or 0 if it has none."""
    convexity: float = 0.0
    """The strong convexity μ of F, or 0."""
    ridge: float = 0.0
    """The weight of F's l2 term, which may spare an intercept."""
    ridge_excess: float = 0.0
    """The curvature of the l2 term beyond `ridge`, if F has kinks and so no L."""
    exact: bool = False
    """Whether `descend` needs no inner steps."""
    may_stand_still: bool = False
    """Whether X or Y can rest for a whole epoch only because η is far off, as Y does until X meets a constraint."""
    warm: Tensor | None = None
    """What `descend` goes on from, if it solves its problem by a method with a state. The algorithm stores it."""

    @abstractmethod
    def start(self) -> Tensor:
        """The first X."""

    @abstractmethod
    def estimate(self, x: Tensor) -> tuple[np.ndarray | None, float]:
        """Estimates of each a_s, if the problem has them, and of the η that balances X and Y."""

    def norms(self, y: Tensor) -> np.ndarray:
        """The norm of each y_s, which its own agent knows. Only problems with a_s need it."""
        raise NotImplementedError

    def error(self, x: Tensor, y: Tensor, eta: float) -> float | None:
        """How far a pair is from optimal, if that is cheap to tell."""
        return None

    def rows(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor | None]:
        """The answer and the multiplier, in the problem's terms."""
        return x, None

    @abstractmethod
    def zeros(self) -> Tensor:
        """The first Y."""

    @abstractmethod
    def squared_norm(self, group: np.ndarray) -> float:
        """A bound on κ² for the blocks of a mask, stacked."""

    @abstractmethod
    def ascend(
        self, y: Tensor, x: Tensor, due: np.ndarray, steps: np.ndarray, radii: np.ndarray | None, weight: float
    ) -> Tensor:
        """Take the dual step (5b) for the blocks that are due. x is X̃, to be divided by `weight`, the Σθ."""

    @abstractmethod
    def adjoint(self, y: Tensor, due: np.ndarray) -> Tensor:
        """The sum of K_s* y_s over the blocks that are due; y is zero in the others."""

    @abstractmethod
    def descend(
        self, x: Tensor, anchors: list[tuple[float, Tensor]], pull: Tensor, sliding: Sliding
    ) -> tuple[Tensor, Tensor]:
        """Minimize (6) from x, and give (X, X̂). `anchors` are the pairs (η_s, X^{k − r_s}), and `pull` is K*Y."""

    @abstractmethod
    def distances(self, x: Tensor, y: Tensor) -> list[float]:
        """The norms of a primal and of a dual difference."""
