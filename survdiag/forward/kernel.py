"""The inner loop of the forward search: the same subsets as the plain search, in near-linear time.

A step moves the fit very little, so only the units whose |residual| is near the threshold can change sides.
The kernel keeps nested bands of those units, steps inside the smallest, and rebuilds a band from its parent
when the fit or the threshold has moved further than the band allows.

Units with equal x and y always tie, so the kernel works on distinct *patterns*. The subset holds the first
`count` members of each. Everything lives in one file, because numba's cache tracks changes by file.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints
from .compilation import compiled

FINISHED, REWHITEN, NEEDS_PLAIN_STEP = 0, 1, 2

_FAR = 1e300
_PROBES = 48
_REFRESH_EVERY = 128
_SOFT_CONDITION, _HARD_CONDITION = 30.0, 1e4
_NEARLY_SINGULAR = 1e-5

# The columns of `Bands.limits`.
_DRIFT, _LOW, _HIGH, _SPREAD, _LEAD = range(5)
# The entries of `Normal.scalars`.
RSS, SQUARES, WEIGHT, _PEAK_SQUARES, _PEAK_DIAGONAL, _EIGENVALUE, _GROWTH = range(7)


class Patterns(NamedTuple):
    """Pattern k's units are `members[first[k]:first[k + 1]]`, ascending. `weight` follows `members`."""

    first: Ints
    members: Ints
    weight: Floats
    count: Ints


class Bands(NamedTuple):
    """All bands, stored end to end. Band 0 holds every pattern, and band b starts at `offset[b]`.

    `x` (p, entries) is whitened. `empty` is 1 where a pattern has no unit in the subset, `full` where it has all.
    `hat` times the fit's growth bounds an entry's x' A^-1 x. A band was built around the fit in `centre`, and
    holds within its `limits`.
    """

    x: Floats
    y: Floats
    length: Floats
    pattern: Ints
    empty: Floats
    full: Floats
    hat: Floats
    distance: Floats
    offset: Ints
    size: Ints
    target: Ints
    centre: Floats
    limits: Floats


class Normal(NamedTuple):
    """The subset's normal equations `gram @ beta = moment`, with the inverse kept by rank-one updates."""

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


@compiled
def _refresh(normal: Normal) -> float:
    """Solve the normal equations afresh, against drift. Return a measure of their condition."""
    inverse, scalars, p = normal.inverse, normal.scalars, len(normal.beta)
    gram, moment, beta, row = normal.gram, normal.moment, normal.beta, normal.row
    for i in range(p):
        scalars[_PEAK_DIAGONAL] = max(scalars[_PEAK_DIAGONAL], gram[i, i])
        for j in range(p):
            inverse[i, j] = gram[i, j]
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
def _measure(x: Floats, y: Floats, beta: Floats, distance: Floats, start: int, size: int) -> None:
    """Compute a band's absolute residuals, a cache-sized run at a time."""
    for begin in range(start, start + size, 1024):
        end = min(begin + 1024, start + size)
        out, observed = distance[begin:end], y[begin:end]
        for i in range(len(out)):
            out[i] = observed[i]
        for j in range(len(beta)):
            column, slope = x[j, begin:end], beta[j]
            for i in range(len(out)):
                out[i] -= column[i] * slope
        for i in range(len(out)):
            out[i] = abs(out[i])


@compiled
def _thresholds(distance: Floats, empty: Floats, full: Floats) -> tuple[float, float]:
    """Return the least residual outside the subset, and the greater of that and the largest inside it."""
    low, high = _FAR, 0.0
    for i in range(len(distance)):
        outside, inside = distance[i] + full[i] * _FAR, distance[i] * (1 - empty[i])
        low = outside if outside < low else low
        high = inside if inside > high else high
    return low, max(low, high)


