"""The bound from one Newton step at the model itself."""

import cvxpy
import numpy as np
import pytest

import fedpd
from fedpd.pooled.objective import PooledObjective
from fedpd.pooled.optimum import excess_at


def study(problem, seed=0, rows=400):
    rng = np.random.default_rng(seed)
    features = rng.standard_normal((rows, 4)) + rng.standard_normal((rows, 1))
    z = features @ [0.5, -0.5, 0.2, 0]
    draws = rng.random(rows) < 1 / (1 + np.exp(-z)), rng.poisson(np.exp(z)), z + rng.standard_normal(rows)
    return features, 1.0 * draws[["logistic", "poisson", "lasso"].index(problem)]


@pytest.mark.parametrize("l1", [0, 0.02])
@pytest.mark.parametrize("problem", ["logistic", "poisson", "lasso"])
def test_it_lies_above_the_true_excess_and_near_it(problem, l1):
    (features, y), x, rng = study(problem), cvxpy.Variable(5), np.random.default_rng(0)
    z = features @ x[:4] + x[4]
    losses = {"logistic": cvxpy.logistic(z), "poisson": cvxpy.exp(z), "lasso": (z**2 + y**2) / 2}[problem]
    pooled = cvxpy.Problem(cvxpy.Minimize(cvxpy.mean(losses - cvxpy.multiply(y, z)) + l1 * cvxpy.norm1(x[:4])))
    best = pooled.solve(solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    form, optimum = fedpd.linear_model(features, y, problem, l1=l1, l2=0).problem, x.value.copy()
    pool = PooledObjective(form.losses.pooled, form.regularizer)
    for _ in range(10):
        x.value = optimum + 1e-4 * rng.uniform(-1, 1, 5)
        true = pooled.objective.value - best
        assert true <= excess_at(pool, x.value)[0] <= 5 * true
    assert (excess_at(pool, optimum + 0.1) is None) == (problem != "lasso")  # too far for the curvature to hold


def test_it_spares_the_search_for_the_optimum(monkeypatch):
    monkeypatch.setattr("fedpd.pooled.certificate.find_optimum", None)
    result = fedpd.solve(fedpd.linear_model(*study("poisson"), "poisson"), tol=1e-8, reference="none")
    assert result.status == "converged" and result.excess < 1e-14


@pytest.mark.parametrize("problem", ["logistic", "poisson"])
@pytest.mark.parametrize("algorithm", ["newton", "lbfgs"])
@pytest.mark.parametrize("hidden", [False, True], ids=["by one column", "by a difference of two"])
def test_a_few_separated_rows_are_not_overlooked(problem, algorithm, hidden):
    features, y = study(problem, rows=5000)
    rare, y[:2] = np.arange(5000) < 2, 0
    task = fedpd.linear_model(np.column_stack([features, rare + hidden * features[:, 0]]), y, problem, l2=0)
    for tol in (1e-2, 1e-5, 1e-9):
        assert fedpd.solve(task, algorithm=algorithm, tol=tol, reference="none", rounds=300).status != "converged"


def test_a_shift_of_all_classes_counts():
    rng = np.random.default_rng(0)
    features = rng.standard_normal((600, 4))
    labels = (features @ rng.standard_normal((4, 3)) + rng.gumbel(size=(600, 3))).argmax(1)
    task = fedpd.linear_model(features, labels, l2=1e-6)
    pool, best = PooledObjective(task.problem.losses.pooled, task.problem.regularizer), task.reference.optimum()
    shifted = best.x + rng.standard_normal(5).repeat(3)
    assert excess_at(pool, shifted)[0] == pytest.approx(pool.objective(shifted) - best.objective, rel=1e-3)


def test_a_slow_method_whose_gradient_still_falls_needs_no_search_either(monkeypatch):
    monkeypatch.setattr("fedpd.pooled.certificate.find_optimum", None)
    task = fedpd.linear_model(*study("logistic"), clients=12)
    result = fedpd.solve(task, "ring", "nids", tol=1e-8, reference="none")
    assert (result.status, result.rounds > 40) == ("converged", True)
