"""A party of a coupled problem, and the f_i and g_i of the hosted parties evaluated together."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedpd.data.arrays import is_pandas, require_one_index, row_labels
from fedpd.data.dataset import finite_array, finite_matrix
from fedpd.errors import FedpdError
from fedpd.functions.regularizer import Proximable
from fedpd.options import NonNegative, checked
from fedpd.problems.oracles.base import LocalLosses


class Party:
    """One block x of a coupled problem, with its matrix A and its functions f and g.

        f(x) = ½ xᵀ quadratic x + linearᵀx + loss(x)        g(x) = l1·‖x‖₁ subject to lower ≤ x ≤ upper

    Args:
        matrix: A, of shape (rows, d), dense or sparse. All parties have the same number of rows.
        quadratic: A matrix (d, d), its diagonal, or a number.
        linear: A vector (d,), or a number.
        lower: The lower bounds on x: a vector (d,), or a number.
        upper: The upper bounds on x: a vector (d,), or a number.
        l1: The weight of ‖x‖₁.
        loss: Any smooth convex torch function of x.
        smoothness: A bound on the second derivative of `loss`.
        convexity: The modulus of strong convexity of `loss`.
        term: Any other g: an object with `value(x)` and `prox(x, step)`.

    Examples:
        >>> fedpd.Party([[1.0, 1.0]], quadratic=[1, 4], lower=0).smoothness.item()
        4.0
    """

    def __init__(
        self,
        matrix: Any,
        quadratic: Any = 0.0,
        linear: Any = 0.0,
        *,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        l1: float = 0.0,
        loss: Callable[[Tensor], Tensor] | None = None,
        smoothness: float = 0.0,
        convexity: float = 0.0,
        term: Proximable | None = None,
    ) -> None:
        columns = [each.T for each in (matrix, quadratic) if is_pandas(each) and each.ndim == 2]
        require_one_index("a party's columns and costs", *map(row_labels, (*columns, quadratic, linear, lower, upper)))
        self._row_labels = row_labels(matrix) if np.ndim(matrix) == 2 else None
        self.matrix = finite_matrix("a party's matrix", matrix)
        """A, as a sparse matrix."""
        self.width = self.matrix.shape[1]
        """d, the number of the party's variables."""
        square = finite_array("quadratic", quadratic)
        if square.ndim < 2:
            square = np.diag(vector("quadratic", square, self.width))
        if square.shape != (self.width, self.width):
            raise FedpdError(f"quadratic must be {self.width} by {self.width}, like the columns, not {square.shape}.")
        self.quadratic = (square + square.T) / 2
        """The quadratic part of f, as a symmetric matrix."""
        self.linear = vector("linear", linear, self.width)
        """The linear part of f, as a vector."""
        bounds = limits(lower, upper, self.width)
        self.lower = bounds[0]
        """The lower bounds on x, as a vector."""
        self.upper = bounds[1]
        """The upper bounds on x, as a vector."""
        self.l1 = checked("l1", l1, NonNegative)
        """The weight of ‖x‖₁."""
        self.loss = loss
        """The caller's smooth function in f, or None."""
        self.term = term
        """The caller's own g, or None."""
        low, high = np.linalg.eigvalsh(self.quadratic)[[0, -1]]
        if low < -1e-10 * abs(high):
            raise FedpdError(f"quadratic has the eigenvalue {low:.3g}, so the cost is not convex.")
        if loss and not smoothness:
            raise FedpdError("a party's `loss` needs its `smoothness`: a bound on its second derivative.")
        self.plain = not (self.l1 or np.isfinite([self.lower, self.upper]).any())
        """Whether the party has no l1 term and no bounds."""
        if term and not self.plain:
            raise FedpdError("a party's `term` takes the place of l1, lower and upper. Give one or the other.")
        self.smoothness = high + checked("smoothness", smoothness, NonNegative)
        """The smoothness constant of the whole of f."""
        self._curvatures = self.quadratic.diagonal() + smoothness
        least_curvature = _least_eigenvalue(self.quadratic)
        self._definite = least_curvature > 0
        self.convexity = least_curvature + checked("convexity", convexity, NonNegative)
        """The modulus of strong convexity of the whole of f."""


def _least_eigenvalue(quadratic: np.ndarray) -> np.float64:
    """The least eigenvalue, or 0 if it is rounding. That is judged with a unit diagonal, so in any units alike."""
    diagonal = quadratic.diagonal()
    if diagonal.min() <= 0:
        return np.float64(0)
    level = np.linalg.eigvalsh(quadratic / np.sqrt(diagonal * diagonal[:, None]))[0]
    low, high = np.linalg.eigvalsh(quadratic)[[0, -1]]
    return low if low > 1e-12 * high else level * diagonal.min() * (level > 1e-12)


