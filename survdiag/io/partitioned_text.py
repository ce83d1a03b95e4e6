"""Delimited text of any length. One worker decodes it and cuts it between records, and then all parse their own."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pyarrow as pa

from ..errors import InputError
from ..partitioned.scratch import Scratch
from .decoding import decoded
from .delimited import PREVIEW_BYTES, Dialect, Heading, Lines, Tally, find_heading
from .opening import GZIP, gunzipped, most_unpacked
from .pieces import ArrowRows
from .source import FileOptions, RawTable
from .streaming import Streamed, read_back, written_whole

_MOST_CHUNK_BYTES, _BYTES_A_ROW = 2**24, 64
# Past this length a record is taken to have a quotation mark that is never closed, and the parser says where.
_LONGEST_RECORD = 2**28
_PACKING = "lz4"


@dataclass(frozen=True)
class Chunk:
    """Some whole records, `size` bytes of UTF-8, packed in the scratch folder. They have so many lines `above` them."""

    dialect: Dialect
    path: Path
    size: int
    above: int

    def parsed(self, places: Sequence[int], folder: Scratch) -> tuple[ArrowRows, Tally]:
        content = pa.decompress(read_back(self.path), self.size, _PACKING, asbytes=True)
        columns, tally = Lines(self.dialect, content, self.above).parsed(places)
        return ArrowRows.written(columns, places, folder.within().folder / "rows"), tally


def unpacked(file: Streamed, name: str) -> Iterator[bytes]:
    if file.open().read(len(GZIP)) == GZIP:
        return gunzipped(file.open(), most_unpacked(file.size), name)
    return file.blocks()


def cut_text(
    file: Streamed, name: str, options: FileOptions, wanted: Collection[str], rows: int, folder: Scratch
) -> tuple[RawTable, list[Chunk]]:
    """Return the file as a table with no rows, and its records in chunks."""
    notes, head, chunks = list[str](), b"", list[Chunk]()
    blocks = decoded(partial(unpacked, file, name), name, options.encoding, notes)
    for block in blocks:
        if len(head := head + block) > PREVIEW_BYTES:
            break
    try:
        heading = find_heading(head, name, options, wanted, notes)
    except InputError:
        for _ in blocks:  # A file that is not text at all is refused for that.
            pass
        raise
    above, folder = heading.above, folder.within()
    for records in _records(heading, heading.under(head), blocks, min(rows * _BYTES_A_ROW, _MOST_CHUNK_BYTES), notes):
        with written_whole(path := folder.folder / str(len(chunks))) as chunk:
            chunk.write(pa.compress(records, _PACKING, asbytes=True))
        chunks.append(Chunk(heading.dialect, path, len(records), above))
        above += records.count(b"\n")
    return heading.table(wanted, notes), chunks


def _records(heading: Heading, held: bytes, blocks: Iterator[bytes], size: int, notes: list[str]) -> Iterator[bytes]:
    """Yield whole records, some `size` bytes at a time. What may be the last row or the footer is held back."""
    block: bytes | None = b""
    while block is not None:
        held, start, room = held + block, 0, size
        last_row = heading.without_footer(held)[1]
        while start + room <= last_row:
            end = _end_of_records(held, start, start + room, heading.dialect)
            if end > start:
                yield held[start:end]
            start, room = end, size if end > start else 2 * room
        if len(held := held[start:]) > _LONGEST_RECORD and last_row - start > _LONGEST_RECORD:
            yield held[: last_row - start]
            held = held[last_row - start :]
        block = next(blocks, None)
    yield heading.ended(held, notes)


def _end_of_records(text: bytes, start: int, stop: int, dialect: Dialect) -> int:
    """Find the last line ending outside quotes. As for the parser, only a mark at the start of a field opens them."""
    if dialect.quotes is False or text.find(b'"', start, stop) < 0:
        return max(text.rfind(b"\n", start, stop) + 1, start)
    mark, opening = re.escape(dialect.delimiter), '"' if dialect.delimiter == " " else ' *+"'
    field = rf'(?:{opening}(?:[^"]++|"")*+"|(?!{opening}))[^{mark}\n]*+'
    found = re.compile(rf"(?:{field}(?:{mark}{field})*+\n)*+".encode()).match(text, start, stop)
    return found.end() if found else start
