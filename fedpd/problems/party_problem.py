"""The coupled problem of some `Party` objects, whose shared rows each have units of their own."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from fedpd.functions.couplings import Coupling, Limits
from fedpd.functions.linalg import to_numpy
from fedpd.network.network import Network
from fedpd.problems.coupled import Coupled
from fedpd.problems.oracles.blocks import Blocks, block_diagonal
from fedpd.problems.oracles.parties import PartyLosses, PartyTerms
from fedpd.problems.units import RAY_WITHIN, Units, least_over_box, least_scale, relative
from fedpd.transport.base import Transport


class PartyProblem(Coupled):
    losses: PartyLosses
    regularizer: PartyTerms
    blocks: Blocks

    def __init__(
        self,
        losses: PartyLosses,
        regularizer: PartyTerms,
        blocks: Blocks,
        coupling: Coupling,
        widths: np.ndarray,
        transport: Transport,
    ) -> None:
        super().__init__(losses, regularizer, blocks, coupling, widths, transport)
        norms = transport.sum(self.row_squares(self.zeros() + 1).sum(0)).sqrt()
        self._norms = norms = torch.where(norms > 0, norms, 1)
        self._unit = 1.0
        """The least size of x that any limit speaks of."""
        if isinstance(coupling, Limits):
            self._unit = least_scale(to_numpy(torch.stack([coupling.low, coupling.high]).abs() / norms), most=1.0)
        self._row_units = Units(0 * norms, self._unit * norms)

    def row_squares(self, units: Tensor) -> Tensor:
        """The squared length of each row of each A_i, if the variables are measured in these units."""
        heights = np.full(len(self.hosted), self.rows)
        squares = block_diagonal(sp.csr_array(self.blocks.stacked()) ** 2, heights, self._like)
        return squares.forward(units.square()).view(-1, self.rows)

    @cached_property
    def _absolute(self) -> Blocks:
        """The matrices |A_i|, which hold the absolute values of the entries."""
        return block_diagonal(abs(self.blocks.stacked()), np.full(len(self.hosted), self.rows), self._like)

    def _row_terms(self, x: Tensor, network: Network) -> Tensor:
        """Σ |A_i| |x_i|: the size of the terms in each shared row."""
        return network.sum(self._absolute.forward(x.abs()).view(-1, self.rows))

    def _violation(self, x: Tensor, coupled: Tensor, network: Network) -> float | None:
        """The distance from the domain of h: that of the worst row, in its own units."""
        nearest = self.coupling.projected(coupled)
        if nearest is None:
            return None
        return float(self._row_units.distance(coupled, nearest, self._row_terms(x, network)).max())

    def ray(self, move: Tensor, dual_move: Tensor | None, network: Network) -> str | None:
        """A message if the multipliers' move proves the problem infeasible, or else None.

        That is Farkas' lemma: by these weights the shared rows add up to one that no x within its bounds can meet.
        """
        h, g = self.coupling, self.regularizer
        if dual_move is None or not isinstance(h, Limits):
            return None
        y = network.sum(dual_move)
        sizes = (y * self._row_units.most).abs()
        y = y * (torch.where(y > 0, h.high, h.low).isfinite() & (sizes > RAY_WITHIN * sizes.max()))
        copied = y.repeat(len(self.hosted))
        least = least_over_box(self.blocks.adjoint(copied), self._absolute.adjoint(copied.abs()), g.lower, g.upper)
        infinite = least.isinf().sum(1, keepdim=True).to(y)
        endless, total = network.totals(infinite, least.nan_to_num(0, 0, 0).sum(1, keepdim=True))
        if endless or not total + float(least_over_box(-y, y.abs(), h.low, h.high).sum()) > 0:
            return None
        return "the problem is infeasible: within their bounds, the parties cannot meet the shared limits"

    def is_settled(self, model: Tensor, multiplier: Tensor | None, tol: float, network: Network) -> bool:
        """Whether, with prices only on the limits that bind, no variable would move by more than √tol of its size.

        The gap cannot tell that: a large linear cost adds to the objective, and hides the rest of it.
        """
        if multiplier is None:
            return True
        x = self.blocks_of(model)
        prices = network.sum(multiplier) / self.size
        within = tol**0.5
        if isinstance(self.coupling, Limits):
            limits = torch.where(prices > 0, self.coupling.high, self.coupling.low)
            coupled = network.sum(self._terms(x))
            terms = self._row_terms(x, network)
            prices = prices * (self._row_units.distance(coupled, limits, terms) <= within)
        gradient, pull = self.losses.gradient(x), self.blocks.adjoint(prices.repeat(len(x)))

        # A slope's own size is what the variable's curvature makes of its value; or without curvature, its cost.
        reach = x.abs().clamp(min=self._unit)
        sizes = torch.where(self.losses.curvatures > 0, self.losses.curvatures * reach, gradient.abs())
        least = network.min(torch.where(sizes > 0, sizes, torch.inf).amin(1, keepdim=True))
        sizes = torch.where(sizes > 0, sizes, least if least < torch.inf else 1.0)
        step = (reach / sizes).amin(1, keepdim=True)
        slopes = (x - self.regularizer.prox(x - step * (gradient + pull), step)) / step
        errors = relative(slopes, sizes, gradient.abs() + pull.abs() + x.abs() / step)
        return network.max(errors.amax(1, keepdim=True)) <= within

    @cached_property
    def _row_factors(self) -> Tensor:
        """What gives the rows of limits a length of 1. A caller's own h takes one step for all its rows."""
        return 1 / self._norms if isinstance(self.coupling, Limits) else torch.ones_like(self._norms)
