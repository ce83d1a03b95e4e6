"""One series in one crossing, as numbers by cell that were added up over the partitions."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Bools, Floats, Ints, divide, sums
from ...design import rubin
from ...design.variance import Cells
from ...tables.completed import largest_in_cells
from ...tables.definition import Statistic
from ...tables.series import Extent, Figures, Series, Woodruff, quotients
from .bins import Bins


class Sums(NamedTuple):
    """Each cell's `n` units, their weighted totals of y and of x, and how many of them add to each."""

    n: Ints
    above: Floats
    below: Floats
    in_above: Floats
    in_below: Floats

    @classmethod
    def of(cls, series: Series, cells: Cells) -> "Sums":
        y, x, weight = series.y, series.x, series.weight
        return cls(cells.sizes, *map(cells.sums, (weight * y, weight * x, 1.0 * (y != 0), 1.0 * (x != 0))))

    def exchanged(self, gone: "Sums", come: "Sums") -> "Sums":
        """Put some units in place of others. A total of nothing but zeros keeps no rounding error."""
        n, above, below, in_above, in_below = np.subtract(self, gone) + come
        return Sums(n.astype(np.intp), above * (in_above > 0), below * (in_below > 0), in_above, in_below)

    def estimates(self, statistic: Statistic) -> Floats:
        return quotients(self.n, self.above, None if statistic == "total" else self.below)


@dataclass(frozen=True)
class Largest:
    """The `count` largest `values` of each cell, largest first. Of equal ones the earlier wins."""

    count: int
    cell: Ints
    values: Floats
    carried: tuple[np.ndarray, ...] = ()

    @classmethod
    def of(cls, count: int, cell: Ints, values: Floats, *carried: np.ndarray) -> "Largest":
        top = largest_in_cells(cell, values, count)
        return cls(count, cell[top], values[top], tuple(column[top] for column in carried))

    def __add__(self, other: "Largest") -> "Largest":
        ours, theirs = ((own.cell, own.values, *own.carried) for own in (self, other))
        return Largest.of(self.count, *map(np.concatenate, zip(ours, theirs, strict=True)))


class Makeup(NamedTuple):
    """What a cell is made of: its units that have a sampling error, and the sum and the largest of their amounts."""

    extent: Extent
    uncertain: Floats
    amounts: Floats
    largest: Largest


class Precision(NamedTuple):
    """What the design says of each cell. The last three are known only for a proportion or a quantile."""

    figures: Figures
    psus: Ints | None
    has_later_stages: bool
    degrees: Ints | None = None
    logit_variance: Floats | None = None
    woodruff: Woodruff | None = None


@dataclass(frozen=True, eq=False)
class Merged:
    """It serves as a `Completed` does, as far as its parts were asked for. Only a quantile has `bins`."""

    statistic: Statistic
    q: float
    sums: Sums
    bins: Bins | None = None
    known_makeup: Makeup | None = None
    known_precision: Precision | None = None

    @property
    def makeup(self) -> Makeup:
        assert self.known_makeup is not None
        return self.known_makeup

    @property
    def precision(self) -> Precision:
        assert self.known_precision is not None
        return self.known_precision

    @cached_property
    def estimates(self) -> Floats:
        return self.sums.estimates(self.statistic) if self.bins is None else self.bins.distribution.quantiles(self.q)

    @property
    def sizes(self) -> Ints:
        return self.sums.n

    @property
    def sometimes_empty(self) -> Bools:
        return np.asarray(self.sizes == 0)

    @property
    def psus(self) -> Ints:
        assert self.precision.psus is not None
        return self.precision.psus

    @property
    def has_later_stages(self) -> bool:
        return self.precision.has_later_stages

    @property
    def sampled(self) -> Bools:
        return self.makeup.extent.sampled > 0

    @property
    def uncertain(self) -> Bools:
        return self.makeup.uncertain > 0

    @property
    def extents(self) -> list[Extent]:
        return [self.makeup.extent]

    @property
    def figures(self) -> list[Figures]:
        return [self.precision.figures]

    @cached_property
    def combined(self) -> rubin.Combined:
        return rubin.Combined.of([self.estimates], [self.precision.figures.std_error**2])

    def design_degrees(self) -> Floats:
        assert self.precision.degrees is not None
        return 1.0 * self.precision.degrees

    def logit_errors(self) -> Floats:
        assert self.precision.logit_variance is not None
        return np.sqrt(self.precision.logit_variance)

    def share_of_largest(self, count: int) -> Floats:
        largest = self.makeup.largest
        assert count <= largest.count
        top = largest_in_cells(largest.cell, largest.values, count)
        return np.nan_to_num(divide(sums(largest.cell[top], largest.values[top], len(self.sizes)), self.makeup.amounts))


@dataclass(frozen=True, kw_only=True)
class SeriesPart(Series):
    """Some units of a series in one crossing. Their effects are measured against the `whole` file's sums."""

    whole: Merged
    _without: list[Floats] = field(default_factory=list, init=False)

    @classmethod
    def of(cls, series: Series, whole: Merged) -> "SeriesPart":
        return cls(series.statistic, series.y, series.x, series.weight, series.estimator, series.q, whole=whole)

    @property
    def count(self) -> int:
        return int(self.whole.sizes.sum())

    @property
    def share_of_largest(self) -> float:
        makeup = self.whole.makeup
        return float(divide(makeup.largest.values.max(), makeup.amounts.sum()))

    def estimates(self, cells: Cells) -> Floats:
        return self.whole.estimates

    def figures(self, cells: Cells) -> Figures:
        return self.whole.precision.figures

    def extent(self, cells: Cells, certain: Bools) -> Extent:
        return self.whole.makeup.extent

    def _bases(self, cells: Cells) -> Floats:
        return self.whole.sums.below

    def _in_bases(self, cells: Cells) -> Floats:
        return self.whole.sums.in_below

    def _ratio_scores(self, cells: Cells, above: Floats) -> Floats:
        ratio = np.nan_to_num(self._woodruff(cells)[1].share if self.statistic == "quantile" else self.whole.estimates)
        base = self.whole.sums.below
        return (above - ratio[cells.of] * (self.weight * self.x)) / np.where(base != 0, base, np.inf)[cells.of]

    def _without_each(self, cells: Cells) -> Floats:
        assert self.whole.bins is not None
        if not self._without:
            self._without.append(self.whole.bins.without_each(cells, self.y, self.weight, self.q))
        return self._without[0]

    def _woodruff(self, cells: Cells) -> tuple[Figures, Woodruff]:
        assert self.whole.precision.woodruff is not None
        return self.whole.precision.figures, self.whole.precision.woodruff
