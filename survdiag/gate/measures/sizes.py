"""Telling a giant, which is large in every measure of size, from a unit that is large in one."""

import numpy as np

from ...arrays import Bools, Floats
from ...columns import has_few_values
from .funnel import MAD_TO_SD
from .profile import ranks, weighted_correlation
from .signs import COMMON_SHARE

LARGE_RANK = 0.9
LEAST_CORRELATION = 0.4
LEAST_SKEW = 2
ORDINARY_RATIO = 2.5
_FEWEST_UNITS = 10


def large_in_both(values: Floats, sizes: Floats, *, declared: bool) -> Bools:
    """Mark the units that are large in two columns, in an ordinary ratio.

    Unless they are `declared` to be measures of size, the columns must be as skewed and as related as such are.
    """
    # A loss or a debt is a size too, where such are common.
    values, sizes = (np.abs(v) if np.mean(v < 0) >= COMMON_SHARE else v for v in (values, sizes))
    usable, marks = (values > 0) & (sizes > 0), np.zeros(len(values), dtype=bool)
    if usable.sum() < _FEWEST_UNITS:
        return marks
    values, sizes, ones = values[usable], sizes[usable], np.ones(usable.sum())
    value_rank, size_rank = ranks(values, ones), ranks(sizes, ones)
    related = weighted_correlation(value_rank, size_rank, ones) >= LEAST_CORRELATION
    if declared or (related and _is_skewed(values) and _is_skewed(sizes)):
        ratio = np.log(values / sizes)
        deviation = np.abs(ratio - np.median(ratio))
        ordinary = deviation <= ORDINARY_RATIO * MAD_TO_SD * np.median(deviation)
        marks[usable] = ordinary & (np.minimum(value_rank, size_rank) >= LARGE_RANK)
    return marks


def _is_skewed(values: Floats) -> bool:
    median, high = np.quantile(values, [0.5, 0.9], method="lower")
    return bool(high >= LEAST_SKEW * median) and not has_few_values(values)
