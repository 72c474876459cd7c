"""Which algorithm a run gets: the one that was asked for, if it fits, or that of `algorithm=auto`."""

from typing import Any

from fedpd.algorithms.base import Algorithm, algorithms
from fedpd.errors import Misfit
from fedpd.network.network import Network
from fedpd.problems.base import Problem
from fedpd.registry import Choice, built_in, plugin_names, split_choice

PREFERRED = ("optra", "hippo", "amt_pdhg", "mt_pdhg", "id2a", "fedavg", "dpda_tv")
"""`algorithm=auto` takes the first of these built-ins that fits; or else any built-in, and last a plugin."""


def choose(choice: Choice | Algorithm[Any, Any], problem: Problem, network: Network) -> Algorithm[Any, Any]:
    """The algorithm that was asked for, if it fits. The error names those that do."""
    needs = {name: algorithms[name].requires for name in algorithms}  # type: ignore[attr-defined]
    fitting = [name for name in sorted(needs) if needs[name].objection(problem, network) is None]
    if not isinstance(choice, Algorithm) and split_choice(choice) == ("auto", {}):
        preferred = [built_in(algorithms, name) for name in PREFERRED]
        if not fitting:
            near = [name for name in preferred if isinstance(problem, needs[name].form)]
            reasons = (f"{name}: {needs[name].objection(problem, network)}" for name in near)
            raise Misfit(f"no algorithm fits this problem ({'; '.join(reasons)}).")
        exact = [name for name in preferred if name in fitting and (needs[name].exact or not problem.convex)]
        ours = [name for name in fitting if name not in plugin_names(algorithms)]
        choice = (exact or ours or fitting)[0]
    algorithm = choice if isinstance(choice, Algorithm) else algorithms.build(choice)
    if objection := algorithm.requires.objection(problem, network):
        others = f"These fit: {', '.join(fitting)}." if fitting else "No other algorithm fits either."
        raise Misfit(f"{algorithms.name_of(type(algorithm))} does not fit this problem: {objection}. {others}")
    return algorithm
