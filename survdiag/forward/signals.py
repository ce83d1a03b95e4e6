"""Reading a forward search: abrupt changes in sigma^2, and normal-theory envelopes.

The envelopes and their rules follow Riani, Atkinson and Cerioli, "Finding an unknown number of multivariate
outliers". They assume normal errors, which survey data seldom have.
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Floats, Ints

# In 99% of clean samples of 1,000, no deletion residual is this many times those just before it (benchmarks/flags.py).
ABRUPT_RATIO = 1.4
RECENT_STEPS = 3
_EXACT_POINTS = 2_000


def envelope(n: Ints | int, m: Ints | int, p: int, level: float) -> Floats:
    """Return the `level` quantile of the minimum deletion residual at subset size m of n, for normal errors.

    Example:
        >>> envelope(100, np.array([50, 99]), 3, 0.99).round(4).tolist()
        [2.3429, 4.2209]
    """
    tail = special.betaincinv(n - m, m + 1, 1 - level)
    a = special.ndtri((1 + m / n) / 2)
    trimming = 1 - 2 * (n / m) * a * np.exp(-(a**2) / 2) / np.sqrt(2 * np.pi)
    return np.asarray(-special.stdtrit(m - p, tail / 2) / np.sqrt(trimming))


def _smooth(function: Callable[[Ints], Floats], values: Ints) -> Floats:
    """Evaluate a costly function that is smooth in log(value) on many positive integers, by a spline."""
    if len(values) <= _EXACT_POINTS:
        return function(values)
    from scipy.interpolate import CubicSpline

    knots = np.unique(np.geomspace(values.min(), values.max(), _EXACT_POINTS // 4).round().astype(np.intp))
    return np.asarray(CubicSpline(np.log(knots), function(knots))(np.log(values)))


def envelope_curve(n: int, m: Ints, p: int, level: float) -> Floats:
    return _smooth(lambda outside: envelope(n, n - outside, p, level), n - m)


@dataclass(frozen=True)
class Signals:
    """What the second half of a search shows.

    Attributes:
        breaks: The subset sizes after which sigma^2 changes abruptly.
        envelope_signal: The size at which the envelopes first signal, if they do.
        envelope_size: The largest subset that the envelopes then accept as free of outliers.
    """

    breaks: tuple[int, ...]
    envelope_signal: int | None
    envelope_size: int | None


def read_signals(sizes: Ints, deletion: Floats, p: int) -> Signals:
    """Look for signals in the minimum deletion residuals of a search. `sizes` ends with n."""
    n = int(sizes[-1])
    watched = (sizes >= max((n + p + 1) // 2, p + 1)) & (sizes < n)
    if not watched.any():
        return Signals((), None, None)
    values = np.nan_to_num(deletion, nan=0.0, posinf=np.finfo(np.float64).max / 2)
    m, residual = sizes[watched], values[watched]
    above = {level: residual > envelope_curve(n, m, p, level) for level in (0.99, 0.999, 0.9999, 0.99999)}

    # The squared deletion residual is the rise in the sum of squares that the next unit brings, whatever its weight.
    padded = np.concatenate([np.zeros(RECENT_STEPS), values])
    recent = np.lib.stride_tricks.sliding_window_view(padded[:-1], RECENT_STEPS).max(axis=1)[watched]
    breaks = m[above[0.9999] & (residual > ABRUPT_RATIO * recent) & (m > sizes[0])]

    def around(level: float) -> tuple[np.ndarray, np.ndarray]:
        flags = np.concatenate([[False], above[level], [False]])
        return flags[:-2], flags[2:]

    central = (above[0.9999] & np.logical_and(*around(0.9999))) | above[0.99999]
    (before, after), (loosely_before, loosely_after) = around(0.999), around(0.99)
    final = above[0.999] & ((before & loosely_after) | (after & loosely_before) | (m == n - 2))
    signal = central | ((m >= n - round(13 * np.sqrt(n / 200))) & final) | ((m == n - 1) & above[0.99])
    if not signal.any():
        return Signals(tuple(breaks.tolist()), None, None)
    first = int(signal.argmax())
    return Signals(tuple(breaks.tolist()), int(m[first]), _clean_size(m[first:], residual[first:], p))


def _clean_size(m: Ints, residual: Floats, p: int) -> int:
    """Redraw the envelopes for growing sample sizes, and return the last size at which nothing stands out."""

    def stands_out(count: int) -> bool:
        return bool((residual[:count] > envelope_curve(int(m[count - 1]) + 1, m[:count], p, 0.999)).any())

    # An envelope falls as the sample grows, so once something stands out it always does.
    counts = np.arange(1, min(bisect_left(range(1, len(m) + 1), True, key=stands_out) + 1, len(m)) + 1)
    stop = counts == counts[-1]
    for back in (1, 2, 3):
        usable = counts[back - 1 :]
        limit = _smooth(lambda size, back=back: envelope(size, size - back, p, 0.99), m[0] + usable)  # type: ignore[misc]
        stop[back - 1 :] |= residual[usable - back] > limit
    return int(m[stop.argmax()])
