"""Units that move in concert. Each change may be one that honest units make, but so many one way are not.

A unit's *surprise* is the part of its change that no other column accounts for, over the spread of units of its size.
How often honest units are so surprising is counted in the released waves, and in this wave with time run backwards:
the mirror estimate of Barber and Candes (2015), "Controlling the false discovery rate via knockoffs". The count beyond
each threshold is then held to its binomial law, as by Berk and Jones (1979), "Goodness-of-fit test statistics that
dominate the Kolmogorov statistics", among the largest 2, 4, 8 and so on.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...arrays import Bools, Floats, Ints
from ...diagnostics.robust import PSI, m_estimate, robust_scale
from .pairs import FEWEST_UNITS, LEAST_MOVE
from .steps import Movement

LEVEL = 3e-4
TIMES_THE_RATE = 8
LEAST_CHANGE, LEAST_SURPRISE = 1.1, 2
# Before a panel says otherwise: the power of size by which spread falls, the index of the tail, and their weights.
_SPREAD_POWER, _SPREAD_WEIGHT = 0.15, 20
_TAIL_INDEX, _TAIL_WEIGHT = 3, 5
_LEAST_SPREAD = 0.003
_PEERS, _POOL = 32, 2_000


@dataclass(frozen=True)
class _Surprises:
    """The changes of one wave, from the largest part of the earlier total down.

    Attributes:
        residual: Each log ratio, less what another column's accounts for.
        scaled: The residual as it would be in a unit of the median size.
        mirror: The same with time run backwards, and so from the largest part of the later total down.
    """

    rows: Ints
    residual: Floats
    scaled: Floats
    mirror: Floats


def in_concert(
    column: str, latest: Mapping[str, Movement], past: Sequence[Mapping[str, Movement]], weight: Floats
) -> Bools:
    """Mark the rows whose changes are too many on one side for chance. `past` are the changes of released waves."""
    marks = np.zeros(len(weight), dtype=bool)
    if (now := _surprises(column, latest, weight)) is None:
        return marks
    before = [found for wave in past if column in wave and (found := _surprises(column, wave, weight))]
    # Promotions and the like move a few units a little, and all one way. Only a past can show that they do not here.
    least = LEAST_CHANGE if before else LEAST_MOVE
    for sign in (1, -1):
        toward = sign * now.scaled
        # Errors in many units would widen their own yardstick. They leave the other side and the past alone.
        spread = min(_spread(toward), max([_spread(toward[toward < 0]), *(_spread(wave.scaled) for wave in before)]))
        surprise = toward / spread
        released = [sign * wave.scaled / _spread(wave.scaled) for wave in before]
        own, residual = sign * latest[column].log_ratio[now.rows], sign * now.residual
        # If it is mostly the other column that has changed, that one answers for it.
        changed = (np.minimum(own, residual) > np.log(least)) & (own > residual / 2)
        ranks = np.flatnonzero(changed & (surprise > LEAST_SURPRISE))
        ranks = ranks[np.argsort(-surprise[ranks], kind="stable")]
        marks[now.rows[_too_many(ranks, surprise[ranks], sign * now.mirror / spread, released)]] = True
    return marks


def _spread(changes: Floats) -> float:
    return max(float(np.median(np.abs(changes))) if len(changes) else 0, _LEAST_SPREAD)


def _surprises(column: str, movements: Mapping[str, Movement], weight: Floats) -> _Surprises | None:
    own = movements[column]
    rows = np.flatnonzero(~np.isnan(own.log_ratio) & (weight > 0))
    if len(rows) < FEWEST_UNITS:
        return None
    rows = rows[np.argsort(-np.abs(weight * own.earlier)[rows], kind="stable")]
    others = [other.log_ratio for name, other in movements.items() if name != column]
    residual = _unaccounted(own.log_ratio, others, rows)
    size = np.log(np.abs(own.earlier[rows]))
    size -= np.median(size)
    power, later = _spread_power(residual, size), np.argsort(-np.abs(weight * own.now)[rows], kind="stable")
    mirror = -residual * np.exp(power * (size + own.log_ratio[rows]))
    return _Surprises(rows, residual, residual * np.exp(power * size), mirror[later])


def _unaccounted(change: Floats, others: Sequence[Floats], rows: Ints) -> Floats:
    """Return the residuals of a bisquare regression on the one other column's change that fits best."""
    pool = rows[:: max(len(rows) // _POOL, 1)]
    y, ones = change[pool], np.ones(len(pool))
    scale = max(robust_scale(y, ones, 0), _LEAST_SPREAD)
    best, slope, companion = np.median(np.abs(y)), 0.0, change
    for other in others:
        x = np.nan_to_num(other[pool])
        beta = m_estimate(x[:, np.newaxis], y, ones, np.zeros(1), scale, PSI["bisquare"], 1e-2)[0][0]
        if (left := np.median(np.abs(y - beta * x))) < best:
            best, slope, companion = left, beta, other
    return np.asarray(change[rows] - slope * np.nan_to_num(companion[rows]))


def _spread_power(residual: Floats, size: Floats) -> float:
    """Return the power of size by which changes shrink: at most a half, as for a sum of independent parts."""
    logs, size = np.log(np.abs(residual) + _spread(residual) / 3), size - size.mean()
    return float(np.clip((_SPREAD_WEIGHT * _SPREAD_POWER - size @ logs) / (_SPREAD_WEIGHT + size @ size), 0, 0.5))


def _honest_rate(surprise: Floats, mirror: Floats, released: Sequence[Floats]) -> Floats:
    """Return how often honest changes are beyond each surprise, by the mirror and the released waves together."""
    rate = tail_share(surprise, np.concatenate([mirror, *released]))
    # One accepted upheaval must not blind the test.
    for wave in released if len(released) > 1 else ():
        rate = np.minimum(rate, 2 * tail_share(surprise, np.concatenate([mirror, wave])))
    # Nor does a calm past make a concert of a wave that is turbulent both ways.
    return np.maximum(rate, _share_beyond(surprise, mirror))


def _share_beyond(surprise: Floats, honest: Floats) -> Floats:
    return np.asarray(1 - np.searchsorted(np.sort(honest), surprise) / len(honest))


def tail_share(surprise: Floats, honest: Floats) -> Floats:
    """Return the share of honest changes beyond each surprise. Past the last few, it is a Pareto tail's prediction."""
    n, ordered = len(honest), np.sort(honest[honest > 0])
    counted = (len(ordered) - np.searchsorted(ordered, surprise)) / (n + 1)
    k = int(min(n / 8, 2 * np.sqrt(n), len(ordered) - 1))
    if k < 1:
        return counted + 1 / (n + 1)
    start = ordered[-k - 1]
    # Hill's estimate with a gamma prior, averaged over its posterior.
    exposure = np.log(ordered[-k:] / start).sum() + _TAIL_WEIGHT / _TAIL_INDEX
    tail = (k + 1) / n * (1 + np.log(np.maximum(surprise / start, 1)) / exposure) ** -(k + _TAIL_WEIGHT)
    return np.where(surprise > start, np.maximum(tail, counted), counted + 1 / (n + 1))


def _too_many(ranks: Ints, surprise: Floats, mirror: Floats, released: Sequence[Floats]) -> Ints:
    """Given candidates' ranks by size, the most surprising first, return those of each excess among the largest."""
    found, n, overall = [ranks[:0]], len(mirror), _honest_rate(surprise, mirror, released)
    for largest in np.minimum(2 ** np.arange(1, (n - 1).bit_length() + 1), n):
        inside = np.flatnonzero(ranks < largest)
        counts = np.arange(1, len(inside) + 1)
        # The largest are partly large by luck, and fall back. As many of today's largest have then just risen.
        risen = _share_beyond(surprise[inside], mirror[:largest])
        rate = np.max([overall[inside], risen, tail_share(surprise[inside], mirror[: largest + _PEERS])], axis=0)
        excess = counts >= TIMES_THE_RATE * largest * rate
        chance = special.bdtrc(counts[excess] - 1, largest, rate[excess])
        # If one unit is the best account, it answers for itself.
        if chance.min(initial=1) < LEVEL and (count := counts[excess][chance.argmin()]) > 1:
            found.append(ranks[inside[:count]])
    return np.concatenate(found)
