"""The paper's general problem (P_b), with a user's F, K_s and R_s."""

import math

import numpy as np
import torch
from torch import Tensor

from fedpd.algorithms.mt_pdhg.saddle import Sliding
from fedpd.algorithms.mt_pdhg.server_saddle import ServerSaddle
from fedpd.functions.changed_terms import prox_by_entry
from fedpd.functions.linalg import largest_eigenvalues
from fedpd.network.network import Network
from fedpd.problems.block_metric import BlockMetric, block_metric
from fedpd.problems.composite import Composite

SETTLED = 0.01
"""The share of its first step at which the server's descent on a smooth f ends."""


class CompositeSaddle(ServerSaddle):
    """A composite problem as a saddle-point problem.

    With `scaling`, the distance D is that of the metric M = Σ w_s K_sᵀK_s, and block s takes w_s times the dual step.
    """

    problem: Composite

    def __init__(self, problem: Composite, network: Network, scaling: bool) -> None:
        super().__init__(problem, network)
        self._scaling, self._metric = scaling, BlockMetric(self._columns, None, self._rows[:, :1])
        if scaling:
            self._rows = self._rows / problem.norms
            self._metric = block_metric(problem, network)
        self._weights = self._metric.weights / self._rows[:, :1] ** 2
        server, curvatures = problem.server, self._metric.curvatures
        self.exact = server.f is None
        self.smoothness = (server.smoothness or 0.0) / float(curvatures.min())
        self.ridge = self.convexity = server.convexity / float(curvatures.max())
        self.may_stand_still = self.exact or self.smoothness > 0

    def estimate(self, x: Tensor) -> tuple[None, float]:
        """The estimate η = ‖K‖, as in the paper's experiment on linear programs."""
        return None, math.sqrt(self.squared_norm(self._everyone))

    def _squared_norm(self, group: np.ndarray) -> float:
        metric, weights = self._metric, self._weights * self.network.own(group, self._columns)

        def gram(v: Tensor) -> Tensor:
            image = self._apply(metric.unturned(v[0] / metric.curvatures.sqrt()), group)
            return metric.turned(self.adjoint(image * weights, group))[None] / metric.curvatures.sqrt()

        return float(largest_eigenvalues(gram, self._columns[None]))

    def ascend(
        self, y: Tensor, x: Tensor, due: np.ndarray, steps: np.ndarray, radii: np.ndarray | None, weight: float
    ) -> Tensor:
        step, among = self.network.own(steps * weight, x) * self._weights, self.network.own(due, x)
        scale = self._rows[:, :1]
        v = y.addcmul(step, self._apply(x / weight, due))
        return torch.where(among, self.problem.prox_conjugate(v * scale, step * scale**2, among) / scale, y)

    def descend(
        self, x: Tensor, anchors: list[tuple[float, Tensor]], pull: Tensor, sliding: Sliding
    ) -> tuple[Tensor, Tensor]:
        eta = sum(share for share, _ in anchors)
        anchor = sum((share / eta * each for share, each in anchors), 0 * x)
        if self.exact:
            x = self._step(anchor, pull, eta, 0.0)
            return x, x
        if self._scaling and self.smoothness:
            x = self._settled(x, anchor, pull, eta, len(sliding.weights))
            return x, x
        mean = torch.zeros_like(x)  # Algorithm 3, with p for η·β_t
        for p, weight in zip(sliding.inertia.tolist(), sliding.weights / sliding.weights.sum(), strict=True):
            x = self._step((eta * anchor + p * x) / (p + eta), pull + self._gradient(x), p + eta, 0.0)
            mean.add_(x, alpha=weight)
        return x, mean

    def _settled(self, x: Tensor, anchor: Tensor, pull: Tensor, eta: float, most: int) -> Tensor:
        """The minimum for a smooth f, by steps on its quadratic bound. That holds in x's own units, and not in M's."""
        smoothness, moves = self.problem.server.smoothness or 0.0, []
        for _ in range(most):
            before, x = x, self._step(anchor, pull + self._gradient(x) + smoothness * (anchor - x), eta, smoothness)
            moves.append(float((x - before).norm()))
            if moves[-1] <= SETTLED * moves[0]:
                break
        return x

    def _gradient(self, x: Tensor) -> Tensor:
        self.problem.count_at_server("gradient")
        return self.problem.server.gradient(x)

    def _step(self, x: Tensor, slope: Tensor, eta: float, smoothness: float) -> Tensor:
        """argmin_u g(u) + ⟨slope, u⟩ + ½‖u − x‖², in the norm of η M + smoothness · I."""
        steps = 1 / (eta * self._metric.curvatures + smoothness)
        x = x - self._metric.unturned(steps * self._metric.turned(slope))
        self.problem.count_at_server("prox")
        return x if self.problem.server.g is None else prox_by_entry(self.problem.server.prox, x, steps)

    def error(self, x: Tensor, y: Tensor, eta: float) -> float | None:
        """The length of a PDHG step from the pair, which costs a round. It tells nothing if f has kinks."""
        if not (self.exact or self.smoothness):
            return None
        steps = np.full(len(self.levels), eta / self.squared_norm(self._everyone))
        ascended = self.ascend(y, x, self._everyone, steps, None, 1.0)
        slope = self.adjoint(ascended, self._everyone) + (0 if self.exact else self._gradient(x))
        descended = self._step(x, slope, eta, self.problem.server.smoothness or 0.0)
        primal, dual = self.distances(descended - x, ascended - y)
        return math.hypot(primal * math.sqrt(eta), dual / math.sqrt(eta))

    def distances(self, x: Tensor, y: Tensor) -> list[float]:
        return super().distances(self._metric.turned(x) * self._metric.curvatures.sqrt(), y / self._weights.sqrt())
