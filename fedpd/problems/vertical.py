"""A linear model that is split by columns: the coupled form in which A_i are a party's columns, and h is the loss."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from fedpd.functions.couplings import LossCoupling
from fedpd.functions.linalg import dot, to_numpy
from fedpd.functions.quadratic import penalized
from fedpd.functions.regularizer import Regularizer
from fedpd.network.network import Network
from fedpd.problems.base import Assessment, disagreement
from fedpd.problems.coupled import Coupled, distance_from_domain
from fedpd.problems.oracles.columns import ColumnBlocks, PartyColumns, Ridge
from fedpd.transport.base import Transport

LENT = 0.05
"""The curvature that f is lent, as a share of the largest that the loss gives a party's variables."""


class Vertical(Coupled):
    """min Σ (l2/2)‖w_i‖² + g(w_i) + h(Σ A_i x_i), where x_i is w_i with the party's part of a free intercept.

    The oracles of `Coupled` work in the run's type. `columns` and `h` are in float64, and so is all that is measured.
    """

    form = "a linear model that is split by columns"

    def __init__(
        self,
        columns: PartyColumns,
        h: LossCoupling,
        l2: float,
        g: Regularizer,
        widths: np.ndarray,
        like: Tensor,
        transport: Transport,
    ) -> None:
        """`widths` are the numbers of all parties' columns."""
        hosted, height, outputs = columns.shape
        ridge = Ridge(l2, hosted, height * outputs, g.free, like)
        super().__init__(ridge, g, ColumnBlocks(columns, like), h.to(like), widths * outputs + g.free, transport)
        self.columns, self.h, self.l2, self.g = columns, h, l2, g
        self.held = penalized(g, self.width)
        """A mask of the entries of x_i that the penalties act on."""
        self.weights = int(widths.sum()) * outputs + g.free
        """The length of the model."""
        self.rows_each = columns.examples
        self._measured: tuple[Tensor, Tensor] | None = None

    @cached_property
    def typical_curvatures(self) -> np.ndarray:
        """The curvature of h in each example, at the best constant prediction; and at least half of the mean one."""
        from scipy.optimize import minimize_scalar

        h, outputs = self.h, self.columns.outputs
        if outputs > 1:
            constant = torch.zeros(outputs, dtype=torch.float64).index_add_(0, h.target.long(), h.weights).log()
        else:
            ones = torch.ones_like(h.target)
            constant = ones[:1] * minimize_scalar(lambda at: h.value(at * ones), options={"maxiter": 50}).x
        bent = to_numpy(h.curvatures(constant.repeat(len(h.target))).mean(1))
        weights = to_numpy(h.weights)
        mean = np.average(bent, weights=weights)
        if not 0 < mean < np.inf:
            return weights
        return weights * (np.maximum(bent, mean / 2) if h.loss.smooth else mean)

    @cached_property
    def lent_curvature(self) -> Tensor | None:  # type: ignore[override]
        if self.strongly_convex:
            return None
        lent = LENT * float(self.typical_curvatures.mean()) * self.squared_norms
        return torch.where(lent > 0, lent, 1).maximum(self.smoothness)

    # The runner's side

    @cached_property
    def _used(self) -> Tensor:
        used = np.arange(self.width) < self.widths[:, None] - self.g.free
        used[-1, ~self.held] = True
        return torch.as_tensor(used)

    def _everyones(self, rows: Tensor) -> Tensor:
        """The last party gets the whole intercept."""
        everyone, first = super()._everyones(rows), self.width - self.g.free
        everyone[-1, first:] = everyone[:, first:].sum(0)
        return everyone

    def predictions(self, model: Tensor, network: Network) -> Tensor:
        """For the runner: Σ A_i x_i in float64. The measures of one model share one sum."""
        model = model.cpu().double()
        if self._measured is None or not self._measured[0].equal(model):
            terms = self.columns.forward(self.blocks_of(model).numpy())
            self._measured = model, network.sum(torch.from_numpy(terms))
        return self._measured[1]

    def penalty(self, x: Tensor) -> Tensor:
        """For the runner: f_i + g_i in float64, as a column."""
        return self.l2 / 2 * dot(x * torch.from_numpy(self.held), x) + self.g.value(x)[:, None]

    def assess(self, x: Tensor, multiplier: Tensor | None, network: Network) -> Assessment:
        model, self._measured = self.model_of(x), None
        z = self.predictions(model, network)
        (penalty,) = network.totals(self.penalty(x.cpu().double()))
        return Assessment(
            model=model,
            objective=penalty + self.h.value(z),
            consensus_error=None if multiplier is None else disagreement(multiplier, network)[1],
            constraint_violation=distance_from_domain(self.h, z),
        )

    @cached_property
    def sizes(self) -> Tensor:
        """The typical curvature of the objective in each variable, or 1 where it has none."""
        sizes = self.columns.squares(self.typical_curvatures) + self.l2 * self.held
        return torch.from_numpy(np.where(sizes > 0, sizes, 1))

    def residual(self, model: Tensor, multiplier: Tensor | None, network: Network) -> float | None:
        """The length of a proximal gradient step on the Lagrangian, with each variable in its own units.

        The multiplier is the gradient of h; or if that has kinks, the clients' mean one.
        """
        x, z, dual = self.blocks_of(model.cpu().double()), self.predictions(model, network), 0.0
        if self.h.smooth:
            mean = self.h.gradient(z)
        else:
            mean = torch.zeros_like(z) if multiplier is None else network.sum(multiplier).cpu().double() / self.size
            steps = torch.from_numpy(self.typical_curvatures)
            dual = float(steps @ (z - self.h.prox(z + mean / steps, 1 / steps)).square())
        pull = torch.from_numpy(self.columns.adjoint(mean.numpy()) + self.l2 * self.held * x.numpy())
        primal = x - self.g.prox(x - pull / self.sizes, 1 / self.sizes)
        return (network.totals(dot(primal * self.sizes, primal))[0] + dual) ** 0.5
