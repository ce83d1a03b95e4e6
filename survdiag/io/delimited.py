"""Delimited text. Every cell is read as text here, and typed later."""

import csv
import io
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import pandas as pd
import pyarrow as pa
from pyarrow import compute
from pyarrow import csv as arrow_csv

from ..errors import InputError, Problem, counted, refuse
from .decoding import decode
from .headers import PREVIEW_ROWS, check_last_row, filled_width, find_header, no_rows
from .opening import Opened
from .source import FileOptions, RawTable

DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "pipes"}
_PREVIEW_BYTES = 2**22


def open_delimited(opened: Opened, options: FileOptions, wanted: Collection[str]) -> RawTable:
    notes: list[str] = []
    content = decode(opened.content, opened.name, options.encoding, notes)
    lines = (
        content[:_PREVIEW_BYTES]
        .decode(errors="ignore")
        .split("\n")[: PREVIEW_ROWS + (options.header_row or 0) + options.skip_rows]
    )
    previews = {delimiter: _preview(lines, delimiter) for delimiter in options.delimiter or DELIMITERS}
    found = {delimiter: find_header([row for row, _ in rows], wanted, options) for delimiter, rows in previews.items()}
    delimiter = max(found, key=lambda candidate: found[candidate][1])
    place, (matches, _) = found[delimiter]
    if matches < 0:
        raise no_rows(opened.name)
    header, skipped = previews[delimiter][place]
    if options.delimiter is None:
        notes.append(f"Columns are separated by {DELIMITERS[delimiter]}.")
    if place and options.header_row is None:
        notes.append(f"The header is on line {skipped}; what stands above it was skipped.")
    if options.skip_rows:
        place += options.skip_rows
        if place >= len(previews[delimiter]):
            raise no_rows(opened.name)
        skipped = previews[delimiter][place][1]
    body = b"".join(content.split(b"\n", skipped)[skipped:])
    if not body.endswith(b"\n"):
        notes.append("The last line has no line ending. If that is unusual for this file, it may be cut short.")
    body = body.rstrip(b"\n")
    if options.footer_rows:
        body = b"".join(body.rsplit(b"\n", options.footer_rows)[: -options.footer_rows])
    rows = [row for row, _ in previews[delimiter][place + 1 :]]
    for last, _ in _preview([body.rstrip(b" \t\n" + delimiter.encode()).rpartition(b"\n")[2].decode()], delimiter):
        check_last_row(last, rows[:-2], opened.name)
    table = _Body(body + b"\n", delimiter, header, skipped, opened.name, notes)
    names = [cell.strip() for cell in header[: filled_width(header)]]
    return RawTable(
        names, table.load, notes, point_by_default=delimiter == ",", preview=[cell for row in rows for cell in row]
    )


def _preview(lines: list[str], delimiter: str) -> list[tuple[list[str], int]]:
    """Parse the first lines into rows, each with the number of the line that it ends on."""
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=delimiter != " ")
    try:
        return [(row, reader.line_num) for row in islice(reader, len(lines))]
    except csv.Error:
        return []


@dataclass(frozen=True)
class _Body:
    content: bytes
    delimiter: str
    header: list[str]
    skipped: int
    name: str
    notes: list[str]

    def load(self, places: Sequence[int]) -> list[pd.Series]:
        columns = self._regular(places) or self._irregular(places)
        if not columns or not len(columns[0]):
            raise no_rows(self.name)
        return [pd.Series(pd.array(column, dtype="str")) for column in columns]

    def _regular(self, places: Sequence[int]) -> list[pa.ChunkedArray] | None:
        """Read with pyarrow if every line is one full row. Its leniency must never get to swallow a line."""
        if f'{self.delimiter} "'.encode() in self.content or self.content.count(b'"') % 2:
            return None
        names, unnamed = list(map(str, range(len(self.header)))), range(filled_width(self.header), len(self.header))
        chosen = [names[place] for place in (*places, *unnamed)]
        try:
            table = arrow_csv.read_csv(
                io.BytesIO(self.content),
                arrow_csv.ReadOptions(column_names=names, block_size=2**22),
                arrow_csv.ParseOptions(delimiter=self.delimiter),
                arrow_csv.ConvertOptions(include_columns=chosen, column_types=dict.fromkeys(chosen, pa.large_string())),
            )
        except pa.ArrowInvalid:
            return None
        filled = [compute.not_equal(compute.utf8_trim_whitespace(column), "").to_numpy() for column in table.columns]
        blank = table.num_rows and not sum(filled[: len(places)], filled[0] & False).all()
        spilled = any(mask.any() for mask in filled[len(places) :])
        regular = table.num_rows == self.content.count(b"\n") and not blank and not spilled
        return list(table.columns[: len(places)]) if regular else None

    def _irregular(self, places: Sequence[int]) -> list[pa.ChunkedArray]:
        """Read row by row: skip blank rows, allow trailing separators, and refuse any other misfit."""
        width, blank, ragged = filled_width(self.header), 0, []
        chunks: list[list[pa.Array]] = [[] for _ in places]
        rows = self._rows()
        while batch := list(islice(rows, 50_000)):
            kept = []
            for line, row in batch:
                if not (filled := filled_width(row)):
                    blank += 1
                elif len(row) < width or filled > width:
                    ragged.append((line, len(row)))
                else:
                    kept.append(row)
            for chunk, place in zip(chunks, places, strict=True):
                chunk.append(pa.array([row[place] for row in kept], pa.large_string()))
        if ragged:
            cause = f"{counted(len(ragged), 'line')} of {self.name!r} cannot be cut into the header's {width} fields"
            where = ", ".join(f"line {line:,} has {count}" for line, count in ragged[:5])
            remedy = "The file may be cut short, or a value with the delimiter may need quotes. For notes under the "
            raise InputError(Problem(f"{cause}: {where}", remedy + "table, set footer_rows."))
        if blank:
            self.notes.append(f"Skipped {counted(blank, 'blank row')}, which row numbers do not count.")
        return [pa.chunked_array(chunk, pa.large_string()) for chunk in chunks]

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        text = io.TextIOWrapper(io.BytesIO(self.content), encoding="utf-8", newline="")
        reader = csv.reader(text, delimiter=self.delimiter, skipinitialspace=self.delimiter != " ", strict=True)
        start = 1
        try:
            for row in reader:
                yield self.skipped + start, row
                start = reader.line_num + 1
        except csv.Error:
            cause = f"A quotation mark from line {self.skipped + start:,} of {self.name!r} is not closed properly"
            raise refuse(cause, "The file may be cut short. Quotation marks inside a value must be doubled.") from None
