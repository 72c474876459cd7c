"""The papers' methods on raw columns, with their defaults, against solvers that have the pooled rows."""

import cvxpy as cp
import numpy as np
import pytest
import raw_data
import torch
from helpers import CASES, named, network_of
from raw_data import generated
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.svm import SVC

import fedpd
from fedpd.algorithms.base import algorithms
from fedpd.functions.centred_metric import CentredMetric
from fedpd.network.sums import Sums
from fedpd.pooled.preconditioning import precondition
from fedpd.problems.oracles import blocks
from fedpd.runtime.workers import in_threads

SLOW = ("absolute errors, an l1 block", "svm l1")
GENERATED = [case for case in raw_data.cases() if "; generated" in case.label and not case.label.startswith(SLOW)]


@pytest.mark.parametrize("case", GENERATED, ids=lambda case: case.label)
def test_the_experiments_generated_problems_are_solved(case):
    results = [raw_data.solved(case, method, rounds=8000) for method in raw_data.METHODS[case.kind][-2:]]
    assert {result.status for result in results if result} == {"converged"}


def predictions(result, features):
    return features @ result.model["weight"][0].numpy() + float(result.model["bias"])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["optra", "hippo"])
def test_a_logistic_fit_is_scikit_learns(name, seed):
    features, target = generated("sign", seed, rows=600, width=(4, 20, 220)[seed])
    task = fedpd.linear_model(features, target, clients=5, partition=raw_data.SPLITS[seed])
    result = fedpd.solve(task, "ring", name, tol=1e-10, rounds=8000)
    centred = features - features.mean(axis=0)
    theirs = LogisticRegression(solver="newton-cholesky", tol=1e-12, max_iter=999).fit(centred, target)
    np.testing.assert_allclose(predictions(result, features), theirs.decision_function(centred), atol=0.01, rtol=0.01)


def test_optra_takes_back_an_epoch_that_overflows(monkeypatch):
    features, target = generated("count", 4, rows=400, width=4)
    task = fedpd.linear_model(features, 300 * target, "poisson", l2=0, clients=4)
    monkeypatch.setattr("fedpd.algorithms.optra.algorithm.FALL", 1e4)  # so that the steps get far too long
    result = fedpd.solve(task, "ring", "optra", tol=1e-10, log_every=1)
    assert result.status == "converged"
    assert not all(row["objective"] < 1e15 for row in result.history)
    scaled = (features - features.mean(axis=0)) / features.std(axis=0)
    theirs = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12).fit(scaled, 300 * target)
    np.testing.assert_allclose(np.exp(predictions(result, features)), theirs.predict(scaled), rtol=1e-3)


@pytest.mark.parametrize("name", ["optra", "hippo"])
def test_the_gossip_methods_take_sums_in_few_of_their_rounds(name, monkeypatch):
    network, rounds, reduce = network_of("ring", 6), set(), Sums._reduce
    task = fedpd.linear_model(*generated("sign", 1, rows=600, width=220), clients=6)
    problem, method = precondition("centred", task.problem, network).problem, algorithms.build(name)
    state = method.init(problem, network)
    monkeypatch.setattr(Sums, "_reduce", lambda *given, **more: (rounds.add(k), reduce(*given, **more))[1])
    for k in range(500):  # noqa: B007
        state = method.step(state, problem, network)
    assert 0 < len(rounds) <= 25


@pytest.mark.parametrize(("name", "loss"), [("optra", "logistic"), ("hippo", "logistic"), ("amt_pdhg", "svm")])
def test_a_wide_run_is_the_same_when_it_is_resumed_on_other_ranks(name, loss):
    def work(transport, rounds=45, **options):
        task = fedpd.linear_model(*generated("sign", 2, 300, 210, sparse=True), loss, clients=4, transport=transport)
        return fedpd.solve(task, "ring", name, rounds=rounds, tol=0, reference="none", **options)

    work(None, 25, out="run")
    resumed, whole = in_threads(lambda transport: work(transport, out="run", resume=True), 2), work(None)
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-5)
    assert resumed.communication == whole.communication


