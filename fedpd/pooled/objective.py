"""A consensus problem as the methods on network-wide sums see it: the pooled objective, at one common model."""

import copy
from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike

from fedpd.functions.linalg import Matrix, copies, dense, to_numpy
from fedpd.functions.quadratic import penalized, penalty_change, project, value_at
from fedpd.functions.regularizer import Regularizer
from fedpd.functions.whitening import Whitening, split_flat, whiten
from fedpd.network.network import Network
from fedpd.problems.base import Problem, all_calls
from fedpd.problems.consensus import Consensus
from fedpd.problems.oracles.linear_total import LinearTotal
from fedpd.problems.oracles.total import Gradient, Hessian, Total
from fedpd.transport.base import ALONE, in_one_message

P = TypeVar("P", bound=Problem)


class PooledObjective:
    """The objective of all clients together, at one common model.

    Sums go up a spanning tree to the central client, which solves, and sends its answer down.
    Without a `network`, `total` holds all rows already. Oracle calls are counted in `problem`, if there is one.
    """

    def __init__(
        self, total: Total, g: Regularizer, network: Network | None = None, problem: Problem | None = None
    ) -> None:
        self.total, self.g, self._network, self._problem = total, g, network, problem
        self.l1 = g.l1 * penalized(g, total.width)
        self.bounded = g.ties_weights or g.domain != "all"

    def over(self, total: Total, g: Regularizer | None = None) -> "PooledObjective":
        """The objective of other losses, and perhaps another g, on the same network."""
        return PooledObjective(total, self.g if g is None else g, self._network, self._problem)

    @property
    def hosted_share(self) -> float:
        """This process's share of all clients, and so of the l2 term."""
        return len(self._network.hosted) / self._network.size if self._network else 1.0

    def count(self, oracle: str, times: int = 1) -> None:
        if self._problem:
            self._problem.count(oracle, times=times)

    def up(self, *parts: ArrayLike, largest: bool = False) -> list[np.ndarray]:
        """The sum (or maximum) of each part over all clients, in one message."""
        if self._network is None:
            return [np.asarray(part, dtype=float) for part in parts]
        return in_one_message(partial(self._network.upload, largest=largest), parts)

    def symmetric_up(self, matrix: np.ndarray, *more: float) -> tuple[np.ndarray, list[np.ndarray]]:
        """The sums of a symmetric matrix, of which only a triangle is sent, and of `more`."""
        triangle, *sums = self.up(_triangle(matrix), *more)
        return _symmetric(triangle, len(matrix)), sums

    def down(self, array: np.ndarray) -> np.ndarray:
        """The central client's array. Each process has computed it, but unlike machines round differently."""
        if self._network is None:
            return array
        return self._network.transport.from_lead(self._network.download(torch.tensor(array))).numpy()

    def sums(self, *parts: ArrayLike, largest: bool = False) -> list[np.ndarray]:
        """The sum (or maximum) of each part over all clients, sent down again so that all know it."""
        found = self.up(*parts, largest=largest)
        if self._network:  # every process has them already
            self._network.download(torch.from_numpy(np.concatenate([each.ravel() for each in found])))
        return found

    def bounds(self, values: ArrayLike) -> np.ndarray:
        """An upper bound on all clients' values, entry by entry."""
        transport = self._network.transport if self._network else ALONE
        return self.sums(transport.rounded_up(values), largest=True)[0]

    def ranges(self, values: Matrix) -> tuple[np.ndarray, np.ndarray]:
        """Roughly the range of each column over all rows, and its largest size.

        The entries themselves would be some rows' own. So only their distances from the mean are sent, rounded up.
        """
        least, most = dense(values.min(axis=0)).ravel(), dense(values.max(axis=0)).ravel()
        count = values.shape[0]
        total, rows = self.sums(count * np.clip(dense(values.mean(axis=0)).ravel(), least, most), count)
        mean = total / rows
        above, below = self.bounds(np.maximum([most - mean, mean - least], 0))
        return above + below, np.maximum(abs(mean + above), abs(mean - below))

    def gradient(self, x: np.ndarray) -> Gradient:
        """The gradient of the smooth part, at the central client."""
        self.count("gradient")
        local = self._local_gradient(x)
        vector, terms, value = self.up(local.vector, local.terms, local.value)
        return Gradient(vector, terms, float(value))

    def _local_gradient(self, x: np.ndarray) -> Gradient:
        """The hosted clients' part of the gradient, as they report it. Attackers forge theirs."""
        found, problem = self.total.gradient(x), self._problem
        if problem is None or problem._forge is None:
            return found
        losses = problem.losses  # type: ignore[attr-defined]
        if isinstance(self.total, LinearTotal) and losses.sizes is not None:
            by_client = losses.total if self.total is losses.pooled else self.total
            parts = torch.from_numpy(by_client.gradients(x, losses.sizes))
        else:
            parts = losses.gradient(copies(losses.like.new_tensor(x), losses.clients))
        return replace(found, vector=found.vector + to_numpy((problem._reported(parts) - parts).sum(0)))

    def derivatives(self, x: np.ndarray, hessian: Hessian, *more: float) -> tuple[Gradient, Whitening, list[float]]:
        """The gradient, the factored Hessian and the sums of `more`, from one message."""
        self.count("gradient")
        self.count("hessian")
        hessian = (hessian if self.g else hessian.pinned()).to_send()
        local = self._local_gradient(x)
        vector, terms, value, triangle, idle, sums = self.up(
            local.vector, local.terms, local.value, _triangle(hessian.matrix()), hessian.idle_rows, more
        )
        matrix = _symmetric(_finite(triangle), len(x))
        if self._problem and self._problem.transport.rank == 0:
            self._problem.oracles["factorization"] += 1

        factored = whiten(matrix, partial(self._times, hessian), self.total.eps)
        if factored.flat.size and idle:
            full = self.total.typical_hessian(x)
            full = full if self.g else full.pinned()
            factored = split_flat(
                factored, np.sqrt(self.sums(np.asarray(full.diagonal()))[0]), partial(self._times, full.to_send())
            )
        elif isinstance(self.total, LinearTotal):
            factored = replace(
                factored, null=factored.flat, flat=factored.flat[:, :0], flat_root=factored.flat_root[:0]
            )
        if not terms.any():  # a module does not show its rows: these are the terms of least squares
            terms = np.sqrt(2 * abs(value * matrix.diagonal()))
        return Gradient(vector, terms, float(value)), factored, sums.tolist()

    def _times(self, hessian: Hessian, vectors: np.ndarray) -> np.ndarray:
        self.count("matrix", 2 * vectors.shape[1])
        return _finite(self.up(hessian.times(self.down(vectors)))[0])

    def slopes(self, x: np.ndarray, direction: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """The objective's slope along a direction, just short of each length."""
        self.count("value", len(lengths))
        (smooth,) = self.sums(self.total.slopes(x, direction, lengths))
        if self.g.opaque:  # up to a length of 1, it lies below its chord
            return smooth + self.penalty_change(x, direction)
        points = x + lengths[:, None] * direction
        return smooth + np.where(points == 0, -abs(direction), np.sign(points) * direction) @ self.l1

    def moved(self, x: np.ndarray, move: np.ndarray) -> np.ndarray:
        return project(self.g, x + move) if self.bounded else x + move

    def objective(self, x: np.ndarray) -> float:
        return float(self.sums(self.total.value(x))[0]) + self.penalty(x)

    def penalty(self, x: np.ndarray) -> float:
        return value_at(self.g, x) if self.g.opaque else float(self.l1 @ abs(x))

    def penalty_change(self, x: np.ndarray, move: np.ndarray) -> float:
        if self.g.opaque:
            return self.penalty(self.moved(x, move)) - self.penalty(x)
        return penalty_change(self.l1, x, move)


def _triangle(matrix: np.ndarray) -> np.ndarray:
    return matrix[np.tri(len(matrix), dtype=bool)]


def _symmetric(triangle: np.ndarray, size: int) -> np.ndarray:
    lower, matrix = np.tri(size, dtype=bool), np.zeros((size, size))
    matrix[lower] = matrix.T[lower] = triangle
    return matrix


def _finite(array: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(array), array, 0)


class Ledger:
    """The cost of the sums that are taken before or after a run, as for cross-validation and standard errors."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._oracles: dict[str, float] = defaultdict(int)

    def counted(self, problem: P) -> P:
        """The problem, with its oracle calls counted here."""
        counted = copy.copy(problem)
        counted.oracles = self._oracles
        return counted

    def pooled(self, problem: Problem) -> PooledObjective:
        """The sums of a linear model that is split by rows. All that they send and compute is counted here."""
        assert isinstance(problem, Consensus)
        return PooledObjective(problem.losses.total, problem.regularizer, self.network, self.counted(problem))

    def cost(self, problem: Problem) -> dict[str, float]:
        calls = all_calls(self._oracles, problem.transport)()
        return self.network.traffic.counts() | {"computation": problem.computation(calls)}


def rows_of(pooled: PooledObjective) -> LinearTotal:
    """The hosted rows of a linear model's objective."""
    assert isinstance(pooled.total, LinearTotal)
    return pooled.total
