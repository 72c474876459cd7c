"""Algorithm 1 of the HIPPO paper in NumPy, agent by agent, against our iterates.

The bare μ of line 12 is μ_z. The paper leaves Δ_ii as a parameter: ours is L_i for a gradient step, and 0 for Newton's.
"""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from helpers import experiment_method, named, soft_threshold, states

import fedpd
from fedpd.algorithms.base import algorithms
from fedpd.network.network import Network
from fedpd.network.topologies import build_graph

GRAPH = nx.Graph([(0, 1), (1, 2), (2, 3), (3, 4), (2, 5), (0, 2)])
HOLDER = 2
"""Agent l, at the centre."""
MU_Z, MU_THETA, L1, ROUNDS = 1.5, 0.75, 0.8, 40
RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((6, 12, 4)), RNG.choice([-1.0, 1.0], (6, 12))


def derivatives(loss, i, x):
    """∇f_i, ∇²f_i and L_i."""
    a, b, top = A[i], B[i], np.linalg.norm(A[i], 2) ** 2
    if loss == "squared":
        return a.T @ (a @ x - b), a.T @ a, top
    p = 1 / (1 + np.exp(b * (a @ x)))
    return a.T @ (-b * p), a.T @ np.diag(p * (1 - p)) @ a, top / 4


def algorithm_1(loss, newton, activations, epsilon):
    x, phi, theta, lam = np.zeros((6, 4)), np.zeros((6, 4)), np.zeros(4), np.zeros(4)
    for active in activations:
        buffer = x.copy()
        for i in np.flatnonzero(active):
            gradient, hessian, smoothness = derivatives(loss, i, buffer[i])
            j_ii, delta_ii = (hessian, 0) if newton[i] else (0, smoothness)
            delta_ii = delta_ii if epsilon is None else epsilon  # Theorem 1
            left = j_ii + (MU_Z * GRAPH.degree[i] + (i == HOLDER) * MU_THETA + delta_ii) * np.eye(4)
            right = gradient + phi[i] + MU_Z / 2 * sum(buffer[i] - buffer[j] for j in GRAPH[i])
            right += (i == HOLDER) * (lam + MU_THETA * (buffer[i] - theta))
            x[i] = buffer[i] - np.linalg.solve(left, right)  # (13), and line 10
        for i, j in GRAPH.edges:  # line 12, by active edges as under (23). With all agents active it is as printed.
            if active[i] or active[j]:
                phi[i] += MU_Z / 2 * (x[i] - x[j])
                phi[j] += MU_Z / 2 * (x[j] - x[i])
        if active[HOLDER]:
            theta = soft_threshold(x[HOLDER] + lam / MU_THETA, L1 / MU_THETA)
            lam = lam + MU_THETA * (x[HOLDER] - theta)
        yield x, phi, theta, lam


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("newton", [[0] * 6, [1] * 6, [0, 1, 1, 0, 1, 0]], ids=["gradient", "newton", "hybrid"])
@pytest.mark.parametrize("participation", [1.0, 0.5])
@pytest.mark.parametrize("epsilon", [None, 20.0])
def test_the_iterates_are_the_papers(loss, newton, participation, epsilon):
    clients = [fedpd.LinearClient(a, b, loss, intercept=False, weight=1.0) for a, b in zip(A, B, strict=True)]
    problem, network = (
        fedpd.consensus(clients, l1=L1).problem,
        Network(build_graph(GRAPH, 6, 0), None, 0, participation),
    )
    method = replace(experiment_method("experiment=hippo_lasso"), mu_z=MU_Z, newton_share=newton, epsilon=epsilon)
    state = method.init(problem, network)
    for expected in algorithm_1(loss, newton, map(network.awake, range(ROUNDS)), epsilon):
        state = method.step(state, problem, network)
        for ours, papers in zip((state.x, state.phi, state.theta[HOLDER], state.lam[HOLDER]), expected, strict=True):
            np.testing.assert_allclose(ours, papers, rtol=0, atol=1e-10)
    assert state.t == ROUNDS


def test_epsilon_leaves_newton_steps_undamped():
    """From far out on a logistic loss, Newton steps overshoot."""
    clients = [fedpd.LinearClient(a, b, "logistic", intercept=False, weight=1.0) for a, b in zip(A, B, strict=True)]
    task = fedpd.consensus(clients, start=[9, 9, 9, 9])
    losses = {}
    for epsilon in (None, 0.0):
        method = algorithms.build(named("hippo", mu_z=0.01, newton_share=1, epsilon=epsilon))
        losses[epsilon] = [task.problem.value(state.x) for state in states(method, task, GRAPH, 1)][-1]
    start = task.problem.value(task.problem.start())
    assert (losses[None] < start).all() and (losses[0.0] > start).any()