@pytest.mark.parametrize("kind", ["none", "centred"])
@pytest.mark.parametrize("compiled", [False, True])
def test_conjugate_gradients_solve_the_newton_system(kind, compiled, monkeypatch):
    monkeypatch.setattr(blocks, "KERNELS_FROM", 0 if compiled else 10**9)
    rng = np.random.default_rng(0)
    features = rng.standard_normal((400, 30)) * (rng.random((400, 30)) < 0.1)
    problem = fedpd.linear_model(features, rng.random(400) < 0.3, l2=0.1, clients=3).problem
    problem = problem if kind == "none" else precondition(kind, problem, network_of("ring", 3)).problem
    x, slope, (spreads, means, more) = (torch.tensor(rng.random((3, 31))) for _ in range(3))
    factor, shift, eye = more[:3, None], more[3:6, None], torch.eye(31)
    assert (problem.losses.fused_newton() is not None) == compiled
    metric = factor[..., None] * (torch.diag(spreads + 1) + torch.outer(means, means)) + shift[..., None] * eye
    for penalty, added in (
        (factor, factor[..., None] * eye),
        (CentredMetric(spreads + 1, means, 1, factor, shift), metric),
    ):
        ours = problem.conjugate_gradients(x, slope, penalty, 60)
        torch.testing.assert_close(ours, torch.linalg.solve(problem.hessian(x) + added, slope))


@pytest.mark.parametrize("classes", [2, 3])
def test_the_renewed_metric_has_the_hessians_diagonal_and_its_intercepts_row(classes):
    rng = np.random.default_rng(0)
    features = rng.standard_normal((400, 6)) + rng.random(6)
    task = fedpd.linear_model(features, rng.integers(classes, size=400), l2=0.1, clients=3)
    problem = precondition("centred", task.problem, network_of("ring", 3)).problem
    x, eye = torch.tensor(rng.random((3, problem.width))), torch.eye(problem.width).double()
    hessian, metric = problem.hessian(x).sum(0), problem.metric(x, network_of("ring", 3))
    expected, ours = hessian / hessian.diagonal().mean() + 0.01 * eye, metric.times(eye)
    torch.testing.assert_close(ours.diagonal(), expected.diagonal())
    torch.testing.assert_close(ours[-1].flip(0)[:: metric.outputs], expected[-1].flip(0)[:: metric.outputs])


@pytest.mark.parametrize("name", ["optra", "hippo"])
def test_preconditioning_keeps_up_when_the_curvature_moves_to_other_rows(name):
    """Only rows with few entries have a rare outcome, so the columns' means at the start are soon wrong."""
    rng = np.random.default_rng(0)
    features = 1.0 * (rng.random((3000, 210)) < rng.uniform(0, 0.5, (3000, 1)) ** 2)
    target = rng.logistic(size=3000) > features.sum(axis=1)
    task = fedpd.linear_model(features, target, clients=4)
    rounds = [fedpd.solve(task, "ring", name, tol=1e-10, precondition=kind).rounds for kind in (None, "none")]
    assert rounds[0] <= rounds[1]


@pytest.mark.parametrize("name", ["mt_pdhg", "amt_pdhg"])
def test_an_svm_with_the_default_l2_is_libsvms(name):
    rng = np.random.default_rng(3)
    plain = rng.standard_normal((300, 4))
    features, target = (
        (plain + np.array([0, 30, 0, 5])) * [0.1, 1, 10, 3],
        plain.sum(axis=1) + rng.standard_normal(300) > 0,
    )
    result = fedpd.solve(
        fedpd.linear_model(features, target, "svm", intercept="free", clients=4), "star", name, rounds=2000
    )
    theirs = SVC(kernel="linear", tol=1e-7).fit(features - features.mean(axis=0), target)
    assert result.status == "converged"
    np.testing.assert_allclose(result.model["weight"][0], theirs.coef_[0], rtol=0.03)


@pytest.mark.parametrize("options", [{}, {"l1": 0.05}, {"domain": "nonnegative", "radius": 0.2}], ids=str)
@pytest.mark.parametrize("preconditioned", [False, True])
def test_the_hinge_solver_reaches_cvxpys_minimum(options, preconditioned):
    rng = np.random.default_rng(4)
    features, signs = (rng.standard_normal((40, 3)) + 1) * [0.5, 1, 3], rng.choice([-1.0, 1.0], 40)
    keys = {"l2": 0.2, "intercept": "free", "clients": 2, "partition": "contiguous"}
    problem = fedpd.linear_model(features, signs, "svm", **keys, **options).problem
    matrix = np.eye(4)
    if preconditioned:
        found = precondition("centred" if options else "full", problem, network_of("path", 2))
        problem, matrix = found.problem, found.change.forward(torch.eye(4).double()).T.numpy()
    pull, alpha = 0.1 * rng.standard_normal((2, 4)), problem.zeros(20)
    for _ in range(100):
        ours, alpha = problem.minimize_hinge(torch.tensor(pull), 0.3, alpha)
    z = cp.Variable(4)
    w, b = matrix[:3] @ z, matrix[3] @ z
    loss = cp.sum(cp.pos(1 - cp.multiply(signs[20:], features[20:] @ w + b))) / 40 + 0.05 * cp.sum_squares(w)
    loss += options.get("l1", 0) / 2 * cp.norm1(w) - pull[1] @ z + 0.15 * cp.sum_squares(z)
    cp.Problem(cp.Minimize(loss), [w >= 0, cp.norm(w) <= 0.2] if "radius" in options else []).solve("CLARABEL")
    np.testing.assert_allclose(ours[1], z.value, atol=1e-4)


