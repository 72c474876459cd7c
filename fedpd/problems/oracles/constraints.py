"""Private constraints G_i(x) ∈ −K_i, for the hosted clients together."""

import copy
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from fedpd.data.arrays import aligned
from fedpd.data.dataset import finite_array
from fedpd.errors import FedpdError
from fedpd.functions.cones import Cone, project_dual, projection_multipliers
from fedpd.functions.linalg import to_numpy
from fedpd.functions.substitution import Substitution
from fedpd.hashing import digest
from fedpd.limits import require_memory
from fedpd.options import checked
from fedpd.transport.base import Transport

PROJECTING_UP_TO = 200
"""The most weights for which preconditioning extends to the multipliers of linear constraints."""


class Constraint:
    """G(x) ∈ −K, where x is the flat vector of the model's parameters (for a linear model, w and then b).

    A list of constraints is the product of their cones.

    Args:
        function: A pair (A, b) for G(x) = A x − b, with A of shape (m, d); or a smooth K-convex torch function.
        cone: `nonnegative` for G(x) ≤ 0, `zero` for G(x) = 0, `second_order` or `semidefinite`.

    Examples:
        >>> clients = [fedpd.LinearClient([[1.0]], [5.0], intercept=False)] * 2
        >>> task = fedpd.consensus(clients, constraints=[[fedpd.Constraint(([1], 2))], []])
        >>> round(float(fedpd.solve(task, "path").model["weight"]), 3)
        2.0
    """

    def __init__(self, function: Callable[[Tensor], Tensor] | tuple[Any, Any], cone: Cone = "nonnegative") -> None:
        self.cone: Cone = checked("cone", cone, Cone)
        """The name of K."""
        self.function = function if callable(function) else None
        """G, or None if it is affine."""
        if callable(function):
            return
        if not isinstance(function, tuple | list) or len(function) != 2:
            raise FedpdError("a constraint takes a pair (A, b), or a function of x.")
        rows, given = aligned({"A": function[0], "b": function[1]})
        matrix = np.atleast_2d(finite_array("A", rows))
        limit = finite_array("b", given).ravel()
        if matrix.ndim != 2 or len(limit) not in (1, len(matrix)):
            raise FedpdError(
                f"a constraint needs one b for each row of A, not shapes {matrix.shape} and {limit.shape}."
            )
        # The same set, in units that make steps and violations comparable.
        by_row = cone in ("zero", "nonnegative")
        scale = np.linalg.norm(matrix, axis=1) if by_row else np.full(len(matrix), np.linalg.norm(matrix, 2))
        scale = np.where(scale > 0, scale, 1)
        self.matrix = matrix / scale[:, None]
        """A, scaled to length 1, if G is affine."""
        self.limit = limit / scale
        """b, scaled like A, if G is affine."""


