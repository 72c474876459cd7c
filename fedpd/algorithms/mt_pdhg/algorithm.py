import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
from torch import Tensor

from fedpd.algorithms import restarts
from fedpd.algorithms.base import Algorithm, Requires, register
from fedpd.algorithms.halpern_pdhg import HalpernPdhg, HalpernState
from fedpd.algorithms.mt_pdhg.composite_saddle import CompositeSaddle
from fedpd.algorithms.mt_pdhg.lifted_saddles import Decentralized, Hierarchical, Lifted
from fedpd.algorithms.mt_pdhg.program_saddle import ProgramSaddle
from fedpd.algorithms.mt_pdhg.rates import RateChoice
from fedpd.algorithms.mt_pdhg.saddle import Saddle, Sliding
from fedpd.algorithms.mt_pdhg.timescales import (
    Group,
    Iterates,
    Plan,
    Round,
    begin,
    extrapolation_sums,
    make_plan,
    per_block,
    recorded,
)
from fedpd.errors import FedpdError
from fedpd.limits import require_memory
from fedpd.network.hierarchy import Hierarchy
from fedpd.network.network import Network
from fedpd.options import Count, Natural, NonNegative, Positive
from fedpd.problems.composite import Composite
from fedpd.problems.consensus import Consensus
from fedpd.problems.program import LinearProgram

WIDEN_EVERY = 5
"""Rounds between two checks of whether a dual has outgrown its a_s."""
REVIEW_EVERY = 16
"""Rounds between two checks of whether to restart, in units of the mean rate."""
MOST_INNER_STEPS = 5000

Form = Consensus | LinearProgram | Composite


@dataclass
class Epoch:
    """The point at which the last restart began, with the error there and at the last review."""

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
    """The number of rounds in all. `iterates.k` counts from the last restart."""
    epoch: Epoch
    x: Tensor
    multiplier: Tensor | None
    link_messages: np.ndarray | None = None
    """The messages that the agents' turns have sent over each level's links, or None without `link_costs`."""
    warm: Tensor | None = None
    """The saddle's `warm`."""
    halpern: HalpernState | None = None
    """The state of `halpern_pdhg`, if that takes the steps."""


