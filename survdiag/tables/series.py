"""One statistic of one variable, computed in all cells of a crossing at once."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Bools, Floats, Ints, divide
from ..design.variance import Cells, VarianceEstimator, ratio_scores
from .definition import Statistic
from .intervals import critical_t
from .quantiles import Distribution

_UPPER = 0.975
_OF_AMOUNTS = ("total", "ratio")


class Figures(NamedTuple):
    estimate: Floats
    std_error: Floats
    ci_lower: Floats
    ci_upper: Floats

    @classmethod
    def normal(cls, estimate: Floats, variance: Floats) -> "Figures":
        error = np.where(np.isnan(estimate), np.nan, _root(variance))
        margin = special.ndtri(_UPPER) * error
        return cls(estimate, error, estimate - margin, estimate + margin)


class Woodruff(NamedTuple):
    """The `share` of each cell at or below its quantile. Inverting that share's interval gives the quantile's."""

    share: Floats
    error: Floats
    t: Floats

    @classmethod
    def of(cls, share: Floats, variance: Floats, degrees: Ints) -> "Woodruff":
        return cls(share, _root(variance), critical_t(degrees))

    @property
    def ends(self) -> tuple[Floats, Floats]:
        return self.share - self.t * self.error, self.share + self.t * self.error

    def figures(self, distribution: Distribution, estimate: Floats) -> Figures:
        lower, upper = map(distribution.quantiles, self.ends)
        return Figures(estimate, (upper - lower) / (2 * self.t), lower, upper)


class Extent(NamedTuple):
    """How large each cell is, and how much of it was taken with certainty. All are sums over its `n` units.

    Attributes:
        above, below: The weighted sizes of y and of x.
        certain: The part of `above` that is certain in a total or a ratio, and otherwise the part of `below`.
        sampled: The units that are not.
    """

    n: Ints
    above: Floats
    below: Floats
    certain: Floats
    sampled: Floats

    def size(self, statistic: Statistic) -> Floats:
        """Return the estimate as it would be if no values cancelled. For a quantile, return the mean's."""
        if statistic == "proportion":
            return np.ones(len(self.n))
        return np.nan_to_num(quotients(self.n, self.above, None if statistic == "total" else self.below))

    def certain_share(self, statistic: Statistic) -> Floats:
        return np.nan_to_num(divide(self.certain, self.above if statistic in _OF_AMOUNTS else self.below))


def quotients(n: Ints, above: Floats, below: Floats | None) -> Floats:
    """Return each cell's total, or with `below` its ratio. An empty cell has none, and nor has a ratio to zero."""
    total = np.where(n > 0, above, np.nan)
    return total if below is None else total / np.where(below != 0, below, np.nan)


