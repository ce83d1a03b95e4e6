"""Telling a group that stands apart from a tail that is merely long.

Sort distances from the centre downwards, and let Z_k = k log(s_k / s_(k+1)). If the tail follows a power law the
Z_k are independent exponentials with one mean (Renyi's representation), and a lighter tail only makes the first
ones smaller. So the top k units are *separated* if Z_k (a gap), or the mean of Z_1 to Z_k (a second, wider
population), is too large for the Z that follow. Both are F tests.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Floats, Ints

CLEAR_LEVEL = 0.01
DOUBTFUL_LEVEL = 0.2
LARGEST_SHARE = 0.25
LARGEST_OVERLAPPING_SHARE = 0.05
LEAST_GAP = 1.3
LEAST_CONTRAST = 1.5
LEAST_TAIL_INDEX = 0.2
CHASM = 10
FEW_VALUES = 12
_LEAST_VALLEY_SIZE = 16
_REFERENCE_SHARE, _LEAST_REFERENCE, _MOST_REFERENCE = 0.12, 10, 150
_MOST_GROUPS = 4
_TINY = 1e-300


@dataclass(frozen=True)
class Grain:
    """How coarsely a variable is recorded. Neighbouring values of a coarse one are never far apart."""

    step: float = 0.0
    few_values: bool = False

    @classmethod
    def of(cls, values: Floats) -> "Grain":
        gaps = np.diff(np.sort(values))
        gaps = gaps[gaps > 0]
        return cls(float(np.quantile(gaps, 0.25, method="lower")) if len(gaps) else 0.0, len(gaps) < FEW_VALUES)


@dataclass(frozen=True)
class Score:
    """Each unit's distance from the centre in one direction. Units on the other side have none above zero.

    Attributes:
        evidence: What a large distance means, in words.
        share: The largest share of the units that a group behind a gap may hold.
        overlapping: Whether a group may also overlap the tail, with no gap.
        may_be_designed: Whether a group above `share` could be a stratum, and so is never clear.
    """

    evidence: str
    distance: Floats
    grain: Grain = Grain()
    share: float = LARGEST_SHARE
    overlapping: bool = True
    may_be_designed: bool = False


def separated_groups(score: Score) -> list[tuple[Ints, float]]:
    """Return the separated groups, outermost first, each with its p-value.

    Each group includes those before it. The test is repeated on the rest, so that one cannot hide another.
    """
    distance, grain, n = score.distance, score.grain, len(score.distance)
    most, most_overlapping = int(score.share * n), int(LARGEST_OVERLAPPING_SHARE * n) * score.overlapping
    usable = np.count_nonzero(distance >= 0 if grain.few_values and grain.step else distance > 0)
    reference = int(np.clip(_REFERENCE_SHARE * n, _LEAST_REFERENCE, _MOST_REFERENCE))
    ordered = np.sort(distance)[::-1]
    top = ordered[: min(int(usable), most + max(reference, most // 2) + 1)]
    groups: list[tuple[Ints, float]] = []
    taken = 0
    while len(groups) < _MOST_GROUPS:
        size, p_value = _test(top[taken:], grain.step, most - taken, most_overlapping - taken, reference)
        if p_value > DOUBTFUL_LEVEL:
            break
        taken += size
        groups.append((np.flatnonzero(distance >= top[taken - 1]), p_value))
        if p_value > CLEAR_LEVEL:
            break
    clear = max((len(units) for units, p_value in groups if p_value <= CLEAR_LEVEL), default=0)
    if score.overlapping and (size := _behind_valley(top, grain.step, most)) > 2 * clear:
        groups.append((np.flatnonzero(distance >= ordered[size - 1]), CLEAR_LEVEL))
    if size := _behind_chasm(ordered, grain.step, most):
        level = DOUBTFUL_LEVEL if score.may_be_designed else CLEAR_LEVEL
        groups.append((np.flatnonzero(distance >= ordered[size - 1]), level))
    return groups


def _behind_chasm(ordered: Floats, step: float, least: int) -> int:
    """Return the size of a group of up to half the units that lies ten times as far out as the others, or 0.

    A skewed variable in the wrong unit leaves stragglers in the chasm, so a tenth of the group's size is allowed
    on each side of it. The group then ends at the widest gap among them.
    """
    k = np.arange(least + 1, len(ordered) // 2 + 1)
    for stragglers in (np.zeros_like(k), k // 10):
        above, below = ordered[k - 1 - stragglers], ordered[k + stragglers]
        found = (below > 0) & (above > CHASM * (np.maximum(below, -ordered[-1]) + step))
        # Beside a pile at the centre, as in a variable that is mostly zero, any value is relatively far out.
        found &= 2 * np.count_nonzero(ordered == 0) < len(ordered) - k
        if found.any():
            size, spare = k[found.argmax()], stragglers[found.argmax()]
            edge = ordered[size - 1 - spare : size + spare + 1]
            return int(size - spare + (edge[:-1] / edge[1:]).argmax())
    return 0


def _behind_valley(top: Floats, step: float, most: int) -> int:
    """Return the size of a large group that is a second mode, or 0.

    The last quarter of its ranks must span a factor of two, and have Z twice those of the ranks that follow.
    """
    k = np.arange(_LEAST_VALLEY_SIZE, min(most, 2 * (len(top) - 1) // 3) + 1)
    if not len(k):
        return 0
    total = _summed_spacings(top, step)
    start, end = k - k // 4, k + k // 2
    valley, after = ((total[b] - total[a]) / (b - a) for a, b in ((start, k), (k, end)))
    depth = valley / np.maximum(after, LEAST_TAIL_INDEX)
    found = (top[start] > 2 * (top[k] + step)) & (depth > 2) & (top[k - 1] > top[k])
    log_p = _log_f_tail(depth[found], (k - start)[found], (end - k)[found]) + np.log(k[found])
    found[found] = log_p < np.log(CLEAR_LEVEL)
    return int(k[np.where(found, depth, 0).argmax()]) if found.any() else 0


def _test(top: Floats, step: float, most: int, most_overlapping: int, reference: int) -> tuple[int, float]:
    """Return the size of the best-separated group, and its p-value adjusted for the choice of size."""
    most = min(most, len(top) - 1 - _LEAST_REFERENCE // 2, 2 * (len(top) - 1) // 3)
    if most < 1:
        return 0, 1.0
    k, following = np.arange(1, most + 1), _summed_spacings(top, step)
    end = np.minimum(k + np.maximum(reference, k // 2), len(top) - 1)
    tail_index = np.maximum((following[end] - following[k]) / (end - k), LEAST_TAIL_INDEX)
    # Rounding is given the benefit of the doubt: a spacing counts only for what exceeds one step.
    spacing = np.log(np.maximum(top[:most] / (top[1 : most + 1] + step), 1))
    distinct = top[:most] > top[1 : most + 1]
    # In a large file the slightest departure from a power law is significant, so it must also be large.
    gap = np.where(spacing > np.log(LEAST_GAP), k * spacing / tail_index, 0)
    contrast = np.cumsum(k * spacing) / k / tail_index * distinct
    log_p = np.zeros(most)
    wide = np.flatnonzero((contrast > LEAST_CONTRAST) & (k <= most_overlapping))
    log_p[wide] = _log_f_tail(contrast[wide], k[wide], (end - k)[wide])
    log_p = np.minimum(log_p, -(end - k) * np.log1p(gap / (end - k)))
    # Many sizes were tried. Weights of 1/k allow for that, and small groups are the likelier error.
    log_p += np.log(k)
    # A p-value rewards the longer reference of a larger size. So the size is chosen among the clear ones by
    # likelihood, with one tail index for all.
    clear, common = log_p <= max(log_p.min(), np.log(CLEAR_LEVEL)), tail_index / tail_index[log_p.argmin()]
    likelihood = np.maximum(_log_ratio(gap * common), k * _log_ratio(contrast * common) * (k <= most_overlapping))
    best = int(np.where(clear, likelihood, -1).argmax())
    return best + 1, float(np.exp(log_p[best]))


def _summed_spacings(top: Floats, step: float) -> Floats:
    """Return Z_1 + ... + Z_k for each k from 0."""
    return np.concatenate([[0], np.cumsum(np.arange(1, len(top)) * -np.diff(np.log(top + step)))])


def _log_ratio(mean: Floats) -> Floats:
    """Return the log-likelihood ratio, for one exponential, of this mean against a mean of 1."""
    above = np.maximum(mean, 1)
    return np.asarray(above - 1 - np.log(above))


def _log_f_tail(ratio: Floats, above: Ints, below: Ints) -> Floats:
    """Return log P(F > ratio) on (2 above, 2 below) degrees of freedom, by Chernoff's bound where it underflows."""
    tail = special.fdtrc(2 * above, 2 * below, ratio)
    bound = above * np.log(ratio) - (above + below) * np.log((above * ratio + below) / (above + below))
    return np.asarray(np.where(tail > _TINY, np.log(np.maximum(tail, _TINY)), np.minimum(bound, np.log(_TINY))))
