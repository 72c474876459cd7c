"""Who hears of each measured round: metrics.csv, TensorBoard and the progress bar."""

import math
import time
from pathlib import Path
from typing import Any

from fedpd.runtime.folder import RunFolder
from fedpd.runtime.result import Result, Row, is_cost

MEASURES = ("objective", "gap", "residual", "consensus_error", "constraint_violation")
TRAFFIC = ("exchanges", "bytes")


class Logger:
    def log(self, row: Row) -> None:
        pass

    def finish(self, result: Result) -> None:
        pass

    def close(self) -> None:
        pass


class CsvLogger(Logger):
    def __init__(self, folder: RunFolder, earlier: list[Row]) -> None:
        self._folder, self._rows = folder, list(earlier)
        self._columns: dict[str, None] = {key: None for row in earlier for key in row}
        if earlier:
            folder.write_metrics(earlier)

    def log(self, row: Row) -> None:
        self._rows.append(row)
        if row.keys() <= self._columns.keys():
            self._folder.append_metrics(self._columns | row)
        else:  # such as the first call of some oracle
            self._columns |= dict.fromkeys(row)
            self._folder.write_metrics(self._rows)


class TensorBoardLogger(Logger):
    """One event file, written without a background thread, so that a full disk is an error where it happens.

    On resuming it is written anew from the rows that are kept. Purging by step would not do, since some curves have
    traffic for their step.
    """

    def __init__(self, path: Path, earlier: list[Row], config: dict[str, Any]) -> None:
        from tensorboard.summary.writer.record_writer import RecordWriter

        for old in path.glob("events.out.tfevents.*.fedpd"):
            old.unlink()
        self._config = config
        self._writer = RecordWriter((path / f"events.out.tfevents.{int(time.time())}.fedpd").open("wb", buffering=0))
        self._write(0, file_version="brain.Event:2")
        self._steps = dict.fromkeys(TRAFFIC, -1)
        for row in earlier:
            self.log(row)

    def _write(self, step: int, **content: Any) -> None:
        from tensorboard.compat.proto.event_pb2 import Event

        self._writer.write(Event(wall_time=time.time(), step=step, **content).SerializeToString())

    def _scalars(self, step: int, values: dict[str, Any]) -> None:
        kept = [{"tag": tag, "simple_value": v} for tag, v in values.items() if v is not None and math.isfinite(v)]
        self._write(step, summary={"value": kept})

    def log(self, row: Row) -> None:
        curves = {key: value for key, value in row.items() if not is_cost(key)}
        curves |= {f"log10_{key}": math.log10(value) for key in MEASURES[1:] if 0 < (value := row[key] or 0) < math.inf}
        costs = {f"cost/{key}": value for key, value in row.items() if is_cost(key) and key != "round"}
        self._scalars(int(row["round"] or 0), {f"by_round/{key}": value for key, value in curves.items()} | costs)
        for axis in TRAFFIC:
            if (step := int(row[axis] or 0)) > self._steps[axis]:
                self._steps[axis] = step
                self._scalars(step, {f"by_{axis}/{key}": value for key, value in curves.items()})

    def finish(self, result: Result) -> None:
        from torch.utils.tensorboard.summary import hparams

        settings: dict[str, Any] = {}
        for key, value in self._config.items():
            if key in ("algorithm", "problem", "data", "partition", "topology") and isinstance(value, dict):
                settings |= {key: value["name"]} | {f"{key}.{k}": v for k, v in value.items() if k != "name"}
            elif key in ("participation", "seed", "dtype"):
                settings[key] = value
        settings |= {"algorithm": result.algorithm, "clients": result.clients, "status": result.status}
        settings |= {f"algorithm.{key}": value for key, value in result.hyperparameters.items()}
        plain = {k: v if isinstance(v, int | float | str) else str(v) for k, v in settings.items() if v is not None}
        final = {"rounds": result.rounds, "gap": result.gap, "objective": result.objective, **result.communication}
        final = {f"final/{key}": value for key, value in final.items()}
        # No summary for the experiment: without one, TensorBoard shows the union of all runs' columns.
        for summary in hparams(plain, final)[1:]:
            self._write(0, summary=summary)
        self._scalars(result.rounds, final)

    def close(self) -> None:
        self._writer.close()


class ProgressBar(Logger):
    """Fills as the error falls to `tol` on a log scale, or as the rounds run out, whichever is further on."""

    def __init__(self, name: str, rounds: int, tol: float) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        console = Console(stderr=True)
        columns = TextColumn(name), BarColumn(), TextColumn("{task.description}"), TimeElapsedColumn()
        self._progress = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
        self._task = self._progress.add_task("", total=1.0)
        self._rounds, self._tol = rounds, tol
        self._progress.start()

    def log(self, row: Row) -> None:
        name = next((key for key in ("gap", "residual") if row.get(key) is not None), "objective")
        error, done = row[name] or 0.0, (row["round"] or 0) / max(1, self._rounds)
        if name != "objective" and 0 < self._tol < 1 and 0 < error < 1:
            done = max(done, math.log(error) / math.log(self._tol))
        text = f"round {row['round']:,}  {name} {error:.1e}"
        self._progress.update(self._task, completed=min(done, 0.999), description=text)

    def close(self) -> None:
        if not self._progress.disable:
            self._progress.stop()
