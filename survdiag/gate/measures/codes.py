"""Values that the rest of their column gives away as a codebook's "no answer", or as a top code."""

import numpy as np
from scipy import special

from ...arrays import Floats, Ints
from ...columns import FEW_VALUES, has_few_values, looks_like_missing_code
from .separation import HEAP_HEIGHT, ORDER_OF_MAGNITUDE, ROUND_NUMBERS

_PILE_LEVEL = 1e-6
_PILE_HEIGHT = 4
_NEIGHBOURS = 5
_LARGEST_INNER_SHARE = 0.25
_ONE_DIGIT_CODES = (7, 8, 9)
_LOW_END, _HIGH_END, _NEAR_ZERO = 0.05, 0.95, 0.5


def missing_codes(values: Floats) -> list[float]:
    """Return the code-like values that lie outside the range of the others, or that tower over their neighbours."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    whole = np.flatnonzero((distinct == np.round(distinct)) & ((counts > 1) | (distinct < 0) | (distinct >= 999)))
    # Of many whole numbers, only the repeated ones and those at the ends can be told from measurements.
    whole = whole[(counts[whole] > 2) | (whole < 3) | (whole >= len(distinct) - 3)]
    coded = np.zeros(len(distinct), dtype=bool)
    coded[whole] = [looks_like_missing_code(value) or value in _ONE_DIGIT_CODES for value in distinct[whole]]
    if coded.all():
        return []
    others = distinct[~coded]
    # In a scale that runs from -3 to 3, the values below zero are answers.
    mirrored = len(distinct) <= FEW_VALUES and np.array_equal(distinct, -distinct[::-1])
    mirrored = mirrored and (len(others) > 2 or is_common(counts))
    # A one-digit code can also be the last value of a count, and that would be rarer than the value before it.
    no_count = (distinct >= 99) | (counts > counts[~coded][-1]) | (len(others) == 2)
    above = (distinct > 2 * max(others[-1], 1)) & no_count
    below = (distinct < 0) & (others[0] >= 0) & (not mirrored)
    below |= (distinct < -9) & (distinct < 2 * others[0]) & (counts > 1)
    return [
        float(distinct[place])
        for place in np.flatnonzero(coded).tolist()
        if above[place] or below[place] or _towers(distinct, counts, place)
    ]


def is_common(counts: Ints) -> bool:
    """Among -1, 0 and 1, say whether -1 is about as common as 1. It is then an answer, such as "fell"."""
    return bool(2 * counts[0] >= counts[-1] >= counts[0] / 2)


def _towers(distinct: Floats, counts: Ints, place: int) -> bool:
    """A very large pile inside the range may be a real value, such as 99 per cent."""
    if len(distinct) <= FEW_VALUES or abs(distinct[place]) < 10 or counts[place] > _LARGEST_INNER_SHARE * counts.sum():
        return False
    around = np.delete(counts, place)[max(place - _NEIGHBOURS, 0) : place + _NEIGHBOURS]
    unlikely = special.pdtrc(counts[place] - 1, around.mean()) < _PILE_LEVEL
    return bool(unlikely and counts[place] > _PILE_HEIGHT * np.median(around))


def top_codes(values: Floats) -> list[float]:
    """Return the highest value if it is a heap that the other values run up to, as under top-coding or censoring."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if (
        len(distinct) <= FEW_VALUES
        or distinct[-1] > ROUND_NUMBERS * distinct[-2]
        or looks_like_missing_code(distinct[-1])
    ):
        return []
    # Where a slip has multiplied some top-coded values, those run up to a heap of their own.
    if distinct[-1] > ORDER_OF_MAGNITUDE * np.quantile(np.abs(values[np.abs(values) > 0]), _HIGH_END):
        return []
    return [float(distinct[-1])] if counts[-1] >= HEAP_HEIGHT * counts[-1 - _NEIGHBOURS : -1].max() else []


def is_top_bracket(values: Floats, units: Ints) -> bool:
    """Say whether some units hold the highest of a few values, an ordinary step above one that is half as common."""
    if not has_few_values(values) or values[units].min() < values.max():
        return False
    distinct, counts = np.unique(values, return_counts=True)
    return bool(len(distinct) > 2 and distinct[-1] <= ROUND_NUMBERS * distinct[-2] and 2 * counts[-2] >= counts[-1])


def runs_down_to_zero(values: Floats) -> bool:
    """Say whether small amounts are common, so that none at all is an ordinary answer and not a stand-in for blank."""
    sizes = np.abs(values[np.abs(values) > 0])
    return not len(sizes) or bool(np.quantile(sizes, _LOW_END) <= _NEAR_ZERO * np.median(sizes))
