"""The report: one HTML file that needs no network."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from ..diagnostics.family import Table
from ..errors import counted, listed
from ..gate.review_list import NOTE
from ..gate.rules import Verdict
from ..store.runs import safe_name
from .content import CauseView, ModelResult, RunContent
from .headlines import headlines
from .pages import as_bytes, environment, render
from .release_summary import render_release_summary
from .row_view import row_lines
from .wording import RELEASE_SUMMARY, REPORT, advice, describe_basis, failures_first

_MOST_JUMPS, _MOST_HEADLINES, _MOST_PARTS = 25, 8, 1_000
# The page stays within so many bytes. The papers' diagnostics are always whole, and the parts have the rest.
_ROOM, _LEAST_ROOM = 4_300_000, 1_000_000


class _Detail(NamedTuple):
    """How much of a table or a model is shown: its lines, the units that count against it, and its notes."""

    lines: int
    units: int
    notes: int
    pictures: bool


_ALONE, _FULL = _Detail(250, 400, 100, True), _Detail(250, 100, 10, True)
_BRIEF, _FEW_LINES, _BARE = _Detail(12, 3, 0, False), _Detail(6, 0, 0, False), _Detail(0, 0, 0, False)


def run_pages(content: RunContent) -> dict[str, bytes]:
    """Return the report and the release summary, by the names of their files."""
    return {REPORT: as_bytes(render_report(content)), RELEASE_SUMMARY: as_bytes(render_release_summary(content))}


def render_report(content: RunContent) -> str:
    summary, parts = content.summary, sorted(content.models, key=lambda part: failures_first(part.summary))
    counts = ((len(summary.estimates), "table"), (len(summary.models), "model"))
    open_causes = [cause for cause in content.causes if cause.is_open]
    values = {
        "run": content,
        "summary": summary,
        "advice": advice(summary),
        "lead": _lead(open_causes) or summary.headline,
        "basis": describe_basis(summary.basis) if summary.basis else None,
        "folder": "/".join([summary.spec["output"]["dir"].rstrip("/"), safe_name(summary.wave), summary.run]),
        "causes": open_causes,
        "accepted": [cause for cause in content.causes if not cause.is_open and cause.severity != Verdict.PASS],
        "notes": [cause for cause in content.causes if cause.severity == Verdict.PASS],
        "headlines": [row for row in headlines(content, _MOST_HEADLINES) if summary.estimates and not row.withheld],
        "parts_counted": listed([counted(count, noun) for count, noun in counts if count]),
        "parts": parts[:_MOST_PARTS],
        "places": {part.name: place for place, part in enumerate(parts[:_MOST_PARTS], 1)},
        "variables": Table("Variables", content.variables) if len(content.variables) else None,
        "spec": json.dumps(summary.spec, indent=2, ensure_ascii=False),
        "changes": _changes(content),
        "row_lines": row_lines(summary.rows) if summary.rows else [],
    }
    # The parts are written last, into the room that the rest of the page leaves them.
    first, *between = render("report.html", **values).split("<!--part-->")
    room = max(_ROOM - sum(len(as_bytes(piece)) for piece in (first, *between)), _LEAST_ROOM)
    bodies = _bodies(content, parts[: len(between)], room)
    return "".join([first, *(body + piece for body, piece in zip(bodies, between, strict=True))])


def _bodies(content: RunContent, parts: Sequence[ModelResult], room: int) -> list[str]:
    """Give every part a little, and then in turn, the first parts first, as much more as there is room for."""
    write = vars(environment().get_template("parts.html").module)["body"]
    bodies, sizes = [""] * len(parts), [0] * len(parts)
    for detail in (_ALONE,) if len(parts) == 1 else (_BARE, _FEW_LINES, _BRIEF, _FULL):
        for place, part in enumerate(parts):
            body = str(write(_cut(part, detail), content.flagged_by))
            room -= (size := len(as_bytes(body))) - sizes[place]
            if room < 0 and sizes[place]:
                return bodies
            bodies[place], sizes[place] = body, size
    return bodies


def _cut(part: ModelResult, detail: _Detail) -> ModelResult:
    against = int((part.flagged["severity"] != NOTE).sum())
    return replace(
        part,
        details=part.details[: detail.units if against > detail.units else against + detail.notes],
        pictures=part.pictures if detail.pictures else (),
        tables=part.tables if detail.lines else (),
        cells=part.cells and part.cells.cut_to(detail.lines),
    )


def _lead(causes: Sequence[CauseView]) -> str:
    """Count the open causes, and what they have at stake."""
    if not causes:
        return ""
    blocking = sum(cause.severity == Verdict.FAIL for cause in causes)
    warning = len(causes) - blocking
    clauses = [f"{counted(blocking, 'cause')} block{'s' * (blocking == 1)} it"] * bool(blocking)
    noun = f"{warning:,} more" if blocking else counted(warning, "cause")
    clauses += [f"{noun} call{'s' * (warning == 1)} for a look"] * bool(warning)
    stakes = {(stake.part, stake.change.name) for cause in causes for stake in cause.stakes}
    if not stakes:
        return f"{', and '.join(clauses)}."
    figures = f"{counted(len(stakes), 'published figure')} {'is' if len(stakes) == 1 else 'are'} at stake"
    return f"{', and '.join(clauses)}. {figures}."


def _changes(content: RunContent) -> list[Table]:
    """Lay out the details of the comparison with an earlier wave."""
    if (comparison := content.comparison) is None:
        return []
    tables = []
    for name, frame in comparison.coefficients.items():
        note = "The shift is in standard errors of the difference. Explained: what goes without both waves' findings."
        share = frame["share_explained"].map(lambda value: "" if pd.isna(value) else f"{value + 0.0:.0%}")
        tables.append(Table(f"Coefficients of {name}", frame.assign(share_explained=share), note))
        if (turnover := comparison.turnover.get(name)) is not None:
            rows = {
                history: {
                    "on_the_list": len(part := turnover[turnover["history"] == history]),
                    "of_which_findings": int(part["serious"].sum()),
                    "those_units": listed(part["unit_id"][part["serious"]].tolist()),
                }
                for history in ("new", "recurring", "resolved")
            }
            tables.append(Table(f"Review list of {name}", pd.DataFrame.from_dict(rows, orient="index")))
    if (jumps := comparison.jumps) and jumps.values:
        note = f"The largest {min(jumps.values, _MOST_JUMPS)} of {jumps.values:,}. The score is in quartile widths."
        tables.append(Table("Panel units whose values jumped", jumps.largest(_MOST_JUMPS).set_index("unit_id"), note))
    return tables
