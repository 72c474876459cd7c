from pathlib import Path

import highspy
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import ROOT
from scipy.optimize import linprog

from fedpd import FedpdError
from fedpd.data.readers.mps import read_mps


def test_an_mps_file_with_ranges_and_bounds(cli):
    rows = [[-120, -440, 0, -30, 0], [0.11, 0.06, 0, 0.4, 0.5], [0, 0.0002, 0.05, 0, 0], [0, -0.0002, -0.05, 0, 0]]
    bounds = [(10, None), (0, None), (0, None), (0, 15), (None, 3)]
    best = linprog([2.5, 6, 9, 0.5, -1], rows, [-20000, 12, 0.2, -0.1], [[1, 1, 1, 1, 0]], [100], bounds)
    result = cli(f"problem=lp data=file 'data.path={ROOT}/datasets/blend.mps' reference=none out=run").result
    assert result["status"] == "converged"
    assert result["objective"] == pytest.approx(best.fun, rel=2e-4)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [("2.5 ", "2,5 ", "line 10"), ("RNG       SALT", "RNG       SLAT", "no row 'SLAT'"), ("ENDATA", "", "cut short")],
)
def test_a_faulty_mps_file_is_refused(cli, tmp_path, old, new, words):
    (tmp_path / "a.mps").write_text((ROOT / "datasets/blend.mps").read_text().replace(old, new))
    assert words in cli("problem=lp data.path=a.mps").err


def read(text):
    Path("a.mps").write_text(text)
    return read_mps(Path("a.mps"))


def highs():
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    return solver


@pytest.mark.parametrize("seed", range(20))
def test_what_highs_writes_is_read_back(seed):
    rng, solver = np.random.default_rng(seed), highs()

    def limits(count):
        low = rng.integers(-5, 5, count) * 1.0
        high = low + rng.integers(0, 3, count)
        side = rng.integers(4, size=count)
        return np.where(side == 0, -np.inf, low), np.where(side == 1, np.inf, high)

    matrix = sp.csr_array(rng.integers(1, 9, (4, 6)) * (rng.random((4, 6)) < 0.6) / 4)
    cost, (lower, upper), (low, high) = rng.integers(1, 9, 6) * 1.0, limits(6), limits(4)
    solver.addVars(6, lower, upper)
    solver.changeColsCost(6, np.arange(6), cost)
    solver.addRows(4, low, high, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
    solver.changeObjectiveOffset(2.5)
    solver.changeObjectiveSense(highspy.ObjSense.kMaximize if seed % 2 else highspy.ObjSense.kMinimize)
    solver.writeModel("a.mps")
    (program, _), sense = read_mps(Path("a.mps")), -1 if seed % 2 else 1
    found = program.cost, program.matrix.toarray(), program.low, program.high, program.lower, program.upper
    np.testing.assert_equal(found, (sense * cost, matrix.toarray(), low, high, lower, upper))
    assert (program.sense, program.offset) == (sense, sense * 2.5)


SMALL = "NAME t\nROWS\n N obj\n L c1\n G c2\n{rows}COLUMNS\n x obj 1 c1 1\n x c2 1\n y obj 2 c1 1\n{columns}"
SMALL += "RHS\n rhs c1 4 c2 1\n{rest}ENDATA\n"


def small(rows="", columns="", rest=""):
    return SMALL.format(rows=rows, columns=columns, rest=rest)


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"columns": " y c1 2\n"}, "line 10: the column 'y' has a coefficient"),
        ({"columns": " y c2 1e16\n"}, "too large"),
        ({"columns": " y c2 1e-10\n"}, "too small"),
        ({"columns": " m 'MARKER' 'INTORG'\n z obj 1\n"}, "integer variables"),
        ({"rest": " rhs c1 5\n"}, "another number in RHS"),
        ({"rest": "RANGES\n r c1 1\n r c1 2\n"}, "another number in RANGES"),
        ({"rest": "BOUNDS\n UP b x 1\n FR b x\n"}, "upper bound 1 already"),
        ({"rest": "BOUNDS\n UP b x -1\n"}, "different ways"),
        ({"rest": "BOUNDS\n LO b x 1e30\n"}, "no number can meet"),
        ({"rest": "BOUNDS\n BV b x\n"}, "integer variables"),
        ({"rest": "QUADOBJ\n x x 1\n"}, "quadratic"),
        ({"rest": "SOS\n S1 SOS s 1\n"}, "SOS"),
    ],
)
def test_what_a_solver_would_drop_is_refused(parts, words):
    with pytest.raises(FedpdError, match=words):
        read(small(**parts))


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"rows": " N other\n", "columns": " y other 5\n", "rest": " rhs other 3\n"}, "other free rows"),
        ({"columns": " y c2 1e-17\n"}, "too small to matter"),
        ({"rest": "RANGES\n r obj 1\n"}, "range of the free row"),
        ({"rest": " second c1 4\n"}, "several sets"),
    ],
)
def test_what_changes_nothing_gets_a_note(parts, words):
    program, notes = read(small(**parts))
    assert (program.matrix.toarray().tolist(), program.cost.tolist(), program.offset) == ([[1, 1], [1, 0]], [1, 2], 0)
    assert words in "".join(notes)


def test_glpk_gives_the_constant_the_other_sign():
    text = small(columns=" e c1 0 $ empty column\n", rest=" rhs obj 10\n")
    assert read(text)[0].offset == -10
    program, notes = read("* Non-zeros:  3\n* Format:     Free MPS\n*\n" + text)
    assert (program.offset, program.names) == (10, ("x", "y", "e"))
    assert "GLPK writes no sense" in notes[0]


@pytest.mark.parametrize("name", ["RHS", "name", "OBJSENSE", "ENDATA", "ROWS", "$5"])
def test_a_column_may_have_any_name(name):
    program, _ = read(small(rest="BOUNDS\n UP b y 3\n").replace(" y ", f" {name} "))
    assert (program.names, program.cost.tolist(), program.upper[1]) == (("x", name), [1, 2], 3)


def test_fixed_format_with_blanks_in_names():
    entry = f"    {'my x':<10}{'obj':<10}{'2':>12}   {'row 1':<10}{'3':>12}"
    program, _ = read(f"NAME\nROWS\n N  obj\n G  row 1\nCOLUMNS\n{entry}\nRHS\n{'':<14}{'row 1':<10}{'6':>12}\nENDATA")
    assert (program.names, program.matrix.toarray().tolist(), program.low.tolist()) == (("my_x",), [[3]], [6])
