"""The review list as CSV and as a workbook that reviewers can fill in. Text never becomes a formula."""

import io
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import Problem, Problems, refuse
from ..gate.review_list import NOTE
from ..gate.rules import Verdict
from ..io.opening import fetch, open_stored
from ..io.source import FileOptions, header_key
from ..io.workbook import cell_text, read_sheets
from ..store.summary import Summary
from .edit_view import edit_sheet

FORMAT_VERSION = 1
MOST_NOTES = 5_000
_MOST_ROWS = 1_000_000
_LIST, _FINDINGS, _ABOUT = "Review list", "Findings about the file", "About"
_EDITS = "Edit rules"
_KEY = "key"
_TO_FILL = ("decision", "decision_reason", "reviewer")
_WIDTHS = {
    "reasons": 80,
    "decision_reason": 32,
    "likely_slip": 30,
    "flags": 40,
    "unit_id": 16,
    "model": 16,
    "moves": 50,
    "edit": 24,
    "name": 24,
    "blamed": 40,
    "why_not": 30,
}


def csv_bytes(frame: pd.DataFrame) -> bytes:
    """Write a table. Text that a spreadsheet would run gets a leading apostrophe, in the header too."""
    table = frame.assign(**{str(name): _inert(column) for name, column in frame.items() if column.dtype == "str"})
    return table.to_csv(index=False, header=list(_inert(pd.Series(table.columns))), lineterminator="\n").encode()


def _inert(text: pd.Series) -> pd.Series:
    if not (suspect := text.str.match(r"\s*[=+\-@\t\r]")).any():
        return text
    return text.mask(suspect & ~text.str.fullmatch(r"-?[0-9.]+"), "'" + text)


def flagged_workbook(flagged: pd.DataFrame, summary: Summary) -> bytes:
    import xlsxwriter

    note = flagged["severity"] == NOTE
    table = pd.concat([flagged[~note], flagged[note].nsmallest(MOST_NOTES, "rank").sort_index()]).head(_MOST_ROWS)
    findings = [
        (model or "", str(finding.finding), finding.severity.value, finding.summary, finding.status, name)
        for name, (model, finding) in summary.whole_findings.items()
        if finding.severity != Verdict.PASS
    ]
    file = io.BytesIO()
    options = {"in_memory": True, "strings_to_formulas": False, "strings_to_urls": False}
    with xlsxwriter.Workbook(file, options) as book:
        _write_sheet(book, _LIST, table)
        if findings:
            columns = ["model", "finding", "severity", "reasons", "status", _KEY]
            _write_sheet(book, _FINDINGS, pd.DataFrame(findings, columns=columns))
        if summary.edits:
            _write_counts(book, edit_sheet(summary.edits))
        about = book.add_worksheet(_ABOUT)
        about.set_column(0, 1, 24)
        facts = {
            "format_version": FORMAT_VERSION,
            **{key: getattr(summary, key) for key in ("name", "wave", "run", "verdict")},
            "units": f"{len(table):,} of {len(flagged):,}. All are in flagged_units.csv.",
            "to review": "Fill in decision and decision_reason, save, and run: survdiag review import THIS_FILE",
        }
        for row, (key, value) in enumerate(facts.items()):
            about.write_string(row, 0, key)
            about.write_string(row, 1, str(value))
    return file.getvalue()


def _write_counts(book: Any, table: pd.DataFrame) -> None:
    sheet = book.add_worksheet(_EDITS)
    sheet.write_row(0, 0, table.columns, book.add_format({"bold": True, "bottom": 1}))
    for place, (name, column) in enumerate(table.items()):
        sheet.set_column(place, place, _WIDTHS.get(str(name), 14))
        for row, value in enumerate(column.astype(object).where(column.notna(), ""), 1):
            (sheet.write_string if isinstance(value, str) else sheet.write)(row, place, value)


