import networkx as nx
import numpy as np
import pytest
import torch
from helpers import named, network_of

from fedpd import FedpdError
from fedpd.network.chebyshev import accelerated, accelerated_spectrum
from fedpd.network.hierarchy import Hierarchy
from fedpd.network.topologies import build_graph

UNDIRECTED = ["ring", "path", "star", "grid", "complete", "erdos_renyi", "small_world", "tree"]


@pytest.mark.parametrize("name", UNDIRECTED)
@pytest.mark.parametrize("clients", [1, 2, 3, 7, 26])
def test_mixing_is_symmetric_stochastic_connected_and_seeded(name, clients):
    graph = build_graph(name, clients, 3)
    mixing = graph.mixing.toarray()
    np.testing.assert_allclose(mixing, mixing.T)
    np.testing.assert_allclose(mixing.sum(1), 1)
    assert mixing.min() >= 0
    assert nx.is_connected(nx.from_numpy_array(mixing))
    np.testing.assert_array_equal(mixing, build_graph(name, clients, 3).mixing.toarray())


def test_a_sparse_random_graph_is_joined_up():
    assert all(build_graph(named("erdos_renyi", p=0.01), 8, seed).size == 8 for seed in range(10))


def test_a_disconnected_graph_is_refused():
    with pytest.raises(FedpdError, match="disconnected"):
        build_graph(nx.Graph([(0, 1), (2, 3)]), 4, 0)


@pytest.mark.parametrize("name", ["ring", "small_world", "star", "grid", "tree"])
def test_sparse_spectra_equal_dense_ones(name, monkeypatch):
    exact = build_graph(name, 300, 0).gossip_spectrum
    monkeypatch.setattr("fedpd.network.spectra.DENSE_SPECTRUM_UP_TO", 10)
    monkeypatch.setattr("fedpd.network.graph.known_spectrum", lambda degrees: None)
    found = build_graph(name, 300, 0).gossip_spectrum
    assert found.low == pytest.approx(exact.low, rel=1e-2)
    assert exact.high * (1 - 1e-9) <= found.high <= exact.high * 1.02


@pytest.mark.parametrize(("name", "clients"), [("path", 12), ("complete", 5), ("path", 2)])
def test_chebyshev_gossip_has_the_promised_spectrum_and_cost(name, clients):
    network, identity = network_of(name, clients), torch.eye(clients, dtype=torch.float64)
    polynomial = network.chebyshev(identity, 5)
    assert network.traffic.exchanges == 5
    torch.testing.assert_close(polynomial, accelerated(identity, network.gossip, network.spectrum, 5))
    values, bounds = torch.linalg.eigvalsh(polynomial), accelerated_spectrum(network.spectrum, 5)
    assert abs(values[0]) < 1e-12
    assert bounds.low - 1e-9 <= values[1] <= values[-1] <= bounds.high + 1e-9


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(("clients", "width", "degree"), [(100, 301, 4), (3000, 3, 7), (90, 128, 1)])
def test_the_kernel_for_chebyshev_gossip_equals_its_exchanges(clients, width, degree, dtype):
    ours, plain = network_of("small_world", clients), network_of("small_world", clients)
    x = torch.randn(clients, width, dtype=dtype, generator=torch.Generator().manual_seed(0))
    assert type(ours._polynomial(degree, x)).__name__ == "CompiledChebyshev"
    torch.testing.assert_close(ours.chebyshev(x, degree), accelerated(x, plain.gossip, plain.spectrum, degree))
    assert ours.traffic.counts() == plain.traffic.counts()


def test_traffic_equals_a_count_by_hand():
    network, x = network_of("path", 5), torch.ones(5, 3, dtype=torch.float64)
    network.mix(x)
    assert network.traffic.counts() == {"exchanges": 1, "messages": 8, "bytes": 8 * 24}
    network.max(x[:, :1])  # two hops up to client 2, and two down
    assert network.traffic.counts() == {"exchanges": 5, "messages": 16, "bytes": 8 * 24 + 8 * 8}
    network.upload(x[0], np.array([True, True, False, False, False]))
    assert network.traffic.counts() == {"exchanges": 7, "messages": 18, "bytes": 10 * 24 + 8 * 8}


@pytest.mark.parametrize("topology", ["tree", "ring", named("tree", groups=[[0, [1, 2, 3]], 4, [5, 6, 7, 8, 9, 10]])])
def test_the_agents_contrasts_are_orthogonal_and_add_up_to_the_disagreement(topology):
    rng = np.random.default_rng(0)
    mass, x = torch.tensor(rng.uniform(0.2, 3, (11, 1))), torch.tensor(rng.standard_normal((11, 4)))
    tree = Hierarchy(network_of(topology, 11), mass)
    contrasts, deviation = tree.contrasts(x, tree.levels >= 0), x - (mass * x).sum(0) / mass.sum()
    torch.testing.assert_close(contrasts.sum(1), deviation)
    assert np.square(tree.norms(contrasts)).sum() == pytest.approx(float((mass * deviation**2).sum()))


def test_the_papers_tree_has_31_agents():
    assert np.bincount(Hierarchy(network_of("tree", 125), torch.ones(125, 1)).levels).tolist() == [1, 5, 25]
