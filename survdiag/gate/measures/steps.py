"""One column against its earlier values: how far each unit has gone.

This is the ratio edit of Hidiroglou and Berthelot (1986), "Statistical editing and imputation for periodic business
surveys": each unit's change is taken about the median change, and its *effect* is that change times a power of its
size. Changes are measured in arcsinh, which is the logarithm for large values and is also defined at zero and below.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Bools, Floats, Ints, divide
from ...columns import has_few_values
from .agreement import amounts_agree, ranks_agree, unheard_of
from .signs import ordinary_stops_and_starts, takes_both_signs

FEWEST_UNITS = 10
LEAST_MOVE, SURE_JUMP = 1.5, 4.0
MOVE_WIDTHS, JUMP_WIDTHS, VOLATILE_WIDTHS = 2, 5, 3
INNER_WIDTHS, TYPICAL_WIDTHS = 5, 2
SIZE_POWER, TIMES_THE_MIRROR = 0.5, 3
_GOOD_PART = 0.2
_TOP_CLASS = 40


class Step(IntEnum):
    """How a value has changed since the last wave."""

    UNKNOWN = 0
    STEADY = 1
    MOVED = 2
    IN_CONCERT = 3
    JUMPED = 4


@dataclass(frozen=True)
class Movement:
    """One column against its earlier values, for every row of the file.

    Attributes:
        expected: The earlier value, grown as the median unit has.
        change: The change about the median's. For large values it is a log ratio.
        outside: The values that are unheard of in the earlier wave.
        released: Whether the earlier values are from a released wave, and not from a column of this file.
    """

    now: Floats
    earlier: Floats
    expected: Floats
    change: Floats
    step: Ints
    outside: Bools
    released: bool = True

    @cached_property
    def log_ratio(self) -> Floats:
        """The logarithm of each value over its expected one. It is NaN for a zero, a change of sign or a code."""
        ratio = divide(self.now, self.expected)
        measured = np.isfinite(ratio) & (ratio > 0) & self.change.any()
        return np.log(np.where(measured, ratio, np.nan))


def movement_of(now: Floats, earlier: Floats, departed: ArrayLike = (), *, same_ids: bool = False) -> Movement | None:
    """Compare a column with its earlier values. Return None if the two are not plainly of the same units.

    `departed` are the earlier values of the units that have left.
    """
    both = np.isfinite(now + earlier)
    alike = both & (now * earlier > 0)
    if both.sum() < FEWEST_UNITS or not alike.any():
        return None
    agree = ranks_agree(now[both], earlier[both])
    step, change = np.where(both, Step.STEADY, Step.UNKNOWN), np.zeros(len(now))
    if has_few_values(earlier[both]):
        step[both & ~np.isin(now, earlier)] = Step.MOVED
        return Movement(now, earlier, earlier, change, step, np.zeros_like(both)) if agree else None

    growth = _growth(now[alike] / earlier[alike])
    expected, outside = earlier * growth, both & unheard_of(now, np.append(earlier, departed) * growth)
    if not agree and not amounts_agree(now[both], expected[both], outside[both], same_ids=same_ids):
        return None
    small = np.quantile(np.abs(expected[alike]), 0.1) / 10
    active = np.flatnonzero(both & ((now != 0) | (earlier != 0)))
    new, old = np.arcsinh(now[active] / small), np.arcsinh(expected[active] / small)
    change[active] = new - old
    step[active] = _steps(new, old, outside[active])
    return Movement(now, earlier, expected, change, step, outside)


def _growth(ratios: Floats) -> float:
    """Return the median ratio. If many units leapt and a good part did not, that part shows the honest change."""
    median, sizes = float(np.median(ratios)), np.abs(np.log(ratios))
    modest: Bools = sizes < np.log(LEAST_MOVE)
    leapt = abs(np.log(median)) > np.log(2) or np.mean(sizes > np.log(SURE_JUMP)) > _GOOD_PART
    return float(np.median(ratios[modest])) if leapt and modest.mean() > _GOOD_PART else median


def _steps(new: Floats, old: Floats, outside: Bools) -> Ints:
    """Grade each change. `outside` marks the values that are unheard of."""
    size, fourfold = np.abs(new - old), np.log(SURE_JUMP)
    classes, held_to = _size_classes(new, old)
    width, inner, typical = np.array([_widths(new[units], old[units]) for units in classes])[held_to].T
    # Spikes and their returns, or values that changed places, set a width. They must not make a leap look steady.
    inner = np.where(new * old > 0, np.minimum(inner, TYPICAL_WIDTHS * typical), inner)
    cap = np.maximum(INNER_WIDTHS * inner, fourfold)
    move = np.clip(MOVE_WIDTHS * width, np.log(LEAST_MOVE), cap)

    # Where honest units change fourfold, the ratio alone must be larger, or the value must stand out.
    volatile, stands_out = move > fourfold, outside | _unmatched(new, old, held_to)
    calm_limit = np.maximum(move, np.minimum(JUMP_WIDTHS * width, fourfold))
    volatile_limit = np.where(stands_out, fourfold, np.minimum(VOLATILE_WIDTHS * width, cap))
    jumped = size > np.where(volatile, volatile_limit, calm_limit)
    jumped &= outside | ~ordinary_stops_and_starts(new, old)
    if takes_both_signs(new, old):
        jumped &= stands_out | (new == 0)

    # No wave vouches for what it never held.
    moved = size > np.where(new > old.max(), np.minimum(move, fourfold), move)
    return np.select([jumped, moved], [Step.JUMPED, Step.MOVED], Step.STEADY)


def _unmatched(new: Floats, old: Floats, held_to: Ints) -> Bools:
    """Mark the effects that far exceed every effect the other way, among units of the same class or a lower one."""
    larger = np.maximum(np.abs(new), np.abs(old))
    effect = (new - old) * np.exp(SIZE_POWER * (larger - larger.max()))
    peers = [effect[held_to >= number] for number in range(held_to.max() + 1)]
    fall, rise = np.array([(-effects.min(initial=0), effects.max(initial=0)) for effects in peers])[held_to].T
    return np.asarray(np.abs(effect) > TIMES_THE_MIRROR * np.where(effect > 0, fall, rise))


def _size_classes(new: Floats, old: Floats) -> tuple[list[Ints], Ints]:
    """Return the units that make up each class of size, and the class that each unit is held to."""
    size = (np.abs(new) + np.abs(old)) / 2
    # The largest units are the steadiest, and matter most. So classes double in size from the top.
    ends = _TOP_CLASS * (2 ** np.arange(1, 30) - 1)
    classes = np.split(np.argsort(-size, kind="stable"), ends[ends <= len(size) - _TOP_CLASS])
    # A unit is held to the class of the larger of its two values, since that is what it can do to a total.
    floors = np.array([size[units[-1]] for units in classes])
    return classes, np.searchsorted(-floors, -np.maximum(np.abs(new), np.abs(old)))


def _widths(new: Floats, old: Floats) -> tuple[float, float, float]:
    """Return the nearer of the changes' 2.5% and 97.5% points, of their 10% and 90% points, and their median size.

    Honest values move both ways, and most errors move them one way. So those do not widen the first two, even in many
    units. The last withstands errors both ways, and is of the values that keep their sign.
    """
    width, inner = np.abs(np.quantile(new - old, [[0.025, 0.975], [0.1, 0.9]])).min(axis=1)
    sizes = np.abs(new - old)[new * old > 0]
    return width, inner, float(np.median(sizes)) if len(sizes) else np.inf
