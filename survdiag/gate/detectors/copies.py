"""Fact: records that repeat under other ids, more often than chance allows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ...arrays import Bools, Floats, Ints, any_of
from ...columns import as_numbers, blanks, is_number
from ...design.sample import Sample
from ...errors import counted
from ...merging import Top, merge
from ..constants import COPIES_BEYOND_CHANCE, COPIES_LEVEL, NEARLY_ALL, RARE_RECORD
from ..finding import WEIGHT, Edit, Finding, Memo, Undo, Unlisted
from ..versions import KEY
from ..waves import Wave
from ..wording import number
from .frequencies import Frequencies, Keys

RULE = "fact.copies"
_FRAME = ""


class _Repeats(NamedTuple):
    """The `first` copies, which carry their originals' rows, and how many originals have each number of copies.

    `near` counts, for each column, the rare records that another differs from only by its next larger value.
    """

    first: Top
    times: dict[int, int]
    near: dict[int, int]


def detect(wave: Wave) -> Iterator[Finding | Memo]:
    """Members of a household can share all their answers too. But a faulty load repeats each record equally often."""
    key, found = (RULE, "", "", "", ""), _copies(wave) if wave.content.repeats else None
    yield Memo(key, share := found[0].count / wave.sample.size if found else 0.0)
    if not found or wave.as_before(key, share):
        return
    edit, repeats, by_chance = found
    faulty = wave.last is not None or max(repeats.times.values()) >= NEARLY_ALL * sum(repeats.times.values())
    chance = f"about {number(by_chance, 1)}" if by_chance >= 1 else "none"
    sentence = f"The file has {counted(edit.count, 'copy', 'copies')} of other records, and chance would give {chance}."
    if not faulty:
        yield Finding(rule=RULE, sentence=f"{sentence} Members of one household can repeat like this.")
        return
    sample, originals = wave.sample.holding(repeats.first.carried[0])
    details = tuple("it repeats the record of unit " + sample.unit_ids[originals])
    yield Finding(rule=RULE, sentence=sentence, undo=Undo.DROP, edit=edit, units=edit.rows, details=details)


def _copies(wave: Wave) -> tuple[Edit, _Repeats, float] | None:
    """Return the edit that drops the copies, and how many chance would give. None, if chance will do."""
    columns, sample, doing = [name for name in wave.columns if name != WEIGHT], wave.sample, "looking for copies"
    fitted = _Records(sample, columns, np.flatnonzero(wave.fitted_on))
    pinned = {name: np.unique(keys) for name, keys in fitted.keys.items()}
    frequencies = sample.gather(partial(_frequencies, columns, pinned), doing)
    twins = sample.gather(partial(_twins_of_rare, columns, frequencies), doing)
    repeats, marks = None, np.zeros(sample.size // 8 + 1, dtype=np.uint8)
    emit, work = partial(_lines, columns, frequencies), partial(_repeats, wave.file.most_listed)
    for own, rows in wave.file.by_key(emit, work, doing):
        repeats = merge(repeats, own)
        np.bitwise_or.at(marks, rows // 8, (1 << rows % 8).astype(np.uint8))
    assert repeats is not None
    count = sum(times * originals for times, originals in repeats.times.items())
    # However the columns depend on each other, chance makes a near miss about twice as often as an exact repeat.
    by_chance = max([twins, *repeats.near.values()]) / 2
    if count <= COPIES_BEYOND_CHANCE * by_chance or special.pdtrc(count - 1, by_chance) > COPIES_LEVEL:
        return None
    listed = repeats.first.rows
    unlisted = (Unlisted(count - len(listed), partial(_marked, marks, listed[-1])),) * (count > len(listed))
    return Edit(WEIGHT, listed, np.zeros(len(listed)), unlisted), repeats, by_chance


def _marked(marks: np.ndarray, after: int, sample: Sample) -> tuple[Ints, Floats]:
    rows = sample.positions
    places = np.flatnonzero((marks[rows // 8] >> rows % 8) & (rows > after))
    return places, np.zeros(len(places))


def _hashed(values: pd.Series | np.ndarray) -> Keys:
    return np.asarray(pd.util.hash_pandas_object(pd.Series(values), index=False))


def _mixed(place: int, keys: Keys) -> Keys:
    """Make a column's part of a record's key. The parts are added, so one of them can be exchanged."""
    return np.asarray(pd.util.hash_array(keys + np.uint64(place)))


@dataclass(frozen=True, eq=False)
class _Records:
    """The weighted records at some places of a sample, as a hash of each answer."""

    sample: Sample
    columns: Sequence[str]
    places: Ints

    @classmethod
    def of(cls, sample: Sample, columns: Sequence[str]) -> "_Records":
        return cls(sample, columns, np.flatnonzero(sample.weight > 0))

    def column(self, name: str) -> pd.Series:
        return self.sample.frame[name].take(self.places)

    @cached_property
    def answers(self) -> list[str]:
        return [name for name in self.columns if name not in self.sample.design.columns]

    def numbers(self, name: str) -> Floats:
        known = name != _FRAME and is_number(self.sample.frame[name])
        return as_numbers(self.column(name)) if known else np.full(len(self.places), np.nan)

    @cached_property
    def emptiness(self) -> dict[str, Ints]:
        """0 for a blank, 1 for zero and 2 for any other answer."""
        return {
            name: np.select([blanks(self.column(name)), self.numbers(name) == 0], [0, 1], 2) for name in self.answers
        }

    def filled(self, name: str) -> Bools:
        return np.ones(len(self.places), dtype=bool) if name == _FRAME else np.asarray(self.emptiness[name] == 2)

    @cached_property
    def keys(self) -> dict[str, Keys]:
        """The design's columns depend on one another, and so do blanks and zeros. Together they count as one column."""
        sample = self.sample
        cluster = sample.stratum if sample.psu is None else sample.psu
        design = [self.column(name) for name in self.columns if name not in self.answers]
        parts: list[pd.Series | np.ndarray] = [sample.weight[self.places], cluster[self.places]]
        parts += [*design, *self.emptiness.values()]
        frame = np.sum([_mixed(place, _hashed(part)) for place, part in enumerate(parts)], axis=0)
        return {_FRAME: frame} | {name: _hashed(self.column(name)) * self.filled(name) for name in self.answers}

    def twins(self, frequencies: Mapping[str, Frequencies]) -> Floats:
        """Count the records that would match each, were its answers independent. Blanks and zeros say nothing."""
        twins = frequencies[_FRAME].count(self.keys[_FRAME])
        for name in self.answers:
            own = frequencies[name]
            twins *= np.where(self.filled(name), own.count(self.keys[name]) / max(own.total, 1), 1)
        return np.where(any_of(map(self.filled, self.answers), len(twins)), twins, np.inf)


