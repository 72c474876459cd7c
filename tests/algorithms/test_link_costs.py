"""MT-PDHG's `link_costs`, by the meter."""

import numpy as np
import pytest
from helpers import named, regression

import fedpd

A, Y = regression(1500, 6)


def solved(prices, problem="least_squares", **options):
    task = fedpd.linear_model(A, np.sign(Y), problem, clients=125, l2=0.01)
    result = fedpd.solve(task, "tree", named("mt_pdhg", link_costs=prices, inner_steps=50, **options))
    assert result.status == "converged"
    return result.hyperparameters


def test_costly_leaf_links_get_no_more_messages_than_with_equal_rates():
    """The paper's `costs` slows the lowest agents, and the turns of those above then cross their links far more."""
    ours, equal = solved([1, 1, 1000]), solved([1, 1, 1000], rates=1)
    assert ours["link_messages"][-1] <= equal["link_messages"][-1]
    assert solved([1, 1, 1000], rates=[1, 1, 8])["link_messages"][-1] > 2 * equal["link_messages"][-1]


@pytest.mark.parametrize("problem", ["least_squares", "svm"])
def test_a_costly_root_saves(problem):
    assert solved([1000, 10, 1], problem)["link_cost"] < 0.8 * solved([1000, 10, 1], problem, rates=1)["link_cost"]


def test_rates_stay_equal_where_the_gain_is_in_doubt():
    assert set(solved([100, 1, 1])["rates"]) == {1}


def test_the_messages_equal_a_count_by_hand_and_the_meter_also_after_a_resume():
    """In 12 rounds the root has 3 turns. The links to the 6 clients carry those, and the 4 turns of their agents."""
    task, tree = fedpd.linear_model(A, Y, "least_squares", clients=6), named("tree", groups=[[0, 1, 2], [3, 4, 5]])
    method = named("mt_pdhg", link_costs=[7, 1], rates=[4, 3], restart=False)
    first = fedpd.solve(task, tree, method, rounds=0)
    fedpd.solve(task, tree, method, rounds=5, tol=0, out="run")
    last = fedpd.solve(task, tree, method, rounds=12, tol=0, out="run", resume=True)
    sent = np.subtract(last.hyperparameters["link_messages"], first.hyperparameters["link_messages"])
    assert sent.tolist() == [3 * 2 * 2, (3 + 4) * 6 * 2]
    assert sent.sum() == last.communication["messages"] - first.communication["messages"]
    assert last.hyperparameters["link_cost"] - first.hyperparameters["link_cost"] == 7 * 12 + 84
    assert last.communication["exchanges"] - first.communication["exchanges"] == 3 * 4 + 3 * 2  # round 0 has both


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("algorithm.link_costs=[1,2,3] clients=25", "each of the 2 levels"),
        ("algorithm.link_costs=1 algorithm.setting=decentralized", "tree of agents"),
        ("algorithm.link_costs=1 problem=lp", "tree of agents"),
        ("algorithm.subgradient_bound=1 problem=lp", "split by rows"),
    ],
)
def test_what_cannot_be_honoured_is_refused(cli, words, message):
    assert message in cli(f"algorithm=mt_pdhg {words}").err
