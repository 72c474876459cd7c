import numpy as np
import pytest
import torch
from helpers import named, regression

import fedpd
from fedpd.network.network import Network


def lasso():
    return fedpd.linear_model(*regression(120), "lasso", l1=0.3, clients=8, partition="label_shards")


@pytest.mark.parametrize("participation", [1, "one", 0.4, [0.5], [0.05, 1] * 4], ids=str)
@pytest.mark.parametrize(
    "options",
    [{"newton_share": 0}, {"newton_share": 0.5, "newton_choice": "each_round"}, {"newton_share": [0, 1] * 4}],
    ids=str,
)
def test_every_activation_and_choice_of_step_reaches_the_optimum(participation, options):
    result = fedpd.solve(lasso(), "ring", named("hippo", **options), participation=participation, tol=1e-8)
    assert result.status == "converged"


def test_line_12_as_printed_converges_to_a_wrong_point(monkeypatch):
    broadcast = Network.broadcast

    def at_active_agents_only(network, x, awake):
        every, _ = broadcast(network, x, awake)
        return every, every * network.own(awake, x)

    arguments = lasso(), "ring", named("hippo", mu_z=0.1)
    assert fedpd.solve(*arguments, participation=0.5, rounds=1500).status == "converged"
    monkeypatch.setattr(Network, "broadcast", at_active_agents_only)
    printed = fedpd.solve(*arguments, participation=0.5, rounds=1500)
    assert printed.consensus_error < 1e-6
    assert printed.gap > 1e-4


def test_a_constant_hessian_is_factorized_once_and_sleepers_cost_nothing():
    result = fedpd.solve(lasso(), "ring", named("hippo", mu_z=0.1, newton_share=1), participation=0.5, rounds=50, tol=0)
    assert result.oracles["factorization"] == result.oracles["hessian"] == 8
    assert (result.oracles["gradient"], result.oracles["solve"]) == (8 + 50 * 4, 50 * 4)
    assert result.computation > result.oracles["gradient"] / 8


def test_newton_agents_survive_separable_unscaled_clients():
    features, target = regression(100)
    task = fedpd.linear_model(30 * features, np.sign(target), l2=1e-3, partition=named("label_shards", shards=1))
    result = fedpd.solve(task, "ring", "hippo")
    assert result.status == "converged"
    assert torch.isfinite(result.model["weight"]).all()
