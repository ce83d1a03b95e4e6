"""Sharing out the subset's places among the few patterns near the threshold.

Units with equal x and y always tie, so the kernel works on distinct *patterns*. The subset holds the first `held`
members of each.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints
from .compilation import compiled

FAR = 1e300
FAR_BITS = int(np.float64(FAR).view(np.int64))


class Patterns(NamedTuple):
    """Pattern k's units are `members[first[k]:first[k + 1]]`, ascending. `weight` follows `members`."""

    first: Ints
    members: Ints
    weight: Floats
    held: Ints


class Scratch(NamedTuple):
    """Room for the patterns that are contested in one step."""

    entries: Ints
    ids: Ints
    counts: Ints
    order: Ints
    distance: Floats
    flags: NDArray[np.uint8]


@compiled
def marked(flags: NDArray[np.uint8], size: int, out: Ints) -> int:
    """List the places of the few set flags, skipping eight at a time."""
    words, found = flags.view(np.uint64), 0
    for word in range((size + 7) // 8):
        if words[word]:
            for i in range(8 * word, min(8 * word + 8, size)):
                out[np.uintp(found)] = i
                found += flags[np.uintp(i)]
    return found


@compiled
def select(values: Floats, sizes: Ints, length: int, places: int) -> float:
    """Return the least of the non-negative values at which the sizes, in order of value, add up to `places`.

    Bisection has no branch that depends on the data, and for a few dozen values that beats sorting.
    """
    bits = values.view(np.int64)
    low, high = FAR_BITS, 0
    for k in range(np.uintp(length)):
        low, high = min(low, bits[k]), max(high, bits[k])
    while low < high:
        middle, taken, below, above = low + (high - low) // 2, 0, low, high
        for k in range(np.uintp(length)):
            within = bits[k] <= middle
            taken += sizes[k] * within
            below, above = max(below, bits[k] * within), min(above, FAR_BITS if within else bits[k])
        low, high = (low, below) if taken >= places else (above, high)
    return float(np.int64(low).view(np.float64))


@compiled
def share_out(patterns: Patterns, scratch: Scratch, found: int, tolerance: float) -> None:
    """Share the contested places, and one more: least residual first, and by position among those that tie."""
    first, members, _, held = patterns
    _, ids, counts, order, distance, _ = scratch
    places = 1
    for k in range(found):
        places += held[ids[k]]
        counts[k] = first[ids[k] + 1] - first[ids[k]]
    threshold, tied = select(distance, counts, found, places), 0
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
