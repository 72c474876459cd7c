"""Limits of size. They are checked before the memory is taken."""

import os

from fedpd.errors import FedpdError

MAX_FEATURES = 20_000_000
MAX_CLIENTS = 1_000_000
MAX_EDGES = 20_000_000
MAX_FILE_BYTES = 16 * 2**30


def memory_limit() -> float:
    """Bytes that one structure may take: `FEDPD_MEMORY_GB`, or else three quarters of the machine's memory."""
    if given := os.environ.get("FEDPD_MEMORY_GB"):
        try:
            return float(given) * 2**30
        except ValueError:
            raise FedpdError(f"FEDPD_MEMORY_GB must be a number, not {given!r}.") from None
    try:
        return 0.75 * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return 8 * 2**30


def require_memory(numbers: float, what: str, way_out: str) -> None:
    """Refuse `numbers` doubles if they would not fit."""
    needed, limit = 8 * numbers / 2**30, memory_limit() / 2**30
    if needed > limit:
        raise FedpdError(
            f"{what} would take about {needed:,.1f} GB, over the limit of {limit:,.1f} GB (FEDPD_MEMORY_GB). {way_out}"
        )
