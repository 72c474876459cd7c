"""The methods that are written on `fedpd.plugin`, against their papers' recursions in NumPy."""

import ast
import inspect
import re
import sys

import networkx as nx
import numpy as np
import pytest
import torch
from helpers import gossip_matrix, named, network_of, regression, soft_threshold, states
from scipy.stats import trim_mean
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import fedpd.plugin
from fedpd.algorithms.base import algorithms
from fedpd.network.compression import compressors

N, M, D, L1, L2 = 5, 6, 4, 0.2, 0.3
A, Y = regression(N * M, D)
ROWS, TARGETS = A.reshape(N, M, D), Y.reshape(N, M)
W = np.eye(N) - gossip_matrix(nx.cycle_graph(N))


def task(l1=0.0):
    return fedpd.linear_model(A, Y, "elastic_net", l1=l1, l2=L2, intercept="none", clients=N, partition="contiguous")


def row_gradients(x):
    """(client, row, weight). A client's gradient is the mean of its rows'."""
    x = np.broadcast_to(x, (N, D))
    return (ROWS * (np.einsum("imd,id->im", ROWS, x) - TARGETS)[:, :, None] + L2 * x[:, None]) / N


def gradients(x):
    return row_gradients(x).mean(axis=1)


def last(choice, posed, rounds=12, compression="none"):
    algorithm, network = algorithms.build(choice), network_of("ring", N)
    network.compressor = compressors.build(compression)
    state = algorithm.init(posed.problem, network)
    for _ in range(rounds):
        state = algorithm.step(state, posed.problem, network)
    return state.x.numpy(), network


@pytest.mark.parametrize("name", ["ef21", "lead", "admm", "proxskip", "gt_saga", "fedadam", "fedavg"])
def test_each_is_a_page_that_imports_only_the_plugin_interface(name):
    source = inspect.getsource(sys.modules[algorithms[name].__module__])
    nodes = list(ast.walk(ast.parse(source)))
    assert not re.search(r"(?m)^\s*(import fedpd|from \.)", source)
    ours = [node for node in nodes if isinstance(node, ast.ImportFrom) and node.module.startswith("fedpd")]
    assert {alias.name for node in ours for alias in node.names} <= set(fedpd.plugin.__all__)
    members = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    assert [each for each in members if each.startswith("_") or each in ("losses", "transport", "traffic")] == []
    assert len(source[source.index("\n@") :].splitlines()) <= 72


def test_ef21():
    x, g = np.zeros(D), gradients(np.zeros(D))
    for _ in range(12):
        x = soft_threshold(x - 0.4 * g.mean(axis=0), 0.4 * L1 / N)
        change = gradients(x) - g
        g = g + np.where(abs(change) == abs(change).max(axis=1, keepdims=True), change, 0)
    np.testing.assert_allclose(last(named("ef21", step_size=0.4), task(L1), compression="top_k")[0], x)


def test_lead():
    found, network = last(named("lead", step_size=0.4, alpha=0.5, gamma=0.7), task(), compression="quantize")
    d = h = h_w = np.zeros((N, D))
    x = -0.4 * gradients(d)
    for k in range(12):
        y = x - 0.4 * gradients(x) - 0.4 * d
        q = network.compress(torch.tensor(y - h), k).value.numpy()
        y_hat, y_w = h + q, h_w + W @ q
        h, h_w, d = (h + y_hat) / 2, (h_w + y_w) / 2, d + 0.7 / 0.8 * (y_hat - y_w)
        x = x - 0.4 * gradients(x) - 0.4 * d
    np.testing.assert_allclose(found, x)


def test_admm():
    z, u = np.zeros(D), np.zeros((N, D))
    matrices = ROWS.mT @ ROWS / (N * M) + (L2 / N + 0.3) * np.eye(D)
    for _ in range(12):
        x = np.linalg.solve(matrices, (0.3 * (z - u) - gradients(0 * z))[:, :, None])[:, :, 0]
        z = soft_threshold((x + u).mean(axis=0), L1 / (N * 0.3))
        u = u + x - z
    np.testing.assert_allclose(last(named("admm", rho=0.3), task(L1))[0], z)


def test_proxskip():
    found, network = last(named("proxskip", step_size=0.4, probability=0.3), task(L1))
    x, h, t, rounds = np.zeros((N, D)), np.zeros((N, D)), 0, 0
    while rounds < 12:
        x = ahead = x - 0.4 * (gradients(x) - h)
        if network.draw("coin", t := t + 1)[0] < 0.3:
            x = np.tile(soft_threshold((ahead - 0.4 / 0.3 * h).mean(axis=0), 0.4 / 0.3 * L1 / N), (N, 1))
            rounds += 1
        h = h + 0.3 / 0.4 * (x - ahead)
    np.testing.assert_allclose(found, x[0])
    assert network.traffic.messages == 2 * (N - 1) * 12  # the skipped steps send nothing
    assert t > 24


