"""Algorithms 1 and 2 of the OPTRA paper in NumPy, line by line, against our iterates."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from helpers import experiment_method, gossip_matrix, named, states

import fedpd
from fedpd.algorithms.base import algorithms

GRAPH, NU, T = nx.lollipop_graph(3, 4), 2.5, 40
RNG = np.random.default_rng(0)
A, B, START = RNG.standard_normal((7, 6, 4)), RNG.choice([-1.0, 1.0], (7, 6)), RNG.standard_normal((7, 4))
L_F = max(np.linalg.norm(a, 2) ** 2 / 4 for a in A)


def gradient(x):
    """Of f_i(x) = Σ_j log(1 + exp(−b_j a_j·x))."""
    return np.array([a.T @ (-b / (1 + np.exp(b * (a @ x_i)))) for a, b, x_i in zip(A, B, x, strict=True)])


def procedure_15(times_a, times_b, tau):
    """With the parameters of (16)."""
    gamma, theta = NU / (NU * L_F + T), 1.0
    x, u, y, y_hat = START, START, 0 * START, tau / theta * times_b(START)
    for _ in range(T):
        theta_next = 2 / (1 + np.sqrt(1 + 4 / theta**2))
        u_next = times_a(x - gamma * (gradient(x) + y_hat))
        x = u_next + (theta_next / theta - theta_next) * (u_next - u)
        x_hat = x / theta_next + (1 - 1 / theta_next) * u_next
        y_next = y + tau / theta * times_b(x_hat)
        y_hat = y_next + theta / theta_next * (y_next - y)
        u, y, theta = u_next, y_next, theta_next
        yield u, y


def algorithm_1(laplacian):
    b = laplacian / np.linalg.eigvalsh(laplacian)[-1]
    return procedure_15(lambda x: x - b @ x, lambda x: b @ x, 1 / (NU * T))


def algorithm_2(laplacian, k=None):
    low, high = np.linalg.eigvalsh(laplacian)[[1, -1]]
    eta, scaled = low / high, 2 / (low + high) * laplacian
    k, c0, c1 = k or int(np.ceil(1 / np.sqrt(eta))), (1 - np.sqrt(eta)) / (1 + np.sqrt(eta)), (1 + eta) / (1 - eta)
    c2 = 1 / (1 + 2 * c0**k / (1 + c0 ** (2 * k)))
    assert k > 1

    def acc_gossip(x):
        a, z = [1, c1], [x, c1 * (x - scaled @ x)]
        for _ in range(1, k):
            a.append(2 * c1 * a[-1] - a[-2])
            z.append(2 * c1 * (z[-1] - scaled @ z[-1]) - z[-2])
        return z[0] - z[k] / a[k]

    return procedure_15(lambda x: x - c2 * acc_gossip(x), acc_gossip, c2 / (NU * T))


def task():
    clients = [fedpd.LinearClient(a, b, "logistic", intercept=False, weight=1.0) for a, b in zip(A, B, strict=True)]
    return fedpd.consensus(clients, start=START)


def compare(method, paper):
    for state, (u, y) in zip(states(method, task(), GRAPH, T), paper, strict=True):
        np.testing.assert_allclose(method.solution(state), u, rtol=0, atol=1e-10)
        np.testing.assert_allclose(state.y, y, rtol=0, atol=1e-10)


@pytest.mark.parametrize(("name", "paper"), [("optra_n", algorithm_1), ("optra", algorithm_2)])
def test_the_iterates_are_the_papers(name, paper):
    compare(algorithms.build(named(name, nu=NU, horizon=T, restart=False)), paper(gossip_matrix(GRAPH)))


@pytest.mark.parametrize(("name", "k"), [("regression", 2), ("logistic", 2), ("worst_case", None)])
def test_the_experiments_run_algorithm_2(name, k):
    method = replace(experiment_method(f"experiment=optra_{name} rounds={T}"), nu=NU, smoothness=None)
    compare(method, algorithm_2(gossip_matrix(GRAPH), k))


def test_the_mean_of_theorem_5():
    """Scheme (12) with A = I − B and the steps of (13)."""
    b = gossip_matrix(GRAPH) / np.linalg.eigvalsh(gossip_matrix(GRAPH))[-1]
    method = replace(experiment_method("experiment=optra_worst_case algorithm=primal_dual"), nu=NU)
    x, y, y_hat, iterates = START, 0 * START, 0 * START, []
    for state in states(method, task(), GRAPH, T):
        x = (np.eye(7) - b) @ (x - NU / (NU * L_F + 1) * (gradient(x) + y_hat))
        y, y_hat = y + b @ x / NU, y + 2 * b @ x / NU
        iterates.append(x)
        np.testing.assert_allclose(method.solution(state), np.mean(iterates, axis=0), rtol=0, atol=1e-10)
