"""The communication graph and its matrices. The graph is public: every process knows all of it."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from fedpd.errors import FedpdError

DENSE_SPECTRUM_UP_TO = 1000


@dataclass(frozen=True)
class Spectrum:
    """The smallest positive and the largest eigenvalue of a Laplacian. Both are 1 for a lone client."""

    low: float
    high: float

    @property
    def eigengap(self) -> float:
        return self.low / self.high


class Graph:
    """A connected undirected graph on the clients 0, …, n − 1."""

    def __init__(self, source: Any) -> None:
        """`source` is a networkx graph. Its nodes are the clients, in sorted order if they can be sorted."""
        import networkx as nx
        from scipy.sparse.csgraph import connected_components

        if not isinstance(source, nx.Graph) or len(source) == 0:
            raise FedpdError(f"a topology is a name or a networkx graph with at least one node, not {source!r}.")
        if source.is_directed():
            raise FedpdError("the graph is directed, and the algorithms need links in both directions.")
        try:
            nodes = sorted(source)
        except TypeError:
            nodes = list(source)
        index = {node: place for place, node in enumerate(nodes)}
        pairs = np.array([(index[a], index[b]) for a, b in source.edges() if a != b], dtype=np.int64).reshape(-1, 2)
        self.size = len(nodes)
        self.edges = np.unique(np.sort(pairs, axis=1), axis=0)
        self.adjacency = self._weighted(np.ones(len(self.edges)))
        self.degrees = np.diff(self.adjacency.indptr)
        self.arcs = self.adjacency.nnz
        self.groups: list[Any] | None = source.graph.get("groups")
        """Nested lists of clients, if the graph comes with a tree of relays above them."""
        parts, labels = connected_components(self.adjacency)
        if parts > 1:
            raise FedpdError(
                f"the graph is disconnected: it has {parts} parts, and client 0 cannot reach client "
                f"{np.argmax(labels != labels[0])}. Add links between the parts."
            )

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.edges.tobytes()).hexdigest()[:16]

    def _weighted(self, weights: np.ndarray) -> sp.csr_array:
        upper = sp.csr_array((weights, tuple(self.edges.T)), shape=(self.size, self.size))
        return sp.csr_array(upper + upper.T)

    @cached_property
    def laplacian(self) -> sp.csr_array:
        """Ω: degrees minus adjacency."""
        return _laplacian(self.adjacency)

    @cached_property
    def gossip(self) -> sp.csr_array:
        """I − W, with Metropolis weights w_ij = 1 / (1 + max(d_i, d_j))."""
        return _laplacian(self._weighted(1 / (1 + self.degrees[self.edges].max(axis=1, initial=0))))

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
        return int(self.distances(self.center).max())

    @cached_property
    def _tree(self) -> tuple[np.ndarray, np.ndarray]:
        from scipy.sparse.csgraph import breadth_first_order

        parents = breadth_first_order(self.adjacency, self.center)[1]
        parents[self.center] = self.center
        return parents, self.distances(self.center)

    def reach(self, among: np.ndarray) -> tuple[int, int]:
        """The links and the height of the part of that tree which joins the clients of a mask to `center`."""
        if among.all():
            return self.size - 1, self.depth
        parents, heights = self._tree
        joined, front = among.copy(), np.flatnonzero(among)
        while len(front):
            front = parents[front]
            front = front[~joined[front]]
            joined[front] = True
        return max(0, int(joined.sum()) - 1), int(heights[among].max(initial=0))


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
