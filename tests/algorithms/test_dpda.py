"""Private constraints, and graphs that are directed or vary."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
import torch
from helpers import GRAPHS, named, regression

import fedpd
from fedpd import Constraint


def constrained(nonlinear, clients=4):
    """Every kind of cone, with CVXPY's solution."""
    (features, target), w = regression(), cp.Variable(5)
    parts, e = np.array_split(np.argsort(target), clients), np.eye(5)
    square = np.array([e[3], e[4], e[4], 0 * e[0]])  # [[w3 + 1, w4], [w4, 0.1]] must be positive semidefinite
    limits = [
        Constraint((np.ones(5), 0.0), "zero"),
        Constraint((-square, [1, 0, 0, 0.1]), "semidefinite"),
        Constraint((-e[1], -0.3)),
        Constraint(lambda x: x[:3].square().sum() - 0.25)
        if nonlinear
        else Constraint((-np.eye(4, 5, -1), [0.5, 0, 0, 0]), "second_order"),
        *([Constraint(lambda x: x[3].exp() - 2)] if nonlinear else []),
    ]
    truth = [cp.sum(w) == 0, cp.square(w[4]) <= 0.1 * (w[3] + 1), w[1] >= 0.3, cp.norm2(w[:3]) <= 0.5]
    truth += [w[3] <= np.log(2)] * nonlinear
    cp.Problem(cp.Minimize(cp.sum_squares(features @ w - target) / 120), truth).solve(solver="CLARABEL")
    assert sum(abs(each.dual_value) > 1e-3 for each in truth) >= 3
    modules = [fedpd.LinearClient(features[part], target[part], intercept=False, weight=1 / 60) for part in parts]
    return fedpd.consensus(modules, constraints=[limits[k::clients] for k in range(clients)]), w.value


@pytest.mark.parametrize("topology", GRAPHS, ids=str)
@pytest.mark.parametrize("nonlinear", [False, True])
def test_dpda_tv_reaches_cvxpy(topology, nonlinear):
    task, best = constrained(nonlinear)
    result = fedpd.solve(task, topology, reference="none", tol=1e-5, rounds=6000)
    assert (result.algorithm, result.status) == ("dpda_tv", "converged")
    np.testing.assert_allclose(result.model["weight"][0], best, atol=5e-4)


def test_one_client_is_the_slides_general_method():
    task, best = constrained(nonlinear=True, clients=1)
    result = fedpd.solve(task, "ring", named("dpda_tv", restart=False, output="mean"), rounds=1500, tol=0)
    np.testing.assert_allclose(result.model["weight"][0], best, atol=1e-3)


def test_errors_fall_as_1_over_k_squared_against_1_over_k():
    def powers(method):
        history = fedpd.solve(constrained(False)[0], GRAPHS[2], method, rounds=1600, tol=0, log_every=400).history
        return [np.log(history[4][key] / history[1][key]) / np.log(4) for key in ("gap", "constraint_violation")]

    assert max(powers(named("dpda_tv", restart=False, output="mean"))) < -1.75
    assert powers(named("dpda_d", output="mean")) == pytest.approx([-1, -1], abs=0.25)


@pytest.mark.parametrize("algorithm", ["dpda_tv", "dpda_d", "push_diging", "diging"])
def test_rounds_with_a_client_cut_off_or_no_links_do_no_harm(algorithm):
    sequence = [nx.empty_graph(5), nx.path_graph(4), nx.empty_graph(5), nx.Graph([(4, 0)])]
    task = fedpd.linear_model(*regression(), "least_squares", clients=5, partition="label_shards")
    result = fedpd.solve(task, sequence, algorithm)
    assert result.status == "converged"
    assert result.communication["failures"] > result.communication["messages"] / 2


def test_alpha_gives_strong_convexity_where_only_the_sum_has_it():
    task = fedpd.linear_model(*regression(30, 5), "least_squares", clients=10)
    result = fedpd.solve(task, "ring", "dpda_tv", precondition="none")
    alpha, mu = result.hyperparameters["alpha"], result.hyperparameters["mu"]
    hessians = task.problem.hessian(task.problem.zeros(), torch.ones(10, 1, dtype=torch.bool))
    whole = torch.block_diag(*hessians).numpy() + alpha * np.kron(np.eye(10) - 0.1, np.eye(6))
    assert result.status == "converged"
    assert 0 < mu <= np.linalg.eigvalsh(whole)[0]


def test_other_algorithms_are_refused_with_those_that_fit(cli):
    assert "These fit: dpda_d, dpda_tv, push_diging." in cli("algorithm=optra topology=directed_ring").err
    assert "vary in time" in cli("algorithm=extra topology.keep=0.5").err
    assert "private constraints" in cli("algorithm=hippo problem=isotonic_lasso").err


def test_constraints_hold_for_the_stored_weights(cli):
    cli("problem=isotonic_lasso data=diabetes out=rising")
    weight = torch.load("rising/model.pt")["weight"]
    assert weight.diff().min() > -1e-5 * weight.norm()
    np.savez("limits.npz", A=-np.eye(10), b=0, A_eq=np.ones((1, 10)), b_eq=20)
    assert cli("problem=constrained_lasso problem.path=limits.npz out=limited").result["status"] == "converged"
    weight = torch.load("limited/model.pt")["weight"]
    assert weight.min() > -1e-2
    assert weight.sum() == pytest.approx(20, abs=1e-2)


def test_the_closest_point_of_two_discs(cli):
    np.savez("discs.npz", point=[0, 5], centers=[[-1, 0], [1, 0]], radii=[2, 2])
    for form in ("true", "false"):
        cli(f"problem=intersection problem.nonlinear={form} data.path=discs.npz out={form}")
        np.testing.assert_allclose(torch.load(f"{form}/model.pt")["x"], [0, 3**0.5], atol=1e-3)
