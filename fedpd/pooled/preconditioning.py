"""`precondition=`: hand an algorithm its problem in variables z, with x = P z, in which the Hessian is near I.

P comes from one network-wide sum. The kinds differ in what they take for the Hessian: its diagonal; that and the
columns' means; all of it; or, for a torch model, that of its squared outputs.
"""

import copy
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from fedpd.functions.changed_terms import MixedTerm, changed
from fedpd.functions.linalg import to_numpy
from fedpd.functions.quadratic import penalized
from fedpd.functions.regularizer import Regularizer
from fedpd.functions.substitution import Centring, Substitution
from fedpd.functions.term_checks import usable_scales
from fedpd.functions.whitening import EPS
from fedpd.limits import MATRIX_UP_TO, matrix_fits
from fedpd.network.network import Network
from fedpd.pooled.objective import PooledObjective, rows_of
from fedpd.problems.base import Problem
from fedpd.problems.consensus import Consensus
from fedpd.problems.coupled import Coupled
from fedpd.problems.oracles.cox import CoxLosses
from fedpd.problems.oracles.linear import LinearLosses
from fedpd.problems.oracles.linear_total import RowHessian
from fedpd.problems.oracles.modules import ModuleLosses
from fedpd.problems.oracles.transformed import Transformed
from fedpd.problems.vertical import Vertical

Kind = Literal["none", "diagonal", "centred", "full", "outputs"]
Precondition = Literal["auto", "none", "diagonal", "centred", "full", "outputs"]

FULL_UP_TO = 200
"""The most weights for which `auto` is `full`. Beyond, its d² operations would outweigh a client's gradient."""
CONSTANT_BELOW = 1e-13
"""The share of its mean square under which a column's variance is only rounding error."""


def objection(kind: Kind, problem: Problem) -> str | None:
    """Why this kind cannot be used, if it cannot."""
    if kind == "none":
        return None
    if isinstance(problem, Coupled):
        return _objection_of_parties(kind, problem)
    if not isinstance(problem, Consensus) or not problem.convex:
        return "it needs a convex problem that is split by rows, or a coupled one"
    g, losses, linear = problem.regularizer, problem.losses, _is_linear(problem)
    if not linear and not problem.smooth:
        return "modules must be smooth"
    if kind == "centred" and not linear:
        return "it needs the columns of a linear model"
    if kind == "outputs" and not problem.transport.all(isinstance(losses, ModuleLosses) and losses.shows_outputs):
        return "it needs every client to be a fedpd.Client, without a `smoothness`"
    if kind in ("full", "outputs") and (g.ties_weights or (g and not problem.smooth)):
        what = "a term, radius or simplex" if g.ties_weights else "a loss with a kink beside an l1 term or bounds"
        way_out = "centred" if linear else "diagonal"
        return f"{what} needs precondition={way_out}"
    if (kind == "full" or not linear) and not matrix_fits(problem.width):
        way_out = ". Use precondition=centred" if linear else ""
        return f"it forms a Hessian, for at most {MATRIX_UP_TO:,} weights and within the memory limit{way_out}"
    return None


def _objection_of_parties(kind: Kind, problem: Coupled) -> str | None:
    if not isinstance(problem, Vertical):
        return None if kind == "diagonal" else "a problem of parties takes precondition=diagonal"
    if kind == "outputs":
        return "it needs every client to be a fedpd.Client"
    if kind == "full" and problem.composite:
        return "in a split by columns, an l1 term or bounds need precondition=centred"
    if kind == "full" and not matrix_fits(problem.columns.shape[1]):
        return f"it forms each party's Hessian, for at most {MATRIX_UP_TO:,} columns. Use precondition=centred"
    return None


