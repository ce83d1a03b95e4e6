"""Delimited text. Every cell is read as text here, and typed later."""

import codecs
import csv
import io
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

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
PREVIEW_BYTES = 2**22
_RAGGED_SHOWN = 5
_LONGEST_CELL = 2**31 - 1
_UNQUOTED = "If the file does not quote its text, set quotes = false."


def open_delimited(opened: Opened, options: FileOptions, wanted: Collection[str]) -> RawTable:
    notes: list[str] = []
    content = decode(opened.content, opened.name, options.encoding, notes)
    heading = find_heading(content, opened.name, options, wanted, notes)
    body = Lines(heading.dialect, heading.ended(heading.under(content), notes), heading.above)
    raw = heading.table(wanted, notes)
    return replace(raw, load=partial(_load, body, raw))


def _load(body: "Lines", raw: RawTable, places: Sequence[int]) -> list[pd.Series]:
    columns, tally = body.parsed(places)
    account_for(tally, body.dialect, raw)
    return [pd.Series(pd.array(column, dtype="str")) for column in columns]


@dataclass(frozen=True)
class Dialect:
    name: str
    delimiter: str
    quotes: bool | None
    header: list[str]


@dataclass(frozen=True)
class Heading:
    """What a file's first lines show. The data have so many lines `above` them, and start with these `rows`."""

    dialect: Dialect
    options: FileOptions
    above: int
    titles: int
    rows: list[list[str]]

    def under(self, content: bytes) -> bytes:
        return b"".join(content.split(b"\n", self.above)[self.above :])

    def without_footer(self, body: bytes) -> tuple[bytes, int]:
        """Return the lines of data, and where the last that holds anything starts."""
        body, footer = body.rstrip(b"\n"), self.options.footer_rows
        if footer:
            body = b"".join(body.rsplit(b"\n", min(footer, len(body)))[:-footer])
        return body, body.rstrip(self._blanks).rfind(b"\n") + 1

    @property
    def _blanks(self) -> bytes:
        return b" \t\n" + self.dialect.delimiter.encode()

    def ended(self, body: bytes, notes: list[str]) -> bytes:
        """Check the file's last lines, and return those that are data."""
        if not body.endswith(b"\n"):
            notes.append("The last line has no line ending. If that is unusual for this file, it may be cut short.")
        (body, start), dialect = self.without_footer(body), self.dialect
        for last, _ in _preview([body[start:].rstrip(self._blanks).decode()], dialect.delimiter, dialect.quotes):
            check_last_row(last, self.rows[:-2], dialect.name)
        return body + b"\n"

    def table(self, wanted: Collection[str], notes: list[str]) -> RawTable:
        """Describe the file, as a table with no rows."""
        options, header = self.options, self.dialect.header
        names = [cell.strip() for cell in header[: filled_width(header)]]
        return RawTable(
            names,
            _without_rows,
            notes,
            point_by_default=self.dialect.delimiter == ",",
            preview=[cell for row in self.rows for cell in row],
            skipped={ABOVE_THE_HEADER: self.titles, "skip_rows": options.skip_rows, "footer_rows": options.footer_rows},
            named=check_header(names, self.rows, wanted, self.dialect.name),
        )


def _without_rows(places: Sequence[int]) -> list[pd.Series]:
    return [pd.Series([], dtype="str") for _ in places]


def find_heading(content: bytes, name: str, options: FileOptions, wanted: Collection[str], notes: list[str]) -> Heading:
    """`content` need hold only the first `PREVIEW_BYTES`."""
    count = min(PREVIEW_ROWS + (options.header_row or 0) + options.skip_rows, len(content))
    lines = content[:PREVIEW_BYTES].decode(errors="ignore").split("\n", count)[:count]
    previews = {mark: _preview(lines, mark, options.quotes) for mark in options.delimiter or DELIMITERS}
    found = {delimiter: find_header([row for row, _ in rows], wanted, options) for delimiter, rows in previews.items()}
    delimiter = max(found, key=lambda candidate: found[candidate][1])
    preview, (place, (matches, _)) = previews[delimiter], found[delimiter]
    if matches < 0 or place + options.skip_rows >= len(preview):
        raise no_rows(name)
    header, header_line = preview[place]
    if not filled_width(header):
        raise no_rows(name)
    if options.delimiter is None:
        notes.append(f"Columns are separated by {DELIMITERS[delimiter]}.")
    if place and options.header_row is None:
        notes.append(f"The header is on line {header_line}; what stands above it was skipped.")
    (_, above), *below = preview[place + options.skip_rows :]
    titles = sum(filled_width(row) > 0 for row, _ in preview[:place])
    return Heading(Dialect(name, delimiter, options.quotes, header), options, above, titles, [row for row, _ in below])


def _reader(lines: Iterable[str], delimiter: str, quotes: bool | None, *, strict: bool = False) -> Any:
    # The limit is the whole process's. By default, an open answer of 131,072 characters exceeds it.
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    quoting: Any = csv.QUOTE_NONE if quotes is False else csv.QUOTE_MINIMAL
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ", quoting=quoting, strict=strict)


def _preview(lines: list[str], delimiter: str, quotes: bool | None) -> list[tuple[list[str], int]]:
    """Parse the first lines into rows, each with the number of the line that it ends on."""
    reader = _reader((line + "\n" for line in lines), delimiter, quotes)
    try:
        return [(row, reader.line_num) for row in islice(reader, len(lines))]
    except csv.Error:
        return []


