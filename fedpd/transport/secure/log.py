"""A site's record of what left it, when and to whom."""

import io
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from fedpd.errors import FedpdError
from fedpd.storage import write_csv

COLUMNS = ("time", "stage", "kind", "to", "bytes", "content")
LONGEST = 30_000
"""Of a statement, so that it fits a spreadsheet's cell."""


class SentLog:
    """Each line is written before its message is sent. So the log may list too much after a crash, never too little."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def add(self, stage: str, kind: str, receivers: Sequence[str], size: int, content: str) -> None:
        line = (
            datetime.now(UTC).isoformat(timespec="milliseconds"),
            *(stage, kind, " ".join(receivers), size),
            content[:LONGEST] + "…" * (len(content) > LONGEST),
        )
        try:
            with self._path.open("ab") as file:
                write_csv(text := io.StringIO(), [line] if file.tell() else [COLUMNS, line])
                file.write(text.getvalue().encode(errors="backslashreplace"))
        except OSError as error:
            raise FedpdError(f"cannot write to {self._path}: {error.strerror}. Nothing is sent without it.") from None
