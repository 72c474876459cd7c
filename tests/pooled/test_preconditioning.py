import numpy as np
import pytest
import yaml
from helpers import named, regression
from sklearn.linear_model import Lasso, LinearRegression
from torch import nn

import fedpd
from fedpd.runtime.workers import in_threads

SIZES = np.logspace(0, 7, 5)


def weights(result):
    return result.model["weight"][0].numpy()


@pytest.mark.parametrize("kind", ["diagonal", "centred", "full"])
@pytest.mark.parametrize("algorithm", ["optra", "mt_pdhg", "dpda", "extra", "hippo", "scaffold", "lbfgs", "newton"])
def test_columns_whose_sizes_differ_by_1e7(algorithm, kind):
    features, target = regression(200)
    task = fedpd.linear_model(features * SIZES, target, "least_squares", clients=4)
    result = fedpd.solve(task, "ring", algorithm, precondition=kind, rounds=2000)
    assert result.status == "converged"
    np.testing.assert_allclose(weights(result) * SIZES, LinearRegression().fit(features, target).coef_, atol=0.005)


def test_it_is_suggested_at_the_round_limit():
    features, target = regression(200)
    task = fedpd.linear_model(features * SIZES, target, "least_squares")
    result = fedpd.solve(task, "ring", "optra", rounds=300, precondition="none")
    assert (result.status, "precondition=auto" in result.message) == ("round_limit", True)


def test_correlated_columns_take_a_tenth_of_the_rounds_and_exchanges():
    features, target = regression(1000, 20)
    task = fedpd.linear_model(features[:, :1] + 0.1 * features, target, "least_squares")
    plain, white = (fedpd.solve(task, algorithm="optra", precondition=kind) for kind in ("none", "full"))
    assert (plain.status, white.status) == ("converged", "converged")
    assert 10 * white.rounds <= plain.rounds
    assert 10 * white.communication["exchanges"] <= plain.communication["exchanges"]


def test_its_sum_is_metered():
    task = fedpd.linear_model(*regression(), "least_squares", clients=4)
    plain, white = (fedpd.solve(task, "star", "extra", precondition=kind, rounds=0) for kind in ("none", "full"))
    assert white.communication["bytes"] - plain.communication["bytes"] == 3 * 8 * (21 + 6 + 6 + 2 + 36)
    assert white.oracles["hessian"] == 4


@pytest.mark.parametrize("algorithm", ["hippo", "nids", "mt_pdhg"])
def test_an_l1_term_stays_the_same_term(algorithm):
    features, target = regression(200)
    features = features * np.logspace(-2, 2, 5)
    task = fedpd.linear_model(features, target, "lasso", l1=0.1, clients=4)
    result, peer = fedpd.solve(task, "ring", algorithm, precondition="diagonal"), Lasso(0.1, tol=1e-14)
    assert result.status == "converged"
    np.testing.assert_allclose(weights(result), peer.fit(features, target).coef_, rtol=0.01, atol=1e-3)
    assert (peer.coef_ == 0).any()


@pytest.mark.parametrize("reference", ["auto", "none"])
@pytest.mark.parametrize("limit", [(np.eye(6)[4], 0.0), lambda x: x[4:5]], ids=["affine", "function"])
def test_constraints_stay_the_same_constraints(limit, reference):
    features, target = regression(200)
    target, sizes = target + 5 * features[:, 4], SIZES[::-1]
    clients = [fedpd.LinearClient(features[k::2] * sizes, target[k::2]) for k in range(2)]
    task = fedpd.consensus(clients, constraints=[[fedpd.Constraint(limit)], []])
    result = fedpd.solve(task, "ring", "dpda_tv", precondition="full", reference=reference, rounds=5000)
    assert result.status == "converged"
    best = LinearRegression().fit(features[:, :4], target).coef_
    np.testing.assert_allclose(weights(result) * sizes, [*best, 0], atol=0.02)


def test_modules_and_their_start():
    (features, target), model = regression(200), nn.Linear(5, 1).double()
    clients = [fedpd.Client(model, nn.MSELoss(), features[k::2] * SIZES, target[k::2, None]) for k in range(2)]
    start = fedpd.solve(clients, "ring", "optra", precondition="full", rounds=0)
    np.testing.assert_allclose(weights(start), model.weight.detach()[0], rtol=1e-6)
    result = fedpd.solve(clients, "ring", "optra", precondition="full", rounds=500)
    np.testing.assert_allclose(weights(result) * SIZES, LinearRegression().fit(features, target).coef_, atol=0.005)


def test_a_run_resumes_on_other_ranks_and_keeps_its_kind(cli):
    def work(transport, rounds=30, **options):
        features, target = regression(100)
        features = np.column_stack([features, features[:, 0], np.zeros(100)])
        task = fedpd.linear_model(features, np.sign(target), l2=0.1, transport=transport)
        return fedpd.solve(task, "ring", "extra", rounds=rounds, tol=0, **{"precondition": "full"} | options)

    work(None, 10, out="run")
    resumed = in_threads(lambda transport: work(transport, out="run", resume=True), 3)
    np.testing.assert_allclose(weights(resumed), weights(work(None)), atol=1e-10)
    with pytest.raises(fedpd.FedpdError, match="the precondition cannot change"):
        work(None, 40, out="run", resume=True, precondition="none")
    assert work(None, 40, out="run", resume=True, precondition=None).rounds == 40
    cli("participation=0.5 rounds=3 out=asleep")
    assert yaml.safe_load(cli("--cfg --config asleep/config.yaml").out)["precondition"] == "full"
    assert "converged" in cli("resume asleep rounds=1000").out


@pytest.mark.parametrize(
    ("job", "words"),
    [
        ({"problem": named("svm", l1=0.01)}, "needs precondition=centred"),
        ({"problem": named("logistic", radius=1)}, "radius or simplex"),
        ({"partition": "vertical", "problem": "lasso"}, "an l1 term or bounds need precondition=centred"),
        ({"problem": "mpc"}, "takes precondition=diagonal"),
    ],
)
def test_what_cannot_be_honoured_is_refused(job, words):
    with pytest.raises(fedpd.FedpdError, match=words):
        fedpd.run(job, precondition="full")
