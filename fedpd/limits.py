"""Limits of size. They are checked before the memory is taken."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from fedpd.errors import FedpdError

MAX_FEATURES = 20_000_000
MAX_CLIENTS = 1_000_000
MAX_EDGES = 20_000_000
MAX_FILE_BYTES = 16 * 2**30
LEAST_UPTIME = 0.01
"""The least share of the exchanges in which a link is up. A sum over the network waits for each of its links."""
MATRIX_UP_TO = 2000
"""The most weights for which fedpd forms a Hessian without being asked to."""
MATRIX_COPIES = 12


def memory_limit() -> float:
    """Bytes that one structure may take: this process's share of `FEDPD_MEMORY_GB`, or of 3/4 of the memory."""
    ranks = os.environ.get("LOCAL_WORLD_SIZE", "")  # torchrun sets it, and so does workers=N
    sharing = max(1, int(ranks)) if ranks.isdecimal() else 1
    if given := os.environ.get("FEDPD_MEMORY_GB"):
        with suppress(ValueError):
            if float(given) > 0:
                return float(given) * 2**30 / sharing
        raise FedpdError(f"FEDPD_MEMORY_GB must be a number above 0, not {given!r}.")
    return 0.75 * min(_machine_memory(), cgroup_limit()) / sharing


@cache
def _machine_memory() -> int:
    return psutil.virtual_memory().total


@cache
def cgroup_limit(process: Path = Path("/proc/self")) -> float:
    """The least memory limit of this process's control group and those above it, as Docker and Slurm set them."""
    try:
        groups = [line.split(":", 2) for line in (process / "cgroup").read_text().splitlines()]
        mounts = [line.split() for line in (process / "mountinfo").read_text().splitlines()]
    except (OSError, ValueError):
        return math.inf
    limits = [math.inf]
    for _, controllers, group in groups:
        for mount in mounts:
            root, place, kind, options = mount[3], Path(mount[4]), mount[-3], mount[-1].split(",")
            if controllers:  # version 1 mounts each controller apart
                limits_memory = "memory" in controllers.split(",") and "memory" in options
            else:
                limits_memory = kind == "cgroup2"
            if limits_memory:
                inside = Path(group).relative_to(root) if Path(group).is_relative_to(root) else Path()
                for folder in (inside, *inside.parents):
                    with suppress(OSError, ValueError):  # no file, or "max"
                        file = place / folder / ("memory.limit_in_bytes" if controllers else "memory.max")
                        limits.append(int(file.read_text()))
    return min(limits)


def require_memory(numbers: float, what: str, way_out: str) -> None:
    """Refuse `numbers` doubles if they would not fit."""
    needed, limit = 8 * numbers / 2**30, memory_limit() / 2**30
    if needed > limit:
        raise FedpdError(
            f"{what} would take about {needed:,.2f} GB, over this process's limit of {limit:,.2f} GB "
            f"(FEDPD_MEMORY_GB). {way_out}"
        )


def matrix_fits(width: int) -> bool:
    return width <= MATRIX_UP_TO and 8 * MATRIX_COPIES * width**2 <= memory_limit()
