"""`precondition=` for a coupled problem: each party changes its own variables, and all scale the shared rows alike."""

import copy
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fedpd.functions.couplings import GivenCoupling
from fedpd.functions.linalg import largest_eigenvalues
from fedpd.functions.term_checks import usable_scales
from fedpd.network.network import Network
from fedpd.problems.coupled import Coupled
from fedpd.problems.oracles.party_change import ChangedBlocks, ChangedLosses, ChangedTerms, PartyChange
from fedpd.problems.party_problem import PartyProblem
from fedpd.problems.vertical import LENT, Vertical


@dataclass(frozen=True)
class ScaledParties:
    problem: Coupled
    """The problem in the new variables. It counts its calls in the problem that it was made from."""
    change: PartyChange
    factors: Tensor
    """What each shared row was multiplied by."""

    def answer(self, z: Tensor, multiplier: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """An algorithm's answer, for the problem as it was posed."""
        return self.change.forward(z), None if multiplier is None else multiplier * self.factors


def scale_parties(kind: str, problem: Coupled, network: Network) -> ScaledParties:
    if isinstance(problem, Vertical):
        return _of_columns(kind, problem)
    assert isinstance(problem, PartyProblem)
    return _of_parties(problem, network)


def _of_parties(problem: PartyProblem, network: Network) -> ScaledParties:
    """Variables with a curvature of 1, and then rows of length 1. That takes one sum, with a number for each row."""
    units, smoothness, convexity = problem.losses.levelled()
    problem.count("matrix")
    lengths = network.sum(problem.row_squares(units)).sqrt()
    lengths = torch.where(lengths > 0, lengths, 1)
    if isinstance(problem.coupling, GivenCoupling):
        lengths = usable_scales(problem.coupling.term.prox, lengths)
    return _scaled(problem, PartyChange(units[..., None]), 1 / lengths, smoothness, convexity)


def _of_columns(kind: str, problem: Vertical) -> ScaledParties:
    """Rows in which the loss has a typical curvature of 1, and for each party a P_i with P_iᵀM_i P_i = I.

    M_i is A_iᵀA_i + l2/LENT, as far as the kind takes it in. So ‖A_i P_i‖ is about 1, and f has at most the curvature
    LENT. Nothing is sent.
    """
    from scipy.linalg import solve_triangular

    columns, weights, full = problem.columns, problem.typical_curvatures, kind == "full"
    hosted, height, outputs = columns.shape
    matrix = np.tile(np.eye(height), (hosted, 1, 1)) if full else np.ones((hosted, height, 1))
    means = np.zeros((hosted, height, 1))
    problem.count("hessian" if full else "matrix")
    for party, width in enumerate(columns.widths):
        found = columns.moments(party, weights, problem.l2 / LENT, full, torch.finfo(problem.dtype).eps ** 0.75)
        if full:
            root = found.root if found.root.ndim == 2 else np.diag(found.root)
            matrix[party, :width, :width] = solve_triangular(root, np.eye(width))
        else:
            spread = found.root**2 + (found.mass * found.means**2 if kind == "diagonal" else 0)
            matrix[party, :width, 0] = spread**-0.5
        means[party, :width, 0] = found.means
        matrix[party, width:] /= (found.mass + problem.l2 / LENT) ** 0.5  # the padding
        if columns.intercept:
            matrix[party, -1, -1] = found.mass**-0.5

    like, centred = problem.losses.like, columns.intercept and kind != "diagonal"
    change = PartyChange(like.new_tensor(matrix), like.new_tensor(means) if centred else None)

    def bent(z: Tensor) -> Tensor:
        return change.adjoint(problem.losses.gradient(change.forward(z)))

    smoothness = largest_eigenvalues(bent, problem.zeros())
    stretches = np.linalg.svd(matrix, compute_uv=False) if full else matrix[..., 0]
    convexity = problem.strong_convexity * like.new_tensor(stretches.min(axis=1, keepdims=True) ** 2)
    factors = like.new_tensor(np.sqrt(weights).repeat(outputs))
    scaled = _scaled(problem, change, factors, smoothness, convexity)
    scaled.problem.lent_curvature = smoothness.clamp(min=LENT)
    return scaled


def _scaled(
    problem: Coupled, change: PartyChange, factors: Tensor, smoothness: Tensor, convexity: Tensor
) -> ScaledParties:
    other = copy.copy(problem)
    vars(other).pop("squared_norms", None)
    other.losses = ChangedLosses(problem.losses, change, smoothness, convexity)
    other.blocks = ChangedBlocks(problem.blocks, change, factors)
    other.coupling = problem.coupling.scaled(factors)
    if problem.regularizer:
        scales = change.matrix.expand(-1, -1, problem.width // change.matrix.shape[1])
        other.regularizer = ChangedTerms(problem.regularizer, scales.flatten(1))
    return ScaledParties(other, change, factors)
