"""`key=value` arguments, in Hydra's grammar, except that text such as a path is taken as it is typed."""

import itertools
import math
import os
import re
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, QuotedString
from hydra.errors import HydraException

from fedpd.data.reading import by_column
from fedpd.errors import FedpdError
from fedpd.runtime.discovery import GROUPS

MAX_JOBS = 10_000
ALIASES = {"hydra.run.dir": "out", "hydra.sweep.dir": "out"}
TEXT = (
    "out",
    "path",
    "test_path",
    "target",
    "positive",
    "column",
    "id",
    "separator",
    "decimal",
    "device",
    "sheet",
    "encoding",
    "model",
)
"""The last parts of the keys whose values are text."""
LISTS = ("plugins", "metrics", "data.drop", "data.keep", "data.categorical", "data.numeric")
"""Keys whose values are lists of text. The brackets may be left out."""
CODES = ("data.missing", "data.not_missing")
"""Lists too, which may be given by column: as KEY.COLUMN=LIST, or as KEY={COLUMN:LIST,…}."""

Overrides = dict[str, Any]


def split(arguments: list[str]) -> dict[str, str]:
    texts = {}
    for argument in arguments:
        key, equals, text = argument.partition("=")
        if not equals or not key.lstrip("+") or key.startswith("-"):
            raise FedpdError(f"expected key=value, not {argument!r}. Quote a value with spaces; see `fedpd --help`.")
        texts[ALIASES.get(key.lstrip("+"), key.lstrip("+"))] = text
    return texts


def expand(texts: dict[str, str], sweep: bool) -> list[Overrides]:
    """The overrides of each job. A sweep has one for each combination of values."""
    choices = {key: values(key, text, sweep) for key, text in texts.items()}
    if math.prod(map(len, choices.values())) > MAX_JOBS:
        raise FedpdError(f"the sweep has more than {MAX_JOBS:,} jobs. Split it.")
    return [_gathered(dict(zip(choices, picked, strict=True))) for picked in itertools.product(*choices.values())]


def values(key: str, text: str, sweep: bool = False) -> list[Any]:
    if key in CODES and text.startswith("{") and text.endswith("}"):
        pairs = re.findall(r"""\s*('[^']*'|"[^"]*"|[^:,]+)\s*:\s*(\[[^\]]*\]|[^,]*)""", text[1:-1])
        return [{_entries(name)[0]: _entries(codes) for name, codes in pairs}] if pairs else [text]
    if key in LISTS or ".".join(key.split(".")[:2]) in CODES:
        return [_entries(text)]
    if key in ("data.path", "data.test_path") and text[:1] + text[-1:] == "[]" and not os.path.lexists(text):
        return [_entries(each) for each in (re.split(r"(?<=\]),(?=\[)", text) if sweep else [text])]
    if key.rpartition(".")[2] in TEXT:
        if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" and text[0] not in text[1:-1]:
            return [text[1:-1]]
        listed = (
            sweep and key.endswith(("path", "target", "model")) and not Path(text.replace("{client}", "0")).exists()
        )
        return [None if part == "null" else part for part in (text.split(",") if listed else [text])]
    try:
        parsed = OverridesParser.create().parse_overrides([f"key={text}"])[0]
    except HydraException:
        if text.startswith(("[", "{")):
            raise FedpdError(f"cannot read {key}={text}. Quote odd entries, as in \"{key}=['a b',c]\".") from None
        return [text]
    if not parsed.is_sweep_override():
        return [parsed.value()]
    if not sweep:
        raise FedpdError(f"{key}={text} has several values. Add -m to run a job for each, or write a list as [{text}].")
    if isinstance(pattern := parsed.value(), Glob) and key in GROUPS:
        found: list[Any] = pattern.filter(list(GROUPS[key]))
    elif parsed.is_discrete_sweep() and not isinstance(pattern, Glob):
        found = list(itertools.islice(parsed.sweep_iterator(), MAX_JOBS + 1))
    else:
        found = []
    if not found:
        raise FedpdError(f"{key}={text} gives no list of values to sweep over.")
    return [_plain(value) for value in found]


def _entries(text: str) -> list[str]:
    inner = text[1:-1] if text.startswith("[") and text.endswith("]") else text
    entries = re.findall(r"""\s*(?:'([^']*)'|"([^"]*)"|([^,]+))\s*(?:,|$)""", inner)
    return ["".join(entry).strip() for entry in entries]


def _gathered(overrides: Overrides) -> Overrides:
    """With the codes of single columns in one mapping."""
    for key in CODES:
        columns = {
            each.removeprefix(f"{key}."): overrides.pop(each) for each in list(overrides) if each.startswith(f"{key}.")
        }
        overrides |= {key: by_column(overrides.get(key, ()), columns)} if columns else {}
    return overrides


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(entry) for entry in value]
    return value.text if isinstance(value, QuotedString) else value
