"""Words that the report, the terminal and the Prefect artifacts share."""

import numpy as np
import pandas as pd

from ..errors import counted, listed
from ..gate.wording import number
from ..store.summary import Basis, PartSummary, Summary

_STATES = {"pass": "Passed", "warn": "Warned", "fail": "Blocked"}
_ADVICE = {
    "Passed": "This file can be released.",
    "Warned": "This file can be released, but look first.",
    "Blocked": "Do not release this file yet.",
    "Refused": "This file could not be assessed.",
    "Failed": "The gate could not finish.",
}
_HEADINGS = {"std_error": "SE", "ci": "CI", "ols": "OLS", "vif": "VIF", "psu": "PSU", "p_value": "p", "cv": "CV"}


def state_name(summary: Summary | PartSummary) -> str:
    """Name the outcome of a run or of a model."""
    return {"refused": "Refused", "error": "Failed"}.get(summary.status) or _STATES[summary.verdict]


def failures_first(summary: Summary | PartSummary) -> int:
    """The key by which models are listed."""
    return -summary.verdict.level


def advice(summary: Summary) -> str:
    return _ADVICE[state_name(summary)]


def describe_basis(basis: Basis) -> str:
    """Say what a verdict rests on, so that a pass claims no more than was checked."""
    checked = (
        f"Assessed {basis.rows_assessed:,} of {counted(basis.rows_read, 'row')}, "
        f"and watched {basis.columns_watched:,} of {counted(basis.columns_in_file, 'column')}."
    )
    unchecked = f" It could not check for {listed(basis.not_checked, 10)}." if basis.not_checked else ""
    if basis.compared_with is None:
        return f"{checked} There is no released wave to compare with.{unchecked}"
    compared = f"Compared with the released wave {basis.compared_with}"
    if not basis.automatic:
        return f"{checked} {compared}, but only by the spec's own limits.{unchecked}"
    if basis.released_waves > 1:
        compared += f" and {basis.released_waves - 1:,} before it"
    if basis.units_linked:
        return f"{checked} {compared}, with {counted(basis.ids_in_common, 'unit')} linked by id.{unchecked}"
    reused = f" Its {counted(basis.ids_in_common, 'id')} in common were not linked, as their values do not follow."
    return f"{checked} {compared}.{reused if basis.ids_in_common else ''}{unchecked}"


def heading(name: object) -> str:
    """Turn a column's name into a heading. A term's name, after a colon, is left as it is."""
    words, colon, term = str(name).partition(":")
    for raw, shown in _HEADINGS.items():
        words = f"_{words}_".replace(f"_{raw}_", f"_{shown}_")[1:-1]
    return words.replace("_", " ") + (f": {term}" if colon else "")


def cell(value: object) -> str:
    if value is None or value is pd.NA:
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    return number(value, 4 if abs(value) >= 100 else 3) if isinstance(value, float) else str(value)


def p_value(value: float | None) -> str:
    return "" if value is None or np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"
