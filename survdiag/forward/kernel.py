"""The inner loop of the forward search: the same subsets as the plain search, in near-linear time.

A step moves the fit very little, so only the units whose |residual| is near the threshold can change sides.
The kernel keeps nested bands of those units, steps inside the smallest, and rebuilds a band from its parent
when the fit or the threshold has moved further than the band allows.

Units with equal x and y always tie, so the kernel works on distinct *patterns*. The subset holds the first
`held` members of each. Everything lives in one file, because numba's cache tracks changes by file.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints
from .compilation import compiled

FINISHED, REWHITEN, NEEDS_PLAIN_STEP, PAUSED = range(4)
EMPTY, PARTIAL, FULL = 0, 1, 2

PADDING = 32

Sides = NDArray[np.int8]

_FAR = 1e300
_FAR_BITS = int(np.float64(_FAR).view(np.int64))
_PROBES = 32
_RUN = 512
_REFRESH_EVERY = 128
_PAUSE_EVERY = 25_000
_SOFT_CONDITION, _HARD_CONDITION = 30.0, 1e4
_NEARLY_SINGULAR = 1e-5

# The columns of `Bands.limits`.
_DRIFT, _LOW, _HIGH, _SPREAD, LEAD, _GUESS = range(6)
# The entries of `Normal.scalars`.
RSS, SQUARES, WEIGHT, _PEAK_SQUARES, _PEAK_DIAGONAL, _EIGENVALUE, _GROWTH = range(SCALARS := 7)


class Patterns(NamedTuple):
    """Pattern k's units are `members[first[k]:first[k + 1]]`, ascending. `weight` follows `members`."""

    first: Ints
    members: Ints
    weight: Floats
    held: Ints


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


class Normal(NamedTuple):
    """The subset's normal equations `gram @ beta = moment`, kept by rank-one updates. `gram` is a lower triangle."""

    gram: Floats
    moment: Floats
    inverse: Floats
    beta: Floats
    scalars: Floats
    row: Floats
    gain: Floats


class Track(NamedTuple):
    """What is recorded at each subset size, and the moves: a unit u entering is u, and leaving is ~u."""

    beta: Floats
    rss: Floats
    weight: Floats
    nearest: Floats
    move_step: NDArray[np.int32]
    move_unit: NDArray[np.int32]


class Scratch(NamedTuple):
    """Room for the patterns that are contested in one step."""

    entries: Ints
    ids: Ints
    counts: Ints
    order: Ints
    distance: Floats
    flags: NDArray[np.uint8]


@compiled
def _refresh(normal: Normal) -> float:
    """Solve the normal equations afresh, against drift. Return a measure of their condition."""
    inverse, scalars, p = normal.inverse, normal.scalars, len(normal.beta)
    gram, moment, beta, row = normal.gram, normal.moment, normal.beta, normal.row
    for i in range(p):
        scalars[_PEAK_DIAGONAL] = max(scalars[_PEAK_DIAGONAL], gram[i, i])
        for j in range(i + 1):
            inverse[i, j] = inverse[j, i] = gram[i, j]
    # Gauss-Jordan needs no pivoting on a positive definite matrix.
    for k in range(p):
        pivot = inverse[k, k]
        if pivot <= 1e-12 * scalars[_PEAK_DIAGONAL]:
            return _FAR
        inverse[k, k] = 1.0
        for j in range(p):
            row[j] = inverse[k, j] / pivot
        for i in range(p):
            factor = inverse[i, k]
            inverse[i, k] = 0.0
            for j in range(p):
                inverse[i, j] -= factor * row[j]
        for j in range(p):
            inverse[k, j] = row[j]
    explained, widest, largest = 0.0, 0.0, 0.0
    for i in range(p):
        value, width = 0.0, 0.0
        for j in range(p):
            value += inverse[i, j] * moment[j]
            width += abs(inverse[i, j])
        beta[i] = value
        explained += value * moment[i]
        widest, largest = max(widest, width), max(largest, inverse[i, i])
    scalars[RSS] = scalars[SQUARES] - explained
    scalars[_EIGENVALUE] = widest
    return float(scalars[_PEAK_DIAGONAL] * largest)


