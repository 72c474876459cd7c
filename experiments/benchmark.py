"""fedpd beside a plain loop and the peers that are installed (pip install tvopt pfl glum skglm).

Name the parts to run, or none for all. The figures that a table compares are from one run.
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import answers
import numpy as np
import torch
import whole_runs
import workloads
from common import table
from growth import clients, memory, million, reading, scale
from netlib import programs
from threadpoolctl import threadpool_limits
from timing import REPEATS, on_threads, seconds

import fedpd
from fedpd.data.catalog import Request, load_data
from fedpd.data.scaling import Scaler
from fedpd.network.topologies import build_graph

WORKLOADS = {f"W1-{n}": partial(workloads.w1, n) for n in (20, 200, 2000)} | {"W2": workloads.w2, "W3": workloads.w3}


def race(workload: workloads.Workload, agree_to: float, repeats: int = REPEATS) -> dict[str, float]:
    """The least seconds a round, with the ways taking turns. Their models must agree."""
    laps = [{name: way(workload.rounds) for name, way in workload.ways.items()} for _ in range(repeats)]
    expected = laps[0]["loop"][1]
    for name, (_, model) in laps[0].items():
        if not (error := np.linalg.norm(model - expected) / np.linalg.norm(expected)) <= agree_to:
            raise SystemExit(f"{name} differs from the loop by {error:.1e}")
    return {name: min(lap[name][0] for lap in laps) / workload.rounds for name in workload.ways}


def cores() -> None:
    """What a second thread can give at all: to arithmetic in the cache, and to reading memory."""
    squares, long = np.ones((2, 200, 200)), np.ones((2, 2**19, 64))
    jobs = {
        "products of 200 × 200 matrices": lambda half: [squares[half] @ squares[half] for _ in range(100)],
        "reading 512 MB": lambda half: long[half] @ np.ones(64),
    }
    with ThreadPoolExecutor(2) as pool:
        rows = []
        for name, job in jobs.items():
            ways = (lambda job=job: [*map(job, (0, 1))]), (lambda job=job: [*pool.map(job, (0, 1))])
            one, two = np.min([[seconds(way, 1) for way in ways] for _ in range(2 * REPEATS)], axis=0)
            rows.append([name, one / two])
    table(["work", "one thread's time / two threads'"], rows)


def busy() -> None:
    """Rounds on two threads against one, while another process keeps a core busy. Medians, since stalls count."""
    rows = []
    for name in ("W1-2000", "W2", "W3"):
        workload, laps = WORKLOADS[name](), []
        with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
            try:
                for threads in (1, 2) * 2 * REPEATS:
                    with on_threads(threads):
                        laps.append(workload.ways["fedpd"](2 * workload.rounds)[0])
            finally:
                other.kill()
        rows.append([name, np.median(laps[1::2]) / np.median(laps[::2])])
    table(["workload", "two threads' time / one's"], rows)


def rounds() -> None:
    rows = []
    for name, make in WORKLOADS.items():
        workload = make()
        for threads in (1, 2):
            with on_threads(threads):
                times, block = race(workload, 1e-2 if name == "W3" else 1e-10), torch.ones(2**26, dtype=torch.float64)
                bandwidth = block.nbytes / seconds(block.sum)
            ours, loop, peer = times.pop("fedpd"), times.pop("loop"), min(times.values(), default=None)
            share = f"{workload.touched / ours / bandwidth:.0%} of {bandwidth / 1e9:.0f} GB/s"
            rows.append([name, threads, ours * 1e3, loop / ours, peer and peer / ours, share])
    table(["workload", "threads", "ms a round", "loop / fedpd", "peer / fedpd", "memory bandwidth"], rows)


def networks() -> None:
    """Whole runs, each in a new process. The ways take turns; the least time and the median memory of three count."""
    ways, rows = [way for way in whole_runs.WAYS if way != "pfl" or workloads.installed(way)], []
    for name, threads in [
        *itertools.product(whole_runs.WORKLOADS, "1"),
        *itertools.product([*whole_runs.WORKLOADS][:3], "2"),
    ]:

        def run(way: str, name: str = name, threads: str = threads) -> list[bytes]:
            line, env = [sys.executable, whole_runs.__file__, name, way, threads], {"OMP_NUM_THREADS": threads}
            return subprocess.check_output(line, env=os.environ | env).split()[-3:]

        laps = np.array([[run(way) for way in ways] for _ in range(3)], float)
        (loop, ours, *peer), (_, memory, scores) = laps[..., 0].min(axis=0), np.median(laps, axis=0).T
        if abs(scores[1] - scores[0]) > 0.1:
            raise SystemExit(f"{name}: fedpd reaches an accuracy of {scores[1]}, and the loop {scores[0]}")
        times = ours / loop, peer[0] / loop if peer else None
        rows.append([name, threads, loop, *times, memory[0], memory[1] / memory[0]])
        print(*rows[-1], file=sys.stderr)  # it takes half an hour
    table(["workload", "threads", "loop, s", "fedpd / loop", "pfl / loop", "loop, MB", "fedpd / loop, memory"], rows)


def _fedpd(*words: str) -> None:
    subprocess.run(
        [sys.executable, "-m", "fedpd", *words],
        check=True,
        capture_output=True,
        env=os.environ | {"OMP_NUM_THREADS": "1"},
    )


def command() -> None:
    """Start-up, reading, the cached reference, default logging and checkpoints are all in fedpd's time."""
    line = "algorithm=extra algorithm.step_size=0.2 data=w8a clients=125 topology=ring tol=0 problem.intercept=none"
    line += " problem.l2=1e-4 problem.reduction=client_mean"
    with threadpool_limits(1), tempfile.TemporaryDirectory() as folder:
        times = race(workloads.w2(), 1e-10)
        yardstick, rows = min(value for name, value in times.items() if name != "fedpd"), []
        _fedpd(*line.split(), "rounds=1", f"out={folder}/warm")
        for count in (2000, 20_000, 100_000):
            whole = seconds(partial(_fedpd, *line.split(), f"rounds={count}", f"out={folder}/{count}"), 1)
            rows.append([count, whole, yardstick * count / whole])
    table(["rounds", "seconds, whole command", "faster of loop and peer / fedpd"], rows)


