"""Linear programs: min cᵀx subject to low ≤ A x ≤ high and lower ≤ x ≤ upper, with the rows of A dealt to clients."""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from fedpd.data.program import Program
from fedpd.functions.linalg import to_torch
from fedpd.network.network import Network
from fedpd.problems.base import Assessment, Problem
from fedpd.transport.base import Transport

DENSE_UP_TO = 20_000


class LinearProgram(Problem):
    """Client s knows its rows A_s and their limits. A server keeps x, and everyone knows c and the bounds on x.

    A row of y is one client's multipliers, padded to the longest. They are positive where `high` binds.
    """

    form = "a linear program (problem=lp)"
    smooth = False
    composite = True
    reports_residual = True

    def __init__(self, program: Program, parts: list[np.ndarray], like: Tensor, transport: Transport) -> None:
        super().__init__(len(parts), like, transport)
        self.height, rows = max(map(len, parts)), len(program.low)
        slots = np.concatenate(
            [np.pad(parts[s], (0, self.height - len(parts[s])), constant_values=rows) for s in self.hosted]
        )
        self.matrix = sp.csr_array(
            sp.vstack([program.matrix, sp.csr_array((1, len(program.cost)))], format="csr")[slots]
        )
        """The hosted rows, with the padding."""
        self.low, self.high = (
            like.new_tensor(np.append(limit, 0)[slots]).view(-1, self.height) for limit in (program.low, program.high)
        )
        self.cost, self.lower, self.upper = map(like.new_tensor, (program.cost, program.lower, program.upper))
        self.offset, self.sense = program.offset, program.sense
        small = self.matrix.shape[0] * self.matrix.shape[1] <= max(DENSE_UP_TO, 4 * self.matrix.nnz)
        self._forward, self._adjoint = (
            like.new_tensor(m.toarray()) if small else to_torch(m, like) for m in (self.matrix, self.matrix.T)
        )
        lengths = np.sqrt((self.matrix * self.matrix).sum(axis=1))
        self._lengths = like.new_tensor(np.where(lengths > 0, lengths, 1)).view(-1, self.height)

    @property
    def width(self) -> int:
        return len(self.cost)

    def start(self) -> Tensor:
        return self.zeros().clamp(self.lower, self.upper)

    def forward(self, x: Tensor) -> Tensor:
        """A_s x. The caller counts it, for the blocks that need it."""
        return (self._forward @ x).view(-1, self.height)

    def adjoint(self, y: Tensor) -> Tensor:
        """Σ A_sᵀ y_s over the hosted clients."""
        return self._adjoint @ y.reshape(-1)

    def limits(self) -> Tensor:
        """The larger finite limit of each row, in size."""
        return torch.maximum(*(limit.nan_to_num(0, 0, 0).abs() for limit in (self.low, self.high)))

    def conditions(self, x: Tensor, y: Tensor, network: Network) -> tuple[Tensor, Tensor, float, float]:
        """The violation of the hosted rows, that of the reduced costs, and the primal and the dual objective."""
        image = self.forward(x)
        support = y * torch.where(y > 0, self.high, self.low).nan_to_num(0, 0, 0)
        everyone = np.full(self.size, True)
        sums = network.upload(torch.cat([self.adjoint(y), support.sum().view(1)]), everyone)
        reduced = self.cost + sums[:-1]
        bounds = torch.where(reduced > 0, self.lower, self.upper)
        dual = float(reduced @ bounds.nan_to_num(0, 0, 0) - sums[-1])
        return image - image.clamp(self.low, self.high), reduced * bounds.isinf(), float(self.cost @ x), dual

    def _measures(self, x: Tensor, multiplier: Tensor | None, network: Network) -> tuple[float, float, float, float]:
        y = self.zeros(self.height) if multiplier is None else multiplier
        rows, reduced, primal, dual = self.conditions(x, y, network)
        parts = rows, self.limits(), rows / self._lengths, self.limits() / self._lengths
        raw, raw_size, even, even_size = np.sqrt(network.totals(*(p.square().sum(1, keepdim=True) for p in parts)))
        violation = float(max(raw / (1 + raw_size), even / (1 + even_size)))
        gap = abs(primal - dual) / (max(abs(primal), abs(dual)) + 1e-9 * float(self.cost.abs() @ (1 + x.abs())) or 1.0)
        relative = max(violation, float(reduced.norm()) / (float(self.cost.norm()) or 1.0), gap)
        return primal, violation, relative, float(raw**2 + reduced.square().sum() + max(0.0, primal - dual)) ** 0.5

    def assess(self, x: Tensor, multiplier: Tensor | None, network: Network) -> Assessment:
        model = x[0].clamp(self.lower, self.upper)
        primal, violation, _, kkt = self._measures(model, multiplier, network)
        return Assessment(model, self.sense * (primal + self.offset), None, violation, {"kkt_residual": kkt})

    def residual(self, model: Tensor, multiplier: Tensor | None, network: Network) -> float:
        """The largest of the relative primal violation, dual violation and duality gap."""
        return self._measures(model, multiplier, network)[2]
