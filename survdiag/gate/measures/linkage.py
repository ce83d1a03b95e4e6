"""Linking units to their own values in released waves, and reading each change beside the other columns and waves."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from ...arrays import Bools, Floats, Ints
from ...columns import as_codes, as_numbers, is_number
from ...design.sample import Sample
from ..rules import GateRules
from .churn import moves_as_before, steps_after_churn
from .concert import in_concert
from .pairs import FEWEST_UNITS, Pair
from .profile import Entry, Statistic, correlation, share
from .reuse import without_reused_ids
from .seasons import WAVES_A_YEAR, as_a_year_ago
from .steps import Movement, Step, movement_of, out_of_range

RECENT_WAVES = 3
AGES_LINKED = frozenset(range(RECENT_WAVES)) | {age for year in WAVES_A_YEAR for age in (year - 1, year)}


@dataclass(frozen=True)
class Linkage:
    """The movement of each column that follows its units from wave to wave.

    Attributes:
        loose: The other columns of a linked file, in which only values that leave the range are graded.
        pairs: Each column beside its values in the last wave.
        since_last: Each column's movement since the last wave, before other columns and waves are read.
        common: The number of ids that the last wave has too.
        by_id: Whether those ids stand for the same units.
        restless: The columns in which about as many units have moved as in the released waves.
        last_weight: Each row's weight in the last wave, grown as the median row's has. It is NaN if there is none.
    """

    movements: dict[str, Movement]
    loose: dict[str, Movement]
    pairs: dict[str, Pair]
    since_last: dict[str, Movement]
    common: int
    by_id: bool
    restless: frozenset[str]
    last_weight: Floats


def link(
    sample: Sample, columns: Sequence[str], released: Mapping[int, tuple[pd.DataFrame, Floats]], rules: GateRules
) -> Linkage:
    """Link a file to its own `previous` columns, and to released values and weights. The last wave's age is 0."""
    frame, waves = sample.frame, [released[age] for age in range(RECENT_WAVES) if age in released]
    places = [values.index.get_indexer(sample.unit_ids) for values, _ in waves]
    now = {name: as_numbers(frame[name]) for name in columns}
    pairs = [_pairs(now, values, place) for (values, _), place in zip(waves, places, strict=True)] or [{}]
    latest, *older = map(_movements, pairs)
    past = [
        _movements({name: Pair(pair.earlier, before[name].earlier) for name, pair in after.items() if name in before})
        for after, before in pairwise(pairs)
    ]
    movements = {
        name: _over_waves(movement, _of_column(name, older))
        for name, movement in _judged(latest, past, sample.weight).items()
    }
    for year in (year for year in WAVES_A_YEAR if {year - 1, year} <= set(released)):
        movements = _in_season(movements, sample.unit_ids, released[year - 1][0], released[year][0])
    by_id, last_weight = bool(movements), np.full(len(frame), np.nan)
    if by_id:
        movements = without_reused_ids(movements)
        last_weight = _grown(sample.weight, _aligned(waves[0][1], places[0]))
    last_period = {name: source for name, source in rules.previous.items() if name not in movements}
    own = _movements({name: Pair(as_numbers(frame[name]), as_numbers(frame[old])) for name, old in last_period.items()})
    movements |= {name: replace(movement, released=False) for name, movement in _judged(own, [], sample.weight).items()}
    loose = {
        name: out_of_range(pair)
        for name, pair in pairs[0].items()
        if by_id and pair.comparable and name not in movements
    }
    for name, movement in (movements | loose).items():
        declared = np.isin(movement.now, rules.declared_values(name))
        movement.step[declared & (movement.step > Step.STEADY)] = Step.UNKNOWN
    restless = frozenset(name for name in latest if moves_as_before(latest[name], _of_column(name, past)))
    common = int((places[0] >= 0).sum()) if places else 0
    return Linkage(movements, loose, pairs[0], latest, common, by_id, restless, last_weight)


def _pairs(now: Mapping[str, Floats], released: pd.DataFrame, places: Ints) -> dict[str, Pair]:
    return {
        name: Pair(now[name], _aligned(values, places), np.delete(values, places[places >= 0]))
        for name, values in _numbers(now, released).items()
    }


