"""The term g after a change of variables: g(P z), with its prox in z."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from fedpd.functions.linalg import to_numpy
from fedpd.functions.quadratic import minimize_quadratic, penalized
from fedpd.functions.regularizer import Regularizer
from fedpd.functions.substitution import Centring, Substitution

SECULAR_STEPS = 100


def changed(g: Regularizer, change: Substitution) -> Regularizer:
    """The term g(P z). P must scale each of g's weights alone, unless g is an l1 term or bounds."""
    if not g:
        return g
    if change.matrix.ndim == 2:
        return WhitenedTerm(g.l1, None, g.free, g.domain, inner=g, change=change)
    if isinstance(change, Centring) and change.left.repeat_interleave(change.outputs)[: -g.free or None].any():
        return CentredTerm(g.l1, None, g.free, g.domain, inner=g, change=change)
    scale = change.matrix[: len(change.matrix) - g.free]
    radius = g.radius and g.radius / float(scale.min())  # a ball about the ellipsoid that z lies in
    return ScaledTerm(g.l1, radius, g.free, g.domain, inner=g, scale=scale)


@dataclass(frozen=True, kw_only=True)
class ScaledTerm(Regularizer):
    """g(P z), where P multiplies each weight by its own `scale`."""

    inner: Regularizer
    scale: Tensor

    def __bool__(self) -> bool:
        return True

    def shared(self, clients: int) -> "ScaledTerm":
        return replace(self, l1=self.l1 / clients, inner=self.inner.shared(clients))

    def value(self, x: Tensor) -> Tensor:
        return replace(self.inner, free=0).value(self._weights(x) * self.scale)

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        g, squares = replace(self.inner, free=0), self.scale.square()
        w = self._weights(x) * self.scale  # the prox of g itself, with the step · scale² for each weight
        if g.opaque:
            w = prox_by_entry(lambda v, factor: g.prox(v, step * factor), w, squares)
        elif g.domain == "simplex":
            w = _onto_simplex(w, squares)
        else:
            w = replace(g, radius=None).prox(w, step * squares)
        if g.radius is not None:
            w = _into_ball(w, squares, g.radius)
        return torch.cat([w / self.scale, x[..., len(self.scale) :]], -1)


def prox_by_entry(prox: Callable[[Tensor, float], Tensor], v: Tensor, steps: Tensor) -> Tensor:
    """The prox with a step for each entry, by one call for each different step. The term must act on each alone."""
    first, *others = set(steps.tolist())
    found = prox(v.clone(), first)
    for step in others:
        found = torch.where(steps == step, prox(v.clone(), step), found)
    return found


def _onto_simplex(v: Tensor, steps: Tensor) -> Tensor:
    """The point max(v − ν · steps, 0) whose entries add up to 1."""
    order = (v / steps).argsort(descending=True)
    nu = ((v.gather(-1, order).cumsum(-1) - 1) / steps[order].cumsum(-1)).amax(-1, keepdim=True)
    return (v - nu * steps).clamp(min=0)


def _into_ball(v: Tensor, steps: Tensor, radius: float) -> Tensor:
    """The point v / (1 + ν · steps) for the least ν ≥ 0 that puts it in the ball, by Newton's method on 1 / length."""
    nu, w = torch.zeros_like(v[..., :1]), v
    for _ in range(SECULAR_STEPS):
        length = w.norm(dim=-1, keepdim=True)
        outside = length > radius * (1 + 8 * torch.finfo(v.dtype).eps)
        if not outside.any():
            break
        slope = (w.square() * steps / (1 + nu * steps)).sum(-1, keepdim=True)
        nu = torch.where(outside, nu + (length / radius - 1) * length.square() / slope, nu)
        w = v / (1 + nu * steps)
    return w


@dataclass(frozen=True, kw_only=True)
class MixedTerm(Regularizer):
    """g(P z) for a P that mixes the weights, and a g that is an l1 term or bounds."""

    inner: Regularizer
    change: Substitution

    def shared(self, clients: int) -> "MixedTerm":
        return replace(self, l1=self.l1 / clients, inner=self.inner.shared(clients))

    def value(self, x: Tensor) -> Tensor:
        return self.inner.value(self.change.forward(x))


