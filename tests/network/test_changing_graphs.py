import numpy as np
import pytest
import torch
from helpers import GRAPHS, named, network_of

from fedpd.network.topologies import build_graph


@pytest.mark.parametrize("topology", [*GRAPHS, "directed_ring"], ids=str)
@pytest.mark.parametrize("clients", [10, 50])
def test_averaging_finds_the_true_mean(topology, clients):
    """With the slides' printed weights, push-sum would agree on another value."""
    network, x = network_of(topology, clients), torch.arange(1.0, clients + 1, dtype=torch.float64)[:, None]
    exchanges = round(-22 / np.log(network.contraction))
    torch.testing.assert_close(network.average(x, 3, exchanges), x * 0 + (clients + 1) / 2, atol=1e-5, rtol=0)
    traffic = network.traffic
    assert traffic.exchanges == exchanges
    assert traffic.messages + (traffic.failures or 0) == exchanges * len(network.graph.links) * (
        2 - network.graph.directed
    )


def test_every_link_is_up_in_every_window_and_failures_come_in_bursts():
    times = np.arange(4000)
    up = build_graph(named("complete", keep=0.2, window=4), 6, 0).up(times)
    assert up.reshape(1000, 4, -1).any(axis=1).all()
    assert up[times % 4 < 3].mean() == pytest.approx(0.2, abs=0.01)
    bursty = build_graph(named("complete", failure=0.3, burst=10), 6, 0).up(times)
    assert bursty.mean() == pytest.approx(0.7, abs=0.03)
    assert (bursty[1:] != bursty[:-1]).mean() < 0.06
