"""Boiling a diagnosis down to what is stored and shown."""

import base64
import io
import threading
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..diagnosis import Diagnosis
from ..diagnostics.family import Table
from ..diagnostics.joint_influence import OPTIMISTIC
from ..diagnostics.registry import FAMILIES, FORWARD_SEARCH
from ..errors import counted, listed
from ..gate.reasons import number
from ..gate.review_list import NOTE
from ..gate.reviews import Decision, recorded_values
from ..gate.rules import Verdict
from ..io.source import Labels
from ..io.store import plain
from .content import ModelResult, Picture, Section
from .wording import p_value

MOST_LISTED, MOST_NOTES = 400, 100
MOST_ROWS = 12
_BRIEF_LISTED, _BRIEF_NOTES = 50, 10
_SYMBOLS = (
    "n units, p coefficients, z from the spec's cutoff; n* is n adjusted for clustering. No cutoff blocks a release."
)
_DETAILED = {
    "fitted": "fitted value",
    "residual": "residual",
    "std_residual": "standardized residual",
    "leverage": "leverage",
    "dffits": "DFFITS",
    "modified_cook": "modified Cook's D",
    "cooks_d": "OLS Cook's D",
    "conditional_bias": "conditional bias",
    "robust_weight": "robustness weight",
    "entry_step": "forward search entry",
}
# Matplotlib's font cache is shared between figures.
_DRAWING = threading.Lock()


def blank_summary(verdict: Verdict, status: str, headline: str) -> dict[str, Any]:
    """Return the keys that every model's summary has, as they stand for a model with no fit."""
    reasons = [{"severity": verdict.value, "message": headline}]
    lists: dict[str, Any] = {name: [] for name in ("coefficients", "findings", "outcomes")}
    numbers = dict.fromkeys(("n", "design_df", "residual_df", "r_squared", "remaining_shift"))
    counts = {"flagged": 0, "to_check": 0, "accepted": 0, "not_assessed": {}, "families": {}}
    return {
        "verdict": verdict.value,
        "status": status,
        "headline": headline,
        "reasons": reasons,
        **numbers,
        **counts,
        **lists,
    }


def summarize(result: Diagnosis) -> dict[str, Any]:
    summary = blank_summary(result.verdict, "assessed" if result.fit else "not_assessed", result.headline)
    excluded = pd.Series(result.model.exclusion).value_counts().drop("")
    summary |= {
        "n": len(result.model.rows),
        "not_assessed": excluded[excluded > 0].to_dict(),
        "outcomes": [{"kind": outcome.kind.value, "message": outcome.message} for outcome in result.outcomes],
    }
    if (fit := result.fit) and result.gate:
        flagged, without = result.flagged, result.before_and_after[["estimate_without", "std_error_without"]]
        fragile = result.fragility[["to_flip_sign", "to_flip_significance"]]
        summary |= {
            "reasons": [{"severity": level.value, "message": message} for level, message in result.gate.concerns],
            "design_df": fit.design_df,
            "residual_df": fit.residual_df,
            "r_squared": fit.r_squared,
            "remaining_shift": result.gate.survey.remaining_shift,
            "flagged": len(flagged),
            "to_check": (flagged["above_cut"] & (flagged["status"] == "open")).sum(),
            "accepted": (flagged["status"] != "open").sum(),
            "coefficients": fit.coefficients.join(without).join(fragile).reset_index(),
            "findings": result.findings,
            "families": {
                name: {"flagged": family.flagged.sum(), "not_applicable": family.not_applicable}
                for name, family in result.families.items()
            },
        }
    return dict(plain(summary))


def model_result(
    result: Diagnosis, identity: Mapping[str, Any], labels: Labels, accepted: Mapping[str, Decision], *, brief: bool
) -> ModelResult:
    """Collect a model's results. A `brief` one has no plots or family sections, and a shorter list."""
    units = io.BytesIO()
    result.units.to_parquet(units, index=False, use_dictionary=["status", "exclusion", "severity"])
    bare = ModelResult({**identity, **summarize(result)}, result.flagged, units.getvalue())
    if result.fit is None:
        return bare
    serious = int((bare.flagged["severity"] != NOTE).sum())
    most, notes = (_BRIEF_LISTED, _BRIEF_NOTES) if brief else (MOST_LISTED, MOST_NOTES)
    details = list(_details(result, bare.flagged.head(min(serious + notes, most)), labels, accepted))
    short = replace(bare, details=details, tables=list(_tables(result)))
    if brief:
        return short
    pictures = _pictures(result)
    return replace(short, pictures=pictures.get("coefficients", ()), sections=list(_sections(result, pictures)))