@dataclass(frozen=True, kw_only=True)
class CentredTerm(MixedTerm):
    """For the metric diag(undo²) + m mᵀ, the prox at v is a diagonal one at v − α m / undo², where α = m·(x − v).

    Becker and Fadili, NIPS 2012. That equation is piecewise linear in α, and Newton's method with bisection solves it.
    """

    change: Centring

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        change, means = self.change, self.change.undo_right
        v, steps = change.forward(x), step * self._weights(change.matrix).square()
        way = (change.matrix.square().view(len(means), -1) * means[:, None]).expand(*x.shape[:-1], -1, -1)

        def trial(alpha: Tensor) -> tuple[Tensor, Tensor]:
            near = self.inner.prox(v - (alpha[..., None, :] * way).flatten(-2), steps)
            return near, alpha - means @ (near - v).view_as(way)

        near, error = trial(alpha := torch.zeros_like(way[..., 0, :]))
        low, high = -error.abs(), error.abs()
        for _ in range(SECULAR_STEPS):
            low, high = torch.where(error < 0, alpha, low), torch.where(error > 0, alpha, high)
            moving = near != 0
            newton = alpha - error / (1 + means @ (way * moving.view_as(way)))
            inside = (low <= newton) & (newton <= high)
            alpha, before = torch.where(inside, newton, (low + high) / 2), near
            near, error = trial(alpha)
            if (inside.all() and near.sign().equal(before.sign())) or not error.isfinite().all():
                break
        return change.inverse(near)


@dataclass(frozen=True, kw_only=True)
class WhitenedTerm(MixedTerm):
    """For a full P, the prox is a small quadratic program.

    Once the signs of the weights are known, that is one product. So each row first tries those that were last found.
    """

    _last: list["_Signs"] = field(default_factory=list, repr=False, compare=False)

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        z = np.atleast_2d(to_numpy(x))
        thresholds = np.broadcast_to(self.l1 * to_numpy(torch.as_tensor(step, dtype=torch.float64)).ravel(), len(z))
        rest = np.flatnonzero(np.isfinite(z).all(axis=1))
        while len(rest):
            if self._last:
                found, right = self._last[0].prox(z[rest], thresholds[rest])
                z[rest[right]], rest = found[right], rest[~right]
            if len(rest):
                z[rest[0]], rest = self._solved(z[rest[0]], thresholds[rest[0]]), rest[1:]
        return x.new_tensor(z).view_as(x)

    def _solved(self, z: np.ndarray, threshold: float) -> np.ndarray:
        """The prox of one row, by the active-set method. Its signs are kept."""
        undo = to_numpy(self.change.undo)
        x = minimize_quadratic(undo, -z, np.zeros(len(z)), replace(self.inner, l1=threshold))
        self._last[:] = [_Signs(to_numpy(self.change.matrix), x, self.inner)]
        found, right = self._last[0].prox(z[None], np.array([threshold]))
        return found[0] if right[0] else undo @ x


class _Signs:
    """The prox of g(P z), for those z whose result has weights with the same signs as x."""

    def __init__(self, matrix: np.ndarray, x: np.ndarray, g: Regularizer) -> None:
        weights = penalized(g, len(x))
        signs, zero = np.sign(x) * weights, weights & (x == 0)
        self._bounded = g.domain != "all"
        self._tilt = signs @ matrix
        self._signed = (signs[:, None] * matrix)[signs != 0].T
        self._held, upper = np.linalg.qr(matrix[zero].T)
        self._forces = np.linalg.inv(upper).T

    def prox(self, z: np.ndarray, thresholds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The result for each row of z, and the mask of the rows for which it is right."""
        z = z - thresholds[:, None] * self._tilt
        along = z @ self._held
        z = z - along @ self._held.T
        forces = along @ self._forces  # what it takes to hold each of the other weights at zero
        held = (forces if self._bounded else abs(forces)) <= thresholds[:, None]
        return z, held.all(axis=1) & (z @ self._signed >= 0).all(axis=1)
