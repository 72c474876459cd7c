"""What OPTRA finds out at a restart about the curvature where it stands, in place of the worst case."""

from dataclasses import dataclass

import torch
from torch import Tensor

from fedpd.algorithms.base import together
from fedpd.functions.centred_metric import CentredMetric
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
    metric: CentredMetric


def review(u: Tensor, move: Tensor, before: Tensor, after: Tensor, problem: Consensus, network: Network) -> Epoch:
    """The epoch that ended at u, by one network-wide sum. It has the gradients `before` and `after` its `move`."""
    (move, before, after, objective), metric = network.traffic.at_once(
        lambda: together(network.sum, move, before, after, problem.value(u)), lambda: problem.metric(u, network)
    )
    length = float(move @ metric.times(move))
    curvature = float((after - before) @ move) / length if length else 0.0
    return Epoch(float(objective), curvature, bool(after @ move > (before @ move).abs() / 2), metric)


def probed(
    u: Tensor, gradient: Tensor, move: Tensor, probe: Tensor | None, metric: CentredMetric, problem: Consensus
) -> tuple[Tensor, Tensor]:
    """Each client's largest curvature near u in the `metric`, and its direction, by power iteration from `probe`."""

    def length(x: Tensor) -> Tensor:
        return dot(x, metric.times(x)).sqrt()

    def unit(x: Tensor) -> Tensor:
        return (x / length(x)).nan_to_num(0, 0, 0)

    reach = torch.maximum(REACH * length(move), torch.finfo(u.dtype).eps ** 0.4 * length(u))
    reach = torch.where(reach > 0, reach, 1)
    # A little of a fixed direction keeps the iteration from missing what has only now become steep.
    fixed = unit(u.new_tensor(lanczos_start(problem.width))[None])
    probe = fixed if probe is None else unit(probe + 0.2 * fixed)
    for _ in range(PROBES):
        image = (problem.gradient(u.addcmul(reach, probe)) - gradient).div_(reach)
        turned = metric.solve(image)
        curvature = dot(turned, image).sqrt()
        probe = (turned / curvature).nan_to_num_(0, 0, 0)
    return curvature, probe
