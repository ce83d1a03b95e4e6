"""Tables as the files that a run stores."""

import io
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ..io.streaming import written_whole
from ..partitioned.frames import Partition, PartitionedFrame

# Readers of Parquet folders pass over a name that starts with an underscore.
PART_COUNT = "_parts"
_MOST_CELLS_HELD = 2_000_000
_ROWS_AT_ONCE = 2**17


@dataclass(frozen=True)
class ParquetParts:
    """A table with a part for each of `count` partitions. The parts wait in a scratch `folder` for their run."""

    folder: Path
    count: int

    @classmethod
    def of(cls, table: PartitionedFrame) -> "ParquetParts":
        return cls(table.scratch.within().folder, len(table.partitions))

    def write(self, number: int | None, frame: "pd.DataFrame | ParquetBlocks") -> None:
        """Write a partition's part, in its task. Every partition has one, with the same columns and types."""
        assert number is not None
        with written_whole(self.folder / part_name(number)) as file:
            write_parquet(frame, pa.PythonFile(file, "w"))


class ParquetBlocks:
    """A table that is worked out a block of rows at a time, as it is written. The blocks have the same types.

    This is not a dataclass, so that Prefect does not walk through it.
    """

    def __init__(self, blocks: Iterable[pd.DataFrame]) -> None:
        self.blocks = blocks

    def __reduce__(self) -> tuple[type[bytes], tuple[bytes]]:
        """Travel as the file itself, so that the fit behind it never leaves its worker."""
        return bytes, (parquet_bytes(self),)


File = bytes | pd.DataFrame | ParquetParts | ParquetBlocks
"""A file's content, or a table too large to be held twice, which is written as Parquet straight into the store."""


def part_name(number: int) -> str:
    return f"part-{number:05}.parquet"


def parquet_parts(table: Any, work: Callable[[Any], pd.DataFrame], doing: str) -> File:
    """Have the workers write what `work` makes of each partition of a frame, or of each excerpt of a sample."""
    parts = ParquetParts.of(table if isinstance(table, PartitionedFrame) else table.file)
    table.gather(partial(_write_part, parts, work), doing)
    return parts


def _write_part(parts: ParquetParts, work: Callable[[Any], pd.DataFrame], rows: Any) -> None:
    parts.write((rows if isinstance(rows, Partition) else rows.partition).number, work(rows))


def write_parquet(content: pd.DataFrame | ParquetBlocks, file: IO[bytes]) -> None:
    if isinstance(content, pd.DataFrame):
        content.to_parquet(file, index=False, row_group_size=_ROWS_AT_ONCE, **_encoding(content))
        return
    blocks = iter(content.blocks)
    table = pa.Table.from_pandas(first := next(blocks), preserve_index=False, nthreads=1)
    # One block is written while the next is worked out.
    with pq.ParquetWriter(file, table.schema, **_encoding(first)) as writer, ThreadPoolExecutor(1) as scribe:
        written = scribe.submit(writer.write_table, table)
        for frame in blocks:
            table = pa.Table.from_pandas(frame, writer.schema, preserve_index=False, nthreads=1)
            written.result()
            written = scribe.submit(writer.write_table, table)
        written.result()


def _encoding(frame: pd.DataFrame) -> dict[str, Any]:
    """Only text is worth a dictionary, and floats do not compress. Trying either takes most of the time."""
    words = [str(name) for name, kind in frame.dtypes.items() if not pd.api.types.is_numeric_dtype(kind)]
    packing = {str(name): "none" if kind == "float64" else "snappy" for name, kind in frame.dtypes.items()}
    return {"use_dictionary": words, "compression": packing, "write_statistics": False}


def parquet_bytes(frame: pd.DataFrame | ParquetBlocks) -> bytes:
    file = io.BytesIO()
    write_parquet(frame, file)
    return file.getvalue()


def parquet_file(frame: pd.DataFrame) -> File:
    return frame if frame.size > _MOST_CELLS_HELD else parquet_bytes(frame)


def unit_file(units: pd.DataFrame, only_listed: bool) -> File:
    return parquet_file(units[units["rank"].notna().to_numpy()] if only_listed else units)
