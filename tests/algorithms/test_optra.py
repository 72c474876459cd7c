"""OPTRA and its baselines."""

import networkx as nx
import numpy as np
import pytest
import torch
from helpers import named, network_of, regression, states

import fedpd
from fedpd.algorithms.base import algorithms


@pytest.mark.parametrize("curve", ["optra", "extra", "next", "acc_dngd", "apm_c"])
def test_the_authors_stored_curves(data_folder, curve):
    stored, rounds = np.load(data_folder / "optra_authors.npz"), 20_000
    a, b, start = stored["A"], stored["b"].reshape(20, 10), stored["x0"].reshape(20, 500)
    clients = [fedpd.LinearClient(*own, intercept=False, weight=2.0) for own in zip(a, b, strict=True)]
    task = fedpd.consensus(clients, start=0 * start if curve == "acc_dngd" else start)
    options = {
        "optra": {"nu": 100, "gossip_rounds": 2, "horizon": 20_001, "restart": False},
        "acc_dngd": {"step_size": 0.005 / float(task.problem.smoothness.max())},
        "apm_c": {"c": 0.2, "beta": 1e4, "mu": 0},
    }.get(curve, {"step_size": 1e-5})
    stepped = states(
        algorithms.build(named(curve, **options)), task, nx.from_numpy_array(stored["laplacian"] < 0), rounds
    )
    ours = [float(task.problem.value(state.y if curve == "acc_dngd" else state.x).sum()) for state in stepped]
    offset = 2.83213e-9  # the stored curves' rounding, the same for all five
    np.testing.assert_allclose(ours, stored[curve].ravel()[1 : rounds + 1] + offset, rtol=1e-6)


def least_squares(clients=6, **options):
    return fedpd.linear_model(*regression(), "least_squares", clients=clients, partition="label_shards", **options)


def test_restarts_make_the_rate_linear():
    once = fedpd.solve(least_squares(), "ring", named("optra", restart=False, horizon=300), tol=0, metrics=["distance"])
    again = fedpd.solve(least_squares(), "ring", "optra", rounds=300, tol=0, metrics=["distance"])
    assert once.rounds == 300
    assert again.extras["distance"] < 1e-9 < 1e-6 < once.extras["distance"]


def test_a_round_costs_2k_exchanges():
    method = named("optra", restart=False, gossip_rounds=3)
    one, eleven = (fedpd.solve(least_squares(), "path", method, rounds=n).communication["exchanges"] for n in (1, 11))
    assert eleven - one == 60


@pytest.mark.parametrize("matrices", ["laplacian", "extra", "tracking", "chebyshev"])
def test_every_choice_of_a_and_b_converges(matrices):
    assert fedpd.solve(least_squares(), "ring", named("primal_dual", matrices=matrices)).status == "converged"


def test_dgd_reaches_the_minimizer_of_the_penalized_problem():
    task, alpha = least_squares(l2=0.5), 0.1
    *_, state = states(algorithms.build(named("dgd", step_size=alpha)), task, "ring", 5000)
    slope = task.problem.gradient(state.x) + network_of("ring", 6).gossip(state.x) / alpha
    assert slope.norm() < 1e-10 < 1e-3 < state.x.std(0).norm()


@pytest.mark.parametrize(("clients", "width"), [(2, 7), (5, 8), (40, 5)])
def test_the_hard_instance_has_the_papers_optimum(cli, clients, width):
    """Our rows add the constant 1/8 to each pair of functions."""
    line = f"experiment=optra_worst_case clients={clients} data.width={width} algorithm=newton tol=1e-10 out=run"
    papers = np.ceil(clients / 32) / 8 * (-1 + 1 / (width + 1))
    assert cli(line).result["objective"] == pytest.approx(papers + np.ceil(clients / 32) / 8)
    np.testing.assert_allclose(torch.load("run/model.pt")["weight"][0], 1 - np.arange(1, width + 1) / (width + 1))


@pytest.mark.parametrize("name", ["optra", "extra", "next", "acc_dngd", "apm_c", "lbfgs"])
def test_no_method_beats_the_lower_bound_of_theorem_2(name):
    """A new weight needs the 3 exchanges from end to end. With j of 2j + 1 weights, G is at least L / (32(j + 1))."""
    job = {
        "problem": named("least_squares", intercept="none", reduction="sum"),
        "partition": "contiguous",
        "clients": 4,
    }
    job |= {"data": named("worst_case", width=41), "topology": "path", "metrics": ["bregman"], "precondition": "none"}
    history = fedpd.run(job, algorithm=name, rounds=60, tol=0, logger={"every": 1}).history
    early = [row["bregman"] for row in history if row["exchanges"] < 3 * 20]
    assert 1 / (32 * 21) <= min(early) < early[0]
