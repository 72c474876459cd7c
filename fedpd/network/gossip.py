"""Exchanges between neighbours."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedpd.functions.linalg import fusable
from fedpd.network.arguments import is_dense, mask_of_all, refusal, require_whole
from fedpd.network.base import NetworkBase
from fedpd.network.chebyshev import accelerated, recurrence
from fedpd.network.halo import Halo
from fedpd.network.links import Links
from fedpd.network.message import Message, row_bytes, values

POLYNOMIAL_UP_TO = 40
"""The most clients per exchange for which the simulator applies K exchanges as one dense matrix."""
FULL = (torch.float64, torch.float32)


class Gossip(NetworkBase):
    @cached_property
    def _halo(self) -> Halo:
        return Halo(self.graph.adjacency, self.transport)

    @cached_property
    def _links(self) -> Links:
        return Links(self.graph, self._halo, self.hosted)

    def _rows(self, call: str, x: Tensor | Message) -> Tensor:
        """x as a checked matrix of hosted rows, for calls that send more than once, or more than x."""
        if not (is_dense(x) and x.dtype in FULL and x.shape[:1] == (len(self.hosted),)):  # type: ignore[union-attr]
            wanted = f"a dense float tensor with a row for each hosted client, of shape ({len(self.hosted)}, d)"
            encoded = isinstance(x, Tensor) and not (is_dense(x) and x.is_floating_point())
            hint = "To send fewer bytes, use network.compress." if encoded else ""
            raise refusal(f"network.{call}", wanted, x, hint)
        return x if x.ndim == 2 else x.reshape(len(x), -1)  # type: ignore[union-attr, return-value, arg-type]

    def _outgoing(self, call: str, x: Tensor | Message) -> Tensor | Message:
        """x in the form in which it is sent. Half precision travels as it is, and is added up in float32."""
        if isinstance(x, Message):
            if len(x._shape) == 1:
                raise refusal(f"network.{call}", "a message of the clients' rows", x.value, "That is the server's.")
            return x
        if is_dense(x) and x.dtype in (torch.float16, torch.bfloat16):
            return Message((self._rows(call, x.float()).to(x),), lambda parts: parts[0].float(), x.shape)
        return self._rows(call, x)

    def _matrix(self, name: str, like: Tensor) -> Any:
        return self.keep(
            (name, like.dtype, fusable(like)), lambda: self._halo.restrict(getattr(self.graph, name), like)
        )

    def _product(
        self, call: str, name: str, x: Tensor | Message, among: np.ndarray | None = None, sending: bool = False
    ) -> Tensor:
        """One of the graph's matrices times x, in one exchange. A mask picks who is `sending`, or else receiving."""
        if among is None and type(x) is Tensor and x.dtype in FULL and x.ndim == 2 and x.layout is torch.strided:
            rows, width = x.shape
            if rows == len(self.hosted):  # the usual case, told quickly: a small round has only microseconds
                self.traffic.add(1, self.graph.arcs, width * x.itemsize)
                return self._matrix(name, x) @ self._halo.seen(x)
        sent = self._outgoing(call, x)
        self.traffic.add(1, self.graph.arcs if among is None else int(self.graph.degrees[among].sum()), row_bytes(sent))
        seen = self._halo.seen(sent)
        if among is not None and sending:
            seen = seen * torch.as_tensor(among[self._halo.visible, None], device=seen.device)
        product = self._matrix(name, values(sent)) @ seen
        if among is not None and not sending:
            product = product * self.own(among, product)
        return _shaped(product, x)

    def _changing(self, sent: Tensor | Message, time: int, exchanges: int, push: bool) -> Tensor:
        require_whole("an exchange, as its time,", time)
        mixed, messages = self._links.apply(sent, np.arange(time, time + exchanges), push)
        self.traffic.add(exchanges, messages, row_bytes(sent), exchanges * len(self._links.senders) - messages)
        return mixed

    def mix(self, x: Tensor | Message, time: int = 0) -> Tensor:
        """W x: a weighted mean over each client's neighbourhood, with the Metropolis weights W. One exchange.

        Args:
            x: A row for each hosted client, (hosted, d); or a message of those.
            time: On a graph that varies, the links that are up at this time are used. Pass the round.
        """
        if self.graph.varying:
            return _shaped(self._changing(self._outgoing("mix", x), time, 1, push=False), x)
        return self._product("mix", "mixing", x)

    def push(self, x: Tensor | Message, time: int = 0) -> Tensor:
        """One exchange for directed graphs: each client splits its row evenly among itself and its receivers.

        The arguments are those of `mix`.
        """
        return _shaped(self._changing(self._outgoing("push", x), time, 1, push=True), x)

    def neighbours(self, x: Tensor | Message, time: int = 0) -> tuple[Tensor, Tensor]:
        """Each neighbour's own row, for rules that are no weighted mean. One exchange, at the cost of `mix`.

        Args:
            x: A row for each hosted client, (hosted, d); or a message of those.
            time: As for `mix`.

        Returns:
            vectors: (hosted, D, d), where D is the most senders that any client has. A client's senders stand in
                the order of their numbers, each always in the same place. An empty place, or that of a link that is
                down, holds the client's own row.
            weights: (hosted, D, 1): the weight w_ij of each place in `mix`, or in `push` on a directed graph. It is
                0 where nothing arrived. The client's own weight in `mix` is the rest up to 1.

        Examples:
            >>> def clipped_gossip(x, radius, network):
            ...     vectors, weights = network.neighbours(x)
            ...     moves = vectors - x[:, None]
            ...     factors = (radius / moves.norm(dim=2, keepdim=True)).clamp(max=1)
            ...     return x + (weights * factors * moves).sum(1)
        """
        require_whole("network.neighbours, as its time,", time)
        sent = self._outgoing("neighbours", x)
        vectors, weights, messages = self._links.each(sent, time)
        self.traffic.add(1, messages, row_bytes(sent), len(self._links.senders) - messages)
        return vectors, weights

    def average(self, x: Tensor, time: int, exchanges: int) -> Tensor:
        """Each client's estimate of the mean row, after so many exchanges from `time` on. It works on any graph."""
        rows = self._rows("average", x)
        if self.graph.directed:
            pushed = self._changing(torch.cat([rows, torch.ones_like(rows[:, :1])], 1), time, exchanges, push=True)
            return _shaped(pushed[:, :-1] / pushed[:, -1:], x)
        if self.graph.varying:
            return _shaped(self._changing(rows, time, exchanges, push=False), x)
        if self.size <= 200:
            return x - self.chebyshev(x, exchanges)
        return x - accelerated(x, self.gossip, self.spectrum, exchanges)

    @property
    def contraction(self) -> float:
        """β: about what one more exchange multiplies the error of `average` by."""
        if self.graph.directed or self.graph.varying:
            return self.mixing_rate(self.graph.directed)
        return (1 - self.spectrum.eigengap**0.5) / (1 + self.spectrum.eigengap**0.5)

    def mixing_rate(self, push: bool) -> float:
        """About what one `push`, or one `mix`, multiplies the disagreement by. It follows from the public graph."""
        return self._mixing(push)[0]

    @property
    def least_push_weight(self) -> float:
        """The smallest entry of repeated `push` on ones, in the long run."""
        return self._mixing(True)[1]

    def _mixing(self, push: bool) -> tuple[float, float]:
        return self.keep(("mixing", push), lambda: self._links.measure_mixing(push))

    def gossip(self, x: Tensor | Message) -> Tensor:
        """(I − W) x, on a graph that does not vary. One exchange."""
        return self._product("gossip", "gossip", x)

    def gossip_to(self, x: Tensor | Message, receivers: np.ndarray) -> Tensor:
        """(I − W) x at the clients in a mask over all clients, and 0 at the rest. Only they are sent to."""
        return self._product("gossip_to", "gossip", x, mask_of_all("network.gossip_to", receivers, self.size))

    def gossip_from(self, x: Tensor | Message, senders: np.ndarray) -> Tensor:
        """(I − W) x, with 0 for the rows outside a mask over all clients. Only those inside send."""
        senders = mask_of_all("network.gossip_from", senders, self.size)
        return self._product("gossip_from", "gossip", x, senders, sending=True)

    def laplacian(self, x: Tensor | Message) -> Tensor:
        """Ω x: Σ_j (x_i − x_j) over the neighbours j, on a graph that does not vary. One exchange."""
        return self._product("laplacian", "laplacian", x)

    def chebyshev(self, x: Tensor, degree: int) -> Tensor:
        """P_K(I − W) x, the polynomial of degree K with the best eigengap, on a static graph. K exchanges."""
        rows = self._rows("chebyshev", x)
        require_whole("network.chebyshev, as its degree,", degree, 0)
        key = "chebyshev", degree, x.dtype, fusable(rows)
        if (polynomial := self.keep(key, lambda: self._polynomial(degree, rows))) is None:
            return accelerated(x, self.gossip, self.spectrum, degree)
        self.traffic.add(degree, degree * self.graph.arcs, row_bytes(rows))
        return _shaped(polynomial @ rows, x)

    def _polynomial(self, degree: int, like: Tensor) -> Any:
        """P_K(I − W) as one operation for `@`, a dense matrix or a kernel; or None if K exchanges are the best way."""
        if self.transport.size > 1:
            return None
        dense = self.size <= min(POLYNOMIAL_UP_TO * degree, 2000)
        if fusable(like) and not (dense and self.size**2 <= 2 * degree * self.graph.arcs):
            from fedpd.kernels.mixing import CompiledChebyshev

            return CompiledChebyshev(self.graph.gossip, *recurrence(self.spectrum, degree), like)
        if not dense:
            return None
        identity = torch.eye(self.size, dtype=torch.float64, device=like.device)
        return accelerated(identity, self._matrix("gossip", identity).__matmul__, self.spectrum, degree).to(like)

    def broadcast(self, x: Tensor, awake: np.ndarray) -> tuple[Tensor, Tensor]:
        """Σ_j (x_i − x_j) over all of a client's links, and over those with an end awake. One exchange.

        Only the clients in the mask `awake` send. The others' neighbours use what they last heard, so their rows of x
        must not have changed since. In the second sum a link counts by the ratio of its ends' chances to be awake.
        """
        x = self._rows("broadcast", x)
        awake = mask_of_all("network.broadcast", awake, self.size)
        self.traffic.add(1, int(self.graph.degrees[awake].sum()), row_bytes(x))
        seen = self._halo.seen(x)
        every = self._matrix("laplacian", x) @ seen
        if self.participation == 1:
            return every, every
        sending = torch.as_tensor(awake[self._halo.visible, None]).to(x)
        links = self.keep(("live links", x.dtype), lambda: self._halo.restrict(self._live_weights(), x))
        ones = torch.cat([seen, torch.ones_like(sending)], 1)
        heard = torch.where(self.own(awake, x), links @ ones, links @ (ones * sending))
        return every, heard[:, -1:] * x - heard[:, :-1]

    def _live_weights(self) -> Any:
        chances = self.chances[self.graph.edges]
        return self.graph.weighted(chances.min(axis=1, initial=1) / chances.max(axis=1, initial=0))


def _shaped(rows: Tensor, x: Tensor | Message) -> Tensor:
    """The rows in the shape and type of what was sent."""
    if isinstance(x, Message):
        return rows.reshape(x._shape)
    return rows if x.ndim == 2 and x.dtype == rows.dtype else rows.reshape(x.shape).to(x.dtype)
