import pytest
from helpers import ROOT
from scipy.optimize import linprog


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
