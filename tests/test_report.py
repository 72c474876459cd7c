import csv
import importlib
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, metrics

from fedpd.cli.config import compose_job, shipped


def test_a_sweep_becomes_one_page_with_a_table_of_costs(cli):
    cli("-m algorithm=optra,hippo,id2a seed=0,1,2 problem.l2=0.1 out=sweep")
    assert "skipped: algorithm=id2a" in cli("report sweep").out
    page = Path("sweep/report.html").read_text()
    assert set(re.findall(r'(?:src|href)="(.{5})', page)) == {"data:"}
    assert Path("sweep/report/gap.pdf").read_bytes().startswith(b"%PDF")
    with Path("sweep/report/costs.csv").open() as file:
        (row,) = (row for row in csv.DictReader(file) if (row["series"], row["gap"]) == ("optra", "0.0001"))
    runs = map(metrics, Path("sweep").glob("*optra*"))
    needed = [next(rows[k + 1] for k in reversed(range(len(rows))) if float(rows[k]["gap"]) > 1e-4) for rows in runs]
    assert float(row["bytes"]) == np.median([float(each["bytes"]) for each in needed])


def test_users_text_stays_text(cli):
    for k, name in enumerate(["<script>x", "=$\\frac$"]):
        Path("t.csv").write_text(f"a,{name}\n1,2\n2,1\n4,4\n")
        cli(f"data.path=t.csv 'data.target={name}' problem=least_squares algorithm=extra rounds=3 out=runs/{k}")
    assert cli("report runs").code == 0
    page = Path("runs/report.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;x" in page


def test_an_empty_folder_is_refused(cli):
    assert "no run" in cli("report .").err


@pytest.mark.parametrize("name", shipped("experiment"))
def test_every_experiment_composes(name):
    assert compose_job({"experiment": name})["clients"] > 1


@pytest.mark.parametrize("script", sorted(path.stem for path in (ROOT / "experiments").glob("*_[fm]*.py")))
def test_every_experiment_runs_at_its_quick_size(script, data_folder, capsys):
    importlib.import_module(script).main(["--quick", "--out", "quick"])
    assert list(Path("quick").glob("*.png"))
    assert "| --- |" in capsys.readouterr().out


def test_the_defaults_are_near_the_best_of_a_small_grid():
    import tuning

    for name in ("optra", "hippo"):
        assert tuning.compare(next(iter(tuning.SETTINGS.values())), name, 1)[2] <= 2


def test_the_benchmarks_ways_agree():
    import benchmark
    import workloads

    for workload, agree_to in ((workloads.w1(20), 1e-10), (workloads.w3(10), 2e-2)):
        assert {"fedpd", "loop"} <= benchmark.race(workload, agree_to, repeats=1).keys()
