"""The consensus form: min Σ f_i(x) + g(x)."""

import copy

import numpy as np
import torch
from torch import Tensor

from fedpd.functions.regularizer import Regularizer
from fedpd.network.network import Network
from fedpd.network.transport import Transport
from fedpd.problems.base import Assessment, Problem, disagreement
from fedpd.problems.local import LocalLosses


class Consensus(Problem):
    """Client i knows f_i. Everyone knows g, and a client's share of it is g / n.

    `among` is a boolean column of the clients that make a call. Only they are counted, and only their rows may be used.
    """

    form = "a consensus problem (a split by rows)"

    def __init__(self, losses: LocalLosses, regularizer: Regularizer, size: int, transport: Transport) -> None:
        super().__init__(size, losses.like, transport)
        self.losses, self.regularizer = losses, regularizer
        self.smooth, self.quadratic = losses.smooth, losses.quadratic
        self.composite, self.ridge = bool(regularizer), losses.ridge > 0
        self.strongly_convex = self.ridge and not regularizer.free
        self._residual_step: float | None = None

    @property
    def width(self) -> int:
        return self.losses.width

    @property
    def smoothness(self) -> Tensor:
        """L_i, as a column."""
        return self.losses.smoothness

    @property
    def strong_convexity(self) -> Tensor:
        """A lower bound on μ_i, as a column."""
        return self.losses.strong_convexity

    def start(self) -> Tensor:
        return self.regularizer.project(self.losses.start())

    def value(self, x: Tensor) -> Tensor:
        """f_i(x_i), as a column."""
        self.count("value")
        return self.losses.value(x)

    def gradient(self, x: Tensor, among: Tensor | None = None) -> Tensor:
        """∇f_i(x_i), or a subgradient."""
        self.count("gradient", among)
        return self.losses.gradient(x)

    def hessian(self, x: Tensor, among: Tensor) -> Tensor:
        """∇²f_i(x_i), for the clients in `among` alone."""
        self.count("hessian", among)
        return self.losses.hessian(x, among[:, 0])

    def invert(self, matrices: Tensor) -> Tensor:
        """The inverses of a stack of symmetric matrices, each counted as a factorization."""
        self.oracles["factorization"] += len(matrices)
        return torch.linalg.inv_ex(matrices).inverse

    def slide(
        self, u: Tensor, pull: Tensor, eta: float, inertia: np.ndarray, weights: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        """Subgradient steps from u on f_i + g/n − ⟨pull, ·⟩ + (η/2)‖·‖², all at the client, one for each `inertia` p:

            u ← prox((p u + pull − f_i′(u)) / (p + η)), with the step 1 / (p + η)

        Returns the last iterate, and the mean of all under `weights`.
        """
        self.count("gradient", times=len(inertia))
        if self.composite:
            self.count("prox", times=len(inertia))
        return self.losses.slide(u, pull, eta, inertia, weights / weights.sum(), self.regularizer.shared(self.size))

    def minimize(self, pull: Tensor, eta: float) -> Tensor:
        """argmin f_i − ⟨pull, ·⟩ + (η/2)‖·‖², exactly. The losses must be quadratic."""
        self.count("solve")
        return self.losses.minimize(pull, eta)

    def divided(self, mass: Tensor) -> "Consensus":
        """The same problem as Σ mass_i f_i, for masses that average 1. Its calls are counted here."""
        other = copy.copy(self)
        other.losses = self.losses.divided(mass)
        return other

    def prox(self, x: Tensor, step: float | Tensor, among: Tensor | None = None) -> Tensor:
        """The prox of step · g / n."""
        if not self.composite:
            return x
        self.count("prox", among)
        return self.regularizer.prox(x, step / self.size)

    def objective(self, model: Tensor, network: Network) -> float:
        (total,) = network.totals(self.losses.value(self._copies(model)))
        return total + float(self.regularizer.value(model))

    def _copies(self, model: Tensor) -> Tensor:
        return model.repeat(len(self.hosted), 1)

    def assess(self, x: Tensor, multiplier: Tensor | None, network: Network) -> Assessment:
        mean, consensus_error = disagreement(x, network)
        model = self.regularizer.project(mean)
        objective = self.objective(model, network)
        if self.regularizer.l1:
            # A mean blurs the exact zeros that some client's prox has found. Keep them, if that is no worse.
            pruned = torch.where(network.sum((x == 0).to(x)) > 0, 0, model)
            if not pruned.equal(model) and (better := self.objective(pruned, network)) <= objective + _ulps(objective):
                model, objective = pruned, better
        return Assessment(model, objective, consensus_error)

    def residual(self, model: Tensor, multiplier: Tensor | None, network: Network) -> float | None:
        """The length of a proximal gradient step on the pooled objective."""
        if not self.smooth:
            return None
        if self._residual_step is None:
            self._residual_step = 1 / (network.totals(self.smoothness)[0] or 1)
        step = self._residual_step
        gradient = network.sum(self.losses.gradient(self._copies(model)))
        if not self.composite:
            return float(gradient.norm())
        return float((model - self.regularizer.prox(model - step * gradient, step)).norm()) / step


def _ulps(value: float) -> float:
    return 1e-15 * abs(value)
