"""The coupled form: min Σ f_i(x_i) + g_i(x_i) + h(Σ A_i x_i)."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from fedpd.functions.couplings import Coupling, Limits
from fedpd.functions.linalg import dot, largest_eigenvalues
from fedpd.functions.regularizer import RowTerm
from fedpd.network.network import Network
from fedpd.problems.base import Among, Assessment, Problem, disagreement, only
from fedpd.problems.oracles.base import LocalLosses
from fedpd.problems.oracles.blocks import Operator
from fedpd.transport.base import Transport


class Coupled(Problem):
    """min Σ f_i(x_i) + g_i(x_i) + h(Σ A_i x_i), as `init` and `step` receive it.

    Client i knows f_i, g_i and A_i. Everyone knows h, and a client's share of its conjugate is h*/n.

    A row of x, (hosted, d), is one client's block, padded with zeros to the widest. A row of a multiplier λ,
    (hosted, `rows`), is one client's copy. Calls are checked and counted as in `Consensus`, with the same `among`.

    Examples:
        >>> problem = fedpd.coupled([fedpd.Party([[1.0], [2.0]], quadratic=1)] * 3, high=5).problem
        >>> problem.forward(problem.start() + 1)[0]
        tensor([1., 2.], dtype=torch.float64)
    """

    form = "a coupled problem (such as partition=vertical)"
    lent_curvature: Tensor | None = None
    """A column σ_i ≥ L_i, for a method that needs strong convexity to lend each f_i; or None if f has enough."""
    _apart = False
    """Whether each A_i is its party's secret, and not a part of pooled data."""

    def __init__(
        self,
        losses: LocalLosses,
        regularizer: RowTerm,
        blocks: Operator,
        coupling: Coupling,
        widths: np.ndarray,
        transport: Transport,
    ) -> None:
        super().__init__(len(widths), losses.like, transport)
        self.losses = losses
        """The f_i behind the oracles. Calls to it, and to the next three, are not counted."""
        self.regularizer = regularizer
        """The clients' proximable terms g_i."""
        self.blocks = blocks
        """The clients' matrices A_i."""
        self.coupling = coupling
        """h, with the constants of h*: `conjugate_convexity` and `conjugate_smoothness`."""
        self.rows = blocks.height
        """The number of rows of each A_i."""
        self.composite = transport.any(bool(regularizer))
        self.equality = isinstance(coupling, Limits)
        self.widths = widths
        """The number of variables of each of all clients."""
        self.ridge = self.strongly_convex = transport.all(bool(losses.strong_convexity.min() > 0))

    @property
    def width(self) -> int:
        return self.losses.width

    @property
    def smoothness(self) -> Tensor:
        """L_i, the smoothness constant of each f_i, as a column."""
        return self.losses.smoothness

    @property
    def strong_convexity(self) -> Tensor:
        """μ_i, the modulus of strong convexity of each f_i, as a column."""
        return self.losses.strong_convexity

    @cached_property
    def squared_norms(self) -> Tensor:
        """‖A_i‖², as a column."""
        return largest_eigenvalues(lambda v: self._pulls(self._terms(v)), self.zeros())

    def start(self) -> Tensor:
        return self.regularizer.prox(self.zeros(), 1e-30)

    def tally(self, calls: dict[str, float]) -> dict[str, float]:
        """The counts of calls, with the iD2A paper's oracles A and B added.

        One A is ∇f and the prox of g; one B is A, Aᵀ and the prox or gradient of h*.
        """
        a = max(calls.get("gradient", 0), calls.get("prox", 0))
        b = max(calls.get("matrix", 0) / 2, calls.get("conjugate", 0))
        return calls | {"A": a, "B": b}

    def row_grams(self, unit_columns: bool = False) -> Tensor:
        """A_i A_iᵀ, for few rows."""
        units = torch.eye(self.rows, dtype=self.dtype, device=self.device)
        matrices = torch.stack([self._pulls(unit.repeat(len(self.hosted), 1)) for unit in units], 1)
        if unit_columns:
            matrices = torch.nn.functional.normalize(matrices, dim=1, eps=torch.finfo(self.dtype).tiny)
        return matrices @ matrices.mT

    def conjugate_gradient(self, lam: Tensor, among: Among = None) -> Tensor:
        """∇h*(λ_i) / n, where h* is smooth."""
        among = self._called("conjugate_gradient", "conjugate", lam, among, self.rows)
        return only(among, self.coupling.conjugate_gradient(lam) / self.size)

    def gradient(self, x: Tensor, among: Among = None) -> Tensor:
        """∇f_i(x_i), as (hosted, d)."""
        among = self._called("gradient", "gradient", x, among)
        return only(among, self.losses.gradient(x))

    def prox(self, x: Tensor, step: float | Tensor, among: Among = None) -> Tensor:
        """The prox of step · g_i. The step is a number or a column."""
        self._require_step("prox, as its step,", step)
        among = self._called("prox", "prox", x, among)
        return only(among, self.regularizer.prox(x, step), x)

    def forward(self, x: Tensor, among: Among = None) -> Tensor:
        """A_i x_i, as (hosted, `rows`). It costs half a gradient."""
        among = self._called("forward", "matrix", x, among)
        return only(among, self._reported(self._terms(x)))

    def adjoint(self, multiplier: Tensor, among: Among = None) -> Tensor:
        """A_iᵀ λ_i, as (hosted, d). It costs half a gradient."""
        among = self._called("adjoint", "matrix", multiplier, among, self.rows)
        return only(among, self._pulls(multiplier))

    def prox_conjugate(self, v: Tensor, step: float | Tensor, among: Among = None) -> Tensor:
        """The prox of step · h* / n, for v like a multiplier. The step is a number or a column."""
        self._require_step("prox_conjugate, as its step,", step)
        among = self._called("prox_conjugate", "conjugate", v, among, self.rows)
        return only(among, self.coupling.prox_conjugate(v, step / self.size), v)

    def _terms(self, x: Tensor) -> Tensor:
        """A_i x_i, uncounted."""
        return self.blocks.forward(x).reshape(-1, self.rows)

    def _pulls(self, multiplier: Tensor) -> Tensor:
        """A_iᵀ λ_i, uncounted."""
        return self.blocks.adjoint(multiplier.reshape(-1))

    # The runner's side

    @cached_property
    def _used(self) -> Tensor:
        """A mask of the entries of all clients' rows of x that the model is made of."""
        return torch.as_tensor(np.arange(self.width) < self.widths[:, None])

    def _everyones(self, rows: Tensor) -> Tensor:
        """All clients' rows, from the hosted ones. This is how a model is collected, and it is not metered."""
        everyone = rows.new_zeros(self.size, self.width)
        everyone[self.hosted.start : self.hosted.stop] = rows
        return self.transport.sum(everyone)

    def model_of(self, x: Tensor) -> Tensor:
        """For the runner: the model, which is all clients' blocks one after the other."""
        return self._everyones(x)[self._used.to(x.device)]

    def blocks_of(self, model: Tensor) -> Tensor:
        """For the runner: the hosted rows of x that a model is made of."""
        used = self._used.to(model.device)
        return model.new_zeros(used.shape).masked_scatter_(used, model)[self.hosted.start : self.hosted.stop]

    def assess(self, x: Tensor, multiplier: Tensor | None, network: Network) -> Assessment:
        coupled = network.sum(self._terms(x))
        (local,) = network.totals(self.losses.value(x) + self.regularizer.value(x)[:, None])
        return Assessment(
            model=self.model_of(x),
            objective=local + self.coupling.value(coupled),
            consensus_error=None if multiplier is None else disagreement(multiplier, network)[1],
            constraint_violation=self._violation(x, coupled, network),
        )

    def _violation(self, x: Tensor, coupled: Tensor, network: Network) -> float | None:
        """The distance from the domain of h, or None if that is everything."""
        return distance_from_domain(self.coupling, coupled)

    @cached_property
    def _row_factors(self) -> Tensor:
        """What the rows are multiplied by, for a residual that does not depend on their units."""
        return self._like.new_ones(self.rows)

    @cached_property
    def _level_norms(self) -> Tensor:
        """‖A_i‖² with the rows so scaled, as a column."""
        squares = self._row_factors.square()
        return largest_eigenvalues(lambda v: self._pulls(self._terms(v) * squares), self.zeros())

    def residual(self, model: Tensor, multiplier: Tensor | None, network: Network) -> float | None:
        """The length of a proximal gradient step on the Lagrangian, at the clients' mean multiplier."""
        x, factors = self.blocks_of(model), self._row_factors
        coupled = network.sum(self._terms(x))
        mean = torch.zeros_like(coupled) if multiplier is None else network.sum(multiplier) / self.size
        pull = self.losses.gradient(x) + self._pulls(mean.repeat(len(x)))
        smoothness = torch.where(self.smoothness > 0, self.smoothness, 1)
        primal = x - self.regularizer.prox(x - pull / smoothness, 1 / smoothness)
        primal_squares, curvature = network.totals(dot(primal, primal) * smoothness, self._level_norms / smoothness)
        step, mean, h = 1 / (curvature or 1), mean / factors, self.coupling.scaled(factors)
        dual = mean - h.prox_conjugate(mean + step * factors * coupled, step)
        return (primal_squares + float(dual.square().sum()) / step) ** 0.5


def distance_from_domain(h: Coupling, z: Tensor) -> float | None:
    nearest = h.projected(z)
    return None if nearest is None else float((z - nearest).norm()) / max(1.0, float(nearest.norm()))
