"""Which algorithm a run gets: the one that was asked for, if it fits, or that of `algorithm=auto`."""

import math
from dataclasses import dataclass, replace
from typing import Any

from fedpd.algorithms.base import Algorithm, algorithms
from fedpd.algorithms.coupled.block_lbfgs import BlockLbfgs
from fedpd.algorithms.forecasts import Prices, forecasts
from fedpd.algorithms.sums.newton import Newton
from fedpd.algorithms.sums.ssnal import Ssnal
from fedpd.errors import Misfit
from fedpd.limits import matrix_fits
from fedpd.network.compression import Uncompressed
from fedpd.network.network import Network
from fedpd.pooled.preconditioning import Kind, Precondition, automatic, objection
from fedpd.problems.base import Problem
from fedpd.problems.consensus import Consensus
from fedpd.registry import Choice, own_name, plugin_names, split_choice

PREFERRED = (
    *("optra", "hippo", "halpern_pdhg", "amt_pdhg", "mt_pdhg", "block_lbfgs", "id2a"),
    *("fedavg", "dpda_tv", "proxskip", "ef21"),
)
"""The order in which `auto` tries the methods where there are no forecasts. Other built-ins follow, then plugins."""


@dataclass(frozen=True)
class Plan:
    """The algorithm and the preconditioner of a run."""

    algorithm: Algorithm[Any, Any]
    precondition: Kind
    reason: str | None = None
    """Why `auto` chose so."""

    @property
    def invariant(self) -> bool:
        """Whether the method takes the same steps in any variables, so that a preconditioner would change nothing."""
        return isinstance(self.algorithm, Newton | Ssnal | BlockLbfgs)

    @property
    def exact_until(self) -> float:
        """The round up to which more digits come cheap. Newton's method doubles them in each, and L-BFGS does not."""
        if isinstance(self.algorithm, BlockLbfgs):
            return 40
        return math.inf if self.invariant else 0


def is_auto(choice: Choice | Algorithm[Any, Any]) -> bool:
    return not isinstance(choice, Algorithm) and split_choice(choice) == ("auto", {})


def choose(
    choice: Choice | Algorithm[Any, Any],
    problem: Problem,
    network: Network,
    prices: Prices,
    precondition: Precondition | None,
) -> Plan:
    """The plan for the algorithm that was asked for, or for `auto`. If it does not fit, the error names what does."""
    needs = {name: algorithms[name].requires for name in algorithms}  # type: ignore[attr-defined]
    fitting = [name for name in sorted(needs) if needs[name].objection(problem, network) is None]
    reason = None
    if is_auto(choice):
        preferred = [own_name(algorithms, name) for name in PREFERRED]
        if not fitting:
            near = [name for name in preferred if isinstance(problem, needs[name].form)]
            reasons = (f"{name}: {needs[name].objection(problem, network)}" for name in near)
            raise Misfit(f"no algorithm fits this problem ({'; '.join(reasons)}).")
        if network.transport.masked_only:
            unmasked = fitting
            fitting = [name for name in fitting if algorithms.build(name).only_sums]
            fitting = [name for name in fitting if needs[name].exact or not problem.convex]
            if not fitting:
                raise Misfit(
                    "only methods that show a site's own vectors fit this problem, and between organisations those "
                    f"must be asked for. Name one as algorithm=: {', '.join(unmasked)}."
                )
        if cheapest := _cheapest(fitting, problem, network, prices):
            choice, reason = cheapest
        else:
            exact = [name for name in preferred if name in fitting and (needs[name].exact or not problem.convex)]
            built_in = [name for name in fitting if name not in plugin_names(algorithms)]
            choice = (exact or built_in or fitting)[0]
            reason = f"it is the method for {_occasion(problem, network) or 'this loss'}"
    algorithm = choice if isinstance(choice, Algorithm) else algorithms.build(choice)
    if fault := algorithm.requires.objection(problem, network):
        others = f"These fit: {', '.join(fitting)}." if fitting else "No other algorithm fits either."
        raise Misfit(f"{algorithms.name_of(type(algorithm))} does not fit this problem: {fault}. {others}")
    return _with_precondition(Plan(algorithm, "none", reason), precondition, problem)


def _with_precondition(plan: Plan, asked: Precondition | None, problem: Problem) -> Plan:
    """The plan with the preconditioner that was asked for. By default that is `auto`, unless the steps were given."""
    if asked is None:
        asked = "none" if plan.algorithm.hand_tuned else "auto"
    if asked != "auto":
        if fault := objection(asked, problem):
            raise Misfit(f"precondition={asked} does not fit this problem: {fault}.")
        return replace(plan, precondition=asked)
    kind = "none" if plan.invariant else automatic(problem)
    if plan.reason and kind != "none":
        plan = replace(plan, reason=f"{plan.reason}; with precondition={kind}")
    return replace(plan, precondition=kind)


def _cheapest(fitting: list[str], problem: Problem, network: Network, prices: Prices) -> tuple[str, str] | None:
    """The method with the least expected cost and the reason in words, or None if there are no forecasts."""
    if not isinstance(problem, Consensus) or _occasion(problem, network):
        return None
    expected = {own_name(algorithms, name): each for name, each in forecasts(problem, network).items()}
    ranked = sorted(expected.keys() & fitting, key=lambda name: (expected[name].cost(prices), expected[name].exchanges))
    if not ranked:
        return None
    reason = f"it has the least expected cost, {expected[ranked[0]]}"
    if len(ranked) > 1:
        reason += f" ({ranked[1]}: {expected[ranked[1]]})"
    if not matrix_fits(problem.width):
        reason += f"; a Hessian of {problem.width:,} weights is too large"
    return ranked[0], reason


def _occasion(problem: Problem, network: Network) -> str | None:
    """What rules out the methods on network-wide sums, if anything does."""
    occasions = {
        problem.form: not isinstance(problem, Consensus),
        "compressed messages": not isinstance(network.compressor, Uncompressed),
        "neural networks": not problem.convex,
        "private constraints": problem.constrained,
        "a directed or changing graph": network.graph.directed or network.graph.varying,
        "clients that sleep": network.participation != 1,
    }
    return next((occasion for occasion, holds in occasions.items() if holds), None)
