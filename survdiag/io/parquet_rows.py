"""Runs of a Parquet file's rows, which a worker reads without the rest of the file."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

_ROWS_AT_ONCE = 2**16
_BUFFER_BYTES = 2**20


@dataclass(frozen=True)
class RowRun:
    """So many rows of some row groups, after `skip` rows of the first."""

    groups: tuple[int, ...]
    skip: int
    length: int

    @classmethod
    def between(cls, sizes: Sequence[int], start: int, stop: int) -> "RowRun":
        """Find some rows of a file whose row groups have these sizes."""
        groups, first, skip = list[int](), 0, 0
        for group, size in enumerate(sizes):
            if first < stop and first + size > start:
                skip = skip if groups else start - first
                groups.append(group)
            first += size
        return cls(tuple(groups), skip, stop - start)

    def read(self, file: Any, columns: Sequence[str] | None) -> pa.Table:
        """Hold no more than these rows, however long their row groups are."""
        columns = None if columns is None else list(columns)
        if sum(file.metadata.row_group(group).num_rows for group in self.groups) == self.length:
            return file.read_row_groups(self.groups, columns, use_threads=False)
        kept, first = [], -self.skip
        for batch in file.iter_batches(_ROWS_AT_ONCE, self.groups, columns, use_threads=False):
            if first + len(batch) > 0:
                kept.append(batch.slice(max(-first, 0), self.length - max(first, 0)))
            if (first := first + len(batch)) >= self.length:
                break
        return pa.Table.from_batches(kept)


def parquet_reader(source: Any) -> Any:
    """Open a path or a file. Only the parts that are asked for are read, a little at a time."""
    from pyarrow import parquet

    # As nanoseconds, Spark's and Hive's timestamps would wrap round after the year 2262.
    return parquet.ParquetFile(source, coerce_int96_timestamp_unit="us", buffer_size=_BUFFER_BYTES, pre_buffer=False)


def group_sizes(file: Any) -> list[int]:
    return [file.metadata.row_group(group).num_rows for group in range(file.metadata.num_row_groups)]


def cuts(sizes: Sequence[int], rows: int) -> Iterator[tuple[int, int]]:
    """Divide runs of these sizes into stretches of at most `rows`. Only a run that is longer than that is broken."""
    start = stop = 0
    for size in sizes:
        if stop > start and stop - start + size > rows:
            yield start, stop
            start = stop
        stop += size
        while stop - start > rows:
            yield start, start + rows
            start += rows
    if stop > start:
        yield start, stop