@dataclass(frozen=True)
class Series:
    """The values `y` of a table's complete units. A mean or a proportion is a ratio whose denominator `x` is 1."""

    statistic: Statistic
    y: Floats
    x: Floats
    weight: Floats
    estimator: VarianceEstimator
    q: float = np.nan

    def take(self, units: Ints) -> "Series":
        """Keep the units at these ascending positions, under the same design."""
        if len(units) == len(self.y):
            return self
        arrays = {name: getattr(self, name)[units] for name in ("y", "x", "weight")}
        return replace(self, estimator=self.estimator.restrict(units), **arrays)

    @property
    def count(self) -> int:
        return len(self.y)

    @property
    def amounts(self) -> Floats:
        """A unit counts by the size of its weighted value. In a proportion or a quantile it counts by its weight."""
        return self.weight if self.statistic in ("proportion", "quantile") else np.abs(self.weight * self.y)

    @property
    def share_of_largest(self) -> float:
        """The share of all amounts that one unit has."""
        return float(divide(self.amounts.max(), self.amounts.sum()))

    def estimates(self, cells: Cells) -> Floats:
        if self.statistic == "quantile":
            return Distribution.of(cells, self.y, self.weight).quantiles(self.q)
        below = None if self.statistic == "total" else self._bases(cells)
        return quotients(cells.sizes, cells.sums(self.weight * self.y), below)

    def figures(self, cells: Cells) -> Figures:
        if self.statistic == "quantile":
            return self._woodruff(cells)[0]
        estimate, weighted = self.estimates(cells), self.weight * self.y
        if self.statistic == "total":
            return Figures.normal(estimate, self.estimator.of_cells(cells, weighted))
        return Figures.normal(estimate, self.estimator.of_cell_ratios(cells, weighted, self.weight * self.x))

    def extent(self, cells: Cells, certain: Bools) -> Extent:
        above, below = self.weight * np.abs(self.y), self.weight * np.abs(self.x)
        enumerated = (above if self.statistic in _OF_AMOUNTS else below) * certain
        return Extent(cells.sizes, *map(cells.sums, (above, below, enumerated, 1.0 * ~certain)))

    def effects(self, cells: Cells) -> Floats:
        """Return each cell's estimate less the estimate without each of its units. The other weights stay."""
        if self.statistic == "total":
            return self.weight * self.y
        estimate = self.estimates(cells)[cells.of]
        if self.statistic == "quantile":
            return estimate - self._without_each(cells)
        others = self._bases(cells)[cells.of] - self.weight * self.x
        defined = (self._in_bases(cells)[cells.of] > (self.x != 0)) & (others != 0)
        return self.weight * (self.y - estimate * self.x) / np.where(defined, others, np.nan)

    def scores(self, cells: Cells) -> Floats:
        """Return the weighted values whose total has the variance of each cell's estimate."""
        if self.statistic == "total":
            return self.weight * self.y
        if self.statistic != "quantile":
            return self._ratio_scores(cells, self.weight * self.y)
        figures, woodruff = self._woodruff(cells)
        slope = np.nan_to_num(divide(figures.std_error, woodruff.error), posinf=0)
        return -slope[cells.of] * self._ratio_scores(cells, self.at_or_below(cells, figures.estimate))

    def at_or_below(self, cells: Cells, quantiles: Floats) -> Floats:
        """Return the weights of the units that do not exceed their cell's quantile, and zero for the others."""
        return self.weight * (self.y <= quantiles[cells.of])

    def changes(self, cells: Cells, values: Floats) -> Floats:
        """Return how much higher each unit's own value makes its cell than the given value would.

        That is exact but for a quantile, which moves only if the unit changes sides, and then about as without it.
        """
        if self.statistic == "quantile":
            estimate = self.estimates(cells)[cells.of]
            return np.where((self.y > estimate) != (values > estimate), np.nan_to_num(self.effects(cells)), 0.0)
        base = 1.0 if self.statistic == "total" else self._bases(cells)[cells.of]
        return np.nan_to_num(divide(self.weight * (self.y - values), base), posinf=0, neginf=0)

    def _bases(self, cells: Cells) -> Floats:
        return cells.sums(self.weight * self.x)

    def _in_bases(self, cells: Cells) -> Floats:
        """Count the units that add to each cell's denominator."""
        return cells.sums(1.0 * (self.x != 0))

    def _ratio_scores(self, cells: Cells, above: Floats) -> Floats:
        return ratio_scores(cells, above, self.weight * self.x)

    def _without_each(self, cells: Cells) -> Floats:
        return Distribution.of(cells, self.y, self.weight).without_each(cells, self.q)

    def _woodruff(self, cells: Cells) -> tuple[Figures, Woodruff]:
        distribution = Distribution.of(cells, self.y, self.weight)
        estimate = distribution.quantiles(self.q)
        below = self.at_or_below(cells, estimate)
        variance, degrees = self.estimator.of_cell_ratios(cells, below, self.weight), self.estimator.cell_degrees(cells)
        woodruff = Woodruff.of(divide(cells.sums(below), cells.sums(self.weight)), variance, degrees)
        return woodruff.figures(distribution, estimate), woodruff


def _root(variance: Floats) -> Floats:
    """A Horvitz-Thompson variance can be negative, and then gives no standard error."""
    return np.sqrt(np.where(variance >= 0, variance, np.nan))
