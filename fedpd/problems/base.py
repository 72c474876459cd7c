"""What the problem forms have in common."""

import math
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from fedpd.limits import require_memory
from fedpd.network.arguments import refusal, require_tensor
from fedpd.network.network import Network
from fedpd.transport.base import Transport

Among = Tensor | np.ndarray | None
"""A mask over all clients, or a boolean column over the hosted ones. None stands for everyone."""

COPIES = 4
"""An algorithm holds at least this many arrays like any that it asks for."""
MOMENTS_FROM = 2**21
"""From so many entries on, the clients' spread is measured without a copy of their rows."""


@dataclass(frozen=True)
class Assessment:
    """How good the clients' current answer is. None stands for a measure that does not apply."""

    model: Tensor
    objective: float
    consensus_error: float | None = None
    constraint_violation: float | None = None
    extras: dict[str, float] = field(default_factory=dict)
    client_losses: Tensor | None = None
    """f_i at the model, as a column, where it would be dear to measure again."""


class Problem(ABC):
    """The oracles of the clients that one process hosts. Tensors have one row for each of them."""

    form: ClassVar[str]
    """The kind of problem in words, for messages."""
    smooth: bool = True
    """Whether the losses have Lipschitz gradients."""
    composite: bool = False
    """Whether there is a proximable term."""
    ridge: bool = False
    """Whether every client is known to be strongly convex, but for a free intercept."""
    strongly_convex: bool = False
    """Whether every client is known to be strongly convex."""
    convex: bool = True
    """False for a neural network."""
    constrained: bool = False
    """Whether clients have private constraints."""
    equality: bool = False
    """Whether the coupling is a linear constraint."""
    rows_each: float = 1.0
    """The clients' mean number of rows, which prices second-order work against a gradient."""
    reports_residual: bool = False
    """Whether the residual is relative already, and worth logging even where a reference optimum decides."""

    def __init__(self, size: int, like: Tensor, transport: Transport) -> None:
        self.size = size
        """n, the number of all clients."""
        self.transport = transport
        """The link between processes. It is not metered, so algorithms must not send by it."""
        self.hosted = transport.block(size)
        """The range of the clients that this process hosts."""
        self.dtype = like.dtype
        """Of every tensor that the oracles take and give."""
        self.device = like.device
        """Where those tensors are."""
        self.oracles: dict[str, float] = defaultdict(int)
        """Calls by kind, added up over the hosted clients."""
        self._like, self._rows = like, len(self.hosted)
        self._among: Tensor | None = None
        self._forge: Callable[[Tensor, np.ndarray | None], Tensor] | None = None

    def count(self, oracle: str, among: Among = None, times: int = 1) -> None:
        """Charge work of your own, such as a `"solve"`, to the hosted clients or to those in `among`."""
        callers = self._among if among is None else self._callers(among)
        self.oracles[oracle] += times * (self._rows if callers is None else int(callers.sum()))

    @contextmanager
    def counting(self, among: Among) -> Iterator[None]:
        """In this context, count calls only for the clients in `among`. The caller discards the rows of the rest."""
        outer, self._among = self._among, self._callers(among)
        try:
            yield
        finally:
            self._among = outer

    def _callers(self, among: Among) -> Tensor | None:
        column = self._column(among)
        return column if self._among is None else self._among if column is None else column & self._among

    def _column(self, among: Among) -> Tensor | None:
        rows = self._rows
        if among is None or (isinstance(among, Tensor) and among.dtype == torch.bool and among.shape == (rows, 1)):
            return among
        if isinstance(among, np.ndarray | Tensor) and among.shape in ((rows,), (rows, 1), (self.size,)):
            mask = torch.as_tensor(among, device=self.device).reshape(-1, 1)
            if mask.dtype == torch.bool or ((mask == 0) | (mask == 1)).all():
                return (mask if len(mask) == rows else mask[self.hosted.start : self.hosted.stop]).bool()
        raise refusal("among", f"a mask over all {self.size} clients, or a boolean column of shape ({rows}, 1)", among)

    def _called(self, call: str, oracle: str | None, x: Tensor, among: Among, width: int = 0) -> Tensor | None:
        """Check the rows that an oracle is given, and count the call. Returns `among` as a column."""
        if not self._fits(x, width):
            require_tensor(f"problem.{call}", x, self._like, (self._rows, width or self.width))
        column = None if among is None else self._column(among)
        if oracle:
            self.count(oracle, column)
        return column

    def _fits(self, x: Any, width: int = 0) -> bool:
        """The usual case, told quickly: a small round has only microseconds."""
        plain = type(x) is Tensor and x.dtype is self.dtype and x.layout is torch.strided
        return plain and x.shape == (self._rows, width or self.width) and x.is_cpu and self._like.is_cpu

    def _require_step(self, call: str, step: float | Tensor) -> None:
        """A number, or a column with one for each hosted client."""
        if type(step) is float and step >= 0:
            return
        if isinstance(step, Tensor) and step.numel() > 1:
            if step.shape != (self._rows, 1):
                require_tensor(f"problem.{call}", step, step, (self._rows, 1))
        elif not isinstance(step, float | int | np.number | Tensor) or step < 0:
            raise refusal(f"problem.{call}", "a number of 0 or more, or a column of them", step)

    def _reported(self, result: Tensor, start: Tensor | None = None, rows: np.ndarray | None = None) -> Tensor:
        """What the hosted clients, or some `rows` of them, say they found. An attacker forges its way from `start`."""
        if self._forge is None:
            return result
        if start is None:
            return self._forge(result, rows)
        way = result - start
        return result + (self._forge(way, rows) - way)

    def zeros(self, *shape: int) -> Tensor:
        """Zeros with a row for each hosted client: of the given shape, or else like the variable."""
        shape = shape or (self.width,)
        require_memory(
            COPIES * len(self.hosted) * math.prod(shape) * self.dtype.itemsize / 8,
            f"the state of {len(self.hosted):,} clients with {math.prod(shape):,} numbers each",
            "Use fewer clients, or a method that keeps less.",
        )
        return torch.zeros(len(self.hosted), *shape, dtype=self.dtype, device=self.device)

    @property
    @abstractmethod
    def width(self) -> int:
        """d, the length of a client's variable."""

    @abstractmethod
    def start(self) -> Tensor:
        """The first iterate."""

    # The runner's side. Its network is the monitoring one, and these oracle calls are not counted.

    def first(self) -> Tensor:
        """The start, as an answer that `assess` takes."""
        return self.start()

    def is_settled(self, model: Tensor, multiplier: Tensor | None, tol: float, network: Network) -> bool:
        """For the runner: whether each variable is optimal in its own units. A certificate makes this needless."""
        return True

    def ray(self, move: Tensor, dual_move: Tensor | None, network: Network) -> str | None:
        """For the runner: why there is no optimum, if these moves of the model and the multiplier prove that."""
        return None

    def tally(self, calls: dict[str, float]) -> dict[str, float]:
        """For the runner: the counts to report."""
        return calls

    def computation(self, calls: dict[str, float]) -> float:
        """The calls of an average client, in gradients. The prices are ratios of operation counts on dense rows."""
        width, rows = self.width, self.rows_each
        prices = {"gradient": 1, "value": 0.5, "matrix": 0.5, "hessian": width / 2}
        prices |= {"factorization": width**2 / (4 * rows), "solve": width / (2 * rows)}
        return sum(prices.get(name, 0) * count for name, count in calls.items()) / self.size

    @abstractmethod
    def assess(self, x: Tensor, multiplier: Tensor | None, network: Network) -> Assessment:
        """For the runner: the model that an answer stands for, with its objective and errors."""

    @abstractmethod
    def residual(self, model: Tensor, multiplier: Tensor | None, network: Network) -> float | None:
        """A measure that is zero at an optimum and nowhere else, or None if the problem has none."""


