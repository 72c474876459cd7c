"""The communication graph and its matrices. The graph is public: every process knows all of it."""

import contextlib
import hashlib
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from fedpd.errors import FedpdError
from fedpd.network.outages import Outages

DENSE_SPECTRUM_UP_TO = 1000
LAYOUT_UP_TO = 10_000


@dataclass(frozen=True)
class Spectrum:
    """The smallest positive and the largest eigenvalue of a Laplacian. Both are 1 for a lone client."""

    low: float
    high: float

    @property
    def eigengap(self) -> float:
        return self.low / self.high


class Graph:
    """A connected graph on the clients 0, …, n − 1. Its matrices and spectra ignore direction and time."""

    def __init__(self, source: Any, outages: Outages | None = None) -> None:
        """`source` is a networkx graph, or a list of them that repeats. Nodes are sorted if they can be."""
        import networkx as nx

        sequence = list(source) if isinstance(source, list | tuple) else [source]
        if not sequence or not all(isinstance(each, nx.Graph) for each in sequence) or not any(map(len, sequence)):
            raise FedpdError(f"a topology is a name, a networkx graph with a node, or a list of such, not {source!r}.")
        self.directed = sequence[0].is_directed()
        if any(each.is_directed() != self.directed for each in sequence):
            raise FedpdError("the graphs of a sequence must be all directed or all undirected.")
        nodes = list(dict.fromkeys(node for each in sequence for node in each))
        with contextlib.suppress(TypeError):
            nodes = sorted(nodes)
        self.size, index = len(nodes), {node: place for place, node in enumerate(nodes)}
        codes = [self._codes([(index[a], index[b]) for a, b in each.edges() if a != b]) for each in sequence]
        union = np.unique(np.concatenate(codes))
        self.links = np.column_stack(np.divmod(union, self.size))
        """As (sender, receiver); an undirected link stands once."""
        self._sequence = np.array([np.isin(union, at_time) for at_time in codes])
        self.outages = outages or Outages()
        self.varying = bool(self.outages) or not self._sequence.all()
        self.edges = np.unique(np.sort(self.links, axis=1), axis=0) if self.directed else self.links
        self.adjacency = self.weighted(np.ones(len(self.edges)))
        self.degrees = np.diff(self.adjacency.indptr)
        self.arcs = self.adjacency.nnz
        self.groups: list[Any] | None = sequence[0].graph.get("groups")
        """Nested lists of clients, if the graph comes with a tree of relays above them."""
        self._require_connected(nodes)

    def _codes(self, pairs: list[tuple[int, int]]) -> np.ndarray:
        ends = np.array(pairs, dtype=np.int64).reshape(-1, 2)
        return (ends if self.directed else np.sort(ends, axis=1)) @ np.array([self.size, 1])

    @cached_property
    def _one_way(self) -> sp.csr_array:
        return sp.csr_array((np.ones(len(self.links)), tuple(self.links.T)), shape=(self.size, self.size))

    def _require_connected(self, nodes: list[Any]) -> None:
        from scipy.sparse.csgraph import connected_components

        parts, labels = connected_components(self._one_way, directed=self.directed, connection="strong")
        if parts > 1:
            raise FedpdError(
                f"the graph is disconnected: it has {parts} parts, and the clients {nodes[0]!r} and "
                f"{nodes[np.argmax(labels != labels[0])]!r} cannot both reach each other. Add links between the parts."
            )

    def up(self, times: np.ndarray) -> np.ndarray:
        """Which links work at each time."""
        return self._sequence[times % len(self._sequence)] & self.outages.up(times, len(self.links))

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.links.tobytes() + self._sequence.tobytes()).hexdigest()[:16]

    def layout(self) -> dict[str, Any]:
        links = self.links.tolist() if len(self.links) <= LAYOUT_UP_TO else None
        return {"clients": self.size, "directed": self.directed, "varying": self.varying, "links": links}

    def weighted(self, weights: np.ndarray) -> sp.csr_array:
        upper = sp.csr_array((weights, tuple(self.edges.T)), shape=(self.size, self.size))
        return sp.csr_array(upper + upper.T)

    @cached_property
    def laplacian(self) -> sp.csr_array:
        """Ω: degrees minus adjacency."""
        return _laplacian(self.adjacency)

    @cached_property
    def gossip(self) -> sp.csr_array:
        """I − W, with Metropolis weights w_ij = 1 / (1 + max(d_i, d_j))."""
        return _laplacian(self.weighted(1 / (1 + self.degrees[self.edges].max(axis=1, initial=0))))

    @cached_property
    def mixing(self) -> sp.csr_array:
        """W."""
        return sp.csr_array(sp.eye_array(self.size) - self.gossip)

    @cached_property
    def gossip_spectrum(self) -> Spectrum:
        return _spectrum(self.gossip)

    @cached_property
    def laplacian_spectrum(self) -> Spectrum:
        return _spectrum(self.laplacian)

    def distances(self, client: int) -> np.ndarray:
        from scipy.sparse.csgraph import dijkstra

        return dijkstra(self.adjacency, indices=client, unweighted=True).astype(np.int64)

    @cached_property
    def center(self) -> int:
        """A client near the middle: the best of three candidates, from a few breadth-first sweeps."""
        one = self.distances(int(self.distances(0).argmax()))
        other = self.distances(int(one.argmax()))
        candidates = 0, int(self.degrees.argmax()), int(np.maximum(one, other).argmin())
        return min(candidates, key=lambda client: self.distances(client).max())

    @cached_property
    def depth(self) -> int:
        """The height of the breadth-first tree from `center`, along which network-wide sums travel."""
        return int(self.heights.max())

    @cached_property
    def heights(self) -> np.ndarray:
        """Each client's number of links to `center`."""
        return self.distances(self.center)

    @cached_property
    def round_trip(self) -> int:
        """The exchanges of a network-wide sum. Where links vary, each hop waits until its link can be expected up."""
        from scipy.sparse.csgraph import dijkstra

        hops = 2 * self.depth
        if self.directed:
            ways = (dijkstra(way, indices=self.center, unweighted=True) for way in (self._one_way, self._one_way.T))
            hops = int(sum(way.max() for way in ways))
        return math.ceil(hops / (self.outages.uptime * self._sequence.mean(axis=0).min(initial=1)))

    @cached_property
    def _parents(self) -> np.ndarray:
        from scipy.sparse.csgraph import breadth_first_order

        parents = breadth_first_order(self.adjacency, self.center)[1]
        parents[self.center] = self.center
        return parents

    def reach(self, among: np.ndarray) -> tuple[int, int]:
        """The links and the height of the part of that tree which joins the clients of a mask to `center`."""
        if among.all():
            return self.size - 1, self.depth
        joined, front = among.copy(), np.flatnonzero(among)
        while len(front):
            front = self._parents[front]
            front = front[~joined[front]]
            joined[front] = True
        return max(0, int(joined.sum()) - 1), int(self.heights[among].max(initial=0))


