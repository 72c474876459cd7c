"""Linear programs: min cᵀx subject to low ≤ A x ≤ high and lower ≤ x ≤ upper, with the rows of A dealt to clients."""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from fedpd.data.program import Program
from fedpd.network.network import Network
from fedpd.problems.base import Assessment
from fedpd.problems.row_blocks import RowBlocks
from fedpd.transport.base import Transport


class LinearProgram(RowBlocks):
    """Client s knows its rows A_s and their limits. A server keeps x, and everyone knows c and the bounds on x.

    The multipliers are positive where `high` binds.
    """

    form = "a linear program (problem=lp)"

    def __init__(self, program: Program, parts: list[np.ndarray], like: Tensor, transport: Transport) -> None:
        height, rows, hosted = max(map(len, parts)), len(program.low), transport.block(len(parts))
        slots = np.concatenate([np.pad(parts[s], (0, height - len(parts[s])), constant_values=rows) for s in hosted])
        padded = sp.vstack([program.matrix, sp.csr_array((1, len(program.cost)))], format="csr")
        super().__init__(sp.csr_array(padded[slots]), len(parts), like, transport)
        self.low, self.high = (
            like.new_tensor(np.append(limit, 0)[slots]).view(-1, self.height) for limit in (program.low, program.high)
        )
        self.cost, self.lower, self.upper = map(like.new_tensor, (program.cost, program.lower, program.upper))
        self.offset, self.sense = program.offset, program.sense
        lengths = np.sqrt((self.matrix * self.matrix).sum(axis=1))
        self._lengths = like.new_tensor(np.where(lengths > 0, lengths, 1)).view(-1, self.height)

    def start(self) -> Tensor:
        return self.zeros().clamp(self.lower, self.upper)

    def limits(self) -> Tensor:
        """The larger finite limit of each row, in size."""
        return torch.maximum(*(limit.nan_to_num(0, 0, 0).abs() for limit in (self.low, self.high)))

    def violation(self, x: Tensor) -> Tensor:
        """Of the hosted rows."""
        image = self.forward(x)
        return image - image.clamp(self.low, self.high)

    def conditions(self, x: Tensor, y: Tensor, network: Network) -> tuple[Tensor, float, float]:
        """The violation of the reduced costs, and the primal and the dual objective."""
        support = y * torch.where(y > 0, self.high, self.low).nan_to_num(0, 0, 0)
        sums = network.upload(torch.cat([self.adjoint(y), support.sum().view(1)]))
        reduced = self.cost + sums[:-1]
        bounds = torch.where(reduced > 0, self.lower, self.upper)
        dual = float(reduced @ bounds.nan_to_num(0, 0, 0) - sums[-1])
        return reduced * bounds.isinf(), float(self.cost @ x), dual

    def _measures(self, x: Tensor, multiplier: Tensor | None, network: Network) -> tuple[float, float, float, float]:
        y = self.zeros(self.height) if multiplier is None else multiplier
        rows, (reduced, primal, dual) = self.violation(x), self.conditions(x, y, network)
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
