"""Exact quantiles without a column in order: bins of values, which each pass splits where a quantile lies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...arrays import Bools, Floats, Ints, sums
from ...design.variance import Cells
from ...merging import Range
from ...tables.quantiles import Distribution

# Shares are added up in another order after every pass.
_ROUNDING = 1e-10
# A bin is listed value by value, and not split, if it holds up to so many units for each part.
_LISTED_A_PART = 2


class Shares(NamedTuple):
    """Stretches of some cells' distributions, from one share of the weight to another."""

    cell: Ints
    start: Floats
    end: Floats

    @classmethod
    def of_cells(cls, start: Floats, end: Floats) -> "Shares":
        return cls(np.arange(len(start)), start, end)


def ranges(cells: Cells, values: Floats) -> Range:
    """Return the least and the greatest value of each cell."""
    least, greatest = np.full(cells.count, np.inf), np.full(cells.count, -np.inf)
    np.minimum.at(least, cells.of, values)
    np.maximum.at(greatest, cells.of, values)
    return Range(least, greatest)


@dataclass(frozen=True)
class Bins:
    """The `weight` and the `n` units from `low` to `high`, in order of cell and value. No bin is empty.

    Both ends are values that occur, so a bin of ties has no width, however many they are.
    """

    cells: Cells
    low: Floats
    high: Floats
    weight: Floats
    n: Ints

    @classmethod
    def of(cls, cells: Cells, span: Range, weight: Floats, n: Ints) -> "Bins":
        """Put bins in order. Those that start at one value become one."""
        order = np.flatnonzero(n > 0)
        order = order[np.lexsort((span.least[order], cells.of[order]))]
        bins = cls(cells, span.least, span.greatest, weight, n).take(order)
        return bins._joined(np.diff(bins.low, prepend=np.nan) != 0)

    @classmethod
    def of_units(cls, cells: Cells, values: Floats, weight: Floats) -> "Bins":
        return cls.of(cells, Range(values, values), weight, np.ones(len(values), dtype=np.intp))

    def united(self, *others: "Bins") -> "Bins":
        """Unite bins that do not overlap, unless they are the same value."""
        columns = ((bins.cells.of, bins.low, bins.high, bins.weight, bins.n) for bins in (self, *others))
        cell, low, high, weight, n = map(np.concatenate, zip(*columns, strict=True))
        return Bins.of(Cells(cell, self.cells.count), Range(low, high), weight, n)

    def take(self, places: Ints) -> "Bins":
        return Bins(self.cells.take(places), self.low[places], self.high[places], self.weight[places], self.n[places])

    def _joined(self, starts: Bools) -> "Bins":
        """Join each bin that `starts` neither a run nor a cell to the one before."""
        first = np.flatnonzero(starts | (np.diff(self.cells.of, prepend=-1) != 0))
        weight, n = np.add.reduceat(self.weight, first), np.add.reduceat(self.n, first)
        return Bins(self.cells.take(first), self.low[first], np.maximum.reduceat(self.high, first), weight, n)

    @cached_property
    def distribution(self) -> Distribution:
        """It gives a quantile exactly where that lies in a bin of no width."""
        return Distribution.of(self.cells, self.low, self.weight)

    def covering(self, wanted: Sequence[Shares]) -> Bools:
        """Mark the bins in which any of some shares lies."""
        cell, start, end = map(np.concatenate, zip(*wanted, strict=True))
        known, places = np.isfinite(start + end) & (self.cells.sizes[cell] > 0), self.distribution.places
        first, last = places(cell[known], start[known] - _ROUNDING), places(cell[known], end[known] + _ROUNDING)
        edges = np.bincount(first, minlength=len(self.n) + 1) - np.bincount(last + 1, minlength=len(self.n) + 1)
        return np.cumsum(edges)[:-1] > 0

    def too_wide(self, wanted: Sequence[Shares]) -> Ints:
        return np.flatnonzero(self.covering(wanted) & (self.low < self.high))

    def coarse_but_for(self, wanted: Sequence[Shares]) -> "Bins":
        kept = self.covering(wanted)
        return self._joined(kept | np.roll(kept, 1))

    def find(self, cells: Cells, values: Floats) -> tuple[Ints, Ints]:
        """Return the units that lie in a bin, and their bins."""
        least, greatest = ranges(self.cells, self.low).least, ranges(self.cells, self.high).greatest
        units = np.flatnonzero((values >= least[cells.of]) & (values <= greatest[cells.of]))
        cell, value = cells.of[units], values[units]
        if (sizes := self.cells.sizes).max() <= 1:
            return units, (np.cumsum(sizes) - 1)[cell]
        # Complex numbers are ordered by their real part, and then by the other.
        bins = np.searchsorted(self.cells.of + 1j * self.low, cell + 1j * value, side="right") - 1
        inside = value <= self.high[bins]
        return units[inside], bins[inside]

    def with_units(self, cells: Cells, values: Floats, weight: Floats, sign: int) -> "Bins":
        """Add some units, or with a negative `sign` take out some that are here. A bin's ends are then only bounds."""
        (units, bins), length = self.find(cells, values), len(self.n)
        new = np.setdiff1d(np.arange(len(values)), units)
        weights = self.weight + sign * sums(bins, weight[units], length)
        changed = replace(self, weight=weights, n=self.n + sign * np.bincount(bins, minlength=length))
        return changed.united(Bins.of_units(cells.take(new), values[new], weight[new]))

    def without_each(self, cells: Cells, values: Floats, weight: Floats, q: float) -> Floats:
        """Return the quantile of each unit's cell without that unit. Its `reach` must lie in bins of no width."""
        reach = reach_of(weight / self.cells.sums(self.weight)[cells.of], q)
        below, above = (self.low[self.distribution.places(cells.of, share)] for share in reach)
        return np.where(self.cells.sums(1.0 * self.n)[cells.of] > 1, np.where(below < values, below, above), np.nan)