def all_calls(own: dict[str, float], transport: Transport) -> Callable[[], dict[str, float]]:
    """Send this process's oracle calls so far. The result gives those of all, and waits only if they have not come."""
    told = transport.post("calls", dict(own), dict[str, float])

    def total() -> dict[str, float]:
        calls: Counter[str] = Counter()
        for part in told():
            calls.update(part)
        return dict(sorted(calls.items()))

    return total


def only(among: Tensor | None, result: Tensor, others: Tensor | float = 0.0) -> Tensor:
    """Clients that were not charged for a call get nothing from it."""
    return result if among is None or (among.is_cpu and among.all()) else torch.where(among, result, others)


def disagreement(x: Tensor, network: Network) -> tuple[Tensor, float]:
    """The mean of the rows, and their root-mean-square distance from it over max(1, ‖mean‖)."""
    if x.is_cpu and x.numel() >= MOMENTS_FROM:
        from fedpd.kernels.mixing import column_moments

        mean = network.sum(column_moments(x, torch.zeros_like(x[0]), squared=False)[None]) / network.size
        (squares,) = network.totals(column_moments(x, mean, squared=True).sum().view(1, 1))
    else:
        mean = network.sum(x) / network.size
        (squares,) = network.totals((x - mean).square_().sum(1, keepdim=True))
    return mean, (squares / network.size) ** 0.5 / max(1.0, float(mean.norm()))
