"""The composite form, which is the MT-PDHG paper's general problem: min f(x) + g(x) + Σ R_s(K_s x)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from fedpd.functions.changed_terms import prox_by_entry
from fedpd.functions.linalg import dot, largest_eigenvalues
from fedpd.functions.regularizer import Proximable
from fedpd.network.network import Network
from fedpd.problems.base import Assessment
from fedpd.problems.row_blocks import RowBlocks
from fedpd.transport.base import Transport

PROJECTION_STEP = 1e-30
"""A step so short that a prox with it only projects on the function's domain."""
FLOOR = 1e-3
"""The share of the first slope that a slope is measured against, if the terms that add up to it all vanish."""
ROUNDING = 0.8
"""The share of the digits of x that a method can get right."""


@dataclass(frozen=True)
class ServerTerm:
    """The server's term F = f + g. Either part may be missing."""

    f: Callable[[Tensor], Tensor] | None = None
    g: Proximable | None = None
    smoothness: float | None = None
    """The smoothness constant of f, or None if f is not smooth."""
    convexity: float = 0.0

    def prox(self, x: Tensor, step: float) -> Tensor:
        """The prox of step · g."""
        return x if self.g is None else self.g.prox(x.clone(), step)

    def gradient(self, x: Tensor) -> Tensor:
        """A subgradient of f."""
        if self.f is None:
            return torch.zeros_like(x)
        with torch.enable_grad():
            x = x.clone().requires_grad_()
            return torch.autograd.grad(self.f(x), x)[0]

    def f_value(self, x: Tensor) -> float:
        return 0.0 if self.f is None else float(self.f(x))

    def g_value(self, x: Tensor) -> float:
        return 0.0 if self.g is None else float(self.g.value(x))


