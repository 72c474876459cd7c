import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from torch import Tensor

from fedpd.algorithms.base import Algorithm, Requires, register
from fedpd.algorithms.mt_pdhg.lifted_saddles import Decentralized, Hierarchical
from fedpd.algorithms.mt_pdhg.program_saddle import ProgramSaddle
from fedpd.algorithms.mt_pdhg.saddle import Saddle, Sliding
from fedpd.algorithms.mt_pdhg.timescales import (
    Iterates,
    Plan,
    Round,
    advance,
    begin,
    cheapest_rates,
    make_plan,
    per_block,
)
from fedpd.errors import FedpdError
from fedpd.limits import require_memory
from fedpd.network.network import Network
from fedpd.options import Count, Natural, Positive
from fedpd.problems.consensus import Consensus
from fedpd.problems.program import LinearProgram

WIDEN_EVERY = 5
"""Rounds between two checks of whether a dual has outgrown its a_s."""
REVIEW_EVERY = 16
"""Rounds between two checks of whether to restart, in units of the mean rate."""
MOST_INNER_STEPS = 5000


@dataclass
class Epoch:
    """Where the last restart began, with the error there and at the last review."""

    x: Tensor
    y: Tensor
    error: float = math.inf
    reviewed: float = math.inf


@dataclass
class MtPdhgState:
    iterates: Iterates
    plan: Plan
    similarity: np.ndarray | None
    eta: float
    amortized_cost: float | None
    t: int
    """Rounds in all; `iterates.k` counts from the last restart."""
    epoch: Epoch
    x: Tensor
    multiplier: Tensor | None


