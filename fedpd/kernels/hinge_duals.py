"""Dual coordinate ascent on a client's hinge losses plus a diagonal quadratic, an l1 term, bounds and a ball.

Each row j has a multiplier α_j in [0, 1]. They give the force v = pull + Σ α_j c_j y_j a_j, and that gives the point:
z_k = shrink(v_k) / (curvature_k + ν·ball_k), where ν is the multiplier of the ball. A row's update is exact if no
weight is at a kink, and else too short. Hsieh, Chang, Lin, Keerthi and Sundararajan, ICML 2008.
"""

import math

import numpy as np
import scipy.sparse as sp

from fedpd.kernels.jit import Array, compiled
from fedpd.kernels.pieces import in_pieces
from fedpd.kernels.threads import parallel_for

PASSES = 3
"""The most passes over all rows. Between them come sweeps over the few whose multipliers are moving."""
WORK = 20
"""The most work of a call, in passes over all rows."""
ENOUGH = 1e-3
"""The share of its first gain at which a sweep counts as having found nothing."""


@compiled
def _shrunk(v: float, threshold: float, floor: float) -> float:
    return max(v - min(max(v, -threshold), threshold), floor)


@compiled
def _set_steps(v: Array, terms: Array, radius: float, steps: Array) -> None:
    """Each weight's 1 / (curvature + ν·ball), for the least ν ≥ 0 that keeps z in the ball."""
    curvatures, thresholds, floors, ball = terms
    nu = 0.0
    for _ in range(100):
        squares = slope = 0.0
        for k in range(len(v)):
            steps[k] = 1 / (curvatures[k] + nu * ball[k])
            share = ball[k] * (_shrunk(v[k], thresholds[k], floors[k]) * steps[k]) ** 2
            squares += share
            slope += share * ball[k] * steps[k]
        if not squares > radius**2 * (1 + 1e-14):
            return
        nu += (math.sqrt(squares) / radius - 1) * squares / slope


@compiled
def _sweep(
    rows: tuple[Array, Array, Array, Array],
    first: int,
    listed: Array,
    alpha: Array,
    v: Array,
    terms: Array,
    steps: Array,
) -> tuple[int, float]:
    """Update the listed rows. Those that moved or are free then come first. Gives their number, and the gain."""
    starts, columns, values, weights = rows
    thresholds, floors, kept, gain = terms[1], terms[2], 0, 0.0
    for place in listed:
        row, margin, bend = first + place, 0.0, 0.0
        for at in range(starts[row], starts[row + 1]):
            k = columns[at]
            margin += values[at] * steps[k] * _shrunk(v[k], thresholds[k], floors[k])
            bend += values[at] ** 2 * steps[k]
        if weights[row] * bend == 0:
            continue
        new = min(max(alpha[place] + (1 - margin) / (weights[row] * bend), 0.0), 1.0)
        change = (new - alpha[place]) * weights[row]
        if change != 0:
            for at in range(starts[row], starts[row + 1]):
                v[columns[at]] += change * values[at]
            gain += change**2 * bend
            alpha[place] = new
        if change != 0 or 0 < new < 1:
            listed[kept] = place
            kept += 1
    return kept, gain


@compiled
def _shuffle(listed: Array, state: int) -> int:
    """The same order for the same `state`, in any process. Gives the next state."""
    for place in range(len(listed) - 1, 0, -1):
        state = (state * 48271) % 2147483647
        other = state % (place + 1)
        listed[place], listed[other] = listed[other], listed[place]
    return state


@in_pieces
def _ascend(
    begin: int,
    end: int,
    rows: tuple[Array, Array, Array, Array],
    firsts: Array,
    terms: Array,
    radius: float,
    alphas: Array,
    forces: Array,
    looks: Array,
) -> None:
    starts, columns, values, weights = rows
    steps = np.empty(forces.shape[1])
    for client in range(begin, end):
        first, count, alpha, v = firsts[client], firsts[client + 1] - firsts[client], alphas[client], forces[client]
        for place in range(count):
            if alpha[place] != 0:
                for at in range(starts[first + place], starts[first + place + 1]):
                    v[columns[at]] += alpha[place] * weights[first + place] * values[at]
        _set_steps(v, terms, radius, steps)
        state, enough, looks[client] = 1, -1.0, count // 2
        for full in range(PASSES):
            listed = np.arange(count)
            while looks[client] < WORK * count * (full + 1) // PASSES:
                state = _shuffle(listed, state)
                moving, gain = _sweep(rows, first, listed, alpha, v, terms, steps)
                looks[client] += len(listed)
                if radius < math.inf:
                    _set_steps(v, terms, radius, steps)
                enough = ENOUGH * gain if enough < 0 else enough
                if gain <= enough:
                    break
                listed = listed[:moving]
            if len(listed) == count:
                break
        for k in range(len(v)):
            v[k] = steps[k] * _shrunk(v[k], terms[1, k], terms[2, k])


class HingeDuals:
    """The clients' rows, each times its label, as the kernel reads them."""

    def __init__(self, rows: sp.csr_array, target: Array, weights: Array, sizes: Array) -> None:
        signed = rows.data * np.repeat(target, np.diff(rows.indptr))
        self._rows = rows.indptr.astype(np.uint64), rows.indices.astype(np.uint32), signed, weights
        self._firsts = np.concatenate([[0], np.cumsum(sizes)])

    def ascend(self, pull: Array, alpha: Array, terms: Array, radius: float) -> tuple[Array, Array]:
        """The points, and the rows that each client looked at. `alpha` changes in place, and `pull` is used up.

        The rows of `terms` have each weight's curvature, l1 weight, lower bound (0 or −∞) and factor in the ball.
        """
        looks = np.empty(len(pull), dtype=np.int64)
        arguments = self._rows, self._firsts, terms, radius, alpha, pull, looks
        parallel_for(_ascend, len(pull), 8 * len(self._rows[2]), *arguments)
        return pull, looks
