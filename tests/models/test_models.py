"""The answer is the pooled-data one: scikit-learn's, or a published value."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from helpers import named, regression
from sklearn.datasets import load_breast_cancer, load_diabetes, load_iris
from sklearn.linear_model import ElasticNet, Lasso, LinearRegression, LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import nn

import fedpd


def predictions(result, features):
    return (features @ result.model["weight"].numpy().T + result.model["bias"].numpy()).squeeze()


@pytest.mark.parametrize("partition", ["iid", named("dirichlet", alpha=0.1), "quantity", "overlap"], ids=str)
def test_logistic_regression_applies_to_raw_columns(partition):
    features, target = load_breast_cancer(return_X_y=True)
    peer = make_pipeline(StandardScaler(), LogisticRegression(C=1 / 5.69, solver="newton-cholesky", tol=1e-12))
    result = fedpd.run(partition=partition, tol=1e-13)
    np.testing.assert_allclose(
        predictions(result, features), peer.fit(features, target).decision_function(features), atol=1e-3
    )


def test_softmax_regression():
    features, target = load_iris(return_X_y=True)
    peer = LogisticRegression(C=1 / 15, solver="newton-cholesky", tol=1e-12).fit(features, target)
    result = fedpd.solve(fedpd.linear_model(features, target, l2=0.1, clients=3), "ring", "hippo", tol=1e-13)
    np.testing.assert_allclose(result.model["weight"], peer.coef_, atol=1e-4)


@pytest.mark.parametrize(
    ("problem", "peer"),
    [
        ("least_squares", LinearRegression()),
        (named("lasso", l1=2.0), Lasso(2.0, tol=1e-12)),
        (named("elastic_net", l1=1.0, l2=1.0), ElasticNet(2.0, l1_ratio=0.5, tol=1e-12)),
    ],
    ids=str,
)
def test_regressions_with_exact_zeros(problem, peer):
    features, target = load_diabetes(return_X_y=True, scaled=False)
    features = StandardScaler().fit_transform(features)
    result = fedpd.solve(fedpd.linear_model(features, target, problem), algorithm="hippo", tol=1e-13)
    np.testing.assert_allclose(result.model["weight"][0], peer.fit(features, target).coef_, atol=2e-3)
    np.testing.assert_array_equal(result.model["weight"][0] == 0, peer.coef_ == 0)


def test_without_a_reference_the_residual_decides():
    with_it, without = fedpd.run(), fedpd.run(reference="none")
    assert (without.status, without.gap) == ("converged", None)
    assert without.objective == pytest.approx(with_it.reference_objective, rel=1e-6)


def test_sparse_and_dense_features_give_one_model():
    features, target = regression(200, 30)
    features[abs(features) < 2] = 0
    tasks = (fedpd.linear_model(a, target, "least_squares") for a in (features, sp.csr_array(features)))
    torch.testing.assert_close(*(fedpd.solve(task, rounds=30).model for task in tasks))


@pytest.mark.parametrize("sizes", [[20, 20, 20], [5, 45, 10]], ids=["batched", "looped"])
@pytest.mark.parametrize("algorithm", ["optra", "hippo"])
def test_any_module_is_a_client(sizes, algorithm):
    features, target = regression()
    parts, model = np.split(np.arange(60), np.cumsum(sizes)[:-1]), nn.Linear(5, 1)
    clients = [fedpd.Client(model, nn.MSELoss(reduction="sum"), features[p], target[p, None]) for p in parts]
    result = fedpd.solve(clients, nx.path_graph("abc"), algorithm, tol=1e-9)
    model.load_state_dict(result.model)
    np.testing.assert_allclose(model.weight.detach()[0], LinearRegression().fit(features, target).coef_, atol=1e-5)


def test_linear_clients_have_a_reference_and_agree_with_their_forward():
    features, target = regression()
    clients = [fedpd.LinearClient(features[k::3], target[k::3], l2=1.0, weight=1.0) for k in range(3)]
    result = fedpd.solve(clients, "ring", tol=1e-13)
    np.testing.assert_allclose(result.model["weight"][0], Ridge(3.0).fit(features, target).coef_, atol=1e-5)
    for client in clients:
        client.load_state_dict(result.model)
    assert sum(client().item() for client in clients) == pytest.approx(result.objective)


@pytest.mark.parametrize(
    ("line", "optimum", "tol"),
    [
        ("algorithm=optra problem.l2=1e-4 problem.intercept=none data=w8a clients=125", 0.142398590655, 1e-8),
        (
            "algorithm=hippo problem=lasso data=space_ga clients=50 participation=0.5 algorithm.newton_share=0.5",
            0.0119672386646,
            1e-7,
        ),
        (
            "algorithm=id2a problem=elastic_net data=california_housing partition=vertical clients=8 topology=path "
            "problem.intercept=penalized",
            0.299505951422,
            1e-6,
        ),
        (
            "algorithm=amt_pdhg problem=svm problem.radius=5 problem.intercept=none data=w8a data.scale=unit_rows "
            "clients=125 topology=tree",
            0.286927,
            1e-4,
        ),
    ],
    ids=["optra", "hippo", "id2a", "amt_pdhg"],
)
def test_known_optima_on_real_data(cli, data_folder, line, optimum, tol):
    result = cli(f"{line} tol={tol} out=run").result
    assert result["status"] == "converged"
    assert result["reference_objective"] == pytest.approx(optimum, abs=tol / 100)
    assert result["objective"] == pytest.approx(optimum, abs=tol * 3)


@pytest.mark.parametrize(("scale", "l1", "l2"), [(1, 0, 0.01), (1, 0.01, 0.01), (3000, 0, 0), (3000, 0.01, 0)])
def test_the_huber_reference_where_the_loss_is_flat_at_zero(scale, l1, l2):
    (features, target), w, b = load_diabetes(return_X_y=True), cp.Variable(10), cp.Variable()
    features = StandardScaler().fit_transform(features)
    loss = cp.sum(cp.huber(features @ w + b - target, 1 / scale)) * scale**2 / 2 / len(target)
    best = cp.Problem(cp.Minimize(loss / scale + l1 * cp.norm1(w) + l2 * scale / 2 * cp.sum_squares(w))).solve(
        solver="CLARABEL"
    )
    task = fedpd.linear_model(features, scale * target, "huber", l1=l1, l2=l2)
    assert task.reference.objective() == pytest.approx(scale * best, rel=1e-6)


def test_the_reference_with_a_target_of_large_values():
    features, target = regression()
    peer = ElasticNet(0.011, l1_ratio=1 / 11, tol=1e-14).fit(features, 1e6 * target)
    solution = fedpd.linear_model(features, 1e6 * target, "elastic_net").reference.solution()
    np.testing.assert_allclose(solution[:-1], peer.coef_, rtol=1e-6)


@pytest.mark.parametrize("reference", ["auto", "none"])
@pytest.mark.parametrize("spread", [0, 1])
def test_a_large_mean_does_not_hide_the_weights(reference, spread):
    features, target = regression()
    result = fedpd.solve(fedpd.linear_model(features, 1e6 + spread * target, "least_squares"), reference=reference)
    assert result.status == "converged"
    np.testing.assert_allclose(
        result.model["weight"][0], LinearRegression().fit(features, spread * target).coef_, atol=0.03
    )


def test_unscaled_columns_do_not_hide_the_residual():
    features, target = regression()
    task = fedpd.linear_model(features * [1e7, 1, 1, 1, 1], target + 30 * features[:, 0], "least_squares")
    result = fedpd.solve(task, algorithm="optra", reference="none", rounds=500, precondition="none")
    assert (result.residual < 1e-6, result.status) == (True, "round_limit")
    assert "precondition=auto" in result.message


class Distant(nn.Module):
    def __init__(self, center):
        super().__init__()
        self.x, self.center = nn.Parameter(torch.zeros(1)), center

    def forward(self):
        return torch.logaddexp(self.x - self.center, self.center - self.x).sum()


def test_a_module_that_is_flat_at_its_start():
    assert fedpd.solve([Distant(center) for center in (10, 11, 12)], "ring").model["x"] == pytest.approx(11, abs=1e-3)


def test_common_mistakes_are_refused():
    features, target = regression(200)
    with pytest.raises(fedpd.FedpdError, match="least_squares"):
        fedpd.linear_model(features, (1000 * target).round())
    with pytest.raises(fedpd.FedpdError, match="shape of the model's output"):
        fedpd.solve([fedpd.Client(nn.Linear(5, 1), nn.MSELoss(), features, target)])


def test_a_poisson_client_refuses_a_negative_count():
    client = fedpd.LinearClient([[1.0], [2.0], [3.0]], [-1, 2, 5], "poisson")
    with pytest.raises(fedpd.FedpdError, match="needs targets of 0 or more, and one is -1"):
        fedpd.consensus([client, client])
