from dataclasses import dataclass, replace
from functools import partial

import torch

from fedpd.algorithms.base import Requires, register, together
from fedpd.algorithms.server.fedavg import FedAvg, ServerState
from fedpd.network.network import Network
from fedpd.options import Positive
from fedpd.problems.consensus import Consensus


@register("scaffold")
@dataclass(frozen=True)
class Scaffold(FedAvg):
    """SCAFFOLD: FedAvg with control variates that cancel the drift, for twice the bytes.

        y_i ← y_i − η(∇F_i(y_i; batch) − c_i + c), K_i times        c_i⁺ = c_i − c + (x − y_i) / (K_i η)
        x⁺ = Σ p_i y_i / Σ p_i        c⁺ = c + Σ p_i (c_i⁺ − c_i)

    Option II of Karimireddy, Kale, Mohri, Reddi, Stich and Suresh (ICML 2020), with a server step of 1.
    """

    requires = Requires(Consensus, convex=False, participation=True)
    rounds = 100_000

    def init(self, problem: Consensus, network: Network) -> ServerState:
        state = super().init(problem, network)
        return replace(state, correction=problem.zeros(), mean_correction=torch.zeros_like(state.x))

    def step(self, state: ServerState, problem: Consensus, network: Network) -> ServerState:
        assert state.correction is not None and state.mean_correction is not None
        clients, awake = self.federation(problem, network), network.awake(state.k)
        x, c = together(partial(network.download, among=awake), state.x, state.mean_correction)
        total, change = torch.zeros_like(x), torch.zeros_like(x)
        for cohort in clients.cohorts(awake):
            y, steps = clients.train(cohort, x, self.local_sgd(state, network), state.correction[cohort] - c)
            delta = (x - y) / (steps * state.step_size) - c
            state.correction[cohort] += delta
            total.addmv_(y.T, clients.shares[cohort])
            change.addmv_(delta.T, clients.shares[cohort])
        total, change = together(partial(network.upload, among=awake), total, change)
        x = total / clients.share_of(awake) if awake.any() else x
        return replace(state, x=x, mean_correction=c + change, k=state.k + 1)


@register("fedpd")
@dataclass(frozen=True)
class FedPd(Scaffold):
    """FedPD: each client takes inexact steps on its augmented Lagrangian, whose multiplier cancels the drift.

        y_i ≈ argmin F_i(y) + ⟨λ_i, y − x⟩ + (μ/2)‖y − x‖²
        λ_i⁺ = λ_i + μ(y_i − x)        x⁺ = Σ p_i (y_i + λ_i⁺/μ)

    Zhang, Hong, Dhople, Yin and Liu, IEEE TSP 69 (2021), with μ = 1/η and no skipped rounds. The server can follow
    Σ p_i λ_i from the y_i alone. So a client sends one vector, and with sampling x⁺ is their mean plus that sum over μ.
    By default μ is 0.5 over the sum of a round's steps on convex problems, and 0.05 on networks.
    """

    mu: Positive | None = None

    def init(self, problem: Consensus, network: Network) -> ServerState:
        state = super().init(problem, network)
        steps = state.local_epochs * max(1.0, problem.rows_each / (state.batch_size or problem.rows_each))
        return replace(state, mu=self.mu or (0.5 / (steps * state.step_size) if problem.convex else 0.05))

    def step(self, state: ServerState, problem: Consensus, network: Network) -> ServerState:
        assert state.correction is not None and state.mean_correction is not None
        clients, awake, mu = self.federation(problem, network), network.awake(state.k), state.mu
        x, total = network.download(state.x, awake), torch.zeros_like(state.x)
        for cohort in clients.cohorts(awake):
            y, _ = clients.train(cohort, x, self.local_sgd(state, network), mu * x - state.correction[cohort])
            state.correction[cohort] += mu * (y - x)
            total.addmv_(y.T, clients.shares[cohort])
        mean = self.mean(total, awake, clients, network, x)
        mean_correction = state.mean_correction + mu * clients.share_of(awake) * (mean - x)
        return replace(
            state, x=mean + mean_correction / mu if awake.any() else x, mean_correction=mean_correction, k=state.k + 1
        )
