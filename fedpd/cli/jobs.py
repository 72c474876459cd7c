"""Start one job, a sweep of them, or the rest of a run."""

import json
import os
import re
import time
import traceback
from itertools import count
from pathlib import Path
from typing import Any

import yaml

from fedpd.cli.config import compose_job
from fedpd.cli.overrides import Overrides
from fedpd.cli.summary import headline, printable, summary
from fedpd.errors import FedpdError, Misfit
from fedpd.runtime.folder import RunFolder
from fedpd.runtime.job import Config, left_unfinished, resolve, run_job, run_rank, stored_job
from fedpd.runtime.result import FORMAT, Result, strict_json
from fedpd.storage import write_text
from fedpd.transport.base import Transport
from fedpd.transport.gloo import TIMEOUT_SECONDS, connect, under_torchrun

EXIT_CODES = {"converged": 0, "round_limit": 0, "diverged": 1, "failed": 1, "interrupted": 130}


def fresh_folder() -> str:
    stamp = time.strftime("%Y-%m-%d_%H-%M-%S")
    names = (f"runs/{stamp}_{os.getpid()}{f'_{k}' if k else ''}" for k in count())
    return next(name for name in names if not Path(name).exists())


def show(job: Config) -> int:
    print(yaml.safe_dump(json.loads(strict_json(job)), sort_keys=False, allow_unicode=True), end="")
    return 0


def _close(result: Result, rank: int = 0) -> int:
    if rank == 0:
        print(summary(result))
    return EXIT_CODES[result.status]


def start(job: Config) -> int:
    if not under_torchrun():
        return _close(run_job(job | {"out": job["out"] or fresh_folder()}))
    launch_id = os.environ.get("TORCHELASTIC_RUN_ID", "none")  # the same in every restart
    job = job | {"out": job["out"] or (fresh_folder() if launch_id == "none" else f"runs/{_safe(launch_id)}")}
    with connect(job["timeout"]) as transport:
        return _as_rank(job, transport, transport.from_first(lambda: left_unfinished(job)))


def _as_rank(job: Config, transport: Transport, resume: bool) -> int:
    return _close(run_rank(job | {"workers": 1}, transport, resume), transport.rank)


def resume(folder: Path, changes: Overrides) -> int:
    if not under_torchrun():
        return _close(run_job(stored_job(folder, changes), resume=True))
    with connect(resolve({"timeout": changes.get("timeout", TIMEOUT_SECONDS)})["timeout"]) as transport:
        job = transport.from_first(lambda: stored_job(folder, changes))
        for key in changes.keys() & {"data.path", "data.test_path"}:  # each machine may have its own
            job["data"][key.removeprefix("data.")] = changes[key]
        return _as_rank(job, transport, resume=True)


def _safe(text: Any) -> str:
    return re.sub(r"[^\w.=+-]+", "_", str(text)).strip("_.")


def sweep(jobs: list[Overrides], base: Config | None) -> int:
    """One sub-folder for each job. A job that fails or does not fit is noted in sweep.json, and the rest go on."""
    if under_torchrun():
        raise FedpdError("a sweep cannot run under torchrun. Start one job at a time, or use workers=N.")
    root = Path(jobs[0].get("out") or (base or {}).get("out") or fresh_folder()).expanduser()
    varied = [key for key in jobs[0] if any(job[key] != jobs[0][key] for job in jobs)]
    labels = [" ".join(f"{key}={job[key]}" for key in varied) for job in jobs]
    names = [f"{k:0{len(str(len(jobs) - 1))}}_{_safe(label)[:100]}".rstrip("_") for k, label in enumerate(labels)]
    RunFolder(root).require_free()
    for name in names:
        RunFolder(root / name).require_free()
    outcomes: list[dict[str, Any]] = []
    for number, (overrides, label, name) in enumerate(zip(jobs, labels, names, strict=True), 1):
        try:
            result = run_job(compose_job(overrides | {"out": str(root / name)}, base))
            status, message = result.status, headline(result)
        except FedpdError as error:
            status, message = "skipped" if isinstance(error, Misfit) else "failed", str(error)
        except Exception as error:  # a fault in a plugin, or in fedpd
            traceback.print_exc()
            status, message = "failed", f"{type(error).__name__}: {error}"
        prefix = f"{status}: " * (status in ("skipped", "failed"))
        print(printable(f"[{number}/{len(jobs)}] {label}\n  {prefix}{message}"), flush=True)
        outcomes.append({"folder": name, "overrides": label, "status": status, "message": message})
        if root.is_dir():  # until a job has begun, a mistyped sweep leaves nothing behind
            write_text(root / "sweep.json", strict_json({"format": FORMAT, "jobs": outcomes}))
        if status == "interrupted":
            break
    statuses = [outcome["status"] for outcome in outcomes]
    tally = ", ".join(f"{statuses.count(status)} {status}" for status in dict.fromkeys(statuses))
    print(printable(f"{tally}." + f" To compare them: fedpd report {root}" * root.is_dir()))
    return max(EXIT_CODES.get(status, 0) for status in statuses) if set(statuses) != {"skipped"} else 2
