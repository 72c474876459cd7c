"""Algorithms 1, 2, 3 and 5 of the iD2A paper in NumPy, against our iterates.

The problem is an elastic net split by columns, which is Case 1: f_i = (μ/2)‖x‖², g_i = l1·‖x‖₁, h(z) = ‖z − y‖²/(2p).
"""

from functools import partial

import networkx as nx
import numpy as np
import pytest
from helpers import experiment_method, gossip_matrix, named, soft_threshold, states
from scipy.linalg import block_diag

import fedpd
from fedpd.algorithms.base import algorithms

N, P, MU, ROUNDS = 6, 5, 2.0, 10
GRAPH = nx.path_graph(N)
RNG = np.random.default_rng(0)
A, Y = RNG.standard_normal((N, P, 2)), RNG.standard_normal(P)
NORM = max(np.linalg.norm(a, 2) for a in A)
MU_H = L_H = P / N
"""Of h*/n, where h*(λ) = (p/2)‖λ‖² + yᵀλ."""


def forward(x):
    return np.einsum("ipd,id->ip", A, x)


def adjoint(lam):
    return np.einsum("ipd,ip->id", A, lam)


def plain_gossip():
    """C, and its extreme positive eigenvalues."""
    c = gossip_matrix(GRAPH)
    return c, *np.linalg.eigvalsh(c)[[1, -1]]


def algorithm_3():
    """P_K(C), and the bounds on its positive eigenvalues. The loop runs from 1, and not from 0 as printed."""
    c, low, high = plain_gossip()
    kappa = high / low
    k, c2, c3 = int(np.sqrt(kappa)), (kappa + 1) / (kappa - 1), 2 / ((1 + 1 / kappa) * high)
    assert k == 3
    a, x = [1, c2], [np.eye(N), c2 * (np.eye(N) - c3 * c)]
    for _ in range(1, k):
        a.append(2 * c2 * a[-1] - a[-2])
        x.append(2 * c2 * (np.eye(N) - c3 * c) @ x[-1] - x[-2])
    return np.eye(N) - x[k] / a[k], 1 - 1 / a[k], 1 + 1 / a[k]


def lemma_6(low, high, rho):
    """ρ, by default ρ* of Remark 12; L_F and κ_F."""
    rho = (NORM**2 / MU + L_H) / high if rho is None else rho
    l_f, mu_f = 1 / max(rho, MU_H / high), low / (NORM**2 / MU + rho * high + L_H)
    return rho, l_f, l_f / mu_f


def algorithm_1(c, l_f, kappa, schedule, solve, width=2):
    """With P_K(C) for C, this is Algorithm 2."""
    x, lam, z, w = np.zeros((N, width)), np.zeros((N, P)), np.zeros((N, P)), np.zeros((N, P))
    for k in range(ROUNDS):
        beta = (np.sqrt(kappa) - 1) / (np.sqrt(kappa) + 1) if schedule == "strongly_convex" else k / (k + 3)
        x, lam = solve(k, z, x, lam)
        w_next = z + c @ lam / l_f
        z, w = w_next + beta * (w_next - w), w_next
        yield x, lam, z


def exactly(c, rho, k, z, x, lam):
    """(SP) without g is a linear system."""
    system = block_diag(*(a @ a.T / MU for a in A)) + np.kron(MU_H * np.eye(N) + rho * c, np.eye(P))
    lam = np.linalg.solve(system, -(z + Y / N).ravel()).reshape(N, P)
    return -adjoint(lam) / MU, lam


