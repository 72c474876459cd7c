"""A consensus problem as a saddle-point problem, in the paper's hierarchical or decentralized setting."""

import math
from abc import abstractmethod
from functools import partial

import numpy as np
import torch
from torch import Tensor

from fedpd.algorithms.momentum import blend
from fedpd.algorithms.mt_pdhg.saddle import Saddle, Sliding
from fedpd.functions.linalg import dot
from fedpd.network.hierarchy import Hierarchy
from fedpd.network.network import Network
from fedpd.problems.consensus import Consensus

EXACT_UP_TO = 500
EVEN_SHARE = 0.2
"""The part of a client's mass that does not depend on its data."""


class Lifted(Saddle):
    """A consensus problem in the lifted space of section 4.1: a copy of x for each client, and K X = 0 at consensus.

    The norm weighs each client by its `mass`. With `entropy`, D is the Kullback-Leibler divergence on the simplex.
    """

    descendants: np.ndarray
    """The number of clients whose disagreement each block measures."""

    def __init__(self, problem: Consensus, network: Network, mass: Tensor, entropy: bool, exact: bool) -> None:
        self.problem, self.network, self.mass, self.entropy = problem, network, mass, entropy
        self.exact = exact and problem.quadratic and not problem.composite and problem.width <= EXACT_UP_TO
        self.smoothness = network.max(problem.smoothness) if problem.smooth else 0.0
        if exact and problem.hinged:
            most = int(network.max(problem.sizes.to(problem.dtype)))
            if most <= max(100 * problem.rows_each, 1e7 / network.size):  # the multipliers are padded to that
                self.exact, self.warm = True, problem.zeros(most)
        self.ridge = problem.losses.ridge
        self.ridge_excess = 0.0 if problem.smooth else problem.losses.ridge_excess
        self.convexity = self.ridge if problem.strongly_convex and not entropy else 0.0
        self.extent = network.size * (problem.regularizer.radius or 0.0) ** 2 / 2
        """The bound D^X for a start at zero, or 0 without a radius."""

    def start(self) -> Tensor:
        return self.problem.start()

    def estimate(self, x: Tensor) -> tuple[np.ndarray, float]:
        """Estimates of each a_s, and of η ≈ ‖Y*‖ / ‖X*‖.

        ‖x*‖ is guessed from how far the first subgradients would have to go to cancel f.
        """
        gradient, size = self.problem.gradient(x), self.network.size
        (value, squares), dissimilarity = self.network.traffic.at_once(
            lambda: self.network.totals(self.mass * self.problem.value(x), self.mass * dot(gradient, gradient)),
            lambda: self.dissimilarity(gradient),
        )
        floor = 1e-2 * math.sqrt(squares / len(self.levels)) or 1.0
        similarity = np.maximum(dissimilarity, floor)
        guess = 10 * abs(value) / math.sqrt(size * squares) if value and squares else 1.0
        distance = min(guess, self.problem.regularizer.radius or math.inf)
        return similarity, float(np.linalg.norm(similarity)) / (distance * math.sqrt(size))

    def papers_eta(self, radii: np.ndarray, groups: np.ndarray) -> float:
        """The η of Corollary 3.3, Σ κ_s √D_s^y · √(8 / (3 D^X)). The blocks of a group count as one."""
        masks = (groups == group for group in np.unique(groups))
        total = sum(math.sqrt(self.squared_norm(mask) * float(radii[mask] @ radii[mask]) / 2) for mask in masks)
        return total * math.sqrt(8 / (3 * self.extent))

    @abstractmethod
    def apply(self, x: Tensor, due: np.ndarray) -> Tensor:
        """The product K_s X for the blocks that are due, and zero for the others."""

    @abstractmethod
    def spread(self, values: np.ndarray, like: Tensor) -> Tensor:
        """One value for each block, in a shape that multiplies Y."""

    @abstractmethod
    def dissimilarity(self, gradient: Tensor) -> np.ndarray:
        """An estimate of a_s, from the clients' subgradients at one point."""

    def ascend(
        self, y: Tensor, x: Tensor, due: np.ndarray, steps: np.ndarray, radii: np.ndarray | None, weight: float
    ) -> Tensor:
        y = y.addcmul(self.spread(steps, x), self.apply(x, due))
        if radii is None:
            return y
        return y * self.spread(radii / np.maximum(self.norms(y), radii), x)

    def descend(
        self, x: Tensor, anchors: list[tuple[float, Tensor]], pull: Tensor, sliding: Sliding
    ) -> tuple[Tensor, Tensor]:
        eta = sum(share for share, _ in anchors)
        pull = -pull
        for share, anchor in anchors:
            pull.add_(_log(anchor) if self.entropy else anchor, alpha=share)
        if self.warm is not None:
            x, self.warm = self.problem.minimize_hinge(pull, eta, self.warm)
            return x, x
        if self.exact:
            x = self.problem.minimize(pull, eta)
            return x, x
        if not self.entropy:
            return self.problem.slide(x, pull, eta, sliding.inertia, sliding.weights)  # Algorithm 3
        mean = torch.zeros_like(x)  # Algorithm 3 on the simplex, with p for η·β_t
        for p, weight in zip(sliding.inertia, sliding.weights / sliding.weights.sum(), strict=True):
            x = ((pull + p * _log(x) - self.problem.gradient(x)) / (p + eta)).softmax(1)
            mean += weight * x
        return x, mean

    def distances(self, x: Tensor, y: Tensor) -> list[float]:
        squares = self.network.totals(self.mass * dot(x, x), self.mass * dot(y.flatten(1), y.flatten(1)))
        return [math.sqrt(each) for each in squares]


def _log(x: Tensor) -> Tensor:
    return x.clamp(min=torch.finfo(x.dtype).tiny).log()


class Hierarchical(Lifted):
    """The hierarchical setting, in which K_s compares the means of the children of agent s, as in (19).

    y_s is kept as K_s* y_s, in the norm that this gives it. Then K_s is the projection Π_s, with κ_s = 1, and on an
    even tree the iterates are the paper's. The projections are orthogonal to each other, so any stack of them has norm
    1.
    """

    def __init__(self, problem: Consensus, network: Network, entropy: bool = False, exact: bool = False) -> None:
        mass = problem.losses.mass  # so that a client with a hundred times the rows does not need far more inner steps
        mass = blend(EVEN_SHARE, torch.ones_like(mass), mass * network.size / network.totals(mass)[0])
        lifted = partial(super().__init__, problem.divided(mass), network, mass, entropy, exact)
        self.tree: Hierarchy = network.traffic.at_once(lifted, partial(Hierarchy, network, mass))[1]
        self.levels, self.descendants = self.tree.levels, self.tree.descendants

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
    """The decentralized setting, in which K = I − W. Client s keeps y_s, for the row s."""

    def __init__(self, problem: Consensus, network: Network, entropy: bool = False, exact: bool = False) -> None:
        super().__init__(problem, network, problem.zeros(1) + 1, entropy, exact)
        self.levels = np.zeros(network.size, dtype=int)
        self.descendants = np.full(network.size, network.size)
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
        hosted = self.network.hosted
        norms = torch.zeros(self.network.size, dtype=torch.float64)
        norms[hosted.start : hosted.stop] = y.norm(dim=1).cpu()
        return self.network.transport.sum(norms).numpy()

    def dissimilarity(self, gradient: Tensor) -> np.ndarray:
        """An estimate of a_s that is one number for all blocks, as in Corollary 4.1."""
        deviation = gradient - self.network.sum(gradient) / self.network.size
        return np.full(self.network.size, math.sqrt(self.network.totals(dot(deviation, deviation))[0]))
