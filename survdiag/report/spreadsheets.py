"""The review list as CSV and as a workbook that reviewers can fill in. Text never becomes a formula."""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import Problem, Problems, refuse
from ..gate.review_list import NOTE
from ..io.opening import open_file
from ..io.source import FileOptions, header_key
from ..io.typed_files import cell_text, read_sheets

FORMAT_VERSION = 1
MOST_NOTES = 5_000
_MOST_ROWS = 1_000_000
_LIST, _ABOUT = "Review list", "About"
_TO_FILL = ("decision", "decision_reason", "reviewer")
_WIDTHS = {"reasons": 80, "decision_reason": 32, "likely_slip": 30, "flags": 40, "unit_id": 16, "model": 16}


def flagged_csv(flagged: pd.DataFrame) -> bytes:
    """Write the list. Text that a spreadsheet would run gets a leading apostrophe."""
    table = flagged.copy()
    for name in [name for name in table.columns if table[name].dtype == "str"]:
        risky = table[name].str.match(r"\s*[=+\-@\t\r]") & ~table[name].str.fullmatch(r"-?[0-9.]+")
        table[name] = table[name].mask(risky, "'" + table[name])
    return table.to_csv(index=False, lineterminator="\n").encode()


def flagged_workbook(flagged: pd.DataFrame, summary: Mapping[str, Any]) -> bytes:
    import xlsxwriter

    note = flagged["severity"] == NOTE
    table = pd.concat([flagged[~note], flagged[note].nsmallest(MOST_NOTES, "rank").sort_index()]).head(_MOST_ROWS)
    for place, name in enumerate(_TO_FILL, list(table.columns).index("reasons") + 1):
        table.insert(place, name, "")
    file = io.BytesIO()
    options = {"in_memory": True, "strings_to_formulas": False, "strings_to_urls": False}
    with xlsxwriter.Workbook(file, options) as book:
        sheet = book.add_worksheet(_LIST)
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
                else:
                    sheet.write(row, place, value, style)
        sheet.freeze_panes(1, 3)
        sheet.autofilter(0, 0, max(len(table), 1), table.shape[1] - 1)
        choice = list(table.columns).index("decision")
        sheet.data_validation(
            1, choice, max(len(table), 1), choice, {"validate": "list", "source": ["accept", "reopen"]}
        )
        about = book.add_worksheet(_ABOUT)
        about.set_column(0, 1, 24)
        facts = {
            "format_version": FORMAT_VERSION,
            **{key: summary[key] for key in ("name", "wave", "run", "verdict")},
            "units": f"{len(table):,} of {len(flagged):,}. All are in flagged_units.csv.",
            "to review": "Fill in decision and decision_reason, save, and run: survdiag review import THIS_FILE",
        }
        for row, (key, value) in enumerate(facts.items()):
            about.write_string(row, 0, key)
            about.write_string(row, 1, str(value))
    return file.getvalue()


@dataclass(frozen=True)
class Entry:
    unit_id: str
    decision: str
    reason: str
    reviewer: str


def read_decisions(path: Path) -> tuple[str, list[Entry]]:
    """Return the run that a workbook is from, and the decisions filled into it."""
    opened = open_file(FileOptions(path=str(path), format="excel"))
    sheets = {
        name: [[cell_text(cell) for cell in row] for row in rows]
        for name, rows in read_sheets(opened.content, path.name).items()
    }
    about = {row[0]: row[1] for row in sheets.get(_ABOUT, ()) if len(row) > 1}
    rows = [[header_key(cell) for cell in row] for row in sheets.get(_LIST, ())]
    top = next((place for place, row in enumerate(rows) if {"unit_id", *_TO_FILL} <= set(row)), None)
    if "run" not in about or top is None:
        raise refuse(
            f"{path.name!r} is not a review workbook",
            "Fill in a run's flagged_units.xlsx, and keep its sheets and headings.",
        )
    if about.get("format_version") != str(FORMAT_VERSION):
        raise refuse(f"{path.name!r} has an unknown format_version", "Upgrade survdiag to read it.")
    places = [rows[top].index(name) for name in ("unit_id", *_TO_FILL)]
    problems, entries = Problems(), dict[str, Entry]()
    for line, row in enumerate(sheets[_LIST][top + 1 :], top + 2):
        unit, decision, reason, reviewer = (row[place].strip() for place in places)
        entry = Entry(
            unit, {"accepted": "accept", "reopened": "reopen"}.get(decision.lower(), decision.lower()), reason, reviewer
        )
        if not decision:
            continue
        if entry.decision not in ("accept", "reopen"):
            problems.add(Problem(f"Line {line} has the decision {decision!r}", 'Write "accept" or "reopen".'))
        elif entries.setdefault(unit, entry).decision != entry.decision:
            problems.add(Problem(f"Line {line} contradicts an earlier line on the same unit", "Keep one decision."))
    problems.raise_any()
    return about["run"], list(entries.values())