def _frequencies(columns: Sequence[str], pinned: Mapping[str, Keys], sample: Sample) -> dict[str, Frequencies]:
    records = _Records.of(sample, columns)
    return {
        name: Frequencies.of(keys[filled], records.numbers(name)[filled], pinned[name])
        for name, keys in records.keys.items()
        for filled in [records.filled(name)]
    }


def _twins_of_rare(columns: Sequence[str], frequencies: Mapping[str, Frequencies], sample: Sample) -> float:
    twins = _Records.of(sample, columns).twins(frequencies)
    return float(twins[twins < RARE_RECORD].sum())


def _lines(columns: Sequence[str], frequencies: Mapping[str, Frequencies], sample: Sample) -> pd.DataFrame:
    """Emit the keys of rare records as `kind` 0, of the others as -1, and of near misses by their columns' numbers."""
    records = _Records.of(sample, columns)
    parts = {name: _mixed(place, keys) for place, (name, keys) in enumerate(records.keys.items())}
    whole, rare = np.sum(list(parts.values()), axis=0), records.twins(frequencies) < RARE_RECORD
    rows = sample.positions[records.places]
    lines = [pd.DataFrame({KEY: whole, "row": rows, "kind": rare - 1})]
    for place, name in enumerate(parts):
        if name != _FRAME and is_number(sample.frame[name]) and frequencies[name].complete:
            own = rare & records.filled(name)
            near = whole[own] - parts[name][own] + _mixed(place, frequencies[name].next_larger(records.keys[name][own]))
            lines.append(pd.DataFrame({KEY: near, "row": rows[own], "kind": place}))
    return pd.concat(lines, ignore_index=True).astype({"kind": np.int16})


def _repeats(most: int, lines: pd.DataFrame) -> tuple[_Repeats, Ints]:
    """Summarise a range of keys, and return the rows of its copies too."""
    keys, rows, kind = (lines[name].to_numpy() for name in (KEY, "row", "kind"))
    rare = np.flatnonzero(kind == 0)
    rare = rare[np.lexsort((rows[rare], keys[rare]))]
    _, first, times = np.unique(keys[rare], return_index=True, return_counts=True)
    copies, originals = np.delete(rows[rare], first), np.repeat(rows[rare][first], times - 1)
    near = kind[kind > 0][np.isin(keys[kind > 0], keys[kind <= 0])]
    return _Repeats(Top.of(most, -1.0 * copies, copies, originals), _tally(times[times > 1] - 1), _tally(near)), copies


def _tally(values: Ints) -> dict[int, int]:
    distinct, counts = np.unique(values, return_counts=True)
    return dict(zip(distinct.tolist(), counts.tolist(), strict=True))
