"""Restarted Halpern PDHG against its equations in NumPy, and against HiGHS."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import CASES, named, network_of
from scipy.optimize import linprog

import fedpd
from fedpd.algorithms.base import algorithms
from fedpd.data.program import Program
from fedpd.data.readers.mps import read_mps
from fedpd.models.catalog import Setting
from fedpd.models.lp import program_task
from fedpd.problems import scaled_program


def random_program(seed, rows=12, width=20):
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((rows, width)) * 10 ** rng.uniform(-2, 2, (rows, 1)) * 10 ** rng.uniform(-1, 1, width)
    image = matrix @ rng.random(width)
    low = np.where(rng.random(rows) < 0.5, image, -np.inf)
    return Program(rng.standard_normal(width), sp.csr_array(matrix), low, image, np.zeros(width), np.full(width, 3.0))


def task_of(program):
    return program_task(program, Setting(clients=3, partition="contiguous"))


def highs(program):
    matrix, limits = sp.vstack([program.matrix, -program.matrix]).tocsr(), np.r_[program.high, -program.low]
    finite = np.isfinite(limits)
    return linprog(program.cost, matrix[finite], limits[finite], bounds=np.c_[program.lower, program.upper]).fun


def with_row(program, row, low, high):
    matrix = sp.csr_array(sp.vstack([program.matrix, sp.csr_array(row[None])]))
    return replace(program, matrix=matrix, low=np.append(program.low, low), high=np.append(program.high, high))


@pytest.mark.parametrize("compiled", [False, True])
def test_the_first_epoch_follows_the_papers_equations(compiled, monkeypatch):
    monkeypatch.setattr(scaled_program, "KERNELS_FROM", 0 if compiled else 10**9)
    program, network, method = (
        random_program(0),
        network_of("star", 3),
        algorithms.build(named("halpern_pdhg", weight=2)),
    )
    problem = task_of(program).problem
    state = method.init(problem, network)
    rows, columns = state.rows.numpy().ravel(), state.columns.numpy()
    matrix = rows[:, None] * program.matrix.toarray() * columns
    eta = 0.99**0.5 / np.linalg.norm(matrix, 2)
    tau, sigma, x, y = eta / 2, eta * 2, np.zeros(20), np.zeros(12)
    before = network.traffic.exchanges, problem.oracles["matrix"]
    for k in range(30):
        x_bar = np.clip(x - tau * (program.cost * columns + matrix.T @ y), 0, 3 / columns)
        v = y / sigma + matrix @ (2 * x_bar - x)
        y_bar = sigma * (v - np.clip(v, program.low * rows, program.high * rows))
        x, y = (k + 1) / (k + 2) * (2 * x_bar - x), (k + 1) / (k + 2) * (2 * y_bar - y)  # the anchor is zero
        state = method.step(state, problem, network)
        np.testing.assert_allclose(method.solution(state)[0], x_bar * columns, atol=1e-9)
        np.testing.assert_allclose(method.multiplier(state).ravel(), y_bar * rows, atol=1e-9)
    assert (network.traffic.exchanges - before[0], problem.oracles["matrix"] - before[1]) == (2 * 30 + 1, 3 * 2 * 30)


@pytest.mark.parametrize("seed", range(4))
def test_auto_takes_it_and_a_loose_limit_costs_little(seed):
    program = random_program(seed)
    plain = fedpd.solve(task_of(program), "star", reference="none")
    assert (plain.algorithm, plain.status) == ("halpern_pdhg", "converged")
    assert plain.objective == pytest.approx(highs(program), rel=1e-3)
    loose = [fedpd.solve(task_of(with_row(program, np.ones(20), -np.inf, limit)), "star") for limit in (1e3, 1e12)]
    assert loose[0].rounds == loose[1].rounds <= 3 * plain.rounds


@pytest.mark.parametrize("method", ["halpern_pdhg", named("mt_pdhg", rates=2)], ids=["halpern_pdhg", "rates of 2"])
@pytest.mark.parametrize("seed", range(3))
def test_loose_bounds_cost_nothing(seed, method):
    program = random_program(seed)
    program = replace(program, cost=abs(program.cost), upper=np.full(20, np.inf))
    loose = replace(program, upper=np.full(20, 1e12), low=np.maximum(program.low, -1e12))
    plain, ours = (fedpd.solve(task_of(each), "star", method, reference="none") for each in (program, loose))
    assert (ours.status, ours.rounds) == ("converged", plain.rounds)
    assert ours.objective == pytest.approx(highs(program), rel=1e-3)
    broken = with_row(loose, loose.matrix[[0]].toarray()[0], loose.high[0] + abs(loose.high[0]) + 1, np.inf)
    assert "infeasible" in fedpd.solve(task_of(broken), "star", method, reference="none", rounds=20_000).message


def test_a_far_bound_that_binds_is_reached_though_its_cost_is_faint():
    matrix = sp.csr_array(np.array([[1.0, 1, 0], [1, -1, 0], [1, 0, -1]]))
    limits = np.full(3, -np.inf), np.array([4.0, 1, 2]), np.zeros(3), np.array([9, 9, 1e7])
    program = Program(np.array([-2, -1, -1e-6]), matrix, *limits)
    result = fedpd.solve(task_of(program), "star", reference="none")
    assert (result.status, result.objective) == ("converged", pytest.approx(-16.5, rel=1e-4))


def test_mt_pdhg_takes_the_same_steps_if_all_its_rates_are_1():
    task = task_of(random_program(1))
    ours, same, slower = (
        fedpd.solve(task, "star", each) for each in ("halpern_pdhg", "mt_pdhg", named("mt_pdhg", rates=2))
    )
    assert (same.rounds, same.objective) == (ours.rounds, ours.objective)
    assert slower.status == "converged" and slower.rounds > ours.rounds


@pytest.mark.parametrize(("name", "rounds"), [("recipe", 1500), ("sc105", 4500), ("scsd1", 1500)])
def test_netlib_programs_and_what_is_left_when_their_optimum_is_cut_off(name, rounds, data_folder):
    program, _ = read_mps(data_folder / "netlib" / f"{name}.mps")
    best = highs(program)
    result = fedpd.solve(task_of(program), "star", reference="none", rounds=rounds)
    assert (result.status, result.objective) == ("converged", pytest.approx(best, rel=1e-3))
    cut = with_row(program, program.cost, -np.inf, best - 0.05 * abs(best) - 1)
    assert "infeasible" in fedpd.solve(task_of(cut), "star", reference="none", rounds=30_000).message


def test_an_unbounded_program_is_named():
    program = replace(random_program(2, 5, 12), upper=np.full(12, np.inf))
    assert highs(program) is None
    assert "unbounded" in fedpd.solve(task_of(program), "star", reference="none").message


@pytest.mark.parametrize("name", ["diet", "large", "loose_row"])
def test_the_programs_with_large_limits_take_few_rounds(name):
    data = named("file", path=str(CASES / "programs" / f"{name}.mps"))
    assert fedpd.run(problem="lp", data=data, clients=2, reference="none", rounds=200).status == "converged"
