"""What is asked of a design, and the sums over some rows from which every method answers it."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from ...arrays import Floats, Ints, divide, group_sums, sums, weighted_gram
from ...design.variance import Cells
from ...merging import merge

_ROUNDING = 1e-14


@dataclass(frozen=True)
class Parabolas:
    """For each cell, the weighted sum of `(above - r * below)^2`, as a function of a ratio r that is not yet known.

    It is expanded about the least-squares `slope`, whose weight is `mass`. So a large ratio costs no digits.
    """

    slope: Floats
    mass: Floats
    residuals: Floats
    crossed: Floats
    belows: Floats

    @classmethod
    def of(cls, cells: Cells, weight: Floats, above: Floats, below: Floats) -> "Parabolas":
        sized, weighted = np.abs(weight) * below, weight * below
        mass = cells.sums(sized * below)
        slope = cells.sums(sized * above) / np.where(mass > 0, mass, 1)
        residual = above - slope[cells.of] * below
        return cls(slope, mass, *map(cells.sums, (weight * residual**2, weighted * residual, weighted * below)))

    def at(self, ratio: Floats) -> Floats:
        step = ratio - self.slope
        return self.residuals - step * (2 * self.crossed - step * self.belows)

    def __add__(self, other: "Parabolas") -> "Parabolas":
        mass = self.mass + other.mass
        slope = self.slope + (other.slope - self.slope) * (other.mass / np.where(mass > 0, mass, 1))
        crossed = sum(part.crossed - (slope - part.slope) * part.belows for part in (self, other))
        return Parabolas(slope, mass, self.at(slope) + other.at(slope), np.asarray(crossed), self.belows + other.belows)


Squares = Any
"""Weighted sums of squares that add up: a matrix, a number for each cell, or `Parabolas`."""


@dataclass(frozen=True)
class Question:
    """The covariance of `width` "totals", or in each of `count` cells the variance of "one total" or of a "ratio"."""

    kind: Literal["totals", "one total", "ratio"]
    count: int
    width: int

    def squares(self, cell: Ints, weight: Floats, columns: Floats) -> Squares:
        if self.kind == "ratio":
            return Parabolas.of(Cells(cell, self.count), weight, *columns.T)
        if self.kind == "one total":
            return sums(cell, weight * columns[:, 0] ** 2, self.count)
        return weighted_gram(columns, weight) if len(weight) else np.zeros((self.width, self.width))


class Scores(NamedTuple):
    """A domain's weighted values (n, width), with each unit's cell."""

    question: Question
    cell: Ints
    columns: Floats

    @classmethod
    def of(cls, cells: Cells | None, *columns: Floats) -> "Scores":
        """Without cells there is one matrix of values. With them there is a column, or the two of a ratio."""
        if cells is None:
            (matrix,) = columns
            return cls(Question("totals", 1, matrix.shape[1]), np.zeros(len(matrix), dtype=np.intp), matrix)
        question = Question("ratio" if len(columns) > 1 else "one total", cells.count, len(columns))
        return cls(question, cells.of, np.array(columns, dtype=np.float64).T)

    @property
    def cells(self) -> Cells:
        return Cells(self.cell, self.question.count)

    @property
    def totals(self) -> Floats:
        return group_sums(self.cell, self.columns, self.question.count)


@dataclass(frozen=True, eq=False)
class Tally:
    """The `totals` (count, width) of some scores, and whatever `sums` of them a method needs."""

    question: Question
    totals: Floats
    sums: Any

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.question, self.totals + other.totals, merge(self.sums, other.sums))

    def value(self, squares: Squares) -> Floats:
        """Turn sums of squares into a part of the variance."""
        if self.question.kind != "ratio":
            return np.asarray(squares)
        ratio, per_base = self._ratio
        return np.asarray(squares.at(ratio) * per_base**2)

    def without_rounding(self, variance: Floats) -> Floats:
        """A ratio whose error lies in its own last digits has none, as in a cell of one unit."""
        return np.where(np.abs(variance) <= (_ROUNDING * self._ratio[0]) ** 2, 0, variance)

    def linear(self, values: Floats) -> Floats:
        """Turn sums (any, count, width) of the columns into those of the scores: one for each total, or each cell."""
        if self.question.kind != "ratio":
            return values.reshape(len(values), -1)
        ratio, per_base = self._ratio
        return (values[:, :, 0] - ratio * values[:, :, 1]) * per_base

    @property
    def _ratio(self) -> tuple[Floats, Floats]:
        """Each cell's ratio, and one over its denominator. Both are zero where that is."""
        above, base = self.totals.T
        return np.where(base != 0, divide(above, base), 0), np.where(base != 0, divide(1, base), 0)
