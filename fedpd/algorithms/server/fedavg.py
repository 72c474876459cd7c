from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from fedpd.algorithms.base import Algorithm, Requires, register
from fedpd.errors import FedpdError
from fedpd.network.network import Network
from fedpd.options import BelowOne
from fedpd.problems.consensus import Consensus
from fedpd.problems.federation import Federation
from fedpd.problems.oracles.local_training import LocalTraining


@dataclass
class FedAvgState:
    x: Tensor
    k: int
    step_size: float
    local_epochs: int | None
    batch_size: int | None
    mu: float = 0.0


@register("fedavg")
@dataclass(frozen=True)
class FedAvg(LocalTraining, Algorithm[Consensus, FedAvgState]):
    """FedAvg: the sampled clients train from the server's model, which becomes their mean, weighted by data size.

        y_i = x, then y_i ← y_i − η ∇F_i(y_i; batch) for `local_epochs`        x⁺ = Σ p_i y_i / Σ p_i

    F_i is the client's mean loss. On clients that differ it drifts from the optimum. The server sits with the central
    client. Convex problems default to 5 full-batch steps of 1/(2L); networks to 2 epochs of batch 32, at 0.1.
    Algorithm 1 of McMahan, Moore, Ramage, Hampson and Agüera y Arcas, AISTATS 2017.

    Against attackers, `aggregate` takes each entry's median, or its mean without the share `trim` of the models at
    each end. Both give every client one vote. Yin, Chen, Ramchandran and Bartlett, ICML 2018.
    """

    requires = Requires(Consensus, convex=False, participation=True, exact=False)
    rounds = 5000
    unit_free = ("momentum", "trim")
    aggregate: Literal["mean", "median", "trimmed_mean"] = "mean"
    trim: BelowOne = 0.3

    @property
    def only_sums(self) -> bool:
        return self.aggregate == "mean"

    def init(self, problem: Consensus, network: Network) -> FedAvgState:
        if self.trim != FedAvg.trim and self.aggregate != "trimmed_mean":
            raise FedpdError("algorithm.trim needs algorithm.aggregate=trimmed_mean.")
        local = Federation(problem, network, self).defaults(self.step_size, self.local_epochs, self.batch_size)
        return FedAvgState(problem.first(), 0, *local)

    def step(self, state: FedAvgState, problem: Consensus, network: Network) -> FedAvgState:
        clients, mu = Federation(problem, network, self), state.mu
        local = state.k, state.step_size, state.local_epochs, state.batch_size

        awake = network.awake(state.k)
        x = network.download(state.x, awake)
        total, models = torch.zeros_like(x), [x.new_empty(0, len(x))]
        for cohort in clients.cohorts(awake):
            y, _ = clients.train(cohort, x, *local, mu=mu, pull=mu * x if mu else None)  # μ is FedProx's
            if self.aggregate == "mean":
                total.addmv_(y.T, clients.shares[cohort])
            else:
                models.append(y)
        if awake.any() and self.aggregate == "mean":
            x = network.upload(total, awake).div_(clients.share_of(awake))  # Σ p_i y_i / Σ p_i
        elif awake.any():
            x = trimmed_mean(network.gather(torch.cat(models), awake), 0.5 if self.aggregate == "median" else self.trim)
        return replace(state, x=x, k=state.k + 1)


def trimmed_mean(rows: Tensor, share: float) -> Tensor:
    """Each column's mean without this share of its values at each end.

    From a share of ½ on, it is the median. A NaN counts as the largest value.
    """
    cut = min(int(share * len(rows) + 1e-9), (len(rows) - 1) // 2)
    return rows.sort(dim=0).values[cut : len(rows) - cut].mean(0)
