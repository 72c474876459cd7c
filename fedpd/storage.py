"""Where per-user files live, and how to replace a file without ever leaving half of one."""

import csv
import os
import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from platformdirs import user_cache_path


def cache_folder() -> Path:
    return Path(os.environ.get("FEDPD_CACHE") or user_cache_path("fedpd")).expanduser()


@contextmanager
def atomic_write(path: Path) -> Iterator[IO[bytes]]:
    """Write beside `path`, and take its place only once every byte is on the disk."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())


def write_csv(file: IO[str], rows: Iterable[Iterable[object]]) -> None:
    """A text cell that a spreadsheet would take for a formula gets a leading apostrophe."""

    def inert(cell: object) -> object:
        risky = (
            isinstance(cell, str)
            and cell.lstrip().startswith(("=", "+", "-", "@"))
            and not re.fullmatch(r"[-+]?[\d.]*", cell)
        )
        return f"'{cell}" if risky else cell

    csv.writer(file, lineterminator="\n").writerows(map(inert, row) for row in rows)
