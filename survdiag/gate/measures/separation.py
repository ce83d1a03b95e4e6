"""Telling a group that stands apart from a tail that is merely long.

Sort a score downwards, and let Z_k = k log(s_k / s_(k+1)). If the tail follows a power law the Z_k are independent
exponentials with one mean (Renyi's representation), and a lighter tail only makes the first ones smaller. So the top
k units are *separated* if the Z in a window that ends at k are too large for the Z that follow, by an F test. The
window is Z_k alone (a gap), the last quarter (a valley), or, for a few units, all k (a wider population).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ...arrays import Floats, Ints
from ..policy import most_that_are_few

LEAST_TAIL_INDEX = 0.2
ORDER_OF_MAGNITUDE = 10
ROUND_NUMBERS, HEAP_HEIGHT = 2.5, 3
_REFERENCE_SHARE, _LEAST_REFERENCE, _MOST_REFERENCE = 0.12, 5, 150
_MOST_GROUPS = 4
_LEAST_STEP = 1.01
_MOST_SIZES = 1_000


@dataclass(frozen=True)
class Standard:
    """What it takes to be separated. In a large file any departure is significant, so it must also be large.

    Attributes:
        levels: The largest p-value, for one unit, for a few, and for more.
        contrast: The least ratio of the window's Z to those that follow.
        gap: The least factor by which the window is wider than those Z predict.
    """

    levels: tuple[float, ...]
    contrast: float
    gap: float

    def shared_by(self, models: int) -> "Standard":
        return replace(self, levels=tuple(level / models for level in self.levels))


# One unit must also move an estimate far to fail, which an honest one seldom does. Any group of a tail does so, as
# does any unit of a small domain.
CLEAR = Standard(levels=(0.1, 0.01, 0.01), contrast=1.5, gap=1.3)
IN_A_DOMAIN = replace(CLEAR, levels=(0.01, 0.01, 0.01))
IN_THE_FILE = replace(CLEAR, levels=(0.03, 0.01, 0.01))
FAINT = Standard(levels=(0.0, 0.05, 0.001), contrast=1.25, gap=1.0)


@dataclass(frozen=True)
class Score:
    """How far out each unit lies, in one direction. It is NaN for a unit that takes no part.

    Attributes:
        words: What a large score means.
        column: The column that it is a score of, if there is just one.
        step: How coarsely it is recorded. Neighbouring values of a coarse score are never far apart.
        least, most: The sizes of the groups that it can separate.
        faint: Whether a faint separation means anything.
        strict: Whether one unit must stand as clearly apart as a group.
    """

    words: str
    column: str | None
    distance: Floats
    step: float = 0.0
    least: int = 1
    most: int | None = None
    faint: bool = True
    strict: bool = False

    @cached_property
    def ordered(self) -> Floats:
        """The scores above zero, largest first."""
        return np.ascontiguousarray(np.sort(self.distance[self.distance > 0])[::-1])

    def tail(self, start: int, stop: int) -> "_Tail":
        """Return a stretch of the ordered scores. Each standard looks at the same ones."""
        return self._tails.setdefault((start, stop), _Tail(self.ordered[start:stop], self.step))

    @cached_property
    def _tails(self) -> dict[tuple[int, int], "_Tail"]:
        return {}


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


def separated_groups(score: Score, standard: Standard = CLEAR) -> list[Ints]:
    """Return the separated groups of up to half the units, outermost first. Each includes those before it.

    The test is repeated on the rest and inside the first group, so that one cannot hide another.
    """
    n = int(np.count_nonzero(~np.isnan(score.distance)))
    ordered = score.ordered
    reference = int(np.clip(_REFERENCE_SHARE * n, 2 * _LEAST_REFERENCE, _MOST_REFERENCE))
    few = most_that_are_few(n)

    def next_end(taken: int, most: int) -> int:
        tail = score.tail(taken, most + max(reference, most // 2) + 1)
        sizes = np.arange(max(score.least - taken, 1), most - taken + 1)
        return taken + _separated_size(tail, sizes, few - taken, reference, standard)

    ends = [0]
    while len(ends) <= _MOST_GROUPS and (end := next_end(ends[-1], score.most or n // 2)) > ends[-1]:
        ends.append(end)
    if len(ends) > 1:
        ends[0] = next_end(0, ends[1] // 2)
    return [np.flatnonzero(score.distance >= ordered[end - 1]) for end in ends if end]


def beyond_all_others(score: Score) -> Ints:
    """Return the few units, if any, that lie an order of magnitude beyond every other. They need no test."""
    ordered = score.ordered
    top = ordered[: min(most_that_are_few(len(score.distance)), len(ordered) // 2) + 1]
    (ends,) = np.nonzero(top[:-1] >= ORDER_OF_MAGNITUDE * top[1:])
    return np.flatnonzero(score.distance >= top[ends[-1]]) if len(ends) else ends


def within_a_step(score: Score, units: Ints) -> bool:
    """Say whether most of a group lie no further beyond the next unit than one round number does beyond another."""
    return bool(np.median(score.distance[units]) < ROUND_NUMBERS * score.ordered[len(units)])


def _separated_size(tail: _Tail, sizes: Ints, few: int, reference: int, standard: Standard) -> int:
    """Return the size of the best-separated group at the start of a tail, or 0."""
    top = tail.top
    k = sizes[sizes + np.maximum(_LEAST_REFERENCE, sizes // 2) < len(top)]
    if not len(k):
        return 0
    k = k[top[k - 1] > top[k]]
    spacing, following, summed, span = tail.sums
    gaps = k[spacing[k - 1] > np.log(max(standard.gap, _LEAST_STEP))]
    valleys, wide = _thinned(k[k >= 8]), _thinned(k[k <= few])
    size = np.concatenate([gaps, valleys, wide])
    start = np.concatenate([gaps - 1, valleys - valleys // 4, np.zeros_like(wide)])
    end = np.minimum(size + np.maximum(reference, size // 2), len(top) - 1)
    tail_index = np.maximum((following[end] - following[size]) / (end - size), LEAST_TAIL_INDEX)
    excess = span[size] - span[start] - tail_index * (special.digamma(size + 1) - special.digamma(start + 1))
    contrast = (summed[size] - summed[start]) / (size - start) / tail_index
    large = (excess > np.log(standard.gap)) & (contrast > standard.contrast)
    size, start, end, tail_index, contrast = (array[large] for array in (size, start, end, tail_index, contrast))

    # Many sizes were tried. Weights of 1/k allow for that, and small groups are the likelier error.
    p_value = size * special.fdtrc(2 * (size - start), 2 * (end - size), contrast)
    significant = p_value <= np.select([size == 1, size <= few], standard.levels[:2], standard.levels[2])
    if not significant.any():
        return 0
    # A p-value rewards the longer reference of a larger size. So the size is chosen by likelihood, with one index.
    contrast = np.maximum(contrast * tail_index / tail_index[p_value.argmin()], 1)
    likelihood = (size - start) * (contrast - 1 - np.log(contrast))
    best = np.where(significant, likelihood, -1).argmax()
    if start[best] == 0:
        return int(size[best])
    # Stragglers lie in a valley, so the group ends at its widest gap.
    return int(start[best] + spacing[start[best] : size[best]].argmax() + 1)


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
    if len(sizes) <= _MOST_SIZES:
        return sizes
    return sizes[np.unique(np.geomspace(1, len(sizes), _MOST_SIZES).astype(np.intp)) - 1]


def _running_sum(values: Floats) -> Floats:
    sums = np.zeros(len(values) + 1)
    np.cumsum(values, out=sums[1:])
    return sums