class Constraints:
    """The constraints of all hosted clients.

    A row of G or of θ holds one client's constraints one after the other, padded to the longest.
    """

    def __init__(self, constraints: Sequence[Sequence[Constraint]], start: Tensor, transport: Transport) -> None:
        self._functions: list[tuple[int, slice, Callable[[Tensor], Tensor]]] = []
        placed, width = [], start.shape[-1]
        for client, of_client in enumerate(constraints):
            at = 0
            for each in of_client:
                size = self._size(each, client, at, start)
                placed.append((client, slice(at, at + size), each))
                at += size
        curved = any(each.cone not in ("zero", "nonnegative") for _, _, each in placed)
        own = max((place.stop for _, place, _ in placed), default=0), bool(self._functions), curved
        heights, nonlinear, cones = zip(*transport.tell("sizes", own, tuple[int, bool, bool]), strict=True)
        self.height, self.nonlinear = max(heights), any(nonlinear)
        self._polyhedral = self.height > 0 and not (self.nonlinear or any(cones))
        self.projecting = False
        """Whether `ascend` is preconditioned."""
        require_memory(4 * len(constraints) * self.height * width, "the constraints' matrices", "Use fewer of them.")
        self._matrix = start.new_zeros(len(constraints), self.height, width)
        self._limit = start.new_zeros(len(constraints), self.height)
        groups = defaultdict(list)
        for client, place, each in placed:
            if each.function is None:
                self._matrix[client, place] = start.new_tensor(each.matrix)
                self._limit[client, place] = start.new_tensor(each.limit)
            entries = client * self.height + np.arange(place.start, place.stop)
            groups[each.cone, len(entries)].append(entries)
        self._groups = [(cone, torch.as_tensor(np.array(places))) for (cone, _), places in groups.items()]
        self.squared_norms = self._squared_norms()
        """The squared norm of each client's matrix of affine constraints, as a column."""

    def ascend(self, theta: Tensor, value: Tensor, step: float | Tensor, squared_norms: Tensor) -> Tensor:
        """The step θ⁺ = P_K*(θ + step · G / squared_norms) of the multipliers, where G has this `value`.

        If `projecting`, the step is measured by ‖Aᵀ(θ⁺ − θ)‖ instead, so that it does not matter how many rows a client
        has, or how nearly parallel they are. That is a projection on the client's own set.
        """
        ascended = self.project_dual(theta + value * (step / squared_norms))
        if not self.projecting:
            return ascended
        excess = step * value + torch.bmm(self._matrix, self.adjoint(theta, None)[:, :, None])[:, :, 0]
        both_signs = to_numpy(self.project_dual(-torch.ones_like(theta))) < 0
        for client, (matrix, own) in enumerate(zip(to_numpy(self._matrix), to_numpy(excess), strict=True)):
            if (found := projection_multipliers(matrix, own, both_signs[client])) is not None:
                ascended[client] = torch.from_numpy(found)
        return ascended

    def _squared_norms(self) -> Tensor:
        if not self.height:
            return self._limit.new_ones(len(self._limit), 1)
        norms = torch.linalg.matrix_norm(self._matrix, 2)[:, None]
        return torch.where(norms > 0, norms, 1) ** 2

    def after(self, change: Substitution) -> tuple["Constraints", Tensor]:
        """The constraints on z, for x = P z; and what each was divided by, so that its slope is again about 1."""
        other = copy.copy(self)
        matrix = change.adjoint(self._matrix)
        units = matrix.norm(dim=2).flatten()
        for cone, places in self._groups:
            if cone not in ("zero", "nonnegative"):
                units[places] = units[places].amax(1, keepdim=True)
        units = torch.where(units > 0, units, 1).view_as(self._limit)
        other._matrix = matrix / units[:, :, None]
        other._limit = self._limit / units
        other._functions = [(i, place, lambda z, f=f: f(change.forward(z))) for i, place, f in self._functions]  # type: ignore[misc]
        other.squared_norms = other._squared_norms()
        other.projecting = self._polyhedral and len(change.matrix) <= PROJECTING_UP_TO
        return other, units

    def _size(self, constraint: Constraint, client: int, at: int, start: Tensor) -> int:
        if not isinstance(constraint, Constraint):
            raise FedpdError(f"each client's constraints must be a list of fedpd.Constraint, not {constraint!r}.")
        if (function := constraint.function) is None:
            size, width = constraint.matrix.shape
            if width != len(start):
                raise FedpdError(f"client {client}'s A has {width} columns, but the model has {len(start)} parameters.")
        else:
            if isinstance(function, nn.Module):
                function = copy.deepcopy(function).to(start.device, start.dtype).eval().requires_grad_(False)
            try:
                size = function(start).numel()
            except (RuntimeError, TypeError, AttributeError) as error:
                raise FedpdError(f"client {client}'s constraint fails on {len(start)} parameters: {error}") from error
            self._functions.append((client, slice(at, at + size), function))
        if constraint.cone == "semidefinite" and math.isqrt(size) ** 2 != size:
            raise FedpdError(f"a semidefinite constraint needs the entries of a square matrix, not {size} values.")
        return size

    def __bool__(self) -> bool:
        return self.height > 0

    @property
    def digests(self) -> list[str]:
        """A digest of each client's affine constraints.

        It is in single precision, since scaling rounds differently for more ranks.
        """
        pairs = zip(self._matrix.float().cpu().numpy(), self._limit.float().cpu().numpy(), strict=True)
        return [digest(*pair) for pair in pairs] if self else []

    def linearize(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """G_i(x_i), and its Jacobian unless every constraint is affine."""
        value = torch.bmm(self._matrix, x[:, :, None])[:, :, 0] - self._limit
        jacobian = self._matrix.clone() if self.nonlinear else None
        for client, place, function in self._functions:
            assert jacobian is not None
            value[client, place], jacobian[client, place] = _with_jacobian(function, x[client])
        return value, jacobian

    def adjoint(self, theta: Tensor, jacobian: Tensor | None) -> Tensor:
        return torch.bmm(theta[:, None], self._matrix if jacobian is None else jacobian)[:, 0]

    def project_dual(self, v: Tensor) -> Tensor:
        flat = v.flatten()
        projected = v.new_zeros(v.numel())
        for cone, places in self._groups:
            projected[places] = project_dual(cone, flat[places])
        return projected.view_as(v)

    def distances(self, x: Tensor) -> Tensor:
        """About how far each x_i is from its client's set, as a column."""
        value, jacobian = self.linearize(x)
        excess = self.project_dual(value)
        if jacobian is not None:  # a function's own units mean nothing: divide by its slope
            for client, place, _ in self._functions:
                slope = self.adjoint(excess[client : client + 1, place], jacobian[client : client + 1, place]).norm()
                if (length := excess[client, place].norm()) > 0:
                    excess[client, place] *= (length / slope).clamp(max=1e12)
        return excess.norm(dim=1, keepdim=True)


def _with_jacobian(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        x = x.clone().requires_grad_()
        value = function(x).flatten()
        slope = partial(torch.autograd.grad, inputs=x, retain_graph=True, materialize_grads=True)
        return value.detach(), torch.stack([slope(entry)[0] for entry in value])
