"""Graphs that are built without networkx equal its own, and their spectra equal LAPACK's."""

import networkx as nx
import numpy as np
import pytest
from helpers import named

import fedpd
from fedpd.draws import generator
from fedpd.network import spectra
from fedpd.network.graph import Graph
from fedpd.network.topologies import _joined, build_graph, topologies

THEIRS = {
    "ring": nx.cycle_graph,
    "path": nx.path_graph,
    "star": lambda clients: nx.star_graph(clients - 1),
    "complete": nx.complete_graph,
}


@pytest.mark.parametrize("name", THEIRS)
def test_known_graphs_and_their_spectra(name, monkeypatch):
    monkeypatch.setattr("fedpd.network.graph.spectrum_of", None)
    for clients in (2, 3, 4, 5, 8, 31):
        ours, theirs = build_graph(name, clients, 0), THEIRS[name](clients)
        assert ours.fingerprint == Graph(theirs).fingerprint == Graph(topologies.build(name, clients, None)).fingerprint
        shuffled = Graph(nx.relabel_nodes(theirs, dict(enumerate(np.random.default_rng(0).permutation(clients)))))
        for graph in (ours, shuffled):
            for matrix, found in ((graph.gossip, graph.gossip_spectrum), (graph.laplacian, graph.laplacian_spectrum)):
                assert (found.low, found.high) == pytest.approx(np.linalg.eigvalsh(matrix.toarray())[[1, -1]], 1e-11)
            assert graph.depth == nx.radius(theirs)


def test_a_grid_equals_that_of_networkx():
    assert build_graph("grid", 20, 0).fingerprint == Graph(nx.grid_2d_graph(4, 5)).fingerprint


def test_a_seed_gives_the_small_world_that_stored_runs_have():
    for seed in range(300):
        clients, degree, rewire = [(10, 6, 0.3), (8, 6, 1.0), (40, 2, 0.9), (6, 4, 0.7), (60, 4, 0.1)][seed % 5]
        rng = generator(seed, "topology")
        theirs = _joined(nx.watts_strogatz_graph(clients, degree, rewire, seed=int(rng.integers(2**32))), rng)
        ours = build_graph(named("small_world", degree=degree, rewire=rewire), clients, seed)
        assert ours.fingerprint == Graph(theirs).fingerprint


def test_a_method_pays_only_for_the_eigenvalue_that_it_uses(monkeypatch):
    monkeypatch.setattr(spectra, "DENSE_SPECTRUM_UP_TO", 10)
    monkeypatch.setattr(spectra._Iterated, "low", property(lambda _: pytest.fail("the smallest was computed")))
    assert fedpd.run(algorithm="extra", topology="grid", clients=30, rounds=2).rounds == 2
    with pytest.raises(pytest.fail.Exception):
        fedpd.run(algorithm="optra", topology="grid", clients=30, rounds=2)
