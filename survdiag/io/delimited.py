"""Delimited text. Every cell is read as text here, and typed later."""

import csv
import io
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import compute
from pyarrow import csv as arrow_csv

from ..errors import InputError, Problem, counted, refuse
from .decoding import decode
from .headers import PREVIEW_ROWS, check_header, check_last_row, filled_width, find_header, is_numeral, no_rows
from .opening import Opened
from .source import ABOVE_THE_HEADER, BLANK, FileOptions, RawTable

DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "pipes"}
_PREVIEW_BYTES = 2**22
_LONGEST_CELL = 2**31 - 1
_UNQUOTED = "If the file does not quote its text, set quotes = false."


def open_delimited(opened: Opened, options: FileOptions, wanted: Collection[str]) -> RawTable:
    # The limit is the whole process's. By default, an open answer of 131,072 characters exceeds it.
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    notes: list[str] = []
    content = decode(opened.content, opened.name, options.encoding, notes)
    count = min(PREVIEW_ROWS + (options.header_row or 0) + options.skip_rows, len(content))
    lines = content[:_PREVIEW_BYTES].decode(errors="ignore").split("\n", count)[:count]
    previews = {mark: _preview(lines, mark, options.quotes) for mark in options.delimiter or DELIMITERS}
    found = {delimiter: find_header([row for row, _ in rows], wanted, options) for delimiter, rows in previews.items()}
    delimiter = max(found, key=lambda candidate: found[candidate][1])
    preview, (place, (matches, _)) = previews[delimiter], found[delimiter]
    if matches < 0 or place + options.skip_rows >= len(preview):
        raise no_rows(opened.name)
    header, header_line = preview[place]
    names = [cell.strip() for cell in header[: filled_width(header)]]
    if not names:
        raise no_rows(opened.name)
    if options.delimiter is None:
        notes.append(f"Columns are separated by {DELIMITERS[delimiter]}.")
    if place and options.header_row is None:
        notes.append(f"The header is on line {header_line}; what stands above it was skipped.")
    above = preview[place + options.skip_rows][1]
    body = b"".join(content.split(b"\n", above)[above:])
    if not body.endswith(b"\n"):
        notes.append("The last line has no line ending. If that is unusual for this file, it may be cut short.")
    body = body.rstrip(b"\n")
    if options.footer_rows:
        body = b"".join(body.rsplit(b"\n", min(options.footer_rows, len(body)))[: -options.footer_rows])
    rows = [row for row, _ in preview[place + options.skip_rows + 1 :]]
    last_line = body.rstrip(b" \t\n" + delimiter.encode()).rpartition(b"\n")[2].decode()
    for last, _ in _preview([last_line], delimiter, options.quotes):
        check_last_row(last, rows[:-2], opened.name)
    skipped = {
        ABOVE_THE_HEADER: sum(filled_width(row) > 0 for row, _ in preview[:place]),
        "skip_rows": options.skip_rows,
        "footer_rows": options.footer_rows,
    }
    return RawTable(
        names,
        _Body(body + b"\n", delimiter, options.quotes, header, above, opened.name, notes, skipped).load,
        notes,
        point_by_default=delimiter == ",",
        preview=[cell for row in rows for cell in row],
        skipped=skipped,
        named=check_header(names, rows, wanted, opened.name),
    )


def _reader(lines: Iterable[str], delimiter: str, quotes: bool | None, *, strict: bool = False) -> Any:
    quoting: Any = csv.QUOTE_NONE if quotes is False else csv.QUOTE_MINIMAL
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ", quoting=quoting, strict=strict)


def _preview(lines: list[str], delimiter: str, quotes: bool | None) -> list[tuple[list[str], int]]:
    """Parse the first lines into rows, each with the number of the line that it ends on."""
    reader = _reader((line + "\n" for line in lines), delimiter, quotes)
    try:
        return [(row, reader.line_num) for row in islice(reader, len(lines))]
    except csv.Error:
        return []


@dataclass(frozen=True)
class _Body:
    """The lines under the header, which has so many lines `above` them."""

    content: bytes
    delimiter: str
    quotes: bool | None
    header: list[str]
    above: int
    name: str
    notes: list[str]
    skipped: dict[str, int]

    def load(self, places: Sequence[int]) -> list[pd.Series]:
        columns = self._regular(places) or self._irregular(places)
        if not columns or not len(columns[0]):
            raise no_rows(self.name)
        return [pd.Series(pd.array(column, dtype="str")) for column in columns]

    def _regular(self, places: Sequence[int]) -> list[pa.ChunkedArray] | None:
        """Read with pyarrow if every line is one full row. Its leniency must never get to swallow a line."""
        quoted = self.quotes is not False
        if quoted and (f'{self.delimiter} "'.encode() in self.content or self.content.count(b'"') % 2):
            return None
        names, unnamed = list(map(str, range(len(self.header)))), range(filled_width(self.header), len(self.header))
        chosen = [names[place] for place in (*places, *unnamed)]
        try:
            table = arrow_csv.read_csv(
                io.BytesIO(self.content),
                arrow_csv.ReadOptions(column_names=names, block_size=2**22),
                arrow_csv.ParseOptions(delimiter=self.delimiter, quote_char=quoted and '"'),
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
            self.skipped[BLANK] = blank
            self.notes.append(f"Skipped {counted(blank, 'blank row')}, which row numbers do not count.")
        return [pa.chunked_array(chunk, pa.large_string()) for chunk in chunks]

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        text = io.TextIOWrapper(io.BytesIO(self.content), encoding="utf-8", newline="")
        reader, start = _reader(text, self.delimiter, self.quotes, strict=True), 1
        try:
            for row in reader:
                if reader.line_num > start and self.quotes is None and self._holds_records(row):
                    lines = f"Lines {self.above + start:,} to {self.above + reader.line_num:,} of {self.name!r}"
                    cause = f"{lines} look like records, and quotation marks make one row of them"
                    raise refuse(cause, f"{_UNQUOTED} If they are one row, set quotes = true.")
                yield self.above + start, row
                start = reader.line_num + 1
        except csv.Error:
            cause = f"A quotation mark from line {self.above + start:,} of {self.name!r} is not closed properly"
            remedy = f"The file may be cut short. Quotation marks inside a value must be doubled. {_UNQUOTED}"
            raise refuse(cause, remedy) from None

    def _holds_records(self, row: list[str]) -> bool:
        """Say whether most lines of a row would be whole rows without its quotes, with numbers where it has them."""
        cells = (cell if "\n" in cell else cell.replace(self.delimiter, " ") for cell in row)
        lines = [line.split(self.delimiter) for line in self.delimiter.join(cells).split("\n") if line.strip()]
        whole = [line for line in lines if len(line) >= filled_width(self.header) > 1]
        if len(whole) < 2 or 2 * len(whole) <= len(lines):
            return False
        numeric = [place for place, cell in enumerate(whole[0][: len(self.header)]) if is_numeral(cell)]
        agree = [is_numeral(cell) for line in whole[1:] for place in numeric for cell in line[place : place + 1]]
        return 2 * sum(agree) >= len(agree) if agree else self.delimiter != "," or len(self.header) > 3
