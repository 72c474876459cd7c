"""The consensus form: min Σ f_i(x) + g(x), optionally with private constraints G_i(x) ∈ −K_i."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fedpd.errors import FedpdError
from fedpd.functions.linalg import copies, dot, to_numpy
from fedpd.functions.regularizer import Regularizer
from fedpd.network.network import Network
from fedpd.oracles.base import LocalLosses
from fedpd.oracles.constraints import Constraint, Constraints
from fedpd.problems.base import Assessment, Problem, disagreement
from fedpd.problems.pool import Pool, matrix_fits
from fedpd.transport.base import Transport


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
        self.convex = losses.convex
        if losses.sizes is not None:
            self.rows_each = sum(transport.share(int(losses.sizes.sum()))) / size
        self.starts: Tensor | None = None
        """A first iterate for each client, in place of the common one."""
        self.restrict([[]] * len(self.hosted))
        self._residual_step: float | None = None

    def restrict(self, constraints: Sequence[Sequence[Constraint]]) -> None:
        """Give each hosted client its private constraints."""
        if len(constraints) != len(self.hosted):
            raise FedpdError(f"there are {len(constraints)} lists of constraints for {len(self.hosted)} clients.")
        self.constraints = Constraints(constraints, self.first(), self.transport)
        self.constrained = bool(self.constraints)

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
        return self.zeros().copy_(self.first() if self.starts is None else self.starts)

    def first(self) -> Tensor:
        return self.regularizer.project(self.losses.first())

    def value(self, x: Tensor) -> Tensor:
        """f_i(x_i), as a column."""
        self.count("value")
        return self.losses.value(x)

    def gradient(self, x: Tensor, among: Tensor | None = None) -> Tensor:
        """∇f_i(x_i), or a subgradient."""
        self.count("gradient", among)
        return self.losses.gradient(x)

    def sampled_gradient(self, x: Tensor, size: int, seed: int, round_: int) -> Tensor:
        """An unbiased gradient from `size` rows of each client, which counts as that part of one."""
        parts = np.minimum(1, size / self.losses.sizes) if self.losses.sizes is not None else np.ones(len(x))
        self.oracles["gradient"] += float(np.ceil(parts * 2**16).sum() / 2**16)  # sums of these are exact
        return self.losses.batch_gradient(x, self.hosted.start, size, (seed, round_, 0))

    def constrain(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """G_i(x_i), and its Jacobian unless every constraint is affine."""
        if self.constrained:
            self.count("constraint")
        return self.constraints.linearize(x)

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
        (total,) = network.totals(self.losses.common_value(model))
        return total + float(self.regularizer.value(model))

    def _copies(self, model: Tensor) -> Tensor:
        return copies(model, len(self.hosted))

    def assess(self, x: Tensor, multiplier: Tensor | None, network: Network) -> Assessment:
        mean, consensus_error = (x, 0.0) if x.ndim == 1 else disagreement(x, network)
        model = self.regularizer.project(mean)
        objective = self.objective(model, network)
        if self.regularizer.l1 and x.ndim == 2 and not self.constrained:
            # A mean blurs the exact zeros that some client's prox has found. Keep them, if that is no worse.
            pruned = torch.where(network.sum((x == 0).to(x)) > 0, 0, model)
            if not pruned.equal(model) and (better := self.objective(pruned, network)) <= objective + _ulps(objective):
                model, objective = pruned, better
        violation = None
        if self.constrained:
            violation = network.max(self.constraints.distances(self._copies(model))) / max(1.0, float(model.norm()))
        return Assessment(model, objective, consensus_error, violation)

    def residual(self, model: Tensor, multiplier: Tensor | None, network: Network) -> float | None:
        """The length of a proximal gradient step on the pooled objective, or on its Lagrangian."""
        if not (self.smooth and self.convex):
            return None
        slope, slack = self._stationarity(model, multiplier, network)
        return float(slope.norm()) + slack

    def excess(self, model: Tensor, multiplier: Tensor | None, network: Network) -> float:
        """What a Newton step on the Lagrangian expects to gain. A Hessian that is too large gives its diagonal."""
        if not (self.smooth and self.convex):
            return 0.0
        pool, x = Pool(self.losses.total, self.regularizer, network), to_numpy(model)
        tilt = to_numpy(network.sum(self._pull(model, multiplier)[0])) if self.constrained else 0 * x
        if matrix_fits(self.width):
            gradient, hessian, _ = pool.derivatives(x, pool.total.hessian(x))
            return pool.direction(hessian, replace(gradient, vector=gradient.vector + tilt), x).decrease
        if (diagonal := pool.total.hessian(x).diagonal()) is None:
            return 0.0
        slope, (diagonal,) = self._stationarity(model, multiplier, network)[0].cpu().numpy(), pool.sums(diagonal)
        return float(np.sum(slope**2 / np.where(diagonal > 0, diagonal, np.inf))) / 2

    def _pull(self, model: Tensor, multiplier: Tensor | None) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """The constraints' part of the Lagrangian's gradient; and θ, G and the Jacobian that it is made of."""
        value, jacobian = self.constraints.linearize(self._copies(model))
        theta = torch.zeros_like(value) if multiplier is None else multiplier
        return self.constraints.adjoint(theta, jacobian), theta, value, jacobian

    def _stationarity(self, model: Tensor, multiplier: Tensor | None, network: Network) -> tuple[Tensor, float]:
        """The gradient mapping in x, and the length of that in the multipliers."""
        step = 0.0
        if self.constrained or self.composite:
            step = self._residual_step = self._residual_step or 1 / (network.totals(self.smoothness)[0] or 1)
        slopes, slack = self.losses.gradient(self._copies(model)), 0.0
        if self.constrained:
            pull, theta, value, jacobian = self._pull(model, multiplier)
            slopes += pull
            units = self.constraints.squared_norms if jacobian is None else jacobian.square().sum((1, 2))[:, None]
            units = torch.where(units > 0, units, 1)
            move = theta - self.constraints.project_dual(theta + value / (step * self.size * units))
            slack = network.totals(dot(move, move) * units)[0] ** 0.5
        gradient = network.sum(slopes)
        if self.composite:
            gradient = (model - self.regularizer.prox(model - step * gradient, step)) / step
        return gradient, slack


def _ulps(value: float) -> float:
    return 1e-15 * abs(value)
