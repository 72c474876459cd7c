"""The parts of the benchmark that show how time and memory grow with the clients, rows and rounds."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import workloads
from common import table
from timing import REPEATS, on_threads, seconds

import fedpd
from fedpd.data.catalog import Request, load_data

SCALE = """
import ctypes, re, sys, time, numpy, scipy.sparse, torch, fedpd
torch.set_num_threads(1)
def run(clients, rows, sparse):
    rng = numpy.random.default_rng(0)
    features = scipy.sparse.random_array((rows, 1000), rng=rng) if sparse else rng.standard_normal((rows, 50))
    began = time.perf_counter()
    task = fedpd.linear_model(features, rng.standard_normal(rows), "least_squares", clients=clients)
    fedpd.solve(task, "ring", "extra", rounds=40, tol=0, reference="none", precondition="none")
    return time.perf_counter() - began
def megabytes(key):
    return int(re.search(key + ":.*?([0-9]+)", open("/proc/self/status").read())[1]) / 1024
clients, rows, sparse = map(int, sys.argv[1:])
run(200, 11000, sparse)
ctypes.CDLL(None).malloc_trim(0)  # or a small run fits unseen in what the first one freed
idle = megabytes("VmRSS")
print(run(clients, rows, sparse), megabytes("VmHWM"), megabytes("VmHWM") - idle)
"""


def scale() -> None:
    """Set-up and 40 rounds of EXTRA on a ring, each time in a new process. Least time and median memory of three."""
    rows = []
    for sizes in ([(n, 5 * n, 0) for n in (10_000, 100_000)], [(100, n, 1) for n in (100_000, 1_000_000)]):
        for size in sizes:
            line = [sys.executable, "-c", SCALE, *map(str, size)]
            laps = np.array([subprocess.check_output(line).split() for _ in range(3)], float)
            rows.append(
                [*size[:2], size[1] * (10 if size[2] else 50), laps[:, 0].min(), *np.median(laps[:, 1:], axis=0)]
            )
    table(["clients", "rows", "non-zeros", "seconds", "peak MB", "MB above the loaded libraries"], rows)


MILLION = """
import resource, time, numpy, fedpd
rng, clients = numpy.random.default_rng(0), 1_000_000
features, target = rng.standard_normal((2 * clients, 10)), rng.standard_normal(2 * clients)
began = time.perf_counter()
task = fedpd.linear_model(features, target, "least_squares", clients=clients)
result = fedpd.solve(task, "ring", "extra", rounds=20, tol=0, reference="none", precondition="none")
steady = 20 * numpy.median(numpy.diff([row["seconds"] for row in result.history]))
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print(time.perf_counter() - began, result.seconds, steady, peak)
"""


def million() -> None:
    """A million clients on a ring, each time in a new process. The quickest of five runs, and the largest memory."""
    rows = []
    for threads in "12":
        line, env = [sys.executable, "-c", MILLION], os.environ | {"OMP_NUM_THREADS": threads}
        laps = np.array([subprocess.check_output(line, env=env).split() for _ in range(5)], float)
        whole, in_rounds, steady, _ = laps[laps[:, 0].argmin()]
        rows.append([threads, whole, in_rounds, whole / in_rounds, whole / steady, laps[:, 3].max()])
    table(
        ["threads", "whole run, s", "its 20 rounds, s", "whole / rounds", "whole / 20 median rounds", "peak GB"], rows
    )


def clients() -> None:
    """A round of EXTRA on w8a, as the same rows go to ten times the clients of a ring."""
    train, rows = load_data("w8a", Request()).train, []
    tasks = [fedpd.linear_model(train.features, train.target, l2=0.01, clients=count) for count in (2000, 20_000)]
    for threads in (1, 2):
        with on_threads(threads):
            ways = [partial(workloads.through_fedpd, task, "ring", {"name": "extra"}, 40) for task in tasks]
            few, many = np.min([[way()[0] / 40 for way in ways] for _ in range(REPEATS)], axis=0)
        rows.append([threads, few * 1e3, many * 1e3, many / few])
    table(["threads", "ms a round, 2,000 clients", "20,000 clients", "ratio"], rows)


def reading() -> None:
    """A table of nine columns of numbers, with gaps, and one of text: in several formats, and over ten sites."""
    import pandas as pd
    import pyreadstat

    def at_sites(frame: pd.DataFrame, path: str) -> None:
        Path(path).mkdir()
        for site in range(10):
            frame[site::10].to_csv(f"{path}/{site}.csv", index=False)

    savers: dict[str, Callable[[pd.DataFrame, str], object]] = {
        "CSV": partial(pd.DataFrame.to_csv, index=False),
        "CSV, decimal commas": partial(pd.DataFrame.to_csv, index=False, sep=";", decimal=","),
        "CSV, ten sites": at_sites,
        "Parquet": pd.DataFrame.to_parquet,
        "Stata": pyreadstat.write_dta,
        "xlsx": partial(pd.DataFrame.to_excel, index=False),
    }
    rows, rng = [], np.random.default_rng(0)
    for name, save in savers.items():
        figures = []
        for count in (30_000, 300_000):
            frame = pd.DataFrame(rng.standard_normal((count, 9)).round(5), columns=list("abcdefghy"))
            frame = frame.assign(a=frame["a"].where(frame["b"] < 2), kind=rng.choice(list("uvw"), count))
            with tempfile.TemporaryDirectory() as folder:
                save(frame, path := f"{folder}/table{'.xlsx' * (name == 'xlsx')}")
                source = {"name": "sites" if save is at_sites else "file", "path": path, "target": "y"}
                read = partial(load_data, source, Request())
                taken = seconds(read)
                tracemalloc.start()
                read()
                figures.append(np.array([taken, tracemalloc.get_traced_memory()[1] / 2**20]))
                tracemalloc.stop()
        rows.append([name, *figures[1].tolist(), *(figures[1] / figures[0]).tolist()])
    table(["format", "seconds", "peak MB", "time against a tenth of the rows", "memory against it"], rows)


def memory() -> None:
    """The peak of a whole command, by its length."""
    program = "import sys; from fedpd.cli.main import main; main(sys.argv[1:]); print(open('/proc/self/status').read())"
    with tempfile.TemporaryDirectory() as folder:
        lines = ([sys.executable, "-c", program, "tol=0", f"rounds={n}", f"out={folder}/{n}"] for n in (5000, 50_000))
        outputs = [subprocess.run(line, capture_output=True, text=True, check=True).stdout for line in lines]
    table(["MB at 5,000 rounds", "at 50,000"], [[int(text.split("VmHWM:")[1].split()[0]) / 1024 for text in outputs]])
