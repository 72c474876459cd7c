"""Algorithm DPDA-TV of the slides in NumPy, with their step sizes, against our iterates."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from helpers import experiment_method, gossip_matrix, named, onto_ball, soft_threshold, states

import fedpd
from fedpd.algorithms.base import algorithms

N, ROUNDS = 5, 40
L1, GAMMA, DELTA, MU, GOSSIP_FACTOR = 0.5, 3.0, 0.7, 0.8, 2.0
RNG = np.random.default_rng(0)
C, D = RNG.standard_normal((N, 8, 4)), 3 * RNG.standard_normal((N, 8))
A, B = RNG.standard_normal((N, 2, 4)), 0.02 * RNG.random((N, 2))
A /= np.linalg.norm(A, axis=2, keepdims=True)  # as fedpd scales them
START = RNG.standard_normal((N, 4))
"""Far outside the small ball, so that the projection on B_0 binds."""
LINKS = [[(0, 1), (1, 2), (3, 4), (0, 3)], [(2, 3), (4, 0)], [(4, 2), (1, 3), (2, 0), (4, 1)]]


def push_sum(graphs, v):
    """With the sender's out-degree, where the slides print the receiver's."""
    weights = np.ones((N, 1))
    for graph in graphs:
        arcs = np.eye(N) + nx.to_numpy_array(graph, range(N)).T
        v, weights = arcs / arcs.sum(axis=0) @ v, arcs / arcs.sum(axis=0) @ weights
    return v / weights


def metropolis(graphs, v):
    for graph in graphs:
        v = v - gossip_matrix(graph) @ v
    return v


def dpda_tv(sequence, average, alpha, radius, l_g=0.0, c_g=None, mu=MU):
    """For f_i = ½‖C_i x − d_i‖², ρ_i = (l1/n)‖x‖₁ on a ball, and G_i = A_i x − b_i ≤ 0.

    Without `c_g` one thing is ours: each client has its own C_G, and so its own κ. The slides take one for all.
    """

    def g(x):
        return np.einsum("imd,id->im", A, x) - B

    l_max, c_g = max(np.linalg.norm(c, 2) ** 2 for c in C), c_g or np.linalg.norm(A, 2, axis=(1, 2))[:, None]
    x, x_before, lam, theta = START, START, np.zeros((N, 4)), np.zeros((N, 2))
    eta, gamma, t, iterates, gammas = 0.0, GAMMA, 0, [], []
    for k in range(ROUNDS):
        q = max(1, int(np.ceil(GOSSIP_FACTOR * np.log(k + 1))))
        graphs, t = [sequence[time % len(sequence)] for time in range(t, t + q)], t + q
        kappa = gamma * DELTA / (2 * c_g**2)
        theta = np.maximum(0, theta + kappa * (g(x) + eta * (g(x) - g(x_before))))
        tau_tilde = 1 / (gamma * (2 + DELTA) + l_max + alpha + l_g * np.linalg.norm(theta, axis=1).max())
        tau = 1 / (1 / tau_tilde + mu)
        omega = lam / gamma + x + eta * (x - x_before)
        lam = gamma * omega - gamma * onto_ball(average(graphs, omega), 4 * radius)
        gradient = np.array([c.T @ (c @ x_i - d) for c, d, x_i in zip(C, D, x, strict=True)])
        s = gradient + np.einsum("imd,im->id", A, theta) + lam + alpha * (x - average(graphs, x))
        x_before, x = x, onto_ball(soft_threshold(x - tau * s, tau * L1 / N), radius)

        iterates.append(x)
        gammas.append(gamma)
        gamma_next = gamma * np.sqrt(1 + mu * tau_tilde)
        eta, gamma = gamma / gamma_next, gamma_next
        yield x, lam, theta, np.average(iterates, axis=0, weights=gammas)


def compare(method, kind, radius, paper):
    sequence = [nx.compose(nx.empty_graph(N, kind), kind(links)) for links in LINKS]
    clients = [fedpd.LinearClient(c, d, intercept=False, weight=1.0) for c, d in zip(C, D, strict=True)]
    constraints = [[fedpd.Constraint(pair)] for pair in zip(A, B, strict=True)]
    task = fedpd.consensus(clients, l1=L1, radius=radius, constraints=constraints, start=START)
    for state, expected in zip(states(method, task, sequence, ROUNDS), paper(sequence), strict=True):
        ours = state.x, state.lam, method.multiplier(state), method.solution(state)
        for found, slides in zip(ours, expected, strict=True):
            np.testing.assert_allclose(found, slides, rtol=0, atol=1e-10)
    assert method.multiplier(state).max() > 0.01  # a constraint binds


STEPS = {"gamma": GAMMA, "delta": DELTA, "gossip_factor": GOSSIP_FACTOR}


@pytest.mark.parametrize(("kind", "average"), [(nx.DiGraph, push_sum), (nx.Graph, metropolis)])
@pytest.mark.parametrize("alpha", [0.0, 4.0])
@pytest.mark.parametrize("radius", [0.03, 10.0])
def test_the_iterates_are_the_slides(kind, average, alpha, radius):
    method = algorithms.build(named("dpda_tv", restart=False, output="mean", alpha=alpha, mu=MU, **STEPS))
    compare(method, kind, radius, lambda sequence: dpda_tv(sequence, average, alpha, radius))


def test_the_experiment_with_given_constants():
    """Each f_i is strongly convex, so the slides take α = 0 and the least modulus."""
    method = replace(experiment_method("experiment=dpda_isotonic"), l_g=2.5, c_g=1.7, **STEPS)
    mu = min(np.linalg.eigvalsh(c.T @ c)[0] for c in C)
    compare(method, nx.DiGraph, 10.0, lambda sequence: dpda_tv(sequence, push_sum, 0.0, 10.0, 2.5, 1.7, mu))


def test_given_constants_replace_the_estimates_for_a_curved_constraint():
    clients = [fedpd.LinearClient(c, d, intercept=False) for c, d in zip(C, D, strict=True)]
    task = fedpd.consensus(clients, constraints=[[fedpd.Constraint(lambda x: x @ x - 0.01)]] * N)
    *_, state = states(algorithms.build(named("dpda_tv", l_g=7, c_g=3)), task, "ring", 5)
    assert (state.limits.lipschitz.unique().tolist(), state.limits.squared_norm.unique().tolist()) == ([7], [9])
