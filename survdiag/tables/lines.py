"""The numbers of a table's lines: each cell's estimate, standard error and interval, and what is degenerate in it."""

from collections.abc import Callable
from enum import StrEnum
from typing import Any

import numpy as np

from ..arrays import Floats, divide
from . import intervals
from .completed import Estimated
from .definition import Interval

_ROUNDING = 1e-10


class CellOutcome(StrEnum):
    """What is degenerate about a cell. The values are stored."""

    EMPTY = "empty"
    SOMETIMES_EMPTY = "empty_in_an_imputation"
    ZERO_DENOMINATOR = "zero_denominator"
    ONE_UNIT = "one_unit"
    SINGLE_PSU = "single_psu"
    NO_VARIANCE = "no_variance"


def measured(completed: Estimated) -> tuple[Floats, Floats]:
    """Return each cell's estimate and standard error.

    Within one PSU there is no spread to measure. A total's error is still that of whether the PSU was drawn.
    """
    combined = completed.combined
    flat = ~(np.sqrt(combined.within) > _ROUNDING * np.abs(combined.estimate))
    unmeasured = (completed.psus == 1) & ((completed.statistic != "total") | flat)
    if completed.has_later_stages:
        unmeasured &= (completed.sizes == 1) | flat
    return combined.estimate, np.where(unmeasured, np.nan, combined.std_error)


def lines(completed: Estimated, interval: Interval | None, design_degrees: Callable[[], Floats]) -> dict[str, Any]:
    combined, n, (estimate, error) = completed.combined, completed.sizes, measured(completed)
    kinds = {
        CellOutcome.EMPTY: n == 0,
        CellOutcome.SOMETIMES_EMPTY: np.isnan(estimate) & completed.sometimes_empty,
        CellOutcome.ZERO_DENOMINATOR: np.isnan(estimate),
        CellOutcome.ONE_UNIT: n == 1,
        CellOutcome.SINGLE_PSU: completed.psus == 1,
        CellOutcome.NO_VARIANCE: np.isnan(error),
    }
    ends, imputed = completed.figures[0][2:], {}
    if combined.m > 1:
        degrees = combined.degrees(design_degrees())
        margin = np.where(error == 0, 0, intervals.critical_t(degrees) * error)
        ends = estimate - margin, estimate + margin
        imputed = {"df": degrees, "missing_information": combined.missing_information(design_degrees())}
    if completed.statistic == "proportion":
        if interval != "normal":
            ends = _of_shares(completed, interval, combined.degrees(design_degrees()))
        ends = intervals.bounded(estimate, error, ends, n, completed.uncertain)
    # One end of Woodruff's interval can be known where the standard error is not.
    blank = np.isnan(estimate) | (np.isnan(error) & (completed.psus == 1))
    return {
        "estimate": estimate,
        "std_error": error,
        "ci_lower": np.where(blank, np.nan, ends[0]),
        "ci_upper": np.where(blank, np.nan, ends[1]),
        "cv": np.where(estimate != 0, divide(error, estimate), np.nan),
        "n": n,
        "outcome": np.select(list(kinds.values()), [kind.value for kind in kinds], ""),
        **{name: np.where(np.isnan(error), np.nan, values) for name, values in imputed.items()},
    }


def _of_shares(completed: Estimated, interval: Interval | None, degrees: Floats) -> tuple[Floats, Floats]:
    share, error = completed.combined.estimate, completed.combined.std_error
    if interval == "beta":
        return intervals.beta_interval(share, error, degrees, completed.sizes)
    return intervals.logit_interval(share, completed.logit_errors(), degrees)
