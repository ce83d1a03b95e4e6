"""Amounts that are about ten times what a unit's other answers predict, in units too many to stand apart."""

from collections.abc import Collection, Iterator
from functools import partial

import numpy as np

from ...arrays import Floats, take_rows
from ...columns import has_few_values
from ...diagnostics.robust import PSI, m_estimate, robust_scale
from ...regression.least_squares import least_squares
from ..evidence import Suspect, Weighing
from ..finding import Evidence, Grade, Kind, Subject
from ..inquiry import Inquiry
from ..measures.slips import power_of_ten
from ..measures.tenfold import FEWEST_UNITS, upper_mode
from ..policy import most_that_are_few

NAME = "modes"
_SECOND_MODE = Evidence(Grade.PLAUSIBLE, "Such values form a second mode, which can also be another population.")
_SLIPPED = Evidence(Grade.CONTRADICTED, "They form a distinct mode, and are like the rest in their other answers.")
_TIMES = ("ten", "a hundred", "a thousand")
_POOL = 5_000


def check(inquiry: Inquiry) -> Iterator[Suspect]:
    # Among many `by` groups, some would show a mode by chance.
    if inquiry.group is not None:
        return
    for column, residual in _residuals(inquiry, inquiry.numbers):
        found = list(_modes(inquiry, column, residual))
        yield from [suspect for suspect in found if suspect.evidence is _SLIPPED] or found[:1]


def _modes(inquiry: Inquiry, column: str, residual: Floats) -> Iterator[Suspect]:
    for power, times in enumerate(_TIMES, 1):
        mode = upper_mode(residual, 10**power)
        if mode and len(units := np.flatnonzero(residual > mode.edge)) > 1:
            words = f"{column} about {times} times what their other answers predict"
            subject = Subject(Kind.GROUP, words, units, column, large=len(units) > most_that_are_few(inquiry.fit.n))
            slipped = mode.distinct and Weighing(inquiry).struck_blindly(column, units, power_of_ten(power))
            before = partial(_share_before, column, mode.edge - float(np.median(residual[residual <= mode.edge])))
            yield Suspect(NAME, subject, _SLIPPED if slipped else None, before, otherwise=_SECOND_MODE)


def _share_before(column: str, edge: float, before: Inquiry) -> float | None:
    """Return the share of the last wave's units that lie as far above their own first mode."""
    for _, residual in _residuals(before, [column]):
        if not np.isnan(residual).all():
            first_mode = residual[residual <= np.nanmedian(residual) + edge]
            return float(np.mean(residual > np.median(first_mode) + edge))
    return None


def _residuals(inquiry: Inquiry, columns: Collection[str]) -> Iterator[tuple[str, Floats]]:
    """Predict each of these columns of amounts from the other numbers, the factors and the weight."""
    fit, numbers = inquiry.fit, inquiry.numbers
    indicators = [term for term in fit.x.T if has_few_values(term)]
    x = np.array([np.ones(fit.n), np.log(fit.weight), *map(_logarithm, numbers.values()), *indicators]).T
    for place, column in enumerate(numbers, 2):
        if column in columns:
            yield column, _log_residuals(inquiry.measured(numbers[column], [column]), x, place)


def _log_residuals(values: Floats, x: Floats, own: int) -> Floats:
    """Regress the logarithms of the amounts robustly on every column of x but their `own`."""
    amounts, residual = np.flatnonzero(values > 0), np.full(len(values), np.nan)
    if len(amounts) < FEWEST_UNITS or has_few_values(values):
        return residual
    pool = amounts[:: max(len(amounts) // _POOL, 1)]
    others, y, ones = np.delete(take_rows(x, pool), own, axis=1), np.log(values[pool]), np.ones(len(pool))
    start = least_squares(others, y, ones)
    scale = robust_scale(y - others @ start.beta, ones, len(start.kept))
    if scale > 1e-6 and len(amounts) > 5 * len(start.kept):
        beta = m_estimate(others, y, ones, start.beta, scale, PSI["bisquare"], 1e-2)[0]
        residual[amounts] = np.log(values[amounts]) - (x @ np.insert(beta, own, 0))[amounts]
    return residual


def _logarithm(values: Floats) -> Floats:
    return np.asarray(np.log(values) if values.min() > 0 else np.arcsinh(values))
