"""The fit of a whole file as plain values, and any of the file's rows under it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, divide
from ...design.sample import Sample
from ...design.variance import Covariance
from ...diagnostics.classical import NOTHING_LEFT
from ...merging import Range
from ...regression.fit import Fit
from ...regression.least_squares import Factorization
from ...regression.outcomes import Outcome
from ...regression.solution import CANCELLATION
from .solving import Solved


class Sums(NamedTuple):
    """What follows from the basis and the columns.

    Attributes:
        weighted_gram: The basis's cross-products under the survey weights.
        constant: The constant's coordinates on the basis.
        delicate: The file's rows for which the closed forms of a deletion cancel.
    """

    weighted_gram: Floats
    constant: Floats
    column_squares: Floats
    column_range: Range
    delicate: list[int]


class Refit(NamedTuple):
    """The least-squares problem without one unit. `squares` are as `Solution.squares_without` gives them."""

    beta: Floats
    squares: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Whole:
    """It is filled in pass by pass. There is no `covariance` if the model's serves. The delicate rows have `refits`."""

    solved: Solved
    factorization: Factorization
    sums: Sums | None = None
    covariance: Covariance | None = None
    design_df: int = 0
    refits: dict[int, Refit] = field(default_factory=dict)

    @classmethod
    def of(cls, solved: Solved) -> "Whole":
        return cls(solved, solved.problem.triangle.solved(), design_df=solved.problem.n - 1)

    def on(self, part: Sample, outcomes: tuple[Outcome, ...] = ()) -> "PartOfFit":
        units = self.solved.recipe.units(part)
        matrix, (y, relative_variance) = units.matrix, units.working
        return PartOfFit(
            matrix.x,
            y,
            units.model.weight,
            relative_variance,
            part.estimator,
            part.design.variance == "model",
            units.model,
            matrix.terms,
            matrix.predictors,
            (*matrix.outcomes, *outcomes),
            self,
            response=units.response,
            converged=self.solved.converged,
        )


@dataclass(frozen=True, eq=False, repr=False)
class PartOfFit(Fit):
    """Its arrays run over some rows, and all else is the whole file's. So each unit's statistics are as in memory."""

    whole: Whole

    @cached_property
    def rows(self) -> Ints:
        """Its units' rows in the file."""
        return self.sample.positions[self.model.rows]

    @property
    def _sums(self) -> Sums:
        assert self.whole.sums is not None
        return self.whole.sums

    @property
    def n(self) -> int:
        return self.whole.solved.problem.n

    @property
    def total_weight(self) -> float:
        return self.whole.solved.problem.total_weight

    @property
    def total_working_weight(self) -> float:
        return self.whole.solved.problem.total_working_weight

    @property
    def factorization(self) -> Factorization:
        return self.whole.factorization

    @property
    def rss(self) -> float:
        return self.whole.solved.problem.triangle.rss(self.beta)

    @property
    def constant_on_basis(self) -> Floats:
        return self._sums.constant

    @property
    def column_lengths(self) -> Floats:
        return np.sqrt(self._sums.column_squares)

    @property
    def column_range(self) -> Range:
        return self._sums.column_range

    @property
    def model_basis_covariance(self) -> Floats:
        return self.sigma2 * self._sums.weighted_gram

    @property
    def basis_covariance(self) -> Covariance:
        return self.whole.covariance or Covariance(self.model_basis_covariance)

    @property
    def design_df(self) -> int:
        return self.whole.design_df

    @property
    def delicate(self) -> list[int]:
        """The rows whose leverage is near 1, or which hold nearly all of the residuals' sum of squares."""
        held = divide(self.weighted_residual**2, 1 - self.leverage)
        # In an exact fit, rounding errors could make any number of units seem to.
        most = np.flatnonzero(held > (1 - 2 * NOTHING_LEFT) * self.rss)[: 2 * self.p + 2]
        return list(self.rows[np.union1d(np.flatnonzero(self.leverage > CANCELLATION), most)].tolist())

    @cached_property
    def refits(self) -> dict[int, Floats]:
        known = np.flatnonzero(np.isin(self.rows, list(self.whole.refits))).tolist() if self.whole.refits else []
        return {unit: self.whole.refits[self.rows[unit]].beta for unit in known}

    def squares_without(self, unit: int) -> tuple[float, float]:
        known = self.whole.refits.get(self.rows[unit])
        return known.squares if known else (np.nan, np.nan)

    def unweighted(self, whole: Whole) -> "PartOfFit":
        """Return the same rows under the fit of the whole file that ignores the survey weights."""
        return replace(self, weight=np.ones(len(self.y)), model_based=True, whole=whole)
