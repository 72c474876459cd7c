"""iD2A and its baselines."""

from dataclasses import replace
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import named, network_of, regression
from sklearn.linear_model import PoissonRegressor

import fedpd
from fedpd.algorithms.base import algorithms
from fedpd.models.catalog import Setting, problems
from fedpd.network.topologies import build_graph
from fedpd.plugin import Loss, losses
from fedpd.pooled.party_scaling import scale_parties
from fedpd.runtime.job import JobConfig
from fedpd.runtime.run import Run
from fedpd.runtime.workers import in_threads
from fedpd.transport.base import Transport

A, Y = regression(30, 7)
W = cp.Variable(8)
Z = np.column_stack([A, np.ones(30)]) @ W
COUNTS = np.floor(np.exp(Y / 3))
VERTICAL = {
    "elastic_net": ({"l1": 0.2}, Y, cp.sum_squares(Z - Y) / 2 + 6 * cp.norm1(W[:7]), []),
    "least_squares": ({"domain": "nonnegative"}, Y, cp.sum_squares(Z - Y) / 2, [W[:7] >= 0]),
    "huber": ({"delta": 0.5}, Y, cp.sum(cp.huber(Z - Y, 0.5)) / 2, []),
    "logistic": ({}, np.sign(Y), cp.sum(cp.logistic(-cp.multiply(np.sign(Y), Z))), []),
    "poisson": ({}, COUNTS, cp.sum(cp.exp(Z)) - COUNTS @ Z, []),
    "nonneg_regression": ({}, Y, cp.sum_squares(Z - Y) / 2, [Z >= 0]),
}
PRECISE = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
SPLIT = named("vertical", widths=[1, 3, 2, 1])


def flat(result):
    return torch.cat([tensor.flatten() for tensor in result.model.values()]).numpy()


@pytest.mark.parametrize("name", VERTICAL)
@pytest.mark.parametrize(("topology", "workers"), [("star", 1), ("complete", 1), ("path", 2)])
def test_vertical_models_equal_cvxpy(name, topology, workers):
    options, target, loss, constraints = VERTICAL[name]
    best = cp.Problem(cp.Minimize(loss / 30 + 0.25 * cp.sum_squares(W[:7])), constraints).solve(
        solver="CLARABEL", **PRECISE
    )
    if name == "poisson":  # Clarabel's exponential cone gives only six digits
        peer = PoissonRegressor(alpha=0.5, solver="newton-cholesky", tol=1e-12).fit(A, target)
        W.value = np.append(peer.coef_, peer.intercept_)

    def work(transport):
        task = fedpd.linear_model(A, target, name, partition=SPLIT, l2=0.5, transport=transport, **options)
        return fedpd.solve(task, topology, "id2a", reference="none", tol=1e-8)

    result = in_threads(work, 2) if workers > 1 else work(None)
    assert result.status == "converged"
    assert result.objective == pytest.approx(best, rel=1e-6)
    assert np.linalg.norm(flat(result) - W.value) <= 1e-6 * np.linalg.norm(W.value)
    assert all(constraint.dual_value.max() > 1e-3 for constraint in constraints)


def test_poisson_by_rows_equals_scikit_learn():
    peer = PoissonRegressor(alpha=1 / len(A), solver="newton-cholesky", tol=1e-12).fit(A, COUNTS)
    result = fedpd.solve(fedpd.linear_model(A, COUNTS, "poisson", clients=3), tol=1e-13)
    np.testing.assert_allclose(result.model["weight"][0], peer.coef_, atol=1e-5)


@pytest.mark.parametrize(
    "problem", ["resource_allocation", named("resource_allocation", form="energy"), named("mpc", horizon=4)], ids=str
)
@pytest.mark.parametrize(
    ("topology", "algorithm", "workers"),
    [("path", "mid2a", 1), ("star", "id2a", 1), ("complete", "id2a", 1), ("complete", "id2a", 2)],
)
def test_resources_and_control(problem, topology, algorithm, workers):
    def work(transport):
        task = problems.build(problem).build(Setting(clients=5, transport=transport))
        job = JobConfig.of({"algorithm": algorithm, "topology": topology, "tol": 1e-9, "metrics": ["distance"]})
        run = Run(job, transport, task=task)
        return run.run(), run.state

    result, state = in_threads(work, 2) if workers > 1 else work(Transport())
    assert result.status == "converged"
    assert result.extras["distance"] < 1e-6
    assert state.lam[0, -4:].abs().max() > 1e-2  # a limit binds


