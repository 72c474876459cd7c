"""From a CSV file to a task, beside `pandas.read_csv` on the same file: time, memory and growth.

    python experiments/reading.py [SHAPE ...]

Each figure is the best of three fresh processes, in which the imports and a small file come first.
"""

import json
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import fedpd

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


def read(reader: str, path: str) -> object:
    if reader == "pandas":
        return pd.read_csv(path)
    task = fedpd.linear_model(path, "y", scale="standard")
    dict(task.origin.fingerprint)
    return task


def measure(reader: str, small: str, path: str) -> dict[str, float]:
    """The seconds of one read, and the most memory that it adds to this process."""
    read(reader, small)
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.005):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    kept = read(reader, path)
    seconds = time.perf_counter() - start
    sizes.append(process.memory_info().rss)
    done.set()
    del kept
    return {"seconds": seconds, "bytes": max(sizes) - sizes[0]}


def best(reader: str, small: Path, path: Path) -> dict[str, float]:
    command = [sys.executable, __file__, "--measure", reader, str(small), str(path)]
    runs = [json.loads(subprocess.check_output(command)) for _ in range(REPEATS)]
    return {key: min(run[key] for run in runs) for key in runs[0]}


def main(names: list[str]) -> None:
    print("| Table | Rows × columns | MB | pandas, s | fedpd, s | Ratio | Memory over the numbers' |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        small, path = Path(folder, "small.csv"), Path(folder, "table.csv")
        write(small, 2000, 20, mixed=True)
        for name in names:
            rows, columns = SHAPES[name]
            write(path, rows, columns, name == "mixed")
            peer, ours = best("pandas", small, path), best("fedpd", small, path)
            print(
                f"| {name} | {rows:,} × {columns:,} | {path.stat().st_size / 1e6:.0f} | {peer['seconds']:.2f} | "
                f"{ours['seconds']:.2f} | {ours['seconds'] / peer['seconds']:.1f} | "
                f"{ours['bytes'] / (8 * rows * columns):.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(*sys.argv[2:])))
    else:
        main(sys.argv[1:] or list(SHAPES))
