"""K @ values in two passes. The first adds up the values by group, and the second gives each unit its groups' sums."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, blocks, compact, members, sums, take
from ...design.declaration import Design
from ...design.schemes import inclusion_probabilities
from ...design.variance import Cells
from ...merging import Range
from ..frames import Partition
from ..scratch import Scratch
from .excerpt import Excerpt
from .piles import GroupSums, Pile, paired
from .shelf import Shelf
from .stages import Groups
from .tally import Scores
from .variances import BoundRows

_AT_ONCE = 2**21


class Series(NamedTuple):
    """So many `terms` of K, each `sign * f_i f_k`. A unit's f is its `first`, and then each time `ratio` times more."""

    sign: float
    first: Floats
    ratio: Floats
    terms: int

    def factors(self, rows: Ints) -> Iterator[Floats]:
        factor, ratio = take(self.first, rows), take(self.ratio, rows)
        for term in range(self.terms):
            yield (factor := factor * ratio if term else factor)

    @property
    def diagonal(self) -> Floats:
        squares = (factor**2 for factor in self.factors(np.arange(len(self.first))))
        return self.sign * sum(squares, np.zeros(len(self.first)))


@dataclass(frozen=True, eq=False)
class Level:
    """The part of K among the units of each of some `groups`. `of` has each row's."""

    groups: Groups
    of: Ints
    series: tuple[Series, ...]

    @property
    def signs(self) -> tuple[float, ...]:
        return tuple(series.sign for series in self.series for _ in range(series.terms))

    def factors(self, rows: Ints) -> Iterator[Floats]:
        return (factor for series in self.series for factor in series.factors(rows))

    def sums(self, rows: Ints, scores: Scores) -> tuple[GroupSums, GroupSums]:
        """Add up every column times each factor in turn. Return the sums that are complete, and then the others."""
        pair, group, cell = paired(take(self.of, rows), scores.cell, scores.question.count)
        values = [sums(pair, f * column, len(group)) for f in self.factors(rows) for column in scores.columns.T]
        found, waits = GroupSums(group, cell, np.array(values).T), self.groups.scattered()[group]
        return found.where(~waits), found.where(waits)


@dataclass(frozen=True, eq=False)
class Factored:
    """K for some rows: its `levels`, and the `gap` from their diagonal to 1 - pi."""

    probability: Floats
    levels: tuple[Level, ...]

    @cached_property
    def gap(self) -> Floats:
        return 1 - self.probability - sum(series.diagonal for level in self.levels for series in level.series)


class _Table(NamedTuple):
    """Sums in order of group and cell, as tasks carry them. They are for some `rows` of the file, or for any."""

    rows: range | None
    group: Shelf
    cell: Shelf
    values: Shelf

    @classmethod
    def of(cls, rows: range | None, found: GroupSums, scratch: Scratch) -> "_Table":
        return cls(rows, *(Shelf.of(part, scratch) for part in (found.group, found.cell, found.values.T)))

    def serves(self, partition: Partition) -> bool:
        if self.rows is None or isinstance(partition.rows, range):
            return self.rows in (None, partition.rows)
        return bool(np.diff(np.searchsorted(partition.rows, [self.rows.start, self.rows.stop]))[0])

    def of_groups(self, groups: Ints) -> GroupSums:
        return _of_groups(GroupSums(self.group(), self.cell(), self.values().T), groups)


@dataclass(frozen=True, eq=False)
class PairSums:
    """For each level, the sums of the groups that are `complete`, and of those that are still `waiting`."""

    cells: int
    complete: tuple[tuple[_Table, ...], ...]
    waiting: tuple[Pile, ...]

    def __add__(self, other: "PairSums") -> "PairSums":
        complete = tuple(ours + theirs for ours, theirs in zip(self.complete, other.complete, strict=True))
        waiting = ((ours + theirs).tidied(self.cells) for ours, theirs in zip(self.waiting, other.waiting, strict=True))
        return PairSums(self.cells, complete, tuple(waiting))


