"""Opening a source that is too long to hold. Workers digest it and find its pieces, and the driver keeps the header."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import accumulate
from pathlib import PurePosixPath
from typing import Any

import pyarrow as pa

from ..merging import merge
from ..partitioned.agreeing import results
from ..partitioned.running import Runner
from ..partitioned.scratch import Scratch
from .database import Secrets, is_database
from .delimited import account_for
from .opening import GZIP, Opened, damaged, format_of, without_gz
from .parquet_rows import RowRun, group_sizes, parquet_reader
from .partitioned_query import Spooled, spool_query
from .partitioned_text import Chunk, cut_text, unpacked
from .parts import Fetched, Located, keys_of, origins, places_among
from .pieces import ArrowRows, ParquetRows, Piece, opened_file
from .reading import SourceFile, stacked_parts
from .source import FileOptions, Format, RawTable
from .streaming import Streamed, is_read_in_order
from .typed_files import open_rows

_HEAD = 2**16
# A row group of more partitions than this is copied in pieces.
_MOST_PARTITIONS_A_GROUP = 4
_ROWS_SPILLED = 2**17


@dataclass(frozen=True)
class Workplace:
    """Where partitions of at most so many `rows` are made and kept."""

    rows: int
    runner: Runner
    scratch: Scratch


@dataclass(frozen=True)
class Source:
    """A source that has been digested, with the `rows` of a query."""

    options: FileOptions
    fetched: Fetched
    rows: Spooled | None = None

    @classmethod
    def digested(cls, options: FileOptions, secrets: Secrets, at: Workplace, *, keep: bool) -> "Source":
        """With `keep`, the bytes are copied into the scratch folder as they are digested, and read from there."""
        if is_database(options.path):
            return cls(options, *spool_query(options, secrets, at.runner, at.scratch, keep=keep))
        located, digest = Located.of(options.path), partial(_digested, at.scratch, keep)
        return cls(options, located.holding(results(at.runner, digest, [*located.paths.values()], "taking the digest")))

    @property
    def files(self) -> dict[str, Streamed]:
        return {name: file for name, file in self.fetched.files.items() if isinstance(file, Streamed)}

    def require_unchanged(self, at: Workplace) -> None:
        results(at.runner, Streamed.require_unchanged, list(self.files.values()), "checking the file")

    def opened(self, wanted: Collection[str], at: Workplace) -> SourceFile | None:
        """Return None if a part's format can only be read whole."""
        fetched, options, files = self.fetched, self.options, list(self.files.items())
        if self.rows:
            raw = open_rows(self.rows.schema.empty_table())
            parts = [Part(Opened(fetched.name, b"", "csv"), raw, list(self.rows.batches))]
            return SourceFile(fetched.name, raw, options, fetched.sha256, parts)
        formats = results(at.runner, partial(streamed_format, options), files, "opening")
        if None in formats or options.catalog:
            return None
        task = partial(_opened, options, wanted, at.rows, at.scratch)
        parts = results(at.runner, task, list(zip(files, formats, strict=True)), "opening")
        raw = stacked_parts([(part.opened, part.raw) for part in parts], fetched)
        return SourceFile(fetched.name, raw, options, fetched.sha256, parts)


def _digested(scratch: Scratch, keep: bool, path: str) -> Streamed:
    return Streamed.digested(path, scratch.within().folder / "copy" if keep or is_read_in_order(path) else None)


def streamed_format(options: FileOptions, named: tuple[str, Streamed]) -> Format | None:
    """Say whether a file is Parquet or delimited text, which may be gzipped. Nothing else can be read in pieces."""
    name, file = named
    head = file.open().read(_HEAD)
    if is_packed := head.startswith(GZIP):
        head, name = next(unpacked(file, name), b"")[:_HEAD], without_gz(name)
    elif PurePosixPath(name).suffix.lower() in (".gz", ".zip") or head.startswith(b"PK\x03\x04"):
        return None
    found = format_of(head, name, options) if head.strip() else None
    return found if found == "csv" or (found == "parquet" and not is_packed) else None


@dataclass(frozen=True)
class Part:
    """One file of a source, as a table with no rows, and its `blocks`: row groups, batches or chunks of text."""

    opened: Opened
    raw: RawTable
    blocks: Sequence[ParquetRows | ArrowRows | Chunk]