class Algorithm5:
    """iDAPG, until the left side of Lemma 9's test for λ, times μ_H, is at most `tolerance`.

    Four things are ours. Gradient mappings stand for the distances. The pair that is tested and returned is
    (x^{k+1}, v^k), whose x is exact for its λ. A test costs traffic, so it comes every few steps. And κ_φ is
    (L_φ + μ_φ)/μ_φ, since the strong convexity lies in the prox, whose curvature L_φ leaves out.
    """

    def __init__(self, c, high, rho, l1, tolerance):
        self.c, self.rho, self.l1, self.tolerance = c, rho, l1, tolerance
        self.norm, self.l_phi, self.test_every, self.first = NORM, NORM**2 / MU + rho * high, 5, None

    def minimize(self, lam):
        return soft_threshold(-adjoint(lam), self.l1) / MU  # (113)

    def ascend(self, z, x, v):
        u = v - (self.rho * self.c @ v + z - forward(x)) / self.l_phi
        return (u - Y / (N * self.l_phi)) / (1 + P / (N * self.l_phi))  # line 9

    def lemma_9(self, z, x, lam):
        in_lam, in_x = self.l_phi * (lam - self.ascend(z, x, lam)), MU * (x - self.minimize(lam))
        return np.linalg.norm(in_lam) + self.norm / MU * np.linalg.norm(in_x)

    def momentum(self, k):
        root = np.sqrt((self.l_phi + MU_H) / MU_H)
        return (root - 1) / (root + 1)

    def __call__(self, k, z, x, lam):
        start = self.lemma_9(z, x, lam)
        self.first, v = self.first or start, lam
        for steps in range(1, 20_000):
            x = self.minimize(v)
            if steps % self.test_every == 0 and self.lemma_9(z, x, v) <= self.tolerance(k, self.first, start):
                break
            lam_next = self.ascend(z, x, v)
            v, lam = lam_next + self.momentum(steps - 1) * (lam_next - lam), lam_next
        self.test_every = min(max(5, steps // 6), 100)
        return x, v


def compare(paper, name, l1, precision, **options):
    features, split = np.hstack(list(A)), named("vertical", widths=[2] * N)
    task = fedpd.linear_model(features, Y, "elastic_net", partition=split, l1=l1, l2=MU, intercept="none")
    ours = states(algorithms.build(named(name, **options)), task, GRAPH, ROUNDS)
    for state, expected in zip(ours, paper, strict=True):
        for found, papers in zip((state.x, state.lam, state.z), expected, strict=True):
            np.testing.assert_allclose(found, papers, rtol=0, atol=precision)


def inner_accuracy(schedule, kappa, delta, accuracy="theorem", cut=0.1):
    def tolerance(k, first, start):
        """μ_H √e_{λ,k+1}. `first` and `start` are the test's left side at the start of the run and of this solve."""
        if accuracy == "relative":
            return cut * start
        if schedule == "general":
            return cut * first / (k + 1) ** (2 + delta)  # (19)
        theta = 1 - 1 / ((1 + delta) * np.sqrt(kappa))  # (22)
        e_1 = (np.sqrt(theta) - np.sqrt(1 - 1 / np.sqrt(kappa))) ** 2 * first**2 / (2 * MU_H**2)  # Remark 15, at λ = 0
        return MU_H * np.sqrt(theta**k * e_1)

    return tolerance


METHODS = pytest.mark.parametrize(("name", "gossip"), [("id2a", plain_gossip), ("mid2a", algorithm_3)])


@METHODS
@pytest.mark.parametrize("schedule", ["strongly_convex", "general"])
@pytest.mark.parametrize("rho", [None, 0.0, 1.5])
def test_the_outer_iterates_with_exact_solves(name, gossip, schedule, rho):
    c, low, high = gossip()
    used, l_f, kappa = lemma_6(low, high, rho)
    paper = algorithm_1(c, l_f, kappa, schedule, partial(exactly, c, used))
    compare(paper, name, 0.0, 1e-9, schedule=schedule, rho=rho, inner_cut=1e-13)


@METHODS
@pytest.mark.parametrize(
    ("schedule", "accuracy"), [("strongly_convex", "theorem"), ("general", "theorem"), ("strongly_convex", "relative")]
)
def test_the_iterates_with_inexact_solves(name, gossip, schedule, accuracy):
    (c, low, high), l1, delta, cut = gossip(), 0.05, 0.5, 0.1
    rho, l_f, kappa = lemma_6(low, high, None)
    tolerance = inner_accuracy(schedule, kappa, delta, accuracy, cut)
    paper = algorithm_1(c, l_f, kappa, schedule, Algorithm5(c, high, rho, l1, tolerance))
    compare(paper, name, l1, 1e-10, schedule=schedule, accuracy=accuracy, delta=delta, inner_cut=cut)


def test_the_default_momentum_saves_rounds():
    """The default schedule is ours, so it is held against Algorithm 1 with β = 0."""
    c, low, high = plain_gossip()
    rho, l_f, _ = lemma_6(low, high, None)
    *_, (slow, _, _) = algorithm_1(c, l_f, 1.0, "strongly_convex", partial(exactly, c, rho))
    features = np.hstack(list(A))
    best = np.linalg.solve(features.T @ features / P + MU * np.eye(2 * N), features.T @ Y / P)
    task = fedpd.linear_model(features, Y, "least_squares", partition="vertical", clients=N, l2=MU, intercept="none")
    *_, state = states(algorithms.build(named("id2a", inner_cut=1e-6)), task, GRAPH, ROUNDS)
    assert np.linalg.norm(state.x.numpy().ravel() - best) < 0.6 * np.linalg.norm(slow.ravel() - best)


class Algorithm5ForLimits(Algorithm5):
    """For low ≤ Σ A_i x_i ≤ high and |x| ≤ bound, with the momentum of line 4 for a given μ_φ."""

    def __init__(self, matrices, c, high, rho, low, bound, mu_phi, tolerance):
        self.bound = bound
        self.a, self.c, self.rho, self.low, self.tolerance = matrices, c, rho, low, tolerance
        self.norm = max(np.linalg.norm(a, 2) for a in matrices)
        self.l_phi, self.test_every, self.first = self.norm**2 / MU + rho * high, 5, None
        self.root = np.sqrt(mu_phi / self.l_phi)

    def minimize(self, lam):
        return np.clip(-np.einsum("ipd,ip->id", self.a, lam) / MU, -self.bound, self.bound)

    def ascend(self, z, x, v):
        u, t = v - (self.rho * self.c @ v + z - np.einsum("ipd,id->ip", self.a, x)) / self.l_phi, 1 / (N * self.l_phi)
        return u - t * np.clip(u / t, self.low, Y)

    def momentum(self, k):
        return (1 - self.root) / (1 + self.root) if self.root else k / (k + 3)


@METHODS
@pytest.mark.parametrize("l1", [0.0, 0.05])
def test_the_config_of_experiment_i(name, gossip, l1):
    """Case 1. Without g, the tighter κ of Lemma 7 holds."""
    c, low, high = gossip()
    rho, l_f, kappa = lemma_6(low, high, None)
    if not l1:
        l_f, kappa = high / (MU_H + rho * high), (NORM**2 / MU + L_H + rho * low) / (MU_H + rho * high) * high / low
    inner = Algorithm5(c, high, rho, l1, inner_accuracy("strongly_convex", kappa, delta=1))
    options = vars(experiment_method(f"experiment=id2a_elastic_net algorithm={name}"))
    compare(algorithm_1(c, l_f, kappa, "strongly_convex", inner), name, l1, 1e-10, **options)


@pytest.mark.parametrize(("experiment", "case"), [("nonneg", 2), ("nonneg", 3), ("resources", None)])
def test_the_configs_of_experiments_ii_and_iii(experiment, case):
    """Equalities, with every A_i of full row rank or only all of them together; and inequalities with bounds."""
    matrices = np.random.default_rng(1).standard_normal((N, P, 8)) if case == 2 else A
    (c, low, high), singular = plain_gossip(), np.linalg.svd(matrices, compute_uv=False)
    reach, words = singular.max() ** 2 / MU, ""
    rho, mu_phi = reach / high, singular.min() ** 2 / MU * (case == 2)
    l_f, kappa = 1 / rho, (reach + rho * high) / (rho * low)
    if case == 2:
        l_f, kappa = high / (mu_phi + rho * high), (reach + rho * low) / (mu_phi + rho * high) * high / low
    if case == 3:
        mu_phi = np.linalg.eigvalsh(block_diag(*(a @ a.T for a in A)) + np.kron(rho * MU * c, np.eye(P)))[0] / MU
        words = f"algorithm.mu_dual={mu_phi}"
    schedule, least, bound = ("strongly_convex", Y, np.inf) if case else ("general", -np.inf, 0.25)
    tolerance = inner_accuracy(schedule, kappa, delta=1 if case else 4)
    inner = Algorithm5ForLimits(matrices, c, high, rho, least, bound, mu_phi, tolerance)

    task = fedpd.coupled([fedpd.Party(a, MU, lower=-bound, upper=bound) for a in matrices], low=least, high=Y)
    ours = states(experiment_method(f"experiment=id2a_{experiment} {words}"), task, GRAPH, ROUNDS)
    for state, expected in zip(ours, algorithm_1(c, l_f, kappa, schedule, inner, matrices.shape[2]), strict=True):
        for found, papers in zip((state.x, state.lam, state.z), expected, strict=True):
            np.testing.assert_allclose(found, papers, rtol=0, atol=1e-9)
    assert state.case == (case or 0)
    if case == 3:  # without `mu_dual`, a lower bound stands in
        state = next(states(experiment_method("experiment=id2a_nonneg"), task, GRAPH, 1))
        assert 0 < state.constants.mu_dual <= mu_phi
