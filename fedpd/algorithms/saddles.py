"""The problems that MT-PDHG solves, each as min_X max_Y F(X) + Σ_s ⟨K_s X, y_s⟩ − R_s*(y_s).

Arrays called `due`, `steps` or `radii` have one entry for each dual block s, and are the same in every process.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fedpd.functions.linalg import dot
from fedpd.network.hierarchy import Hierarchy
from fedpd.network.network import Network
from fedpd.problems.consensus import Consensus


@dataclass(frozen=True)
class Sliding:
    """The sequences of Algorithm 3: η·β_t and λ_t."""

    inertia: np.ndarray
    weights: np.ndarray


class Saddle(ABC):
    levels: np.ndarray
    """The level of each block."""

    @abstractmethod
    def zeros(self) -> Tensor:
        """The first Y."""

    @abstractmethod
    def squared_norm(self, group: np.ndarray) -> float:
        """A bound on κ² for the blocks of a mask, stacked."""

    @abstractmethod
    def ascend(self, y: Tensor, x: Tensor, due: np.ndarray, steps: np.ndarray, radii: np.ndarray) -> Tensor:
        """(5b) for the blocks that are due."""

    @abstractmethod
    def adjoint(self, y: Tensor, due: np.ndarray) -> Tensor:
        """Σ K_s* y_s over the blocks that are due; y is zero in the others."""

    @abstractmethod
    def descend(
        self, x: Tensor, anchors: list[tuple[float, Tensor]], pull: Tensor, sliding: Sliding
    ) -> tuple[Tensor, Tensor]:
        """(X, X̂) for (6), from x. `anchors` are the pairs (η_s, X^{k − r_s}), and `pull` is K*Y."""

    @abstractmethod
    def distances(self, x: Tensor, y: Tensor) -> list[float]:
        """The norms of a primal and of a dual difference."""


class Lifted(Saddle):
    """A consensus problem in the lifted space of section 4.1: a copy of x for each client, and K X = 0 at consensus."""

    def __init__(self, problem: Consensus, network: Network) -> None:
        self.problem, self.network = problem, network

    @abstractmethod
    def apply(self, x: Tensor, due: np.ndarray) -> Tensor:
        """K_s X for the blocks that are due, and zero for the others."""

    @abstractmethod
    def spread(self, values: np.ndarray, like: Tensor) -> Tensor:
        """One value for each block, in a shape that multiplies Y."""

    @abstractmethod
    def norms(self, y: Tensor) -> np.ndarray:
        """Each ‖y_s‖, which its own agent knows."""

    @abstractmethod
    def dissimilarity(self, gradient: Tensor) -> np.ndarray:
        """An estimate of a_s, from the clients' subgradients at one point."""

    gain: float = 1.0
    """1 / σ⁺_min(K_s), which turns a_s into a bound on ‖y_s‖."""

    def ascend(self, y: Tensor, x: Tensor, due: np.ndarray, steps: np.ndarray, radii: np.ndarray) -> Tensor:
        y = y.addcmul(self.spread(steps, x), self.apply(x, due))
        if np.isinf(radii).all():
            return y
        return y * self.spread(radii / np.maximum(self.norms(y), radii), x)

    def descend(
        self, x: Tensor, anchors: list[tuple[float, Tensor]], pull: Tensor, sliding: Sliding
    ) -> tuple[Tensor, Tensor]:
        pull = -pull
        for eta, anchor in anchors:
            pull.add_(anchor, alpha=eta)
        return self.problem.slide(x, pull, sum(eta for eta, _ in anchors), sliding.inertia, sliding.weights)

    def distances(self, x: Tensor, y: Tensor) -> list[float]:
        return [math.sqrt(squares) for squares in self.network.totals(dot(x, x), dot(y.flatten(1), y.flatten(1)))]


class Hierarchical(Lifted):
    """K_s compares the means of the children of agent s, as in (19).

    y_s is kept as K_s* y_s, in the norm that this gives it. Then K_s is the projection Π_s, with κ_s = 1, and on an even
    tree the iterates are the paper's. The projections are orthogonal to each other, so any stack of them has norm 1.
    """

    def __init__(self, problem: Consensus, network: Network) -> None:
        super().__init__(problem, network)
        self.tree: Hierarchy = network.keep("hierarchy", lambda: Hierarchy(network))
        self.levels = self.tree.levels

    def zeros(self) -> Tensor:
        return self.problem.zeros(self.tree.above.shape[1], self.problem.width)

    def squared_norm(self, group: np.ndarray) -> float:
        return 1.0

    def apply(self, x: Tensor, due: np.ndarray) -> Tensor:
        return self.tree.contrasts(x, due)

    def adjoint(self, y: Tensor, due: np.ndarray) -> Tensor:
        return y.sum(1)  # the way down is metered with the way up

    def spread(self, values: np.ndarray, like: Tensor) -> Tensor:
        return self.tree.spread(values, like)

    def norms(self, y: Tensor) -> np.ndarray:
        return self.tree.norms(y)

    def dissimilarity(self, gradient: Tensor) -> np.ndarray:
        return self.norms(self.apply(gradient, np.full(self.tree.agents, True)))


class Decentralized(Lifted):
    """K = I − W. Client s keeps y_s, for the row s."""

    def __init__(self, problem: Consensus, network: Network) -> None:
        super().__init__(problem, network)
        self.levels = np.zeros(network.size, dtype=int)
        self.gain = 1 / network.spectrum.low

    def zeros(self) -> Tensor:
        return self.problem.zeros()

    def squared_norm(self, group: np.ndarray) -> float:
        rows = self.network.graph.gossip[group]
        return min(self.network.spectrum.high**2, float(np.square(rows.data).sum())) or 1.0

    def apply(self, x: Tensor, due: np.ndarray) -> Tensor:
        return self.network.gossip_to(x, due)

    def adjoint(self, y: Tensor, due: np.ndarray) -> Tensor:
        return self.network.gossip_from(y, due)

    def spread(self, values: np.ndarray, like: Tensor) -> Tensor:
        return self.network.own(values, like)

    def norms(self, y: Tensor) -> np.ndarray:
        hosted, norms = self.network.hosted, torch.zeros(self.network.size, dtype=torch.float64)
        norms[hosted.start : hosted.stop] = y.norm(dim=1).cpu()
        return self.network.transport.sum(norms).numpy()

    def dissimilarity(self, gradient: Tensor) -> np.ndarray:
        """Corollary 4.1: one number for all blocks."""
        deviation = gradient - self.network.sum(gradient) / self.network.size
        return np.full(self.network.size, math.sqrt(self.network.totals(dot(deviation, deviation))[0]))
