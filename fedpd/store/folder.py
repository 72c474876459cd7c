"""The run folder and its files. One process writes it, and never over an earlier run.

A new file for the end of a run is one more entry in RESULT_FILES.
"""

import csv
import io
import json
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from platform import python_version
from typing import Any

import torch
import yaml
from filelock import FileLock, Timeout

from fedpd.data.notes import without_quotations
from fedpd.errors import FedpdError
from fedpd.options import conforms
from fedpd.pooled.table import lines_of
from fedpd.storage import as_yaml, atomic_writes, bounded_yaml, make_private_folder, write_csv, write_text
from fedpd.store import migrate
from fedpd.store.checkpoint import Checkpoint
from fedpd.store.migrate import FORMAT
from fedpd.store.result import RECORD, STATUSES, Result, Row, strict_json

REWRITE = "Restore it, or delete it and let `fedpd resume` write it anew."
LOCK_SECONDS = 10
"""How long `resume` waits for the processes of a run that was just killed to let go of its folder."""


def _tensors(state: Any) -> bytes | None:
    if state is None:
        return None
    buffer = io.BytesIO()  # torch would hide the cause of a failure to write
    torch.save(state, buffer)
    return buffer.getvalue()


def _about(result: Result) -> bytes:
    notes = {"notes": without_quotations(result.about["notes"])} if "notes" in result.about else {}
    return strict_json({"format": FORMAT} | result.about | notes).encode()


def _table(name: str, result: Result) -> bytes | None:
    if name not in result._tables:
        return None
    write_csv(text := io.StringIO(), lines_of(result._tables[name]))
    return text.getvalue().encode()