@pytest.mark.parametrize("penalty", ["no penalty", "an l1 block", "l1 as g", "a ridge as f"])
@pytest.mark.parametrize("squared", [True, False])
def test_a_composite_problem_with_columns_from_a_thousandth_to_a_thousand(penalty, squared):
    rng, sizes = np.random.default_rng(0), np.logspace(-3, 3, 6)
    plain = rng.standard_normal((120, 6))
    target = plain @ rng.standard_normal(6) + rng.standard_normal(120)
    task = raw_data.composite(lambda: (plain * sizes, target), squared, penalty)
    result = fedpd.solve(task, "star", "mt_pdhg", rounds=5000)
    u = cp.Variable(7)
    errors, x = plain @ u[:6] + u[6] - target, cp.multiply(u, 1 / np.append(sizes, 1))
    terms = {"no penalty": 0, "a ridge as f": cp.sum_squares(x) / 2}
    loss = (cp.sum_squares(errors) / 2 if squared else cp.norm1(errors)) + terms.get(penalty, 5 * cp.norm1(x))
    assert result.status == "converged"
    assert result.objective == pytest.approx(cp.Problem(cp.Minimize(loss)).solve("CLARABEL"), rel=2e-4)


@pytest.mark.parametrize("cone", ["nonnegative", "zero"])
def test_dpda_tv_needs_few_rounds_for_nearly_parallel_constraints(cone):
    features, target = generated("number", 5, rows=200, width=4)
    clients = [fedpd.LinearClient(features[k::3], target[k::3], weight=1 / 200) for k in range(3)]
    rows = np.diff(np.eye(5)[:4], axis=0)[: 3 if cone == "nonnegative" else 2]
    task = fedpd.consensus(clients, constraints=[[fedpd.Constraint((rows, 0), cone)], [], []])
    result = fedpd.solve(task, named("ring", keep=0.7), "dpda_tv", rounds=400, tol=1e-8)
    sizes = features.std(axis=0)
    u, b = cp.Variable(4), cp.Variable()
    limited = (rows[:, :4] / sizes / np.linalg.norm(rows[:, :4] / sizes, axis=1, keepdims=True)) @ u
    loss = cp.sum_squares((features - features.mean(axis=0)) / sizes @ u + b - target) / 400
    best = cp.Problem(cp.Minimize(loss), [limited <= 0 if cone == "nonnegative" else limited == 0]).solve("CLARABEL")
    assert (result.status, result.objective) == ("converged", pytest.approx(best, rel=1e-5))


@pytest.mark.parametrize("kind", ["auto", "none"])
@pytest.mark.parametrize("name", ["scaffold", "fedpd"])
def test_a_large_site_that_seldom_wakes(name, kind):
    data = named("sites", path=str(CASES / "statistics/rare_big_site"), target="y")
    job = {"problem": "least_squares", "data": data, "topology": "star", "participation": [0.1, 0.9, 0.9, 0.9]}
    result = fedpd.run(job, algorithm=name, precondition=kind, rounds=5000)
    assert result.status == "converged"
    np.testing.assert_allclose(result.model["weight"][0], [1.038, 2.155, 2.962], atol=0.004)


def test_optras_defaults_cost_less_than_the_papers_steps_on_the_parkinsons_data(data_folder):
    from search import DEFAULTS, Goal, attempt

    from fedpd.cli.jobs import composed_job

    goal = Goal("bregman", 1.0, 36_477)  # a run ends at a tenth of this, which is the paper's goal
    run = attempt(composed_job(["experiment=optra_logistic", DEFAULTS]), goal)
    assert run.cost_to(0.1, "cost", "bregman") <= 36_477
