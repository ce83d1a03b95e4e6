"""One column against its earlier values: how far each unit has gone.

This is the ratio edit of Hidiroglou and Berthelot (1986), "Statistical editing and imputation for periodic business
surveys": each unit's change is taken about the median change, and its *effect* is that change times a power of its
size. Changes are measured in arcsinh, which is the logarithm for large values and is also defined at zero and below.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from ...arrays import Bools, Floats, Ints, divide
from .pairs import LEAST_MOVE, SURE_JUMP, Pair
from .signs import ordinary_stops_and_starts, takes_both_signs

MOVE_WIDTHS, JUMP_WIDTHS, VOLATILE_WIDTHS = 2, 5, 3
INNER_WIDTHS, TYPICAL_WIDTHS = 5, 2
SIZE_POWER, TIMES_THE_MIRROR = 0.5, 3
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
        coded: Whether the values are codes or small counts. Then only new values count as changes.
        released: Whether the earlier values are from a released wave, and not from a column of this file.
    """

    now: Floats
    earlier: Floats
    expected: Floats
    change: Floats
    step: Ints
    outside: Bools
    coded: bool
    released: bool = True

    @cached_property
    def log_ratio(self) -> Floats:
        """The logarithm of each value over its expected one. It is NaN for a zero, a change of sign or a code."""
        ratio = divide(self.now, self.expected)
        measured = np.isfinite(ratio) & (ratio > 0) & (not self.coded) & self.change.any()
        return np.log(np.where(measured, ratio, np.nan))


def movement_of(pair: Pair) -> Movement:
    """Grade each unit's change, in a column that follows its units."""
    now, both = pair.now, pair.both
    step, change = np.where(both, Step.STEADY, Step.UNKNOWN), np.zeros(len(now))
    # Any code that the earlier wave held is an ordinary answer.
    changed = ~np.isin(now, pair.earlier) if pair.coded else (now != 0) | (pair.earlier != 0)
    active = np.flatnonzero(both & changed)
    small = np.quantile(np.abs(pair.expected[pair.alike]), 0.1) / 10
    new, old, outside = np.arcsinh(now[active] / small), np.arcsinh(pair.expected[active] / small), pair.outside[active]
    change[active] = new - old
    step[active] = np.where(outside, Step.JUMPED, Step.MOVED) if pair.coded else _steps(new, old, outside)
    return Movement(now, pair.earlier, pair.expected, change, step, pair.outside, pair.coded)


def out_of_range(pair: Pair) -> Movement:
    """In a column that does not follow its units, a value jumps only by leaving the last wave's range.

    A long tail often sets a new record, so those are left to the tests of a tail. A narrow column does not.
    """
    held = pair.held
    least, most = np.nanmin(held), np.nanmax(held)
    record = ((pair.now > most) & (most > 0)) | ((pair.now < least) & (least < 0))
    jumped = pair.outside & ~record
    if pair.narrow and least >= 0:
        jumped |= pair.both & ((pair.now > LEAST_MOVE * most) | (pair.now < least / LEAST_MOVE))
    step = np.where(jumped, Step.JUMPED, Step.UNKNOWN)
    return Movement(pair.now, pair.earlier, pair.expected, np.zeros(len(step)), step, pair.outside, pair.coded)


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

    # However volatile the panel, a value does not vouch for one that is four times as large.
    grown = (new > old.max()) | ((np.abs(new) > np.abs(old)) & (old != 0))
    moved = size > np.where(grown, np.minimum(move, fourfold), move)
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
