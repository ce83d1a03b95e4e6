"""One statistic of one variable, computed in all cells of a crossing at once."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Floats, Ints, divide
from ..design.variance import Cells, VarianceEstimator, ratio_scores
from .definition import Statistic
from .quantiles import Distribution

_UPPER = 0.975


class Figures(NamedTuple):
    estimate: Floats
    std_error: Floats
    ci_lower: Floats
    ci_upper: Floats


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

    def estimates(self, cells: Cells) -> Floats:
        """An empty cell has no estimate, and nor has a ratio to zero."""
        if self.statistic == "quantile":
            return Distribution.of(cells, self.y, self.weight).quantiles(self.q)
        total = np.where(cells.sizes > 0, cells.sums(self.weight * self.y), np.nan)
        if self.statistic == "total":
            return total
        base = cells.sums(self.weight * self.x)
        return total / np.where(base != 0, base, np.nan)

    def figures(self, cells: Cells) -> Figures:
        if self.statistic == "quantile":
            return self._woodruff(cells)[0]
        estimate, weighted = self.estimates(cells), self.weight * self.y
        if self.statistic == "total":
            variance = self.estimator.of_cells(cells, weighted)
        else:
            variance = self.estimator.of_cell_ratios(cells, weighted, self.weight * self.x)
        error = np.where(np.isnan(estimate), np.nan, _root(variance))
        margin = special.ndtri(_UPPER) * error
        return Figures(estimate, error, estimate - margin, estimate + margin)

    def _woodruff(self, cells: Cells) -> tuple[Figures, Floats]:
        """Invert the interval for the share at or below each quantile. Also return that share's standard error."""
        distribution = Distribution.of(cells, self.y, self.weight)
        estimate = distribution.quantiles(self.q)
        below = self.weight * (self.y <= estimate[cells.of])
        share = divide(cells.sums(below), cells.sums(self.weight))
        error = _root(self.estimator.of_cell_ratios(cells, below, self.weight))
        degrees = self.estimator.cell_degrees(cells)
        t = np.where(degrees > 0, special.stdtrit(np.maximum(degrees, 1), _UPPER), np.nan)
        lower, upper = distribution.quantiles(share - t * error), distribution.quantiles(share + t * error)
        return Figures(estimate, (upper - lower) / (2 * t), lower, upper), error

    def effects(self, cells: Cells) -> Floats:
        """Return each cell's estimate less the estimate without each of its units. The other weights stay."""
        if self.statistic == "total":
            return self.weight * self.y
        estimate = self.estimates(cells)[cells.of]
        if self.statistic == "quantile":
            return estimate - Distribution.of(cells, self.y, self.weight).without_each(cells, self.q)
        others = cells.sums(self.weight * self.x)[cells.of] - self.weight * self.x
        defined = (cells.sums(1.0 * (self.x != 0))[cells.of] > (self.x != 0)) & (others != 0)
        return self.weight * (self.y - estimate * self.x) / np.where(defined, others, np.nan)

    def scores(self, cells: Cells) -> Floats:
        """Return the weighted values whose total has the variance of each cell's estimate."""
        if self.statistic == "total":
            return self.weight * self.y
        if self.statistic != "quantile":
            return ratio_scores(cells, self.weight * self.y, self.weight * self.x)
        figures, error = self._woodruff(cells)
        slope = np.nan_to_num(divide(figures.std_error, error), posinf=0)
        return -slope[cells.of] * ratio_scores(cells, self.weight * (self.y <= figures.estimate[cells.of]), self.weight)

    def changes(self, cells: Cells, values: Floats) -> Floats:
        """Return how much higher each unit's own value makes its cell than the given value would.

        That is exact but for a quantile, which moves only if the unit changes sides, and then about as without it.
        """
        if self.statistic == "quantile":
            estimate = self.estimates(cells)[cells.of]
            return np.where((self.y > estimate) != (values > estimate), np.nan_to_num(self.effects(cells)), 0.0)
        base = 1.0 if self.statistic == "total" else cells.sums(self.weight * self.x)[cells.of]
        return np.nan_to_num(divide(self.weight * (self.y - values), base), posinf=0, neginf=0)


def _root(variance: Floats) -> Floats:
    """A Horvitz-Thompson variance can be negative, and then gives no standard error."""
    return np.sqrt(np.where(variance >= 0, variance, np.nan))
