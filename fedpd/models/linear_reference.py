"""How a linear model is judged: against its pooled optimum, for faults of its loss, and for a heavy penalty."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace

import numpy as np
from torch import Tensor

from fedpd.errors import FedpdError
from fedpd.functions.linalg import to_numpy
from fedpd.functions.loss_checks import Traits, examine, is_built_in, require_value_by_row
from fedpd.functions.losses import Huber, Loss, Softmax
from fedpd.functions.regularizer import Regularizer
from fedpd.functions.terms import term_names
from fedpd.models.reference import Centralized
from fedpd.network.network import Network
from fedpd.pooled.across_parties import ranges_across
from fedpd.pooled.objective import PooledObjective, rows_of
from fedpd.pooled.optimum import Optimum
from fedpd.pooled.separation import describe_escape
from fedpd.problems.base import Problem
from fedpd.problems.consensus import Consensus
from fedpd.problems.oracles.linear_total import LinearTotal
from fedpd.problems.vertical import Vertical
from fedpd.task import Reference
from fedpd.transport.base import Transport

HEAVY = 0.1
"""The share of a model's gain over a constant by which the loss must fall without a penalty for that to be heavy."""
STRETCHES = (0, 1, 1.5, 2, 4, 64, 1e3, 1e5, 1e7)


def vet_loss(loss: Loss, name: str, target: np.ndarray, holders: Transport) -> tuple[list[str], str | None]:
    """Warnings about a loss, and why no model can be called optimal. One without curvature is marked as not smooth."""
    if loss.outputs == 1 and not is_built_in(loss):
        require_value_by_row(loss, name)
    traits = Traits(*holders.any(astuple(examine(loss, target))))
    if traits.needs_signs:
        raise FedpdError(
            f"the {name} loss depends on y·z alone, so it needs labels of −1 and +1, and these are not. "
            'Write `target = "sign"` in its class, and fedpd encodes them so.'
        )
    warnings = []
    if traits.wrong_slope and not traits.concave_somewhere:  # it may be far from the optimum, as with a clamp
        warnings.append(
            f"the derivative of the {name} loss does not fit its value everywhere. See `fedpd check {name}`"
        )
    if traits.no_curvature:
        loss.smooth = False  # type: ignore[misc]
        warnings.append(f"the {name} loss has zero curvature, so it is taken as not smooth. Declare `smooth = False`")
    elif traits.nan_curvature:
        warnings.append(f"the {name} loss has a curvature of NaN in places, where differences of its slope stand in")
    doubt = f"the {name} loss is not convex, so a better fit may exist elsewhere" if traits.concave_somewhere else None
    return warnings, doubt


def objective_in_words(loss: Loss, name: str, reduction: str, l2: float, g: Regularizer, scale: str) -> str:
    how = {"mean": "mean", "sum": "summed", "client_mean": "sum of the clients' mean"}[reduction]
    text = f"{how} {'softmax' if isinstance(loss, Softmax) else name} loss"
    if isinstance(loss, Huber) and name == "huber":
        text += f" (delta = {loss.delta:g})"
    terms = []
    if g.l1:
        text += " + l1·‖w‖₁"
        terms.append(f"l1 = {g.l1:g}")
    if l2:
        text += " + (l2/2)·‖w‖²"
        terms.append(f"l2 = {l2:g}")
    for term in term_names(g):
        text += " + g(w)"
        terms.append(f"g = {term}")
    terms = terms or ["no penalty"]
    if g.radius:
        terms.append(f"‖w‖ ≤ {g.radius:g}")
    if g.domain == "nonnegative":
        terms.append("w ≥ 0")
    elif g.domain == "simplex":
        terms.append("w on the simplex")
    text += f", with {', '.join(terms)}"
    if scale != "none" and (l2 or g):
        text += f"; w is for columns after data.scale={scale}"
    return text


