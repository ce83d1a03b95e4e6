"""Impact: the exact change in the watched estimates, in standard errors of the fit that lacks the suspect values."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..arrays import Bools, Floats, Ints, divide, group_sums, largest, product, row_dots, take_rows
from ..errors import InputError
from ..regression.fitting import Fit, is_perfect
from ..regression.matrix import build_matrix
from ..regression.solution import NO_VARIANCE, Solution
from .finding import Change, Impact
from .rules import GateRules
from .watched import Watched

FEW_DEGREES = 10
LEAST_CORRECTION = 0.8
WITHOUT = "Without {}"
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Subset:
    """The fit on the units that are `kept`."""

    kept: Bools
    solution: Solution


class Impacts(Protocol):
    """What a check needs to measure a subject, in a model or in a table. None means that it cannot be measured."""

    def leaving_out(self, units: Ints, /) -> Impact | None: ...

    def restoring(self, units: Ints, column: str, values: Floats, manner: str) -> Impact | None: ...


class Refits:
    """Refits one model without some units, or with other values, and measures what changes."""

    def __init__(self, fit: Fit, rules: GateRules) -> None:
        self.fit, self.rules = fit, rules
        self.watched = Watched.of(fit, rules)
        self.whole = Subset(np.ones(fit.n, dtype=bool), fit)
        self.uncorrected = fit.sample.without_fpc(LEAST_CORRECTION)
        self._measured = np.vstack([self.watched.matrix, np.eye(fit.p)[self.watched.terms]])
        self._rounding = _ROUNDING * _std_errors(self._measured @ fit.whitener, fit.model_basis_covariance)

    def without(self, units: Ints, subset: Subset | None = None) -> Subset:
        kept = (subset or self.whole).kept.copy()
        kept[units] = False
        return self.whole if kept.all() else Subset(kept, self.fit.subset(np.flatnonzero(kept)))

    def has_std_errors(self, subset: Subset) -> bool:
        return subset.solution.n > self.fit.p and subset.solution.p > 0

    def std_errors(self, subset: Subset) -> Floats:
        """Return the watched estimates' standard errors: the design's, or the model's where the design has none."""
        return _usable_std_errors(subset.solution, self.watched.matrix @ subset.solution.whitener)

    def leaving_out(self, units: Ints, subset: Subset | None = None, *, ordinary: bool = False) -> Impact | None:
        """Measure units by leaving them out of a subset. `ordinary` ones are those that nothing speaks against."""
        larger = subset or self.whole
        if len(units) >= larger.solution.n:
            return None
        smaller = self.without(units, larger)
        manner = WITHOUT + (", once other findings are set aside" if larger is not self.whole else "")
        return self._impact(larger, smaller, manner, ordinary=ordinary)

    def restoring(self, units: Ints, column: str, values: Floats, manner: str) -> Impact | None:
        """Measure units by giving one of their columns other values. None if the formula is undefined on those."""
        fit, model = self.fit, self.fit.model
        restored = np.array(model.variables[column], dtype=np.float64)
        restored[units] = values
        try:
            matrix = build_matrix(model.formula, model.variables.assign(**{column: restored}), model.rows)
        except InputError:
            return None
        if not set(fit.terms) <= set(matrix.terms):
            return None
        x = np.asfortranarray(matrix.x[:, [matrix.terms.index(term) for term in fit.terms]])
        if fit.response is not None and fit.response.family.invalid(matrix.y).any():
            return None
        restored_fit = replace(self.whole, solution=fit.with_values(x, matrix.y, matrix.offset))
        return self._impact(self.whole, restored_fit, manner, ordinary=True)

    def _impact(self, larger: Subset, smaller: Subset, manner: str, *, ordinary: bool) -> Impact | None:
        if not smaller.solution.p or not smaller.solution.converged:
            return None
        before, after = (self._measured @ subset.solution.beta for subset in (larger, smaller))
        estimable = larger.solution.factorization.estimable & smaller.solution.factorization.estimable
        comparable = ~self._measured[:, ~estimable].any(axis=1)
        change = np.abs(before - after)
        change[~comparable | (change <= self._rounding)] = 0
        shifts = np.where(change > 0, divide(change, self._std_error(larger, smaller, change, ordinary)), 0)

        def described(row: int, name: str) -> Change:
            return Change(name, float(before[row]), float(after[row]), float(shifts[row]))

        count = len(self.watched.names)
        rows = largest(shifts[:count], max(int((shifts[:count] > self.rules.warn_shift).sum()), 1))
        place = int(shifts[count:].argmax())
        term = self.fit.terms[np.flatnonzero(self.watched.terms)[place]]
        changes = tuple(described(row, self.watched.names[row]) for row in rows)
        return Impact(changes, described(count + place, term), smaller.solution.n, manner)

    def _std_error(self, larger: Subset, smaller: Subset, change: Floats, ordinary: bool) -> Floats:
        """Return the design's standard errors, or the model's where the design's are missing or unreliable."""
        if not self.has_std_errors(smaller) or is_perfect(smaller.solution):
            solution = larger.solution
            return _std_errors(self._measured @ solution.whitener, solution.model_basis_covariance)
        solution = smaller.solution
        directions = self._measured @ solution.whitener
        by_model = _std_errors(directions, solution.model_basis_covariance)
        if solution.design_df < 1 and not solution.model_based:
            return by_model
        error = _usable_std_errors(solution, directions)
        # A sandwich variance from a handful of residuals is often near zero by chance.
        doubtful = np.flatnonzero((error < by_model) & (change > self.rules.warn_shift * error))
        if len(doubtful):
            thin = doubtful[self._rests_on_few(smaller, directions[doubtful])]
            error[thin] = by_model[thin]
        if ordinary and self.uncorrected is not None:
            # Near a census the standard errors vanish, but no unit's effect does.
            estimator = self.uncorrected.restrict(self.fit.model.rows[smaller.kept])
            covariance = estimator.of_coefficients(solution.basis, solution.weighted_residual).matrix
            error = np.maximum(error, LEAST_CORRECTION * _std_errors(directions, covariance))
        return error

    def _rests_on_few(self, subset: Subset, directions: Floats) -> Bools:
        """Say of each estimate whether its variance has under ten degrees of freedom, by Satterthwaite's count."""
        solution = subset.solution
        squares: Floats = product(solution.basis, directions.T) ** 2 * solution.weight[:, np.newaxis]
        if (psu := self.fit.psu) is not None:
            squares = group_sums(psu[subset.kept], squares, int(psu.max()) + 1)
        shares = np.nan_to_num(divide(squares, squares.sum(axis=0)))
        return np.asarray((shares**2).sum(axis=0) > 1 / FEW_DEGREES)

    def added_back(self, subset: Subset, units: Ints) -> Floats:
        """Return the change (units, p) that each of these absent units would make by rejoining alone."""
        fit, solution = self.fit, subset.solution
        x, weight = take_rows(fit.x, units), fit.root_weight[units] ** 2
        whitened = x @ solution.whitener
        pull = weight * (fit.y[units] - x @ solution.beta) / (1 + weight * (whitened**2).sum(axis=1))
        return np.asarray((whitened @ solution.whitener.T) * pull[:, np.newaxis])


def _std_errors(directions: Floats, covariance: Floats) -> Floats:
    return np.sqrt(np.maximum(row_dots(directions @ covariance, directions), 0))


def _usable_std_errors(solution: Solution, directions: Floats) -> Floats:
    by_design = _std_errors(directions, solution.basis_covariance.matrix)
    by_model = _std_errors(directions, solution.model_basis_covariance)
    return np.where(by_design <= NO_VARIANCE * by_model, by_model, by_design)


def with_change(impact: Impact | None, change: Change, manner: str) -> Impact:
    """Add the change in a total to an impact on the coefficients, if there is one."""
    known = impact or Impact(())
    changes = sorted((*known.changes, change), key=lambda entry: -entry.shift)
    return replace(known, changes=tuple(changes), manner=manner)
