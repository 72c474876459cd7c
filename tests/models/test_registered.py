"""Problems, terms and losses with options, as plugins, from the command line."""

import json
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import torch
import yaml
from helpers import named, regression, write
from sklearn.datasets import load_diabetes
from sklearn.linear_model import QuantileRegressor, Ridge
from torch.nn.functional import huber_loss

import fedpd
from fedpd.plugin import Loss, losses
from fedpd.runtime.discovery import load_plugins

PLUGIN = """
from dataclasses import dataclass
import numpy, torch, fedpd
from fedpd.plugin import Loss, Positive, Share, losses, problems, terms

@losses.register("quantile")
@dataclass
class Quantile(Loss):
    target, smooth = "number", False
    tau: Share = 0.5
    def value(self, z, y):
        return torch.maximum(self.tau * (y - z), (self.tau - 1) * (y - z))

@losses.register("focal")
@dataclass
class Focal(Loss):
    target, smooth = "class", True
    gamma: float = 2.0
    def value(self, z, y):
        log_p = z.log_softmax(1).gather(1, y[:, None])[:, 0]
        return -((1 - log_p.exp()) ** self.gamma) * log_p

@losses.register("silent")
class Silent(Loss):
    def __init__(self, scale=1.0):
        self.scale = scale
    def value(self, z, y):
        return self.scale * (z - y) ** 2

@terms.register("box")
@dataclass
class Box:
    limit: Positive = 1.0
    def value(self, w):
        return 0
    def prox(self, w, step):
        return w.clamp_(-self.limit, self.limit)

@terms.register("careless")
class Careless:
    def value(self, w):
        return w.abs().sum()
    def prox(self, w, step):
        return w - w.clamp(-1, 1)

@problems.register("my_ridge")
def my_ridge(job, alpha: Positive = 1.0):
    shards = job.data()
    clients = [fedpd.LinearClient(s.features, s.target, l2=alpha / job.clients, weight=1) for s in shards]
    return fedpd.consensus(clients, **job.placement)

@problems.register("own")
def own(job, follow: bool = True, place: bool = True):
    made = job.hosted if follow else range(job.clients // 2 + 1)
    clients = [fedpd.LinearClient([[1.0]], [i], intercept=False) for i in made]
    return fedpd.consensus(clients, **job.placement if place else {})

@problems.register("own_network")
def own_network(job):
    shards = job.data("digits", "class")
    torch.manual_seed(job.seed)
    model, pairs = torch.nn.Linear(64, len(job.classes)), [(s.features, s.target) for s in shards]
    test = job.test.features, job.test.target
    return fedpd.neural(model, torch.nn.CrossEntropyLoss(), pairs, test=test, **job.placement)
"""
A, Y = regression(80, 6)


@pytest.fixture(autouse=True)
def plugin():
    write("mine.py", PLUGIN)
    load_plugins(["mine.py"])


def diabetes():
    features, target = load_diabetes(return_X_y=True, scaled=False)
    return (features - features.mean(axis=0)) / features.std(axis=0), target


QUANTILE = "problem=linear problem.intercept=free"


@pytest.mark.parametrize(
    "line",
    [
        f"{QUANTILE} problem.loss=quantile problem.loss.tau=0.9",
        f"problem.loss.tau=0.9 {QUANTILE} problem.loss=quantile",
        f"{QUANTILE} problem.loss={{name:quantile,tau:0.9}}",
        "--config job.yaml problem.loss.tau=0.9",
        f"{QUANTILE} problem.loss=quantile problem.loss.tau=0.9 plugins=mine.py workers=2",
    ],
)
def test_a_loss_gets_its_options_however_they_are_typed(cli, line):
    write("job.yaml", "problem: {name: linear, intercept: free, loss: {name: quantile, tau: 0.2}}")
    features, target = diabetes()
    errors = target - QuantileRegressor(quantile=0.9, alpha=0).fit(features, target).predict(features)
    result = cli(f"{line} out=run").result
    assert result["status"] == "converged"
    assert result["objective"] == pytest.approx(np.maximum(0.9 * errors, -0.1 * errors).mean(), rel=1e-4)
    assert "quantile(tau=0.9)" in json.loads(Path("run/model.json").read_text())["objective"]