def sliding() -> None:
    """The MT-PDHG paper's AMT-PDHG run, 500 rounds of 500 inner steps, against a SciPy loop over the clients."""
    train = load_data("w8a", Request()).train
    features = Scaler("unit_rows").apply(train.features)
    task = fedpd.linear_model(features, train.target, "svm", l2=0.01, clients=125, radius=5, intercept="none")
    method = {"name": "amt_pdhg", "inner_steps": 500, "restart": False}
    fedpd.solve(task, "tree", method, rounds=1, reference="none")  # compiles
    result = fedpd.solve(task, "tree", method, rounds=500, tol=0, reference=0.286927)
    parts = np.array_split(np.random.default_rng(0).permutation(len(train)), 125)
    signed = [features[part].multiply(train.target[part, None]).tocsr() for part in parts]
    pairs, start = [(rows, rows.T.tocsr()) for rows in signed], result.model["weight"][0].numpy()

    def loop(steps: int = 50) -> None:
        for rows, transposed in pairs:
            u, mean = start, 0 * start
            for t in range(1, steps + 1):
                slope = 0.01 * u - transposed @ (rows @ u < 1) / rows.shape[0]
                u = (100 * t * u + start - slope) / (100 * t + 1)
                u *= min(1, 5 / np.linalg.norm(u))
                mean += t * u

    ours, theirs = result.seconds / 500**2, seconds(loop) / 50
    table(["ms an inner step", "SciPy loop / fedpd", "last gap"], [[ours * 1e3, theirs / ours, result.gap]])


def answer() -> None:
    """`auto` against the pooled solvers, on both cores and on one. The slow peers run only on both."""
    with on_threads(2):
        both = list(answers.lines())
    rows = [[*line[:5], alone[4], *line[5:]] for line, alone in zip(both, answers.lines(peers=[]), strict=True)]
    table(["table", "problem", "scikit-learn's best", "ms", "fedpd", "fedpd, one thread", "glum", "skglm"], rows)


def methods() -> None:
    """Logistic regression on w8a by each method, as in `answer`. They take turns with scikit-learn's solvers."""
    features, targets = answers.w8a()
    case = answers.Case("logistic", features, targets["logistic"])
    best = case.objective(*case.theirs(case.scikit_learn()["newton-cholesky"], 1e-12))
    ways = {f"scikit-learn, {solver}": case.loosest(make, best) for solver, make in case.scikit_learn().items()}
    results = {name: case.solved(name) for name in ("newton", "lbfgs", "optra", "hippo")}
    ways |= {name: partial(case.solved, name) for name in results}
    times = []
    for threads in (2, 1):
        with on_threads(threads):
            least = np.min([[seconds(way, 1) for way in ways.values()] for _ in range(REPEATS)], axis=0)
        times.append((least, least / least[: -len(results)].min()))
    rows = []
    for name, taken, ratio, alone in zip(ways, *times[0], times[1][1], strict=True):
        found = results.get(name)
        sent = found and found.communication
        counts = [found.rounds, sent["exchanges"], round(sent["bytes"] / 1e6)] if found else [None] * 3
        rows.append([name, *counts, taken, ratio, alone])
    table(["", "rounds", "exchanges", "MB", "seconds", "over scikit-learn's best", "on one thread"], rows)


