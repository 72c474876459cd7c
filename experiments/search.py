"""A fair comparison: each method at its paper's parameters, at our defaults, and tuned by one search.

The search varies a method's knobs in logarithms. A third of its runs are Halton points within a factor of 16, and
Nelder and Mead's method spends the rest from the best of those. Like the papers, it has no preconditioning, for any
method. It starts from the better of the paper's parameters and our defaults without it.
"""

import contextlib
import json
import math
import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from common import Study, cell
from scipy.optimize import minimize
from scipy.stats import qmc

from fedpd.cli.jobs import composed_job
from fedpd.errors import FedpdError
from fedpd.models.catalog import Setting, problems
from fedpd.reports.comparison import Run, Series
from fedpd.runtime import run as running
from fedpd.runtime.job import JobConfig
from fedpd.runtime.monitor import Measures
from fedpd.runtime.threads import threads_of_a_job
from fedpd.storage import write_text
from fedpd.store.folder import RunFolder
from fedpd.task import Task

DEFAULTS = "~presets.algorithm"
"""Drops the options that an experiment has for its methods."""
SETTINGS = ("paper's parameters", "our defaults", "tuned")
SPAN, SIMPLEX = math.log(16), math.log(2.5)


@dataclass(frozen=True)
class Goal:
    """To bring a measure to `accuracy` for the least `cost`, and at most `limit`. Names are as in metrics.csv."""

    measure: str
    accuracy: float
    limit: float
    cost: str = "cost"

    def spent(self, run: Run, column: str | None = None) -> float | None:
        """None if the run does not get there."""
        total = run.cost_to(self.accuracy, self.cost, self.measure)
        if total is None or total > self.limit or run.result["status"] == "diverged":
            return None
        return run.cost_to(self.accuracy, column or self.cost, self.measure)

    def error(self, run: Run) -> float:
        """At the last measured round within the limit."""
        costs, errors = run.curve(self.cost, self.measure)
        if run.result["status"] == "diverged":
            return math.inf
        return float(errors[max(0, (costs <= self.limit).sum() - 1)])

    def shown(self, run: Run | None, columns: Sequence[str]) -> str | None:
        """What a run has spent, with oracle calls for each client and bytes in MB; or in brackets, its last error."""
        if run is None:
            return None
        if self.spent(run) is None:
            return f"({cell(error)})" if math.isfinite(error := self.error(run)) else "diverges"
        units = [1e6 if c == "bytes" else run.result["clients"] if c.endswith("_calls") else 1 for c in columns]
        return " / ".join(cell((self.spent(run, c) or 0) / unit) for c, unit in zip(columns, units, strict=True))

    def score(self, run: Run) -> float:
        """Lower is better. Runs that fall short rank behind all others, by their error."""
        spent = self.spent(run)
        return math.log1p(spent) if spent is not None else 100 + math.log(min(self.error(run), 1e300) + 1e-300)


@dataclass(frozen=True)
class Method:
    words: str
    knobs: Mapping[str, float | None] = field(default_factory=dict)
    """The options to tune. A number is the start for one whose value a run does not report."""
    paper: str | None = ""
    """What the paper's parameters need beyond the experiment's file; None if the paper does not have the method."""


@dataclass(frozen=True)
class Entry:
    """A method's runs, in the order of `SETTINGS`, and the values that the search found."""

    runs: list[Run | None]
    values: dict[str, float]


class _Stopping(running.Run):
    """Ends a run that is well past its goal, or past its limit."""

    goal: Goal

    def _log(self, measures: Measures, oracles: dict[str, float]) -> None:
        super()._log(measures, oracles)
        row: Any = self.history[-1]
        if row[self.goal.cost] >= self.goal.limit or row[self.goal.measure] <= self.goal.accuracy / 10:
            self.rounds = self.round


@cache
def _task(keys: str) -> Task:
    job = json.loads(keys)
    return problems.build(job.pop("problem")).build(Setting(**job))


def attempt(job: dict[str, Any], goal: Goal) -> Run:
    """One run, in memory. Only the goal ends it, or the horizon of a method that has one."""
    task = _task(json.dumps({key: job[key] for key in ("problem", "data", "partition", "clients", "seed", "dtype")}))
    horizon = job["algorithm"].get("restart") is False and job["algorithm"].get("horizon")
    limits = {"rounds": horizon or math.ceil(goal.limit), "tol": 0, "out": None}
    quiet = JobConfig.of(job | limits | {"logger": job["logger"] | {"progress": False}})
    runner = _Stopping(quiet, task.problem.transport, task=task)
    runner.goal = goal
    with threads_of_a_job(task.problem):
        result = runner.run()
    record = {"status": result.status, "clients": task.problem.size, "hyperparameters": result.hyperparameters}
    return _run(result.history, record | {"precondition": runner.plan.precondition})


def _run(rows: list[Any], record: dict[str, Any]) -> Run:
    return Run(RunFolder(Path()), {}, 0, rows, record)


