"""What a process knows of the network without any traffic: the graph, its own clients, and everyone's chance."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fedpd.draws import uniform
from fedpd.errors import FedpdError
from fedpd.network.arguments import described, is_dense, refusal, require_whole
from fedpd.network.compression import Compressor, Uncompressed
from fedpd.network.graph import Graph
from fedpd.network.message import Message
from fedpd.network.meter import Traffic
from fedpd.network.spectra import Spectrum
from fedpd.transport.base import Transport


class NetworkBase:
    def __init__(
        self,
        graph: Graph,
        transport: Transport | None = None,
        seed: int = 0,
        participation: float | str | Sequence[float] = 1.0,
        compressor: Compressor | None = None,
    ) -> None:
        self.graph = graph
        """The public graph, with `directed`, `varying`, the array `degrees`, and the server's client `center`."""
        self.transport = transport or Transport()
        """The link between processes, with `rank` and `size`. It is not metered, so algorithms must not send by it."""
        self.size = graph.size
        """n, the number of all clients."""
        self.hosted = self.transport.block(self.size)
        """The range of the clients that this process hosts."""
        self.seed = seed
        """The run's seed. `draw`, `sample`, `awake`, `random` and `compress` use it by themselves."""
        self.participation = 1 / self.size if isinstance(participation, str) else participation
        """The share of the clients that is awake; or a probability, for all or for each."""
        self.compressor = compressor or Uncompressed()
        """The compressor that `compression=` chose. Size your steps by its `unbiased` and `error(width)`."""
        self.traffic = Traffic(failures=0 if graph.varying else None)
        """The `exchanges`, `messages` and `bytes` so far."""
        self._planned_rounds = 100  # the runner puts here what the run was begun with, for schedules
        self._kept: dict[Hashable, Any] = {}
        if isinstance(self.participation, Sequence) and len(self.participation) not in (1, self.size):
            raise FedpdError(f"participation lists {len(self.participation)} probabilities for {self.size} clients.")

    @property
    def spectrum(self) -> Spectrum:
        """The smallest positive and the largest eigenvalue of I − W, as `low` and `high`; and low/high, `eigengap`."""
        return self.graph.gossip_spectrum

    def keep(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Something that stays fixed for the run, made once. Ask for it in `init`, if making it costs traffic."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def own(self, values: np.ndarray, like: Tensor) -> Tensor:
        """The hosted entries of an array with one for each of all n clients, as a column (hosted, 1).

        A mask stays boolean, as in `torch.where(network.own(awake, x), new, x)`. Numbers take the type of `like`.
        """
        if not isinstance(values, np.ndarray | Tensor) or values.shape[:1] != (self.size,):
            raise refusal("network.own", f"an array with an entry for each of all {self.size} clients", values)
        part = torch.as_tensor(values[self.hosted.start : self.hosted.stop, None], device=like.device)
        return part if part.dtype == torch.bool else part.to(like.dtype)

    def degrees(self, like: Tensor) -> Tensor:
        """The number of each client's neighbours, as a column (hosted, 1) with the type of `like`."""
        return self.keep(("degrees", like.dtype), lambda: self.own(self.graph.degrees, like))

    # Chance: every process draws the same, without traffic

    def draw(self, purpose: str, round_: int = 0) -> np.ndarray:
        """A uniform number in [0, 1) for each of all n clients, fixed by the seed, purpose, round and client.

        `purpose` is any name that tells this draw from others. For one coin that all share, take the first entry.
        """
        if not isinstance(purpose, str):
            raise refusal("a draw", "a purpose in words before the round, as in draw('coin', k)", purpose)
        return uniform(self.seed, purpose, round_, np.arange(self.size))

    def sample(self, count: int, purpose: str, round_: int = 0) -> np.ndarray:
        """A mask over all n clients that picks `count` of them at random."""
        picked = np.full(self.size, count >= self.size)
        if 0 < count < self.size:
            picked[np.argpartition(self.draw(purpose, round_), count)[:count]] = True
        return picked

    def awake(self, round_: int) -> np.ndarray:
        """A mask over all n clients: those that take part in a round, by `participation=`. It may be empty.

        Pass it as `among` to the oracles and to the server's calls, so that sleeping clients are not charged.
        """
        if isinstance(self.participation, Sequence):
            return self.draw("awake", round_) < self.participation
        return self.sample(_count(self.participation, self.size), "awake", round_)

    @property
    def chances(self) -> np.ndarray:
        """Each of all n clients' probability to be awake in a round."""
        if isinstance(self.participation, Sequence):
            return np.broadcast_to(self.participation, self.size)
        return np.full(self.size, _count(self.participation, self.size) / self.size)

    def random(self, like: Tensor, purpose: str, round_: int, normal: bool = False) -> Tensor:
        """Uniform numbers in (0, 1), or standard normal ones, with the shape and type of `like`.

        Each client's row has its own. One vector, of shape (d,), is the server's, and is the same in every process.
        """
        require_whole("network.random, as its round,", round_)
        numbers = draws_like(self._by_sender("network.random", like), self.seed, purpose, round_, self._senders(like))
        return (torch.special.ndtri(numbers) if normal else numbers).view(like.shape)

    def compress(self, x: Tensor, round_: int, purpose: str = "") -> Message:
        """x as the run's compressor encodes it. Nothing is sent yet. The method must declare `Requires(compression=)`.

        Args:
            x: A row for each hosted client, or the server's one vector.
            round_: With the seed and the client, it fixes a random compressor's draws.
            purpose: Any name, if several vectors are compressed in one round and need draws of their own.

        Returns:
            A message for `mix`, `push`, `gossip`, `laplacian`, `neighbours` or `gather`; the server's, for `download`.
        """
        require_whole("network.compress, as its round,", round_)
        rows = self._by_sender("network.compress", x)
        name = type(self.compressor).__name__
        draw = partial(draws_like, rows, self.seed, f"compress {purpose}", round_, self._senders(x))
        parts = self.compressor.encode(rows, draw)
        width = rows.shape[1]
        dtype = x.dtype
        if not isinstance(parts, tuple | list) or not parts:
            raise FedpdError(f"{name}.encode must return a tuple of tensors, not {described(parts)}.")
        for part in parts:
            if not is_dense(part) or part.shape[:1] != rows.shape[:1]:
                raise FedpdError(f"{name}.encode must give a row for each of {len(rows)}, and gave {described(part)}.")

        def decode(received: tuple[Tensor, ...]) -> Tensor:
            found, shape = self.compressor.decode(received, width), (len(received[0]), width)
            if not is_dense(found) or found.shape != shape:
                raise FedpdError(f"{name}.decode must give a tensor of shape {shape}, not {described(found)}.")
            return found.to(dtype)

        return Message(tuple(part.clone() if part is rows else part for part in parts), decode, x.shape)

    def _senders(self, x: Tensor) -> np.ndarray:
        """The numbers of those who send x. The server has the number after the last client's."""
        return np.array([self.size]) if x.ndim == 1 else np.arange(self.hosted.start, self.hosted.stop)

    def _by_sender(self, call: str, x: Tensor) -> Tensor:
        if not (is_dense(x) and x.is_floating_point() and (x.ndim == 1 or x.shape[:1] == (len(self.hosted),))):
            raise refusal(call, f"floating-point rows of shape ({len(self.hosted)}, d), or the server's vector", x)
        return x.reshape(1 if x.ndim == 1 else len(x), -1)


def draws_like(rows: Tensor, seed: int, purpose: str, round_: int, clients: np.ndarray) -> Tensor:
    """Uniform numbers in (0, 1) for the entries of some clients' rows."""
    numbers = torch.as_tensor(uniform(seed, purpose, round_, clients[:, None], np.arange(rows.shape[1]))).to(rows)
    return numbers.clamp_(torch.finfo(rows.dtype).tiny, 1 - torch.finfo(rows.dtype).eps / 2)


def _count(share: float, clients: int) -> int:
    """How many clients are awake in a round."""
    return max(1, round(share * clients))
