"""The inner loop of the forward search: the same subsets as the plain search, in near-linear time."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from .bands import EMPTY, FULL, PARTIAL, Bands, padded, settle, valid_level
from .compilation import compiled
from .normal_equations import (
    EIGENVALUE,
    GROWTH,
    NEARLY_SINGULAR,
    PEAK_SQUARES,
    RSS,
    WEIGHT,
    Normal,
    quadratic,
    refresh,
    update,
)
from .selection import Patterns, Scratch, marked, share_out

FINISHED, REWHITEN, NEEDS_PLAIN_STEP, PAUSED = range(4)

_REFRESH_EVERY = 128
_PAUSE_EVERY = 25_000
_SOFT_CONDITION, _HARD_CONDITION = 30.0, 1e4


class Track(NamedTuple):
    """What is recorded at each subset size, and the moves: a unit u entering is u, and leaving is ~u."""

    beta: Floats
    rss: Floats
    weight: Floats
    nearest: Floats
    move_step: NDArray[np.int32]
    move_unit: NDArray[np.int32]


@compiled
def _scan(
    bands: Bands, level: int, normal: Normal, scratch: Scratch, low: float, high: float, tolerance: float, m: int
) -> tuple[int, float]:
    """List the patterns that may change sides. Return their number, and the least deletion residual outside."""
    x, _, _, pattern, _, side, hat, distance, _, offset, size, _, _, _ = bands
    _, _, inverse, _, scalars, row, gain = normal
    entries, ids, _, _, contested, flags = scratch
    start, mean_weight = offset[level], scalars[WEIGHT] / m
    found, least, reach = 0, low * low, scalars[GROWTH] * mean_weight
    for i in range(padded(size[level])):
        rival = (distance[i] <= high + tolerance) | (distance[i] ** 2 <= least * (1 + hat[i] * reach))
        flags[i] = rival & (distance[i] >= low - tolerance)
    for k in range(marked(flags, size[level], entries)):
        local = entries[k]
        entry, square = start + local, distance[local] ** 2
        if side[entry] != FULL and square <= least * (1 + hat[local] * reach):
            value = quadratic(x, entry, inverse, row, gain)
            hat[local] = value / scalars[GROWTH]
            least = min(least, square / (1 + value * mean_weight))
        if distance[local] <= high + tolerance:
            entries[found], ids[found], contested[found] = entry, pattern[entry], distance[local]
            found += 1
    return found, math.sqrt(least)


@compiled
def _refit(bands: Bands, patterns: Patterns, normal: Normal, scratch: Scratch, changed: int) -> float:
    """Apply the changes to the fit. Return the most extreme factor on its determinant, as a number up to 1."""
    first, _, weight, held = patterns
    entries, ids, counts, _, _, _ = scratch
    extreme = 1.0
    # Add before removing, so that the subset never dips below full rank on the way.
    for sign in (1, -1):
        for k in range(changed):
            old, new, base = held[ids[k]], counts[k], first[ids[k]]
            if (new - old) * sign > 0:
                change = 0.0
                for slot in range(base + min(old, new), base + max(old, new)):
                    change += sign * weight[slot]
                scale = update(normal, bands.x, entries[k], bands.y[entries[k]], change)
                extreme = min(extreme, scale if sign < 0 else max(1 / scale, 0.5))
    return extreme


@compiled
def _commit(
    bands: Bands, level: int, patterns: Patterns, scratch: Scratch, changed: int, track: Track, m: int, moves: int
) -> int:
    """Record the changes that lead to the subset of size m, in every band. Return the new number of moves."""
    first, members, _, held = patterns
    entries, ids, counts, _, _, _ = scratch
    side, parent, move_step, move_unit = bands.side, bands.parent, track.move_step, track.move_unit
    for k in range(changed):
        old, new, base = held[ids[k]], counts[k], first[ids[k]]
        for slot in range(base + min(old, new), base + max(old, new)):
            move_step[moves], move_unit[moves] = m, members[slot] if new > old else ~members[slot]
            moves += 1
        held[ids[k]] = new
        entry, now = entries[k], EMPTY if new == 0 else FULL if new == first[ids[k] + 1] - base else PARTIAL
        for _ in range(level + 1):
            side[entry] = now
            entry = parent[entry]
    return moves


@compiled
def advance(
    bands: Bands, patterns: Patterns, normal: Normal, track: Track, scratch: Scratch,
    m: int, moves: int, level: int, tolerance: float,
) -> tuple[int, int, int, int]:  # fmt: skip
    """Step on from subset size m, in band `level`. Return why it stopped, and the new m, `moves` and `level`."""
    beta, scalars, held, n = normal.beta, normal.scalars, patterns.held, len(patterns.members)
    entries, ids, counts, _, _, _ = scratch
    since_refresh, began, low, high, condition = 0, m, 0.0, 0.0, refresh(normal)
    while m < n:
        if m - began == _PAUSE_EVERY:
            return PAUSED, m, moves, level
        before, spread = level, scalars[EIGENVALUE] * scalars[WEIGHT] / m
        level = valid_level(bands, level, beta, spread)
        cancelled = scalars[RSS] <= 1e-4 * scalars[PEAK_SQUARES]
        distorted = condition > (_HARD_CONDITION if level else _SOFT_CONDITION)
        if moves > 0 and (cancelled or distorted or len(track.move_unit) - moves < n):
            return REWHITEN, m, moves, level

        attempts = 0 if m == began else 2 if level < before or level == 0 or m % 4 == 0 else 1
        level, low, high, fresh = settle(bands, level, beta, low, high, spread, tolerance, attempts)
        if fresh or level < before or m == began:
            scalars[GROWTH], origin = 1.0, np.uintp(bands.offset[level])
            for i in range(padded(bands.size[level])):
                bands.hat[i] = scalars[EIGENVALUE] * bands.length[origin + i] ** 2
        found, track.nearest[m] = _scan(bands, level, normal, scratch, low, high, tolerance, m)
        track.rss[m], track.weight[m] = scalars[RSS], scalars[WEIGHT]
        for j in range(len(beta)):
            track.beta[m, j] = beta[j]

        if found == 1:
            counts[0] = held[ids[0]] + 1
        else:
            share_out(patterns, scratch, found, tolerance)
        changed = 0
        for k in range(found):
            entries[changed], ids[changed], counts[changed] = entries[k], ids[k], counts[k]
            changed += counts[k] != held[ids[k]]
        extreme = _refit(bands, patterns, normal, scratch, changed)
        if extreme < NEARLY_SINGULAR:
            return NEEDS_PLAIN_STEP, m, moves, level
        m += 1
        moves = _commit(bands, level, patterns, scratch, changed, track, m, moves)
        since_refresh += 1
        if extreme < 0.9 or since_refresh >= min(_REFRESH_EVERY, m // 8):
            since_refresh, condition = 0, refresh(normal)
    return FINISHED, m, moves, level
