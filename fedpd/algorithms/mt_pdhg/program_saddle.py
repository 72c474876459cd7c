"""A linear program as a saddle-point problem for MT-PDHG, in PDLP's diagonal scaling."""

import math

import numpy as np
import torch
from torch import Tensor

from fedpd.algorithms.mt_pdhg.saddle import Sliding
from fedpd.algorithms.mt_pdhg.server_saddle import ServerSaddle
from fedpd.functions.linalg import dot, largest_eigenvalues
from fedpd.network.network import Network
from fedpd.problems.program import LinearProgram
from fedpd.problems.scaled_program import scaled


class ProgramSaddle(ServerSaddle):
    problem: LinearProgram
    exact = may_stand_still = True

    def __init__(self, problem: LinearProgram, network: Network, scaling: bool) -> None:
        super().__init__(problem, network)
        self._program, self._scaling = scaled(problem, network, scaling), scaling
        self._rows, self._columns = self._program.rows, self._program.columns

    def estimate(self, x: Tensor) -> tuple[None, float]:
        """The paper's η = ‖A‖ without scaling; with it, the balance that `halpern_pdhg` starts from."""
        return None, self._program.balance() if self._scaling else math.sqrt(self.squared_norm(self._everyone))

    def _squared_norm(self, group: np.ndarray) -> float:
        def gram(v: Tensor) -> Tensor:
            return self.adjoint(self._apply(v[0], group) * self.network.own(group, v), group)[None]

        return self._program.norm() ** 2 if group.all() else float(largest_eigenvalues(gram, self._columns[None]))

    def ascend(
        self, y: Tensor, x: Tensor, due: np.ndarray, steps: np.ndarray, radii: np.ndarray | None, weight: float
    ) -> Tensor:
        step = self.network.own(steps * weight, x)
        v = self._apply(x / weight, due).addcdiv_(y, step)
        ascended = v.sub_(v.clamp(*self._program.limits)).mul_(step)
        return ascended if due.all() else torch.where(self.network.own(due, x), ascended, y)

    def descend(
        self, x: Tensor, anchors: list[tuple[float, Tensor]], pull: Tensor, sliding: Sliding
    ) -> tuple[Tensor, Tensor]:
        force = pull + self._program.cost
        for eta, anchor in anchors:
            force.sub_(anchor, alpha=eta)
        x = force.div_(-sum(eta for eta, _ in anchors)).clamp_(*self._program.bounds)
        return x, x

    def error(self, x: Tensor, y: Tensor, eta: float) -> float:
        """The KKT error of the scaled problem, with η weighing the primal part against the dual."""
        self.problem.count("matrix", times=2)
        x = self.network.download(x * self._columns, self._everyone)
        rows = self.problem.violation(x) * self._rows
        (reduced, primal, dual), (squares,) = self.network.traffic.at_once(
            lambda: self.problem.conditions(x, y * self._rows, self.network),
            lambda: self.network.totals(dot(rows, rows)),
        )
        return math.hypot(eta * math.sqrt(squares), float((reduced * self._columns).norm()) / eta, primal - dual)
