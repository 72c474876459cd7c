"""Minimize ½‖RΔ + b‖² + g(x + Δ) over Δ: the subproblem of a proximal Newton step."""

import numpy as np
import torch

from fedpd.functions.regularizer import Regularizer
from fedpd.functions.whitening import EPS, FLAT_BELOW


def penalty_change(l1: np.ndarray, x: np.ndarray, move: np.ndarray) -> float:
    """Σ l1·(|x + move| − |x|), with all the digits of a small move."""
    return float(np.sum(np.where(abs(move) < abs(x), np.sign(x) * move, abs(x + move) - abs(x)) @ l1))


def project(g: Regularizer, x: np.ndarray) -> np.ndarray:
    return g.project(torch.from_numpy(x)).numpy()


def value_at(g: Regularizer, x: np.ndarray) -> float:
    return float(g.value(torch.from_numpy(x)))


def penalized(g: Regularizer, width: int) -> np.ndarray:
    """A mask of the entries that g acts on."""
    return np.arange(width) < width - g.free


def minimize_quadratic(root: np.ndarray, b: np.ndarray, x: np.ndarray, g: Regularizer) -> np.ndarray:
    """The Δ that minimizes ½‖RΔ + b‖² + g(x + Δ), where R is `root`.

    x must lie in the domain of g. A weight that is zero at the optimum has x + Δ = 0 exactly.
    """
    weights = penalized(g, len(x))
    l1 = g.l1 * weights
    bounded = weights & (g.domain != "all")
    if g.domain == "simplex":
        move = _on_simplex(root, b, x, weights)
    else:
        move = _active_set(root, b, x, l1, bounded, 0 * x)
        if g.radius is not None and np.linalg.norm((x + move)[weights]) > g.radius:
            move = _on_sphere(root, b, x, l1, bounded, weights, g.radius)
    return project(g, x + move) - x if g.ties_weights else move


