"""How processes reach each other. This one is the simulator's: a single process that hosts every client."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from fedpd.errors import FedpdError


class Transport:
    rank: int = 0
    size: int = 1

    def block(self, clients: int, rank: int | None = None) -> range:
        """The clients that a rank hosts; by default this one."""
        rank = self.rank if rank is None else rank
        return range(clients * rank // self.size, clients * (rank + 1) // self.size)

    def total(self, hosted: int) -> int:
        """The number of clients, from the number that each rank brings."""
        counts = self.share(hosted)
        wanted = [len(self.block(sum(counts), rank)) for rank in range(self.size)]
        if counts != wanted or not all(counts):
            raise FedpdError(f"every rank needs a client, and the ranks must host {wanted} of them, not {counts}.")
        return sum(counts)

    def require_equal(self, settings: dict[str, Any]) -> None:
        first, *others = self.share(settings)
        for rank, other in enumerate(others, 1):
            for key in first:
                if other.get(key) != first[key]:
                    raise FedpdError(
                        f"rank 0 has {key}={first[key]} but rank {rank} has {other.get(key)}. Make them equal."
                    )

    def sum(self, part: Tensor) -> Tensor:
        """The sum of every rank's tensor."""
        return part

    def max(self, part: Tensor) -> Tensor:
        return part

    def share(self, value: Any) -> list[Any]:
        """Every rank's value, in order. Values travel as JSON."""
        return [value]

    def swap(self, sends: dict[int, Tensor], receives: dict[int, Tensor]) -> None:
        """Send tensors to some ranks, and fill others with what those ranks send."""

    def gather_rows(self, rows: Tensor, clients: int) -> Tensor:
        """From the hosted clients' rows: on rank 0 those of all clients. The other ranks keep their own."""
        if self.rank:
            self.swap({0: rows}, {})
        if self.rank or self.size == 1:
            return rows
        parts = {r: rows.new_empty(len(self.block(clients, r)), *rows.shape[1:]) for r in range(1, self.size)}
        self.swap({}, parts)
        return torch.cat([rows, *parts.values()])

    def from_first(self, compute: Callable[[], Any]) -> Any:
        """What `compute` gives on rank 0, however long it takes."""
        return compute()