def svm() -> None:
    """To a relative duality gap of 1e-6 on w8a, without a reference. liblinear also gets the loosest tol that does."""
    from sklearn.svm import LinearSVC

    train, rows = load_data("w8a", Request()).train, []
    features, signs = train.features, train.target
    features.indices, features.indptr = features.indices.astype(np.int32), features.indptr.astype(np.int32)
    for intercept in ("penalized", "none"):

        def ours(intercept: str = intercept) -> fedpd.Result:
            task = fedpd.linear_model(features, signs, "svm", l2=1e-4, intercept=intercept, clients=125)
            return fedpd.solve(task, "small_world", tol=1e-6, reference="none")

        def theirs(tol: float, intercept: str = intercept) -> float:
            options = {"fit_intercept": intercept != "none", "tol": tol, "max_iter": 10**6, "random_state": 0}
            model = LinearSVC(C=1e4 / len(signs), loss="hinge", **options).fit(features, signs)
            w = np.append(model.coef_, model.intercept_)
            return np.maximum(0, 1 - signs * model.decision_function(features)).mean() + 5e-5 * w @ w

        result, trip = ours(), build_graph("small_world", 125, 0).round_trip
        loosest = next(tol for tol in 10.0 ** np.arange(-1, -9, -0.5) if theirs(tol) <= result.objective * (1 + 1e-6))
        ways = ours, partial(theirs, 1e-4), partial(theirs, loosest)
        least = np.min([[seconds(way, 1) for way in ways] for _ in range(REPEATS)], axis=0)
        rows.append([intercept, result.communication["exchanges"] // trip, least[0], *least[0] / least[1:]])
    table(["intercept", "sums", "seconds", "over liblinear", "over liblinear at its loosest tol"], rows)


def workers() -> None:
    """EXTRA on w8a, 125 clients on a ring. Two rows cross each boundary between ranks in a round."""
    rows = []
    for count in (1, 2, 3):
        result = fedpd.run(
            algorithm="extra",
            data="w8a",
            clients=125,
            topology="ring",
            rounds=2000,
            tol=0,
            workers=count,
            precondition="none",
        )
        rows.append(
            [count, result.seconds / 2, result.communication["bytes"] / 2000, 2 * count * 301 * 8 * (count > 1)]
        )
    table(["workers", "ms a round", "metered bytes a round", "of which between ranks"], rows)


def sweeps() -> None:
    """Sixteen jobs as one whole command, with every thread allowed. The launchers take turns."""
    jobs = {
        "EXTRA, 30,000 rounds on breast_cancer": "algorithm=extra tol=0 rounds=30000 precondition=none",
        "OPTRA, 1,000 rounds on w8a": "algorithm=optra data=w8a clients=125 tol=0 rounds=1000 precondition=none",
        "FedAvg, 60 rounds of an MLP on digits": "problem=neural algorithm=fedavg topology=star rounds=60",
    }

    def whole(line: str, launcher: str) -> None:
        with tempfile.TemporaryDirectory() as folder:
            words = ["-m", *line.split(), "seed=range(16)", f"hydra/launcher={launcher}", f"out={folder}"]
            subprocess.run([sys.executable, "-m", "fedpd", *words], check=True, capture_output=True)

    rows = []
    for name, line in jobs.items():
        ways = [partial(whole, line, launcher) for launcher in ("basic", "joblib")]
        serial, joblib = np.min([[seconds(way, 1) for way in ways] for _ in range(3)], axis=0)
        rows.append([name, serial, joblib, serial / joblib])
    table(["each of 16 jobs", "serial, seconds", "joblib, seconds", "times sooner"], rows)


def startup() -> None:
    """The ways take turns. The bare imports leave as quickly as the command does.

    fedpd pauses the garbage collector while it imports, so the second bare import does that too.
    """
    bare = ("import gc, torch; gc.freeze()", "import gc; gc.disable(); import torch; gc.freeze()")
    with tempfile.TemporaryDirectory() as folder:
        ways = {line: partial(subprocess.run, [sys.executable, "-c", line]) for line in bare}
        ways["fedpd"] = lambda: _fedpd(f"out={tempfile.mkdtemp(dir=folder)}")
        ways |= {f"fedpd {word}": partial(_fedpd, word) for word in ("list", "--help")}
        plain, paused, *least = np.min([[seconds(way, 1) for way in ways.values()] for _ in range(REPEATS)], axis=0)
    rows = [[name, taken, taken - plain, taken - paused] for name, taken in zip([*ways][2:], least, strict=True)]
    table(["command", "seconds", "beyond importing torch", "beyond that with the collector paused"], rows)


_PARTS = [answer, methods, svm, programs, cores, rounds, busy, networks, command, sliding, startup]
_PARTS += [million, clients, scale, reading, memory, workers, sweeps]
PARTS = {part.__name__: part for part in _PARTS}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    for chosen in parser.parse_args().parts:
        with on_threads(1):
            PARTS[chosen]()
