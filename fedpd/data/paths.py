"""The files that a pattern stands for, in a stated order."""

import os
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from fedpd.data.dataset import name_key

CLIENT = "{client}"


def natural(path: object) -> tuple[Any, ...]:
    """A key for sorting without regard to letter case, and with numbers by value: site_2 comes before site_10."""
    from natsort import natsort_keygen, ns

    return natsort_keygen(alg=ns.IGNORECASE)(str(path)), str(path)


def is_glob(path: str) -> bool:
    return bool(re.search(r"[*?]|\[.+\]", path)) and not os.path.lexists(Path(path).expanduser())


def names_several(path: object) -> bool:
    return isinstance(path, list | tuple) or (isinstance(path, str) and (CLIENT in path or is_glob(path)))


def matching(pattern: str) -> list[str]:
    """The paths that a glob matches, in natural order. A part that exists as it is written is no pattern."""
    found = [Path()]
    for part in Path(pattern).expanduser().parts:
        if part == "**":
            found = [each for folder in found for each in (folder, *folder.rglob("[!.]*")) if each.is_dir()]
        else:
            found = [each for folder in found for each in _entries(folder, part)]
    return sorted(set(map(str, found)), key=natural)


def _entries(folder: Path, part: str) -> list[Path]:
    if os.path.lexists(folder / part):
        return [folder / part]
    if not folder.is_dir() or not re.search(r"[*?[]", part):
        return []
    return [
        each
        for each in folder.iterdir()
        if fnmatchcase(each.name, part) and (not each.name.startswith((".", "~$")) or part[0] == each.name[0])
    ]


def by_client(pattern: str) -> dict[str, str]:
    """The paths that fit a pattern with {client}, by what stands in its place."""
    pattern = str(Path(pattern).expanduser())
    first, *others = map(re.escape, pattern.split(CLIENT))
    shape = re.compile(first + r"([^/\\]+)" + r"\1".join(others))
    parts = [re.sub(r"([*?[])", r"[\1]", part) if CLIENT in part else part for part in Path(pattern).parts]
    fits = map(shape.fullmatch, matching(str(Path(*parts)).replace(CLIENT, "*")))
    return {fit[1]: fit[0] for fit in fits if fit}


def short_paths(paths: Sequence[str]) -> list[str]:
    """The paths without the folder that all of them are in."""
    folder = os.path.commonpath([Path(path).absolute().parent for path in paths or ["."]])
    return [os.path.relpath(path, folder) for path in paths]


def site_names(paths: Sequence[str]) -> list[str]:
    """The shortest names that tell the sites apart: their files' names without a suffix, or folders, or numbers."""
    short = list(map(Path, short_paths(paths)))
    choices = [path.stem for path in short], [str(path.parent) for path in short], list(map(str, short))
    return next((names for names in choices if len({*names}) == len(names)), list(map(str, range(len(paths)))))


def telling_parts(names: Sequence[str]) -> list[str]:
    """The names without what all of them begin and end with, so that site_ulm and ULM_test are both ulm."""
    keys = [re.sub(r"(?<!\d)0+(?=\d)", "", name_key(name)) for name in names]
    head = len(os.path.commonprefix(keys))  # noqa: RUF071 (by letters, as meant)
    tail = len(os.path.commonprefix([key[head:][::-1] for key in keys]))  # noqa: RUF071
    return [key[head : len(key) - tail] for key in keys]


def places_by_name(names: Sequence[str], others: Sequence[str]) -> list[int] | None:
    """The place in `others` of each name's match, or None unless they match one to one."""
    ours = telling_parts(names)
    places = {part: place for place, part in enumerate(telling_parts(others))}
    if len(names) != len(others) or sorted(ours) != sorted(places):
        return None
    return [places[part] for part in ours]
