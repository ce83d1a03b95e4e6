"""Linking units to their own values in released waves, and reading each change beside the other columns and waves."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from ...arrays import Bools, Floats, Ints, divide
from ...columns import as_numbers, has_few_values, is_number
from ...design.sample import Sample
from ..rules import GateRules
from .agreement import agreement
from .concert import in_concert
from .profile import Entry, Statistic, correlation, share
from .reuse import without_reused_ids
from .steps import FEWEST_UNITS, Movement, Step, movement_of

WEIGHT_MOVE = 3.0


@dataclass(frozen=True)
class Linkage:
    """The movement of each column that follows its units from wave to wave.

    Attributes:
        since_last: Each column's movement since the last wave, before other columns and waves are read.
        common: The number of ids that the last wave has too.
        by_id: Whether those ids stand for the same units.
        reweighted: The rows whose weight has changed three times as much as the median row's.
    """

    movements: dict[str, Movement]
    since_last: dict[str, Movement]
    common: int
    by_id: bool
    reweighted: Bools


def link(
    sample: Sample, columns: Sequence[str], waves: Sequence[tuple[pd.DataFrame, Floats]], rules: GateRules
) -> Linkage:
    """Link a file to the values and weights of released waves, latest first, and to its own `previous` columns."""
    frame = sample.frame
    places = [values.index.get_indexer(sample.unit_ids) for values, _ in waves]
    now = {name: as_numbers(frame[name]) for name in columns}
    earlier = [
        {name: _aligned(as_numbers(values[name]), place) for name in now if name in values and is_number(values[name])}
        for (values, _), place in zip(waves, places, strict=True)
    ]
    departed = [
        {name: np.delete(as_numbers(values[name]), place[place >= 0]) for name in linked}
        for (values, _), place, linked in zip(waves, places, earlier, strict=True)
    ]
    latest, *older = [_movements(now, *wave) for wave in zip(earlier, departed, strict=True)] or [{}]
    past = [_movements(*pair, {}) for pair in pairwise(earlier)]
    movements = {
        name: _over_waves(movement, [wave[name] for wave in older if name in wave])
        for name, movement in _judged(latest, past, sample.weight).items()
    }
    by_id, reweighted = bool(movements), np.zeros(len(frame), dtype=bool)
    if by_id:
        movements = without_reused_ids(movements)
        reweighted = _reweighted(sample.weight, _aligned(waves[0][1], places[0]))
    last_period = {name: as_numbers(frame[source]) for name, source in rules.previous.items() if name not in movements}
    own = _movements({name: as_numbers(frame[name]) for name in last_period}, last_period, {})
    movements |= {name: replace(movement, released=False) for name, movement in _judged(own, [], sample.weight).items()}
    for name, movement in movements.items():
        declared = np.isin(as_numbers(frame[name]), rules.declared_values(name))
        movement.step[declared & (movement.step > Step.STEADY)] = Step.UNKNOWN
    common = int((places[0] >= 0).sum()) if places else 0
    return Linkage(movements, latest, common, by_id, reweighted)


def _movements(
    now: Mapping[str, Floats], earlier: Mapping[str, Floats], departed: Mapping[str, Floats]
) -> dict[str, Movement]:
    """Compare the columns that follow their units. One that plainly does vouches for the ids in the others."""
    values = {name: (now[name], earlier[name], departed.get(name, ())) for name in now if name in earlier}
    found = {name: movement_of(*values[name]) for name in values}
    if any(found.values()):
        found = {name: own or movement_of(*values[name], same_ids=True) for name, own in found.items()}
    return {name: movement for name, movement in found.items() if movement}


def _judged(
    latest: Mapping[str, Movement], past: Sequence[Mapping[str, Movement]], weight: Floats
) -> dict[str, Movement]:
    """Mark the changes in concert, which are judged by those that the released waves made."""
    judged = {}
    for name, movement in latest.items():
        step = movement.step.copy()
        step[in_concert(name, latest, past, weight) & (step != Step.JUMPED)] = Step.IN_CONCERT
        judged[name] = replace(movement, step=step)
    return judged


def _aligned(values: Floats, places: Ints) -> Floats:
    return np.where(places >= 0, values[places], np.nan)


def _reweighted(now: Floats, earlier: Floats) -> Bools:
    both = (now > 0) & (earlier > 0)
    change = np.log(np.where(both, divide(now, earlier), 1))
    usual = np.median(change[both]) if both.any() else 0
    return np.asarray(both & (np.abs(change - usual) > np.log(WEIGHT_MOVE)))


def panel_statistics(sample: Sample, columns: Sequence[str], last: pd.DataFrame, linkage: Linkage) -> Iterator[Entry]:
    """Say how closely each column follows the last wave. A column that is stale, or merged wrongly, shows here."""
    places = last.index.get_indexer(sample.unit_ids)
    for name in (name for name in columns if name in last and is_number(last[name])):
        now, earlier = as_numbers(sample.frame[name]), _aligned(as_numbers(last[name]), places)
        if (n := (both := np.isfinite(now + earlier)).sum()) >= FEWEST_UNITS:
            yield correlation(Statistic.AGREEMENT, name, "", agreement(now[both], earlier[both]), n, n)
            yield share(Statistic.UNCHANGED, name, "", (now == earlier)[both], np.ones(n), 1.0)
            if name in linkage.since_last and not has_few_values(earlier[both]):
                yield from _growth_of_total(name, linkage.since_last[name], both, sample.weight)


def _growth_of_total(name: str, movement: Movement, both: Bools, weight: Floats) -> Iterator[Entry]:
    """The units' changes are paired, so this error is far below a level's. Units that jumped answer for themselves."""
    counted = weight * (movement.step != Step.JUMPED)
    now, earlier = ((counted * np.abs(values))[both] for values in (movement.now, movement.earlier))
    if now.sum() > 0 and earlier.sum() > 0:
        influence = now / now.sum() - earlier / earlier.sum()
        yield Entry(Statistic.GROWTH, name, "", np.log(now.sum() / earlier.sum()), influence @ influence, len(now))


def _over_waves(last: Movement, older: Sequence[Movement]) -> Movement:
    """Hold a unit that missed the last wave to its latest value. A value that returns to an older one is steady."""
    for movement in older:
        missed = last.step == Step.UNKNOWN
        # Over a longer gap units move further, so being steady against it is not enough.
        returned = (movement.step == Step.STEADY) & (np.abs(movement.change) < np.abs(last.change) / 2)
        last = Movement(
            last.now,
            np.where(missed, movement.earlier, last.earlier),
            np.where(missed, movement.expected, last.expected),
            np.where(missed, movement.change, last.change),
            np.where(missed | returned, movement.step, last.step),
            np.where(missed, movement.outside, last.outside),
        )
    return last
