"""The task that a list of parties makes, with its optimum from CVXPY."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from fedpd.errors import FedpdError
from fedpd.functions.couplings import GivenCoupling, Limits
from fedpd.functions.linalg import row_sizes
from fedpd.functions.regularizer import Proximable
from fedpd.hashing import digest
from fedpd.oracles.blocks import side_by_side
from fedpd.oracles.parties import Party, PartyLosses, PartyTerms, limits
from fedpd.problems.coupled import Coupled
from fedpd.tasks.reference import solve_conic
from fedpd.tasks.task import Task
from fedpd.transport.base import Transport


def party_task(
    parties: Sequence[Party],
    h: tuple[Any, Any] | Proximable,
    like: Tensor,
    transport: Transport,
    hosted_only: bool = False,
) -> Task:
    """`h` is the limits (low, high) of Σ A_i x_i, or any function of that sum."""
    if not parties or not all(isinstance(party, Party) for party in parties):
        raise FedpdError("the parties must be a list of one or more fedpd.Party.")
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
    problem = Coupled(
        PartyLosses(hosted, width, like), PartyTerms(hosted, width, like), blocks, coupling, np.array(widths), transport
    )
    problem._apart = hosted_only and transport.size > 1
    pooled = bounds and len(parties) == len(widths) and not any(party.loss or party.term for party in parties)
    return Task(
        problem,
        export=lambda model: {"x": model.cpu().clone()},
        reference=(lambda: _optimum(parties, *bounds)[0]) if pooled and bounds else None,
        solution=(lambda: _optimum(parties, *bounds)[1]) if pooled and bounds else None,
        stamp=digest(tuple(digests), *(bounds or ())),
        about={"widths": widths},
        shares={"sizes": widths, "unit": "variables"},
    )


def _digest(party: Party) -> str:
    return digest(party.matrix, party.quadratic, party.linear, party.lower, party.upper, party.l1)


def _optimum(parties: Sequence[Party], low: np.ndarray, high: np.ndarray) -> tuple[float, np.ndarray]:
    import cvxpy

    linear, lower, upper = (
        np.concatenate([getattr(p, name) for p in parties]) for name in ("linear", "lower", "upper")
    )
    x, l1 = cvxpy.Variable(len(linear)), np.repeat([p.l1 for p in parties], [p.width for p in parties])
    cost = cvxpy.quad_form(x, cvxpy.psd_wrap(sp.block_diag([p.quadratic for p in parties], "csc"))) / 2 + linear @ x
    matrix = sp.hstack([p.matrix for p in parties], "csr")
    lengths = row_sizes(matrix)  # the solver's tolerances are for rows of like sizes
    shared, constraints = (sp.diags_array(1 / lengths) @ matrix @ x, low / lengths, high / lengths), []
    for value, least, most in ((x, lower, upper), shared):
        equal = least == most
        constraints += [value[equal] == least[equal]] if equal.any() else []
        for sign, limit in ((-1, least), (1, most)):
            rows = np.isfinite(limit) & ~equal
            constraints += [sign * value[rows] <= sign * limit[rows]] if rows.any() else []
    return solve_conic(cost + (l1 @ cvxpy.abs(x) if l1.any() else 0), constraints, 1e-12), x.value