def reach_of(share: Floats, q: float) -> tuple[Floats, Floats]:
    """Return where a quantile moves to without a unit of some share: one above it, and one below."""
    return q * (1 - share), q * (1 - share) + share


class Split(NamedTuple):
    """What some rows hold of the bins that are split: sums for each part, and the `listed` values."""

    span: Range
    weight: Floats
    n: Ints
    listed: list[Bins]


@dataclass(frozen=True)
class Splitting:
    """Some `bins`, each to be cut into so many `parts`."""

    bins: Bins
    parts: int

    @cached_property
    def _is_cut(self) -> Bools:
        return self.bins.n > _LISTED_A_PART * self.parts

    def of(self, cells: Cells, values: Floats, weight: Floats) -> Split:
        """Parts are equal in the count of floats that they span, so that a few passes reach any value."""
        units, bins = self.bins.find(cells, values)
        listed, cut, bins = units[~self._is_cut[bins]], units[self._is_cut[bins]], bins[self._is_cut[bins]]
        low, high = _counted(self.bins.low), _counted(self.bins.high)
        part = (_counted(values[cut]) - low[bins]) // ((high - low) // self.parts + 1)[bins]
        first = (np.cumsum(self._is_cut) - 1) * self.parts
        parts = Cells(first[bins] + part.astype(np.intp), int(self._is_cut.sum()) * self.parts)
        few = Bins.of_units(cells.take(listed), values[listed], weight[listed])
        return Split(ranges(parts, values[cut]), parts.sums(weight[cut]), parts.sizes, [few])

    def result(self, split: Split) -> Bins:
        cells = self.bins.cells.take(np.repeat(np.flatnonzero(self._is_cut), self.parts))
        return Bins.of(cells, split.span, split.weight, split.n).united(*split.listed)


def _counted(values: Floats) -> NDArray[np.uint64]:
    """Number all floats in their order. Adding zero takes the sign off a negative zero."""
    bits = (values + 0.0).view(np.int64)
    return (bits ^ ((bits >> 63) | np.int64(-(2**63)))).view(np.uint64)
