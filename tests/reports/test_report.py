import csv
import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
from helpers import metrics

from fedpd.reports import figures
from fedpd.reports.comparison import find_runs, gather
from fedpd.reports.style import Style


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
    assert cli("report runs x=rounds").code == 0
    page = Path("runs/report.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;x" in page


def test_the_files_of_sites_are_not_said_to_be_dealt_at_random(cli):
    for name in "ab":
        Path(f"{name}.csv").write_text("x,y\n1,2\n2,1\n4,4\n")
    cli("data=sites data.path=*.csv data.target=y problem=least_squares out=run")
    assert cli("report run").code == 0
    assert "Clients: 2. Split: by site." in Path("run/report.html").read_text()


def test_an_empty_folder_is_refused(cli):
    assert "no run" in cli("report .").err


def rows(path):
    with Path(path).open() as file:
        return list(csv.DictReader(file))


def test_the_best_setting_is_the_cheapest_that_converges_on_every_seed(cli):
    cli("-m algorithm=extra,nids algorithm.step_size=6,1e9,3 seed=0,1 problem.l2=0.1 rounds=400 logger=csv out=sweep")
    assert cli("report sweep best=exchanges y=gap x=exchanges names.step_size=α").code == 0
    for name, row in zip(("extra", "nids"), rows("sweep/report/best.csv"), strict=True):
        medians = {}
        for step in (3, 6):
            found = [json.loads(f.read_text()) for f in Path("sweep").glob(f"*={name}_*size={step}_*/result.json")]
            if all(each["status"] == "converged" for each in found):
                medians[np.median([each["communication"]["exchanges"] for each in found])] = step
        assert row["series"] == f"{name} step_size={medians[min(medians)]:.1f}"
        assert float(row["exchanges to converge"]) == min(medians)
    assert len({row["series"] for row in rows("sweep/report/costs.csv")}) == 2
    assert len(rows("sweep/report/summary.csv")) == 12
    assert r"EXTRA, $\alpha$=6 & " in Path("sweep/report/costs.tex").read_text()
    assert Path("sweep/report/gap_by_exchanges.pdf").read_bytes().startswith(b"%PDF")

    page = Path("sweep/report.html").read_text()
    assert "Data: breast_cancer. Clients: 10." in page
    assert "A line is the median over the seeds, and its band" in page
    assert re.findall("<h2>(.*?)</h2>", page)[:3] == ["What differs", "The best setting of each method", "Gap"]
    assert re.findall(r"<tr><td>([\w.]+)<td>", page)[:3] == ["algorithm", "algorithm.step_size", "seed"]


def test_runs_that_differ_only_in_their_limits_are_not_taken_for_seeds(cli):
    cli("-m tol=1e-2,1e-4 logger=csv out=sweep")
    assert [each.label for each in gather(find_runs([Path("sweep")])[0])[0]] == ["newton tol=0.0001", "newton tol=0.01"]


def test_a_panel_has_the_axes_and_names_asked_for_and_curves_that_differ_without_colour(cli):
    cli("algorithm=id2a partition=vertical clients=3 rounds=30 logger=csv out=run")
    (one,) = gather(find_runs([Path("run")])[0])[0]
    style = Style(xscale="linear", yscale="linear", names={"bytes": "traffic"}, width=5)
    figure = figures.curves([one] * 20, "gap", ["bytes"], style)
    (axes,) = figure.axes
    assert (axes.get_xscale(), axes.get_yscale(), axes.get_xlabel()) == ("linear", "linear", "traffic")
    assert (figure.get_figwidth(), figure.legends[0].texts[0].get_text()) == (5, "iD2A")
    assert list(axes.lines[0].get_ydata()) == [float(row["gap"]) for row in metrics("run")]
    assert len({(line.get_marker(), str(line._unscaled_dash_pattern)) for line in axes.lines}) == 20
    assert len({line.get_markevery() for line in axes.lines}) == 20
    (axes,) = figures.curves([one], "gap", ["bytes"], Style()).axes
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")


def test_a_name_stays_text_in_latex(cli):
    cli("algorithm=hippo rounds=60 logger=csv out=run")
    cli(r"report run y=gap x=rounds 'names.hippo=[a]_\input{x} & 5% $#^~ <λ>'")
    escaped = (
        r"{[}a]\_\textbackslash{}input\{x\} \& 5\% \$\#\textasciicircum{}\textasciitilde{} "
        r"\textless{}$\lambda$\textgreater{} & "
    )
    assert all(escaped in Path(f"run/report/{name}.tex").read_text() for name in ("costs", "summary"))
    if shutil.which("pdflatex"):
        body = r"\input{run/report/costs.tex}\input{run/report/summary.tex}"
        Path("paper.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}")
        assert subprocess.run(["pdflatex", "-interaction=batchmode", "paper.tex"], capture_output=True).returncode == 0


def test_a_wrong_key_is_refused_before_anything_is_written(cli):
    cli("rounds=1 logger=csv out=run")
    faults = {
        "y=gaps": "mean 'gap'",
        "x=time": "seconds",
        "xscale=lin": "linear | log",
        "names.newtn=N": "mean 'newton'",
        "best=exchange": "mean 'exchanges'",
        "width=0": "inches",
        "colour=red": "unknown key",
    }
    assert [key for key, words in faults.items() if words not in cli(f"report run {key}").err] == []
    assert not Path("run/report").exists()
