"""Find a named data file, and fetch it once if it is missing."""

import http.client
import io
import os
import sys
import tarfile
import tempfile
import time
import urllib.request
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from fedpd.errors import FedpdError
from fedpd.storage import atomic_write, cache_folder

T = TypeVar("T")

TIMEOUT_SECONDS = 30.0
"""For a server that says nothing. The whole download may take twenty times as long."""
MAX_BYTES = 2**28


@dataclass(frozen=True)
class Remote:
    name: str
    url: str
    member: str | None = None
    """The file to take, if the address gives a tar archive."""
    direct: bool = True
    """False if the address is only a page that offers the file."""


def data_folder() -> Path:
    return Path(os.environ.get("FEDPD_DATA") or cache_folder() / "data").expanduser()


def offline() -> bool:
    return os.environ.get("FEDPD_OFFLINE", "").lower() not in ("", "0", "false", "no")


def fetch(remote: Remote, read: Callable[[Path], T]) -> T:
    """`read` of the file. `read` is the content check too: a download that it refuses is not kept."""
    path = data_folder() / remote.name
    take = f"take {remote.member} from {remote.url}" if remote.member else f"download {remote.url}"
    take = take if remote.direct else f"get it from {remote.url}"
    by_hand = f"To supply it yourself, {take} and save it as {path} (FEDPD_DATA sets the folder)."
    if path.exists():
        try:
            return read(path)
        except FedpdError as error:
            raise FedpdError(f"{error} {by_hand}") from None
    if not remote.direct:
        raise FedpdError(f"{remote.name} is missing, and its source has no plain file to download. {by_hand}")
    if offline():
        raise FedpdError(f"{remote.name} is missing, and FEDPD_OFFLINE forbids downloading it. {by_hand}")
    print(f"Downloading {remote.url}", file=sys.stderr)
    try:
        content = _download(remote)
        with tempfile.TemporaryDirectory() as folder:
            (Path(folder) / remote.name).write_bytes(content)
            result = read(Path(folder) / remote.name)
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            file.write(content)
    except (OSError, EOFError, KeyError, http.client.HTTPException, tarfile.TarError, FedpdError) as error:
        raise FedpdError(f"could not download {remote.name}: {str(error).rstrip('.')}. {by_hand}") from None
    return result


def _download(remote: Remote) -> bytes:
    deadline, content = time.monotonic() + 20 * TIMEOUT_SECONDS, io.BytesIO()
    with urllib.request.urlopen(remote.url, timeout=TIMEOUT_SECONDS) as response:
        while chunk := response.read1(2**16):
            content.write(chunk)
            if content.tell() > MAX_BYTES or time.monotonic() > deadline:
                raise FedpdError("the download is too large or too slow")
        if response.length:
            raise FedpdError(f"the connection closed {response.length} bytes early")
    if remote.member is None:
        return content.getvalue()
    content.seek(0)
    with tarfile.open(fileobj=content) as archive:
        member = archive.getmember(remote.member)
        if member.size > MAX_BYTES or (file := archive.extractfile(member)) is None:
            raise FedpdError(f"{remote.member} is not the expected file")
        return file.read()
