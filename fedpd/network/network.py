"""The only way from one client to another. Every call is metered."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedpd.draws import uniform
from fedpd.errors import FedpdError
from fedpd.functions.linalg import fusable
from fedpd.network.chebyshev import accelerated
from fedpd.network.graph import Graph, Spectrum
from fedpd.network.halo import Halo
from fedpd.network.links import Links
from fedpd.network.meter import Traffic
from fedpd.transport.base import Transport

POLYNOMIAL_UP_TO = 40
"""The simulator applies K exchanges as one dense matrix if there are at most this many clients for each."""


def row_bytes(x: Tensor) -> int:
    return x.nbytes // x.shape[0]


class Network:
    """Arguments and results have one row for each client that this process hosts."""

    def __init__(
        self,
        graph: Graph,
        transport: Transport | None = None,
        seed: int = 0,
        participation: float | str | Sequence[float] = 1.0,
    ) -> None:
        self.graph = graph
        self.transport = transport or Transport()
        self.size = graph.size
        self.hosted = self.transport.block(self.size)
        self.seed = seed
        self.participation = 1 / self.size if isinstance(participation, str) else participation
        """The share of the clients that is awake; or a probability, for all or for each."""
        self.traffic = Traffic(failures=0 if graph.varying else None)
        self._halo = Halo(graph.adjacency, self.transport)
        self._kept: dict[Hashable, Any] = {}
        if isinstance(self.participation, Sequence) and len(self.participation) not in (1, self.size):
            raise FedpdError(f"participation lists {len(self.participation)} probabilities for {self.size} clients.")

    @property
    def spectrum(self) -> Spectrum:
        """Of I − W."""
        return self.graph.gossip_spectrum

    def keep(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Something that stays fixed for the run, made once. Ask for it in `init`, if making it costs traffic."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def own(self, values: np.ndarray, like: Tensor) -> Tensor:
        """The hosted entries of an array with one for each client, as a column on the device of `like`."""
        part = torch.as_tensor(values[self.hosted.start : self.hosted.stop, None], device=like.device)
        return part if part.dtype == torch.bool else part.to(like.dtype)

    def degrees(self, like: Tensor) -> Tensor:
        """The number of each client's neighbours, as a column."""
        return self.keep(("degrees", like.dtype), lambda: self.own(self.graph.degrees, like))

    # Exchanges with neighbours

    def _matrix(self, name: str, like: Tensor) -> Any:
        return self.keep(
            (name, like.dtype, fusable(like)), lambda: self._halo.restrict(getattr(self.graph, name), like)
        )

    def _product(self, name: str, x: Tensor, among: np.ndarray | None = None) -> Tensor:
        self.traffic.add(1, self.graph.arcs if among is None else int(self.graph.degrees[among].sum()), row_bytes(x))
        return self._matrix(name, x) @ self._halo.gather(x)

    def mix(self, x: Tensor, time: int = 0) -> Tensor:
        """W x: a weighted mean over each client's neighbourhood, on the links that are up at `time`. One exchange."""
        return self._changing(x, time, 1, push=False) if self.graph.varying else self._product("mixing", x)

    def push(self, x: Tensor, time: int = 0) -> Tensor:
        """Each client splits its row evenly among itself and its receivers, which keeps the sum. One exchange."""
        return self._changing(x, time, 1, push=True)

    def average(self, x: Tensor, time: int, exchanges: int) -> Tensor:
        """Each client's estimate of the mean row: by push-sum if the graph is directed, or else by gossip."""
        if self.graph.directed:
            pushed = self._changing(torch.cat([x, torch.ones_like(x[:, :1])], 1), time, exchanges, push=True)
            return pushed[:, :-1] / pushed[:, -1:]
        if self.graph.varying:
            return self._changing(x, time, exchanges, push=False)
        return x - (
            self.chebyshev(x, exchanges) if self.size <= 200 else accelerated(x, self.gossip, self.spectrum, exchanges)
        )

    @property
    def contraction(self) -> float:
        """β: about what one more exchange multiplies the error of `average` by."""
        if self.graph.directed or self.graph.varying:
            return self.mixing_rate(self.graph.directed)
        return (1 - self.spectrum.eigengap**0.5) / (1 + self.spectrum.eigengap**0.5)

    def mixing_rate(self, push: bool) -> float:
        """The same for repeated `push` or `mix`. It follows from the public graph, without traffic."""
        return self._mixing(push)[0]

    @property
    def least_push_weight(self) -> float:
        """The smallest entry of repeated `push` on ones, in the long run."""
        return self._mixing(True)[1]

    def _mixing(self, push: bool) -> tuple[float, float]:
        return self.keep(("mixing", push), lambda: self._links.measure_mixing(push))

    @cached_property
    def _links(self) -> Links:
        return Links(self.graph, self._halo, self.hosted)

    def _changing(self, x: Tensor, time: int, exchanges: int, push: bool) -> Tensor:
        mixed, messages = self._links.apply(x, np.arange(time, time + exchanges), push)
        self.traffic.add(exchanges, messages, row_bytes(x), exchanges * len(self._links.senders) - messages)
        return mixed

    def gossip(self, x: Tensor) -> Tensor:
        """(I − W) x. One exchange."""
        return self._product("gossip", x)

    def gossip_to(self, x: Tensor, receivers: np.ndarray) -> Tensor:
        """(I − W) x at the clients in a mask over all clients, and 0 at the rest. Only they are sent to."""
        return self._product("gossip", x, receivers) * self.own(receivers, x)

    def gossip_from(self, x: Tensor, senders: np.ndarray) -> Tensor:
        """(I − W) x, with 0 for the rows outside a mask over all clients. Only those inside send."""
        return self._product("gossip", x * self.own(senders, x), senders)

    def laplacian(self, x: Tensor) -> Tensor:
        """Ω x: Σ_j (x_i − x_j) over the neighbours j. One exchange."""
        return self._product("laplacian", x)

    def chebyshev(self, x: Tensor, degree: int) -> Tensor:
        """P_K(I − W) x, the polynomial of degree K with the best eigengap. K exchanges."""
        if self.transport.size > 1 or self.size > min(POLYNOMIAL_UP_TO * degree, 2000):
            return accelerated(x, self.gossip, self.spectrum, degree)

        def polynomial() -> Tensor:
            identity = torch.eye(self.size, dtype=torch.float64, device=x.device)
            return accelerated(identity, self._matrix("gossip", identity).__matmul__, self.spectrum, degree).to(x)

        self.traffic.add(degree, degree * self.graph.arcs, row_bytes(x))
        return self.keep(("chebyshev", degree, x.dtype), polynomial) @ x

    def broadcast(self, x: Tensor, awake: np.ndarray) -> tuple[Tensor, Tensor]:
        """Σ_j (x_i − x_j) over all of a client's links, and over those with an end awake. One exchange.

        Only clients that are awake send. The others' neighbours use what they last heard, so their rows of x must
        not have changed since. In the second sum a link counts by the ratio of its ends' chances to be awake.
        """
        self.traffic.add(1, int(self.graph.degrees[awake].sum()), row_bytes(x))
        seen = self._halo.gather(x)
        every = self._matrix("laplacian", x) @ seen
        if self.participation == 1:
            return every, every
        sending = torch.as_tensor(awake[self._halo.visible, None]).to(x)
        links = self.keep(("live links", x.dtype), lambda: self._halo.restrict(self._live_weights(), x))
        ones = torch.cat([seen, torch.ones_like(sending)], 1)
        heard = torch.where(self.own(awake, x), links @ ones, links @ (ones * sending))
        return every, heard[:, -1:] * x - heard[:, :-1]

    def _live_weights(self) -> Any:
        chances = np.broadcast_to(self.participation, self.size)[self.graph.edges]
        return self.graph.weighted(chances.min(axis=1, initial=1) / chances.max(axis=1, initial=0))

    # Network-wide reductions: up a spanning tree and down again

    def _meter_reduction(self, x: Tensor) -> None:
        self.traffic.add(self.graph.round_trip, 2 * (self.size - 1), row_bytes(x))

    def sum(self, x: Tensor) -> Tensor:
        """The sum of all clients' rows, which every client learns."""
        self._meter_reduction(x)
        return self.transport.sum(x.sum(0))

    def totals(self, *columns: Tensor) -> list[float]:
        """Several sums of one number from each client, in one reduction."""
        return self.sum(torch.cat(columns, 1)).tolist()

    def max(self, column: Tensor) -> float:
        """The largest of one number from each client."""
        self._meter_reduction(column)
        return float(self.transport.max(column.max()))

    def min(self, column: Tensor) -> float:
        return -self.max(-column)

    # A server, which sits with the client at the centre. Relays add up what they pass on.

    def _meter_server(self, among: np.ndarray, bytes_each: int) -> None:
        links, hops = self.graph.reach(among)
        if self.graph.varying or self.graph.directed:
            hops = -(-self.graph.round_trip // 2)
        self.traffic.add(hops, links, bytes_each)

    def upload(self, total: Tensor, among: np.ndarray, largest: bool = False) -> Tensor:
        """The sum (or maximum) of a vector from each client in a mask over all clients, given that of the hosted."""
        self._meter_server(among, total.numel() * total.element_size())
        return self.transport.max(total) if largest else self.transport.sum(total)

    def download(self, vector: Tensor, among: np.ndarray) -> Tensor:
        """The server's vector, at the clients in a mask over all clients."""
        self._meter_server(among, vector.numel() * vector.element_size())
        return vector

    # Chance: every process draws the same, without traffic

    def draw(self, purpose: str, round_: int = 0) -> np.ndarray:
        """A uniform number for each of all clients, fixed by the seed, the purpose, the round and the client."""
        return uniform(self.seed, purpose, round_, np.arange(self.size))

    def sample(self, count: int, purpose: str, round_: int = 0) -> np.ndarray:
        """A mask over all clients that picks `count` of them."""
        picked = np.full(self.size, count >= self.size)
        if 0 < count < self.size:
            picked[np.argpartition(self.draw(purpose, round_), count)[:count]] = True
        return picked

    def awake(self, round_: int) -> np.ndarray:
        """A mask over all clients: those that take part in a round."""
        if isinstance(self.participation, Sequence):
            return self.draw("awake", round_) < self.participation
        return self.sample(max(1, round(self.participation * self.size)), "awake", round_)