def vector(name: str, value: Any, length: int, infinite: bool = False) -> np.ndarray:
    array = finite_array(name, value, infinite).ravel()
    if len(array) not in (1, length):
        raise FedpdError(f"{name} must be one number or {length}, not {len(array)}.")
    return np.broadcast_to(array, length).copy()


def limits(low: Any, high: Any, length: int) -> tuple[np.ndarray, np.ndarray]:
    low = vector("a lower limit", low, length, True)
    high = vector("an upper limit", high, length, True)
    if (low > high).any():
        raise FedpdError("the problem is infeasible: a lower limit lies above its upper one.")
    return low, high


def _padded(arrays: list[np.ndarray], width: int, like: Tensor) -> Tensor:
    return like.new_tensor(np.array([np.pad(array, (0, width - len(array))) for array in arrays]))


class PartyLosses(LocalLosses):
    def __init__(self, parties: Sequence[Party], width: int, like: Tensor) -> None:
        self.clients = len(parties)
        self.width = width
        self.like = like
        self._parties = parties
        self._squares = _padded([party.quadratic for party in parties], width, like)
        self._slopes = _padded([party.linear for party in parties], width, like)
        self._given = [(row, party.width, party.loss) for row, party in enumerate(parties) if party.loss]

    def value(self, x: Tensor) -> Tensor:
        values = (x * (torch.bmm(x[:, None], self._squares)[:, 0] / 2 + self._slopes)).sum(1, keepdim=True)
        for row, width, loss in self._given:
            values[row] += loss(x[row, :width])
        return values

    def gradient(self, x: Tensor) -> Tensor:
        slopes = torch.baddbmm(self._slopes[:, None], x[:, None], self._squares)[:, 0]
        for row, width, loss in self._given:
            slopes[row, :width] += torch.func.grad(loss)(x[row, :width])
        return slopes

    @cached_property
    def smoothness(self) -> Tensor:
        return self.like.new_tensor([[party.smoothness] for party in self._parties])

    @cached_property
    def curvatures(self) -> Tensor:
        """The curvature of f along each variable: exact for the quadratic, and at its bound for a `loss`."""
        return _padded([party._curvatures for party in self._parties], self.width, self.like)

    @cached_property
    def strong_convexity(self) -> Tensor:
        return self.like.new_tensor([[party.convexity] for party in self._parties])

    def levelled(self) -> tuple[Tensor, Tensor, Tensor]:
        """Units in which each variable has a curvature of about 1; and the columns L_i and μ_i in those units.

        A party with a `loss` or `term` of the caller's gets one unit for all its variables.
        """
        units, constants = np.ones((self.clients, self.width)), []
        for own, party in zip(units, self._parties, strict=True):
            if party.loss or party.term or not party._definite:
                own /= np.sqrt(party.smoothness or 1)
                constants.append(np.array([party.smoothness, party.convexity]) * own[0] ** 2)
            else:
                own[: party.width] = scales = party._curvatures**-0.5
                low, high = np.linalg.eigvalsh(party.quadratic * scales * scales[:, None])[[0, -1]]
                constants.append(np.array([high, low]))
        smoothness, convexity = self.like.new_tensor(np.array(constants)).split(1, dim=1)
        return self.like.new_tensor(units), smoothness, convexity


class PartyTerms:
    def __init__(self, parties: Sequence[Party], width: int, like: Tensor) -> None:
        self.lower = _padded([party.lower for party in parties], width, like)
        self.upper = _padded([party.upper for party in parties], width, like)
        self._l1 = like.new_tensor([[party.l1] for party in parties]) if any(party.l1 for party in parties) else None
        self._given = [(row, party.width, party.term) for row, party in enumerate(parties) if party.term]
        self._any = bool(self._given) or not all(party.plain for party in parties)

    def __bool__(self) -> bool:
        return self._any

    def value(self, x: Tensor) -> Tensor:
        values = x.new_zeros(len(x)) if self._l1 is None else (self._l1 * x.abs()).sum(1)
        for row, width, term in self._given:
            values[row] += term.value(x[row, :width])
        return values

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        if self._l1 is not None:
            x = x - x.clamp(-step * self._l1, step * self._l1)
        x = x.clamp(self.lower, self.upper)
        for row, width, term in self._given:
            x[row, :width] = term.prox(x[row, :width], float(step[row, 0]) if isinstance(step, Tensor) else step)
        return x
