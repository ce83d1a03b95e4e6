"""Boiling a gated table down to what is stored and shown."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, divide, largest
from ..design.declaration import as_names
from ..diagnostics.family import Table
from ..gate.assessment import Assessment
from ..gate.review_list import places_on_list
from ..gate.reviews import Acceptances
from ..gate.rules import GateRules, Verdict
from ..gate.rulings import OPEN
from ..gate.targets.table import TableTarget
from ..gate.targets.table_assessment import Scored
from ..io.source import Labels
from ..store.files import File, parquet_bytes, unit_file
from ..store.summary import TableSummary
from ..tables.estimation import Estimate
from ..tables.robust import UNALTERED, dominant
from .content import CellsView, ModelResult, Picture
from .headlines import table_headlines
from .part_view import gate_summary, shown_units, unit_details
from .plots.exhibits import remaining_error_picture
from .spreadsheets import csv_bytes
from .table_changes import Asked, Before, Leading, earlier_blocks, leading_units
from .wording import cell

MOST_LINES = 250
_UNITS_NAMED = 2
_CURVE_POINTS, _LEAST_CURVE = 40, 30
_MARKS = np.array(["", Verdict.WARN.value, Verdict.FAIL.value])
_DETAILED = {"expected": "expected value", "probability": "probability of error", "score": "score"}


@dataclass(frozen=True)
class Assessed:
    """What a table's view takes from all its units. The `estimate` and the `scored` need hold only the listed ones.

    Attributes:
        rows: The count of rows by why they are left out, with those that are not first.
        leading: Finds so many units that account for the change in each of some cells.
        dominating: The accepted units that the robust total would winsorise.
    """

    estimate: Estimate
    scored: Sequence[Scored]
    units: File
    rows: Mapping[str, int]
    earlier: Sequence[Before]
    leading: Callable[[Sequence[Asked], int], list[Leading]]
    dominating: pd.DataFrame


def table_result(
    target: TableTarget,
    gate: Assessment,
    scored: Sequence[Scored],
    identity: Mapping[str, object],
    labels: Labels,
    accepted: Acceptances,
    *,
    only_listed: bool,
) -> ModelResult:
    estimate, units = target.estimate, unit_table(target.estimate, scored, gate.flagged)
    earlier, dominating = list(earlier_blocks(estimate, gate.detection.wave)), dominant(estimate, accepted.units_in)
    file = unit_file(units, only_listed)
    assessed = Assessed(estimate, scored, file, estimate.row_counts, earlier, leading_units, dominating)
    return result_of(assessed, target.rules, gate, identity, labels, accepted)


def unit_table(estimate: Estimate, scored: Sequence[Scored], flagged: pd.DataFrame) -> pd.DataFrame:
    """Give each row that is held its scores, its influence and its place on the list."""
    rows, listed = estimate.sample.positions, flagged["row"].to_numpy() - 1
    here = np.append(rows, -2)[np.searchsorted(rows, listed)] == listed
    places = places_on_list(flagged[here], rows)
    return estimate.unit_table(_scores(estimate, scored) | dict(estimate.unit_columns()) | places)


def result_of(
    assessed: Assessed,
    rules: GateRules,
    gate: Assessment,
    identity: Mapping[str, object],
    labels: Labels,
    accepted: Acceptances,
) -> ModelResult:
    estimate, scored, flagged = assessed.estimate, assessed.scored, gate.flagged
    marks, rows = _marks(estimate, rules, gate, scored), estimate.sample.positions
    outcomes = estimate.figures["outcome"].value_counts().drop("", errors="ignore")
    content = gate_summary(gate, assessed.rows) | {
        "status": "assessed" if scored else "not_assessed",
        "cells": len(marks),
        "cells_marked": int((marks != "").sum()),
        "cell_outcomes": outcomes.to_dict(),
    }
    shown, definition = shown_units(flagged, brief=False), estimate.definition
    names = [*(v.name for v in estimate.variables), *as_names(definition.per), *as_names(definition.by)]
    scores, places = _scores(estimate, scored), np.searchsorted(rows, shown["row"] - 1)
    statistics = {label: np.append(scores[name], 0)[places] for name, label in _DETAILED.items() if name in scores}
    dominating = assessed.dominating.set_index("unit_id")
    dominating["share"] = [_percent(share, "") for share in dominating["share"]]
    return ModelResult(
        TableSummary.model_validate(dict(identity) | content),
        flagged,
        assessed.units,
        unit_details(shown, estimate.sample, [*names, *as_names(definition.predictors)], statistics, labels, accepted),
        tables=[Table("Accepted units that dominate a cell", dominating, UNALTERED)] if len(dominating) else [],
        pictures=[_curve(scored, flagged)] if scored and rules.tolerance else [],
        rows=rows[estimate.assessed],
        rulings=gate.rulings,
        cells=_cells(assessed, marks),
        headlines=table_headlines(str(identity["name"]), estimate, assessed.earlier),
    )


def _scores(estimate: Estimate, scored: Sequence[Scored]) -> dict[str, Floats]:
    """With several variables, each has columns of its own, and `score` is the largest of a unit's."""
    columns, highest = dict[str, Floats](), np.full(len(estimate.sample.frame), np.nan)
    for variable in scored:
        rows = variable.variable.model.rows
        suffix = f":{variable.variable.name}" * (len(estimate.variables) > 1)
        own = {
            "score": variable.score,
            "expected": variable.scores.expected[rows],
            "probability": variable.scores.probability[rows],
        }
        columns |= {name + suffix: estimate.spread(rows, values) for name, values in own.items()}
        highest = np.fmax(highest, columns["score" + suffix])
    return {"score": np.nan_to_num(highest)} | {name: values for name, values in columns.items() if name != "score"}