def search(score: Callable[[np.ndarray], float], dimensions: int, budget: int) -> None:
    """Call `score` at `budget` points about zero, or at fewer if they close in on one."""
    halton = qmc.Halton(dimensions, scramble=False).random(budget // 3 + 1)[2:]
    points = [np.zeros(dimensions), *(SPAN * (2 * halton - 1))]
    known = {point.tobytes(): score(point) for point in points}
    best = min(points, key=lambda point: known[point.tobytes()])

    def once(point: np.ndarray) -> float:
        return known[point.tobytes()] if point.tobytes() in known else score(point)

    options = {"initial_simplex": best + SIMPLEX * np.eye(dimensions + 1, dimensions, -1), "xatol": 0.01}
    if budget > len(points):
        minimize(once, best, method="Nelder-Mead", options=options | {"maxfev": budget - len(points) + 1})


def tuned(job: dict[str, Any], start: dict[str, float], goal: Goal, budget: int) -> tuple[Run | None, dict[str, float]]:
    """The best run that the search finds, and its values. They have two digits, and whole numbers stay whole."""
    found: list[tuple[float, Run | None, dict[str, float]]] = [(math.inf, None, {})]

    def score(point: np.ndarray) -> float:
        values = {
            key: float(f"{value * math.exp(log):.2g}") for (key, value), log in zip(start.items(), point, strict=True)
        }
        values |= {key: max(1, round(values[key])) for key, value in start.items() if isinstance(value, int)}
        best = min(found, key=lambda each: each[0])[1]
        spent = goal.spent(best) if best else None
        limit = min(goal.limit, 2 * spent + 1) if spent else goal.limit  # a run that has lost need not go on
        with contextlib.suppress(FedpdError):  # a value out of its range
            run = attempt(job | {"algorithm": job["algorithm"] | values}, replace(goal, limit=limit))
            found.append((goal.score(run), run, values))
            return found[-1][0]
        return 1000.0

    search(score, len(start), budget)
    return min(found, key=lambda each: each[0])[1:]


def entry(line: str, method: Method, goal: Goal, budget: int) -> Entry:
    lines = [
        None if method.paper is None else f"{line} {method.words} {method.paper}",
        f"{line} {DEFAULTS} {method.words}",
    ]
    jobs = [composed_job(shlex.split(each)) if each else None for each in lines]
    runs = [attempt(job, goal) if job else None for job in jobs]
    if not method.knobs:
        return Entry([*runs, None], {})
    plain = [job and job | {"precondition": "none"} for job in jobs]
    starts = [
        (job, run if run.result["precondition"] == "none" else attempt(job, goal))
        for job, run in zip(plain, runs, strict=True)
        if job and run
    ]
    job, run = min(starts, key=lambda pair: goal.score(pair[1]))
    reported = {key: run.result["hyperparameters"].get(key) or given for key, given in method.knobs.items()}
    start = {key: value[0] if isinstance(value, list) else value for key, value in reported.items()}
    best, values = tuned(job, start, replace(goal, limit=min(goal.limit, 8 * (goal.spent(run) or math.inf))), budget)
    return Entry([*runs, best], values)


@dataclass(frozen=True)
class Comparison:
    goal: Goal
    entries: dict[str, Entry]

    def series(self, setting: int) -> list[Series]:
        """The methods that have a run in a setting."""
        return [Series(label, [run]) for label, each in self.entries.items() if (run := each.runs[setting])]

    def rows(self, *columns: str) -> list[list[object]]:
        """For each method: its label, the three settings, and the values that the search found."""
        return [
            [label, *(self.goal.shown(run, columns or [self.goal.cost]) for run in each.runs), _words(each.values)]
            for label, each in self.entries.items()
        ]

    def ratio(self, label: str) -> float | None:
        """The cost of the defaults, over the tuned cost."""
        default, best = (self.goal.spent(run) if run else None for run in self.entries[label].runs[1:])
        return default / best if default and best else None


def _words(values: dict[str, float]) -> str | None:
    return " ".join(f"{key}={value:g}" for key, value in values.items()) or None


def compare(study: Study, name: str, line: str, methods: Mapping[str, Method], goal: Goal, budget: int) -> Comparison:
    """`budget` is the runs of each method's search. A method that has finished before is not repeated."""
    if study.quick:
        goal, budget = replace(goal, limit=3), 2
    entries = {}
    for label, method in methods.items():
        file = study.place(f"{name}/{label}").with_suffix(".json")
        if not file.exists():
            found = entry(line, method, goal, budget)
            file.parent.mkdir(parents=True, exist_ok=True)
            write_text(file, json.dumps([[run and [run.rows, run.result] for run in found.runs], found.values]))
        runs, values = json.loads(file.read_text())
        entries[label] = Entry([run and _run(*run) for run in runs], values)
    return Comparison(goal, entries)
