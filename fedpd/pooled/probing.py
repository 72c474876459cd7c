"""Tests a proof by the objective's values. A proof trusts a user's derivatives and prox, which may be wrong."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from fedpd.functions.loss_checks import chords_stray, is_built_in
from fedpd.network.network import Network
from fedpd.problems.base import Problem
from fedpd.problems.consensus import Consensus
from fedpd.problems.oracles.linear import LinearLosses
from fedpd.problems.vertical import Vertical

WEIGHTS = 24
"""The most weights that are moved, one at a time."""
MOVES = (-0.1, -0.01, -0.001, 0.001, 0.01, 0.1)
STATIONS = 16


@dataclass(frozen=True)
class Probe:
    belied: bool = False
    """Whether the values near the model contradict the derivatives there."""
    concave: bool = False
    """Whether the losses bend downwards somewhere on the way from zero."""


def probe(problem: Problem, model: Tensor, allowed: float, network: Network) -> Probe:
    """Test the objective's values around a model that is said to be within `allowed` of the optimum.

    What fedpd has written itself is not probed. A probe costs about 170 values of each f_i, and one sum.
    """
    if isinstance(problem, Vertical) and not is_built_in((h := problem.h).loss):
        z = h.shifted(problem.predictions(model, network))
        reach = 0.01 * (z - h.target).abs()
        return Probe(belied=chords_stray(h.loss, z - reach, z + reach, h.target))
    if not isinstance(problem, Consensus) or problem.constrained:
        return Probe()
    losses, g = problem.losses, problem.regularizer
    if isinstance(losses, LinearLosses) and is_built_in(losses.loss) and not g.opaque:
        return Probe()
    sizes = model.abs() + 0.1 * model.square().mean().sqrt()
    ways = [model]
    for place in np.random.default_rng(0).permutation(len(model))[:WEIGHTS]:
        ways.append(torch.zeros_like(model))
        ways[-1][place] = sizes[place]

    columns, penalties = [], []
    for point in (g.project(model + move * way) for way in ways for move in MOVES):
        columns.append(losses.common_value(point))
        penalties.append(float(g.value(point)))
    columns += [losses.common_value(model * station / STATIONS) for station in range(1, STATIONS + 1)]
    near, along = np.split(np.array(network.totals(*columns)), [len(penalties)])

    rounding = 1000 * torch.finfo(model.dtype).eps * abs(along[np.isfinite(along)]).max(initial=0)
    drop = along[-1] + float(g.value(model)) - np.nanmin(near + penalties, initial=np.inf) - rounding
    bends_down = np.diff(along, 2) < -1e-3 * abs(np.diff(along)[1:]) - rounding
    return Probe(belied=bool(drop > 10 * allowed), concave=bool(bends_down.any()))