def _laplacian(weights: sp.csr_array) -> sp.csr_array:
    return sp.csr_array(sp.diags_array(weights.sum(axis=1)) - weights)


def _spectrum(laplacian: sp.csr_array) -> Spectrum:
    size = laplacian.shape[0]
    if size == 1:
        return Spectrum(1.0, 1.0)
    if size <= DENSE_SPECTRUM_UP_TO:
        low, high = np.linalg.eigvalsh(laplacian.toarray())[[1, -1]]
    else:
        low, high = _sparse_extremes(laplacian)
    # Rounded, so that processes on different machines derive the same whole numbers from it.
    return Spectrum(float(f"{low:.13g}"), float(f"{high:.13g}"))


def _sparse_extremes(laplacian: sp.csr_array) -> tuple[float, float]:
    from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

    start = np.random.default_rng(0).standard_normal(laplacian.shape[0])
    common = {"v0": start, "return_eigenvectors": False}
    high = min(1.01 * eigsh(laplacian, 1, which="LA", tol=1e-2, **common)[0], 2 * laplacian.diagonal().max())
    deflated = LinearOperator(laplacian.shape, lambda v: laplacian @ v + high * v.mean(), dtype=float)
    try:
        return eigsh(deflated, 1, which="SA", tol=1e-3, maxiter=60, **common)[0], high
    except ArpackNoConvergence:  # a poorly connected graph, which has small separators and so a sparse factor
        return eigsh(laplacian.tocsc(), 2, sigma=-1e-12 * high, tol=1e-6, **common).max(), high