@dataclass(frozen=True)
class LinearReference(Reference):
    problem: Problem
    whole: Centralized | None
    """The problem with all rows, if they are at hand."""
    order: np.ndarray
    """The place of each of the problem's variables among those of `whole`."""
    columns: Sequence[str] | None
    features: int
    intercept: bool
    default_penalties: Mapping[str, float] = field(default_factory=dict)
    """The penalties above 0 that the user has not chosen."""
    doubt: str | None = None
    exacting: bool = False

    def objective(self) -> float | None:
        return self.whole.proved().objective if self.whole else None

    def optimum(self) -> Optimum | None:
        if self.whole is None:
            return None
        found = self.whole.optimum
        return replace(found, x=found.x[self.order], escape=None if found.escape is None else found.escape[self.order])

    def solution(self) -> np.ndarray | None:
        return self.whole.proved().x[self.order] if self.whole else None

    def objectives(self, models: np.ndarray) -> np.ndarray | None:
        return np.array([self.whole.pooled.objective(model) for model in models]) if self.whole else None

    def _pooled(self, network: Network) -> PooledObjective | None:
        """The objective by sums. A split by columns has one only if all rows are at hand."""
        if isinstance(self.problem, Consensus):
            return PooledObjective(self.problem.losses.pooled, self.problem.regularizer, network)
        return self.whole.pooled if self.whole else None

    def explain_escape(self, escape: np.ndarray, network: Network) -> str | None:
        problem, places = self.problem, np.argsort(self.order)
        names = self.columns or [str(k) for k in range(self.features)]
        if isinstance(problem, Vertical):
            outputs = problem.columns.outputs
            spreads, largest = ranges_across(problem)[:, places[::outputs] // outputs]
            return describe_escape(escape[places], spreads, largest, names, problem.g)
        pooled = self._pooled(network)
        assert pooled is not None
        return describe_escape(escape, *pooled.ranges(rows_of(pooled).rows), names, pooled.g)

    def review(self, model: Tensor, network: Network) -> str | None:
        limited = self.problem.constrained or (self.whole is not None and self.whole.limits is not None)
        if limited or not self.default_penalties or not (pooled := self._pooled(network)):
            return None
        return _heavy_penalty(pooled, to_numpy(model)[np.argsort(self.order)], self.intercept, self.default_penalties)


def _heavy_penalty(
    pooled: PooledObjective, x: np.ndarray, intercept: bool, defaults: Mapping[str, float]
) -> str | None:
    """A warning if the penalties hold back all predictions, or one column's weight, by much. `defaults` are theirs."""
    total = pooled.total
    if not isinstance(total, LinearTotal) or pooled.bounded:
        return None
    z, loss = total.forward(x), total.loss
    mass, mean = pooled.sums(total.weights.sum(), total.weights @ z)
    mean = mean / mass if intercept else np.zeros_like(mean)
    with np.errstate(all="ignore"):
        (losses,) = pooled.sums(
            [total.mean(total.at(loss.value, total.shifted(mean + each * (z - mean)))) for each in STRETCHES]
        )
    z = total.shifted(z)
    gained, left = losses[0] - losses[1], losses[1] - np.nanmin(losses[1:])
    if loss.smooth:  # a Newton step in one column, and in the intercept
        bend = total.curvatures(z).reshape(len(z), -1) * total.weights[:, None]
        slopes = total.adjoint(total.at(loss.derivative, z)).reshape(-1, loss.outputs)
        slope, bent, first, second = pooled.sums(
            slopes, bend.sum(0), total.rows.T @ bend, total.products.squares(bend.T).T
        )
        variances = second - first**2 / np.where(bent > 0, bent, 1) if intercept else second
        left = max(left, np.max(slope**2 / np.where(variances > 1e-12 * second, 2 * variances, np.inf)))
    slight = 1e-3 * (mass if loss.target == "count" else abs(losses[1])) + 1e-20 * mass * np.square(mean).sum()
    if not left > HEAVY * gained + slight:
        return None
    given = " and ".join(f"problem.{key}={value:g}" for key, value in defaults.items())
    return (
        f"the default penalty {given} dominates the fit: without it the weights would be much larger. "
        f"For a fit without it, set {' '.join(f'problem.{key}=0' for key in defaults)}"
    )
