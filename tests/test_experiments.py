"""The shipped experiments, and the scripts in experiments/."""

import importlib
import re
from pathlib import Path

import pytest
from helpers import ROOT

from fedpd.cli.jobs import composed_job
from fedpd.cli.listing import yaml_files


@pytest.mark.parametrize("name", yaml_files("experiment"))
def test_every_experiment_composes(name):
    assert composed_job([f"experiment={name}"])["clients"] > 1


@pytest.mark.parametrize("script", sorted(path.stem for path in (ROOT / "experiments").glob("*_[fm]*.py")))
def test_every_experiment_runs_at_its_quick_size(script, data_folder, capsys):
    importlib.import_module(script).main(["--quick", "--out", "quick"])
    assert list(Path("quick").glob("*.png"))
    assert "| --- |" in capsys.readouterr().out


def test_make_run_takes_the_real_data_where_they_are_at_hand(data_folder):
    import tour

    assert [re.search(r"data=(\w+)", line)[1] for line in tour.commands("runs")[:4]] == ["w8a"] * 3 + [
        "california_housing"
    ]


def test_make_run_shows_the_four_methods_and_names_the_report(capsys, monkeypatch):
    import tour

    monkeypatch.setenv("FEDPD_DATA", "nowhere")
    assert tour.main() == 0
    out = capsys.readouterr().out
    assert all(f"{name}: converged" in out for name in ("mt_pdhg", "optra", "hippo", "id2a"))
    assert Path(out.split()[-1]).read_text().count("id2a")


def test_the_count_of_sums_in_a_split_by_columns_runs_at_its_quick_size(data_folder, capsys):
    importlib.import_module("vertical").main(["--quick"])
    assert re.search(r"`least_squares`( \| \d+){3} \|", capsys.readouterr().out)


def test_the_experiment_on_raw_data_runs_at_its_quick_size(capsys):
    import raw_data

    raw_data.main(["--quick"])
    assert "| smooth | hippo | 0 of 2 |" in capsys.readouterr().out  # it allows five rounds


def test_the_defaults_are_near_the_best_of_a_small_grid():
    import tuning

    for name in ("optra", "hippo"):
        assert tuning.compare(next(iter(tuning.SETTINGS.values())), name, 1)[2] <= 2


def test_a_whole_run_learns_alike_through_fedpd_and_in_the_loop():
    import whole_runs

    work = whole_runs.Workload(whole_runs.mlp, (1, 8, 8), 4, 2, 320, 1000, 20)
    loop, ours = (whole_runs.measure(work, way)[2] for way in ("loop", "fedpd"))
    assert ours == pytest.approx(loop, abs=0.05) and ours > 0.7


def test_the_race_to_an_answer_holds_every_solver_to_the_gap():
    import answers

    features, targets = answers.dense(500, 4)
    for problem in answers.PROBLEMS:
        times = answers.race(answers.Case(problem, features, targets[problem]), peers=[], seconds=0)
        assert {library for library, _ in times} == {"fedpd", "scikit_learn"}


def test_the_benchmarks_ways_agree():
    import benchmark
    import workloads

    for workload, agree_to in ((workloads.w1(20), 1e-10), (workloads.w3(10), 2e-2)):
        assert {"fedpd", "loop"} <= benchmark.race(workload, agree_to, repeats=1).keys()
