"""Boiling a gated table down to what is stored and shown."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, divide, largest
from ..design.declaration import as_names
from ..gate.review_list import NOTE, places_on_list
from ..gate.reviews import Decision
from ..gate.rules import Verdict
from ..gate.rulings import OPEN
from ..gate.tables.assessment import TableAssessment
from ..gate.tables.changes import Earlier, leading_units
from ..gate.tables.review_list import Scored
from ..io.source import Labels
from ..store.files import parquet_bytes, unit_file
from ..store.summary import TableSummary
from ..tables.estimation import Block, Estimate
from .content import CellsView, ModelResult, Picture
from .finding_view import finding_views
from .part_view import gate_summary, lead, shown_units, unit_details
from .plots.exhibits import remaining_error_picture
from .spreadsheets import csv_bytes
from .wording import cell

MOST_LINES = 250
_UNITS_NAMED = 2
_CURVE_POINTS, _LEAST_CURVE = 40, 30
_MARKS = np.array(["", Verdict.WARN.value, Verdict.FAIL.value])
_DETAILED = {"expected": "expected value", "probability": "probability of error", "score": "score"}


def table_result(
    estimate: Estimate,
    assessment: TableAssessment,
    identity: Mapping[str, object],
    labels: Labels,
    accepted: Mapping[str, Decision],
    on_findings: Sequence[Decision],
    *,
    only_listed: bool,
) -> ModelResult:
    gate, scored = assessment.gate, assessment.variables
    scores, flagged = _scores(estimate, scored), gate.flagged
    places = places_on_list(flagged, np.arange(len(estimate.sample.frame)))
    units = estimate.unit_table(scores | dict(estimate.unit_columns()) | places)
    marks = _marks(estimate, scored, flagged)
    outcomes = estimate.figures["outcome"].value_counts().drop("", errors="ignore")
    content = gate_summary(gate, pd.Categorical(units["exclusion"])) | {
        "status": "assessed" if scored else "not_assessed",
        "cells": len(marks),
        "cells_marked": int((marks != "").sum()),
        "cell_outcomes": outcomes.to_dict(),
    }
    shown, definition = shown_units(flagged, brief=False), estimate.definition
    names = [*(v.name for v in estimate.variables), *as_names(definition.per), *as_names(definition.by)]
    statistics = {label: scores[name][shown["row"] - 1] for name, label in _DETAILED.items() if name in scores}
    return ModelResult(
        TableSummary.model_validate(dict(identity) | content),
        flagged,
        unit_file(units, only_listed),
        unit_details(shown, estimate.sample, [*names, *as_names(definition.predictors)], statistics, labels, accepted),
        pictures=[_curve(scored, flagged)] if scored else [],
        findings=finding_views(gate.rulings, on_findings, str(identity["name"])),
        rows=np.flatnonzero(estimate.assessed),
        statistics=gate.statistics,
        cells=_cells(estimate, scored, marks),
        lead=lead(gate),
    )


def _scores(estimate: Estimate, scored: Sequence[Scored]) -> dict[str, Floats]:
    """With several variables, each has columns of its own, and `score` is the largest of a unit's."""
    columns, highest = dict[str, Floats](), np.full(len(estimate.sample.frame), np.nan)
    for variable in scored:
        inquiry = variable.inquiry
        suffix = f":{inquiry.variable.name}" * (len(estimate.variables) > 1)
        own = {
            "score": variable.score,
            "expected": inquiry.expectation.expected,
            "probability": inquiry.expectation.probability,
        }
        columns |= {name + suffix: estimate.spread(inquiry.rows, values) for name, values in own.items()}
        highest = np.fmax(highest, columns["score" + suffix])
    return {"score": np.nan_to_num(highest)} | {name: values for name, values in columns.items() if name != "score"}


def _marks(estimate: Estimate, scored: Sequence[Scored], flagged: pd.DataFrame) -> np.ndarray:
    """Mark each line with the severity of the open findings and scores that move it by more than is allowed."""
    level, lines = np.zeros(len(estimate.figures), dtype=np.intp), dict[str, int]()
    open_rows = flagged.query(f"row > 0 and status == '{OPEN}' and severity != '{NOTE}'")
    for variable in scored:
        severity = np.zeros(len(estimate.sample.frame), dtype=np.intp)
        severity[open_rows["row"] - 1] = open_rows["severity"].map(lambda word: Verdict(word).level)
        severity = severity[variable.inquiry.rows]
        for exposure in variable.exposures:
            cells, own = exposure.block.cells, level[exposure.block.lines]
            for grade in (Verdict.WARN.level, Verdict.FAIL.level):
                moved = np.abs(cells.sums(exposure.change * (severity >= grade))) > exposure.allowed
                own[(moved & (cells.sums(1.0 * (severity == grade)) > 0))[:-1]] = grade
            lines |= {
                exposure.block.words(place): exposure.block.start + place
                for place in _touched(variable, exposure.block)
            }
        for ruling in (ruling for ruling in variable.rulings if ruling.concern and ruling.finding.impact):
            assert ruling.concern
            assert ruling.finding.impact
            for change in ruling.finding.impact.changes:
                if change.name in lines and change.shift > variable.inquiry.rules.warn_shift:
                    level[lines[change.name]] = max(int(level[lines[change.name]]), ruling.concern[0].level)
    return np.asarray(_MARKS[level])


