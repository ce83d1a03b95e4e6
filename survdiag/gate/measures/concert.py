"""Units that move in concert. Each change may be one that honest units make, but so many one way are not."""

import numpy as np
from scipy import special

from ...arrays import Bools, Floats, largest

LEVEL = 1e-4
LEAST_MAJORITY = 4
_LEADERS, _PEERS = 10, 100


def in_concert(change: Floats, size: Floats, least: float) -> Bools:
    """Mark the changes of over `least`, about the median change, that are too many on one side for chance."""
    marks = np.zeros(len(change), dtype=bool)
    for toward in (change, -change):
        marks |= _unmirrored(toward, least) | _among_the_largest(toward, size, least)
    return marks


def _unmirrored(change: Floats, least: float) -> Bools:
    """Honest changes are about symmetric, so the falls beyond a size count the honest rises beyond it.

    This is the mirror estimate of Barber and Candes (2015), "Controlling the false discovery rate via knockoffs".
    """
    rises, falls = np.sort(change[change > least])[::-1], np.sort(-change[change < -least])
    count, mirrored = np.arange(1, len(rises) + 1), len(falls) - np.searchsorted(falls, rises)
    chance = np.where(count >= LEAST_MAJORITY * (mirrored + 1), special.bdtr(mirrored, mirrored + count, 0.5), 1)
    return change >= (rises[chance.argmin()] if chance.min(initial=1) < LEVEL else np.inf)


def _among_the_largest(change: Floats, size: Floats, least: float) -> Bools:
    """Hold the rises among the k largest units against how often the next hundred move as far, for k up to ten."""
    order, marks, smallest = largest(size, _LEADERS + _PEERS), np.zeros(len(change), dtype=bool), LEVEL
    for k in range(2, min(_LEADERS, len(order) // 2) + 1):
        leaders, peers = order[:k], np.abs(change[order[k : k + _PEERS]])
        risen = leaders[change[leaders] > least]
        if len(risen) > 1:
            rate = (1 + (peers >= change[risen].min()).sum()) / (len(peers) + 2)
            if (chance := special.bdtrc(len(risen) - 1, k, rate)) < smallest:
                marks, smallest = np.isin(np.arange(len(change)), risen), chance
    return marks
