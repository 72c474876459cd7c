"""A plugin of each kind, written against c7c1281. It stands for users' code, so it is never edited."""

from dataclasses import dataclass

import networkx
import numpy
import torch

from fedpd.plugin import (
    Algorithm,
    Consensus,
    Data,
    Dataset,
    Loss,
    Positive,
    Requires,
    datasets,
    losses,
    partitioners,
    register,
    topologies,
)


@dataclass
class State:
    x: torch.Tensor
    psi: torch.Tensor
    step_size: float


@register("diffusion")
@dataclass(frozen=True)
class Diffusion(Algorithm[Consensus, State]):
    requires = Requires(Consensus)
    step_size: Positive | None = None

    def init(self, problem, network):
        assert 0 < network.spectrum.low <= network.spectrum.high < 2
        x = problem.start()
        return State(x, x, self.step_size or 1 / network.max(problem.smoothness))

    def step(self, state, problem, network):
        psi = state.x - state.step_size * problem.gradient(state.x)
        corrected = psi + state.x - state.psi
        return State((corrected + network.mix(corrected)) / 2, psi, state.step_size)


@losses.register("pseudo_huber")
class PseudoHuber(Loss):
    def value(self, z, y):
        return (1 + (z - y).square()).sqrt()


@topologies.register("wheel")
def wheel(clients, rng):
    return networkx.wheel_graph(clients)


@partitioners.register("round_robin")
def round_robin(data, clients, rng):
    return [numpy.arange(k, len(data), clients) for k in range(clients)]


@datasets.register("steps")
def steps(request, slope: Positive = 1.0):
    x = numpy.arange(4.0 * request.clients) + request.seed
    return Data(Dataset(x[:, None], slope * x + x % 3, ("x",)))
