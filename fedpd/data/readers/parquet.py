"""Parquet files."""

from pathlib import Path

from fedpd.data.readers.dataframe import from_frame
from fedpd.data.tables import ReadOptions, Table
from fedpd.errors import FedpdError
from fedpd.limits import require_memory


def parse_parquet(content: bytes, path: Path, reading: ReadOptions) -> Table:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content))
        cells = file.metadata.num_rows * file.metadata.num_columns
        require_memory(4 * cells, f"the {cells:,} cells of {path}", "Split it among sites.")
        frame = file.read(use_threads=False).to_pandas(use_threads=False)
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise FedpdError(f"cannot read {path} as Parquet: {error}") from None
    return from_frame(frame.reset_index() if any(frame.index.names) else frame, str(path), reading)
