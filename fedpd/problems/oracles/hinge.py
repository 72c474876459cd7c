"""Each client's argmin f_i + g − ⟨pull, ·⟩ + (η/2)‖·‖² for the hinge loss, by ascent on its rows' multipliers."""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from fedpd.functions.changed_terms import ScaledTerm
from fedpd.functions.linalg import to_numpy
from fedpd.functions.losses import Hinge
from fedpd.functions.quadratic import penalized
from fedpd.functions.regularizer import Regularizer
from fedpd.functions.substitution import Substitution
from fedpd.problems.oracles.base import LocalLosses
from fedpd.problems.oracles.linear import LinearLosses
from fedpd.problems.oracles.transformed import Transformed


def has_hinge_solver(losses: LocalLosses, g: Regularizer) -> bool:
    """Whether these are hinge losses, with a g that is at most an l1 term, bounds and a ball."""
    inner = losses.inner if isinstance(losses, Transformed) else losses
    g = g.inner if isinstance(g, ScaledTerm) else g
    if not isinstance(inner, LinearLosses) or type(inner.loss) is not Hinge or inner.total.offset is not None:
        return False
    return not g.opaque and g.domain != "simplex"


class HingeSolver:
    """The solver for losses that pass `has_hinge_solver`. It works on the CPU, in float64."""

    def __init__(self, losses: LocalLosses, g: Regularizer) -> None:
        from fedpd.kernels.hinge_duals import HingeDuals

        ones = torch.ones(losses.width, dtype=torch.float64)
        change = losses.change.to(ones) if isinstance(losses, Transformed) else Substitution(ones, ones)
        inner = losses.inner if isinstance(losses, Transformed) else losses
        assert isinstance(inner, LinearLosses)
        total, ridges = inner.total, to_numpy(inner.ridges)
        rows, scale = change.rows(total.rows), change.matrix.numpy()

        # The kernel needs the l2 term to be diagonal. A full P has no g beside it, so the weights may be rotated.
        self._rotation = None
        if scale.ndim == 2:
            self._ridges, self._rotation = np.linalg.eigh(scale.T * ridges @ scale)
            self._ridges, rows, scale = self._ridges.clip(min=0), rows @ self._rotation, ones.numpy()
        else:
            self._ridges = ridges * scale**2

        g = g.inner if isinstance(g, ScaledTerm) else g
        scale = scale * penalized(g, losses.width)
        floors = np.where((scale > 0) & (g.domain == "nonnegative"), 0, -np.inf)
        self._terms, self._radius = np.stack([g.l1 * scale, floors, scale**2]), float(g.radius or np.inf)
        self._kernel = HingeDuals(sp.csr_array(rows), total.target, total.weights, inner.sizes)

    def solve(self, pull: Tensor, eta: float, alpha: Tensor) -> tuple[Tensor, Tensor, np.ndarray]:
        """The points and the multipliers after some sweeps from `alpha`; and how many rows each client looked at."""
        force, multipliers = to_numpy(pull), to_numpy(alpha)
        if self._rotation is not None:
            force = force @ self._rotation
        terms = np.vstack([eta + self._ridges, self._terms])
        z, looks = self._kernel.ascend(np.ascontiguousarray(force), multipliers, terms, self._radius)
        if self._rotation is not None:
            z = z @ self._rotation.T
        return pull.new_tensor(z), alpha.new_tensor(multipliers), looks
