"""One regression in every imputation, combined by Rubin's rules."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..arrays import Bools, Floats, Ints
from ..design import rubin
from .solution import Solution


@dataclass(frozen=True, eq=False)
class Pooled:
    """The coefficients as they are published. A file without imputations has one solution, and these are its own.

    Positions and `n` count the first solution's units. `rows` has each solution's rows in the file, which differ
    where it was imputed who is in the domain.
    """

    solutions: tuple[Solution, ...]
    rows: tuple[Ints, ...]

    @property
    def n(self) -> int:
        return self.solutions[0].n

    @property
    def p(self) -> int:
        return min(each.p for each in self.solutions)

    @property
    def design_df(self) -> int:
        return min(each.design_df for each in self.solutions)

    @property
    def estimable(self) -> Bools:
        return np.asarray(np.all([each.factorization.estimable for each in self.solutions], axis=0))

    @property
    def converged(self) -> bool:
        return all(each.converged for each in self.solutions)

    @cached_property
    def beta(self) -> Floats:
        return rubin.mean([each.beta for each in self.solutions])

    def combined(self, errors: str) -> rubin.Combined:
        """Combine the coefficients with one kind of the solutions' standard errors."""
        variances = [getattr(each, errors) ** 2 for each in self.solutions]
        return rubin.Combined.of([each.beta for each in self.solutions], variances)

    @cached_property
    def std_error(self) -> Floats:
        return self.combined("std_error").std_error

    @property
    def usable_std_error(self) -> Floats:
        return self.combined("usable_std_error").std_error

    @property
    def _complete_df(self) -> float:
        return float(np.mean([each.residual_df for each in self.solutions]))

    @cached_property
    def degrees(self) -> Floats:
        return self.combined("std_error").degrees(self._complete_df)

    @property
    def missing_information(self) -> Floats:
        return self.combined("std_error").missing_information(self._complete_df)

    @property
    def critical_t(self) -> Floats:
        """Each term's multiplier for a 95% interval."""
        return _critical_t(self.degrees)

    def is_significant(self, term: int) -> bool:
        """Say whether one term's interval leaves out zero, without the other terms' standard errors."""
        variances = [each.std_error_of(term) ** 2 for each in self.solutions]
        own = rubin.Combined.of([each.beta[term] for each in self.solutions], variances)
        return bool(abs(own.estimate) > _critical_t(own.degrees(self._complete_df)) * own.std_error)

    @cached_property
    def dfbeta(self) -> Floats:
        """What the combined coefficients lose with a unit, which leaves every imputation at once."""
        if len(self.solutions) == 1:
            return self.solutions[0].dfbeta
        pairs = zip(self.solutions, self.rows, strict=True)
        return np.asarray(sum(aligned(each.dfbeta, rows, self.rows[0], 0) for each, rows in pairs) / len(self.rows))

    def without(self, positions: Ints) -> "Pooled":
        gone = np.zeros(max(rows[-1] for rows in self.rows) + 1, dtype=bool)
        gone[self.rows[0][positions]] = True
        kept = [np.flatnonzero(~gone[rows]) for rows in self.rows]
        solutions = tuple(each.subset(own) for each, own in zip(self.solutions, kept, strict=True))
        return Pooled(solutions, tuple(rows[own] for rows, own in zip(self.rows, kept, strict=True)))


def _critical_t(degrees: Floats) -> Floats:
    return np.asarray(special.stdtrit(np.where(degrees > 0, degrees, 1), 0.975))


def aligned(values: Floats, rows: Ints, wanted: Ints, absent: float) -> Floats:
    """Look up the values of some ascending rows among those of others."""
    if np.array_equal(rows, wanted):
        return values
    places, present = looked_up(rows, wanted)
    result: Floats = values[places]
    result[~present] = absent
    return result


def looked_up(rows: Ints, wanted: Ints) -> tuple[Ints, Bools]:
    """Return the place of each wanted row among some ascending ones, and whether it is there at all."""
    places = np.searchsorted(rows, wanted).clip(max=len(rows) - 1)
    return places, rows[places] == wanted