@dataclass(frozen=True, eq=False)
class Pairs:
    """The joint probabilities of a whole file. `lonely` has each stratum's factor, if lonely PSUs are adjusted.

    `rows` are always ascending places in an excerpt, which have the `values`. Every other unit's value is zero.
    """

    scheme: str
    assumption: str
    design: Design
    levels: Callable[[BoundRows], Iterator[Level]]
    lonely: Shelf | None
    scratch: Scratch

    def factored(self, bound: BoundRows) -> Factored:
        return bound.once(self._factored)

    def probability(self, excerpt: Excerpt) -> Floats:
        return self.factored(excerpt.bound).probability

    def tally(self, excerpt: Excerpt, rows: Ints, values: Floats, cells: Cells | None = None) -> PairSums:
        """Take the first pass, over whole partitions. `values` is a column with cells, and a matrix without."""
        scores, own = Scores.of(cells, values), excerpt.partition.rows
        assert isinstance(own, range)
        found = [level.sums(rows, scores) for level in self.factored(excerpt.bound).levels]
        complete = tuple((_Table.of(own, whole, self.scratch),) * bool(len(whole)) for whole, _ in found)
        return PairSums(scores.question.count, complete, tuple(Pile((waiting,)) for _, waiting in found))

    def settled(self, tally: PairSums) -> PairSums:
        """Make the merged tally ready for the second pass, in which any rows may be asked for."""
        added = (GroupSums.joined(pile.held).added_up(tally.cells)[0] for pile in tally.waiting)
        levels = zip(tally.complete, added, strict=True)
        return PairSums(tally.cells, tuple((*own, _Table.of(None, more, self.scratch)) for own, more in levels), ())

    def times(self, excerpt: Excerpt, rows: Ints, values: Floats, settled: PairSums) -> Floats:
        """Return these rows of K @ values."""
        return self._times(excerpt, rows, Scores.of(None, values), settled)

    def times_within(self, excerpt: Excerpt, rows: Ints, values: Floats, cells: Cells, settled: PairSums) -> Floats:
        """Return K @ values for each unit, with the values outside its own cell taken as zero."""
        return self._times(excerpt, rows, Scores.of(cells, values), settled)[:, 0]

    def extremes(self, excerpt: Excerpt, rows: Ints, values: Floats, cells: Cells, settled: PairSums) -> Range:
        """Return the range of K @ each cell's values over all drawn units here, those outside the cell too."""
        factored, drawn = self.factored(excerpt.bound), np.flatnonzero(excerpt.bound.weight > 0)
        least, greatest = np.full(cells.count, np.inf), np.full(cells.count, -np.inf)
        cell, own = np.full(len(factored.gap), -1), np.zeros(len(factored.gap))
        cell[rows], own[rows] = cells.of, values * factored.gap[rows]
        found = _sums_here(excerpt, factored.levels, drawn, settled)
        # K is zero between the groups of its widest level.
        widest = factored.levels[0].of[drawn] if factored.levels else np.zeros_like(drawn)
        for units in (drawn[places] for places in members(widest) if len(places)):
            reaching = [_of_groups(table, np.unique(level.of[units])) for level, table in found]
            reached = np.unique(np.concatenate([cell[units][cell[units] >= 0], *(part.cell for part in reaching)]))
            low, high = np.zeros((2, cells.count))
            for some in (reached[block] for block in blocks(len(reached), max(_AT_ONCE // len(units), 1))):
                bias = (cell[units, np.newaxis] == some) * own[units, np.newaxis]
                for (level, _), part in zip(found, reaching, strict=True):
                    bias += _in_cells(level, units, part.where(np.isin(part.cell, some)), some)
                low[some], high[some] = bias.min(axis=0), bias.max(axis=0)
            least, greatest = np.minimum(least, low), np.maximum(greatest, high)
        return Range(least, greatest)

    def _factored(self, bound: BoundRows) -> Factored:
        return Factored(inclusion_probabilities(self.design, bound.stages[0], bound.weight), tuple(self.levels(bound)))

    def _times(self, excerpt: Excerpt, rows: Ints, scores: Scores, settled: PairSums) -> Floats:
        factored, width = self.factored(excerpt.bound), scores.question.width
        result = scores.columns * factored.gap[rows, np.newaxis]
        for level, found in _sums_here(excerpt, factored.levels, rows, settled):
            pair, group, cell = paired(take(level.of, rows), scores.cell, settled.cells)
            keys, wanted = np.append(found.group * settled.cells + found.cell, -1), group * settled.cells + cell
            places = np.searchsorted(keys[:-1], wanted)
            # A group that no tally reached adds nothing.
            places = np.where(keys[places] == wanted, places, -1)[pair]
            totals = np.pad(found.values, ((0, 1), (0, 0)))
            for term, (sign, factor) in enumerate(zip(level.signs, level.factors(rows), strict=True)):
                result += (sign * factor)[:, np.newaxis] * totals[places, term * width : (term + 1) * width]
        return result


def _sums_here(
    excerpt: Excerpt, levels: Sequence[Level], rows: Ints, settled: PairSums
) -> list[tuple[Level, GroupSums]]:
    """Return the whole file's sums for the groups of some rows, in order of group and cell."""
    found = []
    for level, tables in zip(levels, settled.complete, strict=True):
        groups = compact(take(level.of, rows))[1]
        parts = [table.of_groups(groups) for table in tables if table.serves(excerpt.partition)]
        found.append((level, GroupSums.joined(parts).added_up(settled.cells)[0]))
    return found


def _of_groups(found: GroupSums, groups: Ints) -> GroupSums:
    """Select some distinct groups from sums that are in order."""
    start, stop = np.searchsorted(found.group, groups), np.searchsorted(found.group, groups, side="right")
    places = np.repeat(stop - np.cumsum(stop - start), stop - start) + np.arange((stop - start).sum())
    return GroupSums(found.group[places], found.cell[places], found.values[places])


def _in_cells(level: Level, units: Ints, found: GroupSums, cells: Ints) -> Floats:
    """Return one level's part of K @ each cell's values, as (units, cells)."""
    group, groups = compact(level.of[units])
    totals = np.zeros((len(level.signs), len(groups), len(cells)))
    totals[:, np.searchsorted(groups, found.group), np.searchsorted(cells, found.cell)] = found.values.T
    factors = np.array(list(level.factors(units))).T * level.signs
    if len(groups) == 1:
        return np.asarray(factors @ totals[:, 0])
    return np.asarray(sum(factor[:, np.newaxis] * own[group] for factor, own in zip(factors.T, totals, strict=True)))
