"""newton, lbfgs and ssnal, and how `auto` chooses among them."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import named, network_of, regression, states
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, PoissonRegressor

import fedpd
from fedpd.algorithms.sums.lbfgs import Lbfgs
from fedpd.algorithms.sums.newton import Newton
from fedpd.runtime.workers import in_threads


def logistic():
    features, target = regression(200)
    signs, design = np.sign(target + 3 * np.cos(np.arange(200))), np.column_stack([features, np.ones(200)])

    def gradient(x):
        return -design.T @ (signs * expit(-signs * (design @ x))) / 200 + 0.01 * x

    return fedpd.linear_model(features, signs, l2=0.01, intercept="penalized", clients=4), design, gradient


def assert_along(move, direction):
    assert move @ direction > 0
    np.testing.assert_allclose(move / np.linalg.norm(move), direction / np.linalg.norm(direction), atol=1e-7)


def test_newton_moves_along_the_pooled_newton_direction():
    (task, design, gradient), x = logistic(), np.zeros(6)
    for state in states(Newton(), task, "ring", 3):
        hessian = design.T * (expit(design @ x) * expit(-design @ x)) @ design / 200 + 0.01 * np.eye(6)
        assert_along(state.x - x, -np.linalg.solve(hessian, gradient(x)))
        x = state.x


def test_lbfgs_moves_along_the_direction_of_the_bfgs_matrix_of_its_memory():
    (task, _, gradient), x, pairs = logistic(), np.zeros(6), []
    for state in states(Lbfgs(memory=3), task, "ring", 7):
        inverse = np.eye(6) * (pairs[-1][0] @ pairs[-1][1] / (pairs[-1][1] @ pairs[-1][1]) if pairs else 1)
        for s, y in pairs[-3:]:
            left = np.eye(6) - np.outer(s, y) / (s @ y)
            inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ y)
        assert_along(state.x - x, -inverse @ gradient(x))
        pairs.append((state.x - x, gradient(state.x) - gradient(x)))
        x = state.x


def test_a_newton_step_is_metered_as_counted_by_hand():
    result = fedpd.solve(logistic()[0], "star", "newton", rounds=1)
    up, down, search = 21 + 6 + 6 + 2, 6 + 3, 2 * 12  # a triangle, two vectors, two numbers; a step; twelve slopes
    assert result.communication == {"exchanges": 4, "messages": 12, "bytes": 3 * 8 * (up + down + search)}
    assert result.oracles == {"gradient": 4, "hessian": 4, "value": 48, "factorization": 1}


@pytest.mark.parametrize("seed", range(40))
def test_penalties_and_bounds_against_cvxpy(seed):
    rng = np.random.default_rng(seed)
    rows, width = [(60, 5), (20, 30)][seed % 2]
    tame = rng.standard_normal((rows, 1)) + 0.3 * rng.standard_normal((rows, width))
    tame[:, -1], sizes = tame[:, 0], 10.0 ** rng.integers(-2, 3, width)
    loss, domain = rng.choice(["squared", "huber", "logistic", "hinge"]), rng.choice(["all", "nonnegative", "simplex"])
    target = tame[:, 0] + rng.standard_normal(rows)
    target = np.sign(target) if loss in ("logistic", "hinge") else target
    l1, l2, radius = (
        rng.choice([1e-3, 0.1]),
        rng.choice([0, 0.1]),
        0.5 if domain != "simplex" and seed % 3 == 0 else None,
    )

    w = cp.Variable(width)
    z = (tame * sizes) @ w + cp.Variable()
    margins = cp.multiply(target, z)
    each = {"squared": cp.square(z - target) / 2, "huber": cp.huber(z - target) / 2, "logistic": cp.logistic(-margins)}
    limits = (
        [w >= 0] * int(domain != "all") + [cp.sum(w) == 1] * int(domain == "simplex") + [cp.norm(w) <= (radius or 1e4)]
    )
    objective = cp.mean(each.get(loss, cp.pos(1 - margins))) + l1 * cp.norm1(w) + l2 / 2 * cp.sum_squares(w)
    best = cp.Problem(cp.Minimize(objective), limits).solve(solver="CLARABEL")

    options = {"loss": str(loss), "l1": l1, "l2": l2, "domain": str(domain), "radius": radius, "intercept": "free"}
    task = fedpd.linear_model((tame + 1e4 * (domain != "simplex")) * sizes, target, "linear", clients=3, **options)
    result = fedpd.solve(task, "ring", reference="none")
    assert (result.algorithm, result.status) == ("ssnal" if loss == "hinge" else "newton", "converged")
    assert result.objective == pytest.approx(best, rel=1e-4 if loss == "hinge" else 2e-6, abs=1e-7)


@pytest.mark.parametrize("shift", [1e3, 1e7])
@pytest.mark.parametrize("options", [{"l1": 1e-5}, {"l1": 0.01, "l2": 1e-3}, {"domain": "nonnegative"}, {}], ids=str)
def test_softmax_does_not_mind_shifted_columns(options, shift):
    rng = np.random.default_rng(0)
    tame, sizes = rng.standard_normal((300, 4)), np.array([1e-3, 1, 100, 1e4])
    labels = (tame @ rng.standard_normal((4, 3)) + rng.gumbel(size=(300, 3))).argmax(1)
    results = [fedpd.solve(fedpd.linear_model((tame + s) * sizes, labels, **{"l2": 0} | options)) for s in (0, shift)]
    assert [result.status for result in results] == ["converged"] * 2
    assert results[0].objective == pytest.approx(results[1].objective, abs=1e-6)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e9])
def test_three_hundred_weights_in_25_steps(scale):
    rng = np.random.default_rng(0)
    tame = rng.standard_normal((3000, 1)) + 0.3 * rng.standard_normal((3000, 300))
    labels, sizes = tame[:, :3].sum(1) + rng.logistic(size=3000) > 0, scale * np.logspace(-3, 3, 300)
    task = fedpd.linear_model((tame + 100) * sizes, labels, l2=0, partition="label_shards")
    result = fedpd.solve(task, "star", rounds=25)
    peer = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12).fit(tame, labels)
    assert result.status == "converged"
    np.testing.assert_allclose(result.model["weight"][0].numpy() * sizes, peer.coef_[0], atol=0.01)


def test_counts_of_a_million():
    rng = np.random.default_rng(0)
    features = rng.standard_normal((200, 2))
    counts = rng.poisson(1e6 * np.exp(features @ [0.01, -0.005]))
    result = fedpd.solve(fedpd.linear_model(features, counts, "poisson", l2=0), rounds=25)
    peer = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-10).fit(features, counts)
    assert result.status == "converged"
    np.testing.assert_allclose(result.model["weight"][0], peer.coef_, atol=7e-6)


@pytest.mark.parametrize("delta", [1e-3, 1e-7])
def test_huber_with_a_tiny_delta(delta):
    (features, target), w = regression(500, 10), cp.Variable(10)
    errors = features @ w + cp.Variable() - target
    best = cp.Problem(cp.Minimize(cp.mean(cp.abs(errors)))).solve(solver="CLARABEL")  # delta/2 below it, at most
    result = fedpd.solve(fedpd.linear_model(features, target + 1000, "huber", delta=delta, l2=0), rounds=40)
    assert result.status == "converged"
    assert best - delta / 2 - 1e-7 <= result.objective / delta <= best + 1e-6


def test_dependent_columns_get_the_shortest_weights():
    features, target = regression()
    features = np.column_stack([features, 3 * features[:, 0], features[:, 1] + features[:, 2]])
    result = fedpd.solve(fedpd.linear_model(features, target, "least_squares", intercept="none"))
    np.testing.assert_allclose(result.model["weight"][0], np.linalg.lstsq(features, target)[0], atol=1e-10)


@pytest.mark.parametrize("problem", ["huber", "svm", named("logistic", l1=0.01)], ids=str)
@pytest.mark.parametrize("reference", ["auto", "none"])
def test_ranks_agree_on_the_proof(problem, reference):
    features, target = regression(90)
    data = features * [1e5, 1, 1, 1, 1] + 1e6, target if problem == "huber" else np.sign(target + np.cos(np.arange(90)))

    def work(transport):
        task = fedpd.linear_model(
            *data, problem, clients=5, partition="quantity", intercept="free", transport=transport
        )
        return fedpd.solve(task, "ring", reference=reference)

    alone, shared = work(None), in_threads(work, 3)
    assert (alone.status, shared.status) == ("converged", "converged")
    assert shared.objective == pytest.approx(alone.objective, rel=alone.tol)


def test_w8a_logistic_in_300_exchanges(cli, data_folder):
    result = cli("problem.l2=1e-4 problem.intercept=none data=w8a clients=125 tol=1e-8 out=run").result
    assert (result["status"], result["objective"]) == ("converged", pytest.approx(0.142398590655, abs=5e-9))
    assert result["communication"]["exchanges"] <= 300


def test_w8a_svm_in_150_sums(cli, data_folder):
    result = cli("problem=svm problem.l2=1e-4 data=w8a clients=125 tol=1e-6 reference=none out=run").result
    assert (result["status"], result["excess"] <= 1e-6 * result["objective"]) == ("converged", True)
    assert result["objective"] == pytest.approx(0.03336994, rel=1e-6)  # liblinear's, at tol=1e-5
    assert result["communication"]["exchanges"] <= 150 * network_of("small_world", 125).graph.round_trip


@pytest.mark.parametrize(
    ("line", "name", "words"),
    [
        ("", "newton", "least expected cost"),
        ("data=digits", "newton", "(lbfgs: about"),
        ("data=digits gradient_cost=1000", "lbfgs", "(newton: about"),
        ("problem=svm", "ssnal", "least expected cost"),
        ("participation=0.5", "hippo", "clients that sleep"),
        ("topology.keep=0.5", "dpda_tv", "changing graph"),
        ("problem=isotonic_lasso", "dpda_tv", "private constraints"),
        ("partition=vertical", "block_lbfgs", "split by columns"),
        ("problem=mpc", "id2a", "coupled problem"),
    ],
)
def test_auto_says_what_it_takes_and_why(cli, line, name, words):
    out = cli(f"{line} rounds=0 reference=none").out
    assert (f"auto       {name}, since" in out, words in out) == (True, True), out


def test_auto_forms_no_matrix_that_is_too_large(monkeypatch):
    features = sp.random_array((40, 100_000), density=1e-4, rng=0, format="csr")
    for problem, name in (("logistic", "lbfgs"), ("lasso", "hippo"), ("svm", "amt_pdhg")):
        task = fedpd.linear_model(features, np.arange(40) % 2, problem, clients=2)
        result = fedpd.solve(task, rounds=0, reference="none")
        assert (result.algorithm, "too large" in result.reason) == (name, True)
    with pytest.raises(fedpd.FedpdError, match="the Hessian of 100,001 weights"):
        fedpd.solve(task, "ring", "ssnal")
    monkeypatch.setenv("FEDPD_MEMORY_GB", "0.01")
    assert fedpd.solve(fedpd.linear_model(*regression(20, 400), "least_squares"), rounds=0).algorithm == "lbfgs"


def test_auto_resumes_with_the_method_that_it_began_with():
    task = fedpd.linear_model(*regression(), "least_squares")
    fedpd.solve(task, "ring", "optra", rounds=3, out="run")  # as the first release's auto would have
    assert (
        fedpd.solve(task, "ring", out="run", resume=True).model["bias"]
        == fedpd.solve(task, "ring", "optra").model["bias"]
    )
