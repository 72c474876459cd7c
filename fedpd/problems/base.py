"""What the problem forms have in common."""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from fedpd.kernels.memory import allocate
from fedpd.limits import require_memory
from fedpd.network.network import Network
from fedpd.transport.base import Transport

COPIES = 4
"""An algorithm holds at least this many arrays like any that it asks for."""


@dataclass(frozen=True)
class Assessment:
    """How good the clients' current answer is. None stands for a measure that does not apply."""

    model: Tensor
    objective: float
    consensus_error: float | None = None
    constraint_violation: float | None = None
    extras: dict[str, float] = field(default_factory=dict)


class Problem(ABC):
    """The oracles of the clients that one process hosts. Tensors have one row for each of them."""

    form: ClassVar[str]
    smooth: bool = True
    """Whether the losses have Lipschitz gradients."""
    composite: bool = False
    """Whether there is a proximable term."""
    ridge: bool = False
    """Whether every client is known to be strongly convex, but for a free intercept."""
    strongly_convex: bool = False
    convex: bool = True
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
        self.transport = transport
        self.hosted = transport.block(size)
        self.dtype, self.device = like.dtype, like.device
        self.oracles: dict[str, float] = defaultdict(int)
        """Calls by kind, added up over the hosted clients."""
        self._callers = len(self.hosted)
        self._among: Tensor | None = None

    def count(self, oracle: str, among: Tensor | None = None, times: int = 1) -> None:
        self.oracles[oracle] += times * (self._callers if among is None else int(among.sum()))

    @contextmanager
    def counting(self, among: Tensor) -> Iterator[None]:
        """Count calls only for the clients in a boolean column. The caller discards the rows of the rest."""
        outer = self._among, self._callers
        self._among = among if self._among is None else among & self._among
        self._callers = int(self._among.sum())
        try:
            yield
        finally:
            self._among, self._callers = outer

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
        """The length of a client's variable."""

    @abstractmethod
    def start(self) -> Tensor:
        """The first iterate."""

    # The runner's side. Its network is the monitoring one, and these oracle calls are not counted.

    def first(self) -> Tensor:
        """The start, as an answer that `assess` takes."""
        return self.start()

    def excess(self, model: Tensor, multiplier: Tensor | None, network: Network) -> float:
        """An estimate of F(model) − F* that the columns' units do not affect, or 0 if there is none."""
        return 0.0

    def tally(self, calls: dict[str, float]) -> dict[str, float]:
        """The counts to report."""
        return calls

    def computation(self, calls: dict[str, float]) -> float:
        """The calls of an average client, in gradients. The prices are ratios of operation counts on dense rows."""
        width, rows = self.width, self.rows_each
        prices = {"gradient": 1, "value": 0.5, "matrix": 0.5, "hessian": width / 2}
        prices |= {"factorization": width**2 / (4 * rows), "solve": width / (2 * rows)}
        return sum(prices.get(name, 0) * count for name, count in calls.items()) / self.size

    @abstractmethod
    def assess(self, x: Tensor, multiplier: Tensor | None, network: Network) -> Assessment: ...

    @abstractmethod
    def residual(self, model: Tensor, multiplier: Tensor | None, network: Network) -> float | None:
        """A measure that is zero at an optimum and nowhere else, or None if the problem has none."""


def disagreement(x: Tensor, network: Network) -> tuple[Tensor, float]:
    """The mean of the rows, and their root-mean-square distance from it over max(1, ‖mean‖)."""
    mean = network.sum(x) / network.size
    (squares,) = network.totals(torch.sub(x, mean, out=allocate(x, *x.shape)).square_().sum(1, keepdim=True))
    return mean, (squares / network.size) ** 0.5 / max(1.0, float(mean.norm()))
