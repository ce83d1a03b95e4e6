"""Boiling a diagnosis down to what is stored and shown."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..arrays import Bools, largest
from ..diagnosis import Diagnosis
from ..diagnostics.family import Table
from ..diagnostics.joint_influence import OPTIMISTIC
from ..diagnostics.registry import FAMILIES, FORWARD_SEARCH
from ..errors import counted, listed
from ..forward.fan import Fan
from ..gate.reviews import Acceptances
from ..gate.rules import Verdict
from ..io.source import Labels
from ..regression.model import Model
from ..store.files import File, ParquetBlocks, parquet_file, unit_file
from ..store.summary import ModelIdentity, ModelSummary, PartSummary, Reason, TableSummary
from .content import ModelResult, Picture, Section
from .part_view import Details, gate_summary, shown_units, unit_details
from .plots.catalogue import COEFFICIENTS, Plot, charts
from .plots.scene import Chart
from .plots.svg import as_picture
from .wording import p_value

MOST_ROWS = 12
_LAST_NAMED = 5
_SEARCH_TITLE = "Forward search"
BRIEF_PLOTS = ("before_and_after", "influence")
# Above this many units, the other plots would take longer than the statistics. `figures` still draws them.
LARGE = 100_000
MAIN_PLOTS = (*BRIEF_PLOTS, "index", "residuals", "forward_signals", "fan")
_SYMBOLS = (
    "n units, p coefficients, z from the spec's cutoff; n* is n adjusted for clustering. No cutoff blocks a release."
)
_DETAILED = {
    "fitted": "fitted value",
    "residual": "residual",
    "std_residual": "standardized residual",
    "deviance_residual": "deviance residual",
    "leverage": "leverage",
    "dffits": "DFFITS",
    "modified_cook": "modified Cook's D",
    "cooks_d": "OLS Cook's D",
    "conditional_bias": "conditional bias",
    "robust_weight": "robustness weight",
    "entry_step": "forward search entry",
}


def failure_summary(identity: ModelIdentity | Mapping[str, object], status: str, headline: str) -> PartSummary:
    """Describe a model or a table that was refused, or that broke."""
    reasons = [Reason(severity=Verdict.FAIL, message=headline)]
    outcome = {"verdict": Verdict.FAIL, "status": status, "headline": headline, "reasons": reasons}
    return (ModelSummary if isinstance(identity, ModelIdentity) else TableSummary).model_validate(
        dict(identity) | outcome
    )


def summarize(result: Diagnosis, identity: ModelIdentity, rows: Mapping[str, int] | None = None) -> ModelSummary:
    """`rows` counts the rows by the reason for leaving them out, if the result's model holds only some."""
    content = gate_summary(result.gate, rows or result.model.exclusion) | {
        "status": "assessed" if result.fit else "not_assessed",
        "remaining_shift": result.gate.remaining_shift,
        "families": {
            name: {"flagged": family.count(), "not_applicable": family.not_applicable}
            for name, family in result.families.items()
        },
    }
    if fit := result.fit:
        columns: dict[str, Sequence[object]] = {"term": fit.terms}
        columns |= {str(name): column.tolist() for name, column in fit.coefficients.items()}
        columns |= {name: result.before_and_after[name].tolist() for name in ("estimate_without", "std_error_without")}
        for name in result.fragility.columns.intersection(["to_flip_sign", "to_flip_significance"]):
            columns[name] = [None if pd.isna(count) else count for count in result.fragility[name].tolist()]
        content |= {
            "design_df": fit.design_df,
            "residual_df": fit.residual_df,
            "r_squared": fit.r_squared,
            "fewest_units": fit.fewest_units,
            "coefficients": [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)],
        }
    return ModelSummary.model_validate(dict(identity) | content)


def model_result(
    result: Diagnosis,
    identity: ModelIdentity,
    labels: Labels,
    accepted: Acceptances,
    *,
    brief: bool,
    only_listed: bool,
) -> ModelResult:
    """Collect a model's results. A `brief` one has a shorter list, no family sections, and plots only if it fails."""
    bare = ModelResult(
        summarize(result, identity),
        result.flagged,
        _unit_file(result, only_listed),
        rows=result.model.rows if result.fit else result.model.rows[:0],
        rulings=result.gate.rulings,
        flags=flag_table(result, np.asarray(result.search.columns["flag:forward_search"]) if result.search else None),
    )
    shown = shown_units(bare.flagged, brief=brief)
    each = details(result.model, shown, _rows_shown(result, shown), labels, accepted)
    short = replace(bare, details=each, tables=list(tables(result, brief=brief)) if result.fit else [])
    if result.fit is None or (brief and result.verdict != Verdict.FAIL):
        return short
    names = BRIEF_PLOTS if brief else MAIN_PLOTS if result.fit.n > LARGE else None
    return illustrated(short, result, charts(result, names), brief=brief)


def illustrated(
    short: ModelResult, result: Diagnosis, drawn: Iterable[tuple[Plot, Chart]], *, brief: bool
) -> ModelResult:
    """Add the plots, and the families' sections that hold them."""
    pictures: dict[str, list[Picture]] = {}
    for plot, chart in drawn:
        pictures.setdefault(COEFFICIENTS if brief else plot.section, []).append(as_picture(chart, plot.caption))
    sections = [] if brief else list(_sections(result, pictures))
    return replace(short, pictures=pictures.get(COEFFICIENTS, ()), sections=sections)


