"""A run is judged by each row and variable in its own units, with and without a reference."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import CASES
from programs import KINDS, by_highs, in_units, plain_program, solved

import fedpd
from fedpd.data.program import Program

REFERENCES = pytest.mark.parametrize("reference", ["auto", "none"])


def from_file(name, **keys):
    return fedpd.run(problem="lp", data={"name": "file", "path": CASES / "programs" / name}, clients=2, **keys)


@REFERENCES
@pytest.mark.parametrize(
    ("name", "x", "objective"),
    [
        ("small_row.mps", [4, 0, 1e6], 1e6 + 8),
        ("diet.mps", [3, 2], 13),
        ("loose_row.mps", [4.4, 4.8], -32.4),
        ("large.mps", [2e6, 6e6], -3.6e13),
        ("star_name.mps", [4.4, 4.8], 32.4),
    ],
)
def test_a_large_limit_hides_no_other_row(name, x, objective, reference):
    result = from_file(name, reference=reference, rounds=20_000)
    assert result.status == "converged"
    assert result.model["x"].tolist() == pytest.approx(x, rel=1e-3, abs=1e-3)
    assert result.objective == pytest.approx(objective, rel=2e-4)


def test_an_infeasible_program_is_called_so():
    with pytest.raises(fedpd.FedpdError, match="infeasible"):
        from_file("infeasible.mps")
    result = from_file("infeasible.mps", reference="none")
    assert (result.status, "the program is infeasible" in result.message) == ("diverged", True)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
def test_no_verdict_is_false_on_rows_of_any_size(kind, seed):
    """HiGHS solves the program in like units, and fedpd gets each row in a unit from 1e-4 to 1e5."""
    rng = np.random.default_rng([KINDS.index(kind), seed])
    program = plain_program(rng, kind)
    best, scaled = by_highs(program), in_units(program, rng)
    result = solved(scaled, reference="auto" if best.success and seed % 2 else "none", rounds=3000)
    if not best.success:
        assert result.status == "diverged"
        assert kind in result.message
        return
    assert result.status in ("converged", "round_limit")
    if result.status == "converged":
        x = result.model["x"].numpy()
        image = program.matrix @ x
        nearest = image.clip(program.low, program.high)
        unit = program.upper[np.isfinite(program.upper)].max(initial=20) / 20 if kind == "large everything" else 1
        assert (abs(image - nearest) <= 1e-3 * np.maximum(abs(nearest), unit)).all()
        small = slice(-1) if kind in ("large demand", "large cost") else slice(None)
        assert program.cost[small] @ x[small] == pytest.approx(program.cost[small] @ best.x[small], 1e-2, 1e-2)


def test_most_of_those_programs_converge():
    """Or a judge that never says `converged` would pass."""
    rng = np.random.default_rng(0)
    programs = [in_units(plain_program(rng, kind), rng) for kind in ("units", "loose limit") * 3]
    assert sum(solved(each, reference="none", rounds=3000).status == "converged" for each in programs) >= 5


@REFERENCES
@pytest.mark.parametrize("linear", [1e6, -1e6])
def test_a_large_cost_that_all_parties_share_hides_nothing(linear, reference):
    plants = [fedpd.Party([[1.0]], quadratic=cost, linear=linear, lower=0, upper=4) for cost in (1.0, 2.0, 4.0)]
    result = fedpd.solve(fedpd.coupled(plants, low=8, high=8), "path", reference=reference)
    assert result.status == "converged"
    assert result.model["x"].tolist() == pytest.approx([4, 8 / 3, 4 / 3], abs=1e-2)


@REFERENCES
def test_a_large_shared_limit_hides_no_other(reference):
    parties = [fedpd.Party(np.eye(2), quadratic=cost) for cost in (1.0, 3.0)]
    result = fedpd.solve(fedpd.coupled(parties, low=[4, 1e7], high=[4, 1e7]), "path", reference=reference)
    assert result.status == "converged"
    assert result.model["x"].tolist() == pytest.approx([3, 7.5e6, 1, 2.5e6], rel=1e-2)


def test_parties_that_cannot_meet_a_limit_are_told_so():
    plants = [fedpd.Party([[1.0], [1.0]], quadratic=1.0, lower=0, upper=4)] * 3
    result = fedpd.solve(fedpd.coupled(plants, low=[13, 0], high=[13, 1e9]), "path", reference="none")
    assert (result.status, "infeasible" in result.message) == ("diverged", True)


@pytest.mark.parametrize("algorithm", ["mt_pdhg", "amt_pdhg"])
@pytest.mark.parametrize("scale", ["none", "standard"])
def test_a_preconditioned_svm_does_not_diverge(algorithm, scale):
    job = {"problem": "svm", "data": {"name": "breast_cancer", "scale": scale}, "clients": 4, "topology": "star"}
    result = fedpd.run(job, algorithm=algorithm, precondition="full", rounds=150)
    assert result.status != "diverged"
    assert result.gap < 0.05


@pytest.mark.parametrize("lines", ["OBJNAME profit\n", "OBJNAME\n    profit\n"])
def test_objname_chooses_the_objective(lines):
    text = "NAME t\n{}ROWS\n N other\n N profit\n G r\nCOLUMNS\n x other 5 profit 2\n x r 1\nRHS\n rhs r 3\nENDATA\n"
    Path("a.mps").write_text(text.format(lines))
    job = {"problem": "lp", "data": {"name": "file", "path": "a.mps"}, "clients": 1}
    assert fedpd.run(job, rounds=0).reference_objective == pytest.approx(6)
    Path("a.mps").write_text(text.format("OBJNAME r\n"))
    with pytest.raises(fedpd.FedpdError, match="no row of the kind N"):
        fedpd.run(job)


def test_a_cost_too_large_to_see_past_is_not_called_converged():
    plants = [fedpd.Party([[1.0]], quadratic=cost, linear=1e9, lower=0, upper=4) for cost in (1.0, 2.0, 4.0)]
    result = fedpd.solve(fedpd.coupled(plants, low=8, high=8), "path", rounds=30)
    assert result.status == "round_limit" or result.model["x"].tolist() == pytest.approx([4, 8 / 3, 4 / 3], abs=1e-2)


@pytest.mark.parametrize(
    ("unit", "gain", "limits"),
    [
        (1, 4, {"high": [3, 1e10]}),
        (1e10, 4, {"high": 3}),
        (1e10, 0, {"low": 3, "high": 3}),
        (1e-5, 4, {"high": 3}),
    ],
)
def test_a_solver_that_misjudges_large_or_small_numbers_stops_no_run(unit, gain, limits):
    parties = [fedpd.Party([[1.0], [1.0]], cost, -gain * unit, lower=0) for cost in (1.0, 2.0)]
    limits = {key: unit * np.array(value) for key, value in limits.items()}
    result = fedpd.solve(fedpd.coupled(parties, **limits), "path", rounds=300)
    assert (result.status, result.model["x"].tolist()) == ("converged", pytest.approx([2 * unit, unit], rel=1e-2))


@pytest.mark.parametrize(("finding", "keys"), [("unbounded", {"linear": -1.0}), ("infeasible", {"upper": 1})])
def test_but_a_coupled_problem_without_an_optimum_is_refused(finding, keys):
    with pytest.raises(fedpd.FedpdError, match=finding):
        fedpd.solve(fedpd.coupled([fedpd.Party([[1.0]], **keys)] * 2, low=3), "path")


@pytest.mark.parametrize("seed", [19, 27, 43])
def test_the_reference_of_a_program_of_huge_numbers(seed):
    rng = np.random.default_rng([KINDS.index("large everything"), seed])
    program = plain_program(rng, "large everything")
    assert solved(in_units(program, rng), rounds=0).reference_objective == pytest.approx(by_highs(program).fun)


@pytest.mark.parametrize(("cost", "limit"), [(1e-8, 1), (1, 1e-8)])
def test_the_reference_of_a_program_of_tiny_numbers(cost, limit):
    rows = sp.csr_array([[1.0, 1], [1, 3]]), np.full(2, -np.inf), limit * np.array([4.0, 6])
    result = solved(Program(-cost * np.array([1.0, 2]), *rows, np.zeros(2), np.full(2, np.inf)), rounds=3000)
    assert (result.status, result.reference_objective) == ("converged", pytest.approx(-5e-8, rel=1e-6, abs=0))
