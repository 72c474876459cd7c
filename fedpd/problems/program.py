"""Linear programs: min cᵀx subject to low ≤ A x ≤ high and lower ≤ x ≤ upper, with the rows of A dealt to clients."""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from fedpd.data.program import Program
from fedpd.functions.linalg import dot, row_sizes
from fedpd.network.network import Network
from fedpd.problems.base import Assessment
from fedpd.problems.row_blocks import RowBlocks
from fedpd.problems.units import RAY_WITHIN, Units, least_over_box, least_scale, ray_margin
from fedpd.transport.base import Transport

NOISES = (1e-10, 1e-5)
"""The shares of its largest entry below which those of a move are tried as zeros."""


class LinearProgram(RowBlocks):
    """A linear program in which client s knows its rows A_s and their limits.

    A server keeps x, and everyone knows c and the bounds on x. The multipliers are positive where `high` binds.
    """

    form = "a linear program (problem=lp)"

    def __init__(self, program: Program, parts: list[np.ndarray], like: Tensor, transport: Transport) -> None:
        height = max(map(len, parts))
        rows = len(program.low)
        hosted = transport.block(len(parts))
        slots = np.concatenate([np.pad(parts[s], (0, height - len(parts[s])), constant_values=rows) for s in hosted])
        padded = sp.vstack([program.matrix, sp.csr_array((1, len(program.cost)))], format="csr")
        super().__init__(sp.csr_array(padded[slots]), len(parts), like, transport)
        self.low = like.new_tensor(np.append(program.low, 0)[slots]).view(-1, self.height)
        self.high = like.new_tensor(np.append(program.high, 0)[slots]).view(-1, self.height)
        self.cost, self.lower, self.upper = map(like.new_tensor, (program.cost, program.lower, program.upper))
        self.offset, self.sense = program.offset, program.sense
        self._row_units, self._cost_units, self._bound_units = _units(program, padded, slots.reshape(-1, height), like)
        self._assessed: tuple[Tensor, Tensor | None, float] | None = None
        """The last answer that was assessed, with its residual."""

    def start(self) -> Tensor:
        return self.zeros().clamp(self.lower, self.upper)

    def limits(self) -> Tensor:
        """The larger finite limit of each row, in size."""
        return torch.maximum(*(limit.nan_to_num(0, 0, 0).abs() for limit in (self.low, self.high)))

    def violation(self, x: Tensor) -> Tensor:
        """How far each hosted row lies above or below its limits, with its sign."""
        image = self.forward(x)
        return image - image.clamp(self.low, self.high)

    def conditions(self, x: Tensor, y: Tensor, network: Network) -> tuple[Tensor, float, float]:
        """The violation of the reduced costs, and the primal and the dual objective.

        As in PDLP, a bound counts as absent if |bound − x| > |x|. Times a loose bound, the least error in a reduced
        cost would keep the gap open.
        """
        support = y * torch.where(y > 0, self.high, self.low).nan_to_num(0, 0, 0)
        sums = network.upload(torch.cat([self.adjoint(y), support.sum().view(1)]))
        reduced = self.cost + sums[:-1]
        bounds = torch.where(reduced > 0, self.lower, self.upper)
        absent = (bounds - x).abs() > x.abs()
        dual = float(reduced @ bounds.masked_fill(absent, 0) - sums[-1])
        return reduced * absent, float(self.cost @ x), dual

    def _row_distances(self, x: Tensor, limits: Tensor | None = None) -> Tensor:
        """The distance of each hosted row from these limits, or else from its allowed range, in its own units."""
        image, terms = self.forward(x), self.forward_terms(x)
        if limits is None:
            limits = image.clamp(self.low, self.high)
        return self._row_units.distance(image, limits, terms)

    def _measures(self, x: Tensor, multiplier: Tensor | None, network: Network) -> tuple[float, float, float, float]:
        y = self.zeros(self.height) if multiplier is None else multiplier
        rows = self.violation(x)
        reduced, primal, dual = self.conditions(x, y, network)
        (squares,) = network.totals(dot(rows, rows))
        violation = network.max(self._row_distances(x).amax(1, keepdim=True))
        gap = abs(primal - dual) / (max(abs(primal), abs(dual)) + 1e-9 * float(self.cost.abs() @ (1 + x.abs())) or 1.0)
        error = max(violation, float(reduced.norm()) / (float(self.cost.norm()) or 1.0), gap)
        return primal, violation, error, float(squares + reduced.square().sum() + max(0.0, primal - dual)) ** 0.5

    def assess(self, x: Tensor, multiplier: Tensor | None, network: Network) -> Assessment:
        model = x[0].clamp(self.lower, self.upper)
        primal, violation, error, kkt = self._measures(model, multiplier, network)
        self._assessed = model, multiplier, error
        return Assessment(model, self.sense * (primal + self.offset), None, violation, {"kkt_residual": kkt})

    def residual(self, model: Tensor, multiplier: Tensor | None, network: Network) -> float:
        """The largest of the relative primal violation, dual violation and duality gap."""
        if self._assessed and self._assessed[0] is model and self._assessed[1] is multiplier:
            return self._assessed[2]
        return self._measures(model, multiplier, network)[2]

    def is_settled(self, model: Tensor, multiplier: Tensor | None, tol: float, network: Network) -> bool:
        """Whether, with prices only on the rows that bind, each variable has no reduced cost or is held by a bound."""
        y = self.zeros(self.height) if multiplier is None else multiplier
        binds = self._row_distances(model, torch.where(y > 0, self.high, self.low)) <= tol
        pull, terms = self._pull(y * binds, network)
        bounds = torch.where(self.cost + pull > 0, self.lower, self.upper)
        free = self._cost_units.distance(-pull, self.cost, terms) <= tol
        held = self._bound_units.distance(model, bounds, model.abs()) <= tol
        return bool((free | held).all())

    def ray(self, move: Tensor, dual_move: Tensor | None, network: Network) -> str | None:
        if dual_move is not None and any(self._is_dual_ray(dual_move, noise, network) for noise in NOISES):
            return "the program is infeasible: a combination of its rows cannot be met. Check its limits"
        if self._is_primal_ray(move, network):
            return "the program is unbounded, unless it is infeasible: the objective improves without end. Add limits"
        return None

    def _is_dual_ray(self, y: Tensor, noise: float, network: Network) -> bool:
        """Whether, by the weights y, the rows add up to one that no x within its bounds can meet (Farkas' lemma)."""
        limits = torch.where(y > 0, self.high, self.low)
        sizes = (y * self._row_units.most).abs()
        y = y * (limits.isfinite() & (sizes > noise * network.max(sizes.amax(1, keepdim=True))))
        pull, terms = self._pull(y, network)
        least = float(least_over_box(pull, terms, self.lower, self.upper).sum())
        return least + network.totals(least_over_box(-y, y.abs(), self.low, self.high).sum(1, keepdim=True))[0] > 0

    def _is_primal_ray(self, x: Tensor, network: Network) -> bool:
        """Whether the cost falls in this direction, and no row or bound ever stops it."""
        x = x * (torch.where(x > 0, self.upper, self.lower).isinf() & (x.abs() > RAY_WITHIN * x.abs().max()))
        if not float(self.cost @ x) < -ray_margin(x) * float(self.cost.abs() @ x.abs()):
            return False
        image = self.forward(x)
        limited = torch.where(image > 0, self.high, self.low).isfinite()
        stopped = limited & (image.abs() > RAY_WITHIN * self.forward_terms(x))
        return not network.max(stopped.any(1, keepdim=True).to(x))


def _units(program: Program, rows: sp.csr_array, slots: np.ndarray, like: Tensor) -> tuple[Units, Units, Units]:
    """The units of the hosted rows, of the reduced costs and of the bounds. `rows` end with one of zeros, for padding.

    They follow from the least size of x that any limit or bound speaks of, and from the least cost.
    """
    sizes, inverses = abs(rows), abs(rows)
    inverses.data = 1 / np.where(inverses.data > 0, inverses.data, np.inf)
    largest, inverse_least = row_sizes(sizes), row_sizes(inverses)
    limits = np.r_[program.low / largest[:-1], program.high / largest[:-1], program.lower, program.upper]
    x, cost = least_scale(abs(limits), most=1.0), least_scale(abs(program.cost))
    shares = row_sizes((sp.diags_array(1 / largest) @ sizes).T)  # a column's largest part in any row
    by_row = Units(like.new_tensor(x / inverse_least[slots]), like.new_tensor(x * largest[slots]))
    by_cost = Units(like.new_tensor(cost * shares), like.new_tensor(cost))
    by_bound = Units(like.new_tensor(x), like.new_tensor(x))
    return by_row, by_cost, by_bound
