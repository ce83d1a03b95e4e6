"""Whether a column and its earlier values are of the same units. The errors that are sought must not unlink it."""

import numpy as np
from scipy import special

from ...arrays import Bools, Floats, largest
from .profile import ranks, weighted_correlation

LEAST_AGREEMENT = 0.5
# Without the fifth of units that change most, normal columns that correlate by 0 and by 0.5 do so by 0.4 and 0.8.
TRIMMED, TRIMMED_BY_CHANCE, LEAST_TRIMMED = 0.2, 0.4, 0.8
CORE, CORE_TIMES_CHANCE, CORE_LEVEL = 1 / 3, 2, 1e-3
BEYOND_RANGE = 4
_SURE, _LIKELY = 3, 2
_FEWEST_TO_TRIM = 7


def agreement(now: Floats, earlier: Floats) -> float:
    """Return the rank correlation."""
    ones = np.ones(len(now))
    return weighted_correlation(ranks(now, ones), ranks(earlier, ones), ones)


def ranks_agree(now: Floats, earlier: Floats) -> bool:
    return agreement(now, earlier) >= max(LEAST_AGREEMENT, _beyond_chance(0, len(now), _SURE))


def amounts_agree(now: Floats, expected: Floats, outside: Bools, *, same_ids: bool) -> bool:
    """Allow for gross errors, such as values `outside` the old range. Less is asked if these are the `same_ids`."""
    return _trimmed_agree(now[~outside], expected[~outside], same_ids=same_ids) or _core_agrees(now, expected)


def unheard_of(now: Floats, expected: Floats) -> Bools:
    """Mark the values that are far larger or smaller than any expected, and a first zero or negative one."""
    sizes = np.abs(expected[np.abs(expected) > 0])
    too_small = np.where(now == 0, not (expected == 0).any(), np.abs(now) < sizes.min(initial=np.inf) / BEYOND_RANGE)
    first_negative = (now < 0) & ~(expected < 0).any()
    return np.asarray(too_small | first_negative | (np.abs(now) > BEYOND_RANGE * sizes.max(initial=0)))


def _trimmed_agree(now: Floats, expected: Floats, *, same_ids: bool) -> bool:
    if len(now) < _FEWEST_TO_TRIM:
        return False
    ones = np.ones(len(now))
    moved = np.abs(ranks(now, ones) - ranks(expected, ones))
    kept = largest(-moved, len(now) - round(TRIMMED * len(now)))
    by_chance = _beyond_chance(TRIMMED_BY_CHANCE, len(kept), _LIKELY if same_ids else _SURE)
    return agreement(now[kept], expected[kept]) >= max(LEAST_TRIMMED, by_chance)


def _beyond_chance(correlation: float, n: int, standard_errors: int) -> float:
    return float(np.tanh(np.arctanh(correlation) + standard_errors / np.sqrt(n - 3)))


def _core_agrees(now: Floats, expected: Floats) -> bool:
    """Say whether the steadiest units lie closer to their own last values than to other units'."""
    alike = now * expected > 0
    new, old = np.log(np.abs(now[alike])), np.log(np.abs(expected[alike]))
    distance, ordered = np.abs(new - old), np.sort(old)
    reach = np.quantile(distance, CORE) + 1e-9
    close = int((distance <= reach).sum())
    strangers = (np.searchsorted(ordered, new + reach, "right") - np.searchsorted(ordered, new - reach)).sum() - close
    chance = (strangers + 1) / (len(new) * (len(new) - 1) + 1)
    return bool(
        close >= CORE_TIMES_CHANCE * chance * len(new) and special.bdtrc(close - 1, len(new), chance) < CORE_LEVEL
    )
