"""A source's rows in pieces that a worker can load, with the types that the whole file would have given them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from .. import whole
from ..errors import InputError, refuse
from ..merging import merge
from .opening import fetching, is_url
from .parquet_rows import RowRun, parquet_reader
from .parts import columns_from, joined
from .query_rows import as_type
from .reading import from_bytes
from .streaming import Streamed, read_back, written_whole
from .typed_files import from_arrow

_TIME_UNITS = ("D", "s", "ms", "us", "ns")


@dataclass(frozen=True)
class ArrowRows:
    """Some rows of an Arrow file in the scratch folder, whose columns are named by their places in the header.

    A query's batch has types of its own, and is given the `types` of the whole result.
    """

    path: Path
    skip: int
    length: int
    types: Sequence[Any] | None = None

    @classmethod
    def written(cls, columns: Sequence[Any], places: Sequence[int], path: Path) -> "ArrowRows":
        table = pa.Table.from_arrays(list(columns), names=list(map(str, places))).unify_dictionaries()
        with written_whole(path) as file, pa.ipc.new_file(file, table.schema) as writer:
            writer.write_table(table)
        return cls(path, 0, len(table))

    def between(self, start: int, stop: int) -> "ArrowRows":
        return replace(self, skip=self.skip + start, length=stop - start)

    def read(self, places: Sequence[int]) -> list[Any]:
        table = pa.ipc.open_file(read_back(self.path)).read_all().slice(self.skip, self.length)
        return [as_type(table[str(at)], self.types[at]) if self.types else table[str(at)] for at in places]


@dataclass(frozen=True)
class ParquetRows:
    """A `run` of rows, from the `first` of the file."""

    file: Streamed
    name: str
    first: int
    run: RowRun

    @property
    def length(self) -> int:
        return self.run.length

    def between(self, start: int, stop: int) -> "ParquetRows":
        """Take some rows of one row group."""
        return replace(self, first=self.first + start, run=RowRun(self.run.groups, self.run.skip + start, stop - start))

    @contextmanager
    def _opened(self, places: Sequence[int]) -> Iterator[tuple[Any, list[str]]]:
        try:
            with opened_file(self.file) as source:
                file = parquet_reader(source)
                yield file, [file.schema_arrow.names[place] for place in places]
        except (pa.ArrowException, OSError) as error:
            raise error if isinstance(error, MemoryError) else self._unreadable() from None

    def _unreadable(self) -> InputError:
        cause = f"The partition with rows {self.first + 1:,} to {self.first + self.length:,} of {self.name!r}"
        return refuse(f"{cause} cannot be read", "The file is damaged. Export it again.")

    def read(self, places: Sequence[int]) -> list[Any]:
        with self._opened(places) as (file, names):
            table = self.run.read(file, names)
        if len(table) != self.length:
            raise self._unreadable()
        return [table[name] for name in names]

    def spilled(self, places: Sequence[int], rows: int, folder: Path) -> list[ArrowRows]:
        """Copy a long row group in pieces. Read where it is, each would have to decode all before it."""
        with self._opened(places) as (file, names):
            batches = file.iter_batches(rows, self.run.groups, names, use_threads=False)
            found = [ArrowRows.written([b[n] for n in names], places, folder / str(k)) for k, b in enumerate(batches)]
        if sum(piece.length for piece in found) != self.length:
            raise self._unreadable()
        return found


def opened_file(file: Streamed) -> Any:
    """With no digest to hold it to, a file on a disk is left to Arrow, which is quicker."""
    if file.checks is not None or is_url(file.path):
        return file.open()
    with fetching(file.path):
        return pa.OSFile(file.path)


@dataclass(frozen=True)
class Piece:
    """Some `rows` of the `part` of a survey with this number. `origins` says where it has each column."""

    part: int
    origins: Sequence[int | str]
    rows: ArrowRows | ParquetRows

    def columns(self, names: Sequence[str]) -> list[pd.Series]:
        def load(places: Sequence[int]) -> list[pd.Series]:
            named = dict(zip(self.origins, names, strict=True))
            found = zip((named.get(place, "") for place in places), self.rows.read(places), strict=True)
            return [from_bytes(name, from_arrow(column, name)) for name, column in found]

        return columns_from(self.origins, load)


@dataclass(frozen=True)
class _Seen:
    """Some things in the order in which they first came."""

    things: tuple[Any, ...]

    def __add__(self, other: "_Seen") -> "_Seen":
        return _Seen(tuple(dict.fromkeys(self.things + other.things)))


def loaded(pieces: Sequence[Piece], names: Sequence[str]) -> list[pd.Series]:
    """Return a partition's columns. On the driver there are no pieces, and so no rows."""
    each, columns = [piece.columns(names) for piece in pieces], []
    for place, name in enumerate(names):
        with whole.about(name):
            own = [(piece.part, found[place]) for piece, found in zip(pieces, each, strict=True)]
            column = _as_one(own)
            columns += _times_as_text([(0, column)]) if _is_time(column) else [column]
    return columns


def _as_one(pieces: Sequence[tuple[int, pd.Series]]) -> pd.Series:
    """A part's categories are those of all its row groups. Parts that differ in type are joined as in memory."""
    seen = dict[int, tuple[_Seen, _Seen]]()
    for part, column in pieces:
        is_factor = isinstance(column.dtype, pd.CategoricalDtype)
        levels = tuple(column.cat.categories) if is_factor else ()
        seen = merge(
            seen, {part: (_Seen((("category", column.cat.ordered) if is_factor else column.dtype,)), _Seen(levels))}
        )
    found = [(kind, levels.things) for kinds, levels in whole.total(seen).values() for kind in kinds.things]
    empties = [
        pd.Series([], dtype=pd.CategoricalDtype(list(levels), kind[1]) if isinstance(kind, tuple) else kind)
        for kind, levels in whole.agreed(tuple(dict.fromkeys(found)))
    ]
    columns, common = [column for _, column in pieces], joined(empties).dtype
    if isinstance(common, pd.CategoricalDtype):
        columns = [column.cat.set_categories(common.categories) for column in columns]
    if len(empties) > 1 and any(map(_is_time, empties)):
        columns = _times_as_text(pieces)
    return columns[0] if len(empties) == len(columns) == 1 else joined([*empties, *columns])


def _is_time(column: pd.Series) -> bool:
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "mM"


def _times_as_text(pieces: Sequence[tuple[int, pd.Series]]) -> list[pd.Series]:
    """pandas writes all of a part's times with as many digits as the finest needs."""
    needed = whole.total({(part, _unit_needed(column)) for part, column in pieces if _is_time(column)})
    units = dict(whole.agreed(tuple(dict(sorted(needed)).items())))
    return [_written(column, _TIME_UNITS[units[part]]) if _is_time(column) else column for part, column in pieces]


def _unit_needed(column: pd.Series) -> int:
    times, kind = column.dropna().to_numpy(), column.dtype.kind
    return next(place for place, unit in enumerate(_TIME_UNITS) if (times.astype(f"{kind}8[{unit}]") == times).all())


def _written(column: pd.Series, unit: str) -> pd.Series:
    finest = pd.Series(np.array([1]).astype(f"{column.dtype.kind}8[{unit}]")).astype(column.dtype)
    return pd.concat([column, finest], ignore_index=True).astype("str").iloc[:-1]