def _unit_file(result: Diagnosis, only_listed: bool) -> File:
    table = result.unit_table
    if not table.is_large:
        return unit_file(result.units, only_listed)
    return parquet_file(table.at(np.flatnonzero(~table.listed["rank"].isna()))) if only_listed else ParquetBlocks(table)


def flag_table(result: Diagnosis, late: Bools | None) -> pd.DataFrame | None:
    """`late` marks the units that the forward search flags."""
    marks = {
        (family.title, check.label): result.families[family.name].flags[check.name]
        for family in FAMILIES
        if family.name in result.families
        for check in result.families[family.name].checks
    }
    if late is not None:
        marks[_SEARCH_TITLE, "a late entry"] = late
    if not marks or result.fit is None:
        return None
    table = pd.DataFrame(marks, index=result.fit.rows + 1)
    return table[table.any(axis=1)]


def _rows_shown(result: Diagnosis, shown: pd.DataFrame) -> pd.DataFrame:
    places = np.searchsorted(result.model.listed, shown["row"] - 1).clip(max=len(result.model.listed) - 1)
    if not result.unit_table.is_large:
        return result.units.take(places)
    distinct, places = np.unique(places, return_inverse=True)
    return result.unit_table.at(distinct).take(places)


def details(
    model: Model, shown: pd.DataFrame, units: pd.DataFrame, labels: Labels, accepted: Acceptances
) -> list[Details]:
    """Give the units shown their values and statistics. `units` has each one's row of the unit table."""
    found = {label: units[name].to_numpy(float, na_value=np.nan) for name, label in _DETAILED.items() if name in units}
    statistics = {label: values for label, values in found.items() if not np.isnan(values).all()}
    names = [*model.formula.columns, *filter(None, [model.variance_column])]
    return unit_details(shown, model.sample, names, statistics, labels, accepted)


def tables(result: Diagnosis, *, brief: bool) -> Iterator[Table]:
    assert result.fit is not None
    table = result.fit.coefficients.drop(columns="model_std_error")
    explained = f"R² is {result.fit.r_squared:.3f}."
    if (response := result.fit.response) is not None:
        table = table.drop(columns=["ci_lower", "ci_upper"])
        explained = (
            f"Estimates are in {response.family.scale}. The model explains {result.fit.r_squared:.1%} of the deviance."
        )
    table["p_value"] = table["p_value"].map(p_value)
    if len(result.gate.aside):
        yield Table("With and without the findings", result.before_and_after, OPTIMISTIC)
    note = f"95% intervals on {counted(result.fit.residual_df, 'degree')} of freedom. {explained}"
    if "df" in table:
        table = table.assign(
            df=table["df"].round(1), missing_information=table["missing_information"].map("{:.1%}".format)
        )
        note = f"Combined over {len(result.fit.completed)} imputations by Rubin's rules. {explained}"
    yield Table("The fit on all units", table, note)
    if brief or result.fragility.empty:
        return
    fragile = result.fragility
    counts = fragile[["to_flip_sign", "to_flip_significance"]].astype(object).fillna("none found")
    note = (
        f"The fewest units found, up to {fragile['searched_up_to'].max():,}, whose removal flips a sign or a test at "
        "5%. Each count is confirmed by a refit. They play no part in the verdict."
    )
    yield Table("Fragility", fragile[["significant"]].join(counts), note)


def _sections(result: Diagnosis, pictures: Mapping[str, list[Picture]]) -> Iterator[Section]:
    for place, family in enumerate(FAMILIES):
        if found := result.families.get(family.name):
            cutoffs = [Table("Cutoffs", found.cutoffs.set_index("statistic"), _SYMBOLS)] if found.checks else []
            shown = [_capped(table) for table in (*cutoffs, *found.titled_tables.values())]
            notes = [f"Not applicable. {found.not_applicable}"] if found.not_applicable else found.notes
            yield Section(family.title, family.purpose, notes, pictures.get(family.name, ()), shown)
        if place == 0 and result.search:
            purpose = "Grows the fit from a robust core, so that units that mask each other enter last."
            yield Section(_SEARCH_TITLE, purpose, _search_notes(result), pictures.get(FORWARD_SEARCH, ()), ())


def _capped(table: Table) -> Table:
    """Shorten a table of units or PSUs. One with a row for each term stays whole."""
    rows = len(table.frame)
    if rows <= MOST_ROWS or table.frame.index.name in ("term", "condition_index", "statistic"):
        return table
    return Table(table.title, table.frame.head(MOST_ROWS), f"The first {MOST_ROWS} of {rows:,} rows. {table.note}")


def _search_notes(result: Diagnosis) -> list[str]:
    search = result.search
    assert search is not None
    fan = [result.fan.advice if isinstance(result.fan, Fan) else result.fan] if result.fan else []
    if (imputations := len(result.model.completed)) > 1:
        fan.append(f"The search runs on the first of the {imputations} imputations.")
    if search.why_no_signals:
        last = listed(list(search.fit.unit_ids[largest(search.entry_step.astype(float), _LAST_NAMED)]))
        return [f"{search.why_no_signals}, and no outliers are declared. The last units to enter are {last}.", *fan]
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
    return [*notes, *fan]
