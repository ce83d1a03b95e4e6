"""Linking units to their own earlier values, and telling an ordinary move from a jump.

This is the ratio edit of Hidiroglou and Berthelot (1986), "Statistical editing and imputation for periodic business
surveys": each unit's change is taken about the median change. Their weighting by size is left to the impact, and
changes are measured in arcsinh, which is the logarithm for large values and is also defined at zero and below.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
import pandas as pd

from ...arrays import Bools, Floats, Ints, any_of, divide
from ...columns import as_numbers, has_few_values, is_number
from ...design.sample import Sample
from ..rules import GateRules
from .concert import in_concert
from .profile import Entry, Statistic, correlation, ranks, share, weighted_correlation
from .slips import near_power_of_ten

FEWEST_UNITS = 10
LEAST_AGREEMENT = 0.5
LEAST_MOVE, SURE_JUMP = 1.5, 5.0
MOVE_WIDTHS, JUMP_WIDTHS = 2, 5
WEIGHT_MOVE = 3.0
REUSED_SHARE = 0.05
_GOOD_PART = 0.2
_TOP_CLASS = 40


class Step(IntEnum):
    """How a value has changed since the last wave."""

    UNKNOWN = 0
    STEADY = 1
    MOVED = 2
    JUMPED = 3


@dataclass(frozen=True)
class Movement:
    """One column against its earlier values, for every row of the file.

    Attributes:
        expected: The earlier value, grown as the median unit has.
        change: The change about the median's. For large values it is a log ratio.
        released: Whether the earlier values are from a released wave, and not from a column of this file.
    """

    earlier: Floats
    expected: Floats
    change: Floats
    step: Ints
    released: bool = True


@dataclass(frozen=True)
class Linkage:
    """The movement of each column that follows its units from wave to wave.

    Attributes:
        common: The number of ids that the last wave has too.
        by_id: Whether those ids stand for the same units.
        reweighted: The rows whose weight has changed three times as much as the median row's.
    """

    movements: dict[str, Movement]
    common: int
    by_id: bool
    reweighted: Bools


def link(
    sample: Sample, columns: Sequence[str], waves: Sequence[tuple[pd.DataFrame, Floats]], rules: GateRules
) -> Linkage:
    """Link a file to the values and weights of released waves, latest first, and to its own `previous` columns."""
    frame, movements = sample.frame, dict[str, Movement]()
    places = [values.index.get_indexer(sample.unit_ids) for values, _ in waves]
    for name in columns:
        now = as_numbers(frame[name])
        found = [
            _movement(now, _aligned(as_numbers(values[name]), place))
            for (values, _), place in zip(waves, places, strict=True)
            if name in values and is_number(values[name])
        ]
        if found and found[0] is not None:
            movements[name] = _over_waves(found[0], [movement for movement in found[1:] if movement])
    by_id, reweighted = bool(movements), np.zeros(len(frame), dtype=bool)
    if by_id:
        movements = _without_reused_ids(movements)
        reweighted = _reweighted(sample.weight, _aligned(waves[0][1], places[0]))
    for name, source in rules.previous.items():
        if name not in movements and (movement := _movement(as_numbers(frame[name]), as_numbers(frame[source]))):
            movements[name] = replace(movement, released=False)
    for name, movement in movements.items():
        declared = np.isin(as_numbers(frame[name]), rules.declared_values(name))
        movement.step[declared & (movement.step > Step.STEADY)] = Step.UNKNOWN
    common = int((places[0] >= 0).sum()) if places else 0
    return Linkage(movements, common, by_id, reweighted)


def _aligned(values: Floats, places: Ints) -> Floats:
    return np.where(places >= 0, values[places], np.nan)


def _reweighted(now: Floats, earlier: Floats) -> Bools:
    both = (now > 0) & (earlier > 0)
    change = np.log(np.where(both, divide(now, earlier), 1))
    usual = np.median(change[both]) if both.any() else 0
    return np.asarray(both & (np.abs(change - usual) > np.log(WEIGHT_MOVE)))


def _movement(now: Floats, earlier: Floats) -> Movement | None:
    """Compare a column with its earlier values. Return None if the two are not plainly of the same units."""
    both = np.isfinite(now + earlier)
    alike = both & (now * earlier > 0)
    if both.sum() < FEWEST_UNITS or not alike.any():
        return None
    if _agreement(now[both], earlier[both]) < max(LEAST_AGREEMENT, np.tanh(3 / np.sqrt(both.sum() - 3))):
        return None
    step, change = np.where(both, Step.STEADY, Step.UNKNOWN), np.zeros(len(now))
    if has_few_values(earlier[both]):
        step[both & ~np.isin(now, earlier)] = Step.MOVED
        return Movement(earlier, earlier, change, step)

    expected = earlier * _growth(now[alike] / earlier[alike])
    small = np.quantile(np.abs(expected[alike]), 0.1) / 10
    active = np.flatnonzero(both & ((now != 0) | (earlier != 0)))
    new, old = np.arcsinh(now[active] / small), np.arcsinh(expected[active] / small)
    change[active] = new - old
    width = _widths(new, old)
    move = np.maximum(MOVE_WIDTHS * width, np.log(LEAST_MOVE))
    jump = np.maximum(move, np.minimum(JUMP_WIDTHS * width, np.log(SURE_JUMP)))
    size = np.abs(new - old)
    step[active] = np.select([size > jump, size > move], [Step.JUMPED, Step.MOVED], Step.STEADY)
    # Values that turn zero or negative have no mirror image.
    step[np.flatnonzero(alike)[in_concert(change[alike], np.abs(earlier[alike]), np.log(LEAST_MOVE))]] = Step.JUMPED
    return Movement(earlier, expected, change, step)


def _growth(ratios: Floats) -> float:
    """Return the median ratio. If most units leapt and a good part did not, that part shows the honest change."""
    median, modest = float(np.median(ratios)), np.abs(np.log(ratios)) < np.log(LEAST_MOVE)
    leapt = abs(np.log(median)) > np.log(2) and modest.mean() > _GOOD_PART
    return float(np.median(ratios[modest])) if leapt else median


def _agreement(now: Floats, earlier: Floats) -> float:
    ones = np.ones(len(now))
    return weighted_correlation(ranks(now, ones), ranks(earlier, ones), ones)


def panel_statistics(sample: Sample, columns: Sequence[str], last: pd.DataFrame) -> Iterator[Entry]:
    """Say how closely each column follows the last wave. A column that is stale, or merged wrongly, shows here."""
    places = last.index.get_indexer(sample.unit_ids)
    for name in (name for name in columns if name in last and is_number(last[name])):
        now, earlier = as_numbers(sample.frame[name]), _aligned(as_numbers(last[name]), places)
        if (n := (both := np.isfinite(now + earlier)).sum()) >= FEWEST_UNITS:
            yield correlation(Statistic.AGREEMENT, name, "", _agreement(now[both], earlier[both]), n, n)
            yield share(Statistic.UNCHANGED, name, "", (now == earlier)[both], np.ones(n), 1.0)
            yield from _growth_of_total(name, now[both], earlier[both], sample.weight[both])


def _growth_of_total(name: str, now: Floats, earlier: Floats, weight: Floats) -> Iterator[Entry]:
    """The units' changes are paired, so this error is far below a level's. Units that jumped answer for themselves."""
    if (movement := _movement(now, earlier)) is None or has_few_values(earlier):
        return
    now, earlier = (np.where(movement.step == Step.JUMPED, 0, weight * np.abs(values)) for values in (now, earlier))
    if now.sum() > 0 and earlier.sum() > 0:
        influence = now / now.sum() - earlier / earlier.sum()
        yield Entry(Statistic.GROWTH, name, "", np.log(now.sum() / earlier.sum()), influence @ influence, len(now))


def _widths(new: Floats, old: Floats) -> Floats:
    """Return, for each unit, how far honest units of its size move: the nearer of the 2.5% and 97.5% points.

    Honest values move both ways, and an error moves them one way. So errors in many units do not widen this.
    """
    size = (np.abs(new) + np.abs(old)) / 2
    # The largest units are the steadiest, and matter most. So classes double in size from the top.
    ends = _TOP_CLASS * (2 ** np.arange(1, 30) - 1)
    classes = np.split(np.argsort(-size, kind="stable"), ends[ends <= len(size) - _TOP_CLASS])
    widths = np.array([np.abs(np.quantile((new - old)[units], [0.025, 0.975])).min() for units in classes])
    # A unit is held to the class of the larger of its two values, since that is what it can do to a total.
    floors = np.array([size[units[-1]] for units in classes])
    return np.asarray(widths[np.searchsorted(-floors, -np.maximum(np.abs(new), np.abs(old)))])


def _over_waves(last: Movement, older: Sequence[Movement]) -> Movement:
    """Hold a unit that missed the last wave to its latest value. A value that returns to an older one is steady."""
    for movement in older:
        missed = last.step == Step.UNKNOWN
        # Over a longer gap units move further, so being steady against it is not enough.
        returned = (movement.step == Step.STEADY) & (np.abs(movement.change) < np.abs(last.change) / 2)
        last = Movement(
            np.where(missed, movement.earlier, last.earlier),
            np.where(missed, movement.expected, last.expected),
            np.where(missed, movement.change, last.change),
            np.where(missed | returned, movement.step, last.step),
        )
    return last


def _beyond_the_last_wave(movement: Movement) -> Bools:
    sizes = np.nan_to_num(np.abs(movement.expected))
    return np.asarray(sizes * np.exp(np.minimum(movement.change, 100)) > 2 * sizes.max())


def _without_reused_ids(movements: dict[str, Movement]) -> dict[str, Movement]:
    """Read the columns together. One that jumps alone is suspect. If all do, the id stands for another unit."""
    if len(movements) < 2:
        return movements
    steps = np.array([movement.step for movement in movements.values()])
    changes = np.array([movement.change for movement in movements.values()])
    linked = (steps > Step.UNKNOWN).all(axis=0)
    replaced = (steps > Step.STEADY).all(axis=0)
    one_slip = near_power_of_ten(changes).all(axis=0) & (np.ptp(changes, axis=0) < np.log(LEAST_MOVE))
    # Another unit of the same population would not lie far beyond all of last wave's.
    unlike_any = any_of(map(_beyond_the_last_wave, movements.values()), steps.shape[1])
    replaced &= ~one_slip & ~unlike_any
    # Where many ids have changed hands, some newcomers resemble the last holder in all columns but one.
    often = replaced.sum() > REUSED_SHARE * linked.sum()
    for place, change in enumerate(changes):
        followed = (np.delete(changes, place, axis=0) * np.sign(change)).max(axis=0) > np.abs(change) / 2
        steps[place, (steps[place] == Step.JUMPED) & (followed | (often & ~unlike_any)) & ~one_slip] = Step.MOVED
    steps[:, replaced] = Step.UNKNOWN
    return {name: replace(movement, step=step) for (name, movement), step in zip(movements.items(), steps, strict=True)}
