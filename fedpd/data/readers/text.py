"""A file as bytes or as text, however it was compressed or encoded."""

import codecs
import io
import re
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from fedpd.errors import FedpdError, printable
from fedpd.limits import MAX_FILE_BYTES, memory_limit

CHUNK = 2**20
PROGRESS_FROM = 2**26
"""The size of a text from which a terminal shows how far it has been read."""
ENCODINGS = (
    "utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32 cp1250 cp1251 cp1252 cp1253 cp1254 cp1255 cp1256 cp1257 "
    "cp874 cp932 cp949 cp850 gb18030 big5 koi8-r euc-jp mac-roman"
)
"""Those in which spreadsheets save."""
LEAST_CONFIDENCE = 0.02
"""Below this, chardet has too few letters to go by, as when the only one beyond ASCII is £ or °."""
BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
WORD_BREAK = rb"[\0-?]|(?<![\x80-\xff])\|"
"""Digits and separators. In Japanese, a bar may be the second byte of a letter."""
NO_TEXT = re.compile("[\0\udc80-\udcff]")


class File:
    """A file that can be read again and again: unpacked if it is gzip, bzip2, xz, Zstandard, or a zip of one file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._explaining():
            self._piped = None if path.is_file() else path.read_bytes()
        self.size, self.most_lines = 0, 1
        self.sample = b""
        """The bytes from the first line that is not plain ASCII, which tell the encoding."""
        with self.open() as file:
            self.start = chunk = file.read(CHUNK)
            while chunk:
                self.size += len(chunk)
                self.most_lines += line_ends(
                    chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in chunk else chunk
                )
                require_size(self.size, path)
                if not self.sample and (b"\0" in chunk or not chunk.isascii()):
                    plain = len(re.split(rb"[\0\x80-\xff]", chunk, maxsplit=1)[0])
                    self.sample = chunk[chunk.rfind(b"\n", 0, plain) + 1 :]
                chunk = file.read(CHUNK)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise FedpdError(f"there is no file {self.path}. Check the path.") from None
        except (FedpdError, MemoryError):
            raise
        except Exception as error:  # each of xopen's decompressors has errors of its own
            raise FedpdError(f"cannot read {self.path}: {getattr(error, 'strerror', None) or error}.") from None

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        from xopen import xopen

        with self._explaining(), self.path.open("rb") if self._piped is None else io.BytesIO(self._piped) as stored:
            # xopen goes by a file's name if it has one. Opened by its descriptor it has none, so the content decides.
            file = stored if self._piped is not None else open(stored.fileno(), "rb", closefd=False)  # noqa: SIM115
            zipped = self.path.suffix.lower() == ".zip" and file.read(4) == b"PK\x03\x04"
            file.seek(0)
            with _only_member(file, self.path) if zipped else xopen(file, "rb", threads=0) as unpacked:
                yield unpacked

    def read(self) -> bytes:
        with self.open() as file:
            return file.read()


def line_ends(content: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n")))  # five times as fast as `count`


def _only_member(file: IO[bytes], path: Path) -> IO[bytes]:
    archive = zipfile.ZipFile(file)
    names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
    if len(names) != 1:
        raise FedpdError(f"{path} holds {len(names)} files. Unpack it, and name the one to read.")
    return archive.open(names[0])


def require_unpackable(content: bytes, path: Path) -> list[str]:
    """The names in a zip archive, if what it unpacks to is within the limit."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = archive.infolist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise FedpdError(f"cannot read {path}: {error}. Is it damaged or cut short?") from None
    require_size(sum(member.file_size for member in members), path)
    return [member.filename for member in members]


def require_size(size: int, path: Path) -> None:
    """Refuse a file that unpacks to more than the limit."""
    if size > (limit := min(MAX_FILE_BYTES, memory_limit() / 8)):
        raise FedpdError(f"{path} holds more than the limit of {limit / 2**30:.2g} GB. Split it among sites.")


def _encoding(sample: bytes, given: str | None, trained: str | None) -> str:
    """The encoding that a file marks, or else the `given` one, or chardet's. A code page yields to training's."""
    if given and not sample.startswith(BYTE_ORDER_MARKS):
        try:
            io.TextIOWrapper(io.BytesIO(), given)
        except LookupError:
            raise FedpdError(f"data.encoding={given} is not the name of an encoding, as cp1251 or gbk is.") from None
        return given
    if not sample:
        return "utf-8"
    import chardet

    if sample.startswith(BYTE_ORDER_MARKS):
        sample = sample[:4]
    elif b"\0" not in sample:  # digits and repeats would drown the few words that tell a code page
        sample = b" ".join(dict.fromkeys(word for word in re.split(WORD_BREAK, sample) if not word.isascii()))
    found = chardet.detect(sample, include_encodings=ENCODINGS.split(), compat_names=False)
    name = found["encoding"] or "utf-8"
    if name.startswith("utf"):
        return name
    return trained or (name if found["confidence"] >= LEAST_CONFIDENCE else "cp1252")


class Text:
    """A file's lines, each of which ends in \\n, whatever ended it in the file."""

    def __init__(self, file: File, given: str | None = None, trained: str | None = None) -> None:
        self.file, self.path = file, file.path
        self.encoding = _encoding(file.sample, given, trained)

    def pieces(self, size: int) -> Iterator[str]:
        """The text, in pieces of whole lines and about `size` characters."""
        with self.file.open() as file, io.TextIOWrapper(file, self.encoding, "surrogateescape") as text:
            piece = (text.read(size) + text.readline()).lstrip("\ufeff")
            while piece:
                if ("\0" in piece or not piece.isascii()) and NO_TEXT.search(piece):
                    raise self._no_text()
                yield piece if piece.endswith("\n") else piece.rstrip("\x1a") + "\n"
                piece = text.read(size) + text.readline()

    def _no_text(self) -> FedpdError:
        with self.file.open() as file, io.TextIOWrapper(file, self.encoding, "surrogateescape") as text:
            line = next(number for number, line in enumerate(text, 1) if NO_TEXT.search(line))
        return FedpdError(
            f"{self.path}, line {line}: a byte is not text in {self.encoding}. If the file is text, mend that line or "
            "set data.encoding. Otherwise save the table as CSV or Parquet."
        )

    def pieces_with_progress(self, size: int) -> Iterator[str]:
        if self.file.size < PROGRESS_FROM or not sys.stderr.isatty():
            yield from self.pieces(size)
            return
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        what = escape(printable(f"reading {self.path.name}"))
        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
            yield from progress.track(self.pieces(size), self.file.size / size, description=what)

    def read(self, size: int = -1) -> str:
        """The text, or the lines that hold its first `size` characters."""
        return next(self.pieces(size), "")


def read_text(path: Path) -> str:
    return Text(File(path)).read()
