"""Trials of a user's convex function at a few fixed points, so that a wrong one is refused before it is minimized."""

from collections.abc import Callable
from itertools import combinations, product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedpd.errors import FedpdError

SIZES, STEPS = (0.03, 0.3, 3.0, 30.0, 300.0), (0.01, 0.1, 1.0, 10.0)
ALL_POINTS_UP_TO = 10**6
"""The longest vector that is tried at all points. Longer ones, as a large network has, are tried at three."""
SLACK = 1e-3
"""The relative error that is put down to rounding, or to a prox that is itself computed by iteration."""


def trial_points(like: Tensor) -> list[tuple[Tensor, float]]:
    """Vectors like the given one, each with several steps. Only results on one path show a step that is too long."""
    rng = np.random.default_rng(0)
    return list(product([like.new_tensor(size * rng.standard_normal(len(like))) for size in SIZES], STEPS))


def tried_prox(name: str, term: Any, like: Tensor) -> np.ndarray:
    """The term's values at some results of its prox, if the two fit each other."""
    if not all(callable(getattr(term, method, None)) for method in ("value", "prox")):
        raise FedpdError(f"{name} needs the methods value(z) and prox(z, step), which {term!r} lacks.")
    points = trial_points(like)
    if len(like) > ALL_POINTS_UP_TO:
        points = points[::7]
    tangents = [_tangent(name, term, v, step) for v, step in points]
    corners = ([_tangent(name, term, each, step) for each in _with_corners(v)] for v, step in points[2 :: len(STEPS)])
    if not (_all_below(tangents) and all(map(_all_below, corners))):
        raise FedpdError(
            f"the prox of {name} does not fit its value, or that is not convex. prox(z, step) must return the u that "
            "minimizes step·value(u) + ½‖u − z‖²."
        )
    return np.array([value for _, value, _ in tangents])


def usable_scales(prox: Callable[[Tensor, float], Tensor], sizes: Tensor) -> Tensor:
    """Scales near these sizes that a prox can follow, although it takes one step for all entries.

    If it acts on each entry alone, they are powers of two, and each costs a call. Or else all are the same.
    """
    return sizes.log2().round().exp2() if acts_on_each(prox, sizes) else sizes.log().mean().exp().expand_as(sizes)


def acts_on_each(prox: Callable[[Tensor, float], Tensor], like: Tensor) -> bool:
    """Whether each entry of a prox's result depends on that entry alone, at mixtures of points of many sizes."""
    points = [v for v, _ in trial_points(like)[:: len(STEPS)]]
    points.append(1e6 * points[-1])
    results, rng = [prox(v.clone(), 1.0) for v in points], np.random.default_rng(1)
    for (v, near_v), (w, near_w) in combinations(zip(points, results, strict=True), 2):
        mask = torch.as_tensor(rng.permutation(len(like)) % 2 == 0, device=like.device)
        if not torch.allclose(prox(torch.where(mask, v, w), 1.0), torch.where(mask, near_v, near_w)):
            return False
    return True


def _with_corners(v: Tensor) -> list[Tensor]:
    """v, its largest entry alone, and its signs. Scaling v into a ball or a box is no projection, and these show it."""
    largest = torch.where(v.abs() == v.abs().max(), v.sign() * v.abs().sum(), 0)
    return [v, largest, v.sign() * v.abs().max()]


def _tangent(name: str, term: Any, v: Tensor, step: float) -> tuple[Tensor, float, Tensor]:
    """The prox's result, the value there, and the subgradient that it implies."""
    near = _called(f"the prox of {name}", term.prox, v.clone(), step)
    if _kind(near) != _kind(v):
        raise FedpdError(f"the prox of {name} must return {_kind(v)} like its input, but gives {_kind(near)}.")
    value = _number(f"the value of {name}", _called(f"the value of {name}", term.value, near))
    if not np.isfinite(value):
        raise FedpdError(
            f"the value of {name} is {value} at a point that its prox returned. Leave constraints to the prox: "
            "their value is 0."
        )
    return near.detach(), value, (v - near.detach()) / step


def tried_function(name: str, function: Any, points: list[Tensor]) -> np.ndarray:
    """The function's values at those points where it is finite, if autograd finds it convex there."""
    tangents = []
    for point in points:
        with torch.enable_grad():
            x = point.clone().requires_grad_()
            value = _called(name, function, x)
            if not isinstance(value, Tensor) or not value.requires_grad:
                raise FedpdError(f"{name} must compute its value from x with torch, so that autograd can follow it.")
            number = _number(name, value.detach())
            (slope,) = _called(name, torch.autograd.grad, value.sum(), x)
        if np.isfinite(number) and slope.isfinite().all():
            tangents.append((point, number, slope))
    if not _all_below(tangents):
        raise FedpdError(f"{name} is not convex: it lies below one of its own tangents.")
    return np.array([value for _, value, _ in tangents])


def _kind(value: Any) -> str:
    if not isinstance(value, Tensor):
        return f"a {type(value).__name__}"
    return f"a {'finite' if value.isfinite().all() else 'non-finite'} {value.dtype} tensor of shape {list(value.shape)}"


def _called(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except (RuntimeError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise FedpdError(
            f"{name} fails on a {arguments[0].dtype} tensor of length {arguments[0].numel()}: {error}"
        ) from error


def _number(name: str, value: Any) -> float:
    try:
        return float(value)
    except (RuntimeError, TypeError, ValueError):
        raise FedpdError(f"{name} must be one number, not {value!r}.") from None


def _all_below(tangents: list[tuple[Tensor, float, Tensor]]) -> bool:
    """Whether each tangent, given as a point, a value and a slope, lies below the values at all the other points."""
    if not tangents:
        return True
    points = torch.stack([x for x, _, _ in tangents])
    values = points.new_tensor([value for _, value, _ in tangents])
    eps = torch.finfo(points.dtype).eps
    for x, at_x, slope in tangents:
        rounding = 300 * eps * (abs(at_x) + (slope.norm() + x.norm()) * (x.norm() + points.norm(dim=1)))
        if (at_x + (points - x) @ slope - values > SLACK * slope.norm() * (points - x).norm(dim=1) + rounding).any():
            return False
    return True
