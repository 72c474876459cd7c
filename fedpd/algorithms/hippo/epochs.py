"""What HIPPO does between its ever longer epochs, unless μ_z is given. None of it is the paper's."""

import math
from dataclasses import replace

import numpy as np
import torch

from fedpd.algorithms.hippo.state import Epoch, HippoState
from fedpd.functions.linalg import copies, dot
from fedpd.network.network import Network
from fedpd.problems.consensus import Consensus

FIRST_EPOCH = 10
EPOCH_GROWTH = 1.3


def reviewed(state: HippoState, problem: Consensus, network: Network) -> HippoState:
    """The state at the start of the next epoch: with a new μ_z and metric, and perhaps restarted."""
    mu_z, metric, restarted = network.traffic.at_once(
        lambda: _balanced(state, network),
        lambda: problem.metric(state.x, network),
        lambda: state if state.restart_below is None else _restarted(state, problem, network),
    )
    if state.curvature and (mu_z != state.mu_z or metric):
        state.curvature.age = torch.full_like(state.curvature.age, math.inf)
    epoch = Epoch(math.ceil(EPOCH_GROWTH * state.t), restarted.x, restarted.phi, torch.zeros_like(state.x))
    return replace(restarted, mu_z=mu_z, metric=metric, epoch=epoch)


def _balanced(state: HippoState, network: Network) -> float:
    """μ_z, moved towards ‖Δα‖ / ‖Δz‖: how far the links' duals went in the epoch, over how far their means."""
    epoch, degrees = state.epoch, network.degrees(state.x)
    way, turn = state.x - epoch.x, state.phi - epoch.phi
    lengths = (degrees * dot(state.metric.times(each), each) for each in (way, state.x))
    dual, primal, size = network.totals(dot(epoch.x_sum, turn) * state.mu_z, *lengths)
    if not (primal > torch.finfo(way.dtype).eps ** 0.7 * size and dual > 0):  # or rounding would decide
        return state.mu_z
    lead = 2 - float(np.mean(network.participation))  # a link is live more often than an agent
    factor = math.sqrt(math.sqrt(dual / primal) / state.mu_z / lead)
    return max(state.least_mu_z, state.mu_z * min(max(factor, 1 / 4), 4))


def _restarted(state: HippoState, problem: Consensus, network: Network) -> HippoState:
    """All agents at their mean, with the duals that would be right if that were the optimum.

    It is taken only if the gradient there has halved since the last time, so it cannot keep the method from converging.
    """
    assert state.restart_below is not None
    x = copies(network.sum(state.x) / network.size, len(state.x))
    gradient = problem.gradient(x)
    mean = network.sum(gradient) / network.size
    if not (length := float(mean.norm())) < state.restart_below:
        return state
    return replace(state, x=x, sent=x, gradient=gradient, spread=0 * x, phi=mean - gradient, restart_below=length / 2)
