"""A spreadsheet's table: the sheet that has the columns, with merged cells filled in and formulas held to a value."""

import io
import re
from collections.abc import Collection, Sequence
from decimal import Decimal
from typing import Any

import pandas as pd

from ..errors import InputError, Problem, counted, listed, nearest, refuse
from .headers import PREVIEW_ROWS, check_header, check_last_row, filled_width, find_header, no_rows
from .opening import Opened, damaged
from .sheet_markup import Markup, Span, read_markup
from .source import ABOVE_THE_HEADER, BLANK, FileOptions, RawTable

_COMMA = re.compile(r"[0-9],[0-9]")
# These two stand where a value does not exist. Any other error is a broken formula.
_NO_VALUE = ("#N/A", "#DIV/0!", "#NULL!")


def open_workbook(opened: Opened, options: FileOptions, wanted: Collection[str]) -> RawTable:
    sheets, merges = _read(opened.content, opened.name, options.sheet)
    previews = {
        name: [[cell_text(cell) for cell in row] for row in rows[: PREVIEW_ROWS + (options.header_row or 0)]]
        for name, rows in sheets.items()
    }
    found = {name: find_header(rows, wanted, options) for name, rows in previews.items()}
    sheet = max(found, key=lambda name: found[name][1])
    place, (matches, _) = found[sheet]
    if len(rivals := [name for name in found if found[name][1][0] == matches]) > 1 and matches > 0:
        raise refuse(f"Several sheets of {opened.name!r} have the columns: {listed(rivals)}", "Name one with sheet.")
    if matches < 0:
        raise no_rows(opened.name)
    rows, markup, first = sheets[sheet], read_markup(opened, sheet), place + 1 + options.skip_rows
    of_formulas = {row for cells in markup.uncalculated.values() for row in cells}
    filled = [k for k in range(first, len(rows)) if k in of_formulas or any(cell_text(c).strip() for c in rows[k])]
    kept = filled[: max(len(filled) - options.footer_rows, 0)]
    header = [cell.strip() for cell in previews[sheet][place][: filled_width(previews[sheet][place])]]
    if not kept:
        raise no_rows(opened.name)
    check_last_row([cell_text(cell) for cell in rows[kept[-1]]], previews[sheet][place + 1 : -1], opened.name)
    notes = [f"Read the sheet {sheet!r}, with its header in row {place + 1}."]
    if blank := len(rows) - first - len(filled):
        notes.append(f"Skipped {counted(blank, 'blank row')}, which row numbers do not count.")
    warnings, merged = list[str](), set[str]()

    def column(at: int) -> pd.Series:
        _check_formulas(header[at], at, kept, markup, notes, warnings)
        cells = {row: rows[row][at] for row in kept}
        if count := _fill_merged(cells, [span for span in (*merges[sheet], *markup.merged) if span.column == at]):
            notes.append(f"{header[at]}: {counted(count, 'row')} took the value of a merged cell.")
            merged.add(header[at])
        return _typed(list(cells.values()), options)

    skipped = {
        ABOVE_THE_HEADER: sum(map(bool, map(filled_width, previews[sheet][:place]))),
        "skip_rows": options.skip_rows,
        BLANK: blank,
        "footer_rows": len(filled) - len(kept),
    }
    return RawTable(
        header,
        lambda places: list(map(column, places)),
        notes,
        point_by_default=False,
        warnings=warnings,
        skipped=skipped,
        merged=merged,
        named=check_header(header, previews[sheet][first:], wanted, opened.name),
    )


def _fill_merged(cells: dict[int, Any], spans: Sequence[Span]) -> int:
    """A merged cell shows its first row's value beside all its rows, whatever they hide. Return the rows filled."""
    count = 0
    for span in (span for span in spans if cells.get(span.first, "") != ""):
        rows = [
            row
            for row in range(span.first + 1, span.last + 1)
            if cells.get(row, cells[span.first]) != cells[span.first]
        ]
        cells.update(dict.fromkeys(rows, cells[span.first]))
        count += len(rows)
    return count


def _check_formulas(
    name: str, at: int, kept: Sequence[int], markup: Markup, notes: list[str], warnings: list[str]
) -> None:
    uncalculated, errors = markup.uncalculated.get(at, ()), markup.errors.get(at, {})
    if uncalculated and (places := [place for place, row in enumerate(kept) if row in uncalculated]):
        remedy = "Open the workbook in a spreadsheet and save it, or write values in place of the formulas."
        raise InputError(Problem.at(places, "a formula has never been calculated, so it has no value", remedy, name))
    if errors and (found := [errors[row] for row in kept if row in errors]):
        sentence = f"{name}: {counted(len(found), 'cell')} with the error {listed(sorted(set(found)))} read as missing."
        if set(found) <= set(_NO_VALUE):
            notes.append(sentence)
        else:
            warnings.append(f"{sentence} Mend the formulas, or empty the cells.")


def _typed(cells: Sequence[Any], options: FileOptions) -> pd.Series:
    if all(cell == "" or type(cell) in (int, float) for cell in cells):
        return pd.Series([None if cell == "" else cell for cell in cells], dtype="float64")
    commas = options.decimal == "," or any(isinstance(cell, str) and _COMMA.search(cell) for cell in cells)
    return pd.Series([_unmarked(cell) if commas else cell_text(cell) for cell in cells], dtype="str")


def read_sheets(content: bytes, name: str, only: str | None = None) -> dict[str, list[list[Any]]]:
    """Return the cells of a workbook's sheets."""
    return _read(content, name, only)[0]


def _read(content: bytes, name: str, only: str | None) -> tuple[dict[str, list[list[Any]]], dict[str, list[Span]]]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if only is not None and only not in book.sheet_names:
            raise refuse(f"{name!r} has no sheet {only!r}", nearest(only, book.sheet_names))
        sheets = {own: book.get_sheet_by_name(own) for own in ([only] if only else book.sheet_names)}
        merges = {
            own: [Span(start[1], start[0], end[0]) for start, end in sheet.merged_cell_ranges or ()]
            for own, sheet in sheets.items()
        }
        return {own: sheet.to_python(skip_empty_area=False) for own, sheet in sheets.items()}, merges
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
