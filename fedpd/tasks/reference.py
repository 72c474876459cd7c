"""The optimum of a linear model on the pooled data, by centralized solvers that share no step with the algorithms."""

import contextlib
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

from fedpd.errors import FedpdError
from fedpd.functions.cones import membership
from fedpd.functions.linalg import Matrix, dense
from fedpd.functions.losses import Loss
from fedpd.functions.regularizer import Regularizer
from fedpd.hashing import digest
from fedpd.oracles.constraints import Constraint
from fedpd.storage import atomic_write, cache_folder
from fedpd.tasks.task import Task

SOLVER_VERSION = 2
"""Part of the cache key: raise it with any change that could move a result."""
NEWTON_UP_TO = 2000
NEWTON_STEPS = 1000


def cached(key: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
    path = cache_folder() / "references" / f"{digest(SOLVER_VERSION, key)}.npy"
    with contextlib.suppress(OSError, ValueError, EOFError):
        if np.isfinite(value := np.load(path, allow_pickle=False)).all():
            return value
    value = compute()
    with contextlib.suppress(OSError):  # a cache that cannot be written only costs time
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            np.save(file, value)
    return value


def solve_conic(objective: Any, constraints: list[Any], tolerance: float = 1e-10, rough: bool = False) -> float:
    """Minimize a CVXPY expression with Clarabel. With `rough`, the caller checks the answer itself."""
    import cvxpy

    problem = cvxpy.Problem(cvxpy.Minimize(objective), constraints)
    for tol in (tolerance, 1e-8):
        with warnings.catch_warnings(), contextlib.suppress(cvxpy.SolverError):
            warnings.simplefilter("ignore")
            problem.solve(solver="CLARABEL", tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol, max_iter=400)
        if problem.status == "optimal":
            return float(problem.value)
        if str(problem.status).startswith(("infeasible", "unbounded")):
            raise FedpdError(f"the problem is {problem.status.split('_')[0]}, so it has no solution. Check its limits.")
    if rough and problem.status == "optimal_inaccurate":
        return float(problem.value)
    raise _failure(f"Clarabel ended as {problem.status}")


def _failure(cause: str) -> FedpdError:
    return FedpdError(f"no reference optimum was found: {cause}. Run with reference=none, or scale the data.")


@dataclass(frozen=True)
class Pooled:
    """F(x) = Σ_j weights_j ℓ(a_j·x, y_j) + (l2/2)‖w‖² + g(x)."""

    design: Matrix
    target: np.ndarray
    weights: np.ndarray
    loss: Loss
    l2: float
    regularizer: Regularizer
    limits: Callable[[Any], list[Any]] | None = None
    """Further constraints on x, in CVXPY."""

    def optimum(self) -> float:
        return self._objective(self.solution())

    def solution(self) -> np.ndarray:
        return self._solution

    def objectives(self, models: np.ndarray) -> np.ndarray:
        return np.array([self._objective(model) for model in models])

    @cached_property
    def _solution(self) -> np.ndarray:
        if self.limits or not type(self.loss).__module__.startswith("fedpd."):  # code may change under one name
            return self._solve()
        key = digest(self.design, self.target, self.weights, type(self.loss).__name__, vars(self.loss), self.l2)
        return cached(digest(key, self.regularizer), self._solve)

    def _solve(self) -> np.ndarray:
        if not self.loss.smooth:
            x = self._conic()
        elif self.limits or self._width <= NEWTON_UP_TO:
            x = self._newton()
        else:
            x = self._quasi_newton()
        return self.regularizer.project(torch.as_tensor(x)).numpy()

    @property
    def _width(self) -> int:
        return self.design.shape[1] * self.loss.outputs

    @property
    def _penalized(self) -> np.ndarray:
        return np.arange(self._width) < self._width - self.regularizer.free

    def _rowwise(self, function: Callable[..., torch.Tensor], x: np.ndarray) -> np.ndarray:
        z = self.design @ (x if self.loss.outputs == 1 else x.reshape(-1, self.loss.outputs))
        return (function(torch.as_tensor(z), torch.tensor(self.target)).numpy().T * self.weights).T

    def _smooth(self, x: np.ndarray) -> float:
        return float(self._rowwise(self.loss.value, x).sum() + self.l2 / 2 * np.square(x[self._penalized]).sum())

    def _objective(self, x: np.ndarray) -> float:
        return self._smooth(x) + self.regularizer.l1 * float(np.abs(x[self._penalized]).sum())

    def _gradient(self, x: np.ndarray) -> np.ndarray:
        return (self.design.T @ self._rowwise(self.loss.derivative, x)).ravel() + self.l2 * self._penalized * x

    def _hessian(self, x: np.ndarray, floor: float) -> np.ndarray:
        """With `floor` times the loss's largest curvature added, so that it is not zero where the loss is flat."""
        outputs, columns = self.loss.outputs, self.design.shape[1]
        curvature = self._rowwise(self.loss.curvature, x).reshape(-1, outputs, outputs)
        curvature += floor * self.loss.curvature_bound() * self.weights[:, None, None] * np.eye(outputs)
        hessian = np.empty((columns, outputs, columns, outputs))
        for k, m in zip(*np.tril_indices(outputs), strict=True):
            block = dense(self.design.T @ (sp.diags_array(curvature[:, k, m]) @ self.design))
            hessian[:, k, :, m] = hessian[:, m, :, k] = block
        return hessian.reshape(self._width, -1) + np.diag(self.l2 * self._penalized)

    def _terms(self, scaled: Any, scale: np.ndarray) -> tuple[Any, list[Any]]:
        """g in CVXPY, at x = scaled / scale."""
        import cvxpy

        x, g = cvxpy.multiply(scaled, 1 / scale), self.regularizer
        w = x[: self._width - g.free]
        limits = {"all": [], "nonnegative": [w >= 0], "simplex": [w >= 0, cvxpy.sum(w) == 1]}[g.domain]
        limits += self.limits(x) if self.limits else []
        penalty = (g.l1 * self._penalized / scale) @ cvxpy.abs(scaled) if g.l1 else 0
        return penalty, limits + ([cvxpy.norm2(w) <= g.radius] if g.radius else [])

    def _conic(self) -> np.ndarray:
        import cvxpy

        x = cvxpy.Variable(self._width)
        penalty, constraints = self._terms(x, np.ones(self._width))
        if self.l2:
            penalty += self.l2 / 2 * cvxpy.sum_squares(x[: self._width - self.regularizer.free])
        design, target, weights = _merge_equal_rows(self.design, self.target, self.weights)
        solve_conic(weights @ self.loss.expression(design @ x, target) + penalty, constraints, 1e-9)
        return x.value

    def _newton(self) -> np.ndarray:
        """Newton steps with a line search, each a linear system or, with g, a quadratic program.

        Where the loss is flat or kinked, as Huber's is, one can gain nothing far from the optimum. So the search ends
        only when a range of more cautious steps gains nothing either.
        """
        x = self.regularizer.project(torch.zeros(self._width, dtype=torch.float64)).numpy()
        size = abs(self._objective(x)) or 1.0
        if self.limits:  # a full step, to a feasible point
            x = x + self._newton_direction(x, size, 1.0)
        value, floors = self._objective(x), (0.0,) if self.loss.quadratic else (1e-12, 1e-8, 1e-4, 1.0)
        for _ in range(NEWTON_STEPS):
            before = value
            for floor in floors:
                x, value = self._searched(x, value, self._newton_direction(x, size, floor))
                if before - value > 1e-15 * abs(value) + (1e-20 if self.loss.quadratic else 1e-14) * size:
                    break
            else:
                return x
        raise _failure(f"Newton's method was still moving after {NEWTON_STEPS} steps")

    def _searched(self, x: np.ndarray, value: float, direction: np.ndarray) -> tuple[np.ndarray, float]:
        """The best point at a length of 1, ½, ¼, …"""
        best = x
        for length in 0.5 ** np.arange(50):
            if (trial := self._objective(x + length * direction)) < value:
                best, value = x + length * direction, trial
            elif best is not x:
                break
        return best, value

    def _newton_direction(self, x: np.ndarray, size: float, floor: float) -> np.ndarray:
        gradient, hessian = self._gradient(x) / size, self._hessian(x, floor) / size
        # Scaled to a unit diagonal, so that columns in very different units lose no digits.
        lengths = np.sqrt(np.square(dense(abs(self.design).max(axis=0)).ravel()).repeat(self.loss.outputs) / size)
        scale = np.maximum(np.sqrt(hessian.diagonal()), 1e-6 * np.where(lengths > 0, lengths, 1))
        hessian = hessian / np.outer(scale, scale) + 1e-13 * np.eye(len(x))
        if not (self.regularizer or self.limits):
            return -np.linalg.solve(hessian, gradient / scale) / scale
        import cvxpy

        move = cvxpy.Variable(len(x))
        penalty, constraints = self._terms(x * scale + move, scale)
        model = (gradient / scale) @ move + cvxpy.quad_form(move, cvxpy.psd_wrap(hessian)) / 2
        try:
            solve_conic(model + penalty / size, constraints, 1e-12, rough=not constraints)
        except FedpdError:
            if floor in (0, 1):
                raise
            return 0 * x  # too flat to solve: a more cautious step follows
        return move.value / scale

    def _quasi_newton(self) -> np.ndarray:
        """L-BFGS-B, with x split into its positive and negative parts for the l1 term."""
        from scipy.optimize import Bounds, minimize

        if self.regularizer.radius is not None or self.regularizer.domain != "all":
            raise _failure(f"problem.radius and problem.domain are supported for up to {NEWTON_UP_TO} weights")
        l1, width = self.regularizer.l1 * self._penalized, self._width

        def split(parts: np.ndarray) -> tuple[float, np.ndarray]:
            x = parts[:width] - parts[width:]
            gradient = self._gradient(x)
            return self._smooth(x) + l1 @ (parts[:width] + parts[width:]), np.concatenate(
                [l1 + gradient, l1 - gradient]
            )

        options = {"ftol": 0, "gtol": 0, "maxiter": 20_000, "maxfun": 40_000}
        if not l1.any():
            result = minimize(self._smooth, np.zeros(width), jac=self._gradient, method="L-BFGS-B", options=options)
        else:
            result = minimize(
                split, np.zeros(2 * width), jac=True, method="L-BFGS-B", bounds=Bounds(0), options=options
            )
        if result.status == 1:
            raise _failure("L-BFGS-B was still moving after 20,000 steps")
        return result.x[:width] - result.x[width:] if l1.any() else result.x


def with_reference(task: Task, pooled: Pooled, order: np.ndarray | slice = np.s_[:]) -> Task:
    """The task, measured against the pooled problem. `order` picks the task's variables from the pooled ones."""
    return replace(
        task, reference=pooled.optimum, solution=lambda: pooled.solution()[order], objectives=pooled.objectives
    )


def _merge_equal_rows(design: Matrix, target: np.ndarray, weights: np.ndarray) -> tuple[Matrix, np.ndarray, np.ndarray]:
    """Equal rows as one with their joint weight, which shortens the conic solve. Random projections find them."""
    probes = design @ np.random.default_rng(0).standard_normal((design.shape[1], 3))
    _, firsts, places = np.unique(np.column_stack([probes, target]), axis=0, return_index=True, return_inverse=True)
    return design[firsts], target[firsts], np.bincount(places.ravel(), weights)


def expressions(constraints: Sequence[Sequence[Constraint]], x: Any) -> list[Any]:
    """Affine constraints in CVXPY. One that many clients hold stands once."""
    distinct = {id(each): each for of_client in constraints for each in of_client}
    return [membership(each.cone, each.limit - each.matrix @ x) for each in distinct.values()]
