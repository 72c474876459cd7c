"""One rule for all methods: vectors that are known at the same moment travel together."""

import numpy as np
import pytest
from helpers import named, regression

import fedpd

A, Y = regression()


def task_for(name):
    if name in ("tracking_admm", "npga"):
        return fedpd.coupled([fedpd.Party(np.ones((6, 1)), cost) for cost in (1, 2, 3, 4, 5)], high=-1)
    return fedpd.linear_model(A, Y, "least_squares", clients=5, l2=0.1)


def traffic(task, method, rounds):
    return fedpd.solve(task, "path", method, rounds=rounds, tol=0, precondition="none").communication


@pytest.mark.parametrize(
    ("name", "exchanges", "numbers"),
    [
        ("diging", 1, 12),
        ("next", 1, 12),
        ("push_diging", 1, 13),
        ("acc_dngd", 1, 18),
        ("tracking_admm", 1, 12),
        ("scaffold", 4, 12),  # two links down from the centre, and two up
        ("fedavg", 4, 6),
    ],
)
def test_a_round_equals_a_count_by_hand(name, exchanges, numbers):
    """A path of five clients has four links, which each carry one message each way."""
    before, after = (traffic(task_for(name), name, rounds) for rounds in (1, 11))
    each = {key: (after[key] - before[key]) / 10 for key in after}
    assert each == {"exchanges": exchanges, "messages": 8, "bytes": 8 * 8 * numbers}


@pytest.mark.parametrize("name", ["npga", "tracking_admm", "apm_c", "dpda_tv", "hippo"])
def test_the_constants_of_the_set_up_take_one_trip_up_the_tree_and_down(name):
    assert traffic(task_for(name), name, 0)["exchanges"] == 4


def test_dpda_tv_finds_its_largest_curvature_while_it_gossips():
    clients = [fedpd.LinearClient(a, y) for a, y in zip(np.split(A, 5), np.split(Y, 5), strict=True)]
    ball, method = [[fedpd.Constraint(lambda x: x @ x - 1)]] * 5, named("dpda_tv", gossip_factor=10)
    before, after = (traffic(fedpd.consensus(clients, constraints=ball), method, rounds) for rounds in (2, 3))
    assert after["exchanges"] - before["exchanges"] == np.ceil(10 * np.log(3))
