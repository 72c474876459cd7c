"""A linear program in PDLP's diagonal scaling, with the parts of a PDHG step on it."""

import math
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from fedpd.functions.linalg import dot, largest_eigenvalues, to_numpy
from fedpd.network.network import Network
from fedpd.problems.program import LinearProgram
from fedpd.problems.units import least_scale

if TYPE_CHECKING:
    from fedpd.kernels.programs import CompiledProgram

RUIZ_PASSES = 10
KERNELS_FROM = 200
"""The number of non-zeros from which a program is likely to need enough rounds to repay loading the kernels."""


class ScaledProgram:
    """The program with the matrix K = R A C, for diagonal R and C. Its x is the program's over C, and its y over R.

    Making it costs a maximum for each pass of Ruiz's method, and then a sum for Pock and Chambolle's.
    """

    def __init__(self, problem: LinearProgram, network: Network, scaling: bool) -> None:
        self._problem, self._network = problem, network
        entries = problem.matrix.tocoo()
        rows, columns = _equilibrated(entries, network) if scaling else map(np.ones, entries.shape)
        self.rows = problem.cost.new_tensor(rows).view_as(problem.low)
        """R, in the shape of y."""
        self.columns = problem.cost.new_tensor(columns)
        """C."""
        self.cost = problem.cost * self.columns
        self.bounds = problem.lower / self.columns, problem.upper / self.columns
        self.limits = problem.low * self.rows, problem.high * self.rows

        self._kernels: CompiledProgram | None = None
        if self.cost.is_cpu and entries.nnz >= KERNELS_FROM:
            from fedpd.kernels import programs

            matrix = sp.csr_array(sp.diags_array(rows) @ problem.matrix @ sp.diags_array(columns))
            box, limits = torch.stack([self.cost, *self.bounds]), torch.stack(self.limits).flatten(1)
            self._kernels = programs.CompiledProgram(matrix, box.numpy(), limits.numpy())

    def start(self) -> Tensor:
        return self._problem.start()[0] / self.columns

    def descend(self, x: Tensor, pull: Tensor, step: float) -> Tensor:
        """The server's step: x − step · (c + pull), clipped to its bounds."""
        if self._kernels:
            return torch.from_numpy(self._kernels.descend(x.numpy(), pull.numpy(), step))
        return x.sub(self.cost + pull, alpha=step).clamp_(*self.bounds)

    def ascend(self, y: Tensor, x: Tensor, step: float) -> Tensor:
        """The clients' step: the prox of step · R_s* at y_s + step · K_s x, where R_s confines K_s x to its limits."""
        self._problem.count("matrix")
        if self._kernels:
            return torch.from_numpy(self._kernels.ascend(y.numpy(), x.numpy(), step))
        v = y.add(self._forward(x), alpha=step)
        return v - v.clamp(step * self.limits[0], step * self.limits[1])

    def _forward(self, x: Tensor) -> Tensor:
        return self._problem.forward(x * self.columns).mul_(self.rows)

    def adjoint(self, y: Tensor) -> Tensor:
        """Σ K_sᵀ y_s over the hosted clients."""
        self._problem.count("matrix")
        if self._kernels and self._problem._forge is None:
            return torch.from_numpy(self._kernels.adjoint(y.numpy()))
        return self._problem.adjoint(y * self.rows).mul_(self.columns)

    def _sent_product(self, x: Tensor) -> Tensor:
        self._problem.count("matrix")
        return self._forward(self._network.download(x))

    def norm(self) -> float:
        """‖K‖, by Lanczos' method. Each of its steps costs a round, once in a run."""

        def gram(v: Tensor) -> Tensor:
            return self._network.upload(self.adjoint(self._sent_product(v[0])))[None]

        squared = self._network.keep((self, "norm"), lambda: float(largest_eigenvalues(gram, self.columns[None])))
        return math.sqrt(squared) or 1.0

    def balance(self) -> float:
        """A guess of ‖y*‖ / ‖x*‖: the size of c, over that of the limits which the start breaks.

        A limit that it meets may be loose, and any size. So if it meets all, the nearest one stands for them.
        """
        x, network = self.start(), self._network
        image = self._sent_product(x)
        broken = image - image.clamp(*self.limits)
        slack = (torch.stack(self.limits) - image).abs()
        (squares,), nearest = network.traffic.at_once(
            lambda: network.totals(dot(broken, broken)),
            lambda: network.min(slack.where(slack > 0, math.inf).min().view(1, 1)),
        )
        distance = math.sqrt(squares) or least_scale(abs(to_numpy(torch.stack(self.bounds) - x)), most=nearest)
        return float(self.cost.norm()) / distance or 1.0


def scaled(problem: LinearProgram, network: Network, scaling: bool = True) -> ScaledProgram:
    """The run's scaled program. Its traffic is metered at the first call."""
    return network.keep((ScaledProgram, scaling), lambda: ScaledProgram(problem, network, scaling))


def _equilibrated(entries: sp.coo_array, network: Network) -> tuple[np.ndarray, np.ndarray]:
    """R and C, from dividing rows and columns by the root of their largest entry, and at last by that of their sum."""
    rows, columns = map(np.ones, entries.shape)
    for combine in [np.maximum] * RUIZ_PASSES + [np.add]:
        sizes = abs(entries.data) * rows[entries.row] * columns[entries.col]
        by_row, by_column = map(np.zeros, entries.shape)
        combine.at(by_row, entries.row, sizes)
        combine.at(by_column, entries.col, sizes)
        by_column = network.download(network.upload(torch.from_numpy(by_column), largest=combine is np.maximum)).numpy()
        rows = rows / np.sqrt(np.where(by_row > 0, by_row, 1))
        columns = columns / np.sqrt(np.where(by_column > 0, by_column, 1))
    return rows, columns
