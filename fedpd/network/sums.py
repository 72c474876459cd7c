"""Traffic along a spanning tree: network-wide sums, and a server that sits with the client at the centre."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from fedpd.network.arguments import is_dense, mask_of_all, refusal
from fedpd.network.base import NetworkBase
from fedpd.network.message import Message, carried, row_bytes, values


class Sums(NetworkBase):
    """The calls of a network that travel along its spanning tree."""

    @cached_property
    def _everyone(self) -> np.ndarray:
        """The mask of all clients. The meter knows it at sight, since a small round has only microseconds."""
        return np.full(self.size, True)

    def _reduce(self, part: Tensor, largest: bool = False, to_server: np.ndarray | None = None) -> Tensor:
        """Meter and take a sum or maximum of each process's `part`. Every network-wide one passes through here.

        All clients learn the result, unless it only goes `to_server` from the clients in that mask.
        """
        if to_server is None:
            self.traffic.add(self.graph.round_trip, 2 * (self.size - 1), part.nbytes)
        else:
            if self.transport.masked_only and not to_server.all():
                self.transport.unmasked("a sum over only some of the sites")
            self._meter_server(to_server, part.nbytes)
        return self.transport.reduce(part, largest)

    def _require_rows(self, call: str, x: Tensor) -> None:
        """Require a row for each hosted client, or a single row that stands for them all."""
        if not (is_dense(x) and x.shape[:1] in ((len(self.hosted),), (1,))):
            wanted = f"a dense tensor with a row for each hosted client, of shape ({len(self.hosted)}, d)"
            hint = "Relays cannot add up compressed vectors: use network.gather." if isinstance(x, Message) else ""
            raise refusal(f"network.{call}", wanted, x, hint)

    def sum(self, x: Tensor) -> Tensor:
        """The sum of all clients' rows: from (hosted, d) to one vector (d,), which every client learns.

        It goes up a spanning tree and down again: 2(n − 1) messages, in twice as many exchanges as the tree is deep.
        """
        self._require_rows("sum", x)
        return self._reduce(x.sum(0))

    def totals(self, *columns: Tensor) -> list[float]:
        """The sums of several columns (hosted, 1), as plain numbers, in one `sum`."""
        for column in columns:
            if not (is_dense(column) and column.ndim == 2 and len(column) == len(columns[0])):
                raise refusal("network.totals", f"columns of shape ({len(self.hosted)}, 1)", column)
        return self.sum(torch.cat(columns, 1)).tolist()

    def max(self, column: Tensor) -> float:
        """The largest entry of a column (hosted, 1) over all clients, at the cost of a `sum`."""
        self._require_rows("max", column)
        return float(self._reduce(column.max(), largest=True))

    def min(self, column: Tensor) -> float:
        """The smallest entry of a column (hosted, 1) over all clients, at the cost of a `sum`."""
        self._require_rows("min", column)
        return -float(self._reduce(-column.min(), largest=True))

    def _meter_server(self, among: np.ndarray, bytes_each: int, added_up: bool = True) -> None:
        links, hops = (self.size - 1, self.graph.depth) if among is self._everyone else self.graph.reach(among)
        if self.graph.varying or self.graph.directed:
            hops = -(-self.graph.round_trip // 2)
        self.traffic.add(hops, links if added_up else int(self.graph.heights[among].sum()), bytes_each)

    def upload(self, total: Tensor, among: np.ndarray | None = None, largest: bool = False) -> Tensor:
        """The sum of one vector from each client in `among`, at the server.

        Relays add up what they pass on. So it costs one message on each link of the spanning tree that leads to
        those clients, and as many exchanges as the farthest of them has links to the server.

        Args:
            total: One vector (d,): the sum over this process's clients in `among`, and zeros if it has none.
                For rows x, that is `(x * network.own(among, x)).sum(0)`. To keep the rows apart, use `gather`.
            among: A mask over all n clients; by default everyone.
            largest: Take the maximum in place of the sum.
        """
        among = self._everyone if among is None else mask_of_all("network.upload", among, self.size)
        if not is_dense(total) or total.ndim > 1:
            raise refusal(
                "network.upload",
                "one vector of shape (d,): the sum over this process's clients",
                total,
                "Add up the rows first, or flatten a matrix. For a row from each client, use network.gather.",
            )
        return self._reduce(total, largest, to_server=among)

    def gather(self, x: Tensor | Message, among: np.ndarray | None = None) -> Tensor:
        """The rows of the clients in `among`, at the server, for rules such as a median and for compressed vectors.

        Each vector crosses every link between its client and the server: on a star, one message for each leaf.

        Args:
            x: A row for each hosted client, or a message of those. A tensor may also have only the rows in `among`.
            among: A mask over all n clients; by default everyone.

        Returns:
            A row for each of the m clients in `among`, (m, d), in the order of their numbers. It is the same in
                every process, so reduce it to one vector before you keep it in the state.
        """
        among = mask_of_all("network.gather", among, self.size)
        blocks = [self.transport.block(self.size, rank) for rank in range(self.transport.size)]
        masks = [among[block.start : block.stop] for block in blocks]
        rank = self.transport.rank
        rows, here = len(self.hosted), int(masks[rank].sum())
        if not (len(x._shape) > 1 if isinstance(x, Message) else is_dense(x) and x.shape[:1] in ((rows,), (here,))):
            raise refusal("network.gather", f"a dense tensor of shape ({rows}, d), or a message of one", x)
        self._meter_server(among, row_bytes(x), added_up=False)

        def carry(held: Tensor) -> Tensor:
            own = held if len(held) == here else held[masks[rank]]
            others = {r: own.new_empty(int(mask.sum()), *own.shape[1:]) for r, mask in enumerate(masks) if r != rank}
            self.transport.swap(dict.fromkeys(others, own), others)
            return torch.cat([others.get(r, own) for r in range(len(masks))])

        found = carried(x, carry) if self.transport.size > 1 else carry(values(x))
        return found.view(-1, *x._shape[1:]) if isinstance(x, Message) else found

    def download(self, vector: Tensor | Message, among: np.ndarray | None = None) -> Tensor:
        """The server's vector (d,), or the value of a message of it, at the clients in `among`. It costs as `upload`.

        Every process holds the server's state, so the result is that same vector, and not a row for each client.
        """
        if not (len(vector._shape) == 1 if isinstance(vector, Message) else is_dense(vector)):
            raise refusal("network.download", "the server's vector of shape (d,), or a message of it", vector)
        among = self._everyone if among is None else mask_of_all("network.download", among, self.size)
        self._meter_server(among, vector.nbytes)
        return vector.value if isinstance(vector, Message) else vector
