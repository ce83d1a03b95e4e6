"""Amounts that are a power of ten from what a unit's other answers predict, in units too many to stand apart."""

from collections.abc import Collection, Iterator
from functools import partial

import numpy as np

from ...arrays import Floats, Ints, take_rows
from ...columns import has_few_values
from ...diagnostics.robust import PSI, m_estimate, robust_scale
from ...regression.least_squares import least_squares
from ..evidence import FEWEST_IN_A_MODE, Suspect, Weighing, or_the_rest
from ..finding import Evidence, Grade, Kind, Subject
from ..inquiry import Inquiry
from ..measures.slips import power_of_ten
from ..measures.tenfold import FEWEST_UNITS, upper_mode
from ..policy import most_that_are_few

NAME = "modes"
_SECOND_MODE = Evidence(Grade.PLAUSIBLE, "Such values form a second mode, which can also be another population.")
_DISTINCT = "They form a distinct mode, and are like the rest in their other answers."
_MULTIPLES = {
    1: "ten times",
    2: "a hundred times",
    3: "a thousand times",
    -1: "a tenth of",
    -2: "a hundredth of",
    -3: "a thousandth of",
}
_POWERS = (1, 2, 3)
_NEARLY_ALL = 0.9
_POOL = 5_000


def check(inquiry: Inquiry) -> Iterator[Suspect]:
    # Among many `by` groups, some would show a mode by chance.
    if inquiry.group is not None:
        return
    for column, residual in _residuals(inquiry, inquiry.numbers):
        found = [suspect for side in (1, -1) for suspect in _on_one_side(inquiry, column, side, residual)]
        found.sort(key=lambda suspect: len(suspect.subject.units))
        # Two modes of like size are each found as a mode of the other. The smaller is the likelier to be wrong.
        both = sum(len(suspect.subject.units) for suspect in found) > _NEARLY_ALL * np.sum(~np.isnan(residual))
        yield from found[:1] if both else found


def _on_one_side(inquiry: Inquiry, column: str, side: int, residual: Floats) -> list[Suspect]:
    found = [suspect for power in _POWERS if (suspect := _mode(inquiry, column, side * power, residual))]
    return ([suspect for suspect in found if suspect.evidence] or found)[:1]


def _mode(inquiry: Inquiry, column: str, power: int, residual: Floats) -> Suspect | None:
    side = int(np.sign(power))
    outward = side * residual
    mode = upper_mode(outward, 10 ** abs(power))
    # Honest amounts trail off towards zero in many ways, so a lower mode must be distinct.
    if not mode or (side < 0 and not mode.distinct) or len(units := np.flatnonzero(outward > mode.edge)) < 2:
        return None
    rest = outward[outward <= mode.edge]
    words = f"{column} about {_MULTIPLES[power]} what their other answers predict"
    subject = Subject(Kind.GROUP, words, units, column, large=len(units) > most_that_are_few(inquiry.fit.n))
    before = partial(_share_before, column, side, mode.edge - float(np.median(rest)))
    slipped = mode.distinct and _like_the_rest(inquiry, column, units, power)
    evidence = Evidence(Grade.CONTRADICTED, _DISTINCT + or_the_rest(len(units), len(rest))) if slipped else None
    return Suspect(NAME, subject, evidence, before, otherwise=_SECOND_MODE, fitted_to_a_slip=not mode.distinct)


def _like_the_rest(inquiry: Inquiry, column: str, units: Ints, power: int) -> bool:
    """A column on its own, with equal weights, has nothing that could show another population."""
    telling = {*inquiry.wave.columns.numbers, *inquiry.sizes} != {column} or np.ptp(inquiry.fit.weight) > 0
    if not telling or len(units) < FEWEST_IN_A_MODE:
        return False
    return Weighing(inquiry).struck_blindly(column, units, power_of_ten(power))


def _share_before(column: str, side: int, edge: float, before: Inquiry) -> float | None:
    """Return the share of the last wave's units that lie as far to that side of their own first mode."""
    for _, residual in _residuals(before, [column]):
        if not np.isnan(outward := side * residual).all():
            first_mode = outward[outward <= np.nanmedian(outward) + edge]
            return float(np.mean(outward > np.median(first_mode) + edge))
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
