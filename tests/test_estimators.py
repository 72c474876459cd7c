"""The scikit-learn estimators, against scikit-learn's own."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers import regression
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, LeaveOneGroupOut
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator

from fedpd import FederatedClassifier, FederatedRegressor, FedpdError

X, Y = regression(90, 4)
WEIGHTS, SITES = np.random.default_rng(1).uniform(0.2, 3, 90), np.repeat(["x", "y", "z"], [50, 25, 15])
LABELS = np.array(["b", "a", "c"])[np.digitize(Y, np.quantile(Y, [0.5, 0.8]))]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [FederatedClassifier(), FederatedRegressor()], ids=["classifier", "regressor"])
def test_every_check_of_scikit_learn_passes(estimator, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # or scikit-learn skips a check
    results = check_estimator(estimator, on_fail=None)
    unpassed = {each["check_name"]: repr(each["exception"]) for each in results if each["status"] != "passed"}
    assert (unpassed, len(results) > 50) == ({}, True)
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


@pytest.mark.parametrize("class_weight", [None, "balanced", {"a": 4}])
@pytest.mark.parametrize("labels", [LABELS, np.where(LABELS == "a", "a", "b")], ids=["three", "two"])
def test_the_classifier_is_logistic_regression(labels, class_weight):
    ours = FederatedClassifier(l2=0.05, class_weight=class_weight).fit(sp.csr_array(X), labels, WEIGHTS, SITES)
    weights = WEIGHTS * np.where((labels == "a") & isinstance(class_weight, dict), 4, 1)
    if class_weight == "balanced":
        weights *= WEIGHTS.sum() / len({*labels}) / pd.Series(WEIGHTS).groupby(labels).transform("sum").to_numpy()
    peer = linear_model.LogisticRegression(C=1 / (0.05 * weights.sum()), solver="newton-cg", tol=1e-12)
    peer.fit(X, labels, weights)
    np.testing.assert_allclose(ours.coef_, peer.coef_, atol=1e-8)
    np.testing.assert_allclose(ours.predict_proba(X), peer.predict_proba(X), atol=1e-8)
    assert (ours.predict(X) == peer.predict(X)).all() and ours.result_.clients == 3


@pytest.mark.parametrize(
    ("ours", "peer"),
    [
        (FederatedRegressor(fit_intercept=False), linear_model.LinearRegression(fit_intercept=False)),
        (FederatedRegressor(l1=0.2, l2=0.2), linear_model.ElasticNet(alpha=0.4, tol=1e-14)),
        (
            FederatedRegressor("poisson", l2=0.1),
            linear_model.PoissonRegressor(alpha=0.1, solver="newton-cholesky", tol=1e-12),
        ),
        (
            FederatedRegressor({"name": "glm", "family": "gamma"}, scale="standard"),
            linear_model.GammaRegressor(alpha=0, solver="newton-cholesky", tol=1e-12),
        ),
    ],
)
def test_the_regressor_is_its_pooled_peer(ours, peer):
    y = np.exp(Y / 3)
    np.testing.assert_allclose(ours.fit(X, y, WEIGHTS, SITES).predict(X), peer.fit(X, y, WEIGHTS).predict(X), atol=1e-7)


def test_a_grid_search_over_a_pipeline_leaves_out_one_site_at_a_time():
    def search(model, grid, **fit):
        found = GridSearchCV(make_pipeline(StandardScaler(), model), grid, cv=LeaveOneGroupOut())
        return found.fit(X, Y, groups=SITES, **fit)

    ours = search(FederatedRegressor(), {"federatedregressor__l1": [0.01, 0.5]}, federatedregressor__sites=SITES)
    peer = search(linear_model.Lasso(tol=1e-14), {"lasso__alpha": [0.01, 0.5]})
    np.testing.assert_allclose(ours.cv_results_["mean_test_score"], peer.cv_results_["mean_test_score"])
    assert ours.best_estimator_[-1].result_.clients == 3


def test_the_result_has_the_table_under_the_columns_names():
    model = FederatedRegressor().fit(pd.DataFrame(X, columns=[*"pqrs"]), Y)
    table = model.result_.coefficients
    assert table.term.tolist() == [*"pqrs", "(intercept)"] and (table.std_error > 0).all()


def test_a_fit_that_is_no_optimum_is_not_passed_off_as_one():
    with pytest.warns(ConvergenceWarning, match="has not converged in 2 rounds"):
        FederatedRegressor(algorithm="extra", max_iter=2).fit(X, Y)
    with pytest.raises(ValueError, match="separation"):
        FederatedClassifier(l2=0).fit(X, X[:, 0] > 0)
    assert not hasattr(FederatedClassifier("svm"), "predict_proba")


@pytest.mark.parametrize(
    ("model", "keys", "words"),
    [
        (FederatedRegressor("logistic"), {}, "is for a FederatedClassifier"),
        (FederatedRegressor("neural"), {}, "unknown option|no linear model"),
        (FederatedRegressor(), {"sites": SITES[1:]}, "there are 90 rows"),
        (FederatedRegressor(), {"sample_weight": -WEIGHTS}, "0 or more"),
        (FederatedRegressor(n_clients=5), {"sites": SITES}, "3 clients, not 5"),
    ],
)
def test_refusals_are_value_errors_too(model, keys, words):
    with pytest.raises(FedpdError, match=words) as caught:
        model.fit(X, Y, **keys)
    assert isinstance(caught.value, ValueError)


def test_scikit_learn_is_imported_only_when_an_estimator_is():
    code = "import sys, fedpd; assert 'sklearn' not in sys.modules; fedpd.FederatedRegressor; sys.modules['sklearn']"
    subprocess.run([sys.executable, "-c", code], check=True)
