"""The files of Stata, SPSS and SAS, through ReadStat."""

import re
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fedpd.data.columns import Column
from fedpd.data.notes import Quoting
from fedpd.data.readers.dataframe import cell_text, column_of, from_frame
from fedpd.data.reading import ReadOptions
from fedpd.data.spellings import few
from fedpd.data.tables import Table
from fedpd.errors import FedpdError
from fedpd.limits import require_memory

FORMATS = {
    "dta": ("Stata", rb"<stata_dta>|[\x68\x69\x6c\x6e-\x73][\x01\x02]\x01\x00"),
    "sav": ("SPSS", rb"\$FL[23]"),
    "por": ("SPSS", rb"(?s).{40}ASCII SPSS PORT FILE"),
    "sas7bdat": ("SAS", rb"\x00{12}\xc2\xea\x81\x60"),
    "xport": ("SAS", rb"HEADER RECORD\*{7}LIB"),
}
"""The program of each format and how its files begin, by ReadStat's name for the format."""
TIMES = r"%-?[td]|.*(DATE|TIME|YY|HHMM|TOD|8601)"
"""The display formats of dates and times."""
DURATIONS = r"[DM]?TIME|HHMM|TOD|[A-Z]+8601TM"


def statistical_format(content: bytes) -> str | None:
    return next((kind for kind, (_, start) in FORMATS.items() if re.match(start, content[:100])), None)


def parse_statistical(content: bytes, path: Path, reading: ReadOptions, kind: str) -> Table:
    """Read a file of Stata, SPSS or SAS as a table.

    What the file declares missing is missing. A column with a label for each of its values is categorical.
    """
    import pyreadstat

    if kind == "xport" and len(content) % 80:  # it states no number of rows, but comes in records of 80 bytes
        raise FedpdError(f"{path} is damaged or cut short.")
    read = getattr(pyreadstat, f"read_{kind}")
    options: dict[str, Any] = {} if kind == "por" else {"encoding": reading.encoding}
    with_missing = {"user_missing": True} if kind == "sav" else {}
    with tempfile.TemporaryDirectory() as folder:  # the file may have been packed
        file = Path(folder) / "table"
        file.write_bytes(content)
        try:
            _, about = read(str(file), metadataonly=True, **options, **with_missing)
            declared = {name: _codes(ranges) for name, ranges in (about.missing_ranges or {}).items()}
            cells = max(about.number_rows or 0, 0) * about.number_columns or len(content) // 8
            require_memory(8 * cells, f"the {cells:,} cells of {path}", "Split it among sites.")
            frame, about = read(str(file), **options, disable_datetime_conversion=True)
            times = _times(partial(read, str(file), **options), frame, about.original_variable_types)
        except (FedpdError, MemoryError):
            raise
        except Exception as error:  # which ones, depends on the library's version
            way_out = " Set data.encoding." if re.search("encoding|codec", str(error)) else ""
            raise FedpdError(f"cannot read {path} as a file of {FORMATS[kind][0]}: {error}.{way_out}") from None
    notes: list[str] = []
    singles = [name for name, stored in about.readstat_variable_types.items() if stored == "float"]
    frame = frame.astype({name: "float32" for name in singles if frame[name].dtype == float})
    labelled = {name: _labelled(frame[name], labels, notes) for name, labels in about.variable_value_labels.items()}
    return replace(
        from_frame(frame, str(path), reading, times | labelled), notes=tuple(notes), declared_missing=declared
    )


def _times(read: Callable[..., Any], frame: Any, formats: dict[str, str]) -> dict[str, Column]:
    """The columns of dates and durations. Each is read apart, so that a date which Python lacks spoils no other."""
    found = {}
    for name in frame.select_dtypes("number"):
        if re.match(TIMES, formats.get(name) or ""):
            try:
                shown = read(usecols=[name])[0][name]
            except (OverflowError, ValueError):
                shown = frame[name].map("date {:g}".format, na_action="ignore")
            found[name] = column_of(shown)
            if re.match(DURATIONS, formats[name]):  # the library's times wrap at 24 hours
                texts = column_of(shown.map(cell_text, na_action="ignore").astype(object)).cells
                found[name] = Column(texts, "duration", frame[name].to_numpy(float) / 3600)
    return found


def _codes(ranges: list[dict[str, Any]]) -> list[str]:
    """What SPSS declares missing, as data.missing writes it."""
    return ["..".join(dict.fromkeys(map(cell_text, (each["lo"], each["hi"])))) for each in ranges]


def _labelled(series: Any, labels: dict[Any, str], notes: list[str]) -> Column:
    plain = column_of(series)
    used = [code for code in series.dropna().unique() if code != ""]
    if not used or not all(code in labels for code in used):
        if some := [f"{cell_text(code)} = {labels[code]}" for code in used if code in labels]:
            note = f"{series.name}: only some values have labels"
            notes.append(Quoting(f"{note} ({few(some, 4)}), so they stay as they are", note))
        return plain
    texts = [str(labels[code]).strip() for code in used]
    names = {
        code: text if text and texts.count(text) == 1 else f"{cell_text(code)} {text}".strip()
        for code, text in zip(used, texts, strict=True)
    }
    cells = np.array([names.get(code, "") for code in series], dtype=object)
    values = plain.cells.astype(float) if plain.is_numeric else plain.values
    return Column(cells, "category", values, tuple(names[code] for code in sorted(used)))
