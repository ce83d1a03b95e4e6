"""Boiling a diagnosis down to what is stored and shown."""

import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..diagnosis import Diagnosis
from ..diagnostics.family import Table
from ..diagnostics.joint_influence import OPTIMISTIC
from ..diagnostics.registry import FAMILIES, FORWARD_SEARCH
from ..errors import counted, listed
from ..gate.review_list import NOTE
from ..gate.reviews import Decision, recorded_values
from ..gate.rules import Verdict
from ..gate.rulings import OPEN
from ..gate.wording import number
from ..io.source import Labels
from ..store.summary import ModelIdentity, ModelSummary, Reason
from .content import ModelResult, Picture, Section
from .finding_view import finding_views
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


def failure_summary(identity: ModelIdentity, status: str, headline: str) -> ModelSummary:
    """Describe a model that was refused, or that broke."""
    reasons = [Reason(severity=Verdict.FAIL, message=headline)]
    outcome = {"verdict": Verdict.FAIL, "status": status, "headline": headline, "reasons": reasons}
    return ModelSummary.model_validate(dict(identity) | outcome)


def summarize(result: Diagnosis, identity: ModelIdentity) -> ModelSummary:
    excluded, flagged = pd.Series(result.model.exclusion).value_counts().drop(""), result.gate.flagged
    content = {
        "verdict": result.verdict,
        "status": "assessed" if result.fit else "not_assessed",
        "headline": result.headline,
        "reasons": [Reason(severity=severity, message=message) for severity, message in result.gate.concerns],
        "n": len(result.model.rows),
        "not_assessed": excluded[excluded > 0].to_dict(),
        "outcomes": [{"kind": outcome.kind.value, "message": outcome.message} for outcome in result.outcomes],
        "remaining_shift": result.gate.remaining_shift,
        "flagged": len(flagged),
        "to_check": int((flagged["above_cut"] & (flagged["status"] == OPEN)).sum()),
        "accepted": int((flagged["status"] != OPEN).sum()),
        "findings": result.findings.to_dict("records"),
        "families": {
            name: {"flagged": int(family.flagged.sum()), "not_applicable": family.not_applicable}
            for name, family in result.families.items()
        },
    }
    if fit := result.fit:
        without = result.before_and_after[["estimate_without", "std_error_without"]]
        fragile = result.fragility[["to_flip_sign", "to_flip_significance"]]
        content |= {
            "design_df": fit.design_df,
            "residual_df": fit.residual_df,
            "r_squared": fit.r_squared,
            "coefficients": fit.coefficients.join(without).join(fragile).reset_index().to_dict("records"),
        }
    return ModelSummary.model_validate(dict(identity) | content)


def model_result(
    result: Diagnosis,
    identity: ModelIdentity,
    labels: Labels,
    accepted: Mapping[str, Decision],
    on_findings: Sequence[Decision],
    *,
    brief: bool,
) -> ModelResult:
    """Collect a model's results. A `brief` one has no plots or family sections, and a shorter list."""
    units = io.BytesIO()
    result.units.to_parquet(units, index=False, use_dictionary=["status", "exclusion", "severity"])
    bare = ModelResult(
        summarize(result, identity),
        result.flagged,
        units.getvalue(),
        findings=finding_views(result.gate.rulings, on_findings, identity.name),
        rows=result.model.rows if result.fit else result.model.rows[:0],
        statistics=result.gate.statistics,
    )
    serious = int((bare.flagged["severity"] != NOTE).sum())
    most, notes = (_BRIEF_LISTED, _BRIEF_NOTES) if brief else (MOST_LISTED, MOST_NOTES)
    details = list(_details(result, bare.flagged.head(min(serious + notes, most)), labels, accepted))
    short = replace(bare, details=details, tables=list(_tables(result)) if result.fit else [])
    if brief or result.fit is None:
        return short
    pictures = _pictures(result)
    return replace(short, pictures=pictures.get("coefficients", ()), sections=list(_sections(result, pictures)))


def _details(
    result: Diagnosis, shown: pd.DataFrame, labels: Labels, accepted: Mapping[str, Decision]
) -> Iterator[dict[str, list[tuple[str, str]]]]:
    model, rows = result.model, np.where(shown["row"] > 0, shown["row"] - 1, result.model.listed[0])
    design = model.sample.design
    names = dict.fromkeys([*model.formula.columns, *filter(None, [model.variance_column]), *design.columns])
    values = recorded_values(model.sample.frame[list(names)].iloc[rows])
    table = result.units.iloc[np.searchsorted(model.listed, rows)]
    statistics = (
        table[[name for name in _DETAILED if name in table and table[name].notna().any()]]
        .astype(float)
        .reset_index(drop=True)
        .T.to_dict()
    )
    for unit, cells, numbers in zip(shown.to_dict("records"), values, statistics.values(), strict=True):
        if not unit["row"]:
            yield {"Values": [("", "This unit is not in the fit.")]}
            continue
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
    if len(result.gate.aside):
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
    from .drawing import as_picture, drawing
    from .plots import PLOTS, figures

    pictures: dict[str, list[Picture]] = {}
    with drawing():
        drawn = figures(result)
        for plot in (plot for plot in PLOTS if plot.name in drawn):
            pictures.setdefault(plot.section, []).append(as_picture(drawn[plot.name], plot.caption))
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
