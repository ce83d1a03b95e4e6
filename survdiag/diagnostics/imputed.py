"""What a family does with imputations. A unit is one unit: its statistics are averaged, or else are the first's."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints
from ..regression.fitting import Fit
from ..regression.pooling import aligned
from .family import FamilyResult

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
    rows = [result.fit.model.rows for result in results]
    columns = {
        name: _mean([result.columns[name] for result in results], rows)
        if values.dtype.kind == "f" and all(name in result.columns for result in results)
        else values
        for name, values in first.columns.items()
    }
    checks = tuple(
        replace(own[0], cutoff=float(np.mean([check.cutoff for check in own])), size=_mean([c.size for c in own], rows))
        for own in zip(*(result.checks for result in results), strict=True)
    )
    return replace(first, columns=columns, checks=checks, notes=(_AVERAGED.format(count), *first.notes))


def _mean(values: Sequence[Floats], rows: Sequence[Ints]) -> Floats:
    """Average over the imputations in which each unit is assessed."""
    with np.errstate(invalid="ignore"):
        total = sum(aligned(own, where, rows[0], 0) for own, where in zip(values, rows, strict=True))
    return np.asarray(total / sum(aligned(np.ones(len(where)), where, rows[0], 0) for where in rows))
