"""What every variance estimator offers a regression or a table."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints, divide, members, sums


@dataclass(frozen=True)
class Covariance:
    """The covariance of coefficients on an orthonormal basis.

    `lost` maps each replicate that could not estimate them to a direction that it could not see.
    """

    matrix: Floats
    lost: tuple[tuple[str, Floats], ...] = ()


@dataclass(frozen=True)
class Cells:
    """A partition of units: the cell `of` each, among `count` cells that may be empty."""

    of: Ints
    count: int

    def sums(self, values: Floats) -> Floats:
        return sums(self.of, values, self.count)

    @property
    def sizes(self) -> Ints:
        return np.bincount(self.of, minlength=self.count)

    def take(self, units: Ints) -> "Cells":
        return Cells(self.of[units], self.count)

    def occupied(self) -> Iterator[tuple[int, Ints]]:
        """Yield each cell that has units, with their positions."""
        return ((int(self.of[units[0]]), units) for units in members(self.of) if len(units))


class VarianceEstimator(ABC):
    """A variance estimator for the units of one domain. Units outside it contribute zero."""

    @abstractmethod
    def restrict(self, positions: Ints) -> "VarianceEstimator":
        """Return the estimator for the subdomain at these ascending positions, under the same design."""

    @abstractmethod
    def of_totals(self, weighted: Floats) -> Floats:
        """Return the (k, k) covariance of the column totals of `weighted` (n, k), which carries the weights."""

    @abstractmethod
    def of_cells(self, cells: Cells, weighted: Floats) -> Floats:
        """Return the variance of each cell's total, with each cell as a domain."""

    @abstractmethod
    def degrees_of_freedom(self) -> int: ...

    def of_coefficients(self, basis: Floats, residual: Floats) -> Covariance:
        """Return Binder's sandwich. On an orthonormal basis its bread is the identity.

        Both `basis` (n, p) and `residual` (n) carry the root of the weights.
        """
        return Covariance(self.of_totals(basis * residual[:, np.newaxis]))

    def of_cell_ratios(self, cells: Cells, above: Floats, below: Floats) -> Floats:
        """Return the variance of the ratio of two weighted totals in each cell."""
        return self.of_cells(cells, ratio_scores(cells, above, below))

    def of_cell_logits(self, cells: Cells, above: Floats, below: Floats, variance: Floats) -> Floats:
        """Return the variance of the logit of each cell's share, given that of the share."""
        return logit_variances(cells.sums(above), cells.sums(below), variance)

    def cell_degrees(self, cells: Cells) -> Ints:
        degrees = np.zeros(cells.count, dtype=np.intp)
        for cell, units in cells.occupied():
            degrees[cell] = self.restrict(units).degrees_of_freedom()
        return degrees


def logit_variances(above: Floats, below: Floats, variance: Floats) -> Floats:
    """Linearize the logits of shares, given their totals and their variances."""
    share = divide(above, below)
    return divide(variance, (share * (1 - share)) ** 2)


def ratio_scores(cells: Cells, above: Floats, below: Floats) -> Floats:
    """Linearize each cell's ratio of totals. The scores are zero in a cell whose denominator is."""
    base = cells.sums(below)
    scores = divide(
        above - np.nan_to_num(divide(cells.sums(above), base), posinf=0, neginf=0)[cells.of] * below, base[cells.of]
    )
    return np.where(base[cells.of] != 0, scores, 0)
