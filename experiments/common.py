"""What the experiment scripts share. Each takes --quick for a size that runs in seconds, and --out for its folder."""

import argparse
import shlex
from dataclasses import replace
from pathlib import Path

import matplotlib

import fedpd
from fedpd.cli.jobs import composed_job
from fedpd.reports import figures
from fedpd.reports.comparison import Series, find_runs
from fedpd.reports.style import Style


class Study:
    def __init__(self, name: str, about: str | None, arguments: list[str] | None = None) -> None:
        parser = argparse.ArgumentParser(description=about)
        parser.add_argument("--quick", action="store_true")
        parser.add_argument("--out", type=Path, default=Path("runs") / name)
        given = parser.parse_args(arguments)
        self.quick, self.out = given.quick, given.out

    def place(self, label: str) -> Path:
        return self.out / "".join(c if c.isalnum() else "_" for c in f"{label} {'quick' * self.quick}".strip())

    def run(self, label: str, line: str, quick: str = "") -> Series:
        """Run a command line, with `quick` added at the quick size. A job that has finished before is not repeated."""
        words = shlex.split(f"{line} {quick}" if self.quick else line)
        folder = self.place(label)
        if not (folder / "result.json").exists():
            job = composed_job(words)
            fedpd.run(job, out=str(folder), resume=(folder / "config.yaml").exists())
        return Series(label.rpartition("/")[2], find_runs([folder])[0])

    def figure(self, name: str, series: list[Series], measure: str, costs: list[str], log_cost: bool = True) -> None:
        style = Style(xscale="log" if log_cost else "linear", width=7.0 if len(costs) == 1 else 3.7, height=2.9)
        with matplotlib.rc_context(figures.RC):
            figures.curves(series, measure, costs, style).savefig(self.out / f"{name}.png", dpi=90)


def cell(value: object) -> str:
    if isinstance(value, float | int):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.2g}" if abs(value) < 1 else f"{value:.3g}"
    return "–" if value is None else str(value)


def table(head: list[str], rows: list[list[object]]) -> None:
    """Print in Markdown, as the docs show it."""
    print(
        "\n".join("| " + " | ".join(map(cell, row)) + " |" for row in [head, ["---"] * len(head), *rows]),
        end="\n\n",
        flush=True,
    )


def last(series: Series, column: str) -> float:
    return series.runs[0].rows[-1][column]


def priced(series: Series, exchange: float = 0, gradient: float = 0, round_: float = 0) -> Series:
    """The series with its `cost` at other prices."""
    rows = [
        [
            row | {"cost": exchange * row["exchanges"] + gradient * row["computation"] + round_ * row["round"]}
            for row in run.rows
        ]
        for run in series.runs
    ]
    return replace(series, runs=[replace(run, rows=own) for run, own in zip(series.runs, rows, strict=True)])


def error_at(series: Series, cost: str, budget: float, measure: str) -> float:
    """At the last measured round within a budget."""
    costs, errors = series.runs[0].curve(cost, measure)
    return float(errors[costs <= budget][-1])