def _on_simplex(root: np.ndarray, b: np.ndarray, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The best Δ on the simplex, by the method of multipliers for Σw = 1, whose penalty is one more row of R."""
    stiffness = 10 * np.linalg.norm(root[:, weights], axis=0).min() + np.linalg.norm(b) or 1.0
    offset = 0.0
    move = 0 * x
    for _ in range(40):
        rows = np.vstack([root, stiffness * weights])
        move = _active_set(rows, np.append(b, stiffness * (x @ weights - 1 + offset)), x, 0 * x, weights, move)
        if abs(error := (x + move) @ weights - 1) <= 4 * EPS:
            break
        stiffness = 4 * stiffness
        offset = (offset + error) / 16
    return move


def _on_sphere(
    root: np.ndarray,
    b: np.ndarray,
    x: np.ndarray,
    l1: np.ndarray,
    bounded: np.ndarray,
    weights: np.ndarray,
    radius: float,
) -> np.ndarray:
    """The best Δ on the sphere, from adding the term (ν/2)‖w‖² with the ν that makes ‖w‖ the radius."""
    from scipy.optimize import brentq

    move = 0 * x

    def slack(log_nu: float) -> float:
        nonlocal move
        rows = np.exp(log_nu / 2) * np.eye(len(x))[weights]
        move = _active_set(np.vstack([root, rows]), np.append(b, rows @ x), x, l1, bounded, move)
        return radius - float(np.linalg.norm((x + move)[weights]))

    high = np.log(np.linalg.norm(root) * (np.linalg.norm(b - root @ x) + EPS) / radius + EPS) + 1
    for low in high - 5 * np.arange(1, 30):
        if slack(low) < 0:
            slack(brentq(slack, low, high, xtol=1e-14, disp=False))
            break
    return move


def _active_set(
    root: np.ndarray, b: np.ndarray, x: np.ndarray, l1: np.ndarray, bounded: np.ndarray, move: np.ndarray
) -> np.ndarray:
    """The best Δ with an l1 term and bounds at zero. From `move`, guess the signs, solve, and mend the guess.

    This is the feature-sign search of Lee, Battle, Raina and Ng (NIPS 2006), with many signs changed at a time.
    """
    size = np.linalg.norm(root, axis=0)
    size[size == 0] = 1
    kinked = (l1 > 0) | bounded
    move = move.copy()
    solved = False
    residual = b + root @ move
    for _ in range(100 + 10 * len(x)):
        w = x + move
        signs = np.sign(w) * kinked
        entering = np.zeros(len(x), dtype=bool)
        if solved:
            slope = root.T @ residual
            gain = np.where(kinked & (w == 0), (np.where(bounded, -slope, abs(slope)) - l1) / size, 0)
            best = np.argsort(-gain)[: max(1, min(10 + np.count_nonzero(w), (len(b) - np.count_nonzero(w)) // 2 + 1))]
            entering[best] = gain[best] > 8 * EPS * np.linalg.norm(residual)
            signs[entering] = -np.sign(slope[entering])
        while True:
            if solved and not entering.any():
                return move
            step, after = _for_signs(root, size, residual, l1 * signs, ~kinked | (signs != 0))
            if not (wrong := entering & (step * signs <= 0)).any():
                break
            if wrong.sum() == entering.sum() > 1:  # one alone cannot go the wrong way
                wrong[best[0]] = not entering[best[0]]
            entering[wrong], signs[wrong] = False, 0

        with np.errstate(divide="ignore", invalid="ignore"):
            reach = np.where(step * signs < 0, -w / step, np.inf)
        if after is not None and reach.min() >= 1:
            move = move + step
            residual = after
            solved = True
            continue
        if not np.isfinite(first := reach.min()):
            return move
        # Stop where the first weight reaches zero, or further on with all that do held there.
        lengths = [first]
        if after is not None:
            lengths += [each for each in 0.5 ** np.arange(6) if each > first]
        trials = [np.where(reach <= each, -w, each * step) for each in lengths]
        changes = [(residual + (image := root @ t) / 2) @ image + (l1 * signs) @ t for t in trials]
        chosen = int(np.argmin(changes))
        move = np.where(reach <= lengths[chosen], -x, move + trials[chosen])
        residual = residual + root @ trials[chosen]
        solved = False
    return move


def _for_signs(
    root: np.ndarray, size: np.ndarray, residual: np.ndarray, tilt: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """The s on the `free` entries that minimizes ½‖Rs + residual‖² + tilt·s, and Rs + residual.

    If columns depend on each other so that there is no minimum, a direction along which only tilt·s falls, and None.
    """
    from scipy.linalg import qr, solve_triangular

    step, columns = np.zeros(len(size)), np.flatnonzero(free)
    if not len(columns) or not len(root):
        return (-tilt * free, None) if (tilt * free).any() else (step, residual)
    q, upper, order = qr(root[:, columns] / size[columns], mode="economic", pivoting=True, check_finite=False)
    columns = columns[order]
    rank = int(np.sum(abs(upper.diagonal()) > FLAT_BELOW))
    tilt = (tilt / size)[columns]
    square = upper[:rank, :rank]
    if rank < len(columns):
        null = np.vstack([-solve_triangular(square, upper[:rank, rank:]), np.eye(len(columns) - rank)])
        noise = 1000 * EPS / abs(square.diagonal()).min(initial=1)
        sure = np.where(abs(null) > min(noise, 1e-3) * abs(null).max(axis=0), null, 0)
        along = np.where(abs(tilt @ sure) > max(noise, 1e-9) * (abs(tilt) @ abs(sure)), tilt @ sure, 0)
        if along.any():
            step[columns] = -null @ along
            return step / size, None
    image = -(q[:, :rank].T @ residual + solve_triangular(square, tilt[:rank], trans="T"))
    step[columns[:rank]] = solve_triangular(square, image)
    return step / size, residual + q[:, :rank] @ image
