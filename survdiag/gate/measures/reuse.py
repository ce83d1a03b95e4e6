"""Ids that have passed to other units, whose changes are no changes at all."""

from dataclasses import replace

import numpy as np

from ...arrays import Bools, any_of, largest
from .pairs import LEAST_MOVE, SURE_JUMP
from .slips import near_power_of_ten
from .steps import Movement, Step

REUSED_SHARE = 0.05
_COMPARABLE = 3
_LEADERS, _LEADERS_EXCHANGED, _FEWEST_EXCHANGED = 40, 0.1, 3


def without_reused_ids(movements: dict[str, Movement]) -> dict[str, Movement]:
    """Read the columns together. One that jumps alone is suspect. If all do, the id stands for another unit."""
    if all(map(_leaders_exchanged, movements.values())):
        return {name: _only_the_steady(movement) for name, movement in movements.items()}
    if len(movements) < 2:
        return movements
    steps = np.array([movement.step for movement in movements.values()])
    changes = np.array([movement.change for movement in movements.values()])
    linked = (steps > Step.UNKNOWN).all(axis=0)
    replaced = np.isin(steps, [Step.MOVED, Step.JUMPED]).all(axis=0)
    one_slip = near_power_of_ten(changes).all(axis=0) & (np.ptp(changes, axis=0) < np.log(LEAST_MOVE))
    # Another unit of the same population would not lie far beyond all of last wave's.
    unlike_any = any_of(map(_beyond_the_last_wave, movements.values()), steps.shape[1])
    replaced &= ~one_slip & ~unlike_any
    # Where many ids have changed hands, some newcomers resemble the last holder in all columns but one.
    often = replaced.sum() > REUSED_SHARE * linked.sum()
    # Where few have, a modest move in one column is no reason to overlook a leap in another.
    replaced &= often | (np.abs(changes).min(axis=0) > np.abs(changes).max(axis=0) / _COMPARABLE)
    for place, change in enumerate(changes):
        followed = (np.delete(changes, place, axis=0) * np.sign(change)).max(axis=0) > np.abs(change) / 2
        steps[place, (steps[place] > Step.MOVED) & (followed | (often & ~unlike_any)) & ~one_slip] = Step.MOVED
    steps[:, replaced] = Step.UNKNOWN
    return {name: replace(movement, step=step) for (name, movement), step in zip(movements.items(), steps, strict=True)}


def _only_the_steady(movement: Movement) -> Movement:
    newcomer = (movement.step > Step.STEADY) & ~_beyond_the_last_wave(movement)
    return replace(movement, step=np.where(newcomer, Step.UNKNOWN, movement.step))


def _beyond_the_last_wave(movement: Movement) -> Bools:
    """Mark the linked values that are twice the last wave's largest, or otherwise outside its range."""
    sizes = np.nan_to_num(np.abs(movement.expected))
    above = sizes * np.exp(np.minimum(movement.change, 100)) > 2 * sizes.max()
    return np.asarray(above | movement.outside)


def _leaders_exchanged(movement: Movement) -> bool:
    """Say whether many of the largest units came from far below, and as many went there. An error goes one way.

    Units that stop and start are still the same units.
    """
    linked = np.flatnonzero((movement.step > Step.UNKNOWN) & (movement.now * movement.earlier > 0))
    count = min(_LEADERS, len(linked) // 4)
    leapt = [
        (sign * movement.change[linked[largest(np.abs(values[linked]), count)]] > np.log(SURE_JUMP)).sum()
        for sign, values in ((1, movement.now), (-1, movement.earlier))
    ]
    return bool(min(leapt) >= max(_LEADERS_EXCHANGED * count, _FEWEST_EXCHANGED))
