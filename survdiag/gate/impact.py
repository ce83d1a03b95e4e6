"""Impact: the exact change in the coefficients without some units, in standard errors of the fit without them."""

import re
from dataclasses import dataclass

import numpy as np

from ..arrays import Bools, Floats, Ints, divide, group_sums, product, row_dots, take_rows
from ..errors import nearest, refuse
from ..regression.fitting import Fit, is_perfect
from ..regression.formula import Formula
from ..regression.solution import Solution
from .rules import GateRules, Verdict

FEW_DEGREES = 10
FEW_EVENTS = 20
LEAST_CORRECTION = 0.8
ORDINARY_SAMPLE = 10_000
UNNOTICED = 0.01
_ROUNDING = 1e-9
_LEVEL = re.compile(r"\[.*?\](?=:|$)")


@dataclass(frozen=True)
class Impact:
    """The coefficients with some units (`before`) and without them (`after`).

    Attributes:
        shifts: The absolute changes over `error`; 0 for a term that is not watched or cannot be compared.
        term: The term that decides the `severity`.
        spared: Whether the tolerance kept it from failing.
    """

    before: Floats
    after: Floats
    error: Floats
    shifts: Floats
    term: int
    severity: Verdict
    spared: bool

    @property
    def shift(self) -> float:
        return float(self.shifts[self.term])

    @property
    def rank(self) -> tuple[int, float]:
        return self.severity.level, self.shift


@dataclass(frozen=True)
class Part:
    """The fit on the units that are `kept`."""

    kept: Bools
    solution: Solution


class Judge:
    """Refits parts of one fit, and holds the changes between them to the rules."""

    def __init__(self, fit: Fit, rules: GateRules) -> None:
        self.fit, self.rules = fit, rules
        self.watched = watched_terms(fit, rules)
        self.whole = Part(np.ones(fit.n, dtype=bool), fit)
        self.uncorrected = fit.sample.without_fpc(LEAST_CORRECTION)
        # Where nearly every outcome is one value, each of the others is a large part of any estimate.
        self.has_few_events = np.count_nonzero(fit.y != np.quantile(fit.y, 0.5, method="lower")) < min(
            FEW_EVENTS, fit.n / 4
        )

    def without(self, part: Part, units: Ints) -> Part:
        kept = part.kept.copy()
        kept[units] = False
        return Part(kept, self.fit.subset(np.flatnonzero(kept)))

    def can_judge_by(self, part: Part) -> bool:
        return part.solution.n > self.fit.p and part.solution.p > 0

    def impact(self, larger: Part, smaller: Part, *, separated: bool) -> Impact:
        """Compare two parts. The units between them are `separated` if there is other evidence against them."""
        before, after = larger.solution, smaller.solution
        comparable = self.watched & after.factorization.estimable & before.factorization.estimable
        change = np.where(comparable, np.abs(before.beta - after.beta), 0)
        change[change <= _ROUNDING * self.fit.model_std_error] = 0
        error = self._std_error(smaller, change) if self.can_judge_by(smaller) else before.model_std_error
        if not separated and self.uncorrected is not None and self.can_judge_by(smaller):
            error = np.maximum(error, LEAST_CORRECTION * self._uncorrected_std_error(smaller))
        shifts = np.where(change > 0, divide(change, error), 0)
        failing = shifts > self.rules.fail_shift
        noticed = failing & (change > self._tolerance(after, error))
        term = int(np.where(noticed | ~noticed.any(), shifts, -1).argmax())
        severity = (
            Verdict.FAIL if noticed.any() else Verdict.WARN if shifts[term] > self.rules.warn_shift else Verdict.PASS
        )
        return Impact(before.beta, after.beta, error, shifts, term, severity, bool(failing.any() and not noticed.any()))

    def _tolerance(self, solution: Solution, error: Floats) -> Floats:
        if self.rules.tolerance is not None:
            return self.rules.tolerance * np.abs(solution.beta)
        ordinary = self.rules.fail_shift * error * np.sqrt(solution.n / ORDINARY_SAMPLE)
        return np.asarray(np.minimum(UNNOTICED * np.abs(solution.beta), ordinary))

    def _std_error(self, part: Part, change: Floats) -> Floats:
        """Return the design's standard errors, but no less than the model's where they rest on very few units.

        A level of three units has a sandwich variance from two residuals once one is gone, and it is often
        near zero by chance.
        """
        solution = part.solution
        if is_perfect(solution):
            return self.fit.model_std_error if self.has_few_events else np.zeros(len(change))
        if solution.design_df < 1 and not solution.model_based:
            return solution.model_std_error
        error = solution.usable_std_error
        doubtful = np.flatnonzero((error < solution.model_std_error) & (change > self.rules.warn_shift * error))
        if len(doubtful):
            thin = doubtful[self.rests_on_few(part, doubtful)]
            error[thin] = solution.model_std_error[thin]
        return error

    def _uncorrected_std_error(self, part: Part) -> Floats:
        """Return standard errors with no fpc. Near a census the true ones vanish, but no unit's effect does."""
        assert self.uncorrected is not None
        solution, estimator = part.solution, self.uncorrected.restrict(self.fit.model.rows[part.kept])
        covariance = estimator.of_coefficients(solution.basis, solution.weighted_residual).matrix
        return np.sqrt(np.maximum(row_dots(solution.whitener @ covariance, solution.whitener), 0))

    def rests_on_few(self, part: Part, terms: Ints) -> Bools:
        """Say of each term whether its variance has under ten degrees of freedom, by Satterthwaite's count."""
        return np.asarray((self.variance_shares(part, terms) ** 2).sum(axis=0) > 1 / FEW_DEGREES)

    def variance_shares(self, part: Part, terms: Ints) -> Floats:
        """Return each PSU's (or unit's) share of each term's variance, were all errors alike and independent."""
        solution = part.solution
        squares: Floats = product(solution.basis, solution.whitener[terms].T) ** 2 * solution.weight[:, np.newaxis]
        if (psu := self.fit.psu) is not None:
            squares = group_sums(psu[part.kept], squares, int(psu.max()) + 1)
        return np.nan_to_num(divide(squares, squares.sum(axis=0)))

    def added_back(self, part: Part, units: Ints) -> Floats:
        """Return the exact change (units, p) that each of these absent units would make by rejoining alone."""
        fit, solution = self.fit, part.solution
        x, weight = take_rows(fit.x, units), fit.root_weight[units] ** 2
        whitened = x @ solution.whitener
        pull = weight * (fit.y[units] - x @ solution.beta) / (1 + weight * (whitened**2).sum(axis=1))
        return np.asarray((whitened @ solution.whitener.T) * pull[:, np.newaxis])


def in_formula(name: str, formula: Formula) -> bool:
    """Say whether a name is one of a formula's terms, or one level of one."""
    return bool({_LEVEL.sub("", name), f"C({name})"} & set(formula.term_names))


def watched_terms(fit: Fit, rules: GateRules) -> Bools:
    """Mark the coefficients that the rules name."""
    watched, formula = np.full(fit.p, not rules.terms), fit.model.formula
    for name in rules.terms:
        if not in_formula(name, formula):
            raise refuse(
                f"The gate's term {name!r} is not in the model", nearest(name, [*fit.terms, *formula.term_names])
            )
        named = np.array([name == term or _LEVEL.sub("", term) in (name, f"C({name})") for term in fit.terms])
        # A level that does not occur here must not leave its factor unwatched.
        watched |= named if named.any() else [_LEVEL.sub("", term) == _LEVEL.sub("", name) for term in fit.terms]
    return watched if watched.any() else ~watched