def _details(
    result: Diagnosis, shown: pd.DataFrame, labels: Labels, accepted: Mapping[str, Decision]
) -> Iterator[dict[str, list[tuple[str, str]]]]:
    model, rows = result.model, shown["row"].to_numpy() - 1
    design = model.sample.design
    names = dict.fromkeys([*model.formula.columns, *filter(None, [model.variance_column]), *design.columns])
    values = recorded_values(model.sample.frame[list(names)].iloc[rows])
    table = result.units.iloc[np.searchsorted(model.listed, rows)]
    statistics = (
        table[[name for name in _DETAILED if name in table and table[name].notna().any()]]
        .astype(float)
        .to_dict("records")
    )
    for unit, cells, numbers in zip(shown.to_dict("records"), values, statistics, strict=True):
        detail = {
            "Values": [
                (
                    _with_label(name, labels.variables.get(name)),
                    _with_label(_tidy(cell), labels.values.get(name, {}).get(cell or "")),
                )
                for name, cell in cells.items()
            ]
            + [("row", f"{unit['row']:,}")],
            "Statistics": [(_DETAILED[str(name)], number(value) or "undefined") for name, value in numbers.items()],
            "Cutoffs exceeded": [("", unit["flags"].replace("_", " ") or "none")],
        }
        if decision := accepted.get(unit["unit_id"]):
            detail["Accepted"] = [("by", decision.reviewer), ("on", decision.time), ("because", decision.reason)]
        yield detail


def _tidy(cell: str | None) -> str:
    """Cut the noise off a float that was stored in single precision."""
    whole, _, fraction = (cell or "").partition(".")
    return (
        f"{float(cell):.7g}"
        if cell and len(fraction) > 8 and (whole.lstrip("-") + fraction).isdigit()
        else cell or "missing"
    )


def _with_label(text: str, label: str | None) -> str:
    return f"{text} ({label})" if label else text


def _tables(result: Diagnosis) -> Iterator[Table]:
    assert result.fit is not None
    table = result.fit.coefficients.drop(columns="model_std_error")
    table["p_value"] = table["p_value"].map(p_value)
    if len(result.findings):
        yield Table("With and without the findings", result.before_and_after, OPTIMISTIC)
    note = f"95% intervals on {counted(result.fit.residual_df, 'degree')} of freedom. R² is {result.fit.r_squared:.3f}."
    yield Table("The fit on all units", table, note)
    fragile = result.fragility
    counts = fragile[["to_flip_sign", "to_flip_significance"]].astype(object).fillna("none found")
    note = (
        f"The fewest units found, up to {fragile['searched_up_to'].max():,}, whose removal flips a sign or a test at "
        "5%. Each count is confirmed by a refit. They play no part in the verdict."
    )
    yield Table("Fragility", fragile[["significant"]].join(counts), note)


def _pictures(result: Diagnosis) -> dict[str, list[Picture]]:
    from .plots import PLOTS, figures

    pictures: dict[str, list[Picture]] = {}
    with _DRAWING, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|constrained_layout")
        drawn = figures(result)
        for plot in PLOTS:
            if plot.name in drawn:
                svg = io.BytesIO()
                drawn[plot.name].savefig(svg, format="svg", dpi=130, metadata={"Date": None, "Creator": None})
                uri = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
                pictures.setdefault(plot.section, []).append(Picture(plot.caption, uri))
    return pictures


def _sections(result: Diagnosis, pictures: Mapping[str, list[Picture]]) -> Iterator[Section]:
    for place, family in enumerate(FAMILIES):
        if found := result.families.get(family.name):
            cutoffs = [Table("Cutoffs", found.cutoffs.set_index("statistic"), _SYMBOLS)] if found.checks else []
            tables = [_capped(table) for table in (*cutoffs, *found.titled_tables.values())]
            notes = [f"Not applicable. {found.not_applicable}"] if found.not_applicable else found.notes
            yield Section(family.title, family.purpose, notes, pictures.get(family.name, ()), tables)
        if place == 0 and result.search:
            purpose = "Grows the fit from a robust core, so that units that mask each other enter last."
            yield Section("Forward search", purpose, _search_notes(result), pictures.get(FORWARD_SEARCH, ()), ())


def _capped(table: Table) -> Table:
    """Shorten a table of units or PSUs. One with a row for each term stays whole."""
    rows = len(table.frame)
    if rows <= MOST_ROWS or table.frame.index.name in ("term", "condition_index"):
        return table
    return Table(table.title, table.frame.head(MOST_ROWS), f"The first {MOST_ROWS} of {rows:,} rows. {table.note}")


def _search_notes(result: Diagnosis) -> list[str]:
    search = result.search
    assert search is not None
    n, clean = search.fit.n, search.signals.envelope_size
    notes = ["Sigma² makes no abrupt change."]
    if search.breaks:
        notes = [
            f"Sigma² changes abruptly after {search.breaks[0]:,} units, with {n - search.breaks[0]:,} still to enter."
        ]
    count = "no outliers" if clean is None else counted(n - clean, "outlier")
    notes.append(f"The envelopes find {count}. They assume normal errors, so they play no part in the verdict.")
    if search.clean_size is not None:
        masked = result.masked
        notes.append(
            f"Missed by every single-unit diagnostic: {counted(len(masked), 'unit')} ({listed(masked)})."
            if masked
            else "Single-unit diagnostics flag each of these units too."
        )
    return notes
