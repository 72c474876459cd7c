"""The consensus form: min Σ f_i(x) + g(x), optionally with private constraints G_i(x) ∈ −K_i."""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from fedpd.errors import FedpdError
from fedpd.functions.centred_metric import CentredMetric
from fedpd.functions.linalg import copies, dot
from fedpd.functions.regularizer import Regularizer
from fedpd.limits import matrix_fits
from fedpd.network.arguments import is_dense, refusal, require_tensor, require_whole
from fedpd.network.network import Network
from fedpd.problems.base import Among, Assessment, Problem, disagreement, only
from fedpd.problems.oracles.base import LocalLosses
from fedpd.problems.oracles.constraints import Constraint, Constraints
from fedpd.problems.oracles.hinge import HingeSolver, has_hinge_solver
from fedpd.problems.oracles.minimizer import conjugate_gradients, local_minimum
from fedpd.transport.base import ALONE, Transport

NEWTON_UP_TO = 200
"""The most weights for which `minimize` takes Newton steps."""
FACTORED_NUMBERS = 2**28
"""The most numbers in all clients' Hessians together, if `minimize` is to form them."""


class Consensus(Problem):
    """min Σ f_i(x) + g(x), as `init` and `step` receive it. Client i knows f_i, and everyone knows g.

    **Shapes.** x has a row for each client that this process hosts: (hosted, d), in the run's type. A *column* has the
    shape (hosted, 1). Any other shape or type is refused.

    **Scaling.** The f_i add up to the objective. For a linear model on N rows in all, f_i is the sum of client i's
    losses over N, plus 1/n of the l2 term; so L_i shrinks as clients are added, and steps should be sized by
    `smoothness`. For a neural network f_i is the client's mean loss, times its rows over the average client's; so a
    step size is a learning rate. A client's share of g is g/n.

    **Cost.** Each call is counted for every hosted client, or for those in `among`: a mask over all clients, as
    `network.awake` gives, or a boolean column. The others get zeros, or their own x from a prox or a solver.

    Examples:
        >>> problem = fedpd.linear_model(numpy.eye(4), [1, 2, 3, 4], "least_squares", clients=2).problem
        >>> x = problem.start()
        >>> problem.gradient(x, among=numpy.array([True, False])).shape
        torch.Size([2, 5])
        >>> problem.oracles["gradient"]
        1
    """

    form = "a consensus problem (a split by rows)"

    def __init__(self, losses: LocalLosses, regularizer: Regularizer, size: int, transport: Transport) -> None:
        super().__init__(size, losses.like, transport)
        self.losses = losses
        """The f_i behind the oracles. Calls to it are not counted, so algorithms must not use it."""
        self.regularizer = regularizer
        """The term g, with its `l1`, `radius` and `domain`."""
        self.quadratic = losses.quadratic
        """Whether every f_i has a constant Hessian."""
        self.smooth, self.convex = losses.smooth, losses.convex
        self.composite, self.ridge = bool(regularizer), losses.ridge > 0
        self.strongly_convex = self.ridge and not regularizer.free
        if losses.sizes is not None:
            self.rows_each = float(transport.add(losses.sizes.sum())[0]) / size
        self._sizes = np.ones(len(self.hosted), dtype=int) if losses.sizes is None else losses.sizes
        self.starts: Tensor | None = None
        """A first iterate for each client, in place of the common one."""
        self.constraints = Constraints([[]] * len(self.hosted), self.first(), ALONE)
        """The private constraints, with `adjoint(theta, jacobian)` and `project_dual(v)`."""
        self.constrained = False
        self._residual_step: float | None = None
        self._hinge: tuple[LocalLosses, HingeSolver] | None = None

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
        """L_i, the Lipschitz constant of ∇f_i, as a column. A neural network has none, and raises an error."""
        return self.losses.smoothness

    @property
    def strong_convexity(self) -> Tensor:
        """A lower bound on μ_i, as a column. It is often 0, as with a free intercept."""
        return self.losses.strong_convexity

    @property
    def sizes(self) -> Tensor:
        """m_i, each client's number of data rows, as a column of integers. A module's whole loss is one row."""
        return torch.tensor(self._sizes[:, None], dtype=torch.int64, device=self.device)

    @property
    def row_smoothness(self) -> Tensor:
        """A bound on the smoothness of each of a client's f_ij (see `row_gradient`), as a column."""
        return self.losses.row_smoothness

    def start(self) -> Tensor:
        """The first iterate, with a row for each hosted client."""
        return self.zeros().copy_(self.first() if self.starts is None else self.starts)

    def first(self) -> Tensor:
        """The first model as one vector (d,), for a server."""
        return self.regularizer.project(self.losses.first())

    def value(self, x: Tensor, among: Among = None) -> Tensor:
        """f_i(x_i), as a column. It costs half a gradient."""
        among = self._called("value", "value", x, among)
        return only(among, self.losses.value(x))

    def gradient(self, x: Tensor, among: Among = None) -> Tensor:
        """∇f_i(x_i), or a subgradient, from all of a client's rows. It is the unit of computation."""
        among = self._called("gradient", "gradient", x, among)
        return only(among, self._reported(self.losses.gradient(x)))

    def sampled_gradient(self, x: Tensor, size: int, seed: int, round_: int, among: Among = None) -> Tensor:
        """An unbiased estimate of ∇f_i(x_i) from a random batch, which counts as size/m_i of a gradient.

        Args:
            x: (hosted, d).
            size: The rows in each client's batch, drawn without replacement. A smaller client takes all its rows.
            seed: Pass `network.seed`.
            round_: Any whole number. The same seed and number give the same batch again, at any x.
            among: The clients that make the call.
        """
        among = self._called("sampled_gradient", None, x, among)
        for name, number, least in (("size", size, 1), ("seed", seed, None), ("round", round_, None)):
            require_whole(f"problem.sampled_gradient, as its {name},", number, least)
        self._count_rows(np.minimum(size, self._sizes), among, 2**16)
        return only(among, self._reported(self.losses.batch_gradient(x, self.hosted.start, size, seed, round_)))

    def row_gradient(self, x: Tensor, rows: Tensor, among: Among = None) -> Tensor:
        """The mean of ∇f_ij(x_i) over chosen rows j, where f_i is the mean of its m_i functions f_ij.

        Each f_ij has the whole of the client's l2 term. A row counts as 1/m_i of a gradient.

        Args:
            x: (hosted, d).
            rows: Integers (hosted, b). Row i lists client i's own row numbers, from 0 to m_i − 1, where m_i is
                `sizes[i]`. Fill a shorter list with −1. A client without any gets zeros.
            among: The clients that make the call.

        Examples:
            >>> def one_random_row(x, k, problem, network):
            ...     j = (network.own(network.draw("row", k), x.double()) * problem.sizes).long()
            ...     return j, problem.row_gradient(x, j)
        """
        among = self._called("row_gradient", None, x, among)
        picked = np.asarray(rows.cpu()) if isinstance(rows, Tensor) else rows
        if not (isinstance(picked, np.ndarray) and picked.dtype.kind == "i" and picked.shape[:-1] == (len(x),)):
            raise refusal("problem.row_gradient", f"integer row numbers of shape ({len(x)}, b)", rows)
        if ((picked < -1) | (picked >= self._sizes[:, None])).any():
            raise refusal("problem.row_gradient", "row numbers below each client's own problem.sizes, or −1", rows)
        if among is not None:
            picked = np.where(among.cpu().numpy(), picked, -1)
        counts = (picked >= 0).sum(axis=1)
        self._count_rows(counts, among, 2**24)
        slopes = self.losses.row_gradient(x, picked, self.hosted.start) if counts.any() else torch.zeros_like(x)
        return only(torch.as_tensor(counts[:, None] > 0, device=self.device), self._reported(slopes))

    def _count_rows(self, rows: np.ndarray, among: Tensor | None, grain: int) -> None:
        parts, callers = rows / self._sizes, self._callers(among)
        if callers is not None:
            parts = parts[callers[:, 0].cpu().numpy()]
        self.oracles["gradient"] += exact_sum(parts, grain)

    def constrain(self, x: Tensor, among: Among = None) -> tuple[Tensor, Tensor | None]:
        """G_i(x_i) as (hosted, m), and its Jacobian as (hosted, m, d) unless every constraint is affine."""
        among = self._called("constrain", "constraint" if self.constrained else None, x, among)
        value, jacobian = self.constraints.linearize(x)
        if jacobian is not None and among is not None:
            jacobian = only(among[:, None], jacobian)
        return only(among, value), jacobian

    def hessian(self, x: Tensor, among: Among = None) -> Tensor:
        """∇²f_i(x_i) as (k, d, d), for the k hosted clients in `among` alone. Each costs d/2 gradients."""
        if not self.convex:
            raise FedpdError("problem.hessian needs convex losses, and a neural network's is not.")
        among = self._called("hessian", "hessian", x, among)
        return self.losses.hessian(x, x.new_ones(len(x), dtype=torch.bool) if among is None else among[:, 0])

    def conjugate_gradients(
        self, x: Tensor, slope: Tensor, penalty: Tensor | CentredMetric, steps: int, among: Among = None
    ) -> Tensor:
        """A rough solution u of (∇²f_i(x_i) + penalty) u = slope, without a matrix. Each step counts as a gradient.

        Args:
            x: (hosted, d), like `slope`.
            slope: The right side.
            penalty: A column that is added to the diagonal; or a multiple of `metric`, which then guides the steps too.
            steps: The number of steps of conjugate gradients.
            among: The clients that make the call.
        """
        among = self._called("conjugate_gradients", "value", x, among)
        self._called("conjugate_gradients, as slope,", None, slope, None)
        if not isinstance(penalty, CentredMetric):
            require_tensor("problem.conjugate_gradients, as penalty,", penalty, x, (len(x), 1))
            penalty = CentredMetric(factor=penalty)
        require_whole("problem.conjugate_gradients, as its steps,", steps, 1)
        self.count("gradient", among, times=steps)
        if fused := self.losses.fused_newton():
            return only(among, fused(x, slope, penalty, steps))
        return only(among, conjugate_gradients(self.losses.hessian_times(x), slope, penalty, steps))

    def metric(self, x: Tensor, network: Network) -> CentredMetric:
        """The metric of `precondition=centred` as it would be at x, by one network-wide sum. Its diagonal is about 1.

        Preconditioning makes it I at the start. A method that has come far may take its steps in it. It is I, and costs
        nothing, unless a loss that is no quadratic has been preconditioned without its full Hessian.
        """
        self._called("metric", None, x, None)
        if (metric := self.losses.metric(x, network.sum)) is None:
            return CentredMetric()
        self.count("matrix", times=3)
        return metric

    def invert(self, matrices: Tensor) -> Tensor:
        """The inverses of a stack (k, m, m) of symmetric matrices, each counted as a factorization."""
        if not (is_dense(matrices) and matrices.ndim == 3 and matrices.shape[1] == matrices.shape[2]):
            raise refusal("problem.invert", "a stack of square matrices, of shape (k, m, m)", matrices)
        self.oracles["factorization"] += len(matrices)
        return torch.linalg.inv_ex(matrices).inverse

    def slide(
        self, u: Tensor, pull: Tensor, eta: float, inertia: np.ndarray, weights: np.ndarray, among: Among = None
    ) -> tuple[Tensor, Tensor]:
        """Subgradient steps from u on f_i + g/n − ⟨pull, ·⟩ + (η/2)‖·‖², all at the client, one for each `inertia` p:

            u ← prox((p u + pull − f_i′(u)) / (p + η)), with the step 1 / (p + η)

        Returns the last iterate, and the mean of all under `weights`. u and pull are (hosted, d).
        """
        among = self._called("slide", None, u, among)
        self._called("slide, as pull,", None, pull, None)
        if not (isinstance(inertia, np.ndarray) and inertia.ndim == 1 and np.shape(weights) == inertia.shape):
            raise refusal("problem.slide", "inertia and weights as NumPy vectors of one length", inertia)
        self.count("gradient", among, times=len(inertia))
        if self.composite:
            self.count("prox", among, times=len(inertia))
        found = self.losses.slide(u, pull, eta, inertia, weights / weights.sum(), self.regularizer.shared(self.size))
        last, mean = (only(among, self._reported(each, u), u) for each in found)
        return last, mean

    def minimize(self, pull: Tensor, eta: float | Tensor, among: Among = None, start: Tensor | None = None) -> Tensor:
        """Each client's argmin f_i − ⟨pull, ·⟩ + (η/2)‖·‖², nearly to rounding, for any smooth convex loss.

        For the prox of f_i at v with the step t, pass `pull = v / t` and `eta = 1 / t`. It leaves g out.

        All its work is counted. A quadratic is factored once, and then costs one solve a call. Other losses take
        Newton steps, or with over 200 weights L-BFGS steps, until each client is done.

        Args:
            pull: (hosted, d).
            eta: A number above 0, or a column of them.
            among: The clients that make the call. The others get their `start`.
            start: (hosted, d), by default zeros. The last answer usually saves most of the work.
        """
        among = self._called("minimize", None, pull, among)
        x = torch.zeros_like(pull) if start is None else start
        self._called("minimize, as start,", None, x, None)
        self._require_step("minimize, as eta,", eta)
        if not (self.smooth and self.convex):
            raise FedpdError("problem.minimize needs a smooth convex loss. Use problem.slide, or local training.")
        if self.quadratic and matrix_fits(self.width) and self.size * self.width**2 <= FACTORED_NUMBERS:
            if "solve" not in self.oracles:  # the first call factors the Hessians
                for oracle in ("gradient", "hessian", "factorization"):
                    self.oracles[oracle] += len(self.hosted)
            self.count("solve", among)
            found = self.losses.minimize(pull, eta)
        else:
            etas, callers = torch.zeros_like(pull[:, :1]) + eta, self._callers(among)
            if (etas <= 0).any():
                raise refusal("problem.minimize", "an eta above 0", eta)
            newton = self.width <= NEWTON_UP_TO and self.size * self.width**2 <= FACTORED_NUMBERS
            working = etas > 0 if callers is None else callers
            found = local_minimum(self.losses, pull, etas, x, working, self.count, newton)
        if self._forge:
            found = self._reported(found, (pull / eta).nan_to_num(0, 0, 0))
        return only(among, found, x)

    @property
    def hinged(self) -> bool:
        """Whether `minimize_hinge` fits: the loss is the hinge, and g at most an l1 term, bounds and a radius."""
        return has_hinge_solver(self.losses, self.regularizer)

    def minimize_hinge(self, pull: Tensor, eta: float, alpha: Tensor) -> tuple[Tensor, Tensor]:
        """Nearly each client's argmin f_i + g/n − ⟨pull, ·⟩ + (η/2)‖·‖², by a few sweeps of dual coordinate ascent.

        `alpha` has a multiplier for each of a client's rows, padded to the most rows; at first zeros. Returns the point
        and the multipliers to pass next time. A look at a row counts as 1/m_i of a gradient.
        """
        self._called("minimize_hinge", None, pull, None)
        if self._hinge is None or self._hinge[0] is not self.losses:
            self._hinge = self.losses, HingeSolver(self.losses, self.regularizer.shared(self.size))
        x, alpha, looks = self._hinge[1].solve(pull, eta, alpha)
        self._count_rows(looks, None, 2**16)
        return self._reported(x, pull / eta), alpha

    def divided(self, mass: Tensor) -> "Consensus":
        """This problem written as Σ mass_i f_i, for masses that average 1. Its calls are counted here."""
        other = copy.copy(self)
        other.losses = self.losses.divided(mass)
        return other

    def prox(self, x: Tensor, step: float | Tensor, among: Among = None) -> Tensor:
        """The prox of step · g/n, the step that goes with a gradient step of that size on f_i. Without g, x itself.

        x is (hosted, d), with a number or a column as `step`; or the server's vector (d,), which counts as one call.
        """
        if not (by_row := self._fits(x)):
            require_tensor("problem.prox", x, self._like, (self._rows, self.width), (self.width,), (1, self.width))
            by_row = x.shape[:-1] == (self._rows,)
        self._require_step("prox, as its step,", step)
        if not by_row and (among is not None or torch.as_tensor(step).numel() > 1):
            raise refusal("problem.prox of the server's vector", "one step and no `among`", step)
        among = self._column(among)
        if not self.composite:
            return x
        if by_row:
            self.count("prox", among)
        else:
            self.oracles["prox"] += 1 if self.transport.rank == 0 else 0
        return only(among, self.regularizer.prox(x, step / self.size), x)

    def objective(self, model: Tensor, network: Network) -> float:
        """The pooled objective at one model, for the runner. It is not counted."""
        (total,) = network.totals(self.losses.common_sum(model))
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

    def _constraint_pull(
        self, model: Tensor, multiplier: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """The constraints' part of the Lagrangian's gradient; and θ, G and the Jacobian that it is made of."""
        value, jacobian = self.constraints.linearize(self._copies(model))
        theta = torch.zeros_like(value) if multiplier is None else multiplier
        return self.constraints.adjoint(theta, jacobian), theta, value, jacobian

    def _stationarity(self, model: Tensor, multiplier: Tensor | None, network: Network) -> tuple[Tensor, float]:
        """The gradient mapping in x, and the length of that in the multipliers."""
        step, slack = 0.0, 0.0
        if self.constrained or self.composite:
            scale = self.losses.smoothness if self.constrained else self.losses.smoothness_scale()
            step = self._residual_step = self._residual_step or 1 / (network.totals(scale)[0] or 1)
        slopes = self.losses.gradient(self._copies(model)) if self.constrained else self.losses.common_gradient(model)
        if self.constrained:
            pull, theta, value, jacobian = self._constraint_pull(model, multiplier)
            slopes += pull
            units = self.constraints.squared_norms if jacobian is None else jacobian.square().sum((1, 2))[:, None]
            units = torch.where(units > 0, units, 1)
            move = theta - self.constraints.project_dual(theta + value / (step * self.size * units))
            slack = network.totals(dot(move, move) * units)[0] ** 0.5
        gradient = network.sum(slopes)
        if self.composite:
            gradient = (model - self.regularizer.prox(model - step * gradient, step)) / step
        return gradient, slack


def exact_sum(parts: np.ndarray, grain: int) -> float:
    """The sum of the parts, each rounded up to a multiple of 1/grain so that any ranks come to the same count."""
    return float(np.ceil(parts * grain).sum() / grain)


def _ulps(value: float) -> float:
    return 1e-15 * abs(value)
