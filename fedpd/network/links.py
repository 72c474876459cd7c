"""Averaging over links that come and go, or go one way."""

import numpy as np
import torch
from torch import Tensor

from fedpd.network.graph import Graph
from fedpd.network.halo import Halo

DENSE_UP_TO = 48
"""Up to this many clients, the simulator multiplies the matrices of several exchanges together first."""
WEIGHTS_AT_ONCE = 2**20
RATE_EXCHANGES = 20_000


class Links:
    def __init__(self, graph: Graph, halo: Halo, hosted: range) -> None:
        self._graph, self._halo, self._hosted = graph, halo, hosted
        arcs = graph.links if graph.directed else np.concatenate([graph.links, graph.links[:, ::-1]])
        self.senders, self.receivers = arcs.T
        self._incoming = np.flatnonzero((self.receivers >= hosted.start) & (self.receivers < hosted.stop))
        self._sources = torch.as_tensor(np.searchsorted(halo.visible, self.senders[self._incoming]))
        self._targets = torch.as_tensor(self.receivers[self._incoming] - hosted.start)

    def _weights(self, times: np.ndarray, push: bool) -> tuple[np.ndarray, np.ndarray]:
        """For each time: the weight of each arc, and what each client keeps.

        Push-sum divides by the sender's out-degree. With the receiver's, as the DPDA-TV slides print it, the clients
        agree on a wrong mean.
        """
        size, up = self._graph.size, self._graph.up(times)
        up = up if self._graph.directed else np.tile(up, 2)
        places = (np.arange(len(times))[:, None] * size + self.senders).ravel()

        def by_sender(values: np.ndarray) -> np.ndarray:
            return np.bincount(places, values.ravel(), len(times) * size).reshape(-1, size)

        degrees = by_sender(up)
        larger = degrees[:, self.senders] if push else np.maximum(degrees[:, self.senders], degrees[:, self.receivers])
        weights = up / (1 + larger)
        return weights, 1 - by_sender(weights)

    def _batches(self, times: np.ndarray) -> list[np.ndarray]:
        each = max(len(self.senders), DENSE_UP_TO**2)
        return np.array_split(times, min(len(times), 1 + len(times) * each // WEIGHTS_AT_ONCE))

    def apply(self, x: Tensor, times: np.ndarray, push: bool) -> tuple[Tensor, int]:
        """x after one exchange at each time, and the number of messages that arrived."""
        messages, hosted = 0, self._hosted
        for batch in self._batches(times):
            weights, kept = self._weights(batch, push)
            messages += int(np.count_nonzero(weights))
            if len(hosted) == self._graph.size <= DENSE_UP_TO:
                x = torch.as_tensor(self._product(weights, kept)).to(x) @ x
                continue
            incoming = torch.as_tensor(weights[:, self._incoming, None]).to(x)
            for arriving, diagonal in zip(
                incoming, torch.as_tensor(kept[:, hosted.start : hosted.stop, None]).to(x), strict=True
            ):
                received = arriving * self._halo.gather(x)[self._sources]
                x = (diagonal * x).index_add_(0, self._targets.to(x.device), received)
        return x, messages

    def _product(self, weights: np.ndarray, kept: np.ndarray) -> np.ndarray:
        stack = kept[:, :, None] * np.eye(self._graph.size)
        stack[:, self.receivers, self.senders] = weights
        while len(stack) > 1:
            even = len(stack) // 2 * 2
            stack = np.concatenate([stack[1:even:2] @ stack[:even:2], stack[even:]])
        return stack[0]

    def measure_mixing(self, push: bool) -> tuple[float, float]:
        """Average a trial vector to 1e-9: the mean factor by which an exchange shrank it, and the least weight."""
        size = self._graph.size
        trial = np.random.default_rng(0).standard_normal(size) + np.cos(np.pi * np.arange(size) / size)
        values, first, spread, done = [trial, np.ones(size)], np.ptp(trial), np.ptp(trial), 0
        for batch in self._batches(np.arange(RATE_EXCHANGES)):
            for weights, kept in zip(*self._weights(batch, push), strict=True):
                values = [kept * v + np.bincount(self.receivers, weights * v[self.senders], size) for v in values]
                spread, done = np.ptp(values[0] / values[1]), done + 1
                if spread <= 1e-9 * first:
                    return float(1e-9 ** (1 / done)), float(values[1].min())
        return float(min((spread / first) ** (1 / done), 1 - 1e-6)), float(values[1].min())