def test_control_from_a_file_equals_cvxpy_on_the_dynamics(cli):
    a, b, start = np.array([[1, 0.5], [0, 0.9]]), np.array([[0.1], [0.5]]), np.array([[-3.0, 0], [-2, 1]])
    np.savez("carts.npz", A=[a, a.T], B=b, x0=start, use=[[1.0]], limit=[0.5], u_lower=-1)
    u, cost = cp.Variable((2, 3)), 0
    for own, x, inputs in zip([a, a.T], start, u, strict=True):
        for k in range(3):
            x = own @ x + b[:, 0] * inputs[k]
            cost += (cp.sum_squares(x) + inputs[k] ** 2) / 2
    best = cp.Problem(cp.Minimize(cost), [cp.sum(u, axis=0) <= 0.5, u >= -1]).solve(solver="CLARABEL")
    assert cli("problem=mpc problem.horizon=3 data.path=carts.npz out=run").result["objective"] == pytest.approx(
        best, rel=2e-6
    )


def equality(width):
    rng = np.random.default_rng(0)
    parties = [
        fedpd.Party(rng.standard_normal((3, width)), rng.uniform(1, 3, width), rng.standard_normal(width))
        for _ in range(4)
    ]
    return fedpd.coupled(parties, low=1, high=1)


def ridge():
    return fedpd.linear_model(A, Y, "least_squares", partition=SPLIT, l2=1.0, intercept="penalized")


def test_the_cases_of_table_ii_are_recognised():
    logistic = fedpd.linear_model(A, np.sign(Y), partition=SPLIT, intercept="penalized")
    cases = [
        fedpd.solve(task, "path", "id2a", rounds=0, precondition="none").hyperparameters["case"]
        for task in (ridge(), equality(6), equality(1), logistic)
    ]
    assert cases == [1, 2, 3, None]


@pytest.mark.parametrize("subsolver", ["idapg", "scaled", "lpd", "pdpg", "apdg"])
@pytest.mark.parametrize(
    "options",
    [{}, {"rho": 0}, {"rho": 5.0, "schedule": "general"}, {"accuracy": "theorem", "schedule": "strongly_convex"}],
    ids=str,
)
def test_every_subsolver_and_schedule(subsolver, options):
    assert (
        fedpd.solve(ridge(), "path", named("id2a", subsolver=subsolver, **options), rounds=1000).status == "converged"
    )


@pytest.mark.parametrize("options", [{"subsolver": "apdg"}, {"rho": 0}], ids=str)
def test_full_row_rank_stands_in_for_strong_concavity(options):
    assert fedpd.solve(equality(12), "path", named("id2a", **options), rounds=1000).status == "converged"


def test_rho_0_has_one_exchange_a_round():
    keys = {"algorithm": named("id2a", rho=0), "precondition": "none", "tol": 0}
    few, more = (fedpd.solve(ridge(), "path", rounds=n, **keys) for n in (2, 12))
    assert more.communication["exchanges"] - few.communication["exchanges"] == 10


@pytest.mark.parametrize(
    ("variant", "exchanges"), [("extra", 1), ("exact_diffusion", 1), ("atc_tracking", 2), ("i", 2), ("ii", 2)]
)
def test_npga_equals_its_matrix_form(variant, exchanges):
    task, graph, one = equality(2), build_graph("ring", 4, 0), torch.eye(4, dtype=torch.float64)
    m, problem = torch.tensor(graph.gossip.toarray()) / 2, task.problem
    p, c, d = {
        "extra": (m / 2, m / 2, one),
        "exact_diffusion": (m / 2, 0 * m, one - m / 2),
        "atc_tracking": (m @ m, m, one - m),
        "i": (m, 0 * m, (one - m) @ (one - m)),
        "ii": (m, m, one - m),
    }[variant]
    x, lam, u = problem.zeros(), problem.zeros(3), problem.zeros(3)
    for _ in range(20):
        x = x - 0.1 * (problem.gradient(x) + problem.adjoint(lam))
        v = lam - c @ lam - u + 0.05 * problem.forward(x)
        u, lam = u + 0.5 * p @ v, d @ v - 0.05 / 4
    method = replace(algorithms.build(named("npga", variant=variant)), alpha=0.1, beta=0.05)
    result, idle = (fedpd.solve(task, "ring", method, rounds=n, tol=0) for n in (20, 0))
    torch.testing.assert_close(result.model["x"], x.flatten())
    assert result.communication["exchanges"] - idle.communication["exchanges"] == 20 * exchanges
    assert result.oracles["A"] == result.oracles["B"] == 20 * 4


