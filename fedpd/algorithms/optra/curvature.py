"""What OPTRA finds out at a restart about the curvature where it stands, in place of the worst case."""

from dataclasses import dataclass

import torch
from torch import Tensor

from fedpd.algorithms.base import together
from fedpd.functions.linalg import dot, lanczos_start
from fedpd.network.network import Network
from fedpd.problems.consensus import Consensus

PROBES = 2
"""The steps of power iteration at a restart. They go on from those of the last."""
REACH = 0.3
"""The length of a probe, as a share of a round's move. A loss with sharp bends is judged on that scale."""


@dataclass(frozen=True)
class Epoch:
    """What the clients' sums say of the way that they came since the last restart."""

    objective: float
    """The sum of the f_i, each at its client's own point."""
    curvature: float
    """The mean loss's curvature along the mean move, in the `metric`."""
    overshot: bool
    """Whether the move ended uphill, and over half as steep as it began."""
    metric: Tensor | None


def review(u: Tensor, move: Tensor, before: Tensor, after: Tensor, problem: Consensus, network: Network) -> Epoch:
    """The epoch that ended at u, by one network-wide sum. It has the gradients `before` and `after` its `move`."""
    (move, before, after, objective), metric = network.traffic.at_once(
        lambda: together(network.sum, move, before, after, problem.value(u)), lambda: problem.metric(u, network)
    )
    length = float(move.square().sum() if metric is None else move.square() @ metric)
    curvature = float((after - before) @ move) / length if length else 0.0
    return Epoch(float(objective), curvature, bool(after @ move > (before @ move).abs() / 2), metric)


def probed(
    u: Tensor, gradient: Tensor, move: Tensor, probe: Tensor | None, metric: Tensor | None, problem: Consensus
) -> tuple[Tensor, Tensor]:
    """Each client's largest curvature near u in the `metric`, and its direction, by power iteration from `probe`."""
    root = torch.ones_like(u[0]) if metric is None else metric.sqrt()
    reach = torch.maximum(REACH * _length(move * root), torch.finfo(u.dtype).eps ** 0.4 * _length(u * root))
    reach = torch.where(reach > 0, reach, 1)
    # A little of a fixed direction keeps the iteration from missing what has only now become steep.
    fixed = u.new_tensor(lanczos_start(problem.width))
    probe = fixed if probe is None else _unit(probe + 0.2 * fixed)
    for _ in range(PROBES):
        image = (problem.gradient(u + reach * probe / root) - gradient) / (reach * root)
        probe = _unit(image)
    return _length(image), probe


def _length(x: Tensor) -> Tensor:
    return dot(x, x).sqrt()


def _unit(x: Tensor) -> Tensor:
    return (x / _length(x)).nan_to_num(0, 0, 0)