def _movements(pairs: Mapping[str, Pair]) -> dict[str, Movement]:
    """Compare the columns that follow their units. One that plainly does vouches for the ids in the others."""
    same_ids = any(pair.plainly_linked for pair in pairs.values())
    return {name: movement_of(pair) for name, pair in pairs.items() if same_ids and pair.likely_linked}


def _of_column(name: str, waves: Sequence[Mapping[str, Movement]]) -> list[Movement]:
    return [wave[name] for wave in waves if name in wave]


def _judged(
    latest: Mapping[str, Movement], past: Sequence[Mapping[str, Movement]], weight: Floats
) -> dict[str, Movement]:
    """Excuse ordinary churn, and mark the changes in concert. Both are judged by the changes of released waves."""
    judged = {}
    for name, movement in latest.items():
        step = steps_after_churn(movement, _of_column(name, past))
        step[in_concert(name, latest, past, weight) & (step != Step.JUMPED)] = Step.IN_CONCERT
        judged[name] = replace(movement, step=step)
    return judged


def _in_season(
    movements: dict[str, Movement], ids: pd.Index, year_ago: pd.DataFrame, wave_before: pd.DataFrame
) -> dict[str, Movement]:
    """A value that changes as it did a year ago is steady."""
    then = _earlier(movements, year_ago, year_ago.index.get_indexer(ids))
    for name, pair in _pairs(then, wave_before, wave_before.index.get_indexer(ids)).items():
        movement = movements[name]
        step = np.where(as_a_year_ago(movement.log_ratio, pair), Step.STEADY, movement.step)
        movements = movements | {name: replace(movement, step=step)}
    return movements


def _earlier(names: Iterable[str], released: pd.DataFrame, places: Ints) -> dict[str, Floats]:
    return {name: _aligned(values, places) for name, values in _numbers(names, released).items()}


def _numbers(names: Iterable[str], released: pd.DataFrame) -> dict[str, Floats]:
    return {name: as_numbers(released[name]) for name in names if name in released and is_number(released[name])}


def _aligned(values: Floats, places: Ints) -> Floats:
    return np.where(places >= 0, values[places], np.nan)


def _grown(now: Floats, earlier: Floats) -> Floats:
    both = (now > 0) & (earlier > 0)
    growth = np.exp(np.median(np.log(now[both] / earlier[both]))) if both.any() else 1
    return np.where(both, growth * earlier, np.nan)


def panel_statistics(linkage: Linkage, weight: Floats) -> Iterator[Entry]:
    """Say how closely each column follows the last wave. A column that is stale, or merged wrongly, shows here."""
    for name, pair in linkage.pairs.items():
        if (n := int(pair.both.sum())) >= FEWEST_UNITS:
            yield correlation(Statistic.AGREEMENT, name, "", pair.agreement, n, n)
            yield share(Statistic.UNCHANGED, name, "", (pair.now == pair.earlier)[pair.both], np.ones(n), 1.0)
            if name in linkage.since_last and not pair.coded:
                yield from _growth_of_total(name, linkage.since_last[name], pair.both, weight)


def reclassifications(sample: Sample, labels: Iterable[str], released: pd.DataFrame) -> Iterator[Entry]:
    """Give the share of linked units whose label has changed. A register that is merged wrongly shows here."""
    places = released.index.get_indexer(sample.unit_ids)
    for name in (name for name in labels if name in released):
        (now, names), (earlier, old_names) = as_codes(sample.frame[name]), as_codes(released[name])
        both = (places >= 0) & (now >= 0) & (earlier[places] >= 0)
        if (n := int(both.sum())) >= FEWEST_UNITS:
            changed = pd.Index(old_names).get_indexer(pd.Index(names))[now[both]] != earlier[places[both]]
            yield share(Statistic.RECLASSIFIED, name, "", changed, np.ones(n), 1.0)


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
        last = replace(
            last,
            earlier=np.where(missed, movement.earlier, last.earlier),
            expected=np.where(missed, movement.expected, last.expected),
            change=np.where(missed, movement.change, last.change),
            step=np.where(missed | returned, movement.step, last.step),
            outside=np.where(missed, movement.outside, last.outside),
        )
    return last
