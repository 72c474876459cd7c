"""Stores runs on the tables that later releases read otherwise. Run it with c7c1281 installed; it fills tables/."""

import json
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import fedpd
from fedpd.cli.main import main

HERE = Path(__file__).absolute().parent
RUNS = {
    "codes": ("codes.csv", "data.target=died data.categorical=code"),
    "capital": ("yes_one_capital.csv", "data.target=sick"),
    "grades": ("grades.csv", "data.target=x problem=least_squares"),
    "numbered": ("gap/site_{client}.csv", "data.target=sick"),
    "spelt": ("labels/site_{client}.csv", "data.target=sick"),
    "spacer": ("spacer.csv", "data.target=2"),
    "typed": ("typed.parquet", "data.target=sick"),
    "merged": ("merged_numbers.xlsx", "data.target=y problem=least_squares"),
}
NEW_ROWS = {"numbered": "plain.csv", "spelt": "plain.csv", "merged": "some.csv", "python": "typed.parquet"}
STOPPED_AT, RESUMED_TO = 3, 6


def make_inputs():
    shutil.copytree(HERE.parent / "data/cases", ".", dirs_exist_ok=True)
    plain = pd.read_csv("plain.csv")
    plain.assign(empty=np.nan)[["age", "empty", "bmi", "sick"]].to_csv("spacer.csv", index=False, header=False)
    plain.assign(ward=pd.Categorical(["1", "02", "7"] * 8)).to_parquet("typed.parquet")
    Path("some.csv").write_text("a,b\n1,2\n,3\n")


def from_python(rounds, resume=False):
    task = fedpd.linear_model(pd.read_parquet("typed.parquet"), "sick", scale="standard")
    return fedpd.solve(task, "ring", "extra", rounds=rounds, out="python", resume=resume)


def predictions(name):
    return fedpd.predict(name, NEW_ROWS.get(name) or RUNS[name][0]).head(6).to_dict("list")


def resumed_objective(name, rounds=RESUMED_TO):
    if name == "python":
        return from_python(rounds, resume=True).objective
    assert main(["resume", name, f"rounds={rounds}"]) == 0
    return json.loads(Path(name, "result.json").read_text())["objective"]


def record(target):
    make_inputs()
    from_python(STOPPED_AT)
    for name, (path, keys) in RUNS.items():
        main(f"data.path={path} {keys} algorithm=extra topology=ring rounds={STOPPED_AT} out={name}".split())
    expected = {}
    for name in (*RUNS, "python"):
        shutil.copytree(name, target / name, ignore=shutil.ignore_patterns("events*", ".lock", "layout*", "metrics*"))
        for file in (target / name / "config.yaml", target / name / "model.json"):
            file.write_text(file.read_text().replace(f"{Path.cwd()}/", ""))
        expected[name] = {"predictions": predictions(name), "objective": resumed_objective(name)}
    (target / "answers.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder = HERE / "tables"
        os.chdir(scratch)
        record(folder)