@compiled
def _padded(size: int) -> int:
    """Round up to whole vector loops. What they compute past the end of a band is never used."""
    return np.uintp((size + PADDING - 1) // PADDING * PADDING)  # type: ignore[return-value]


@compiled
def _measure(x: Floats, y: Floats, beta: Floats, start: int, size: int, distance: Floats) -> None:
    """Put the absolute residuals of `size` entries from `start` at the head of `distance`.

    Unsigned indices spare the test for negative ones, which would keep these loops from being vectorized.
    """
    p, base, span = len(beta), np.uintp(start), _padded(size)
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
    low, high = _FAR_BITS, 0
    for i in range(_padded(size)):
        real = i < np.uintp(size)
        low = min(low, bits[i] if real & (side[base + i] != FULL) else _FAR_BITS)
        high = max(high, bits[i] if real & (side[base + i] != EMPTY) else 0)
    return float(np.int64(low).view(np.float64)), float(np.int64(max(low, high)).view(np.float64))


@compiled
def _marked(flags: NDArray[np.uint8], size: int, out: Ints) -> int:
    """List the places of the few set flags, skipping eight at a time."""
    words, found = flags.view(np.uint64), 0
    for word in range((size + 7) // 8):
        if words[word]:
            for i in range(8 * word, min(8 * word + 8, size)):
                out[np.uintp(found)] = i
                found += flags[np.uintp(i)]
    return found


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
    start, size, child, lead = offset[level], sizes[level], offset[level + 1], limits[level + 1, LEAD]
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
        cutoff = _select(distance, chosen, probes, probes * target[level + 1] // size + 1)
        if cutoff <= 0:
            return False

    # One pass over the parent, a cache-sized run at a time, both tests and copies.
    kept = 0
    for begin in range(start, start + size, _RUN):
        run, base = min(_RUN, start + size - begin), np.uintp(begin)
        _measure(x, y, beta, begin, run, distance)
        for i in range(_padded(run)):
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
def _select(values: Floats, sizes: Ints, length: int, places: int) -> float:
    """Return the least of the non-negative values at which the sizes, in order of value, add up to `places`.

    Bisection has no branch that depends on the data, and for a few dozen values that beats sorting.
    """
    bits = values.view(np.int64)
    low, high = _FAR_BITS, 0
    for k in range(np.uintp(length)):
        low, high = min(low, bits[k]), max(high, bits[k])
    while low < high:
        middle, taken, below, above = low + (high - low) // 2, 0, low, high
        for k in range(np.uintp(length)):
            within = bits[k] <= middle
            taken += sizes[k] * within
            below, above = max(below, bits[k] * within), min(above, _FAR_BITS if within else bits[k])
        low, high = (low, below) if taken >= places else (above, high)
    return float(np.int64(low).view(np.float64))


@compiled
def _share_out(patterns: Patterns, scratch: Scratch, found: int, tolerance: float) -> None:
    """Share the contested places, and one more: least residual first, and by position among those that tie."""
    first, members, _, held = patterns
    _, ids, counts, order, distance, _ = scratch
    places = 1
    for k in range(found):
        places += held[ids[k]]
        counts[k] = first[ids[k] + 1] - first[ids[k]]
    threshold, tied = _select(distance, counts, found, places), 0
    for k in range(found):
        counts[k] *= distance[k] < threshold - tolerance
        places -= counts[k]
        order[tied] = k
        tied += abs(distance[k] - threshold) <= tolerance
    if tied == 1:
        counts[order[0]] = places
        return
    below, above = 0, len(members)
    while True:
        position, taken = (below + above) // 2, 0
        for k in order[:tied]:
            counts[k] = np.searchsorted(members[first[ids[k]] : first[ids[k] + 1]], position)
            taken += counts[k]
        if taken == places or below >= above:
            return
        below, above = (position + 1, above) if taken < places else (below, position - 1)


@compiled
def _quadratic(x: Floats, entry: int, inverse: Floats, row: Floats, gain: Floats) -> float:
    """Return x' A^-1 x for one entry, and leave x in `row` and A^-1 x in `gain`."""
    p = len(row)
    for j in range(p):
        row[j] = x[j, entry]
    total = 0.0
    for i in range(p):
        value = 0.0
        for j in range(p):
            value += inverse[i, j] * row[j]
        gain[i] = value
        total += value * row[i]
    return total


@compiled
def advance(
    bands: Bands, patterns: Patterns, normal: Normal, track: Track, scratch: Scratch,
    m: int, moves: int, level: int, tolerance: float,
) -> tuple[int, int, int, int]:  # fmt: skip
    """Step on from subset size m, in band `level`. Return why it stopped, and the new m, `moves` and `level`."""
    x, y, length, pattern, parent, side, hat, distance, _, offset, size, _, centre, limits = bands
    first, members, weight, held = patterns
    gram, moment, inverse, beta, scalars, row, gain = normal
    betas, rss, total_weight, nearest, move_step, move_unit = track
    n, p, deepest = len(members), len(beta), len(size) - 1
    entries, ids, counts, _, contested, flags = scratch
    since_refresh, began, low, high = 0, m, 0.0, 0.0
    condition = _refresh(normal)
    while m < n:
        if m - began == _PAUSE_EVERY:
            return PAUSED, m, moves, level
        if moves > 0 and (len(move_unit) - moves < n or scalars[RSS] <= 1e-4 * scalars[_PEAK_SQUARES]):
            return REWHITEN, m, moves, level
        mean_weight = scalars[WEIGHT] / m
        spread = scalars[_EIGENVALUE] * mean_weight

        # Climb to the smallest band that the fit has not left.
        before = level
        for b in range(level, 0, -1):
            drift = 0.0
            for j in range(p):
                drift += (beta[j] - centre[b, j]) ** 2
            if drift > limits[b, _DRIFT] ** 2 or spread > limits[b, _SPREAD]:
                level = b - 1
        if level < before:
            limits[level + 1, LEAD] = max(limits[level + 1, LEAD] * 0.85, 0.5)

        # Rebuild the bands below it around the last thresholds, and climb again if the new ones lie outside.
        fresh, attempts = level < before or m == began, 2 if m > began else 0
        while True:
            if attempts > 0 and level < deepest and (fresh or level == 0 or m % 4 == 0):
                attempts, fresh = attempts - 1, True
                while level < deepest and _narrow(bands, level, beta, low - tolerance, high + tolerance, 1.5 * spread):
                    if level == 0 and condition > _SOFT_CONDITION:
                        return REWHITEN, m, moves, level
                    level += 1
            start = offset[level]
            _measure(x, y, beta, start, size[level], distance)
            new_low, new_high = _thresholds(distance, side, start, size[level])
            before = level
            for b in range(level, 0, -1):
                if new_low - tolerance < limits[b, _LOW] or new_high + tolerance > limits[b, _HIGH]:
                    level = b - 1
            if new_high < _FAR:
                low, high = new_low, new_high
            if level == before:
                break
            if new_high + tolerance > limits[level + 1, _HIGH]:
                limits[level + 1, LEAD] = min(limits[level + 1, LEAD] * 1.2, 100.0)
            fresh = True
        origin = np.uintp(start)
        if fresh:
            scalars[_GROWTH] = 1.0
            for i in range(_padded(size[level])):
                hat[i] = scalars[_EIGENVALUE] * length[origin + i] ** 2

        # Find the patterns that may change sides, and the least deletion residual outside the subset.
        found, least, reach = 0, low * low, scalars[_GROWTH] * mean_weight
        for i in range(_padded(size[level])):
            rival = (distance[i] <= high + tolerance) | (distance[i] ** 2 <= least * (1 + hat[i] * reach))
            flags[i] = rival & (distance[i] >= low - tolerance)
        for k in range(_marked(flags, size[level], entries)):
            local = entries[k]
            entry, square = start + local, distance[local] ** 2
            if side[entry] != FULL and square <= least * (1 + hat[local] * reach):
                value = _quadratic(x, entry, inverse, row, gain)
                hat[local] = value / scalars[_GROWTH]
                least = min(least, square / (1 + value * mean_weight))
            if distance[local] <= high + tolerance:
                entries[found], ids[found], contested[found] = entry, pattern[entry], distance[local]
                found += 1
        for j in range(p):
            betas[m, j] = beta[j]
        rss[m], total_weight[m], nearest[m] = scalars[RSS], scalars[WEIGHT], math.sqrt(least)

        if found == 1:
            counts[0] = held[ids[0]] + 1
        else:
            _share_out(patterns, scratch, found, tolerance)

        changed = 0
        for k in range(found):
            entries[changed], ids[changed], counts[changed] = entries[k], ids[k], counts[k]
            changed += counts[k] != held[ids[k]]

        # Add before removing, so that the subset never dips below full rank on the way.
        for sign in (1, -1):
            for k in range(changed):
                old, new, base = held[ids[k]], counts[k], first[ids[k]]
                if (new - old) * sign < 0:
                    continue
                change = 0.0
                for slot in range(base + min(old, new), base + max(old, new)):
                    change += sign * weight[slot]
                value, observed = _quadratic(x, entries[k], inverse, row, gain), y[entries[k]]
                scale = 1 + change * value
                if scale < _NEARLY_SINGULAR:
                    return NEEDS_PLAIN_STEP, m, moves, level
                miss, stretch = observed, 0.0
                for j in range(p):
                    miss -= row[j] * beta[j]
                    stretch += gain[j] ** 2
                for i in range(p):
                    a, g = change * row[i], change * gain[i] / scale
                    beta[i] += g * miss
                    moment[i] += a * observed
                    for j in range(i + 1):
                        gram[i, j] += a * row[j]
                    for j in range(p):
                        inverse[i, j] -= g * gain[j]
                scalars[RSS] += change * miss * miss / scale
                scalars[_PEAK_SQUARES] = max(scalars[_PEAK_SQUARES], scalars[SQUARES])
                scalars[SQUARES] += change * observed * observed
                scalars[WEIGHT] += change
                if sign < 0:
                    scalars[_EIGENVALUE] -= change * stretch / scale
                    scalars[_GROWTH] = min(scalars[_GROWTH] / scale, 1e100)
                if not 0.9 < scale < 1.1:
                    since_refresh = _REFRESH_EVERY
        m += 1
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
        since_refresh += 1
        if since_refresh >= min(_REFRESH_EVERY, m // 8):
            since_refresh, condition = 0, _refresh(normal)
            if condition > _HARD_CONDITION:
                return REWHITEN, m, moves, level
    return FINISHED, m, moves, level
