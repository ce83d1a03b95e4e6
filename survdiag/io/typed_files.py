"""Files whose columns carry their own types: Parquet, Excel, and a frame that is already in memory."""

import io
import re
from collections.abc import Collection, Sequence
from decimal import Decimal
from typing import Any

import pandas as pd
import pyarrow as pa

from ..errors import counted, listed, nearest, refuse
from .headers import PREVIEW_ROWS, check_last_row, filled_width, find_header, no_rows
from .opening import Opened, damaged
from .source import FileOptions, RawTable

_COMMA = re.compile(r"[0-9],[0-9]")


def open_frame(frame: pd.DataFrame) -> RawTable:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    names = [str(name) for name in frame.columns]
    return RawTable(names, lambda places: [frame.iloc[:, place].reset_index(drop=True) for place in places], typed=True)


def open_parquet(opened: Opened) -> RawTable:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(opened.content))
    except (pa.ArrowException, OSError):
        raise damaged(opened.name, "Parquet") from None
    header = list(file.schema_arrow.names)

    def load(places: Sequence[int]) -> list[pd.Series]:
        try:
            table = file.read(columns=[header[place] for place in places])
        except (pa.ArrowException, OSError):
            raise damaged(opened.name, "Parquet") from None
        return [_from_arrow(table[header[place]], header[place]) for place in places]

    return RawTable(header, load, typed=True)


def _from_arrow(column: Any, name: str) -> pd.Series:
    if pa.types.is_nested(column.type):
        raise refuse("it holds lists or records", "Flatten it into plain columns.", name)
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.string() if column.type.scale == 0 else pa.float64())
    # Without a nullable type, one blank would turn long whole numbers into rounded floats.
    nullable = pd.UInt64Dtype() if pa.types.is_uint64(column.type) else pd.Int64Dtype()
    return pd.Series(column.to_pandas(types_mapper=lambda kind: nullable if pa.types.is_integer(kind) else None))


def open_workbook(opened: Opened, options: FileOptions, wanted: Collection[str]) -> RawTable:
    sheets = read_sheets(opened.content, opened.name, options.sheet)
    previews = {
        name: [[cell_text(cell) for cell in row] for row in rows[: PREVIEW_ROWS + (options.header_row or 0)]]
        for name, rows in sheets.items()
    }
    found = {name: find_header(rows, wanted, options) for name, rows in previews.items()}
    sheet = max(found, key=lambda name: found[name][1])
    place, (matches, _) = found[sheet]
    if len(rivals := [name for name in found if found[name][1][0] == matches]) > 1 and matches > 0:
        raise refuse(f"Several sheets of {opened.name!r} have the columns: {listed(rivals)}", "Name one with sheet.")
    below = sheets[sheet][place + 1 + options.skip_rows :]
    body = [row for row in below if any(cell_text(cell).strip() for cell in row)]
    notes = [f"Read the sheet {sheet!r}, with its header in row {place + 1}."]
    if len(body) < len(below):
        notes.append(f"Skipped {counted(len(below) - len(body), 'blank row')}, which row numbers do not count.")
    body = body[: max(len(body) - options.footer_rows, 0)]
    if matches < 0 or not body:
        raise no_rows(opened.name)
    check_last_row([cell_text(cell) for cell in body[-1]], previews[sheet][place + 1 : -1], opened.name)
    header = previews[sheet][place]

    def column(at: int) -> pd.Series:
        cells = [row[at] for row in body]
        if all(cell == "" or type(cell) in (int, float) for cell in cells):
            return pd.Series([None if cell == "" else cell for cell in cells], dtype="float64")
        commas = options.decimal == "," or any(isinstance(cell, str) and _COMMA.search(cell) for cell in cells)
        return pd.Series([_unmarked(cell) if commas else cell_text(cell) for cell in cells], dtype="str")

    return RawTable(
        [cell.strip() for cell in header[: filled_width(header)]],
        lambda at: list(map(column, at)),
        notes,
        point_by_default=False,
    )


def read_sheets(content: bytes, name: str, only: str | None = None) -> dict[str, list[list[Any]]]:
    """Return the cells of a workbook's sheets."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if only is not None and only not in book.sheet_names:
            raise refuse(f"{name!r} has no sheet {only!r}", nearest(only, book.sheet_names))
        chosen = [only] if only else book.sheet_names
        return {sheet: book.get_sheet_by_name(sheet).to_python(skip_empty_area=False) for sheet in chosen}
    except CalamineError:
        raise damaged(name, "Excel") from None


def cell_text(cell: object) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def _unmarked(cell: object) -> str:
    """Write a true number with no decimal mark, so that it reads the same whichever mark the text cells use."""
    if not isinstance(cell, float) or cell.is_integer():
        return cell_text(cell)
    sign, digits, exponent = Decimal(repr(cell)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