@compiled
def _narrow(bands: Bands, level: int, beta: Floats, low: float, high: float, spread: float) -> bool:
    """Build band `level + 1` from the patterns of least slack, if that leaves a band that is small enough.

    A pattern of slack s keeps its side while beta moves less than s, the threshold falls by less than s or
    rises by less than `lead * s`, and no unit's leverage passes `spread * |x|^2`. An outside pattern then also
    cannot have the least deletion residual.
    """
    start, size, child = bands.offset[level], bands.size[level], bands.offset[level + 1]
    room, lead = bands.offset[level + 2] - child, bands.limits[level + 1, _LEAD]
    stop = start + size
    distance, length, empty, full = (
        bands.distance[start:stop], bands.length[start:stop], bands.empty[start:stop], bands.full[start:stop]
    )  # fmt: skip
    slack = bands.hat[start:stop]
    for i in range(size):
        stretch = math.sqrt(1 + spread * length[i] ** 2)
        gap = empty[i] * (distance[i] - stretch * high) + full[i] * (low - distance[i])
        slack[i] = gap / (length[i] + 1 + empty[i] * (lead * stretch - 1))
    stride = max(size // _PROBES, 1)
    probes = np.sort(slack[::stride])
    place = min(len(probes) * bands.target[level + 1] // size, len(probes) - 1)
    cutoff, kept = 0.0, room + 1
    while kept > room:
        if place < 0 or probes[place] <= 0:
            return False
        cutoff, kept, place = probes[place], 0, place * 2 // 3 - (place == 0)
        for i in range(size):
            kept += slack[i] <= cutoff
    chosen = bands.pattern[child : child + room]
    kept = 0
    for i in range(size):
        if slack[i] <= cutoff:
            chosen[kept] = start + i
            kept += 1
    chosen = chosen[:kept]
    for j in range(len(beta)):
        _gather(bands.x[j], chosen, child)
        bands.centre[level + 1, j] = beta[j]
    _gather(bands.y, chosen, child)
    _gather(bands.length, chosen, child)
    _gather(bands.distance, chosen, child)
    _gather(bands.empty, chosen, child)
    _gather(bands.full, chosen, child)
    pattern = bands.pattern
    for i in range(kept):
        chosen[i] = pattern[chosen[i]]
    bands.size[level + 1] = kept
    limits = bands.limits[level + 1]
    limits[_DRIFT], limits[_LOW], limits[_HIGH], limits[_SPREAD] = cutoff, low - cutoff, high + lead * cutoff, spread
    return True


@compiled
def _gather(values: Floats, sources: Ints, start: int) -> None:
    out = values[start : start + len(sources)]
    for i in range(len(sources)):
        out[i] = values[np.uintp(sources[i])]


@compiled
def _hand_back(bands: Bands, level: int) -> None:
    """Copy the sides of a band's patterns back to its parent, whose entries are in the same order."""
    pattern, empty, full = bands.pattern, bands.empty, bands.full
    entry = bands.offset[level - 1]
    for source in range(bands.offset[level], bands.offset[level] + bands.size[level]):
        if level == 1:
            entry = pattern[source]
        while pattern[entry] != pattern[source]:
            entry += 1
        empty[entry], full[entry] = empty[source], full[source]


@compiled
def _share_out(patterns: Patterns, ids: Ints, distance: Floats, counts: Ints, places: int, tolerance: float) -> None:
    """Give `places` to the contested patterns: least residual first, and by position among those that tie."""
    first, members = patterns.first, patterns.members
    order = np.argsort(distance)
    taken, threshold = 0, 0.0
    for k in order:
        taken += first[ids[k] + 1] - first[ids[k]]
        threshold = distance[k]
        if taken >= places:
            break
    tied = 0
    for k in order:
        counts[k] = first[ids[k] + 1] - first[ids[k]] if distance[k] < threshold - tolerance else 0
        places -= counts[k]
        if abs(distance[k] - threshold) <= tolerance:
            order[tied] = k
            tied += 1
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
    bands: Bands, patterns: Patterns, normal: Normal, track: Track, m: int, tolerance: float
) -> tuple[int, int, int]:
    """Step on from subset size m. Return why it stopped, the size reached and the number of moves recorded."""
    x, y, length, pattern, empty, full, hat, distance, offset, size, _, centre, limits = bands
    first, members, weight, count = patterns
    gram, moment, inverse, beta, scalars, row, gain = normal
    betas, rss, total_weight, nearest, move_step, move_unit = track
    n, p, deepest = len(members), len(beta), len(size) - 1
    entries, ids, counts = np.empty(size[0], np.intp), np.empty(size[0], np.intp), np.empty(size[0], np.intp)
    contested = np.empty(size[0])
    level, moves, since_refresh, began = 0, 0, 0, m
    condition = _refresh(normal)
    scalars[_PEAK_SQUARES] = scalars[SQUARES]
    while m < n:
        if m > began and (len(move_unit) - moves < n or scalars[RSS] <= 1e-4 * scalars[_PEAK_SQUARES]):
            return REWHITEN, m, moves
        mean_weight = scalars[WEIGHT] / m
        spread = scalars[_EIGENVALUE] * mean_weight

        # Climb to the smallest band that still holds every pattern that can matter.
        valid = level
        for b in range(level, 0, -1):
            drift = 0.0
            for j in range(p):
                drift += (beta[j] - centre[b, j]) ** 2
            if drift > limits[b, _DRIFT] ** 2 or spread > limits[b, _SPREAD]:
                valid = b - 1
        if valid < level:
            limits[valid + 1, _LEAD] = max(limits[valid + 1, _LEAD] * 0.8, 0.25)
        climbed = m == began or level == 0
        while True:
            while level > valid:
                _hand_back(bands, level)
                level, climbed = level - 1, True
            start, stop = offset[level], offset[level] + size[level]
            _measure(x, y, beta, distance, start, size[level])
            low, high = _thresholds(distance[start:stop], empty[start:stop], full[start:stop])
            for b in range(level, 0, -1):
                if low - tolerance < limits[b, _LOW] or high + tolerance > limits[b, _HIGH]:
                    valid = b - 1
                    break
            if valid == level:
                break
            if high + tolerance > limits[level, _HIGH]:
                limits[level, _LEAD] = min(limits[level, _LEAD] * 1.25, 1e3)
        if level == 0 and m > began and condition > _SOFT_CONDITION:
            return REWHITEN, m, moves
        if climbed or (level < deepest and since_refresh % 4 == 0):
            while level < deepest and _narrow(bands, level, beta, low - tolerance, high + tolerance, 1.5 * spread):
                level += 1
            start, stop = offset[level], offset[level] + size[level]
            scalars[_GROWTH] = 1.0
            for i in range(start, stop):
                hat[i] = scalars[_EIGENVALUE] * length[i] ** 2

        # Find the patterns that may change sides, and the least deletion residual outside the subset.
        found, least, reach = 0, low * low, scalars[_GROWTH] * mean_weight
        near, sides, bound = distance[start:stop], full[start:stop], hat[start:stop]
        for i in range(len(near)):
            square = near[i] * near[i]
            if near[i] < low - tolerance or (square > least * (1 + bound[i] * reach) and near[i] > high + tolerance):
                continue
            if near[i] <= high + tolerance:
                entries[found], contested[found], ids[found] = start + i, near[i], pattern[start + i]
                found += 1
            if sides[i] == 0 and square <= least * (1 + bound[i] * reach):
                value = _quadratic(x, start + i, inverse, row, gain)
                bound[i] = value / scalars[_GROWTH]
                least = min(least, square / (1 + value * mean_weight))
        for j in range(p):
            betas[m, j] = beta[j]
        rss[m], total_weight[m], nearest[m] = scalars[RSS], scalars[WEIGHT], math.sqrt(least)

        if found == 1:
            counts[0] = count[ids[0]] + 1
        else:
            places = 1
            for k in range(found):
                places += count[ids[k]]
            _share_out(patterns, ids[:found], contested[:found], counts, places, tolerance)

        # Add before removing, so that the subset never dips below full rank on the way.
        for sign in (1, -1):
            for k in range(found):
                old, new, base = count[ids[k]], counts[k], first[ids[k]]
                if (new - old) * sign <= 0:
                    continue
                change = 0.0
                for slot in range(base + min(old, new), base + max(old, new)):
                    change += sign * weight[slot]
                value, observed = _quadratic(x, entries[k], inverse, row, gain), y[entries[k]]
                scale = 1 + change * value
                if scale < _NEARLY_SINGULAR:
                    return NEEDS_PLAIN_STEP, m, moves
                miss, stretch = observed, 0.0
                for j in range(p):
                    miss -= row[j] * beta[j]
                    stretch += gain[j] ** 2
                for i in range(p):
                    a, g = change * row[i], change * gain[i] / scale
                    beta[i] += g * miss
                    moment[i] += a * observed
                    for j in range(p):
                        gram[i, j] += a * row[j]
                        inverse[i, j] -= g * gain[j]
                scalars[RSS] += change * miss * miss / scale
                scalars[SQUARES] += change * observed * observed
                scalars[WEIGHT] += change
                scalars[_PEAK_SQUARES] = max(scalars[_PEAK_SQUARES], scalars[SQUARES])
                if sign < 0:
                    scalars[_EIGENVALUE] -= change * stretch / scale
                    scalars[_GROWTH] = min(scalars[_GROWTH] / scale, 1e100)
                if not 0.9 < scale < 1.1:
                    since_refresh = _REFRESH_EVERY
        m += 1
        for k in range(found):
            old, new, base = count[ids[k]], counts[k], first[ids[k]]
            for slot in range(base + min(old, new), base + max(old, new)):
                move_step[moves], move_unit[moves] = m, members[slot] if new > old else ~members[slot]
                moves += 1
            count[ids[k]] = new
            empty[entries[k]], full[entries[k]] = new == 0, new == first[ids[k] + 1] - base
        since_refresh += 1
        if since_refresh >= min(_REFRESH_EVERY, m // 8):
            since_refresh, condition = 0, _refresh(normal)
            if condition > _HARD_CONDITION:
                return REWHITEN, m, moves
    return FINISHED, m, moves