@register("mt_pdhg")
@dataclass(frozen=True)
class MtPdhg(Algorithm[Form, MtPdhgState]):
    """MT-PDHG: the primal-dual hybrid gradient method, with each dual block updated at a rate of its own.

    Algorithm 1 of Zhang and Jaillet, "Multi-Timescale Primal Dual Hybrid Gradient with Application to Distributed
    Optimization", arXiv:2506.15387v2 (2026), with the parameters of Theorem 3.1. In round k, for each block s whose
    rate r_s divides k:

        X̃ = Σ_{k−r_s ≤ j < k} (θ_j (X̂^j − X^{j−r_s}) + θ_{j+r_s} X^j)        y_s ← prox(y_s + K_s X̃ / (τ_s Σθ))

    and then (X^k, X̂^k) ≈ argmin F(X) + ⟨K*Y, X⟩ + Σ_s η ρ_s D(X, X^{k−r_s}), exactly where that can be done, or else
    by `inner_steps` subgradient steps at each client (Algorithm 3). The answer is the θ-weighted mean. Unless those
    or `restart=false` are given, a client with the hinge loss takes a few sweeps of dual coordinate ascent instead.

    The similarity a_s, which bounds y_s, starts from the clients' subgradients. It grows whenever y_s outgrows it, so
    the bound cannot bias the answer; `widen=false` keeps it fixed, as the paper does. ρ_s is `rho`, scaled to add up to
    1, or else that of Corollary 3.3. By default the method restarts from its mean, and rebalances η, as PDLP does.
    On a linear program with all rates 1 it is then `halpern_pdhg`.

    `subgradient_bound` is an M that bounds the part of each ‖f_v′‖ in which clients differ. It gives the paper's worst
    case a_s = 2M√|Des(s)|; and if the problem has a radius, the η of Corollary 3.3 and that of the warm start.

    Without `rates`, they are chosen by `costs`, the paper's price of each agent's update, and by `link_costs`, the
    price of a message over one of the links below each level's agents. Lists go by level, from the root down. All but
    `link_costs` may also have one entry for each block.
    """

    requires = Requires((Consensus, LinearProgram, Composite), smooth=False, prox=True)
    rounds = 1_000_000
    unit_free = ("costs", "link_costs", "xi", "rho")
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
    link_costs: NonNegative | Sequence[NonNegative] | None = None
    rho: Positive | Sequence[Positive] | None = None
    widen: bool = True
    subgradient_bound: Positive | None = None

    @property
    def hand_tuned(self) -> bool:
        """Also true for the paper's form, without restarts or scaling; and for the entropy, which is x's own."""
        return super().hand_tuned or not (self.restart and self.scaling) or self.distance == "entropy"

    def saddle(self, problem: Form, network: Network) -> Saddle:
        def make() -> Saddle:
            entropy = self.distance == "entropy"
            g = problem.regularizer if isinstance(problem, Consensus) else None
            if entropy and (g is None or g.domain != "simplex" or g.free):
                raise FedpdError("algorithm.distance=entropy needs problem.domain=simplex, and no free intercept.")
            if isinstance(problem, LinearProgram):
                return ProgramSaddle(problem, network, self.scaling)
            if isinstance(problem, Composite):
                return CompositeSaddle(problem, network, self.scaling)
            kind = Hierarchical if self.setting == "hierarchical" else Decentralized
            return kind(problem, network, entropy, exact=self._solves(problem))

        return network.keep((self, "saddle"), make)

    def _solves(self, problem: Consensus) -> bool:
        """Whether clients may solve their problem by another way than Algorithm 3, if their loss has one."""
        return self.inner_steps is None and (problem.smooth or self.restart)

    def init(self, problem: Form, network: Network) -> MtPdhgState:
        saddle = self.saddle(problem, network)
        x, y = saddle.start(), saddle.zeros()
        similarity, eta = self._similarity(saddle, *saddle.estimate(x))
        costs = None if self.costs is None else per_block("costs", self.costs, saddle.levels)
        rho = None if self.rho is None else per_block("rho", self.rho, saddle.levels)
        rates = self._rates(RateChoice(saddle, similarity, self.merge, rho), costs)
        require_memory(float(rates.max()) * x.numel(), f"the last {rates.max():,} iterates", "Use smaller rates.")
        weak = 1e-3 * saddle.convexity or eta
        if self.subgradient_bound and isinstance(saddle, Lifted) and similarity is not None and saddle.extent:
            eta = saddle.papers_eta(self._radii(similarity, saddle), rates if self.merge else np.arange(len(rates)))
            if saddle.convexity:
                weak = float(similarity @ similarity) / (2 * saddle.convexity * saddle.extent)
        if self.warm_start:  # Corollary 4.3: each client minimizes its own loss first
            x = saddle.descend(x, [(weak, x)], x * 0, _sliding(self.warm_start, weak, saddle))[1]
        plan = make_plan(saddle, rates, similarity, self.merge, rho)
        amortized = None if costs is None else float((costs / rates).sum())
        answer, multiplier = saddle.rows(x, y)
        return MtPdhgState(
            iterates=begin(x, y, x * 0, plan),
            plan=plan,
            similarity=similarity,
            eta=self.eta or eta,
            amortized_cost=amortized,
            t=0,
            epoch=Epoch(x, y),
            x=answer,
            multiplier=multiplier,
            link_messages=None if self.link_costs is None else _tree(saddle).messages,
            warm=saddle.warm,
            halpern=self._halpern(problem, rates, network),
        )

    def _halpern(self, problem: Form, rates: np.ndarray, network: Network) -> HalpernState | None:
        """On a linear program with all rates 1 a round is PDHG's, which Halpern's rule speeds up."""
        if isinstance(problem, LinearProgram) and not self.hand_tuned and (rates == 1).all():
            return HalpernPdhg().init(problem, network)
        return None

    def _similarity(self, saddle: Saddle, estimate: np.ndarray | None, eta: float) -> tuple[np.ndarray | None, float]:
        """The a_s that were given, or else the estimate; and η in proportion."""
        if self.subgradient_bound and not isinstance(saddle, Lifted):
            raise FedpdError("algorithm.subgradient_bound is for a split by rows, whose clients have losses.")
        if estimate is None or not isinstance(saddle, Lifted):
            return None, eta
        if self.similarity:
            given = per_block("similarity", self.similarity, saddle.levels).astype(float)
        elif self.subgradient_bound:
            given = 2 * self.subgradient_bound * np.sqrt(saddle.descendants)
        else:
            return estimate, eta
        return given, eta * float(np.linalg.norm(given) / np.linalg.norm(estimate))

    def _rates(self, choice: RateChoice, costs: np.ndarray | None) -> np.ndarray:
        if self.link_costs is not None:
            links, prices = _tree(choice.saddle).links, np.array(self.link_costs)
            if prices.size not in (1, len(links)):
                raise FedpdError(
                    f"algorithm.link_costs has {prices.size} entries. Give one for each of the {len(links)} levels, "
                    "from the links below the root down to those that end at the clients."
                )
            if self.rates is None:
                return choice.for_links(links * prices, costs)
        if self.rates is None and costs is not None:
            return choice.for_updates(costs)
        return per_block("rates", self.rates or 1, choice.saddle.levels)

    def parameters(self, state: MtPdhgState, saddle: Saddle) -> Round:
        """The parameters of this round, by Theorem 3.1."""
        eta = state.eta
        return Round(theta=1.0, slope=0.0, eta=eta, dual_step=eta / 2, sliding=self.sliding(state, eta, saddle))

    def sliding(self, state: MtPdhgState, eta: float, saddle: Saddle) -> Sliding:
        """The sequences of this round's T inner steps.

        Corollaries 3.3 and 3.4 want T in proportion to the rounds. A smooth loss needs no more than about L/η.
        """
        steps = min(MOST_INNER_STEPS, 20 + 2 * state.t)
        if saddle.smoothness:
            steps = min(steps, 2 + math.ceil(2 * saddle.smoothness / eta), 100)
        return _sliding(self.inner_steps or (1 if saddle.exact else steps), eta, saddle)

    def radii(self, state: MtPdhgState, saddle: Saddle) -> np.ndarray | None:
        """The radii of the balls that are the domains of R_s*, by (20) and (21), or None if Y is free."""
        return None if state.similarity is None or self.penalty == "hard" else self._radii(state.similarity, saddle)

    def _radii(self, similarity: np.ndarray, saddle: Saddle) -> np.ndarray:
        return saddle.gain * (self.xi + similarity if self.penalty == "ccv" else (1 + self.xi) * similarity)

    def plan(self, state: MtPdhgState) -> Plan:
        """The plan by which X̃ and the anchors are formed."""
        return state.plan

    def updated_blocks(self, state: MtPdhgState, group: Group) -> np.ndarray:
        """The mask of the blocks that are updated in a group's turn."""
        return group.members

    def step(self, state: MtPdhgState, problem: Form, network: Network) -> MtPdhgState:
        if state.halpern and isinstance(problem, LinearProgram):
            return replace(state, halpern=HalpernPdhg().step(state.halpern, problem, network))
        saddle, plan = self._resumed_saddle(state, problem, network), self.plan(state)
        this, radii = self.parameters(state, saddle), self.radii(state, saddle)
        now = state.iterates
        y, pull = now.y, now.pull

        due = [group for group in plan.groups if now.k % group.rate == 0]
        for group in network.traffic.side_by_side(due):
            blocks, weight = self.updated_blocks(state, group), this.total_weight(now.k, group.rate)
            behind, ahead = extrapolation_sums(now, group, this)
            x_tilde = behind + ahead  # (5a)
            before, y = y, saddle.ascend(y, x_tilde, blocks, this.dual_step * plan.factors, radii, weight)  # (5b)
            pull = pull + saddle.adjoint(y - before, blocks)  # K*Y

        anchors = [(this.eta * group.rho, now.past[group.rate - 1]) for group in plan.groups]  # (6)
        x, x_hat = saddle.descend(now.past[0], anchors, pull, this.sliding)  # (7) and (8)
        now = recorded(now, plan, this, x, x_hat, y, pull)  # (9)
        return self._after_round(replace(state, iterates=now, t=state.t + 1), saddle, network)

    def _resumed_saddle(self, state: MtPdhgState, problem: Form, network: Network) -> Saddle:
        """The saddle, which goes on from the state's messages and warm start, as a resumed run needs."""
        saddle = self.saddle(problem, network)
        if state.link_messages is not None:
            _tree(saddle).messages = state.link_messages
        if state.warm is not None:
            saddle.warm = state.warm
        return saddle

    def _after_round(self, state: MtPdhgState, saddle: Saddle, network: Network) -> MtPdhgState:
        """Do what the paper does not: note the messages, widen a_s, perhaps restart, and choose the answer."""
        state.warm = saddle.warm
        if state.link_messages is not None:
            state.link_messages = _tree(saddle).messages
        if self.widen and state.similarity is not None and state.t % WIDEN_EVERY == 0:
            state.similarity = np.maximum(state.similarity, saddle.norms(state.iterates.y) / saddle.gain)
        if self.restart and state.iterates.k % _review_interval(state) == 0:
            state = self._reviewed(state, saddle, network)
        now = state.iterates
        if self.output == "last":
            state.x, state.multiplier = saddle.rows(now.past[0], now.y)
        elif now.k == 0 or now.k == state.t or 8 * now.k > state.t:  # a young mean is worse than its starting point
            state.x, state.multiplier = saddle.rows(now.x_mean, now.y_mean)
        return state

    def _reviewed(self, state: MtPdhgState, saddle: Saddle, network: Network) -> MtPdhgState:
        """Restart from the better of the mean and the last iterate, if it has gained enough or the epoch is long."""
        now, epoch = state.iterates, state.epoch
        x, y = now.x_mean, now.y_mean
        error, last = network.traffic.at_once(
            partial(saddle.error, x, y, state.eta), partial(saddle.error, now.past[0], now.y, state.eta)
        )
        if error is not None:
            if last < error:
                x, y, error = now.past[0], now.y, last
            state.epoch = replace(epoch, reviewed=error)
        if not restarts.is_due(error, epoch.error, epoch.reviewed, now.k / state.t):
            return state
        (primal, dual), pull = network.traffic.at_once(
            partial(saddle.distances, x - epoch.x, y - epoch.y), partial(saddle.adjoint, y, state.plan.rates > 0)
        )
        eta = state.eta
        if self.eta is None and (saddle.may_stand_still or (primal and dual)):
            lead = len(now.past) / state.plan.moment(1)  # the slowest block needs a longer step to keep up
            eta = restarts.rebalanced(eta, primal, lead * dual)
        iterates = begin(x, y, pull, state.plan)
        return replace(state, iterates=iterates, eta=eta, epoch=Epoch(x, y, saddle.error(x, y, eta) or math.inf))

    def round_limit(self, problem: Form) -> int:
        """The default limit on the rounds. It is low where a round may be thousands of subgradient steps."""
        if isinstance(problem, Composite):
            return 100_000 if problem.server.f is None or problem.server.smoothness else 500
        if isinstance(problem, LinearProgram) or problem.smooth:
            return self.rounds
        return 50_000 if problem.hinged and self._solves(problem) else 5000

    def solution(self, state: MtPdhgState) -> Tensor:
        return HalpernPdhg().solution(state.halpern) if state.halpern else state.x

    def multiplier(self, state: MtPdhgState) -> Tensor | None:
        return HalpernPdhg().multiplier(state.halpern) if state.halpern else state.multiplier

    def hyperparameters(self, state: MtPdhgState) -> dict[str, Any]:
        derived = {
            "rates": state.plan.rates.tolist(),
            "rho": state.plan.rho.tolist(),
            "mean_rate": state.plan.moment(1),
        }
        if (sent := state.link_messages) is not None:
            derived |= {"link_messages": sent.tolist(), "link_cost": float((sent * np.array(self.link_costs)).sum())}
        return super().hyperparameters(state) | derived | {"amortized_cost": state.amortized_cost}


def _review_interval(state: MtPdhgState) -> int:
    """The rounds between two checks of whether to restart: a whole number of the slowest block's turns."""
    slowest = len(state.iterates.past)
    return slowest * math.ceil(REVIEW_EVERY * state.plan.moment(1) / slowest - 1e-9)


def _tree(saddle: Saddle) -> Hierarchy:
    if not isinstance(saddle, Hierarchical):
        raise FedpdError(
            "algorithm.link_costs prices the levels of a tree of agents, so it needs a split by rows and "
            "algorithm.setting=hierarchical. Here there is one level: give each block's price in algorithm.costs."
        )
    return saddle.tree


def _sliding(steps: int, eta: float, saddle: Saddle) -> Sliding:
    """The sequences of Corollary 3.1, with the curvature of F's smooth part added to η·β_t.

    Without that, the first steps overshoot.
    """
    t = np.arange(1.0, steps + 1)
    curvature = saddle.smoothness + saddle.ridge_excess
    if saddle.convexity:
        return Sliding((t + 1) * saddle.convexity / 2 + (t - 1) * eta / 2 + curvature, t)
    return Sliding(t * eta / 2 + curvature, t + 1)
