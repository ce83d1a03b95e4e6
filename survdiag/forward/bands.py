"""Nested bands of the patterns that are nearest to changing sides.

A step moves the fit very little, so only patterns whose |residual| is near the threshold can change sides. The
search steps inside the smallest band, and rebuilds a band from its parent once the fit or the threshold has moved
further than the band allows.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints
from .compilation import compiled
from .selection import FAR, FAR_BITS, select

EMPTY, PARTIAL, FULL = 0, 1, 2
PADDING = 32
Sides = NDArray[np.int8]

_BAND_RATIO = 7
_SMALLEST_BAND = 200
_PROBES = 32
_RUN = 512
# The columns of `Bands.limits`.
_DRIFT, _LOW, _HIGH, _SPREAD, _LEAD, _GUESS = range(6)


class Bands(NamedTuple):
    """All bands, stored end to end. Band 0 holds every pattern, and band b starts at `offset[b]`.

    `x` (p, entries) is whitened, and `parent` is each entry's place in the band above. `side` says whether the
    subset holds all, some or none of a pattern. `hat` times the fit's growth bounds x' A^-1 x in the band in use.
    `distance` and `chosen` are scratch. A band was built around the fit in `centre`, and holds within its `limits`.
    """

    x: Floats
    y: Floats
    length: Floats
    pattern: Ints
    parent: Ints
    side: Sides
    hat: Floats
    distance: Floats
    chosen: Ints
    offset: Ints
    size: Ints
    target: Ints
    centre: Floats
    limits: Floats


def allocate_bands(count: int, p: int) -> Bands:
    """Make room for bands that shrink evenly from `count` patterns to the smallest."""
    target = [count]
    smallest = _SMALLEST_BAND + 4 * p
    levels = max(round(np.log(count / smallest) / np.log(_BAND_RATIO)), 0)
    target += [int(count * (smallest / count) ** (level / levels)) for level in range(1, levels + 1)]
    offset = np.concatenate([[0], np.cumsum([count, *(min(3 * size, count) for size in target[1:])])])
    entries = int(offset[-1]) + PADDING
    y, length, hat, distance = np.zeros((4, entries))
    side, chosen, limits = np.zeros(entries, np.int8), np.empty(count + 1, np.intp), np.zeros((len(target), 6))
    limits[:, _LEAD] = 4
    return Bands(
        np.zeros((p, entries)), y, length, np.arange(entries), np.zeros(entries, np.intp), side, hat, distance, chosen,
        offset, np.array(target), np.array(target), np.empty((len(target), p)), limits,
    )  # fmt: skip


@compiled
def padded(size: int) -> int:
    """Round up to whole vector loops. What they compute past the end of a band is never used."""
    return np.uintp((size + PADDING - 1) // PADDING * PADDING)  # type: ignore[return-value]


@compiled
def _measure(x: Floats, y: Floats, beta: Floats, start: int, size: int, distance: Floats) -> None:
    """Put the absolute residuals of `size` entries from `start` at the head of `distance`.

    Unsigned indices spare the test for negative ones, which would keep these loops from being vectorized.
    """
    p, base, span = len(beta), np.uintp(start), padded(size)
    for i in range(span):
        distance[i] = y[base + i]
    for j in range(0, p - 3, 4):
        a, b, c, d = beta[j], beta[j + 1], beta[j + 2], beta[j + 3]
        for i in range(span):
            k = base + i
            distance[i] -= a * x[j, k] + b * x[j + 1, k] + c * x[j + 2, k] + d * x[j + 3, k]
    for j in range(p - p % 4, p):
        a = beta[j]
        for i in range(span):
            distance[i] -= a * x[j, base + i]
    for i in range(span):
        distance[i] = abs(distance[i])


@compiled
def _thresholds(distance: Floats, side: Sides, start: int, size: int) -> tuple[float, float]:
    """Return the least residual outside the subset, and the greater of that and the largest inside it."""
    # Non-negative floats sort as their bits do, and integer minima are vectorized where float ones are not.
    bits, base = distance.view(np.int64), np.uintp(start)
    low, high = FAR_BITS, 0
    for i in range(padded(size)):
        real = i < np.uintp(size)
        low = min(low, bits[i] if real & (side[base + i] != FULL) else FAR_BITS)
        high = max(high, bits[i] if real & (side[base + i] != EMPTY) else 0)
    return float(np.int64(low).view(np.float64)), float(np.int64(max(low, high)).view(np.float64))


@compiled
def _slack(
    distance: float, length: float, side: int, low: float, high: float, spread: float, lead: float
) -> tuple[float, float]:
    """Return, as a fraction, how far the search can move before a pattern matters.

    A pattern of slack s keeps its side while beta moves less than s, the threshold falls by less than s or
    rises by less than `lead * s`, and no unit's leverage passes `spread * |x|^2`. An outside pattern then also
    cannot have the least deletion residual.
    """
    stretch = 1 + 0.5 * spread * length * length  # At least sqrt(1 + leverage), and cheaper.
    gap = distance - stretch * high if side == EMPTY else low - distance if side == FULL else 0.0
    return gap, length + (lead * stretch if side == EMPTY else 1.0)


@compiled
def _narrow(bands: Bands, level: int, beta: Floats, low: float, high: float, spread: float) -> bool:
    """Build band `level + 1` from the patterns of least slack, if that leaves a band that is small enough."""
    x, y, length, pattern, parent, side, _, distance, chosen, offset, sizes, target, centre, limits = bands
    start, size, child, lead = offset[level], sizes[level], offset[level + 1], limits[level + 1, _LEAD]
    room, p = offset[level + 2] - child, len(beta)

    # A small band is rebuilt often, and its last cutoff is a good guess. For the others, probe a few entries.
    cutoff = limits[level + 1, _GUESS]
    limits[level + 1, _GUESS] = 0.0
    if cutoff <= 0 or size > 16 * _RUN:
        probes = min(_PROBES + size // 256, size, _RUN)
        for k in range(probes):
            entry = start + k * size // probes
            miss = y[entry]
            for j in range(p):
                miss -= x[j, entry] * beta[j]
            gap, speed = _slack(abs(miss), length[entry], side[entry], low, high, spread, lead)
            distance[k], chosen[k] = gap / speed if gap > 0 else 0.0, 1
        cutoff = select(distance, chosen, probes, probes * target[level + 1] // size + 1)
        if cutoff <= 0:
            return False

    # One pass over the parent, a cache-sized run at a time, both tests and copies.
    kept = 0
    for begin in range(start, start + size, _RUN):
        run, base = min(_RUN, start + size - begin), np.uintp(begin)
        _measure(x, y, beta, begin, run, distance)
        for i in range(padded(run)):
            gap, speed = _slack(distance[i], length[base + i], side[base + i], low, high, spread, lead)
            distance[i] = gap - cutoff * speed
        found = 0
        for i in range(run):
            chosen[np.uintp(found)] = begin + i
            found += distance[np.uintp(i)] <= 0
        if kept + found > room:
            return False
        out = np.uintp(child + kept)
        for j in range(p):
            for i in range(np.uintp(found)):
                x[j, out + i] = x[j, np.uintp(chosen[i])]
        for i in range(np.uintp(found)):
            entry = np.uintp(chosen[i])
            y[out + i], length[out + i], side[out + i] = y[entry], length[entry], side[entry]
            pattern[out + i], parent[out + i] = pattern[entry], entry
        kept += found
    sizes[level + 1] = kept
    limits[level + 1, _GUESS] = cutoff * 2 * target[level + 1] / (target[level + 1] + kept)
    for j in range(p):
        centre[level + 1, j] = beta[j]
    limits[level + 1, _DRIFT], limits[level + 1, _SPREAD] = cutoff, spread
    limits[level + 1, _LOW], limits[level + 1, _HIGH] = low - cutoff, high + lead * cutoff
    return True


@compiled
def valid_level(bands: Bands, level: int, beta: Floats, spread: float) -> int:
    """Return the smallest band, from `level` up, that the fit has not left."""
    centre, limits, valid = bands.centre, bands.limits, level
    for b in range(level, 0, -1):
        drift = 0.0
        for j in range(len(beta)):
            drift += (beta[j] - centre[b, j]) ** 2
        if drift > limits[b, _DRIFT] ** 2 or spread > limits[b, _SPREAD]:
            valid = b - 1
    # A band's lead is tuned as the search goes, so that drift and the rising threshold end it equally often.
    if valid < level:
        limits[valid + 1, _LEAD] = max(limits[valid + 1, _LEAD] * 0.85, 0.5)
    return valid


@compiled
def settle(
    bands: Bands, level: int, beta: Floats, low: float, high: float, spread: float, tolerance: float, attempts: int
) -> tuple[int, float, float, bool]:
    """Measure the smallest band that holds the new thresholds, rebuilding around the old ones up to `attempts` times.

    With two attempts the first is made at once, and with one only if the band no longer serves.
    Return its level, the thresholds, and whether it may be another band than before.
    """
    limits, deepest, fresh = bands.limits, len(bands.size) - 1, False
    rebuild = attempts > 1
    while True:
        if rebuild and attempts > 0 and level < deepest:
            attempts, fresh = attempts - 1, True
            while level < deepest and _narrow(bands, level, beta, low - tolerance, high + tolerance, 1.5 * spread):
                level += 1
        start, size, valid = bands.offset[level], bands.size[level], level
        _measure(bands.x, bands.y, beta, start, size, bands.distance)
        new_low, new_high = _thresholds(bands.distance, bands.side, start, size)
        for b in range(level, 0, -1):
            if new_low - tolerance < limits[b, _LOW] or new_high + tolerance > limits[b, _HIGH]:
                valid = b - 1
        if new_high < FAR:
            low, high = new_low, new_high
        if valid == level:
            return level, low, high, fresh
        if new_high + tolerance > limits[valid + 1, _HIGH]:
            limits[valid + 1, _LEAD] = min(limits[valid + 1, _LEAD] * 1.2, 100.0)
        level, rebuild, fresh = valid, True, True