RESULT_FILES: dict[str, Callable[[Result], bytes | None]] = {
    "model.pt": lambda result: _tensors(result.model),
    "personal.pt": lambda result: _tensors(result.personal),
    "best_model.pt": lambda result: _tensors(result.best_model),
    "best_personal.pt": lambda result: _tensors(result.best_personal),
    "model.json": _about,
    "coefficients.csv": partial(_table, "coefficients"),
    "cross_validation.csv": partial(_table, "cross_validation"),
    "penalty_path.csv": partial(_table, "penalty_path"),
    "result.json": lambda result: strict_json(result.record()).encode(),
}
"""The files that a run writes at its end, in order, each with its content or None. result.json must be the last."""


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.config_file, self.metrics_file = path / "config.yaml", path / "metrics.csv"
        self.result_file, self.checkpoint_file = path / "result.json", path / "checkpoint.npz"
        self.model_file, self.about_file = path / "model.pt", path / "model.json"
        self.layout_file, self.earlier_file = path / "layout.json", path / "checkpoint.earlier.npz"
        self.site_file, self.sent_file = path / "federation.json", path / "sent.csv"
        self.resumed_file = path / ".resumed"
        """A mark that is there while a run goes on from its result, and so stays if that is cut short."""

    @property
    def results(self) -> list[Path]:
        """The files that a run writes at its end."""
        return [self.path / name for name in reversed(RESULT_FILES)]

    def require_free(self) -> None:
        files = self.config_file, self.metrics_file, self.checkpoint_file, self.layout_file, self.path / "sweep.json"
        try:
            taken = [file.name for file in (*files, *self.results) if file.exists()]
            blocked = next((part for part in (self.path, *self.path.parents) if part.is_file()), None)
        except OSError as error:
            raise FedpdError(f"cannot use the folder {self.path}: {error.strerror}. Choose another out=.") from None
        if taken:
            raise FedpdError(
                f"{self.path} already holds a run ({taken[0]}). Choose another out=, or go on with `fedpd resume`."
            )
        if blocked:
            raise FedpdError(f"{blocked} is a file, so {self.path} cannot be a run folder. Choose another out=.")

    @contextmanager
    def held(self, resume: bool) -> Iterator[None]:
        """Keep other runs out, and turn a failure to write into a message."""
        try:
            make_private_folder(self.path)
            with FileLock(self.path / ".lock", timeout=LOCK_SECONDS if resume else 0):
                if not resume:
                    self.require_free()
                for leftover in self.path.glob(".*.partial"):
                    leftover.unlink()
                yield
        except Timeout:
            raise FedpdError(f"{self.path} is in use by a run that is still going. Choose another out=.") from None
        except OSError as error:
            way_out = "Choose another out=."
            if self.checkpoint_file.is_file():
                way_out = "The last checkpoint is intact: mend that, then go on with `fedpd resume`."
            raise FedpdError(f"cannot write to {self.path}: {error.strerror or error}. {way_out}") from None

    # Writing

    def write_config(self, config: dict[str, Any]) -> None:
        packages = ("fedpd", "torch", "numpy", "scipy", "scikit-learn", "networkx")
        versions = {"python": python_version()} | {name: version_of(name) for name in packages}
        plain = json.loads(strict_json(config | {"versions": versions}))
        write_text(self.config_file, as_yaml(plain), private=True)

    def write_layout(self, layout: dict[str, Any]) -> None:
        write_text(self.layout_file, json.dumps({"format": FORMAT} | layout))

    def write_checkpoint(self, checkpoint: Checkpoint, keep_last: bool) -> None:
        """Save a checkpoint. A site keeps the last one too, since another site may not get as far as this one."""
        if keep_last:
            self.checkpoint_file.replace(self.earlier_file)
        checkpoint.save(self.checkpoint_file)

    def write_result(self, result: Result) -> None:
        """Write RESULT_FILES. An earlier result stays whole until all of this one is on the disk."""
        outdated = []
        with atomic_writes(private=True) as beside:
            for name, content_of in RESULT_FILES.items():
                if (content := content_of(result)) is None:
                    outdated.append(self.path / name)
                else:
                    with beside(self.path / name) as file:
                        file.write(content)
        for path in outdated:
            path.unlink(missing_ok=True)

    # Reading

    def read_config(self) -> dict[str, Any]:
        return self._read(self.config_file, lambda text: yaml.safe_load(bounded_yaml(text)))

    def read_result(self) -> dict[str, Any]:
        result = self._read(self.result_file, json.loads)
        for key, form in RECORD.items():
            if not conforms(json.dumps(result.get(key)), form) or (key == "status" and result[key] not in STATUSES):
                raise FedpdError(f"{self.result_file} is damaged: its {key!r} is missing or wrong. {REWRITE}")
        return dict.fromkeys(("objective", "gap", "residual")) | result

    def read_about(self) -> dict[str, Any]:
        about = self._read(self.about_file, json.loads)
        return migrate.with_first_schema(about, self.read_config if self.config_file.exists() else dict)

    def read_layout(self) -> dict[str, Any]:
        return self._read(self.layout_file, json.loads)

    def _read(self, file: Path, parse: Any) -> dict[str, Any]:
        try:
            content = parse(file.read_text(encoding="utf-8"))
        except (FileNotFoundError, NotADirectoryError):
            raise FedpdError(f"{self.path} has no {file.name}. Name the folder of one run.") from None
        except (OSError, ValueError, RecursionError, yaml.YAMLError) as error:
            way_out = f" {REWRITE}" if file == self.result_file else ""
            raise FedpdError(f"cannot read {file}: {' '.join(str(error).split())}.{way_out}") from None
        if not isinstance(content, dict) or "format" not in content:
            raise FedpdError(f"{file} was not written by fedpd.")
        return migrate.migrated(file.stem, content, file)

    def read_metrics(self) -> list[Row]:
        """The whole lines of metrics.csv. A run that was killed may have left half of one."""
        try:
            return _rows(self.metrics_file.read_text(encoding="utf-8-sig"))
        except FileNotFoundError:
            return []
        except (OSError, ValueError, csv.Error) as error:
            raise FedpdError(
                f"cannot read {self.metrics_file}: {error}. Restore it, or delete it to go on without its curves."
            ) from None

    def read_table(self, name: str) -> list[dict[str, str]]:
        """The lines of a table such as `coefficients`, as text. There are none if the run has no such table."""
        try:
            with (self.path / f"{name}.csv").open(encoding="utf-8", newline="") as file:
                return list(csv.DictReader(file))
        except FileNotFoundError:
            return []
        except (OSError, ValueError, csv.Error) as error:
            raise FedpdError(f"cannot read {self.path / name}.csv: {error}.") from None

    def read_model(self) -> dict[str, torch.Tensor]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return dict(torch.load(self.model_file, map_location="cpu", weights_only=True))
        except Exception:  # torch has many ways to refuse
            raise FedpdError(f"{self.model_file} is missing or damaged, or holds more than plain tensors.") from None

    def read_checkpoint(self, config: dict[str, Any], history: list[Row]) -> Checkpoint | None:
        """The checkpoint, if there is one. An older format needs the folder's config and history."""
        if not self.checkpoint_file.exists():
            return None
        stored = Checkpoint.load(self.checkpoint_file)
        return Checkpoint(migrate.checkpoint_header(stored.header, config, history), stored.arrays)


def _rows(text: str) -> list[Row]:
    if not "round,".startswith(text[:6]):
        raise ValueError("it lacks its header")
    head, *lines = [*csv.reader(text.split("\n")[:-1])] or [[]]
    for number, line in enumerate(lines, 2):
        if line and (len(line) != len(head) or not line[0].isdecimal()):
            raise ValueError(f"line {number} is damaged")
    return [dict(zip(head, map(_number, line), strict=True)) for line in lines if line]


def _number(text: str) -> float | int | None:
    return None if not text else int(text) if text.isdigit() else float(text)


@cache
def version_of(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None
