"""Values that the rest of their column gives away as a codebook's "no answer"."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Floats, Ints
from ..columns import FEW_VALUES, looks_like_missing_code
from .constants import FEWEST_UNITS, LARGEST_PILE, PILE_HEIGHT, PILE_LEVEL

_ONE_DIGIT_CODES = (7, 8, 9)
# Each number that may be a code is made of one of these digits, but for its last.
_CANDIDATES = np.array(
    sorted(
        {
            value
            for length, digit, last, sign in product(range(15), "6789", "123456789", (1, -1))
            if looks_like_missing_code(value := sign * int(digit * length + last)) or value in _ONE_DIGIT_CODES
        }
    ),
    dtype=np.float64,
)


@dataclass(frozen=True)
class Counts:
    """As much of a column's distinct values as can give a code away: its two ends, and each code's neighbours.

    The `labelled` values are kept too.
    """

    distinct: Floats
    counts: Ints
    total: int
    labelled: Sequence[float] = ()

    @classmethod
    def of(cls, values: Floats, labelled: Sequence[float] = ()) -> "Counts":
        distinct, counts = np.unique(known := values[~np.isnan(values)], return_counts=True)
        return cls._telling(distinct, counts, len(known), labelled)

    @classmethod
    def _telling(cls, distinct: Floats, counts: Ints, total: int, labelled: Sequence[float]) -> "Counts":
        kept, near = np.isin(distinct, labelled), np.arange(-FEWEST_UNITS, FEWEST_UNITS + 1)
        ends = len(_CANDIDATES) + FEW_VALUES
        kept[:ends] = kept[-ends:] = True
        for places in (np.arange(len(distinct)), np.flatnonzero(distinct == np.round(distinct))):
            if len(places):
                kept[places.take(np.searchsorted(distinct[places], _CANDIDATES)[:, np.newaxis] + near, mode="clip")] = (
                    True
                )
        return cls(distinct[kept], counts[kept], total, labelled)

    def __add__(self, other: "Counts") -> "Counts":
        distinct, places = np.unique(np.concatenate([self.distinct, other.distinct]), return_inverse=True)
        counts = np.bincount(places, np.concatenate([self.counts, other.counts]), len(distinct)).astype(np.intp)
        return self._telling(distinct, counts, self.total + other.total, self.labelled)

    def by_value(self) -> pd.Series:
        return pd.Series(self.counts, self.distinct)


def missing_codes(column: Counts) -> list[float]:
    """Return the code-like values that lie outside the range of the others, or that tower over their neighbours."""
    distinct, counts = column.distinct, column.counts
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
    mirrored = mirrored and (len(others) > 2 or _is_common(counts))
    # A one-digit code can also be the last value of a count, and that would be rarer than the value before it.
    no_count = (distinct >= 99) | (counts > counts[~coded][-1]) | (len(others) == 2)
    above = (distinct > 2 * max(others[-1], 1)) & no_count
    below = (distinct < 0) & (others[0] >= 0) & (not mirrored)
    below |= (distinct < -9) & (distinct < 2 * others[0]) & (counts > 1)
    return [
        float(distinct[place])
        for place in np.flatnonzero(coded).tolist()
        if above[place] or below[place] or _towers(column, place)
    ]


def _is_common(counts: Ints) -> bool:
    """Among -1, 0 and 1, say whether -1 is about as common as 1. It is then an answer, such as "fell"."""
    return bool(2 * counts[0] >= counts[-1] >= counts[0] / 2)


def _towers(column: Counts, place: int) -> bool:
    distinct, counts = column.distinct, column.counts
    if len(distinct) <= FEW_VALUES or abs(distinct[place]) < 10 or counts[place] > LARGEST_PILE * column.total:
        return False
    # Among fractions, any whole number is a pile. So a code must tower over the whole numbers near it as well.
    whole = distinct == np.round(distinct)
    return _is_pile(counts, place) and (whole.sum() == 1 or _is_pile(counts[whole], int(whole[:place].sum())))


def _is_pile(counts: Ints, place: int) -> bool:
    around = np.delete(counts, place)[max(place - FEWEST_UNITS, 0) : place + FEWEST_UNITS]
    unlikely = special.pdtrc(counts[place] - 1, around.mean()) < PILE_LEVEL
    return bool(unlikely and counts[place] > PILE_HEIGHT * np.median(around))
