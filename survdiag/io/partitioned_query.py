"""A query of any length. One worker streams its rows into the scratch folder, and the digest is of a merge sort."""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import pyarrow as pa

from ..merging import merge
from ..partitioned.agreeing import results
from ..partitioned.running import Runner
from ..partitioned.scratch import Scratch
from .database import Secrets, query_batches
from .parts import Fetched, query_file
from .pieces import ArrowRows
from .query_rows import common_type, header_line, sorted_lines, types_in
from .source import FileOptions
from .streaming import Streamed, written_whole

_LINES_AT_ONCE = 4096
_MOST_FILES_MERGED = 64
_LINES = pa.schema([("line", pa.large_binary())])


@dataclass(frozen=True)
class Spooled:
    schema: Any
    batches: Sequence[ArrowRows]


def spool_query(
    options: FileOptions, secrets: Secrets, runner: Runner, scratch: Scratch, *, keep: bool
) -> tuple[Fetched, Spooled]:
    """Run a query on a worker, which finds the secrets itself. Only with `keep` is the digested text written."""
    (rows,) = results(runner, partial(_spooled, secrets, scratch), [options], "running the query")
    runs = results(runner, partial(_sorted, len(rows.schema), scratch), rows.batches, "sorting the rows")
    while len(runs) > _MOST_FILES_MERGED:
        sets = [runs[start : start + _MOST_FILES_MERGED] for start in range(0, len(runs), _MOST_FILES_MERGED)]
        runs = results(runner, partial(_merged, scratch), sets, "merging the rows")
    copy = scratch.within().folder / "rows.csv" if keep else None
    (text,) = results(runner, partial(_digested, rows.schema.names, copy), [runs], "taking the digest")
    return Fetched(query_file(options), {query_file(options): text}, in_parts=False), rows


def _spooled(secrets: Secrets, scratch: Scratch, options: FileOptions) -> Spooled:
    """A task that is run again has a folder of its own, so that no result mixes two states of the database."""
    folder, batches, kinds = scratch.within().folder, list[ArrowRows](), dict[int, set[Any]]()
    for batch in query_batches(str(options.path), options.query, secrets):
        batches.append(ArrowRows.written(batch.columns, range(batch.num_columns), folder / str(len(batches))))
        kinds = merge(kinds, dict(enumerate(map(types_in, batch.columns))))
    types = [common_type(own) for own in kinds.values()]
    return Spooled(pa.schema(zip(batch.schema.names, types, strict=True)), [replace(b, types=types) for b in batches])


def _sorted(width: int, scratch: Scratch, batch: ArrowRows) -> Path:
    lines = sorted_lines(pa.table(batch.read(range(width)), names=list(map(str, range(width)))))
    return _written(lines.cast(pa.large_binary()).to_pylist(), scratch)


def _merged(scratch: Scratch, runs: Sequence[Path]) -> Path:
    return _written(heapq.merge(*map(_lines, runs)), scratch)


def _digested(names: Sequence[str], copy: Path | None, runs: Sequence[Path]) -> Streamed:
    blocks = (b"\n".join([*lines, b""]) for lines in _batched(heapq.merge(*map(_lines, runs))))
    return Streamed.of(chain([header_line(names)], blocks), copy)


def _batched(lines: Iterable[bytes]) -> Iterator[list[bytes]]:
    left = iter(lines)
    while batch := list(islice(left, _LINES_AT_ONCE)):
        yield batch


def _written(lines: Iterable[bytes], scratch: Scratch) -> Path:
    with written_whole(path := scratch.within().folder / "lines") as file, pa.ipc.new_stream(file, _LINES) as writer:
        for batch in _batched(lines):
            writer.write_batch(pa.record_batch([batch], _LINES))
    return path


def _lines(path: Path) -> Iterator[bytes]:
    for batch in pa.ipc.open_stream(Streamed.at(str(path)).open()):
        yield from batch[0].to_pylist()