def test_a_sweep_over_a_nested_option_is_reported_and_repeated(cli):
    assert cli("-m problem=logistic problem.term=box problem.term.limit=0.1,0.2 out=sweep").code == 0
    assert cli("report sweep").code == 0
    assert "problem.term.limit=0.2" in Path("sweep/report/summary.csv").read_text()
    first = next(Path("sweep").glob("0*"))
    assert yaml.safe_load((first / "config.yaml").read_text())["problem"]["term"] == {"name": "box", "limit": 0.1}
    again = cli(f"--config {first}/config.yaml out=again").result
    assert again["objective"] == json.loads((first / "result.json").read_text())["objective"]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (named("linear", loss=named("quantile", tau=0.2)), named("linear", loss="quantile")),
        (named("logistic", term=named("box", limit=2)), named("logistic", term="box")),
        (named("neural", loss=named("focal", gamma=1)), named("neural", loss="focal")),
        (named("neural", term="l1"), "neural"),
        (named("my_ridge", alpha=2), "my_ridge"),
    ],
)
def test_other_options_are_another_run(first, second):
    fedpd.run(problem=first, rounds=1, out="run")
    assert fedpd.run(problem=first, rounds=2, out="run", resume=True).rounds >= 1
    with pytest.raises(fedpd.FedpdError, match="the data have changed, or the problem"):
        fedpd.run(problem=second, out="run", resume=True)


def optimum(loss, term, a=A, l2=0.0):
    w, b, signs = cp.Variable(a.shape[1]), cp.Variable(), np.sign(Y[: len(a)] - 1)
    z = a @ w + b
    each = {
        "least_squares": cp.square(z - Y[: len(a)]) / 2,
        "logistic": cp.logistic(-cp.multiply(signs, z)),
        "svm": cp.pos(1 - cp.multiply(signs, z)),
    }
    groups = 0.3 * sum(cp.norm(w[k : k + 4]) for k in range(0, a.shape[1], 4))
    value = cp.sum(each[loss]) / len(a) + l2 / 2 * cp.sum_squares(w) + (0 if term == "box" else groups)
    cp.Problem(cp.Minimize(value), [cp.abs(w) <= 0.3] * (term == "box")).solve("CLARABEL")
    choice = named("box", limit=0.3) if term == "box" else named("group_lasso", weight=0.3, size=4)
    target = Y[: len(a)] if loss == "least_squares" else signs
    return fedpd.linear_model(a, target, loss, term=choice, l2=l2, intercept="free", clients=5), value.value


@pytest.mark.parametrize("reference", ["auto", "none"])
@pytest.mark.parametrize("term", ["box", "group_lasso"])
@pytest.mark.parametrize(
    ("loss", "algorithm"),
    [("least_squares", each) for each in ("auto", "nids", "hippo", "admm", "ef21", "proxskip")]
    + [("logistic", "auto"), ("logistic", "extra"), ("svm", "auto")],
)
def test_a_term_gives_cvxpys_optimum_with_a_proof(loss, algorithm, term, reference):
    task, best = optimum(loss, term, l2=0.01 * (loss == "svm"))
    result = fedpd.solve(task, "ring", algorithm, reference=reference)
    assert result.status == "converged"
    assert -1e-7 * best <= result.objective - best <= result.excess + 1e-7 * best <= 1.1 * result.tol * best * 10


@pytest.mark.parametrize("term", ["box", "group_lasso"])
@pytest.mark.parametrize("kind", ["more columns than rows", "a twin", "uneven units", "a shift"])
def test_a_term_on_hard_columns_is_right_or_not_called_converged(kind, term):
    a = {
        "more columns than rows": regression(20, 40)[0],
        "a twin": np.hstack([A, A[:, :1]]),
        "uneven units": A * 10.0 ** np.arange(-3, 3),
        "a shift": A + 1000,
    }[kind]
    task, best = optimum("least_squares", term, a)
    for algorithm, rounds in (("newton", 30), ("nids", 300)):
        result = fedpd.solve(task, "ring", algorithm, rounds=rounds, reference="none")
        assert result.status == "converged" or algorithm == "nids" or kind == "uneven units"
        assert result.status != "converged" or result.objective <= best + 1e-5 * max(best, 1e-3)


