"""A linear program as a saddle-point problem for MT-PDHG, in PDLP's diagonal scaling."""

import math

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from fedpd.algorithms.mt_pdhg.saddle import Saddle, Sliding
from fedpd.functions.linalg import dot, largest_eigenvalues
from fedpd.network.network import Network
from fedpd.problems.program import LinearProgram

RUIZ_PASSES = 10


class ProgramSaddle(Saddle):
    """K = R A C, for diagonal R and C. X is the server's vector, and client s keeps y_s."""

    exact = True

    def __init__(self, problem: LinearProgram, network: Network, scaling: bool) -> None:
        self.problem, self.network = problem, network
        self.levels = np.zeros(network.size, dtype=int)
        self._everyone = self.levels == 0
        self._rows, self._columns = problem.zeros(problem.height) + 1, torch.ones_like(problem.cost)
        if scaling:
            for largest in (True,) * RUIZ_PASSES + (False,):
                self._equilibrate(largest)
        self._cost = problem.cost * self._columns
        self._bounds = problem.lower / self._columns, problem.upper / self._columns
        self._limits = problem.low * self._rows, problem.high * self._rows
        self._scaling = scaling

    def _equilibrate(self, largest: bool) -> None:
        """Divide rows and columns by the root of their largest entry (Ruiz), or of their sum (Pock and Chambolle)."""
        rows, columns = (sp.diags_array(scale.flatten().cpu().numpy()) for scale in (self._rows, self._columns))
        sizes = sp.csr_array(rows @ abs(self.problem.matrix) @ columns)
        by_row, by_column = (
            self._columns.new_tensor(sizes.max(axis=axis).toarray().ravel() if largest else sizes.sum(axis=axis))
            for axis in (1, 0)
        )
        by_column = self.network.download(self.network.upload(by_column, self._everyone, largest), self._everyone)
        self._rows = self._rows / torch.where(by_row > 0, by_row, 1).sqrt().view_as(self._rows)
        self._columns = self._columns / torch.where(by_column > 0, by_column, 1).sqrt()

    def start(self) -> Tensor:
        return self.problem.start()[0] / self._columns

    def zeros(self) -> Tensor:
        return torch.zeros_like(self._rows)

    def estimate(self, x: Tensor) -> tuple[None, float]:
        """The paper's η = ‖A‖ without scaling; with it, PDLP's first guess ‖c‖ / ‖b‖."""
        if not self._scaling:
            return None, math.sqrt(self.squared_norm(self._everyone))
        limits = self.problem.limits() * self._rows
        cost, size = float(self._cost.norm()), math.sqrt(self.network.totals(dot(limits, limits))[0])
        return None, cost / size if cost and size else 1.0

    def squared_norm(self, group: np.ndarray) -> float:
        def gram(v: Tensor) -> Tensor:
            return self.adjoint(self._apply(v[0], group) * self.network.own(group, v), group)[None]

        return self.network.keep(
            (self, group.tobytes()), lambda: float(largest_eigenvalues(gram, self._cost[None])) or 1.0
        )

    def _apply(self, x: Tensor, due: np.ndarray) -> Tensor:
        self.problem.oracles["matrix"] += int(due[self.problem.hosted.start : self.problem.hosted.stop].sum())
        return self.problem.forward(self.network.download(x * self._columns, due)).mul_(self._rows)

    def ascend(
        self, y: Tensor, x: Tensor, due: np.ndarray, steps: np.ndarray, radii: np.ndarray | None, weight: float
    ) -> Tensor:
        step = self.network.own(steps * weight, x)
        v = self._apply(x / weight, due).addcdiv_(y, step)
        ascended = v.sub_(v.clamp(*self._limits)).mul_(step)
        return ascended if due.all() else torch.where(self.network.own(due, x), ascended, y)

    def adjoint(self, y: Tensor, due: np.ndarray) -> Tensor:
        self.problem.oracles["matrix"] += int(due[self.problem.hosted.start : self.problem.hosted.stop].sum())
        return self.network.upload(self.problem.adjoint(y * self._rows), due).mul_(self._columns)

    def descend(
        self, x: Tensor, anchors: list[tuple[float, Tensor]], pull: Tensor, sliding: Sliding
    ) -> tuple[Tensor, Tensor]:
        force = pull + self._cost
        for eta, anchor in anchors:
            force.sub_(anchor, alpha=eta)
        x = force.div_(-sum(eta for eta, _ in anchors)).clamp_(*self._bounds)
        return x, x

    def distances(self, x: Tensor, y: Tensor) -> list[float]:
        return [float(x.norm()), math.sqrt(self.network.totals(dot(y, y))[0])]

    def error(self, x: Tensor, y: Tensor, eta: float) -> float:
        """The KKT error of the scaled problem, with η weighing the primal part against the dual."""
        self.problem.count("matrix", times=2)
        x = self.network.download(x * self._columns, self._everyone)
        rows, reduced, primal, dual = self.problem.conditions(x, y * self._rows, self.network)
        (squares,) = self.network.totals(dot(rows * self._rows, rows * self._rows))
        return math.hypot(eta * math.sqrt(squares), float((reduced * self._columns).norm()) / eta, primal - dual)

    def rows(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return (x * self._columns).expand(len(y), -1), y * self._rows
