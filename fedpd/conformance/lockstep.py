"""A transport whose ranks first agree on each call. gloo ends the whole process if two messages differ in size."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from fedpd.errors import FedpdError
from fedpd.network.arguments import described
from fedpd.transport.base import Transport
from fedpd.transport.statements import Kind, Report

RULE = "Every process must make the same calls of the network, with rows of one length and type."


class Lockstep(Transport):
    def __init__(self, inner: Transport) -> None:
        self._inner, self.rank, self.size = inner, inner.rank, inner.size

    def _agree(self, call: str, detail: Any = None) -> list[Any]:
        """Every rank's `detail`, if all make this call."""
        calls, details = zip(
            *(each or ("has finished", None) for each in self._inner.tell("job", [call, detail], Any)), strict=True
        )
        for rank, other in enumerate(calls):
            if other != calls[0]:
                raise FedpdError(f"rank 0 {calls[0]}, while rank {rank} {other}. {RULE}")
        return list(details)

    def sum(self, part: Tensor) -> Tensor:
        self._agree(f"adds up {described(part)}")
        return self._inner.sum(part)

    def max(self, part: Tensor) -> Tensor:
        self._agree(f"takes the maximum of {described(part)}")
        return self._inner.max(part)

    def broadcast(self, whole: Tensor) -> Tensor:
        self._agree(f"broadcasts {described(whole)}")
        return self._inner.broadcast(whole)

    def post(self, kind: Kind | Report, value: Any, form: Any) -> Callable[[], list[Any]]:
        values = self._agree("has gone on", value)
        return lambda: values

    def swap(self, sends: dict[int, Tensor], receives: dict[int, Tensor]) -> None:
        plan = [
            [described(parts[r]) if r in parts else "nothing" for r in range(self.size)] for parts in (sends, receives)
        ]
        plans = self._agree("exchanges rows", plan)
        for sender, (sent, _) in enumerate(plans):
            for receiver, (_, awaited) in enumerate(plans):
                if sent[receiver] != awaited[sender]:
                    raise FedpdError(
                        f"rank {sender} sends {sent[receiver]}, and rank {receiver} awaits {awaited[sender]}. {RULE}"
                    )
        self._inner.swap(sends, receives)

    def from_first(self, compute: Callable[[], Any]) -> Any:
        self._agree("waits for rank 0")
        return self._inner.from_first(compute)
