from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fedpd.algorithms.base import Algorithm, Requires, register
from fedpd.network.network import Network
from fedpd.options import BelowOne, Positive
from fedpd.problems.consensus import Consensus
from fedpd.problems.federation import Federation
from fedpd.problems.oracles.local_training import LocalTraining


@dataclass
class FedAdamState:
    x: Tensor
    m: Tensor
    v: Tensor | None
    """The second moment of Δ, or None until a client has answered."""
    k: int
    step_size: float
    local_epochs: int | None
    batch_size: int | None
    tau: float | None = None
    server_step_size: float | None = None


@register("fedadam")
@dataclass(frozen=True)
class FedAdam(LocalTraining, Algorithm[Consensus, FedAdamState]):
    """FedAdam: the clients train as in FedAvg, and the server takes an Adam step along their mean move Δ.

        m⁺ = β₁ m + (1 − β₁) Δ        v⁺ = β₂ v + (1 − β₂) Δ²        x⁺ = x + η m⁺ / (√v⁺ + τ)

    from v = τ², without Adam's correction of the bias. On networks η is by default 0.01, and τ 0.001. A convex problem
    may have weights of any size, so there τ is the largest entry of the first Δ, and η = 2τ.
    Reddi, Charles, Zaheer, Garrett, Rush, Konečný, Kumar and McMahan, ICLR 2021.
    """

    requires = Requires(Consensus, convex=False, participation=True, exact=False)
    only_sums = True
    rounds = 5000
    unit_free = ("momentum", "beta1", "beta2")
    server_step_size: Positive | None = None
    beta1: BelowOne = 0.9
    beta2: BelowOne = 0.99
    tau: Positive | None = None

    def init(self, problem: Consensus, network: Network) -> FedAdamState:
        x, clients = problem.first(), Federation(problem, network, self)
        local = clients.defaults(self.step_size, self.local_epochs, self.batch_size)
        return FedAdamState(x, torch.zeros_like(x), None, 0, *local)

    def step(self, state: FedAdamState, problem: Consensus, network: Network) -> FedAdamState:
        clients, awake = Federation(problem, network, self), network.awake(state.k)
        if not awake.any():
            return replace(state, k=state.k + 1)
        x, total = network.download(state.x, awake), torch.zeros_like(state.x)
        for cohort in clients.cohorts(awake):
            y, _ = clients.train(cohort, x, state.k, state.step_size, state.local_epochs, state.batch_size)
            total += clients.shares[cohort] @ (y - x)
        delta = network.upload(total, awake) / clients.share_of(awake)

        tau = state.tau or self.first_tau(delta, problem)
        eta = self.server_step_size or (2 * tau if problem.convex else 0.01)
        m = self.beta1 * state.m + (1 - self.beta1) * delta
        v = self.beta2 * (tau**2 if state.v is None else state.v) + (1 - self.beta2) * delta**2
        x = x + eta * m / (v.sqrt() + tau)
        return replace(state, x=x, m=m, v=v, k=state.k + 1, tau=tau, server_step_size=eta)

    def first_tau(self, delta: Tensor, problem: Consensus) -> float:
        """The τ of the whole run, given its first Δ."""
        if self.tau is None and problem.convex:
            return float(delta.abs().max()) or 0.001
        return self.tau or 0.001