@register("mt_pdhg")
@dataclass(frozen=True)
class MtPdhg(Algorithm[Consensus | LinearProgram, MtPdhgState]):
    """MT-PDHG: the primal-dual hybrid gradient method, with each dual block updated at a rate of its own.

    Algorithm 1 of the paper, with the parameters of Theorem 3.1. In round k, for each block s whose rate r_s divides k:

        X̃ = Σ_{k−r_s ≤ j < k} (θ_j (X̂^j − X^{j−r_s}) + θ_{j+r_s} X^j)        y_s ← prox(y_s + K_s X̃ / (τ_s Σθ))

    and then (X^k, X̂^k) ≈ argmin F(X) + ⟨K*Y, X⟩ + Σ_s η ρ_s D(X, X^{k−r_s}), exactly where that can be done, or else
    by `inner_steps` subgradient steps at each client (Algorithm 3). The answer is the θ-weighted mean.

    The similarity a_s, which bounds y_s, starts from the clients' subgradients. It grows whenever y_s outgrows it, so
    the bound cannot bias the answer. By default the method restarts from its mean, and rebalances η, as PDLP does.
    `rates`, `costs` and `similarity` take one value, one for each level from the root down, or one for each block.
    """

    requires = Requires((Consensus, LinearProgram), smooth=False, prox=True)
    rounds = 1_000_000
    setting: Literal["hierarchical", "decentralized"] = "hierarchical"
    rates: Count | Sequence[Count] | None = None
    costs: Positive | Sequence[Positive] | None = None
    penalty: Literal["prj", "ccv", "hard"] = "prj"
    xi: Positive = 1.0
    similarity: Positive | Sequence[Positive] | None = None
    eta: Positive | None = None
    inner_steps: Count | None = None
    distance: Literal["euclidean", "entropy"] = "euclidean"
    warm_start: Natural = 0
    restart: bool = True
    merge: bool = True
    scaling: bool = True
    output: Literal["mean", "last"] = "mean"

    def saddle(self, problem: Consensus | LinearProgram, network: Network) -> Saddle:
        def make() -> Saddle:
            entropy = self.distance == "entropy"
            g = problem.regularizer if isinstance(problem, Consensus) else None
            if entropy and (g is None or g.domain != "simplex" or g.free):
                raise FedpdError("algorithm.distance=entropy needs problem.domain=simplex, and no free intercept.")
            if isinstance(problem, LinearProgram):
                return ProgramSaddle(problem, network, self.scaling)
            kind = Hierarchical if self.setting == "hierarchical" else Decentralized
            return kind(problem, network, entropy, exact=self.inner_steps is None)

        return network.keep((self, "saddle"), make)

    def init(self, problem: Consensus | LinearProgram, network: Network) -> MtPdhgState:
        saddle = self.saddle(problem, network)
        x, y = saddle.start(), saddle.zeros()
        similarity, eta = saddle.estimate(x)
        if self.similarity and similarity is not None:
            given = per_block("similarity", self.similarity, saddle.levels).astype(float)
            similarity, eta = given, eta * float(np.linalg.norm(given) / np.linalg.norm(similarity))
        costs = None if self.costs is None else per_block("costs", self.costs, saddle.levels)
        if self.rates is None and costs is not None:
            rates = cheapest_rates(saddle, costs, similarity, self.merge)
        else:
            rates = per_block("rates", self.rates or 1, saddle.levels)
        require_memory(float(rates.max()) * x.numel(), f"the last {rates.max():,} iterates", "Use smaller rates.")
        if self.warm_start:  # Corollary 4.3: each client minimizes its own loss first
            weak = 1e-3 * saddle.convexity or eta
            x = saddle.descend(x, [(weak, x)], x * 0, _sliding(self.warm_start, weak, saddle))[1]
        plan = make_plan(saddle, rates, similarity, self.merge)
        amortized = None if costs is None else float((costs / rates).sum())
        iterates, answer = begin(x, y, x * 0, plan), saddle.rows(x, y)
        return MtPdhgState(iterates, plan, similarity, self.eta or eta, amortized, 0, Epoch(x, y), *answer)

    def parameters(self, state: MtPdhgState, saddle: Saddle) -> Round:
        """Theorem 3.1."""
        return Round(1.0, 0.0, state.eta, state.eta / 2, self.sliding(state, state.eta, saddle))

    def sliding(self, state: MtPdhgState, eta: float, saddle: Saddle) -> Sliding:
        """Corollaries 3.3 and 3.4 want T in proportion to the rounds. A smooth loss needs no more than about L/η."""
        steps = min(MOST_INNER_STEPS, 20 + 2 * state.t)
        if saddle.smoothness:
            steps = min(steps, 2 + math.ceil(2 * saddle.smoothness / eta), 100)
        return _sliding(self.inner_steps or (1 if saddle.exact else steps), eta, saddle)

    def radii(self, state: MtPdhgState, saddle: Saddle) -> np.ndarray | None:
        """Of the balls that are the domains of R_s*, by (20) and (21)."""
        if state.similarity is None or self.penalty == "hard":
            return None
        return saddle.gain * ((1 + self.xi) * state.similarity if self.penalty == "prj" else self.xi + state.similarity)

    def advance(self, state: MtPdhgState, saddle: Saddle) -> Iterates:
        return advance(state.iterates, saddle, state.plan, self.radii(state, saddle), self.parameters(state, saddle))

    def step(self, state: MtPdhgState, problem: Consensus | LinearProgram, network: Network) -> MtPdhgState:
        saddle = self.saddle(problem, network)
        state = replace(state, iterates=self.advance(state, saddle), t=state.t + 1)
        if state.similarity is not None and state.t % WIDEN_EVERY == 0:
            state.similarity = np.maximum(state.similarity, saddle.norms(state.iterates.y) / saddle.gain)
        slowest = len(state.iterates.past)
        if (
            self.restart
            and state.iterates.k % (slowest * math.ceil(REVIEW_EVERY * state.plan.moment(1) / slowest - 1e-9)) == 0
        ):
            state = self._reviewed(state, saddle)
        now = state.iterates
        if self.output == "last":
            state.x, state.multiplier = saddle.rows(now.past[0], now.y)
        elif now.k == 0 or now.k == state.t or 8 * now.k > state.t:  # a young mean is worse than its starting point
            state.x, state.multiplier = saddle.rows(now.x_mean, now.y_mean)
        return state

    def _reviewed(self, state: MtPdhgState, saddle: Saddle) -> MtPdhgState:
        """Restart from the better of the mean and the last iterate, if it has gained enough or the epoch is long."""
        now, epoch = state.iterates, state.epoch
        x, y, error = now.x_mean, now.y_mean, saddle.error(now.x_mean, now.y_mean, state.eta)
        gained = False
        if error is not None:
            if (last := saddle.error(now.past[0], now.y, state.eta) or 0.0) < error:
                x, y, error = now.past[0], now.y, last
            gained = error <= 0.2 * epoch.error or epoch.reviewed < error <= 0.8 * epoch.error
            state.epoch = replace(epoch, reviewed=error)
        if not gained and now.k < 0.36 * state.t:
            return state
        eta, (primal, dual) = state.eta, saddle.distances(x - epoch.x, y - epoch.y)
        if self.eta is None and primal and dual and math.isfinite(dual / primal):
            lead = len(now.past) / state.plan.moment(1)  # the slowest block needs a longer step to keep up
            eta *= min(max(math.sqrt(lead * dual / primal / eta), 0.1), 10)
        iterates = begin(x, y, saddle.adjoint(y, state.plan.rates > 0), state.plan)
        return replace(state, iterates=iterates, eta=eta, epoch=Epoch(x, y, saddle.error(x, y, eta) or math.inf))

    def round_limit(self, problem: Consensus | LinearProgram) -> int:
        """A round on a non-smooth loss is thousands of inner steps."""
        return self.rounds if problem.smooth or isinstance(problem, LinearProgram) else 5000

    def multiplier(self, state: MtPdhgState) -> Tensor | None:
        return state.multiplier

    def hyperparameters(self, state: MtPdhgState) -> dict[str, Any]:
        derived = {"rates": state.plan.rates.tolist(), "mean_rate": state.plan.moment(1)}
        return super().hyperparameters(state) | derived | {"amortized_cost": state.amortized_cost}


