"""`precondition=auto`: when it is on, what it costs, and that the problem stays the same."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
import raw_data
import scipy.sparse as sp
import torch
from helpers import named, network_of
from sklearn.linear_model import Lasso, LinearRegression

import fedpd
from fedpd.algorithms.base import algorithms
from fedpd.algorithms.forecasts import Prices
from fedpd.algorithms.selection import choose
from fedpd.plugin import Algorithm, Consensus, Positive, Requires
from fedpd.pooled.preconditioning import precondition

X, Y = raw_data.generated("number", 0, rows=300, width=5)


def kind_for(choice, task=None, asked=None):
    task = task or fedpd.linear_model(X, Y, "least_squares", l2=0.1, clients=4)
    return choose(choice, task.problem, network_of("ring", task.problem.size), Prices(), asked).precondition


BY_ROWS = [
    name
    for name in algorithms
    if name not in ("newton", "ssnal")
    and not algorithms[name].requires.objection(
        fedpd.linear_model(X, Y, "lasso", l1=0, l2=1).problem, network_of("ring", 10)
    )
]


@pytest.mark.parametrize("name", BY_ROWS)
def test_every_method_fits_raw_columns_with_its_defaults(name):
    result = fedpd.solve(fedpd.linear_model(X, Y, "least_squares", l2=1e-9, clients=4), "ring", name, rounds=400)
    best = LinearRegression().fit(X, Y)
    least, ours = (
        np.mean((X @ weights + bias - Y) ** 2)
        for weights, bias in (
            (best.coef_, best.intercept_),
            (result.model["weight"][0].numpy(), float(result.model["bias"])),
        )
    )
    assert ours <= least * (1.02 if algorithms[name].requires.exact else 1.1)


@pytest.mark.parametrize(
    ("choice", "kind"),
    [
        (named("extra", step_size=1), "none"),
        (named("optra", restart=False), "none"),
        (named("optra", gossip_rounds=2), "full"),
        (named("hippo", mu_z=0.3), "none"),
        (named("hippo", newton_share=[0.5] * 4), "full"),
        (named("mt_pdhg", similarity=[1.0]), "none"),
        (named("mt_pdhg", rates=2), "full"),
        (named("fedavg", momentum=0.5), "full"),
        (named("dpda_d", output="mean"), "none"),
    ],
)
def test_a_step_size_or_the_papers_form_turns_it_off_unless_it_is_asked_for(choice, kind):
    assert (kind_for(choice), kind_for(choice, asked="auto")) == (kind, "full")


def test_a_plugins_float_is_a_step_size_unless_it_is_unit_free():
    @dataclass(frozen=True)
    class Mine(Algorithm):
        requires = Requires(Consensus)
        rate: Positive = 0.1

        def init(self, problem, network): ...

        def step(self, state, problem, network): ...

    class Free(Mine):
        unit_free = ("rate",)

    assert (kind_for(Mine()), kind_for(Free())) == ("none", "full")


def test_wide_sparse_data_stay_sparse_and_cost_one_sum_of_three_vectors():
    rng, width = np.random.default_rng(0), 100_000
    features = sp.hstack([sp.random_array((3000, width - 1), density=1e-4, rng=rng), 1e4 + rng.random((3000, 1))])
    task = fedpd.linear_model(sp.csr_array(features), rng.random(3000), "least_squares", l2=0.1, clients=4)
    on, off = (fedpd.solve(task, "star", "extra", rounds=0, reference="none", precondition=k) for k in (None, "none"))
    assert on.communication["exchanges"] - off.communication["exchanges"] == 2
    assert on.communication["bytes"] - off.communication["bytes"] == 2 * 3 * 8 * (3 * (width + 1) + 1)


@pytest.mark.parametrize("intercept", ["free", "penalized", "none"])
@pytest.mark.parametrize(("loss", "target"), [("least_squares", Y), ("logistic", np.arange(300) % 3)])
def test_centring_whitens_the_metric_of_the_means_and_variances(intercept, loss, target):
    task = fedpd.linear_model(X, target, loss, l2=0.3, intercept=intercept, clients=3)
    change = precondition("centred", task.problem, network_of("ring", 3)).change
    rows = X if intercept == "none" else np.column_stack([X, np.ones(300)])
    ridges = 0.3 * (np.arange(rows.shape[1]) < (5 if intercept == "free" else 6))
    classes, curvature = (1, 1.0) if loss == "least_squares" else (3, 2 / 9)
    metric = curvature * (np.diag(rows.var(axis=0)) + np.outer(rows.mean(axis=0), rows.mean(axis=0))) + np.diag(ridges)
    eye = torch.eye(task.problem.width, dtype=torch.float64)
    matrix = change.forward(eye).T.numpy()
    np.testing.assert_allclose(matrix.T @ np.kron(metric, np.eye(classes)) @ matrix, eye, atol=1e-6)
    np.testing.assert_allclose(change.adjoint(eye), matrix)
    np.testing.assert_allclose(change.inverse(change.forward(eye)), eye, atol=1e-6)


TERMS = {
    "l1": ({"l1": 0.3}, lambda w: (0.3 * cp.norm1(w), [])),
    "bounds and l1": ({"l1": 0.3, "domain": "nonnegative"}, lambda w: (0.3 * cp.sum(w), [w >= 0])),
    "ball and l1": ({"l1": 0.1, "radius": 0.5}, lambda w: (0.1 * cp.norm1(w), [cp.norm(w) <= 0.5])),
    "simplex": ({"domain": "simplex"}, lambda w: (0, [w >= 0, cp.sum(w) == 1])),
    "given": ({"term": named("l1", weight=0.3)}, lambda w: (0.3 * cp.norm1(w), [])),
    "groups": ({"term": named("group_lasso", weight=0.3, size=5)}, lambda w: (0.3 * cp.norm(w), [])),
}


@pytest.mark.parametrize("intercept", ["free", "none"])
@pytest.mark.parametrize(
    ("term", "kind"), [*((term, "centred") for term in TERMS), ("l1", "full"), ("bounds and l1", "full")]
)
def test_the_prox_in_the_new_variables_is_cvxpys(term, kind, intercept):
    rng, (options, expression) = np.random.default_rng(1), TERMS[term]
    features = (rng.standard_normal((50, 5)) + rng.standard_normal((50, 1)) + 3) * np.logspace(-1, 1, 5)
    task = fedpd.linear_model(features, rng.random(50), "least_squares", clients=4, intercept=intercept, **options)
    found = precondition(kind, task.problem, network_of("ring", 4))
    matrix = found.change.forward(torch.eye(task.problem.width, dtype=torch.float64)).T.numpy()
    points, steps = rng.standard_normal((4, len(matrix))), rng.uniform(1, 8, (4, 1))
    ours = found.problem.prox(torch.tensor(points), torch.tensor(steps))
    for point, step, own in zip(points, steps[:, 0], ours, strict=True):
        z = cp.Variable(len(matrix))
        value, limits = expression(matrix[:5] @ z)
        cp.Problem(cp.Minimize(step / 4 * value + cp.sum_squares(z - point) / 2), limits).solve("CLARABEL")
        np.testing.assert_allclose(own, z.value, atol=3e-4)


@pytest.mark.parametrize("kind", ["centred", "full"])
@pytest.mark.parametrize("intercept", ["free", "none"])
def test_a_lasso_keeps_its_exact_zeros(kind, intercept):
    rng = np.random.default_rng(2)
    features = (rng.standard_normal((200, 6)) + 5) * np.logspace(-2, 2, 6)
    target = features @ [1, 0, 3, 0, 0.1, 0.02] + rng.standard_normal(200)
    task = fedpd.linear_model(features, target, "lasso", l1=0.2, intercept=intercept, clients=4)
    ours = fedpd.solve(task, "ring", "hippo", precondition=kind, tol=1e-12).model["weight"][0].numpy()
    theirs = Lasso(0.2, fit_intercept=intercept == "free", tol=1e-14, max_iter=10**6).fit(features, target).coef_
    np.testing.assert_allclose(ours, theirs, rtol=1e-3)
    assert (theirs == 0).any()


ODD = {
    "columns of zeros": np.zeros((300, 3)),
    "constant columns": np.column_stack([X, np.full(300, 7.0), np.ones(300)]),
    "equal columns": np.column_stack([X, X]),
}


@pytest.mark.parametrize("kind", ["auto", "centred"])
@pytest.mark.parametrize("options", [{}, {"intercept": "none"}, {"l1": 0.1}], ids=str)
@pytest.mark.parametrize("columns", ODD)
def test_it_refuses_no_odd_columns(columns, options, kind):
    task = fedpd.linear_model(ODD[columns], Y, "least_squares", clients=3, **options)
    result = fedpd.solve(task, "path", "hippo", precondition=kind, rounds=5000)
    assert result.gap <= 1e-6


def test_modules_get_it_unless_they_state_their_smoothness():
    model, loss = torch.nn.Linear(5, 1).double(), torch.nn.MSELoss()
    clients = [fedpd.Client(model, loss, X[k::2], Y[k::2, None]) for k in range(2)]
    assert kind_for("extra", fedpd.consensus(clients)) == "outputs"
    clients[1].smoothness = 1e9
    assert kind_for("extra", fedpd.consensus(clients)) == "none"


def test_a_client_whose_criterion_is_flat_at_the_start_is_whitened_by_its_inputs():
    model, loss = torch.nn.Linear(5, 1).double(), torch.nn.HuberLoss(delta=5.0)
    clients = [fedpd.Client(model, loss, X[k::2], Y[k::2, None]) for k in range(2)]
    result = fedpd.solve(clients, "path", "optra", rounds=2000)
    w, b = cp.Variable(5), cp.Variable()
    best = cp.Problem(cp.Minimize(cp.sum(cp.huber((X - X.mean(0)) / X.std(0) @ w + b - Y, 5)) / 300)).solve("CLARABEL")
    assert (result.status, result.objective) == ("converged", pytest.approx(best, rel=1e-5))


@pytest.mark.parametrize("name", ["auto", "lbfgs", "optra", "hippo"])
def test_a_clients_l2_term_counts_in_every_method(name):
    """(w − 1)² + (w − 3)² + 2w² is least at w = 1. The frozen bias is not penalized."""
    model = torch.nn.Linear(1, 1)
    model.bias.requires_grad_(False).fill_(5)
    clients = [fedpd.Client(model, torch.nn.MSELoss(), [[1.0]], [[y + 5]], l2=2.0) for y in (1.0, 3.0)]
    result = fedpd.solve(clients, "path", name, rounds=500)
    assert (result.status, result.objective) == ("converged", pytest.approx(6, rel=1e-6))
    assert float(result.model["weight"]) == pytest.approx(1, abs=1e-3)


def test_attackers_turn_it_off():
    job = {"algorithm": "extra", "rounds": 0}
    assert ["hessian" in fedpd.run(job, attack=each).oracles for each in ("none", "noise")] == [True, False]