class Tally(NamedTuple):
    """How many lines were `rows`, `blank` or `ragged`, and the first ragged ones' numbers and fields."""

    rows: int
    blank: int = 0
    ragged: int = 0
    examples: Sequence[tuple[int, int]] = []


def account_for(tally: Tally, dialect: Dialect, raw: RawTable) -> None:
    """Refuse a file with ragged lines or with no rows, and note its blank ones."""
    if tally.ragged:
        lines, width = counted(tally.ragged, "line"), filled_width(dialect.header)
        cause = f"{lines} of {dialect.name!r} cannot be cut into the header's {width} fields"
        where = ", ".join(f"line {line:,} has {count}" for line, count in tally.examples[:_RAGGED_SHOWN])
        remedy = "The file may be cut short, or a value with the delimiter may need quotes. For notes under the "
        raise InputError(Problem(f"{cause}: {where}", remedy + "table, set footer_rows."))
    if tally.blank:
        raw.skipped[BLANK] = tally.blank
        raw.notes.append(f"Skipped {counted(tally.blank, 'blank row')}, which row numbers do not count.")
    if not tally.rows:
        raise no_rows(dialect.name)


@dataclass(frozen=True)
class Lines:
    """Some whole records under the header, which have so many lines `above` them."""

    dialect: Dialect
    content: bytes
    above: int

    def parsed(self, places: Sequence[int]) -> tuple[list[pa.ChunkedArray], Tally]:
        columns = self._regular(places)
        return (columns, Tally(len(columns[0]))) if columns else self._irregular(places)

    def _regular(self, places: Sequence[int]) -> list[pa.ChunkedArray] | None:
        """Read with pyarrow if every line is one full row. Its leniency must never get to swallow a line."""
        quoted = self.dialect.quotes is not False
        if quoted and (f'{self.dialect.delimiter} "'.encode() in self.content or self.content.count(b'"') % 2):
            return None
        if self.content.startswith(codecs.BOM_UTF8):
            return None
        header = self.dialect.header
        names, unnamed = list(map(str, range(len(header)))), range(filled_width(header), len(header))
        chosen = [names[place] for place in (*places, *unnamed)]
        try:
            table = arrow_csv.read_csv(
                io.BytesIO(self.content),
                arrow_csv.ReadOptions(column_names=names, block_size=2**22),
                arrow_csv.ParseOptions(delimiter=self.dialect.delimiter, quote_char=quoted and '"'),
                arrow_csv.ConvertOptions(include_columns=chosen, column_types=dict.fromkeys(chosen, pa.large_string())),
            )
        except pa.ArrowInvalid:
            return None
        filled = [compute.not_equal(compute.utf8_trim_whitespace(column), "").to_numpy() for column in table.columns]
        blank = table.num_rows and not sum(filled[: len(places)], filled[0] & False).all()
        spilled = any(mask.any() for mask in filled[len(places) :])
        regular = table.num_rows == self.content.count(b"\n") and not blank and not spilled
        return list(table.columns[: len(places)]) if regular else None

    def _irregular(self, places: Sequence[int]) -> tuple[list[pa.ChunkedArray], Tally]:
        """Read row by row: skip blank rows, allow trailing separators, and count any other misfit."""
        width, blank, ragged = filled_width(self.dialect.header), 0, []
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
        columns = [pa.chunked_array(chunk, pa.large_string()) for chunk in chunks]
        return columns, Tally(len(columns[0]), blank, len(ragged), ragged[:_RAGGED_SHOWN])

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        text = io.TextIOWrapper(io.BytesIO(self.content), encoding="utf-8", newline="")
        reader, start = _reader(text, self.dialect.delimiter, self.dialect.quotes, strict=True), 1
        try:
            for row in reader:
                if reader.line_num > start and self.dialect.quotes is None and self._holds_records(row):
                    lines = f"Lines {self.above + start:,} to {self.above + reader.line_num:,} of {self.dialect.name!r}"
                    cause = f"{lines} look like records, and quotation marks make one row of them"
                    raise refuse(cause, f"{_UNQUOTED} If they are one row, set quotes = true.")
                yield self.above + start, row
                start = reader.line_num + 1
        except csv.Error:
            cause = f"A quotation mark from line {self.above + start:,} of {self.dialect.name!r} is not closed properly"
            remedy = f"The file may be cut short. Quotation marks inside a value must be doubled. {_UNQUOTED}"
            raise refuse(cause, remedy) from None

    def _holds_records(self, row: list[str]) -> bool:
        """Say whether most lines of a row would be whole rows without its quotes, with numbers where it has them."""
        delimiter, header = self.dialect.delimiter, self.dialect.header
        cells = (cell if "\n" in cell else cell.replace(delimiter, " ") for cell in row)
        lines = [line.split(delimiter) for line in delimiter.join(cells).split("\n") if line.strip()]
        whole = [line for line in lines if len(line) >= filled_width(header) > 1]
        if len(whole) < 2 or 2 * len(whole) <= len(lines):
            return False
        numeric = [place for place, cell in enumerate(whole[0][: len(header)]) if is_numeral(cell)]
        agree = [is_numeral(cell) for line in whole[1:] for place in numeric for cell in line[place : place + 1]]
        return 2 * sum(agree) >= len(agree) if agree else delimiter != "," or len(header) > 3