def _sliding(steps: int, eta: float, saddle: Saddle) -> Sliding:
    """Corollary 3.1, with L added to η·β_t for a smooth loss."""
    t = np.arange(1.0, steps + 1)
    if saddle.convexity:
        return Sliding((t + 1) * saddle.convexity / 2 + (t - 1) * eta / 2 + saddle.smoothness, t)
    return Sliding(t * eta / 2 + saddle.smoothness, t + 1)


@register("amt_pdhg")
@dataclass(frozen=True)
class AmtPdhg(MtPdhg):
    """AMT-PDHG: MT-PDHG with the schedule for strongly convex losses, whose error falls as 1/k².

    Theorem 3.2, with r̄ = Σ ρ_s r_s and q = Σ ρ_s r_s² / r̄:

        θ_k = k + 2q        η_k = μ (k + q) / (2r̄)        τ_s = 4 r_s r̄ κ_s² / (ρ_s μ)

    The theorem prints a square on r̄ in τ_s. Its proof needs none, and the longer step is faster. μ is the l2 term's;
    a free intercept has none, and is then outside the theorem. `warm_start=T` first takes T local steps (Corollary
    4.3).
    """

    requires = Requires(Consensus, smooth=False, prox=True, ridge=True)

    def init(self, problem: Consensus | LinearProgram, network: Network) -> MtPdhgState:
        if self.distance == "entropy" or self.eta:
            raise FedpdError("amt_pdhg takes η from μ, in the Euclidean distance. For eta or entropy use mt_pdhg.")
        return super().init(problem, network)

    def parameters(self, state: MtPdhgState, saddle: Saddle) -> Round:
        mean, mu = state.plan.moment(1), saddle.ridge
        spread = state.plan.moment(2) / mean
        eta = mu / (2 * mean) * (state.iterates.k + spread)
        return Round(2 * spread, 1.0, eta, mu / (4 * mean), self.sliding(state, eta, saddle))


@register("pdhg")
@dataclass(frozen=True)
class Pdhg(MtPdhg):
    """PDHG with delayed duals: the baseline of MT-PDHG, without its longer extrapolation and its mixed anchors.

        y_s ← prox(y_s + K_s (X^{k−1} + X̂^{k−1} − X^{k−2}) / τ_s) if r_s divides k
        X^k ≈ argmin F(X) + ⟨K*Y, X⟩ + η D(X, X^{k−1})

    With all rates 1 it is MT-PDHG. With large rates it can be unstable. Chambolle and Pock, JMIV 40 (2011).
    """

    def advance(self, state: MtPdhgState, saddle: Saddle) -> Iterates:
        now, rates = state.iterates, state.plan.rates
        plan = Plan(np.ones_like(rates), state.plan.rho, state.plan.factors * rates)
        now = replace(now, behind=now.behind[:1], ahead=now.ahead[:1])
        return advance(now, saddle, plan, self.radii(state, saddle), self.parameters(state, saddle), now.k % rates == 0)
