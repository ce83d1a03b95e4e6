"""How long a source is, and what reading it whole would take, from its metadata or its first rows."""

import gzip
import os
import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd
import pyarrow as pa

from ..errors import InputError, Problem
from .database import Secrets, count_rows, is_database, run_query
from .decoding import decode
from .delimited import PREVIEW_BYTES, find_heading
from .opening import GZIP, damaged
from .parquet_rows import parquet_reader
from .partitioned_sources import parquet_layout, streamed_format
from .partitioned_text import unpacked
from .parts import MOST_ROWS_HELD, Located, name_of
from .source import FileOptions
from .streaming import Streamed, is_read_in_order

_SAMPLED_ROWS = 1_000
_MOST_PARTS_OPENED = 20
# Text is held as it came, decoded, without its header and as columns.
TEXT_COPIES = 4
# A column is held as it was stored, typed, and as a run's values.
FLOATS_A_CELL = 3
_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@dataclass(frozen=True)
class Extent:
    """About so many `rows`, and the `bytes` that reading them whole would hold. The `sample` is not typed yet."""

    rows: float
    bytes: float = 0
    header: Sequence[str] = ()
    sample: Mapping[str, pd.Series] = field(default_factory=dict)


class TooLargeError(InputError):
    """A source would have to be read whole, and cannot be."""


def memory() -> int | None:
    """Return the bytes that this process may have: the machine's, or its container's."""
    found = []
    with suppress(AttributeError, ValueError, OSError):
        found.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _LIMITS:
        with suppress(ValueError, OSError):
            found.append(int(Path(path).read_text()))
    return min(found, default=None)


def files_of(source: FileOptions) -> dict[str, Streamed]:
    if is_database(source.path):
        return {}
    return {name: Streamed.at(path) for name, path in Located.of(source.path).paths.items()}


def require_readable(
    source: FileOptions, secrets: Secrets, remedy: str, columns: Collection[str] | None = None
) -> None:
    """Refuse to read some columns of a source whole, or all, if memory cannot hold them."""
    needed = 0.0
    with suppress(InputError):  # Reading it will say what is wrong.
        if is_database(source.path):
            first = run_query(str(source.path), source.query, secrets, MOST_ROWS_HELD)
            is_long = len(first) > MOST_ROWS_HELD
            rows = count_rows(str(source.path), source.query or "", secrets) if is_long else 0
            needed = TEXT_COPIES * rows * first.nbytes / len(first)
        elif extent := extent_of(files := files_of(source), source, columns or ()):
            needed = extent.bytes + 8 * FLOATS_A_CELL * extent.rows * len(extent.header if columns is None else columns)
        else:
            needed = sum(file.size for file in files.values())
    if needed > (available := memory() or float("inf")):
        sizes = f"{needed / 1e9:.1f} GB of memory, and there are {available / 1e9:.1f} GB"
        raise TooLargeError(Problem(f"Reading {name_of(source.path)!r} whole needs {sizes}", remedy))


def extent_of(files: Mapping[str, Streamed], options: FileOptions, wanted: Collection[str]) -> Extent | None:
    """Return None for files that can only be read whole. Of many parts, some speak for the others."""
    chosen, found = list(files.items())[:: -(-len(files) // _MOST_PARTS_OPENED)], []
    for name, file in chosen:
        kind = None if is_read_in_order(file.path) else streamed_format(options, (name, file))
        if kind is None:
            return None
        found.append(_of_text(name, file, options, wanted) if kind == "csv" else _of_parquet(name, file, wanted))
    scale = sum(file.size for file in files.values()) / sum(file.size for _, file in chosen)
    return replace(found[0], rows=scale * sum(own.rows for own in found), bytes=scale * sum(own.bytes for own in found))


def is_longer(files: Mapping[str, Streamed], options: FileOptions, rows: int) -> bool:
    """Count no further than needed. Of text, every line after the first is taken for a row."""
    for count in (count for named in files.items() for count in _rows_in(*named, options)):
        if (rows := rows - count) < 0:
            return True
    return False


def _rows_in(name: str, file: Streamed, options: FileOptions) -> Iterator[int]:
    if streamed_format(options, (name, file)) == "parquet":
        yield sum(parquet_layout(name, file)[1])
        return
    yield -1
    for block in unpacked(file, name):
        yield _lines_in(block)
    yield block.rstrip(b"\0")[-1:] not in b"\r\n"


def _lines_in(text: bytes) -> int:
    return max(text.count(b"\n"), text.count(b"\r"))


def _of_parquet(name: str, file: Streamed, wanted: Collection[str]) -> Extent:
    try:
        reader = parquet_reader(file.open())
        names = [name for name in reader.schema_arrow.names if name in wanted]
        first = next(reader.iter_batches(_SAMPLED_ROWS, columns=names, use_threads=False), None) if names else None
    except (pa.ArrowException, OSError):
        raise damaged(name, "Parquet") from None
    return Extent(reader.metadata.num_rows, file.size, reader.schema_arrow.names, sample_of(first) if first else {})


def sample_of(rows: pa.Table | pa.RecordBatch) -> dict[str, pd.Series]:
    """Take the first cells of the columns that hold numbers or words."""
    kinds = (
        pa.types.is_integer,
        pa.types.is_floating,
        pa.types.is_string,
        pa.types.is_large_string,
        pa.types.is_dictionary,
    )
    columns = zip(rows.schema.names, rows.slice(0, _SAMPLED_ROWS).columns, strict=True)
    return {name: column.to_pandas() for name, column in columns if any(is_kind(column.type) for is_kind in kinds)}


def _of_text(name: str, file: Streamed, options: FileOptions, wanted: Collection[str]) -> Extent:
    stored = file.open()
    is_packed = file.open().read(len(GZIP)) == GZIP
    try:
        head = (gzip.GzipFile(fileobj=stored) if is_packed else stored).read(PREVIEW_BYTES)
    except (OSError, EOFError, zlib.error):
        raise damaged(name, "compressed") from None
    scale = file.size / stored.tell()
    extent = Extent(scale * _lines_in(head), scale * len(head) * TEXT_COPIES)
    with suppress(InputError):  # The head may end within a character. It is then only counted.
        heading = find_heading(decode(head, name, options.encoding, []), name, options, wanted, [])
        header = [cell.strip() for cell in heading.dialect.header]
        columns = zip(*(row for row in heading.rows if len(row) == len(header)), strict=True)
        return replace(extent, header=header, sample=dict(zip(header, map(pd.Series, columns), strict=False)))
    return extent
