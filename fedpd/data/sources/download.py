"""Find a named data file, and fetch it once if it is missing."""

import hashlib
import http.client
import io
import os
import sys
import tarfile
import tempfile
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from filelock import FileLock

from fedpd.errors import FedpdError
from fedpd.storage import atomic_write, cache_folder

T = TypeVar("T")

TIMEOUT_SECONDS = 30.0
"""For a server that says nothing. A whole try may take sixty times as long."""
MAX_BYTES = 2**28
PAUSES = (1.0, 4.0)
"""The seconds before each further try."""


@dataclass(frozen=True)
class Remote:
    name: str
    url: str
    member: str | None = None
    """The file to take, if the address gives a tar archive."""
    direct: bool = True
    """False if the address is only a page that offers the file."""
    checksum: str | None = None
    """Of what the address gives, if its publisher states one: sha256:DIGITS or md5:DIGITS."""
    mirrors: Sequence[str] = ()


def data_folder() -> Path:
    return Path(os.environ.get("FEDPD_DATA") or cache_folder() / "data").expanduser()


def offline() -> bool:
    return os.environ.get("FEDPD_OFFLINE", "").lower() not in ("", "0", "false", "no")


@contextmanager
def exclusively(name: str) -> Iterator[None]:
    """One process at a time fills in a data set. The others wait, and then find it there."""
    try:
        data_folder().mkdir(parents=True, exist_ok=True)
        lock = FileLock(data_folder() / f".{name.replace('/', '.')}.lock").acquire()
    except OSError as error:
        cause = error.strerror or error
        raise FedpdError(f"cannot write {name} to {data_folder()}: {cause}. FEDPD_DATA sets the folder.") from None
    with lock:
        yield


def fetch(remote: Remote, read: Callable[[Path], T]) -> T:
    """`read` of the file. `read` checks the content too: a download that it refuses is not kept.

    A file at hand that it refuses may be the user's own, so that one is named, and never replaced.
    """
    path = data_folder() / remote.name
    take = f"take {remote.member} from {remote.url}" if remote.member else f"download {remote.url}"
    take = take if remote.direct else f"get it from {remote.url}"
    by_hand = f"To supply it yourself, {take} and save it as {path} (FEDPD_DATA sets the folder)."
    if not path.exists():
        if not remote.direct:
            raise FedpdError(f"{remote.name} is missing, and its source has no plain file to download. {by_hand}")
        if offline():
            raise FedpdError(f"{remote.name} is missing, and FEDPD_OFFLINE forbids downloading it. {by_hand}")
        with exclusively(remote.name):
            if not path.exists():
                try:
                    return _kept(_download(remote), path, read)
                except (OSError, EOFError, KeyError, http.client.HTTPException, tarfile.TarError, FedpdError) as error:
                    raise FedpdError(f"could not download {remote.name}: {str(error).rstrip('.')}. {by_hand}") from None
    try:
        if remote.member is None:
            _require_checksum(remote, path.read_bytes)
        return read(path)
    except (FedpdError, OSError) as error:
        again = " Delete it, and it is downloaded again." * (remote.direct and not offline())
        raise FedpdError(f"{path} is damaged: {str(error).rstrip('.')}.{again} {by_hand}") from None


def _kept(content: bytes, path: Path, read: Callable[[Path], T]) -> T:
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / path.name).write_bytes(content)
        result = read(Path(folder) / path.name)
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as file:
        file.write(content)
    return result


def _require_checksum(remote: Remote, content: Callable[[], bytes]) -> None:
    kind, _, published = (remote.checksum or "").partition(":")
    if published and (found := hashlib.new(kind, content(), usedforsecurity=False).hexdigest()) != published:
        raise FedpdError(f"its {kind} checksum is {found}, and the published one {published}")


def _download(remote: Remote) -> bytes:
    """Try the addresses in turn. One that refuses the request is not asked again."""
    addresses, pauses = [remote.url, *remote.mirrors], list(PAUSES)
    while True:
        address = addresses.pop(0)
        print(f"Downloading {address}", file=sys.stderr)
        try:
            content = _get(address)
            _require_checksum(remote, content.getvalue)
            return content.getvalue() if remote.member is None else _member(content, remote.member)
        except (OSError, http.client.HTTPException, FedpdError) as error:
            refused = isinstance(error, urllib.error.HTTPError) and error.code < 500 and error.code not in (408, 429)
            if not refused and pauses:
                addresses.append(address)
                time.sleep(pauses.pop(0))
            if not addresses:
                raise


def _get(address: str) -> io.BytesIO:
    deadline, content = time.monotonic() + 60 * TIMEOUT_SECONDS, io.BytesIO()
    with urllib.request.urlopen(address, timeout=TIMEOUT_SECONDS) as response:
        while chunk := response.read1(2**16):
            content.write(chunk)
            if content.tell() > MAX_BYTES or time.monotonic() > deadline:
                raise FedpdError("the download is too large or too slow")
        if response.length:
            raise FedpdError(f"the connection closed {response.length} bytes early")
    content.seek(0)
    return content


def _member(content: io.BytesIO, name: str) -> bytes:
    with tarfile.open(fileobj=content) as archive:
        member = archive.getmember(name)
        if member.size > MAX_BYTES or (file := archive.extractfile(member)) is None:
            raise FedpdError(f"{name} is not the expected file")
        return file.read()