@pytest.mark.parametrize(("name", "optimum"), [("elastic_net", 0.566436373778), ("nonneg", 0.221872997826)])
def test_the_papers_experiments(cli, data_folder, name, optimum):
    result = cli(f"experiment=id2a_{name} ~presets.algorithm precondition=none tol=1e-8 out=run").result
    assert result["objective"] == pytest.approx(optimum, rel=1e-6)
    assert round(result["hyperparameters"]["kappa_c"]) == 25
    assert name == "nonneg" or round(result["hyperparameters"]["kappa_pd"]) == 98_603


class Norm:
    def value(self, x):
        return x.norm()

    def prox(self, x, step):
        return x * (1 - step / x.norm()).clamp(min=0)


def test_any_f_g_and_h():
    matrices = np.random.default_rng(0).standard_normal((3, 2, 2))
    smooth = {"loss": lambda x: torch.logsumexp(x, 0), "smoothness": 1.0, "term": Norm()}
    result = fedpd.solve(
        fedpd.coupled([fedpd.Party(a, 1, [-4, 2], **smooth) for a in matrices], h=Norm()), "path", tol=1e-8
    )
    x = cp.Variable((3, 2))
    cost = sum(cp.sum_squares(own) / 2 + own @ [-4, 2] + cp.log_sum_exp(own) + cp.norm2(own) for own in x)
    best = cp.Problem(cp.Minimize(cost + cp.norm2(sum(a @ own for a, own in zip(matrices, x, strict=True))))).solve(
        solver="CLARABEL"
    )
    assert result.objective == pytest.approx(best, rel=1e-6)


def test_no_strong_convexity_is_refused():
    with pytest.raises(fedpd.FedpdError, match="strong convexity"):
        fedpd.solve(fedpd.coupled([fedpd.Party([[1.0]], linear=1, lower=0)] * 2, low=1), "path", "id2a")
    free = fedpd.linear_model(A, Y, "least_squares", partition=SPLIT, l2=1.0)
    with pytest.raises(fedpd.FedpdError, match="intercept=penalized"):
        fedpd.solve(free, "path", named("id2a", schedule="strongly_convex"))


@pytest.mark.parametrize("algorithm", ["id2a", "mid2a"])
def test_float32_does_not_stall(algorithm):
    task = problems.build("mpc").build(Setting(dtype="float32"))
    assert fedpd.solve(task, "ring", algorithm, rounds=30).status == "converged"


@pytest.mark.parametrize("algorithm", ["id2a", "npga", "tracking_admm"])
@pytest.mark.parametrize("seed", range(2))
def test_the_units_of_rows_and_variables_change_neither_the_answer_nor_the_cost(algorithm, seed):
    rng = np.random.default_rng(seed)
    matrices, roots = rng.standard_normal((4, 3, 2)), rng.standard_normal((4, 2, 2))
    costs, slopes, limits = roots @ roots.mT + np.eye(2), 5 * rng.standard_normal((4, 2)), rng.standard_normal(3)

    def solved(rows, columns):
        parties = [
            fedpd.Party(rows[:, None] * a * unit, cost * unit * unit[:, None], slope * unit, upper=1 / unit)
            for a, cost, slope, unit in zip(matrices, costs, slopes, columns, strict=True)
        ]
        task = fedpd.coupled(parties, low=rows * limits if seed else -np.inf, high=rows * limits)
        result = fedpd.solve(task, "ring", algorithm, reference="none", tol=1e-8)
        assert result.status == "converged"
        return result.model["x"].numpy() * columns.ravel(), result.communication["exchanges"]

    x = cp.Variable((4, 2))
    used = sum(a @ own for a, own in zip(matrices, x, strict=True))
    cost = sum(cp.quad_form(own, q) / 2 + slope @ own for own, q, slope in zip(x, costs, slopes, strict=True))
    cp.Problem(cp.Minimize(cost), [used == limits if seed else used <= limits, x <= 1]).solve("CLARABEL", **PRECISE)
    plain, exchanges = solved(np.ones(3), np.ones((4, 2)))
    mixed, more = solved(np.array([1e-6, 1, 1e7]), 10 ** rng.uniform(-4, 4, (4, 2)))
    np.testing.assert_allclose([plain, mixed], [x.value.ravel()] * 2, atol=1e-5)
    assert more < 2 * exchanges


