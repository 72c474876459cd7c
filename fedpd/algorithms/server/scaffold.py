from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from fedpd.algorithms.base import Algorithm, Requires, register
from fedpd.algorithms.momentum import blend
from fedpd.errors import FedpdError
from fedpd.network.network import Network
from fedpd.options import Positive
from fedpd.problems.consensus import Consensus
from fedpd.problems.federation import Federation
from fedpd.problems.oracles.local_training import LocalTraining


@dataclass
class ServerState:
    x: Tensor
    """The server's model: one vector."""
    correction: Tensor
    """What each client keeps between rounds: SCAFFOLD's control variate c_i, or FedPD's multiplier λ_i."""
    mean_correction: Tensor
    """The weighted mean of the clients' corrections, at the server."""
    k: int
    step_size: float
    local_epochs: int | None
    batch_size: int | None
    mu: float = 0.0
    server_step: float = 1.0

    @property
    def local(self) -> tuple[int, float, int | None, int | None]:
        """The arguments of this round's local training."""
        return self.k, self.step_size, self.local_epochs, self.batch_size


@register("scaffold")
@dataclass(frozen=True)
class Scaffold(LocalTraining, Algorithm[Consensus, ServerState]):
    """SCAFFOLD: FedAvg with control variates that cancel the drift, for twice the bytes.

        y_i ← y_i − η(∇F_i(y_i; batch) − c_i + c), K_i times        c_i⁺ = c_i − c + (x − y_i) / (K_i η)
        x⁺ = Σ p_i y_i / Σ p_i        c⁺ = c + Σ p_i (c_i⁺ − c_i)

    Algorithm 1 of Karimireddy, Kale, Mohri, Reddi, Stich and Suresh (ICML 2020), with its option II and a server step
    of 1. The local steps have FedAvg's defaults. A sleeping client's c_i keeps pushing x, for 1/π_i rounds if it wakes
    with the probability π_i. So on a convex problem, or with unequal π_i, the server's step is at most min π_i / p_i.
    """

    requires = Requires(Consensus, convex=False, participation=True)
    only_sums = True

    def init(self, problem: Consensus, network: Network) -> ServerState:
        if self.momentum or self.optimizer != "sgd":
            raise FedpdError("scaffold reads a client's gradient off its move, so it needs SGD without momentum.")
        return self._first_state(problem, network)

    def _first_state(self, problem: Consensus, network: Network) -> ServerState:
        x, clients = problem.first(), Federation(problem, network, self)
        local = clients.defaults(self.step_size, self.local_epochs, self.batch_size)
        guarded = problem.convex or np.ptp(network.chances) > 0
        server_step = min(1.0, 1 / clients.heaviest_sleeper) if guarded else 1.0
        return ServerState(x, problem.zeros(), torch.zeros_like(x), 0, *local, server_step=server_step)

    def step(self, state: ServerState, problem: Consensus, network: Network) -> ServerState:
        clients, awake = Federation(problem, network, self), network.awake(state.k)
        x, c = network.download(torch.cat([state.x, state.mean_correction]), awake).chunk(2)
        total, change = torch.zeros_like(x), torch.zeros_like(x)
        for cohort in clients.cohorts(awake):
            y, steps = clients.train(cohort, x, *state.local, pull=state.correction[cohort] - c)
            delta = (x - y) / (steps * state.step_size * clients.schedule(state.k)) - c  # c_i⁺ − c_i
            state.correction[cohort] += delta
            total.addmv_(y.T, clients.shares[cohort])
            change.addmv_(delta.T, clients.shares[cohort])
        total, change = network.upload(torch.cat([total, change]), awake).chunk(2)
        if awake.any():
            x = blend(state.server_step, total / clients.share_of(awake), x)
        return replace(state, x=x, mean_correction=c + change, k=state.k + 1)


@register("fedpd")
@dataclass(frozen=True)
class FedPd(Scaffold):
    """FedPD: each client takes inexact steps on its augmented Lagrangian, whose multiplier cancels the drift.

        y_i ≈ argmin F_i(y) + ⟨λ_i, y − x⟩ + (μ/2)‖y − x‖²
        λ_i⁺ = λ_i + μ(y_i − x)        x⁺ = Σ p_i (y_i + λ_i⁺/μ)

    Zhang, Hong, Dhople, Yin and Liu, IEEE TSP 69 (2021), with μ = 1/η and no skipped rounds. The server can follow
    Σ p_i λ_i from the y_i alone. So a client sends one vector, and with sampling x⁺ is their mean plus that sum over μ.
    By default μ is 0.5 over the sum of a round's steps on convex problems, and 0.05 on networks. The server's
    step is limited as SCAFFOLD's is.
    """

    mu: Positive | None = None

    def init(self, problem: Consensus, network: Network) -> ServerState:
        state = self._first_state(problem, network)
        batches = max(1.0, problem.rows_each / (state.batch_size or problem.rows_each))
        steps = self.local_steps or (state.local_epochs or 1) * batches
        return replace(state, mu=self.mu or (0.5 / (steps * state.step_size) if problem.convex else 0.05))

    def step(self, state: ServerState, problem: Consensus, network: Network) -> ServerState:
        clients, awake, mu = Federation(problem, network, self), network.awake(state.k), state.mu
        x, total = network.download(state.x, awake), torch.zeros_like(state.x)
        for cohort in clients.cohorts(awake):
            y, _ = clients.train(cohort, x, *state.local, mu=mu, pull=mu * x - state.correction[cohort])
            state.correction[cohort] += mu * (y - x)  # λ_i⁺
            total.addmv_(y.T, clients.shares[cohort])
        if not awake.any():
            return replace(state, x=x, k=state.k + 1)
        mean = network.upload(total, awake) / clients.share_of(awake)
        mean_correction = state.mean_correction + mu * clients.share_of(awake) * (mean - x)  # Σ p_i λ_i⁺
        x = blend(state.server_step, mean + mean_correction / mu, x)
        return replace(state, x=x, mean_correction=mean_correction, k=state.k + 1)