def test_gt_saga():
    posed = task()
    found, network = last(named("gt_saga", step_size=0.1), posed)
    x, clients = np.zeros((N, D)), np.arange(N)
    table = row_gradients(x)
    y = g = table.mean(axis=1)
    for k in range(12):
        x, picked = W @ x - 0.1 * y, (network.draw("batch", k) * M).astype(int)
        fresh = row_gradients(x)[clients, picked]
        estimate = fresh - table[clients, picked] + table.mean(axis=1)
        y, g, table[clients, picked] = W @ y + estimate - g, estimate, fresh
    np.testing.assert_allclose(found, x)
    assert posed.problem.oracles["gradient"] == pytest.approx(N * (1 + 12 / M), rel=1e-5)


def trained(x):
    for _ in range(2):
        x = x - 0.1 * N * gradients(x)
    return x


def test_fedadam():
    x, m, v = np.zeros(D), 0, 0.01**2
    for _ in range(12):
        delta = trained(x).mean(axis=0) - x
        m, v = 0.9 * m + 0.1 * delta, 0.99 * v + 0.01 * delta**2
        x = x + 0.05 * m / (np.sqrt(v) + 0.01)
    choice = named("fedadam", step_size=0.1, local_epochs=2, server_step_size=0.05, tau=0.01)
    np.testing.assert_allclose(last(choice, task())[0], x)


@pytest.mark.parametrize("awake", [5, 4])
@pytest.mark.parametrize(
    ("aggregate", "rule"), [("median", lambda y: np.median(y, axis=0)), ("trimmed_mean", lambda y: trim_mean(y, 0.3))]
)
def test_fedavg_aggregates_as_numpy_and_scipy_do(aggregate, rule, awake):
    x, network = np.zeros(D), network_of("ring", N)
    for k in range(12):
        x = rule(trained(x)[network.sample(awake, "awake", k)])
    choice = named("fedavg", step_size=0.1, local_epochs=2, aggregate=aggregate)
    result = fedpd.solve(task(), "star", choice, rounds=12, tol=0, participation=awake / N)
    np.testing.assert_allclose(result.model["weight"][0], x)


def test_fedadam_pays_only_for_the_clients_that_are_awake():
    job = {"algorithm": "fedadam", "rounds": 8, "precondition": "none"}
    whole, fifth = (fedpd.run(job, participation=p).oracles["gradient"] for p in (1, 0.2))
    assert (whole, fifth) == (8 * 10 * 5, 8 * 2 * 5)


@pytest.mark.parametrize(
    ("algorithm", "compression"),
    [
        ("ef21", "top_k"),
        ("lead", "quantize"),
        ("lead", "rand_k"),
        ("admm", "none"),
        ("proxskip", "none"),
        ("gt_saga", "none"),
    ],
)
def test_the_defaults_reach_scikit_learns_model(algorithm, compression):
    features, labels = load_breast_cancer(return_X_y=True)
    features = (features - features.mean(axis=0)) / features.std(axis=0)
    expected = LogisticRegression(C=1 / (0.5 * len(labels)), tol=1e-12).fit(features, labels)
    result = fedpd.solve(fedpd.linear_model(features, labels, l2=0.5), "ring", algorithm, compression=compression)
    assert result.status == "converged"
    np.testing.assert_allclose(result.model["weight"], expected.coef_, atol=1e-3)


def test_admm_finds_a_good_rho():
    posed = fedpd.linear_model(*load_breast_cancer(return_X_y=True), l2=1e-3, scale="standard")
    first = next(states(algorithms.build("admm"), posed, "star", 1)).rho
    adapted, fixed = (fedpd.solve(posed, "star", named("admm", rho=rho), rounds=300) for rho in (None, first))
    assert (adapted.status, fixed.status) == ("converged", "round_limit")


def test_the_median_holds_against_sign_flips_where_the_mean_fails():
    job = {"problem": "neural", "data": named("digits", test_share=0.2), "attack": named("sign_flip", share=0.3)}
    mean, median = (fedpd.run(job, algorithm=named("fedavg", aggregate=each), rounds=50) for each in ("mean", "median"))
    assert median.test["accuracy"] > 0.85
    assert mean.status == "diverged" or mean.test["accuracy"] < 0.3
    assert "3 of 10 clients attacked by sign_flip" in median.message
