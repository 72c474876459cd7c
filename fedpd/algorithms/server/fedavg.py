from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from fedpd.algorithms.base import Algorithm, Requires, register
from fedpd.network.network import Network
from fedpd.options import Count, NonNegative, Positive
from fedpd.oracles.local_sgd import LocalSgd
from fedpd.problems.consensus import Consensus
from fedpd.problems.federation import NEURAL_BATCH, NEURAL_STEP, Federation


@dataclass
class ServerState:
    x: Tensor
    """The server's model: one vector."""
    k: int
    step_size: float
    local_epochs: int
    batch_size: int | None
    mu: float = 0.0
    correction: Tensor | None = field(default=None, metadata={"stored_as": "own"})
    """What each client keeps between rounds: SCAFFOLD's control variate c_i, or FedPD's multiplier λ_i."""
    mean_correction: Tensor | None = field(default=None, metadata={"stored_as": "shared"})
    """The weighted mean of those, at the server."""


@register("fedavg")
@dataclass(frozen=True)
class FedAvg(Algorithm[Consensus, ServerState]):
    """FedAvg: the sampled clients train from the server's model, which becomes their mean, weighted by data size.

        y_i = x, then y_i ← y_i − η ∇F_i(y_i; batch) for `local_epochs`        x⁺ = Σ p_i y_i / Σ p_i

    F_i is the client's mean loss. On clients that differ it drifts from the optimum. The server sits with the central
    client. Convex problems default to 5 full-batch steps of 1/(2L); networks to 2 epochs of batch 32, at 0.1.
    McMahan, Moore, Ramage, Hampson and Agüera y Arcas, AISTATS 2017.
    """

    requires = Requires(Consensus, convex=False, participation=True, exact=False)
    rounds = 5000
    step_size: Positive | None = None
    local_epochs: Count | None = None
    batch_size: Count | None = None

    def federation(self, problem: Consensus, network: Network) -> Federation:
        return network.keep("federation", lambda: Federation(problem, network))

    def init(self, problem: Consensus, network: Network) -> ServerState:
        clients, x = self.federation(problem, network), problem.first()
        if not problem.convex:
            return ServerState(
                x, 0, self.step_size or NEURAL_STEP, self.local_epochs or 2, self.batch_size or NEURAL_BATCH
            )
        step = self.step_size or 1 / (2 * (network.max(clients.smoothness) or 1.0))
        return ServerState(x, 0, step, self.local_epochs or 5, self.batch_size)

    def local_sgd(self, state: ServerState, network: Network) -> LocalSgd:
        return LocalSgd(state.step_size, state.local_epochs, state.batch_size, network.seed, state.k, state.mu)

    def step(self, state: ServerState, problem: Consensus, network: Network) -> ServerState:
        clients, awake = self.federation(problem, network), network.awake(state.k)
        x, total = network.download(state.x, awake), torch.zeros_like(state.x)
        for cohort in clients.cohorts(awake):
            y, _ = clients.train(cohort, x, self.local_sgd(state, network), state.mu * x if state.mu else None)
            total.addmv_(y.T, clients.shares[cohort])
        return replace(state, x=self.mean(total, awake, clients, network, x), k=state.k + 1)

    def mean(self, total: Tensor, awake: np.ndarray, clients: Federation, network: Network, idle: Tensor) -> Tensor:
        """The server's side of Σ p_i y_i / Σ p_i; `idle` if no one took part."""
        return network.upload(total, awake) / clients.share_of(awake) if awake.any() else idle


@register("fedprox")
@dataclass(frozen=True)
class FedProx(FedAvg):
    """FedProx: FedAvg with a term that holds each client near the server's model.

        y_i ← y_i − η(∇F_i(y_i; batch) + μ(y_i − x))

    By default μ is 0.1/η on convex problems, and 0.01 on networks. Li, Sahu, Zaheer, Sanjabi, Talwalkar and Smith,
    MLSys 2020.
    """

    mu: NonNegative | None = None

    def init(self, problem: Consensus, network: Network) -> ServerState:
        state = super().init(problem, network)
        return replace(state, mu=self.mu if self.mu is not None else 0.1 / state.step_size if problem.convex else 0.01)
