"""Where per-user files live, and how to replace a file without ever leaving half of one."""

import csv
import os
import re
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import yaml
from platformdirs import user_cache_path

MAX_YAML_ENTRIES, MAX_YAML_DEPTH = 10_000, 50
EXPONENT = "tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), None
"""The rule by which Hydra reads 1e-4 as a number. To PyYAML it is text."""


def cache_folder() -> Path:
    return Path(os.environ.get("FEDPD_CACHE") or user_cache_path("fedpd")).expanduser()


def make_private_folder(path: Path) -> None:
    """Make a folder, for its owner alone if it is new or empty. One that holds other things stays as it is."""
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not any(path.iterdir()):
        with suppress(OSError):  # it may be another user's, or on a drive without permissions
            path.chmod(0o700)


def owner_only(path: str, flags: int) -> int:
    """An `opener` that makes files which only their owner can read."""
    return os.open(path, flags, 0o600)


@contextmanager
def atomic_writes(private: bool = False) -> Iterator[Callable[[Path], AbstractContextManager[IO[bytes]]]]:
    """Gives a function that opens a file beside a path. All take their places, in order, once all are on the disk."""
    partials: dict[Path, Path] = {}

    @contextmanager
    def beside(path: Path) -> Iterator[IO[bytes]]:
        partials[path] = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
        with open(partials[path], "wb", opener=owner_only if private else None) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())

    try:
        yield beside
        for path, partial in partials.items():
            partial.replace(path)
    finally:
        for partial in partials.values():
            partial.unlink(missing_ok=True)


@contextmanager
def atomic_write(path: Path, private: bool = False) -> Iterator[IO[bytes]]:
    with atomic_writes(private) as beside, beside(path) as file:
        yield file


def write_text(path: Path, text: str, private: bool = False) -> None:
    with atomic_write(path, private) as file:
        file.write(text.encode())


def bounded_yaml(text: str | bytes) -> Any:
    """The text, if its aliases neither recurse nor multiply. Otherwise it raises a `yaml.YAMLError`."""
    sizes: dict[str | None, int] = {}
    unfinished: list[tuple[str | None, int]] = []
    added = 0
    for entries, event in enumerate(yaml.parse(text, yaml.SafeLoader)):
        if isinstance(event, yaml.AliasEvent):
            if event.anchor in dict(unfinished):
                raise yaml.YAMLError(f"the alias *{event.anchor} in line {event.start_mark.line + 1} holds itself")
            added += sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.ScalarEvent):
            sizes[event.anchor] = 1 + len(event.value) // 100
        elif isinstance(event, yaml.CollectionStartEvent):
            unfinished.append((event.anchor, entries + added))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = unfinished.pop()
            sizes[anchor] = entries + added - start
        if added > MAX_YAML_ENTRIES + entries or len(unfinished) > MAX_YAML_DEPTH:
            raise yaml.YAMLError(
                f"its aliases stand for more than {MAX_YAML_ENTRIES:,} entries, or it is over "
                f"{MAX_YAML_DEPTH} levels deep"
            )
    return text


def as_yaml(content: object) -> str:
    return yaml.dump(content, Dumper=_Dumper, sort_keys=False, allow_unicode=True)


class _Dumper(yaml.SafeDumper):
    """A YAML writer that quotes a text such as 1e3, which Hydra would read as a number."""


_Dumper.add_implicit_resolver(*EXPONENT)


def write_csv(file: IO[str], rows: Iterable[Iterable[object]]) -> None:
    """Write rows as CSV. A text cell that a spreadsheet would take for a formula gets a leading apostrophe."""

    def inert(cell: object) -> object:
        risky = (
            isinstance(cell, str)
            and cell.lstrip().startswith(("=", "+", "-", "@"))
            and not re.fullmatch(r"[-+]?[\d.]*", cell)
        )
        return f"'{cell}" if risky else cell

    csv.writer(file, lineterminator="\n").writerows(map(inert, row) for row in rows)
