"""A consensus problem as the methods with a server see it: shares of the data, and local training in cohorts."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fedpd.network.network import Network
from fedpd.oracles.local_sgd import LocalSgd
from fedpd.problems.consensus import Consensus

NEURAL_STEP = 0.1
NEURAL_BATCH = 32


class Federation:
    """A consensus problem as Σ p_i F_i, where F_i is a client's mean loss and p_i its share of the data."""

    def __init__(self, problem: Consensus, network: Network) -> None:
        mass = problem.losses.mass
        (total,) = network.totals(mass)
        self._problem, self._scale = problem, network.size / total
        self._losses = problem.losses.divided(mass * self._scale)
        self.shares = mass[:, 0] / total
        self._all_shares = np.concatenate(network.transport.share(self.shares.tolist()))

    @property
    def smoothness(self) -> Tensor:
        return self._losses.smoothness * self._scale

    def share_of(self, awake: np.ndarray) -> float:
        return float(self._all_shares[awake].sum())

    def cohorts(self, awake: np.ndarray) -> Iterator[np.ndarray]:
        """The hosted clients that are awake, by their row, in groups that train at once."""
        hosted, most = self._problem.hosted, self._losses.cohort_size
        rows = np.flatnonzero(awake[hosted.start : hosted.stop])
        return (rows[start : start + most] for start in range(0, len(rows), most))

    def train(self, cohort: np.ndarray, x: Tensor, sgd: LocalSgd, pull: Tensor | None) -> tuple[Tensor, Tensor]:
        """The cohort's models after local training from x, and the number of steps that each took."""
        self._problem.oracles["gradient"] += len(cohort) * sgd.epochs
        scaled = replace(sgd, step_size=sgd.step_size * self._scale, mu=sgd.mu / self._scale)
        pull = None if pull is None else (pull / self._scale).expand(len(cohort), -1)
        y, steps = self._losses.train(cohort, self._problem.hosted.start, x, scaled, pull)
        return y, torch.as_tensor(steps[:, None]).to(y)
