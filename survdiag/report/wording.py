"""Words that the report, the terminal and the Prefect artifacts share."""

import math
import re

import numpy as np
import pandas as pd

from ..errors import counted, listed
from ..gate.harm import Change
from ..gate.wording import number
from ..store.summary import Basis, PartSummary, Summary

REPORT, RELEASE_SUMMARY = "report.html", "release_summary.html"
TIMES = "\N{MULTIPLICATION SIGN}"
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
    return "It was adopted as published." if summary.adopted else _ADVICE[state_name(summary)]


def describe_basis(basis: Basis) -> str:
    """Say what a verdict rests on, so that a pass claims no more than was checked."""
    return " ".join([_checked_and_compared(basis), *describe_partitions(basis)])


def describe_partitions(basis: Basis) -> list[str]:
    if basis.partitions is None:
        return basis.reductions
    pointer = "The report lists the steps that therefore saw only a sample, or did not run."
    return [f"The file was gated in {counted(basis.partitions, 'partition')}.", *[pointer] * bool(basis.reductions)]


def _checked_and_compared(basis: Basis) -> str:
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


def figure(value: float) -> str:
    """Write a published figure to four digits at most, with a word for its millions."""
    for size, word in ((1e12, "trillion"), (1e9, "billion"), (1e6, "million")):
        if size <= abs(value) < 1e15:
            return f"{number(value / size, 4 if abs(value) >= 100 * size else 3)} {word}"
    return cell(float(value))


def percent(share: float) -> str:
    return f"{share:.1%}" if math.isfinite(share) else ""


def points(change: float) -> str:
    return f"{100 * change:+.1f} pp" if math.isfinite(change) else ""


def figure_name(name: str) -> str:
    """Turn "the total of sales" into a label."""
    bare = name.removeprefix("the ")
    return bare[:1].upper() + bare[1:]


def first_sentence(text: str) -> str:
    return re.split(r"(?<=\.) (?=[A-Z])", text, maxsplit=1)[0]


def uncapitalised(title: str) -> str:
    return title if title[1:2].isupper() else title[:1].lower() + title[1:]


def how_far(value: float, base: float) -> str:
    """Say how a figure stands to another: "+3.2%", or a factor beyond a doubling. Across zero, say nothing."""
    if not math.isfinite(value + base) or not base or value / base < 0:
        return ""
    ratio = value / base
    if ratio >= 2:
        return f"{TIMES} {number(ratio, 2)}"
    return f"÷ {number(1 / ratio, 2)}" if 0 < ratio <= 0.1 else f"{ratio - 1 + 0.0:+.1%}"


def size_of(change: Change) -> str:
    """Say how far a fault puts a figure out, as in "5.3% lower (2.4 SE)". A share means nothing across zero."""
    ratio = change.before / change.after if change.after else math.nan
    side = "higher" if change.before > change.after else "lower"
    size = figure(abs(change.before - change.after))
    if ratio >= 0:
        side = side if change.after > 0 else "larger" if ratio > 1 else "smaller"
        times = ratio if ratio >= 2 else 1 / ratio if 0 < ratio <= 0.1 else None
        size = f"{number(times, 2)} times" if times else f"{abs(ratio - 1):.1%}"
    return f"{size} {side}" + ("" if change.by_share else f" ({number(change.shift, 2)} SE)")
