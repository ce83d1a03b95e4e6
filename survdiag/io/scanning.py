"""A file in partitions for the library's estimates, which need no digest and no account of what was inferred."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..errors import refuse, require_columns
from ..partitioned.frames import PartitionedFrame
from ..partitioned.running import Runner
from ..partitioned.scratch import Scratch
from .headers import no_rows
from .parquet_rows import parquet_reader
from .partitioned_columns import Columns
from .partitioned_reading import InPartitions
from .partitioned_sources import Part, Source, Workplace, partitions_of
from .parts import Located, origins
from .pieces import ParquetRows, Piece, opened_file
from .reading import Request
from .source import FileOptions
from .streaming import Streamed, is_read_in_order
from .tidying import Role

Chosen = Iterable[str] | Callable[[list[str]], Iterable[str]]


def scan(path: str | Path, columns: Chosen, rows: int, runner: Runner, scratch: Scratch) -> PartitionedFrame:
    """Return some columns of a Parquet or delimited file, or of a folder of those. A function picks from the header.

    Parquet's plain numbers are loaded from the source in each pass. Other columns are typed once, as numbers if all
    their cells are and as text otherwise, and kept in the scratch folder.
    """
    at, located, names = (
        Workplace(rows, runner, scratch),
        Located.of(str(path)),
        [] if callable(columns) else [*columns],
    )
    files = (
        Streamed.digested(own, scratch.within().folder / "copy") if is_read_in_order(own) else Streamed.at(own)
        for own in located.paths.values()
    )
    file = Source(FileOptions(path=str(path)), located.holding(files)).opened(names, at)
    if file is None:
        remedy = "Save it as Parquet, or read it with pandas and pass the frame."
        raise refuse(f"{located.about.name!r} is neither Parquet nor delimited text", remedy)
    header = file.raw.header
    names = list(dict.fromkeys(columns(list(header)) if callable(columns) else names))
    require_columns(names, header)
    names.sort(key=header.index)
    if not (partitions := partitions_of(file, [header.index(name) for name in names], at)):
        raise no_rows(file.name)
    plain = _plain_numbers(file.in_pieces, names)
    parts = [(sum(piece.rows.length for piece in own), _Straight(own, names, plain)) for own in partitions]
    found = Columns.of(pd.DataFrame({name: np.empty(0, kind) for name, kind in plain.items()}), parts)
    if others := {name: header.index(name) for name in names if name not in plain}:
        narrow = [[_narrowed(piece, names, others) for piece in own] for own in partitions]
        request = Request({}, missing_text=(), fold_case=False) if file.raw.typed else Request({}, fold_case=False)
        typed = InPartitions(at).typed(file, narrow, others, dict.fromkeys(others, Role.OTHER), request)
        found = found.with_columns(typed)
    return found.frame(at)


def _narrowed(piece: Piece, names: Sequence[str], chosen: Iterable[str]) -> Piece:
    return replace(piece, origins=[piece.origins[names.index(name)] for name in chosen])


def _plain_numbers(parts: Sequence[Part], names: Sequence[str]) -> dict[str, np.dtype]:
    """Find the columns that are floats in every part, or integers that its statistics show to have no blanks."""
    kinds: dict[str, set[str | None]] = {name: set() for name in names}
    for part in (part for part in parts if part.blocks):
        if not isinstance(first := part.blocks[0], ParquetRows):
            return {}
        with opened_file(first.file) as source:
            file = parquet_reader(source)
        for name, place in zip(names, origins(part.opened, part.raw.header, names), strict=True):
            place = part.raw.header.index(name) if name in part.raw.header else place
            kinds[name].add(_plain_type(file, place) if isinstance(place, int) else None)
    return {name: np.dtype(kind) for name, own in kinds.items() if len(own) == 1 for kind in own if kind}


def _plain_type(file: Any, place: int) -> str | None:
    field, about = file.schema_arrow.field(place), file.metadata
    if field.type in (pa.float64(), pa.float32()):
        return f"float{field.type.bit_width}"
    if not pa.types.is_integer(field.type) or pa.types.is_uint64(field.type):
        return None
    leaf = [about.schema.column(k).path for k in range(about.num_columns)].index(field.name)
    found = (about.row_group(group).column(leaf).statistics for group in range(about.num_row_groups))
    return "int64" if not field.nullable or all(own and own.null_count == 0 for own in found) else None


@dataclass(frozen=True)
class _Straight:
    """Loads a partition's plain numbers from its source. The pieces know where all the `names` are."""

    pieces: Sequence[Piece]
    names: Sequence[str]
    kinds: dict[str, np.dtype]

    def __call__(self, columns: Sequence[str] | None = None) -> pd.DataFrame:
        names = list(self.kinds if columns is None else columns)
        read = [piece.rows.read(list(map(int, _narrowed(piece, self.names, names).origins))) for piece in self.pieces]
        found = {}
        for name, pieces in zip(names, zip(*read, strict=True), strict=True):
            numbers = [piece.to_numpy().astype(self.kinds[name], copy=False) for piece in pieces]
            found[name] = np.concatenate(numbers) if len(numbers) > 1 else numbers[0]
        return pd.DataFrame(found, copy=False)
