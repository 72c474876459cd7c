import csv
import re
from pathlib import Path

import numpy as np
from helpers import metrics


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
