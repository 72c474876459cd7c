"""What an algorithm is: frozen hyperparameters, a list of needs, and `init` and `step` over an explicit state."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import MISSING, dataclass, fields
from functools import partial
from typing import Any, ClassVar, Generic, Literal, TypeVar

import numpy as np
import torch
from torch import Tensor

from fedpd.errors import FedpdError
from fedpd.network.arguments import described, is_dense
from fedpd.network.compression import Uncompressed
from fedpd.network.network import Network
from fedpd.options import check_fields, checked
from fedpd.problems.base import Problem
from fedpd.registry import Registry

P = TypeVar("P", bound=Problem)
State = TypeVar("State")
A = TypeVar("A", bound=type)

algorithms: Registry["Algorithm[Any, Any]"] = Registry("algorithm")

NEURAL_ROUNDS = 100


@dataclass(frozen=True)
class Requires:
    """What an algorithm can be run on. The runner refuses the rest, and the conformance suite tests all of it.

    Examples:
        >>> requires = Requires(Consensus, prox=True, compression="unbiased")
    """

    form: type[Problem] | tuple[type[Problem], ...]
    """The kind of problem that the algorithm solves: `Consensus`, `Coupled`, or a tuple of both."""
    smooth: bool = True
    """Whether the algorithm needs Lipschitz gradients."""
    prox: bool = False
    """Whether the algorithm handles a proximable term g."""
    ridge: bool = False
    """Whether the algorithm needs an l2 term."""
    participation: bool = False
    """Whether the algorithm lets clients sleep."""
    convex: bool = True
    """Whether the algorithm needs convex losses."""
    constraints: bool = False
    """Whether the algorithm handles private constraints."""
    equality: bool = False
    """Whether the algorithm needs the coupling to be a linear constraint."""
    varying: bool = False
    """Whether the algorithm works on graphs whose links come and go."""
    directed: bool = False
    """Whether the algorithm works on directed graphs."""
    exact: bool = True
    """Whether the algorithm reaches the optimum itself, and not only a neighbourhood of it."""
    compression: Literal["none", "unbiased", "biased"] = "none"
    """The compressors that the algorithm copes with, through `network.compress`. `biased` stands for all."""
    random: bool = False
    """Whether the steps depend on chance. If so, `fedpd check` sees that the seed changes them."""

    def __post_init__(self) -> None:
        checked("Requires(compression=)", self.compression, Literal["none", "unbiased", "biased"])

    def objection(self, problem: Problem, network: Network) -> str | None:
        """Why the algorithm does not fit, if it does not."""
        forms = self.form if isinstance(self.form, tuple) else (self.form,)
        if not isinstance(problem, forms):
            return f"it needs {' or '.join(form.form for form in forms)}, and this is {problem.form}"
        if self.convex and not problem.convex:
            return "it needs convex losses, and a neural network's is not"
        if network.graph.directed and not self.directed:
            return "it needs an undirected graph"
        if network.graph.varying and not self.varying:
            return "it needs a graph that does not vary in time"
        if problem.constrained and not self.constraints:
            return "it cannot handle private constraints"
        if self.equality and not problem.equality:
            return "it needs the coupling to be a linear constraint"
        if self.smooth and not problem.smooth:
            return "it needs a smooth loss"
        if problem.composite and not self.prox:
            return "it cannot handle an l1 term, a bound on the weights or another proximal term"
        if self.ridge and not problem.ridge:
            return (
                "it needs strong convexity (for a linear model, problem.l2 above 0, and in a split by columns "
                "problem.intercept=penalized; for fedpd.composite, convexity=)"
            )
        if network.participation != 1 and not self.participation:
            return "it needs every client in every round (participation=1)"
        if self.compression == "none" and not isinstance(network.compressor, Uncompressed):
            return "it cannot work with compressed messages, by its Requires(compression=)"
        if self.compression == "unbiased" and not network.compressor.unbiased:
            return "it needs an unbiased compressor, such as compression=quantize or rand_k"
        return None


@dataclass(frozen=True)
class Algorithm(ABC, Generic[P, State]):
    """A method: frozen hyperparameters, declared needs, and `init` and `step` for the clients of one process.

    Subclass it as a frozen dataclass, whose fields are the hyperparameters and have defaults.

    The state is a dataclass of tensors, NumPy arrays, numbers, text, and tuples or dataclasses of those. A tensor of
    two or more dimensions has one row for each hosted client. Everything else must be the same in every process.

    Examples:
        >>> @dataclass
        ... class State:
        ...     x: torch.Tensor
        ...     step_size: float
        >>> @dataclass(frozen=True)
        ... class GradientDescent(Algorithm[Consensus, State]):
        ...     requires = Requires(Consensus)
        ...     step_size: Positive | None = None
        ...
        ...     def init(self, problem, network):
        ...         return State(problem.start(), self.step_size or 1 / network.totals(problem.smoothness)[0])
        ...
        ...     def step(self, state, problem, network):
        ...         return State(state.x - state.step_size * network.sum(problem.gradient(state.x)), state.step_size)
        >>> task = fedpd.linear_model(numpy.eye(6), range(6), "least_squares", l2=0.1, clients=3)
        >>> fedpd.solve(task, "ring", GradientDescent()).status
        'converged'
    """

    requires: ClassVar[Requires]
    """What the algorithm can be run on."""
    rounds: ClassVar[int] = 100_000
    """The default limit on the calls of `step`."""
    unit_free: ClassVar[tuple[str, ...]] = ()
    """The options whose values, though no whole numbers, mean the same in any units of x, as a momentum does."""

    @property
    def hand_tuned(self) -> bool:
        """Whether an option has a value in the units of x, as a step size does. Preconditioning is then off by default.

        Any option that holds a float counts, unless it is `unit_free`.
        """
        values = (getattr(self, field.name) for field in fields(self) if field.name not in self.unit_free)
        return any(isinstance(each, float) for value in values for each in np.ravel(np.array(value, dtype=object)))

    @property
    def only_sums(self) -> bool:
        """Whether the method sends nothing but sums and maxima over all awake clients. Set it to True if so.

        Between organisations those are masked, so the sites need not be warned of it. Anything else that it then tries
        to send, as by `mix` or `gather`, is refused.
        """
        return False

    def __post_init__(self) -> None:
        check_fields(self, "algorithm.")

    @abstractmethod
    def init(self, problem: P, network: Network) -> State:
        """The first state, with the defaults derived. Its calls are counted. It is called again on resuming."""

    @abstractmethod
    def step(self, state: State, problem: P, network: Network) -> State:
        """The state after one more round. It may change the given one, and must keep nothing anywhere else."""

    def round_limit(self, problem: P) -> int:
        """The default limit for this problem: `rounds`, or 100 for a neural network."""
        return self.rounds if problem.convex else NEURAL_ROUNDS

    def provisional(self, state: State) -> bool:
        """Whether the method would still take back its iterates if they blew up. The run then goes on meanwhile."""
        return False

    def solution(self, state: Any) -> Tensor:
        """Each hosted client's answer so far; or, as one vector, the server's."""
        return state.x

    def multiplier(self, state: State) -> Tensor | None:
        """Each hosted client's multiplier, for the forms that have one."""
        return None

    def hyperparameters(self, state: State) -> dict[str, Any]:
        """The fields, each replaced by the state's attribute of the same name if there is one."""
        values = {field.name: getattr(state, field.name, getattr(self, field.name)) for field in fields(self)}
        return {name: value.tolist() if hasattr(value, "tolist") else value for name, value in values.items()}


