"""Large tables: from a CSV file to a task beside `pandas.read_csv`, predicting, and many classes or levels.

    python experiments/reading.py [tasks] [predicting] [many]

Each figure is the best of several fresh processes, in which the same work is first done on a small file.
"""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import scipy.sparse as sp
from common import table
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import fedpd
from fedpd.cli.main import main as command

SHAPES = {
    "a tenth of the rows": (100_000, 20),
    "long": (1_000_000, 20),
    "a tenth of the columns": (1_000, 2_000),
    "wide": (1_000, 20_000),
    "mixed": (1_000_000, 20),
}
"""Rows and columns. The mixed table also has an id, two columns of words, and 2% gaps."""
REPEATS = 3


def write(path: Path, rows: int, columns: int, mixed: bool) -> None:
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, columns - 1)).round(5)).add_prefix("x")
    labels = (frame["x0"] + rng.logistic(size=rows) > 0).astype(int)
    if mixed:
        frame = frame.mask(rng.random(frame.shape) < 0.02)
        frame = frame.assign(x1=rng.choice(["yes", "no"], rows), x2=rng.choice(["north", "south", "west"], rows))
        frame = frame.rename(columns={"x3": "id"}).assign(id=np.arange(rows))
    pd.concat([frame, labels.rename("y")], axis=1).to_csv(path, index=False, na_rep="NA")


def to_task(path: str) -> object:
    return fedpd.linear_model(path, "y", scale="standard")


def predict(path: str) -> None:
    with Path(os.devnull).open("w") as nowhere, redirect_stdout(nowhere), redirect_stderr(nowhere):
        assert command(["predict", str(Path(path).with_name("run")), path]) == 0


def fit(path: str) -> None:
    assert fedpd.run(data={"name": "file", "path": path, "target": "y"}).status == "converged"


def fit_peer(path: str) -> None:
    """The same model, to scikit-learn's default tolerance."""
    frame = pd.read_csv(path)
    parts = [StandardScaler().fit_transform(frame.select_dtypes(float))]
    if "level" in frame:
        parts.append(StandardScaler(with_mean=False).fit_transform(OneHotEncoder().fit_transform(frame[["level"]])))
    LogisticRegression(max_iter=1000).fit(sp.hstack(parts) if parts[1:] else parts[0], frame["y"])


WORK = {"pandas": pd.read_csv, "task": to_task, "predict": predict, "fit": fit, "peer": fit_peer}


def measure(work: str, small: str, path: str) -> dict[str, float]:
    """The seconds of the work, the most memory that it adds, and the process's peak."""
    WORK[work](small)
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.005):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    WORK[work](path)
    seconds = time.perf_counter() - start
    done.set()
    return {"seconds": seconds, "added": max(sizes) - sizes[0], "peak": max(sizes)}


def best(work: str, path: Path, repeats: int = REPEATS) -> dict[str, float]:
    line = [sys.executable, __file__, "--measure", work, str(path.with_name("small.csv")), str(path)]
    runs = [json.loads(subprocess.check_output(line)) for _ in range(repeats)]
    return {key: min(run[key] for run in runs) for key in runs[0]}


def tasks(path: Path) -> None:
    lines = []
    for name, (rows, columns) in SHAPES.items():
        write(path, rows, columns, name == "mixed")
        peer, ours = best("pandas", path), best("task", path)
        times = peer["seconds"], ours["seconds"], ours["seconds"] / peer["seconds"]
        lines.append([name, rows, columns, *times, *(each["added"] / (8 * rows * columns) for each in (peer, ours))])
    table(["table", "rows", "columns", "pandas, s", "fedpd, s", "ratio", "pandas, memory", "fedpd, memory"], lines)


def predicting(path: Path) -> None:
    fedpd.solve(fedpd.linear_model(path.with_name("small.csv"), "y"), out=path.with_name("run"))
    lines = []
    for rows in (200_000, 2_000_000):
        write(path, rows, 20, mixed=True)
        found = best("predict", path, 1)
        lines.append([rows, found["seconds"], found["added"] / 1e6])
    table(["rows", "seconds", "MB added"], lines)


def many(path: Path) -> None:
    rng, lines = np.random.default_rng(0), []
    write(path.with_name("small.csv"), 2000, 20, mixed=False)
    for rows, columns, classes, levels in ((30_000, 5, 300, 0), (30_000, 20, 300, 0), (300_000, 3, 2, 1000)):
        labels = rng.integers(0, classes, rows)
        frame = pd.DataFrame(rng.normal(size=(classes, columns))[labels] + rng.normal(size=(rows, columns)))
        frame = frame.round(4).add_prefix("x").assign(y=labels)
        if levels:
            frame["level"] = [f"g{k}" for k in rng.integers(0, levels, rows)]
        frame.to_csv(path, index=False)
        peer, ours = best("peer", path, 1), best("fit", path, 1)
        lines.append([rows, columns, classes, levels, peer["seconds"], ours["seconds"], ours["peak"] / 1e9])
    table(["rows", "numbers", "classes", "levels", "scikit-learn, s", "fedpd, s", "fedpd, peak GB"], lines)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(*sys.argv[2:])))
    else:
        parts = {part.__name__: part for part in (tasks, predicting, many)}
        for name in sys.argv[1:] or parts:
            with tempfile.TemporaryDirectory() as folder:
                write(Path(folder, "small.csv"), 2000, 20, mixed=True)
                parts[name](Path(folder, "table.csv"))
