"""The task that a list of parties makes, with its optimum from CVXPY."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from fedpd.data.arrays import require_one_index, row_labels
from fedpd.errors import FedpdError
from fedpd.functions.couplings import GivenCoupling, Limits
from fedpd.functions.linalg import row_sizes
from fedpd.functions.regularizer import Proximable
from fedpd.hashing import digest
from fedpd.models.reference import NoReference, common_unit, solve_conic
from fedpd.problems.oracles.blocks import side_by_side
from fedpd.problems.oracles.parties import Party, PartyLosses, PartyTerms, limits
from fedpd.problems.party_problem import PartyProblem
from fedpd.task import Origin, Reference, Task
from fedpd.transport.base import Transport


def party_task(
    parties: Sequence[Party],
    h: tuple[Any, Any] | Proximable,
    like: Tensor,
    transport: Transport,
    hosted_only: bool = False,
) -> Task:
    """The coupled task of some parties. `h` is the limits (low, high) of Σ A_i x_i, or any function of that sum."""
    if not parties or not all(isinstance(party, Party) for party in parties):
        raise FedpdError("the parties must be a list of one or more fedpd.Party.")
    given = map(row_labels, h if isinstance(h, tuple) else ())
    require_one_index("the parties' rows and the limits", *(party._row_labels for party in parties), *given)
    shapes, digests = [party.matrix.shape for party in parties], list(map(_digest, parties))
    if hosted_only:
        digests = transport.report("digests", digests)
        transport.total(len(parties))
        shapes = transport.gather("sizes", shapes, tuple[int, int])
    heights, widths = zip(*shapes, strict=True)
    if len(set(heights)) > 1:
        raise FedpdError(f"every party's matrix needs the same number of rows, not {sorted(set(heights))}.")
    block, width = transport.block(len(widths)), max(widths)
    hosted = parties if hosted_only else parties[block.start : block.stop]
    bounds = limits(*h, heights[0]) if isinstance(h, tuple) else None
    coupling = Limits(*map(like.new_tensor, bounds)) if bounds else GivenCoupling(h)  # type: ignore[arg-type]
    blocks = side_by_side([party.matrix for party in hosted], width, like)
    losses, terms = PartyLosses(hosted, width, like), PartyTerms(hosted, width, like)
    problem = PartyProblem(losses, terms, blocks, coupling, np.array(widths), transport)
    problem._apart = hosted_only and transport.size > 1
    fingerprint = {"data": digest(tuple(digests), *(bounds or ()))}
    origin = Origin(fingerprint, {"widths": widths}, {"sizes": widths, "unit": "variables"})
    if bounds and len(parties) == len(widths) and not any(party.loss or party.term for party in parties):
        return Task(problem, origin, PartyReference(parties, *bounds))
    return Task(problem, origin)


@dataclass(frozen=True)
class PartyReference(Reference):
    parties: Sequence[Party]
    low: np.ndarray
    high: np.ndarray

    def objective(self) -> float:
        return _optimum(self.parties, self.low, self.high)[0]

    def solution(self) -> np.ndarray:
        return _optimum(self.parties, self.low, self.high)[1]


def _digest(party: Party) -> str:
    return digest(party.matrix, party.quadratic, party.linear, party.lower, party.upper, party.l1)


def _optimum(parties: Sequence[Party], low: np.ndarray, high: np.ndarray) -> tuple[float, np.ndarray]:
    """The least objective and its minimizer, from Clarabel.

    The solver's tolerances are for numbers near 1. So it gets rows of like sizes, and its refusals are checked.
    """
    linear = np.concatenate([p.linear for p in parties])
    lower = np.concatenate([p.lower for p in parties])
    upper = np.concatenate([p.upper for p in parties])
    quadratic = sp.block_diag([p.quadratic for p in parties], "csc")
    l1 = np.repeat([p.l1 for p in parties], [p.width for p in parties])
    matrix = sp.hstack([p.matrix for p in parties], "csr")
    lengths = row_sizes(matrix)
    rows = sp.csr_array(sp.vstack([sp.diags_array(1 / lengths) @ matrix, sp.eye_array(len(linear))]))
    least, most = np.r_[low / lengths, lower], np.r_[high / lengths, upper]

    def solved(least: np.ndarray, most: np.ndarray, quadratic: Any) -> tuple[float, np.ndarray]:
        import cvxpy

        unit = common_unit(np.r_[least, most])
        worth = common_unit(np.r_[unit**2 * quadratic.data, unit * linear, unit * l1])
        u = cvxpy.Variable(len(linear))  # x = unit · u
        cost = cvxpy.quad_form(u, cvxpy.psd_wrap(unit**2 / worth * quadratic)) / 2 + unit / worth * linear @ u
        if l1.any():
            cost += unit / worth * l1 @ cvxpy.abs(u)
        equal = least == most
        constraints = [rows[equal] @ u == least[equal] / unit] if equal.any() else []
        for sign, limit in ((-1, least), (1, most)):
            held = np.isfinite(limit) & ~equal
            if held.any():
                constraints.append(sign * rows[held] @ u <= sign * limit[held] / unit)
        return worth * solve_conic(cost, constraints, 1e-12), unit * u.value

    try:
        return solved(least, most, quadratic)
    except NoReference:
        raise
    except FedpdError:
        from scipy.optimize import LinearConstraint, milp

        if milp(0 * linear, bounds=(-np.inf, np.inf), constraints=LinearConstraint(rows, least, most)).status == 2:
            raise
        # Whether it is unbounded depends neither on the sizes of the limits, nor on that of the quadratic term.
        least, most = (np.where(np.isfinite(each), 0, each) for each in (least, most))
        solved(least, most, quadratic * max(1.0, abs(linear).max() / (abs(quadratic).max() or 1.0)))
        raise NoReference("its numbers are too far apart for Clarabel") from None