def _touched(variable: Scored, block: Block) -> list[int]:
    units = [ruling.finding.subject.units for ruling in variable.rulings if ruling.concern]
    cells = np.unique(block.cells.of[np.concatenate([np.empty(0, dtype=np.intp), *units])])
    return list(cells[cells < block.cells.count - 1].tolist())


def _cells(estimate: Estimate, scored: Sequence[Scored], marks: np.ndarray) -> CellsView:
    table = pd.concat([estimate.labels, estimate.figures], axis=1)
    earlier = [old for v in scored for exposure in v.exposures if (old := Earlier.of(v.inquiry, exposure.block))]
    previous = np.full(len(table), np.nan)
    for old in earlier:
        previous[old.block.lines] = old.estimates[:-1]
    change = table["estimate"].to_numpy() - previous
    added = {"mark": marks} | ({"previous": previous, "change": change} if earlier else {})
    stored = pd.concat([table, pd.DataFrame(added).rename(columns=lambda name: name + "_" * (name in table))], axis=1)

    # A long table shows its marked cells, and then those that have changed most.
    notable = 1e6 * (marks != "") * (1 + (marks == Verdict.FAIL))
    notable += np.nan_to_num(
        divide(np.abs(change), table["std_error"].fillna(table["estimate"].abs())), posinf=1e3
    ).clip(max=1e5)
    lines = np.sort(largest(notable, MOST_LINES))
    lines = lines[np.argsort(-(notable[lines] // 1e6), kind="stable")]
    shown = _readable(table.iloc[lines], estimate)
    if earlier:
        relative = [_percent(share, "+") for share in divide(change[lines], np.abs(previous[lines]))]
        shown = shown.assign(
            last_wave=previous[lines], changed_by=relative, accounted_for_by=_accounting(earlier, lines, change)
        )
    note = "Marked cells come first. The units to check move them by more than is allowed."
    if len(lines) < len(table):
        order = "marked cells, then those that changed most" if earlier else "marked cells, then the first"
        note = f"{len(lines):,} of {len(table):,} cells: the {order}. All are in the run's tables folder. {note}"
    return CellsView(shown, marks[lines].tolist(), note, {"csv": csv_bytes(stored), "parquet": parquet_bytes(stored)})


def _readable(table: pd.DataFrame, estimate: Estimate) -> pd.DataFrame:
    """Keep the columns that say something. A census has no sampling error to show."""
    ends = zip(table["ci_lower"], table["ci_upper"], strict=True)
    words: dict[str, list[str] | pd.Series] = {
        "ci_lower": [f"{cell(low)} to {cell(high)}" if np.isfinite(low + high) else "" for low, high in ends],
        "cv": [_percent(abs(cv), "") for cv in table["cv"]],
        "outcome": table["outcome"].str.replace("_", " "),
    }
    idle = ["ci_upper", *["outcome"] * bool((table["outcome"] == "").all())]
    idle += ["variable"] * (len(estimate.variables) == 1 and bool(estimate.definition.by))
    idle += ["std_error", "ci_lower", "cv"] * bool(estimate.sample.certain[estimate.assessed].all())
    return table.assign(**words).drop(columns=idle).rename(columns={"ci_lower": "95% interval"})


def _percent(share: float, sign: str) -> str:
    return f"{share:{sign}.1%}" if np.isfinite(share) else ""


def _accounting(earlier: Sequence[Earlier], lines: Ints, change: Floats) -> list[str]:
    words = dict.fromkeys(lines.tolist(), "")
    for old in earlier:
        own = lines[(lines >= old.block.lines.start) & (lines < old.block.lines.stop)]
        if len(own):
            for line, units in zip(
                own, leading_units(old, own - old.block.start, change[own], _UNITS_NAMED), strict=True
            ):
                words[line] = ", ".join(f"{unit} ({'+' * (part > 0)}{cell(part)})" for unit, part in units)
    return list(words.values())


def _curve(scored: Sequence[Scored], flagged: pd.DataFrame) -> Picture:
    """Draw the error expected in the worst cell, as the list is worked through."""
    cut = int(flagged["above_cut"].sum())
    rows = flagged["row"].to_numpy()[flagged["status"] == OPEN][: max(3 * cut, _LEAST_CURVE)] - 1
    counts = np.unique([*np.linspace(0, len(rows), _CURVE_POINTS).astype(np.intp), min(cut, len(rows))])
    worst = np.zeros(len(counts))
    for variable in scored:
        held = np.isin(rows, variable.inquiry.rows)
        units, taken = np.searchsorted(variable.inquiry.rows, rows[held]), np.append(0, np.cumsum(held))[counts]
        for exposure in variable.exposures:
            worst = np.maximum(worst, exposure.worst_remaining(variable.accepted, units, taken))
    return remaining_error_picture(counts, worst, cut)
