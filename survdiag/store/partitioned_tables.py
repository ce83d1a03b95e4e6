"""A run's tables, as one Parquet file or as a folder of parts, read a piece at a time."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from ..arrays import Ints
from ..errors import StoreError
from ..io.parquet_rows import RowRun, cuts, group_sizes, parquet_reader
from ..partitioned.frames import Loader
from .files import PART_COUNT, part_name
from .places import is_remote, listing, reaching, read

REMEDY = "Restore the run. Or move it out of the store and, if its wave is released, gate that again or withdraw it."


@dataclass(frozen=True)
class StoredTable:
    """The table at `path`, and the files that hold its rows in turn."""

    path: Path
    files: Sequence[Path]

    @classmethod
    def at(cls, path: Path) -> "StoredTable":
        """A folder says how many parts it has, so that a lost one is noticed."""
        with reaching(path):
            if not listing(path):
                return cls(path, [path])
            count = read(path / PART_COUNT) or b""
        if not count.strip().isdigit():
            raise _unreadable(path)
        return cls(path, [path / part_name(number) for number in range(int(count))])

    def blocks(self, columns: Sequence[str] | None = None, rows: Ints | None = None) -> Iterator[pd.DataFrame]:
        """Yield the rows a row group at a time, under their numbers in the table. There is always one block.

        Given some `rows`, only their row groups are read.
        """
        start, any_read = 0, False
        for path in self.files:
            with _opened(path) as file:
                for group, size in enumerate(group_sizes(file)):
                    own = pd.RangeIndex(start, start := start + size)
                    if size and (rows is None or ((rows >= own.start) & (rows < own.stop)).any()):
                        any_read = True
                        yield file.read_row_group(group, columns).to_pandas().set_axis(own)
        if not any_read:
            yield _loaded([(self.files[0], RowRun((), 0, 0))], columns)

    def whole(self, columns: Sequence[str] | None = None) -> pd.DataFrame:
        if len(self.files) > 1:
            return pd.concat(self.blocks(columns), ignore_index=True)
        with _opened(self.files[0]) as file:
            frame: pd.DataFrame = file.read(columns).to_pandas()
        return frame

    def taken(self, rows: Ints) -> pd.DataFrame:
        return pd.concat([block[block.index.isin(rows)] for block in self.blocks(None, rows)])

    def sizes(self) -> list[list[int]]:
        """Return the lengths of each file's row groups."""
        found = []
        for path in self.files:
            with _opened(path) as file:
                found.append(group_sizes(file))
        return found


def in_step(tables: Sequence[StoredTable], rows: int) -> list[list[tuple[int, Loader]]]:
    """Cut tables of one length at the same rows. Return the length and the loader of each one's partitions."""
    layouts = [table.sizes() for table in tables]
    for table, layout in zip(tables, layouts, strict=True):
        if sum(map(sum, layout)) != sum(map(sum, layouts[0])):
            raise _unreadable(table.path)
    in_parts = len(layouts[0]) > 1 and max(map(sum, layouts[0])) <= rows
    stretches = list(cuts([*map(sum, layouts[0])] if in_parts else [n for own in layouts[0] for n in own], rows))
    return [
        [(stop - start, partial(_loaded, list(_runs(table, layout, start, stop)))) for start, stop in stretches]
        for table, layout in zip(tables, layouts, strict=True)
    ]


def _runs(table: StoredTable, layout: Sequence[Sequence[int]], start: int, stop: int) -> Iterator[tuple[Path, RowRun]]:
    for path, sizes in zip(table.files, layout, strict=True):
        length = sum(sizes)
        if max(start, 0) < min(stop, length):
            yield path, RowRun.between(sizes, max(start, 0), min(stop, length))
        start, stop = start - length, stop - length


def _loaded(runs: Sequence[tuple[Path, RowRun]], columns: Sequence[str] | None = None) -> pd.DataFrame:
    frames = list[pd.DataFrame]()
    for path, run in runs:
        with _opened(path) as file:
            frames.append(run.read(file, columns).to_pandas(use_threads=False))
    return pd.concat(frames, ignore_index=True)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with reaching(path):
        try:
            with path.open("rb") if is_remote(path) else pa.OSFile(str(path)) as file:
                yield parquet_reader(file)
        except (OSError, ValueError) as error:
            if is_remote(path) and not isinstance(error, FileNotFoundError | ValueError):
                raise
            raise _unreadable(path) from None


def _unreadable(path: Path) -> StoreError:
    return StoreError(f"Cannot read {path}. {REMEDY}")
