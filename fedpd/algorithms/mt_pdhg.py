import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from torch import Tensor

from fedpd.algorithms.base import Algorithm, Requires, register
from fedpd.algorithms.saddles import Decentralized, Hierarchical, Lifted, Sliding
from fedpd.algorithms.timescales import Iterates, Plan, Round, advance, begin, make_plan, per_block
from fedpd.functions.linalg import dot
from fedpd.network.network import Network
from fedpd.options import Count, Positive
from fedpd.problems.consensus import Consensus

import os
E0, EG, TA, TB, TC, ADAPT, EM = 16, 1.5, 20, 2.0, 2000, 0.5, 1.0
CHECK_EVERY = 5


@dataclass
class MtPdhgState:
    iterates: Iterates
    plan: Plan
    similarity: np.ndarray
    eta: float
    mu: float
    smoothness: float
    t: int
    """Rounds in all; `iterates.k` counts from the last restart."""
    epoch: int
    origin_x: Tensor
    origin_y: Tensor


@register("mt_pdhg")
@dataclass(frozen=True)
class MtPdhg(Algorithm[Consensus, MtPdhgState]):
    """MT-PDHG."""

    requires = Requires(Consensus, smooth=False, prox=True)
    rounds = 20_000
    setting: Literal["hierarchical", "decentralized"] = "hierarchical"
    rates: Count | Sequence[Count] | None = None
    costs: Positive | Sequence[Positive] | None = None
    penalty: Literal["prj", "ccv", "hard"] = "prj"
    xi: Positive = 1.0
    similarity: Positive | Sequence[Positive] | None = None
    eta: Positive | None = None
    inner_steps: Count | None = None
    restart: bool = True
    merge: bool = True

    def saddle(self, problem: Consensus, network: Network) -> Lifted:
        return (Hierarchical if self.setting == "hierarchical" else Decentralized)(problem, network)

    def init(self, problem: Consensus, network: Network) -> MtPdhgState:
        saddle, x = self.saddle(problem, network), problem.start()
        gradient = problem.gradient(x)
        value, squares = network.totals(problem.value(x), dot(gradient, gradient))
        similarity = np.maximum(saddle.dissimilarity(gradient), 1e-3 * math.sqrt(squares / len(saddle.levels)) or 1.0)
        rates = per_block("rates", self.rates or 1, saddle.levels)
        sizes = saddle.gain * similarity
        plan = make_plan(saddle, rates, sizes, self.merge)
        distance = problem.regularizer.radius or (abs(value) / math.sqrt(network.size * squares) * 10 if value and squares else 1.0)
        eta = self.eta or EM * float(np.linalg.norm(similarity)) / (distance * math.sqrt(network.size))
        smoothness = network.max(problem.smoothness) if problem.smooth else 0.0
        y = saddle.zeros()
        return MtPdhgState(begin(x, y, x * 0, plan), plan, similarity, eta, problem.losses.ridge, smoothness, 0, E0 * int(rates.max()), x, y)

    def radii(self, state: MtPdhgState, saddle: Lifted) -> np.ndarray:
        a = state.similarity
        return saddle.gain * {"prj": (1 + self.xi) * a, "ccv": self.xi + a, "hard": np.inf * a}[self.penalty]

    def inner(self, state: MtPdhgState, eta: float) -> np.ndarray:
        steps = min(TC, TA + int(TB * state.t))
        if state.smoothness:
            steps = min(steps, 2 + math.ceil(2 * state.smoothness / eta), 100)
        return np.arange(1.0, 1 + (self.inner_steps or steps))

    def parameters(self, state: MtPdhgState) -> Round:
        t = self.inner(state, state.eta)
        return Round(1.0, 0.0, state.eta, state.eta / 2, Sliding(state.eta * t / 2 + max(state.smoothness, state.mu), t + 1))

    def step(self, state: MtPdhgState, problem: Consensus, network: Network) -> MtPdhgState:
        saddle = self.saddle(problem, network)
        if self.restart and state.iterates.k >= state.epoch:
            state = self._restart(state, saddle)
        iterates = advance(state.iterates, saddle, state.plan, self.radii(state, saddle), self.parameters(state))
        similarity = state.similarity
        if state.t % CHECK_EVERY == 0:
            similarity = np.maximum(similarity, saddle.norms(iterates.y) / saddle.gain)
        return replace(state, iterates=iterates, similarity=similarity, t=state.t + 1)

    def _restart(self, state: MtPdhgState, saddle: Lifted) -> MtPdhgState:
        x, y = state.iterates.x_mean, state.iterates.y_mean
        primal, dual = saddle.distances(x - state.origin_x, y - state.origin_y)
        eta = state.eta
        if self.eta is None and primal and dual:
            eta *= min(max((EM * dual / primal / eta) ** ADAPT, 0.1), 10)
        iterates = begin(x, y, saddle.adjoint(y, state.plan.rates > 0), state.plan)
        return replace(state, iterates=iterates, eta=eta, epoch=math.ceil(EG * state.epoch), origin_x=x, origin_y=y)

    def solution(self, state: MtPdhgState) -> Tensor:
        settling = state.t > state.iterates.k and 3 * state.iterates.k < state.epoch
        return state.origin_x if settling else state.iterates.x_mean

    def hyperparameters(self, state):
        return dict(eta=state.eta)


@register("amt_pdhg")
@dataclass(frozen=True)
class AmtPdhg(MtPdhg):
    requires = Requires(Consensus, smooth=False, prox=True, ridge=True)

    def parameters(self, state: MtPdhgState) -> Round:
        mean, spread, mu = state.plan.moment(1), state.plan.moment(2) / state.plan.moment(1), state.mu
        eta = mu / (2 * mean) * (state.iterates.k + spread)
        t = self.inner(state, eta)
        return Round(2 * spread, 1.0, eta, mu / (4 * mean), Sliding((t + 1) * mu / 2 + (t - 1) * eta / 2 + state.smoothness, t))