def automatic(problem: Problem) -> Kind:
    """What `precondition=auto` stands for: the strongest kind that fits the problem and costs little."""
    if isinstance(problem, Vertical):
        return "full" if problem.columns.shape[1] <= FULL_UP_TO and not problem.composite else "centred"
    if isinstance(problem, Coupled):
        return "diagonal"
    if not isinstance(problem, Consensus) or not problem.convex:
        return "none"
    if not _is_linear(problem):  # a module's own Hessian at the start may say nothing of the way from there
        return "outputs" if problem.width <= FULL_UP_TO and not objection("outputs", problem) else "none"
    losses, cheap = problem.losses, problem.width <= FULL_UP_TO
    if problem.hinged and not cheap:  # its solver multiplies the rows by P only once, which dense ones can afford
        cheap = problem.transport.all(isinstance(losses, LinearLosses) and isinstance(losses.total.rows, np.ndarray))
    return "full" if cheap and not objection("full", problem) else "centred"


def _is_linear(problem: Consensus) -> bool:
    return isinstance(problem.losses, LinearLosses | CoxLosses)


@dataclass(frozen=True)
class Preconditioned:
    problem: Consensus
    """The problem in the variables z. It counts its calls in the problem that it was made from."""
    change: Substitution
    units: Tensor
    """What each constraint was divided by."""

    def answer(self, z: Tensor, multiplier: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """An algorithm's answer, for the problem as it was posed."""
        if multiplier is not None and self.problem.constrained:
            multiplier = multiplier / self.units
        x = self.change.forward(z)
        if isinstance(self.problem.regularizer, MixedTerm):  # the zeros of its prox come back as rounding errors
            errors = 4 * torch.finfo(z.dtype).eps * z.abs() + 100 * EPS * z.abs().amax(-1, keepdim=True)
            x = torch.where(x.abs() <= self.change.absolute().forward(errors), 0, x)
        return x, multiplier


def precondition(kind: Kind, problem: Consensus, network: Network) -> Preconditioned:
    """The problem in variables z, with x = P z.

    P comes from one network-wide sum: of the Hessians at the start, with a linear model's largest curvature.
    """
    g = problem.regularizer
    pooled = PooledObjective(problem.losses.pooled, g, network, problem)
    x = to_numpy(problem.first())
    if kind == "full":
        change = _full(pooled, x, _flat_stretch(problem))
    elif kind == "outputs":
        assert isinstance(problem.losses, ModuleLosses)
        change = _full(pooled.over(problem.losses.of_outputs()), x, 1.0)
    elif kind == "centred":
        change = _centred(pooled, x, problem.smooth)
    else:
        change = _diagonal(pooled, x)
    change = change.to(problem.losses.like)
    other = copy.copy(problem)
    other.losses = Transformed(problem.losses, change)
    other.regularizer = changed(g, change)
    other.starts = None if problem.starts is None else change.inverse(problem.starts)
    other.constraints, units = problem.constraints.after(change)
    return Preconditioned(other, change, units)


def _scaling(squares: np.ndarray, g: Regularizer) -> Substitution:
    """The diagonal P that divides each weight by the root of its curvature, as far as the prox of g can follow."""
    sizes = torch.tensor(np.sqrt(np.where(squares > 0, squares, 1)))
    if g.opaque:
        weights = len(sizes) - g.free
        sizes[:weights] = usable_scales(replace(g, free=0).prox, sizes[:weights])
    return Substitution(1 / sizes, sizes)


def _diagonal(pooled: PooledObjective, x: np.ndarray) -> Substitution:
    """The diagonal P that gives PHP a unit diagonal."""
    hessian = pooled.total.typical_hessian(x)
    diagonal = hessian.diagonal()
    pooled.count("hessian" if diagonal is None else "matrix")
    return _scaling(abs(pooled.sums(hessian.matrix().diagonal() if diagonal is None else diagonal)[0]), pooled.g)


def _centred(pooled: PooledObjective, x: np.ndarray, smooth: bool) -> Substitution:
    """The P with PᵀMP = I, for M = diag(v) + m mᵀ + the ridge: the Hessian if the columns were uncorrelated.

    m and v are the columns' means and variances, with the rows' curvatures as weights, times the root of their sum and
    that sum. If g ties the weights, and no free intercept takes up the means, they count as sizes.
    """
    total, g = rows_of(pooled), pooled.g
    hessian, outputs = total.typical_hessian(x), total.loss.outputs
    assert isinstance(hessian, RowHessian)
    pooled.count("matrix", 2)
    mass, sums, squares, ridges = pooled.sums(*hessian.moments(), total.ridges[::outputs])
    means = sums / np.sqrt(mass or 1.0)
    constant = squares - means**2 <= CONSTANT_BELOW * squares
    spreads = np.where(constant, 0, squares - means**2) + ridges

    def scaling(curvatures: np.ndarray) -> Substitution:
        return _scaling(np.where(curvatures > 0, curvatures, squares).repeat(outputs), g)

    if hessian.centred:
        return scaling(spreads)
    untouched = ~penalized(g, total.width)[::outputs] if g else True
    intercepts = np.flatnonzero(constant & (means != 0) & (ridges == 0) & untouched)
    if not smooth:  # its solver forms the rows in z, so only the columns that are mostly filled are centred
        means = np.where(means**2 > spreads, means, 0)
        spreads = np.where(means == 0, squares + ridges, spreads)
    if len(intercepts):
        return _shifting(scaling(spreads), means, intercepts[-1])
    if g.ties_weights or not smooth:
        return scaling(squares + ridges)
    return _flattening(scaling(np.maximum(spreads, CONSTANT_BELOW * squares)), means)


def _shifting(scaling: Substitution, means: np.ndarray, intercept: int) -> Centring:
    """The scaling, after the intercept b has given way to b + m·w: the prediction for the mean row."""
    scale = scaling.matrix[:: len(scaling.matrix) // len(means)]
    place, shares = torch.zeros_like(scale), torch.tensor(means / means[intercept])
    place[intercept], shares[intercept] = 1, 0
    return Centring(scaling.matrix, scaling.undo, place, -shares * scale, place / scale, shares)


def _flattening(scaling: Substitution, means: np.ndarray) -> Centring:
    """The scaling D, times the inverse root of I + t tᵀ for t = D m."""
    scale = scaling.matrix[:: len(scaling.matrix) // len(means)]
    t = scale * torch.tensor(means)
    root = (1 + t @ t).sqrt()
    return Centring(scaling.matrix, scaling.undo, scale * t, -t / (root * (1 + root)), t / (1 + root), t / scale)


def _flat_stretch(problem: Consensus) -> float:
    """What a full P does to the directions in which the Hessian is flat, beside its 1 for a single column.

    A module may only be flat at its start. A linear model's loss never changes there, so they are left out; but a term
    or a constraint may need them, and should then move along them freely.
    """
    if not _is_linear(problem):
        return 1.0
    return torch.finfo(problem.dtype).eps ** -0.15 if problem.composite or problem.constrained else 0.0


def _full(pooled: PooledObjective, x: np.ndarray, flat_stretch: float) -> Substitution:
    """The matrix P = D·(DHD)^(−½), for the diagonal D that gives DHD a unit diagonal.

    Of all P with PᵀHP = I this one moves smoothly with H, so a run that is resumed on other machines finds it again.
    """
    _, hessian, _ = pooled.derivatives(x, pooled.total.typical_hessian(x))
    basis, root, sizes = hessian.basis, hessian.root, hessian.size[:, None]
    flat = np.linalg.qr(sizes * (hessian.flat if hessian.null is None else hessian.null))[0]
    basis = basis - flat @ (flat.T @ (sizes * basis)) / sizes
    left, _, right = np.linalg.svd(sizes * basis, full_matrices=False)
    matrix, undo = basis @ right.T @ left.T, left @ right @ root
    if flat_stretch:
        matrix = matrix + flat @ flat.T / sizes * flat_stretch
        undo = undo + flat @ flat.T * sizes.T / flat_stretch
    if x.any() or flat_stretch:
        matrix, undo = pooled.down(np.stack([matrix, undo]))
    else:
        matrix = pooled.down(matrix)
    return Substitution(torch.as_tensor(matrix), torch.as_tensor(undo))