def _write_sheet(book: Any, title: str, table: pd.DataFrame) -> None:
    """Write a table, with the columns to fill in after its reasons."""
    for place, name in enumerate(_TO_FILL, list(table.columns).index("reasons") + 1):
        table.insert(place, name, "")
    sheet = book.add_worksheet(title)
    plain, wrapped = book.add_format({"valign": "top"}), book.add_format({"valign": "top", "text_wrap": True})
    editable = book.add_format({"valign": "top", "bg_color": "#FFF8DC", "border": 4, "num_format": "@"})
    sheet.write_row(0, 0, table.columns, book.add_format({"bold": True, "bottom": 1}))
    for place, name in enumerate(table.columns):
        column = table[name]
        style = editable if name in _TO_FILL else wrapped if name == "reasons" else plain
        sheet.set_column(place, place, _WIDTHS.get(name, 12))
        for row, value in enumerate(column.astype(object).where(column.notna(), ""), 1):
            if value != "" and (isinstance(value, str) or not np.isfinite(value)):
                sheet.write_string(row, place, str(value), style)
            elif value != "" or name in _TO_FILL:
                sheet.write(row, place, value, style)
    sheet.freeze_panes(1, 3)
    sheet.autofilter(0, 0, max(len(table), 1), table.shape[1] - 1)
    choice = list(table.columns).index("decision")
    sheet.data_validation(1, choice, max(len(table), 1), choice, {"validate": "list", "source": ["accept", "reopen"]})


@dataclass(frozen=True)
class Entry:
    """A decision on a unit, or on a `finding` as a whole, that is yet to be recorded.

    Without a `column`, it is on whichever columns the run blames the unit for.
    """

    unit_id: str = ""
    decision: str = ""
    reason: str = ""
    reviewer: str = ""
    finding: str | None = None
    column: str | None = None


def read_decisions(path: Path) -> tuple[str, list[Entry]]:
    """Return the run that a workbook is from, and the decisions filled into it."""
    opened = open_stored(fetch(str(path)), path.name, FileOptions(format="excel"))[0]
    sheets = {
        name: [[cell_text(cell) for cell in row] for row in rows]
        for name, rows in read_sheets(opened.content, path.name).items()
    }
    about = {row[0]: row[1] for row in sheets.get(_ABOUT, ()) if len(row) > 1}
    units, findings = _filled(sheets.get(_LIST, []), "unit_id"), _filled(sheets.get(_FINDINGS, []), _KEY)
    if "run" not in about or units is None or (findings is None and _FINDINGS in sheets):
        raise refuse(
            f"{path.name!r} is not a review workbook",
            "Fill in a run's flagged_units.xlsx, and keep its sheets and headings.",
        )
    if about.get("format_version") != str(FORMAT_VERSION):
        raise refuse(f"{path.name!r} has an unknown format_version", "Upgrade survdiag to read it.")
    lines = {f"Line {line}": entry for line, entry in units.items()}
    for line, entry in (findings or {}).items():
        lines[f"Line {line} of {_FINDINGS}"] = replace(entry, unit_id="", finding=entry.unit_id)
    problems, entries = Problems(), dict[tuple[str, str | None, str | None], Entry]()
    for where, entry in lines.items():
        if entry.decision not in ("accept", "reopen"):
            problems.add(Problem(f"{where} has the decision {entry.decision!r}", 'Write "accept" or "reopen".'))
        elif entries.setdefault((entry.unit_id, entry.finding, entry.column), entry).decision != entry.decision:
            problems.add(Problem(f"{where} contradicts an earlier line on the same unit", "Keep one decision."))
    problems.raise_any()
    return about["run"], list(entries.values())


def _filled(rows: list[list[str]], key: str) -> dict[int, Entry] | None:
    """Return a sheet's decisions by line, or None if it lacks the headings."""
    headings = [[header_key(cell) for cell in row] for row in rows]
    top = next((place for place, row in enumerate(headings) if {key, *_TO_FILL} <= set(row)), None)
    if top is None:
        return None
    places, entries = [headings[top].index(name) for name in (key, *_TO_FILL)], {}
    for line, row in enumerate(rows[top + 1 :], top + 2):
        subject, decision, reason, reviewer = (row[place].strip() for place in places)
        if decision:
            decision = {"accepted": "accept", "reopened": "reopen"}.get(decision.lower(), decision.lower())
            entries[line] = Entry(subject, decision, reason, reviewer, column=_column(headings[top], row))
    return entries


def _column(headings: list[str], row: list[str]) -> str | None:
    """A line that names its rule is about one column of its unit."""
    cells = dict(zip(headings, row, strict=False))
    return (cells.get("driver") or None) if cells.get("rule") else None
