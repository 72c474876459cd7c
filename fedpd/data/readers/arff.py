"""Weka's ARFF files, dense or sparse."""

import re
from pathlib import Path

from fedpd.data.readers.dataframe import from_frame
from fedpd.data.reading import ReadOptions
from fedpd.data.tables import Table
from fedpd.errors import FedpdError
from fedpd.limits import require_memory

_ATTRIBUTE = r"""(?im)^[ \t]*@attribute\s+('[^'\n]*'|"[^"\n]*"|[^\s{]+)[ \t]*"""
_QUOTED_OR_COMMENT = r"""('(?:\\.|[^'\\\n])*'|"(?:\\.|[^"\\\n])*")|(?<![^\s}'"])%.*"""


def looks_like_arff(text: str) -> bool:
    return bool(re.match(r"(?:\s*+%[^\n]*+)*+\s*@relation\b", text, re.IGNORECASE))


def parse_arff(text: str, path: Path, reading: ReadOptions) -> Table:
    import arff
    import pandas as pd

    # The library takes only whole lines as comments, wants one blank between words, knows no dates, and would cut the
    # fraction off an "integer".
    text = re.sub(_QUOTED_OR_COMMENT, r"\1", text) if "%" in text else text
    text = re.sub(r"(?im)^[ \t]*@relation\b.*", "@relation table", text, count=1)
    text, width = re.subn(_ATTRIBUTE, r"@attribute \1 ", text)
    text = re.sub(_ATTRIBUTE + r"(?:integer|real|numeric)\b.*", r"@attribute \1 numeric", text)
    text = re.sub(_ATTRIBUTE + r"(?:date|string)\b.*", r"@attribute \1 string", text)
    cells = width * text.count("\n")
    require_memory(12 * cells, f"the {cells:,} cells of {path}", "Save it as Parquet or LIBSVM.")
    try:
        found = arff.loads(text)
    except (arff.ArffException, ValueError, IndexError) as error:
        raise FedpdError(f"cannot read {path} as ARFF: {error}") from None
    frame = pd.DataFrame(found["data"], columns=[name for name, _ in found["attributes"]])
    typed = [(name, kind) for name, kind in found["attributes"] if kind != "STRING"]
    types = {name: float if kind == "NUMERIC" else pd.CategoricalDtype([*dict.fromkeys(kind)]) for name, kind in typed}
    return from_frame(frame.astype(types), str(path), reading)
