"""Telling a group that stands apart from a tail that is merely long.

Sort a score downwards, and let Z_k = k log(s_k / s_(k+1)). If the tail follows a power law the Z_k are independent
exponentials with one mean (Renyi's representation), and a lighter tail only makes the first ones smaller. So the top
k units are *separated* if the Z in a window that ends at k are too large for the Z that follow, by an F test. The
window is Z_k alone (a gap), the last quarter (a valley), or, for a few units, all k (a wider population).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ...arrays import Floats, Ints
from ..constants import (
    FEW_UNITS,
    FEWEST_UNITS,
    GROUP_LEVEL,
    HEAP_HEIGHT,
    LEAST_CONTRAST,
    LEAST_GAP,
    LEAST_TAIL_INDEX,
    MOST_GROUPS,
    MOST_REFERENCE,
    MOST_SIZES,
    REFERENCE_SHARE,
    ROUND_NUMBERS,
    WIDER_SHARE,
)


@dataclass(frozen=True)
class _Tail:
    top: Floats
    step: float

    @cached_property
    def sums(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The log spacings, and running sums: of the smoothed Z, of the Z, and of the spacings."""
        top, step, smooth = self.top, self.step, _unheaped(self.top)
        ranks = np.arange(1.0, len(top))
        following = _running_sum(ranks * -np.diff(np.log(smooth + step)))
        # Rounding is given the benefit of the doubt: a spacing counts only for what exceeds one step.
        spacing = np.log(np.maximum(np.minimum(top, smooth)[:-1] / (np.maximum(top, smooth)[1:] + step), 1))
        # Answers heap on round numbers such as 20, 50 and 100, so the step from one heap to the next is rounding too.
        tied = np.concatenate([[False], top[:-1] == top[1:], [False]])
        between_heaps = tied[:-2] & tied[2:]
        spacing[between_heaps] = np.maximum(spacing[between_heaps] - np.log(ROUND_NUMBERS), 0)
        return spacing, following, _running_sum(ranks * spacing), _running_sum(spacing)


def recording_step(values: Floats) -> float:
    """Return the usual distance between neighbouring values."""
    gaps = np.diff(np.sort(values))
    gaps = gaps[gaps > 0]
    return float(np.quantile(gaps, 0.25, method="lower")) if len(gaps) else 0.0


def separations(ordered: Floats, n: int, step: float = 0.0) -> Iterator[tuple[float, float]]:
    """Yield the least score of each separated group of up to half of n units, outermost first, with its p-value.

    `ordered` is the top of the scores, largest first, and `step` how coarsely they are recorded. The test is repeated
    on the rest, so that one cannot hide another.
    """
    reference = int(np.clip(REFERENCE_SHARE * n, FEW_UNITS, MOST_REFERENCE))
    few = max(int(WIDER_SHARE * n), min(FEW_UNITS, n // 4), 1)

    def next_group(taken: int, most: int) -> tuple[int, float]:
        tail = _Tail(ordered[taken : most + max(reference, most // 2) + 1], step)
        sizes = np.arange(1, min(most - taken, len(tail.top)) + 1)
        size, p_value = _separated_size(tail, sizes, few - taken, reference)
        return taken + size, p_value

    taken = 0
    for _ in range(MOST_GROUPS):
        end, p_value = next_group(taken, n // 2)
        if end == taken:
            return
        # What lies furthest out may be all that made the rest of its group look odd.
        inner, inner_p_value = next_group(taken, taken + (end - taken) // 2)
        taken, p_value = (inner, inner_p_value) if inner > taken else (end, p_value)
        yield float(ordered[taken - 1]), p_value


def _separated_size(tail: _Tail, sizes: Ints, few: int, reference: int) -> tuple[int, float]:
    """Return the size of the best-separated group at the start of a tail, or 0, and its p-value.

    In a large file any departure is significant, so the window must also be much wider than the Z that follow predict.
    """
    top = tail.top
    k = sizes[sizes + np.maximum(FEWEST_UNITS, sizes // 2) < len(top)]
    if not len(k):
        return 0, 1.0
    k = k[top[k - 1] > top[k]]
    spacing, following, summed, span = tail.sums
    gaps = k[spacing[k - 1] > np.log(LEAST_GAP)]
    valleys, wide = _thinned(k[k >= 8]), _thinned(k[k <= few])
    size = np.concatenate([gaps, valleys, wide])
    start = np.concatenate([gaps - 1, valleys - valleys // 4, np.zeros_like(wide)])
    end = np.minimum(size + np.maximum(reference, size // 2), len(top) - 1)
    tail_index = np.maximum((following[end] - following[size]) / (end - size), LEAST_TAIL_INDEX)
    excess = span[size] - span[start] - tail_index * (special.digamma(size + 1) - special.digamma(start + 1))
    contrast = (summed[size] - summed[start]) / (size - start) / tail_index
    large = (excess > np.log(LEAST_GAP)) & (contrast > LEAST_CONTRAST)
    size, start, end, tail_index, contrast = (array[large] for array in (size, start, end, tail_index, contrast))

    # Many sizes were tried. Weights of 1/k allow for that, and small groups are the likelier error.
    p_value = size * special.fdtrc(2 * (size - start), 2 * (end - size), contrast)
    significant = p_value <= GROUP_LEVEL
    if not significant.any():
        return 0, 1.0
    # A p-value rewards the longer reference of a larger size. So the size is chosen by likelihood, with one index.
    contrast = np.maximum(contrast * tail_index / tail_index[p_value.argmin()], 1)
    likelihood = (size - start) * (contrast - 1 - np.log(contrast))
    best = np.where(significant, likelihood, -1).argmax()
    if start[best] == 0:
        return int(size[best]), float(p_value[best])
    # Stragglers lie in a valley, so the group ends at its widest gap.
    return int(start[best] + spacing[start[best] : size[best]].argmax() + 1), float(p_value[best])


def _unheaped(top: Floats) -> Floats:
    """Spread each heap that towers over its neighbours across the values that round to it.

    Left as it is, a heap has no spacings, and any tail above it would look separated.
    """
    if not (top[HEAP_HEIGHT - 1 :] == top[: 1 - HEAP_HEIGHT]).any():
        return top
    starts = np.flatnonzero(np.diff(top, prepend=np.inf))
    counts = np.diff(starts, append=len(top))
    towers = counts >= HEAP_HEIGHT * np.maximum(np.append(counts[1:], 1), np.append(2, counts[:-1]))
    if not towers.any():
        return top
    place = (np.arange(len(top)) - np.repeat(starts, counts) + 0.5) / np.repeat(counts, counts)
    return np.sort(top * ROUND_NUMBERS ** ((0.5 - place) * np.repeat(towers, counts)))[::-1]


def _thinned(sizes: Ints) -> Ints:
    """In a large file, try sizes that are about one per cent apart."""
    if len(sizes) <= MOST_SIZES:
        return sizes
    return sizes[np.unique(np.geomspace(1, len(sizes), MOST_SIZES).astype(np.intp)) - 1]


def _running_sum(values: Floats) -> Floats:
    sums = np.zeros(len(values) + 1)
    np.cumsum(values, out=sums[1:])
    return sums
