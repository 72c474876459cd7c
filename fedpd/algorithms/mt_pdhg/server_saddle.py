"""The saddle-point problems in which X is a server's vector, and client s keeps y_s."""

import math
from abc import abstractmethod

import numpy as np
import torch
from torch import Tensor

from fedpd.algorithms.mt_pdhg.saddle import Saddle
from fedpd.functions.linalg import dot
from fedpd.network.network import Network
from fedpd.problems.row_blocks import RowBlocks


class ServerSaddle(Saddle):
    """A saddle-point problem with K = R A C, for the problem's matrix A, and diagonal R and C that scale it."""

    def __init__(self, problem: RowBlocks, network: Network) -> None:
        self.problem, self.network = problem, network
        self.levels = np.zeros(network.size, dtype=int)
        self._everyone = self.levels == 0
        self._rows = problem.zeros(problem.height) + 1
        self._columns = self._rows.new_ones(problem.width)

    def start(self) -> Tensor:
        return self.problem.start()[0] / self._columns

    def zeros(self) -> Tensor:
        return torch.zeros_like(self._rows)

    def squared_norm(self, group: np.ndarray) -> float:
        return self.network.keep((self, group.tobytes()), lambda: self._squared_norm(group) or 1.0)

    @abstractmethod
    def _squared_norm(self, group: np.ndarray) -> float:
        """κ² for the blocks of a mask, by Lanczos' method."""

    def _apply(self, x: Tensor, due: np.ndarray) -> Tensor:
        self.problem.count("matrix", due)
        return self.problem.forward(self.network.download(x * self._columns, due)).mul_(self._rows)

    def adjoint(self, y: Tensor, due: np.ndarray) -> Tensor:
        self.problem.count("matrix", due)
        return self.network.upload(self.problem.adjoint(y * self._rows), due).mul_(self._columns)

    def distances(self, x: Tensor, y: Tensor) -> list[float]:
        return [float(x.norm()), math.sqrt(self.network.totals(dot(y, y))[0])]

    def rows(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return (x * self._columns).expand(len(y), -1), y * self._rows