def test_a_term_on_a_network_is_a_plain_proximal_gradient_loop():
    model, inputs, targets = torch.nn.Linear(6, 1).double(), torch.tensor(A), torch.tensor(Y)[:, None]
    shards = list(zip(inputs.split([10, 30, 40]), targets.split([10, 30, 40]), strict=True))
    task = fedpd.neural(model, torch.nn.MSELoss(), shards, term=named("l1", weight=0.8), dtype="float64")
    result = fedpd.solve(task, "star", named("ef21", step_size=0.05, batch_size=40), rounds=30)
    for _ in range(30):
        slopes = torch.autograd.grad((model(inputs) - targets).square().mean(), list(model.parameters()))
        for parameter, slope in zip(model.parameters(), slopes, strict=True):
            parameter.data = torch.nn.functional.softshrink(parameter.data - 0.05 * slope, 0.05 * 0.8)
    torch.testing.assert_close(result.model, model.state_dict())
    size = sum(each.abs().sum() for each in model.parameters())
    assert result.objective == pytest.approx(((model(inputs) - targets).square().mean() + 0.8 * size).item())


def test_losses_on_networks(cli):
    job = {"rounds": 3, "dtype": "float64"}
    plain, focal = (
        fedpd.run(job, problem=named("neural", loss=each)) for each in ("cross_entropy", named("focal", gamma=0))
    )
    torch.testing.assert_close(focal.model, plain.model)
    plain, signs = (
        fedpd.run(job, data="breast_cancer", problem=named("neural", loss=each), out=each)
        for each in ("cross_entropy", "logistic")
    )
    torch.testing.assert_close(signs.model, plain.model)
    rows = np.random.default_rng(0).random((3, 30))
    np.testing.assert_allclose(
        fedpd.predict("logistic", rows).iloc[:, 1:], fedpd.predict("cross_entropy", rows).iloc[:, 1:]
    )

    np.savetxt("table.csv", np.column_stack([A, Y]), delimiter=",", header="a,b,c,d,e,f,y", comments="")
    line = (
        "problem=neural problem.hidden=[] problem.loss=quantile problem.loss.tau=0.8 data.path=table.csv data.target=y"
    )
    assert cli(f"{line} clients=2 out=run").code == 0
    assert (fedpd.predict("run", A)["prediction"] > Y).mean() == pytest.approx(0.8, abs=0.08)


@pytest.mark.parametrize("more", ["clients=7 partition=quantity", "workers=3 plugins=mine.py"])
def test_a_registered_problem_follows_the_job(cli, more):
    features, target = diabetes()
    assert cli(f"problem=my_ridge problem.alpha=30 {more} out=run").result["status"] == "converged"
    np.testing.assert_allclose(torch.load("run/model.pt")["weight"][0], Ridge(30).fit(features, target).coef_)
    assert len(json.loads(Path("run/model.json").read_text())["spread"]) == 10
    assert "cannot" not in cli("list problem").err
    assert "problem.alpha=1.0" in cli("list problem").out


def test_a_registered_problem_on_a_file_for_each_site_and_on_a_network(cli):
    for site in range(3):
        np.savetxt(f"s{site}.csv", np.column_stack([A, Y])[site::3], delimiter=",", header="a,b,c,d,e,f,y", comments="")
    assert cli("problem=my_ridge 'data.path=s*.csv' data.target=y data.scale=none out=run").result["clients"] == 3
    np.testing.assert_allclose(torch.load("run/model.pt")["weight"][0], Ridge(1).fit(A, Y).coef_)
    assert cli("problem=own_network data.test_share=0.2 rounds=30 out=net").result["test"]["accuracy"] > 0.85


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("problem=own problem.follow=false clients=5", "made 3 clients, not 5"),
        ("problem=own problem.follow=false", "made 6 clients, not 10"),
        ("problem=linear problem.loss=quantile loss.tau=0.2", "Did you mean 'problem.loss.tau'"),
        ("problem=own problem.place=false dtype=float32", "job.placement"),
        ("problem=own problem.place=false workers=2 plugins=mine.py", "job.placement"),
        ("problem=own data=digits", "makes its own data"),
        ("problem=own partition=dirichlet", "makes its own data"),
        ("problem=my_ridge partition=vertical", "split by rows"),
        ("problem=my_ridge problem.alpha=-1", "problem.alpha must be a number above 0"),
        ("problem=linear problem.loss=quantile problem.loss.tau=2", "problem.loss.tau must be a number from 0 to 1"),
        ("problem=linear problem.loss=quantile problem.loss.tua=0.2", "Did you mean 'tau'"),
        ("problem=linear problem.loss=silent problem.loss.scale=2", "must declare `target"),
        ("problem=neural problem.loss=silent", "`smooth = True` or False"),
        ("problem=neural problem.loss=hinge data=digits", "needs two classes"),
        ("problem=neural problem.loss.gamma=1", "unknown option"),
        ("problem=linear problem.loss=focal", "needs problem=neural"),
        ("problem.term.weight=1", "needs a choice"),
        ("problem.term=careless", "does not fit its value"),
        ("problem=lasso problem.term=box", "cannot go with l1"),
        ("problem=nonneg_regression problem.term=box", "constraints"),
        ("problem.term=box partition=vertical", "without problem.term"),
        ("problem.term=box algorithm=optra", "another proximal term"),
        ("problem.term=box algorithm=nids precondition=full", "needs precondition=centred"),
        ("problem=neural problem.term=l1 algorithm=fedavg", "These fit: ef21, proxskip"),
    ],
)
def test_what_cannot_be_honoured_is_refused(cli, line, words):
    done = cli(line)
    assert (done.code, words in done.err) == (2, True), done.err


