"""Amounts that come and go, as investment does, or take both signs, as profit does. Near zero a ratio says little."""

import numpy as np
from scipy import special

from ...arrays import Bools, Floats, largest

LEADERS, COMMON_SHARE, FEWEST, LEVEL = 40, 0.05, 2, 0.01


def takes_both_signs(now: Floats, earlier: Floats) -> bool:
    return all(np.mean(sign * values > 0) >= COMMON_SHARE for values in (now, earlier) for sign in (1, -1))


def ordinary_stops_and_starts(now: Floats, earlier: Floats) -> Bools:
    """Mark the values that turn zero or cease to be, if the largest units commonly do both.

    An error goes one way, so the rarer direction gives the honest rate. Too many of the very largest are not ordinary.
    """
    leaders = min(LEADERS, *(int(np.count_nonzero(values)) // 2 for values in (now, earlier)))
    stops, starts = ((largest(np.abs(held), leaders), lacked == 0) for held, lacked in ((earlier, now), (now, earlier)))
    count = min(int(zero[by_size].sum()) for by_size, zero in (stops, starts))
    if count < max(FEWEST, COMMON_SHARE * leaders):
        return np.zeros(len(now), dtype=bool)
    ordinary: Bools = (now == 0) | (earlier == 0)
    for by_size, zero in (stops, starts):
        ranks = np.flatnonzero(zero[by_size])
        chances = special.bdtrc(np.arange(len(ranks)), ranks + 1, (count + 1) / (leaders + 1))
        if chances.min() < LEVEL:
            ordinary[by_size[ranks[: chances.argmin() + 1]]] = False
    return ordinary
