"""What a family does with imputations. A unit is one unit: its statistics are averaged, or else are the first's."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Selection
from ..regression.fitting import Fit
from ..regression.pooling import looked_up
from .family import SIZE, FamilyResult

_FIRST_ONLY = "This is worked out in the first of the {} imputations."
_AVERAGED = "Each unit's statistics are its means over the {} imputations. The other notes and tables are of the first."


def across_imputations(fit: Fit, compute: Callable[[Fit], FamilyResult], *, averaged: bool) -> FamilyResult:
    """Run a family on a fit. Where the units differ between imputations, those of the first are listed."""
    first, count = compute(fit.completed[0]), len(fit.completed)
    if count == 1 or first.not_applicable:
        return first
    if not averaged:
        return replace(first, notes=(_FIRST_ONLY.format(count), *first.notes))
    results = [first, *(result for each in fit.completed[1:] if not (result := compute(each)).not_applicable)]
    checks = tuple(
        replace(own[0], cutoff=float(np.mean([check.cutoff for check in own])))
        for own in zip(*(result.checks for result in results), strict=True)
    )
    notes = _AVERAGED.format(count), *first.notes
    return FamilyResult(first.fit, partial(_means, results), checks, notes, lambda _: first.titled_tables)


def _means(results: Sequence[FamilyResult], units: Selection) -> dict[str, Any]:
    """Average over the imputations in which each unit is assessed."""
    rows = results[0].fit.model.rows[units]
    means, count = _with_sizes(results[0], units), np.ones(len(rows))
    totals = {name: values for name, values in means.items() if values.dtype.kind == "f"}
    for result in results[1:]:
        places, present = looked_up(result.fit.model.rows, rows)
        own, count = _with_sizes(result, places), count + present
        with np.errstate(invalid="ignore"):
            totals = {name: total + np.where(present, own[name], 0) for name, total in totals.items() if name in own}
    return means | {name: total / count for name, total in totals.items()}


def _with_sizes(result: FamilyResult, units: Selection) -> dict[str, Any]:
    """A check is held to the mean of its sizes, which is not the size of its mean."""
    columns = result.statistics(units)
    return {**columns, **{SIZE + check.name: check.size(columns) for check in result.checks}}
