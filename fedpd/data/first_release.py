"""Tables as the first release read them, so that what it stored predicts and resumes as before.

It took 042 for 42 and a dash for no value, went by the cells and not by a column's type, read any code page as cp1252
and a workbook's merged and failed cells as empty, left out empty columns without a name, and stopped at a gap in the
sites' numbers. `Expected.first_rules` marks each place that still does so for such a run.
"""

import re
from dataclasses import replace
from typing import Any

from fedpd.data.inputs import Input
from fedpd.data.reading import Dialect, by_column
from fedpd.data.schema import Schema
from fedpd.data.tables import Table, find_column


def as_first_read(table: Table, with_empty: bool = False) -> Table:
    """With the columns and names that the first release saw. It wrote a workbook's 0.5 as 0.5e0."""
    headed, workbook = table.dialect.headed, table.dialect.sheet is not None
    kept = [
        (name + "e0" * bool(workbook and re.fullmatch(r"-?\d+\.\d+", name)), column)
        for name, column in zip(table.names, table.columns, strict=True)
        if with_empty or not column.is_empty or (headed and not name.startswith("Unnamed: "))
    ]
    names = [name if headed else str(place) for place, (name, _) in enumerate(kept)]
    margins = table.margins[0], table.margins[1] * with_empty
    return replace(table, names=names, columns=[column for _, column in kept], margins=margins)


def stored_schema(about: dict[str, Any], options: dict[str, Any]) -> Schema:
    """From its model.json, and the data options in its config.yaml."""
    last = re.search(r"no header, so the columns are named 0 to (\d+)", "\n".join(about.get("notes", ())))
    columns = [str(place) for place in range(int(last[1]) + 1)] if last else []
    target = find_column(options["target"], columns, "the model") if columns and "target" in options else None
    encoding = options.get("encoding") or "cp1252"
    dialect = Dialect(None, options.get("decimal"), encoding, options.get("sheet"), False if last else None)
    inputs = [Input(**each) for each in about["encoding"]["inputs"]]
    return Schema(inputs, by_column(about["encoding"]["missing"]), {}, columns, target, dialect, rules=1)
