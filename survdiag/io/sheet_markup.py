"""What calamine reads as blank cells: formulas with no value, errors, and the merged cells of an .ods file."""

import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError, fromstring, iterparse

from .opening import Opened, damaged

_FORMULA_OR_ERROR = re.compile(rb"<(?:\w+:)?f[ >/]| t=[\"']e[\"']")
_ODS_MARKUP = re.compile(rb":formula=|:number-rows-spanned=")
_REFERENCE = re.compile(r"([A-Z]+)([0-9]+)")
_ERROR = re.compile(r"#[A-Z/0]{3,12}[!?]?")


class Span(NamedTuple):
    """A cell of one column that is merged from its `first` row to its `last`. All count from 0."""

    column: int
    first: int
    last: int


@dataclass(frozen=True)
class Markup:
    """For each column, the rows whose formulas were never calculated, and those that hold an error."""

    uncalculated: dict[int, set[int]] = field(default_factory=lambda: defaultdict(set))
    errors: dict[int, dict[int, str]] = field(default_factory=lambda: defaultdict(dict))
    merged: list[Span] = field(default_factory=list)


def read_markup(opened: Opened, sheet: str) -> Markup:
    """An .xls file is no XML, and has a value beside every formula."""
    if not opened.content.startswith(b"PK"):
        return Markup()
    try:
        with zipfile.ZipFile(io.BytesIO(opened.content)) as archive:
            if "content.xml" in archive.namelist():
                return _of_ods(archive.read("content.xml"), sheet)
            return _of_xlsx(archive, sheet) if "xl/workbook.xml" in archive.namelist() else Markup()
    except (ParseError, LookupError, ValueError, zipfile.BadZipFile):
        raise damaged(opened.name, "Excel") from None


def _of_xlsx(archive: zipfile.ZipFile, sheet: str) -> Markup:
    book, links = (fromstring(archive.read(name)) for name in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels"))
    link = {entry.get("name"): _attributes(entry)["id"] for entry in book.findall(".//{*}sheet")}[sheet]
    target = {entry.attrib["Id"]: entry.attrib["Target"] for entry in links}[link]
    content, markup = archive.read(target[1:] if target.startswith("/") else f"xl/{target}"), Markup()
    if not _FORMULA_OR_ERROR.search(content):
        return markup
    # A script cannot calculate. It stores nothing or zero, and asks the spreadsheet to calculate on opening.
    by_script = any(entry.get("fullCalcOnLoad") in ("1", "true") for entry in book.findall("{*}calcPr"))
    formulas: dict[int, dict[int, str]] = defaultdict(dict)
    for row, column, cell in _xlsx_cells(content):
        value = cell.findtext("{*}v") or cell.findtext("{*}is/{*}t")
        if cell.get("t") == "e":
            markup.errors[column][row] = _error(value)
        elif cell.find("{*}f") is not None:
            formulas[column][row] = value or ""
            if not value and cell.get("t") != "str":
                markup.uncalculated[column].add(row)
    for column, values in formulas.items() if by_script else ():
        if set(values.values()) <= {"", "0"}:
            markup.uncalculated[column].update(values)
    return markup


def _xlsx_cells(content: bytes) -> Iterator[tuple[int, int, Element]]:
    row = -1
    for _, element in iterparse(io.BytesIO(content)):
        if _local(element.tag) == "row":
            row, column = int(element.get("r") or row + 2) - 1, -1
            for cell in element:
                reference = _REFERENCE.fullmatch(cell.get("r") or "")
                column = _column_number(reference[1]) if reference else column + 1
                yield row, column, cell
            element.clear()


def _column_number(letters: str) -> int:
    return sum((ord(letter) - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters))) - 1


def _of_ods(content: bytes, sheet: str) -> Markup:
    markup = Markup()
    for row, column, cell in _ods_cells(content, sheet) if _ODS_MARKUP.search(content) else ():
        about, shown = _attributes(cell), "".join(cell.itertext())
        if (rows := int(about.get("number-rows-spanned", 1))) > 1:
            markup.merged.append(Span(column, row, row + rows - 1))
        if "formula" in about and "value-type" not in about and not len(cell) and not shown:
            markup.uncalculated[column].add(row)
        elif "formula" in about and _ERROR.fullmatch(shown):
            markup.errors[column][row] = shown
    return markup


def _ods_cells(content: bytes, sheet: str) -> Iterator[tuple[int, int, Element]]:
    row, inside = 0, False
    for event, element in iterparse(io.BytesIO(content), ("start", "end")):
        if (event, _local(element.tag)) == ("start", "table"):
            inside = _attributes(element).get("name") == sheet
        elif (event, _local(element.tag)) == ("end", "table-row"):
            column = 0
            for cell in element if inside else ():
                yield row, column, cell
                column += int(_attributes(cell).get("number-columns-repeated", 1))
            row += inside * int(_attributes(element).get("number-rows-repeated", 1))
            element.clear()


def _error(text: str | None) -> str:
    """An error's name goes to logs, so it cannot be just any text."""
    return text if text and _ERROR.fullmatch(text) else "#ERROR"


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _attributes(element: Element) -> dict[str, str]:
    return {_local(name): value for name, value in element.attrib.items()}
