import math
from dataclasses import dataclass, replace

from torch import Tensor

from fedpd.algorithms.base import Algorithm, Requires, register
from fedpd.network.network import Network
from fedpd.options import Count, Positive, PositiveShare
from fedpd.problems.consensus import Consensus


@dataclass
class ProxSkipState:
    x: Tensor
    """The server's model, which every client has at the end of a round."""
    h: Tensor
    """The control variates."""
    t: int
    """The local steps so far."""
    step_size: float
    probability: float


@register("proxskip")
@dataclass(frozen=True)
class ProxSkip(Algorithm[Consensus, ProxSkipState]):
    """ProxSkip, or Scaffnew: local steps with control variates, which a server averages when a common coin says so.

        x̂_i = x_i − γ(∇f_i(x_i) − h_i)
        with the probability p:  x_i⁺ = prox(mean(x̂_i − (γ/p) h_i)), with the step γ/p        or else x_i⁺ = x̂_i
        h_i⁺ = h_i + (p/γ)(x_i⁺ − x̂_i)

    A round lasts until the clients communicate: 1/p steps on average. The defaults are γ = 1/L and p = √(μ/L), but at
    least 0.05, since the known μ is only a lower bound. On a network they are 0.1 and 0.1, with batches of 32.
    Mishchenko, Malinovsky, Stich and Richtárik, ICML 2022.
    """

    requires = Requires(Consensus, prox=True, convex=False, random=True)
    only_sums = True
    rounds = 20_000
    unit_free = ("probability",)
    step_size: Positive | None = None
    probability: PositiveShare | None = None
    batch_size: Count | None = None

    def init(self, problem: Consensus, network: Network) -> ProxSkipState:
        gamma, p = self.step_size, self.probability
        if problem.convex:
            gamma = gamma or 1 / (network.max(problem.smoothness) or 1.0)
            p = p or min(1.0, max(0.05, math.sqrt(gamma * network.min(problem.strong_convexity))))
        return ProxSkipState(problem.first(), problem.zeros(), 0, gamma or 0.1, p or 0.1)

    def step(self, state: ProxSkipState, problem: Consensus, network: Network) -> ProxSkipState:
        gamma, p, t = state.step_size, state.probability, state.t
        size = self.batch_size or (None if problem.convex else 32)

        x_hat = state.x.expand_as(state.h)
        while True:  # a skipped step has x_i⁺ = x̂_i, and so leaves h_i as it is
            gradient = problem.sampled_gradient(x_hat, size, network.seed, t) if size else problem.gradient(x_hat)
            x_hat = x_hat - gamma * (gradient - state.h)
            t += 1
            if network.draw("coin", t)[0] < p:
                break
        mean = network.upload((x_hat - gamma / p * state.h).sum(0)) / network.size
        x = network.download(problem.prox(mean, gamma / p))
        h = state.h + p / gamma * (x - x_hat)
        return replace(state, x=x, h=h, t=t)