def answer_of(algorithm: Algorithm[Any, Any], state: Any, problem: Problem) -> Tensor:
    """The algorithm's `solution`, checked."""
    name, shape = type(algorithm).__name__, (len(problem.hosted), problem.width)
    if state is None:
        raise FedpdError(f"{name}.init and {name}.step must return the state, and one gave None.")
    x = algorithm.solution(state)
    if not is_dense(x) or x.shape not in (shape, shape[1:]):
        raise FedpdError(
            f"the answer of {name} must have a row for each hosted client, {shape}, or be the server's vector, "
            f"{shape[1:]}. It is {described(x)}."
        )
    return x


def register(name: str) -> Callable[[A], A]:
    """A decorator that makes an `Algorithm` available as `algorithm=NAME`. It goes above `@dataclass(frozen=True)`.

    Args:
        name: Letters, digits and underscores.

    Examples:
        >>> from types import SimpleNamespace
        >>> @register("idle")
        ... @dataclass(frozen=True)
        ... class Idle(Algorithm):
        ...     requires = Requires(Consensus, exact=False)
        ...
        ...     def init(self, problem, network):
        ...         return SimpleNamespace(x=problem.start())
        ...
        ...     def step(self, state, problem, network):
        ...         return state
        >>> fedpd.run(algorithm="idle", rounds=2).algorithm
        'idle'
    """

    def add(kind: A) -> A:
        if not (isinstance(kind, type) and issubclass(kind, Algorithm)) or "__dataclass_fields__" not in vars(kind):
            raise FedpdError(f"the algorithm {name!r} must subclass Algorithm, under @dataclass(frozen=True).")
        if not isinstance(getattr(kind, "requires", None), Requires) or inspect.isabstract(kind):
            raise FedpdError(f"the algorithm {name!r} needs `requires = Requires(...)`, `init` and `step`.")
        if bare := [field.name for field in fields(kind) if field.default is MISSING]:
            raise FedpdError(f"the algorithm {name!r} needs a default for {bare[0]}. Use None, and derive it in init.")
        algorithms.register(name)(kind)
        return kind

    return add


def together(send: Callable[[Tensor], Tensor], *vectors: Tensor) -> list[Tensor]:
    """Apply `send` to several vectors that are known at the same moment, so that they travel as one message."""
    parts = send(torch.cat(vectors, -1)).split([each.shape[-1] for each in vectors], -1)
    return [part.contiguous() for part in parts]


def largest_smoothness(problem: Any, network: Network) -> float:
    """L = max L_i, by one network-wide maximum. A problem without any curvature gets 1."""
    return network.max(problem.smoothness) or 1.0


def maxima(network: Network, *columns: Tensor) -> list[float]:
    """Several network-wide maxima, for the exchanges of one. Negate a column for its minimum."""
    return network.traffic.at_once(*(partial(network.max, column) for column in columns))


def curvature_range(problem: Any, network: Network) -> tuple[float, float]:
    """L = max L_i and μ = min μ_i, for the exchanges of one maximum. A problem without any curvature gets L = 1."""
    smoothness, minus_mu = maxima(network, problem.smoothness, -problem.strong_convexity)
    return smoothness or 1.0, abs(minus_mu)