def test_a_loss_that_declares_nothing_works_as_in_the_first_release():
    assert fedpd.run(problem=named("linear", loss="silent")).status == "converged"


def test_a_wrong_projection_that_the_first_trials_miss_is_not_called_converged():
    def rescaled(radius):
        return SimpleNamespace(value=lambda w: 0, prox=lambda w, step: w * (radius / w.abs().sum()).clamp(max=1))

    clients = [fedpd.LinearClient(A[k::2], 1e5 * Y[k::2]) for k in range(2)]
    with pytest.raises(fedpd.FedpdError, match="does not fit its value"):
        fedpd.consensus(clients, term=rescaled(1.0))
    result = fedpd.solve(fedpd.consensus(clients, term=rescaled(1e5)), "path", rounds=20)
    assert (result.status, result.excess) == ("round_limit", None)
    assert "a prox of yours does not fit its value" in result.message


class Regression(torch.nn.Module):
    def __init__(self, loss):
        super().__init__()
        self.w, self.loss = torch.nn.Parameter(torch.zeros(6)), loss

    def forward(self):
        return self.loss(torch.tensor(A) @ self.w - 10 * torch.tensor(Y), self.w)


def test_modules_that_are_cut_from_autograd_or_not_convex_get_no_bound():
    detached, cauchy, plain = (
        fedpd.solve([Regression(loss)] * 2, "path", rounds=60)
        for loss in (
            lambda errors, w: errors.square().mean() + w.detach().square().sum(),
            lambda errors, w: (errors / 2).square().log1p().mean(),
            lambda errors, w: errors.square().mean() + w.square().sum(),
        )
    )
    assert (detached.status, detached.excess, "cut off from autograd" in detached.message) == (
        "round_limit",
        None,
        True,
    )
    assert (cauchy.excess, "not convex" in cauchy.message) == (None, True)
    assert (plain.status, plain.message, plain.excess < 1e-9) == ("converged", None, True)


def huber(name, **members):
    right = {
        "target": "number",
        "smooth": True,
        "value": lambda self, z, y: huber_loss(z, y, reduction="none", delta=30),
    }
    losses.register(name)(type("Huber", (Loss,), right | members))
    return named("linear", loss=name, l2=0.1)


@pytest.mark.parametrize("partition", ["iid", "vertical"])
def test_a_wrong_derivative_is_not_called_converged_unless_it_is_wrong_only_far_away(partition):
    slopes = {
        "unclamped": lambda self, z, y: z - y,
        "doubled": lambda self, z, y: 2 * (z - y).clamp(-30, 30),
        "far_away": lambda self, z, y: (z - y).clamp(-30, 30) + (z - y - 2000).relu(),
    }
    job = {"partition": partition, "clients": 2, "rounds": 60}
    results = [fedpd.run(job, problem=huber(name, derivative=slope)) for name, slope in slopes.items()]
    assert [each.status for each in results] == ["round_limit", "round_limit", "converged"]
    assert ["values contradict" in each.message for each in results] == [True, True, False]
    assert all("does not fit its value everywhere" in each.message for each in results)


def test_a_loss_that_takes_its_own_mean_is_refused():
    with pytest.raises(fedpd.FedpdError, match="a value for each row"):
        fedpd.run(problem=huber("mean", value=lambda self, z, y: (z - y).square().mean()))


def test_a_loss_that_ignores_small_errors_is_not_taken_for_one_of_margins():
    members = {"target": "number", "smooth": False, "value": lambda self, z, y: ((z - y).abs() - 10).relu()}
    losses.register("tube")(type("Tube", (Loss,), members))
    assert fedpd.run(problem=named("linear", loss="tube", l2=0.01)).status == "converged"
