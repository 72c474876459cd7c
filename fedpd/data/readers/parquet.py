"""Parquet: one file, or a folder of parts as Spark, Dask and Arrow write it."""

from pathlib import Path
from typing import Any
from urllib.parse import unquote

from fedpd.data.columns import Column
from fedpd.data.paths import natural
from fedpd.data.readers.dataframe import column_of, from_frame
from fedpd.data.readers.image import is_image
from fedpd.data.readers.text import File, require_size
from fedpd.data.reading import ReadOptions
from fedpd.data.tables import Table
from fedpd.errors import FedpdError
from fedpd.limits import require_memory

NO_KEY = "__HIVE_DEFAULT_PARTITION__"


def _frame(content: bytes, path: Path, cells_before: int = 0) -> Any:
    import pandas as pd
    import pyarrow as pa

    try:
        table = _read(content, path, cells_before)
        whole = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}  # a gap would make floats of them
        days = [each.with_type(pa.string()) if pa.types.is_date(each.type) else each for each in table.schema]
        table = table.cast(pa.schema(days, table.schema.metadata))  # Python has no date beyond the year 9999
        frame = table.to_pandas(use_threads=False, types_mapper=whole.get)
    except (pa.ArrowException, OSError, ValueError, KeyError) as error:
        raise FedpdError(f"cannot read {path} as Parquet: {error}") from None
    for column in (table.schema.pandas_metadata or {}).get("columns", ()):  # Arrow restores only categories of text
        if column["pandas_type"] == "categorical" and column["name"] in frame:
            frame[column["name"]] = frame[column["name"]].astype("category")
    levels = [place for place, name in enumerate(frame.index.names) if name and name not in frame]
    return (frame.reset_index(levels) if levels else frame).reset_index(drop=True)


def _read(content: bytes, path: Path, cells_before: int) -> Any:
    """The file as an Arrow table, if it unpacks to no more than the limit. It may store a long text only once."""
    from pyarrow import BufferReader
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(BufferReader(content))
    groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
    chunks = [(group.column(k), column.length or 0) for group in groups for k, column in enumerate(file.schema)]
    cells = cells_before + sum(chunk.num_values for chunk, _ in chunks)
    require_memory(4 * cells, f"the {cells:,} cells up to {path}", "Split it among sites.")
    size = sum(max(chunk.total_uncompressed_size, chunk.num_values * length) for chunk, length in chunks)
    require_size(size, path)
    coded = {
        chunk.path_in_schema for chunk, _ in chunks if chunk.physical_type == "BYTE_ARRAY" and chunk.has_dictionary_page
    }
    texts = ParquetFile(BufferReader(content), read_dictionary=coded).read(sorted(coded), use_threads=False)
    require_size(size + sum(_text_size(chunk) for column in texts.columns for chunk in column.chunks), path)
    return file.read(use_threads=False)


def _text_size(array: Any) -> int:
    """The bytes that an array's texts take once each cell has its own, also within lists."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_dictionary(array.type):
        return pc.sum(pc.binary_length(array.dictionary).take(array.indices)).as_py() or 0
    if pa.types.is_struct(array.type):
        return sum(map(_text_size, array.flatten()))
    return _text_size(array.values) if pa.types.is_nested(array.type) else 0


def parse_parquet(content: bytes, path: Path, reading: ReadOptions) -> Table:
    return from_frame(_frame(content, path), str(path), reading)


def read_parquet_folder(folder: Path, reading: ReadOptions) -> Table:
    """Join a folder's Parquet parts into one table, in the order of their names.

    A sub-folder such as year=2020 gives its rows that column.
    """
    import pandas as pd

    if (folder / "_delta_log").exists():
        raise FedpdError(f"{folder} is a Delta table, which keeps outdated parts too. Export it as Parquet.")
    inside = (file.relative_to(folder) for file in folder.rglob("*") if file.is_file())
    parts = sorted((part for part in inside if not any(name[0] in "._" for name in part.parts)), key=natural)
    frames = []
    keys: set[str] = set()
    cells = 0
    for part in parts:
        if not (content := File(folder / part).read()).startswith(b"PAR1"):
            raise FedpdError(
                f"{folder} is a folder, and {part} in it is not a Parquet part. "
                + (
                    "For images, use data=images."
                    if is_image(part)
                    else "Name one file; or, with data=sites, several by a glob."
                )
            )
        frame = _frame(content, folder / part, cells)
        pairs = [map(unquote, name.split("=", 1)) for name in part.parts[:-1] if "=" in name]
        given = {key: None if value == NO_KEY else value for key, value in pairs if key not in frame}
        frames.append(frame.assign(**given))
        keys.update(given)
        cells += frame.size
        if odd := sorted(map(str, set(frames[0].columns) ^ set(frames[-1].columns))):
            raise FedpdError(f"the parts {parts[0]} and {part} of {folder} differ in the columns {odd[:5]}.")
    if not frames:
        raise FedpdError(f"{folder} is a folder without Parquet parts. Name a file.")
    whole = pd.concat([frame for frame in frames if len(frame)] or frames, ignore_index=True)
    levels: dict[str, dict[Any, None]] = {}
    for name, column in (item for frame in frames for item in frame.select_dtypes("category").items()):
        levels[name] = levels.get(name, {}) | dict.fromkeys(column.cat.categories)
    declared = {name: pd.CategoricalDtype([*own | dict.fromkeys(whole[name].dropna())]) for name, own in levels.items()}
    untyped = {key: Column(column_of(whole[key]).cells) for key in keys}  # a folder's name has no type
    return from_frame(whole.astype(declared), str(folder), reading, untyped)