class Composite(RowBlocks):
    """min F(x) + Σ R_s(K_s x), where client s knows K_s and R_s. A server keeps x, and everyone knows F."""

    form = "a composite problem (fedpd.composite)"

    def __init__(
        self,
        blocks: Sequence[tuple[sp.csr_array, Proximable]],
        server: ServerTerm,
        start: Tensor,
        heights: Sequence[int],
        transport: Transport,
    ) -> None:
        """Set up the problem from the hosted `blocks`. `heights` are the numbers of rows of all blocks."""
        padded = [sp.vstack([k, sp.csr_array((max(heights) - k.shape[0], k.shape[1]))]) for k, _ in blocks]
        super().__init__(sp.csr_array(sp.vstack(padded, format="csr")), len(heights), start, transport)
        self.server = server
        self.terms = [(k.shape[0], term) for k, term in blocks]
        """The number of rows and the R_s of each hosted block."""
        self.ridge = self.strongly_convex = server.convexity > 0
        self._start = server.prox(start, PROJECTION_STEP)
        self.norms = start.new_tensor([[spectral_norm(k)] for k, _ in blocks])
        """‖K_s‖, as a column; 1 for a block of zeros."""
        even = sp.diags_array(1 / self.norms.cpu().numpy().repeat(self.height)) @ self.matrix
        columns = transport.sum(start.new_tensor((even * even).sum(axis=0))).sqrt()
        self._columns = torch.where(columns > 0, columns, 1)
        self._first_slope: float | None = None

    def start(self) -> Tensor:
        return self.zeros().copy_(self._start)

    def count_at_server(self, oracle: str) -> None:
        self.oracles[oracle] += 1 if self.transport.rank == 0 else 0

    def _prox(self, z: Tensor, steps: Tensor, rows: Sequence[int] | None = None) -> Tensor:
        """The prox of step_s · R_s, in the given rows. The padding and the other rows stay as they are.

        `steps` is a column, or like z. A block's steps may differ only if its R_s acts on each entry alone.
        """
        nearest = z.clone()
        if rows is None:
            rows = range(len(z))
        for row in rows:
            height, term = self.terms[row]
            nearest[row, :height] = prox_by_entry(term.prox, z[row, :height], steps[row, :height])
        return nearest

    def prox_conjugate(self, v: Tensor, steps: Tensor, among: Tensor) -> Tensor:
        """The prox of step_s · R_s*, by Moreau's identity, for the clients in a boolean column."""
        self.count("conjugate", among)
        return v - steps * self._prox(v / steps, 1 / steps, among.flatten().nonzero().flatten().tolist())

    def _values(self, z: Tensor) -> Tensor:
        return z.new_tensor([[float(term.value(z[row, :height]))] for row, (height, term) in enumerate(self.terms)])

    def _measured(self, x: Tensor, network: Network) -> tuple[float, float, Tensor]:
        """The objective, with each K_s x moved into the domain of R_s; the longest such move; and the R_s."""
        image = self.forward(x)
        inside = self._prox(image, PROJECTION_STEP * self.norms.double() ** 2)
        size = self.forward_terms(x).norm(dim=1, keepdim=True)
        size = torch.maximum(size, inside.norm(dim=1, keepdim=True)) + torch.finfo(x.dtype).eps ** 0.5 * self.norms
        values = self._values(inside)
        objective = self.server.f_value(x) + self.server.g_value(x) + network.totals(values)[0]
        return objective, network.max((image - inside).norm(dim=1, keepdim=True) / size), values

    def assess(self, x: Tensor, multiplier: Tensor | None, network: Network) -> Assessment:
        model = self.server.prox(x[0], PROJECTION_STEP)
        objective, violation, _ = self._measured(model, network)
        return Assessment(model, objective, None, violation)

    def _linear_bound(self, x: Tensor, y: Tensor, values: Tensor, network: Network) -> tuple[float, float, float]:
        """ε, ‖d‖ and the size of d's terms, for a bound P(u) ≥ P(x) − ε + d·(u − x) on the objective P at every u.

        Each prox gives a subgradient at the point that it returns, and so a linear bound. Any steps would do. These
        follow the sizes of x and y, and the norm of d those of the columns, so that units do not matter.
        """
        image = self.forward(x)
        scaled = y * self.norms
        (squares,) = network.totals(dot(scaled, scaled))
        length = float((x * self._columns).norm())
        steps = (math.sqrt(squares) / length if squares and length else 1.0) / self.norms**2
        z = self._prox(image + y / steps, 1 / steps)
        y = y + steps * (image - z)  # in ∂R(z)
        (slack,) = network.totals((values - self._values(z) - dot(y, image - z)).abs())
        pull, size = self._pull(y, network)
        gradient = self.server.gradient(x)
        pull, size = pull + gradient, size + gradient.abs()

        step = float(x.norm() / size.norm()) if x.any() and size.any() else 1.0
        near = self.server.prox(x - step * pull, step)
        push = (x - step * pull - near) / step  # in ∂g(near)
        slack += abs(self.server.g_value(x) - self.server.g_value(near) - float(push @ (x - near)))
        return slack, float(((pull + push) / self._columns).norm()), float((size / self._columns).norm())

    def _slope_at(self, x: Tensor, network: Network) -> float:
        return self._linear_bound(x, self.zeros(self.height), self._measured(x, network)[2], network)[1]

    def residual(self, model: Tensor, multiplier: Tensor | None, network: Network) -> float:
        """The largest of the relative violation, slope d, and gain that the bound allows within ‖x‖ of x.

        The gain is relative to the objective at x, and not at the start, which an offset in the data makes huge. An
        exact fit leaves no objective, so what is only rounding error does not count.
        """
        if self._first_slope is None:
            origin = self.server.prox(0 * self._start, PROJECTION_STEP)
            self._first_slope = max(self._slope_at(x, network) for x in (self._start, origin))
        objective, violation, values = self._measured(model, network)
        y = self.zeros(self.height) if multiplier is None else multiplier
        slack, slope, size = self._linear_bound(model, y, values, network)

        blur = torch.finfo(model.dtype).eps ** ROUNDING
        blurred = model * model.new_tensor(1 + blur * np.random.default_rng(0).standard_normal(len(model)))
        noise = abs(self._measured(self.server.prox(blurred, PROJECTION_STEP), network)[0] - objective)
        reach = float((model * self._columns).norm())
        gain = max(slack - noise, 0.0) + max(slope - blur * self._first_slope, 0.0) * reach
        relative = slope / (max(size, FLOOR * self._first_slope) or 1.0)
        return float(np.max([violation, relative, gain / (abs(objective) or 1.0)]))


def spectral_norm(matrix: sp.csr_array) -> float:
    """The largest singular value, or 1 for a matrix of zeros."""

    def gram(v: Tensor) -> Tensor:
        return torch.as_tensor(matrix.T @ (matrix @ v[0].numpy()))[None]

    return math.sqrt(float(largest_eigenvalues(gram, torch.zeros(1, matrix.shape[1], dtype=torch.float64)))) or 1.0
