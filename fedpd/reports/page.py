"""`fedpd report`: one HTML page that needs no other file, with its figures and tables beside it for a paper."""

import base64
import contextlib
import io
import warnings
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from fedpd.errors import FedpdError
from fedpd.reports import figures
from fedpd.reports.comparison import Run, Series, find_runs, gather
from fedpd.runtime.result import is_cost
from fedpd.storage import write_csv, write_text

ACCURACIES = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10)
FINAL = ("status", "rounds", "objective", "gap", "consensus_error", "constraint_violation", "seconds")
MOST_LAYOUTS = 4

HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>fedpd report</title>
<style>
body { font: 15px/1.45 system-ui, sans-serif; max-width: 1150px; margin: 2em auto; padding: 0 1em; color: #222 }
img { max-width: 100% } div { overflow-x: auto } p { color: #555 } h2 { margin-top: 1.6em; font-size: 1.15em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25em .7em; border-bottom: 1px solid #ddd; text-align: right }
td + td { white-space: nowrap }
th:first-child, td:first-child { text-align: left }
</style>
"""


def write_report(folders: list[Path], out: str | None = None) -> tuple[Path, list[str]]:
    """The page, and notes on the jobs that it could not show. The other files go to `report` beside the page."""
    runs, notes = find_runs(folders)
    series, shared = gather(runs)
    root = Path(out).expanduser() if out else folders[0]
    settings = ", ".join(f"{key}={value}" for key, value in shared.items() if value not in (None, [], 0, 0.0))
    try:
        (root / "report").mkdir(parents=True, exist_ok=True)
        with matplotlib.rc_context(figures.STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
            warnings.filterwarnings("ignore", "Glyph")
            parts = [
                f"<h1>{escape(', '.join(folder.resolve().name for folder in folders))}</h1><p>{escape(settings)}</p>",
                *(
                    ["<h2>Jobs without a curve</h2><ul>", *(f"<li>{escape(n)}" for n in notes), "</ul>"]
                    if notes
                    else []
                ),
                *_costs(series, root / "report"),
                *_curves(series, root / "report"),
                *_results(series, root / "report"),
                *_layouts(runs, root / "report"),
            ]
        write_text(root / "report.html", HEAD + "\n".join(parts) + "\n</html>\n")
    except OSError as error:
        raise FedpdError(f"cannot write the report to {root}: {error.strerror}. Choose another out=.") from None
    return root / "report.html", notes


def _measures(series: Sequence[Series]) -> list[str]:
    """Those that some run has, with the errors first."""
    rows = (row for each in series for run in each.runs for row in run.rows)
    found = dict.fromkeys(key for row in rows for key, value in row.items() if value and not is_cost(key))
    return sorted(found, key=lambda key: (key == "objective", key.startswith("test_") == ("gap" in found)))


def _costs(series: Sequence[Series], folder: Path) -> list[str]:
    measure = next((name for name in ("gap", "residual") if name in _measures(series)), "gap")
    rows = [
        [each.label, level, *(each.cost_to(level, c, measure) for c in figures.COSTS)]
        for level in ACCURACIES
        for each in series
    ]
    reached = {row[1] for row in rows if row[2] is not None}
    table: list[Any] = [
        ["series", measure, "rounds", *list(figures.COSTS)[1:]],
        *(row for row in rows if row[1] in reached),
    ]
    _save_csv(folder / "costs.csv", table)
    about = (
        f"<p>From where the {measure} stays that low; the median over seeds. A dash: some seed did not get there.</p>"
    )
    return ["<h2>Cost to reach each accuracy</h2>", about, _table(table)] if reached else []


def _curves(series: Sequence[Series], folder: Path) -> Iterable[str]:
    lines = [{"series": each.label, "seed": run.seed} | row for each in series for run in each.runs for row in run.rows]
    columns = list(dict.fromkeys(key for line in lines for key in line))
    _save_csv(folder / "curves.csv", [columns, *([line.get(key) for key in columns] for line in lines)])
    for measure in _measures(series):
        costs = (
            tuple(figures.COSTS)
            if measure in ("gap", "consensus_error", "test_accuracy")
            else ("round", "bytes", "cost")
        )
        yield f"<h2>{escape(measure.replace('_', ' ').capitalize())}</h2>"
        yield _image(figures.curves(series, measure, costs), folder, measure)


def _results(series: Sequence[Series], folder: Path) -> list[str]:
    runs = [(each.label, run) for each in series for run in each.runs]
    final = [key for key in FINAL if any(run.result.get(key) is not None for _, run in runs)]
    scores = list(dict.fromkeys(name for _, run in runs for name in run.result.get("test") or {}))
    table: list[Any] = [["series", "seed", *final, *(f"test_{name}" for name in scores)]]
    for label, run in runs:
        table.append([label, run.seed, *map(run.result.get, final), *map((run.result.get("test") or {}).get, scores)])
    _save_csv(folder / "summary.csv", table)
    return ["<h2>Runs</h2>", _table(table)]


def _layouts(runs: Sequence[Run], folder: Path) -> list[str]:
    """One figure for each distinct graph and split, from its first seed."""
    firsts: dict[str, Run] = {}
    for run in runs:
        keys = (key for key in ("topology", "partition", "partition.alpha", "clients") if run.settings.get(key))
        firsts.setdefault(", ".join(f"{key}={run.settings[key]}" for key in keys), run)
    parts = ["<h2>Graph and split</h2>"]
    for k, (title, run) in enumerate(list(firsts.items())[:MOST_LAYOUTS]):
        with contextlib.suppress(FedpdError):
            image = _image(figures.layout(run.folder.read_layout()), folder, f"layout_{k}")
            parts += [f"<p>{escape(f'{title}, seed={run.seed}')}</p>", image]
    return parts


def _image(figure: Figure, folder: Path, name: str) -> str:
    name = "".join(c if c.isalnum() else "_" for c in name)
    figure.savefig(folder / f"{name}.png", dpi=130)
    figure.set_layout_engine("none")  # it has been laid out, which is the slow part
    figure.savefig(folder / f"{name}.pdf")
    content = base64.b64encode((folder / f"{name}.png").read_bytes()).decode()
    return f'<img alt="{name}" src="data:image/png;base64,{content}">'


def _save_csv(path: Path, rows: Iterable[Iterable[Any]]) -> None:
    text = io.StringIO()
    write_csv(text, rows)
    write_text(path, text.getvalue())


def _table(rows: list[list[Any]]) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, int | float):
            return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
        return "–" if value is None else escape(str(value))

    head = "".join(f"<th>{cell(name).replace('_', ' ')}" for name in rows[0])
    return (
        f"<div><table><tr>{head}"
        + "".join("\n<tr>" + "".join(f"<td>{cell(v)}" for v in row) for row in rows[1:])
        + "</table></div>"
    )