def _opened(
    options: FileOptions, wanted: Collection[str], rows: int, scratch: Scratch, item: tuple[tuple[str, Streamed], Any]
) -> Part:
    (name, file), kind = item
    opened = Opened(name, b"", kind, keys_of(name))
    if kind == "csv":
        raw, chunks = cut_text(file, name, options, wanted, rows, scratch)
        return Part(opened, replace(raw, preview=[cell for cell in raw.preview if "." in cell or "," in cell]), chunks)
    schema, sizes = parquet_layout(name, file)
    firsts = accumulate(sizes, initial=0)
    groups = [
        ParquetRows(file, name, first, RowRun((k,), 0, n))
        for k, (n, first) in enumerate(zip(sizes, firsts, strict=False))
    ]
    return Part(opened, open_rows(schema.empty_table()), groups)


def parquet_layout(name: str, file: Streamed) -> tuple[Any, list[int]]:
    """Return a Parquet file's schema and the lengths of its row groups."""
    try:
        with opened_file(file) as source:
            return (reader := parquet_reader(source)).schema_arrow, group_sizes(reader)
    except (pa.ArrowException, OSError):
        raise damaged(name, "Parquet") from None


def partitions_of(file: SourceFile, places: Sequence[int], at: Workplace) -> list[list[Piece]]:
    """Return the pieces of each partition, with these columns. The same rows go together, whatever the columns."""
    parts: Sequence[Part] = file.in_pieces
    names, is_stacked = [file.raw.header[place] for place in places], file.raw is not parts[0].raw
    found = [origins(part.opened, part.raw.header, names) if is_stacked else list(places) for part in parts]
    waiting = [(block, places_among(own)) for part, own in zip(parts, found, strict=True) for block in part.blocks]
    waiting = [(block, own) for block, own in waiting if _is_copied(block, at.rows)]
    copies, pieces = iter(results(at.runner, partial(_copied, at.scratch), waiting, "parsing")), list[Piece]()
    for number, (part, own) in enumerate(zip(parts, found, strict=True)):
        ready: list[Any] = [next(copies) if _is_copied(block, at.rows) else ([block], None) for block in part.blocks]
        if part.blocks and isinstance(first := part.blocks[0], Chunk):
            account_for(reduce(merge, (tally for _, tally in ready)), first.dialect, part.raw)
        pieces += [Piece(number, own, rows) for blocks, _ in ready for rows in blocks if rows.length]
    return list(_gathered(pieces, at.rows))


def _is_copied(block: object, rows: int) -> bool:
    is_long = isinstance(block, ParquetRows) and block.length > _MOST_PARTITIONS_A_GROUP * rows
    return is_long or isinstance(block, Chunk)


def _copied(scratch: Scratch, item: tuple[Any, Sequence[int]]) -> tuple[list[Any], Any]:
    block, places = item
    if isinstance(block, ParquetRows):
        return block.spilled(places, _ROWS_SPILLED, scratch.within().folder), None
    rows, tally = block.parsed(places, scratch)
    return [rows], tally


def _gathered(pieces: Sequence[Piece], rows: int) -> Iterator[list[Piece]]:
    """Break the pieces that are too long into equal ones, and put together those that are short."""
    short = []
    for piece in pieces:
        count, length = -(-piece.rows.length // rows), piece.rows.length
        ends = [(k * length // count, (k + 1) * length // count) for k in range(count)]
        short += [replace(piece, rows=piece.rows.between(*own)) for own in ends]
    partition, room = list[Piece](), rows
    for piece in short:
        if piece.rows.length > room:
            yield partition
            partition, room = [], rows
        room -= piece.rows.length
        partition[-1:] = _following(partition[-1], piece) if partition else [piece]
    if partition:
        yield partition


def _following(last: Piece, piece: Piece) -> list[Piece]:
    """Whole row groups that follow each other are read at once."""
    one, other = last.rows, piece.rows
    if last.part != piece.part or not isinstance(one, ParquetRows) or not isinstance(other, ParquetRows):
        return [last, piece]
    if one.first + one.length != other.first:
        return [last, piece]
    run = RowRun(tuple(dict.fromkeys(one.run.groups + other.run.groups)), one.run.skip, one.length + other.length)
    return [replace(last, rows=replace(one, run=run))]