def test_a_caller_s_h_that_acts_on_each_row_is_scaled_too():
    units = np.array([1e5, 1e-3])
    h = SimpleNamespace(value=lambda z: 0.0, prox=lambda z, step: z.clamp(min=torch.tensor(units * [2, 1.5])))
    parties = [fedpd.Party((units * column)[:, None], 1.0) for column in ([1, 1], [1, 0])]
    result = fedpd.solve(fedpd.coupled(parties, h=h), "path", rounds=50)
    assert result.status == "converged"
    np.testing.assert_allclose(result.model["x"], [1.5, 0.5], atol=1e-4)


@pytest.mark.parametrize("kind", ["diagonal", "centred", "full"])
@pytest.mark.parametrize("intercept", ["free", "penalized"])
def test_a_scaled_split_by_columns_declares_true_constants(kind, intercept):
    """A plugin sizes its steps by them."""
    columns = (A + 5) * np.geomspace(0.01, 100, 7)
    task = fedpd.linear_model(columns, Y, "least_squares", partition=SPLIT, l2=0.3, intercept=intercept)
    problem = scale_parties(kind, task.problem, network_of("path", 4)).problem
    units = torch.eye(problem.width, dtype=torch.float64)
    hessians = torch.stack([problem.gradient(unit.repeat(4, 1)) for unit in units], 1)
    matrices = torch.stack([problem.forward(unit.repeat(4, 1)) for unit in units], 1)
    eigenvalues = torch.linalg.eigvalsh(hessians)
    torch.testing.assert_close(problem.smoothness, eigenvalues[:, -1:])
    torch.testing.assert_close(problem.strong_convexity, eigenvalues[:, :1], atol=1e-14, rtol=1e-6)
    torch.testing.assert_close(problem.squared_norms[:, 0], torch.linalg.matrix_norm(matrices, 2) ** 2)


def test_experiment_iii_is_the_papers_instance(cli):
    result = cli("experiment=id2a_resources rounds=0 out=run").result["hyperparameters"]
    assert (round(result["kappa_c"]), round(result["kappa_f"])) == (99, 1000)


def test_an_infeasible_problem_gets_a_message():
    task = fedpd.coupled([fedpd.Party([[1.0]], 1, lower=0, upper=1)] * 3, low=5)
    with pytest.raises(fedpd.FedpdError, match="infeasible"):
        fedpd.solve(task, "path")
    for method in (named("id2a", inner_limit=500), "npga", "tracking_admm"):
        result = fedpd.solve(task, "path", method, reference="none", rounds=300)
        assert result.status != "converged"
        assert "infeasible" in result.message


def test_a_loss_whose_prox_takes_only_a_number_as_its_step():
    @losses.register("plain_squares")
    class PlainSquares(Loss):
        def value(self, z, y):
            return (z - y) ** 2 / 2

        def prox(self, v, y, step):
            return (v + float(step) * y) / (1 + float(step))

    own, ours = (
        fedpd.solve(fedpd.linear_model(A, Y, "linear", loss=loss, partition=SPLIT, l2=1.0), "path", "id2a")
        for loss in ("plain_squares", "squared")
    )
    assert own.status == "converged"
    assert own.objective == pytest.approx(ours.objective, rel=1e-5)


@pytest.mark.parametrize("units", [(1, 1), (1e6, 1), (1e3, 1e-3)])
def test_a_row_in_large_units_does_not_hide_another_that_is_violated(units):
    """x₁ + x₂ = 2 and x₁ = 1.5. A method that sees only the first row stops at (1, 1)."""
    limits = np.multiply(units, [2, 1.5])
    parties = [fedpd.Party(np.multiply(units, column)[:, None], 1.0) for column in ([1, 1], [1, 0])]
    task = fedpd.coupled(parties, low=limits, high=limits)
    result = fedpd.solve(task, "path", "npga", reference="none", rounds=400, precondition="none")
    if units == (1, 1):
        assert result.status == "converged"
        np.testing.assert_allclose(result.model["x"], [1.5, 0.5], atol=1e-4)
    else:
        assert result.status == "round_limit"
        assert "precondition=auto" in result.message


def test_a_prox_that_works_in_place_gives_the_same_run():
    def run(clamp):
        h = SimpleNamespace(value=lambda z: 0.0, prox=lambda z, step: clamp(z, min=2))
        parties = [fedpd.Party([[1.0]], cost) for cost in (1.0, 2.0, 4.0)]
        return fedpd.solve(fedpd.coupled(parties, h=h), "path", "npga", rounds=30, tol=0)

    copying, in_place = run(torch.clamp), run(torch.clamp_)
    assert in_place.history[0]["constraint_violation"] == 1  # at x = 0, the whole limit is missed
    assert in_place.model["x"].equal(copying.model["x"])