def _marks(estimate: Estimate, rules: GateRules, gate: Assessment, scored: Sequence[Scored]) -> np.ndarray:
    """Mark each line with the severity of the open causes and scores that move it by more than is allowed."""
    level, moved = np.zeros(len(estimate.figures), dtype=np.intp), dict[str, int]()
    for variable in scored:
        for exposure in variable.exposures:
            beyond = np.abs(exposure.block.cells.sums(exposure.change * variable.selected)) > exposure.allowed
            level[exposure.block.lines] = Verdict.WARN.level * beyond[:-1]
    for ruling in (ruling for ruling in reversed(gate.rulings) if ruling.concern != Verdict.PASS):
        moved |= {c.name: ruling.concern.level for c in ruling.harm.changes if c.shift > rules.warn_shift}
    for block in estimate.blocks if moved else ():
        own = [moved.get(block.words(cell), 0) for cell in range(len(block.crossing.labels))]
        level[block.lines] = np.maximum(level[block.lines], own)
    return np.asarray(_MARKS[level])


def _cells(assessed: Assessed, marks: np.ndarray) -> CellsView:
    estimate, earlier = assessed.estimate, assessed.earlier
    table = pd.concat([estimate.labels, estimate.figures], axis=1)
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
            last_wave=previous[lines], changed_by=relative, accounted_for_by=_accounting(assessed, lines, change)
        )
    files = {"csv": csv_bytes(stored), "parquet": parquet_bytes(stored)}
    files |= {"published.csv": csv_bytes(estimate.published)} if estimate.definition.quality else {}
    return CellsView(shown, marks[lines].tolist(), notable[lines], files)


def _readable(table: pd.DataFrame, estimate: Estimate) -> pd.DataFrame:
    """Keep the columns that say something. A census has no sampling error to show."""
    ends = zip(table["ci_lower"], table["ci_upper"], strict=True)
    words: dict[str, list[str] | pd.Series] = {
        "ci_lower": [f"{cell(low)} to {cell(high)}" if np.isfinite(low + high) else "" for low, high in ends],
        "cv": [_percent(abs(cv), "") for cv in table["cv"]],
        "outcome": table["outcome"].str.replace("_", " "),
    }
    if "df" in estimate.figures:
        words |= {
            "df": table["df"].round(1),
            "missing_information": [_percent(s, "") for s in table["missing_information"]],
        }
    if estimate.definition.robust:
        table = table.drop(columns="robust_threshold")
    for name in (name for name in ("robust_estimate", "quality") if name in estimate.figures):
        table.insert(list(table).index("estimate") + 1, name, table.pop(name))
    idle = ["ci_upper", *["outcome"] * bool((table["outcome"] == "").all())]
    idle += ["variable"] * (len(estimate.variables) == 1 and bool(estimate.definition.by))
    idle += ["std_error", "ci_lower", "cv"] * estimate.is_census
    return table.assign(**words).drop(columns=idle).rename(columns={"ci_lower": "95% interval"})


def _percent(share: float, sign: str) -> str:
    return f"{share:{sign}.1%}" if np.isfinite(share) else ""


def _accounting(assessed: Assessed, lines: Ints, change: Floats) -> list[str]:
    """No unit has a part in the change of a quantile."""
    words, asked = dict.fromkeys(lines.tolist(), ""), []
    for old in assessed.earlier if assessed.estimate.definition.statistic != "quantile" else ():
        if len(own := lines[(lines >= old.block.lines.start) & (lines < old.block.lines.stop)]):
            asked.append(Asked(old, own - old.block.start, change[own]))
    for (old, cells, _), leading in zip(asked, assessed.leading(asked, _UNITS_NAMED), strict=True):
        for line, units in zip(cells + old.block.start, leading, strict=True):
            words[line] = ", ".join(f"{unit} ({'+' * (part > 0)}{cell(part)})" for unit, part in units)
    return list(words.values())


def _curve(scored: Sequence[Scored], flagged: pd.DataFrame) -> Picture:
    """Draw the error expected in the worst cell, as the list is worked through."""
    cut = int(flagged["above_cut"].sum())
    rows = flagged["row"].to_numpy()[flagged["status"] == OPEN][: max(3 * cut, _LEAST_CURVE)] - 1
    counts = np.unique([*np.linspace(0, len(rows), _CURVE_POINTS).astype(np.intp), min(cut, len(rows))])
    worst = np.zeros(len(counts))
    for variable in scored:
        own = variable.variable.model.sample.positions[variable.variable.model.rows]
        held = np.isin(rows, own)
        units, taken = np.searchsorted(own, rows[held]), np.append(0, np.cumsum(held))[counts]
        for exposure in variable.exposures:
            worst = np.maximum(worst, exposure.worst_remaining(variable.checked, units, taken))
    return remaining_error_picture(counts, worst, cut)
