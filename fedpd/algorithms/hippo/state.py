"""What HIPPO carries from round to round."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from torch import Tensor

from fedpd.functions.centred_metric import CentredMetric


@dataclass
class Curvature:
    """What Newton agents that factor their matrix keep between rounds."""

    inverse: Tensor
    """The inverse of the matrix on the left of (13)."""
    age: Tensor
    """The number of steps taken with the inverse, or infinity if it is out of date."""


@dataclass
class Epoch:
    """The rounds since μ_z was last set."""

    end: int
    x: Tensor
    phi: Tensor
    x_sum: Tensor
    """The sum of x over the rounds of the epoch. The links' duals have moved by μ_z/2 times its differences."""


@dataclass
class HippoState:
    x: Tensor
    gradient: Tensor
    spread: Tensor
    """The sum Σ_j (x_i − x_j) over the neighbours, from the agent's buffer (line 3); or that of `sent`."""
    phi: Tensor
    theta: Tensor
    lam: Tensor
    holder: Tensor
    """The mask δ_il of agent l, which holds θ and λ."""
    curvature: Curvature | None
    epoch: Epoch
    t: int
    mu_z: float
    mu_theta: float
    least_mu_z: float
    newton_share: float | Sequence[float]
    hessian_every: int
    cg_steps: int = 0
    metric: CentredMetric = field(default_factory=CentredMetric)
    """The metric in which μ_z penalizes the links. It is I in the paper."""
    sent: Tensor | None = None
    """What the agents send in place of x, if the method is over-relaxed."""
    restart_below: float | None = None
    """The length of the mean gradient under which the next restart is taken, or None if there are none."""
