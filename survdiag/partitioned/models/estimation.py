"""Fitting a model on a file in partitions, with the results and the degeneracies that it has in memory."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np

from ...arrays import Floats, Ints, divide, weighted_gram, weighted_totals
from ...design.sample import Sample
from ...gate.finding import Choice
from ...merging import Range
from ...regression import degeneracies
from ...regression.families import FAMILIES
from ...regression.fitting import UNITS_PROBED, rounding_error
from ...regression.outcomes import Outcome
from ..design.sample import Excerpt, PartitionedSample
from .coding import Counts, centred, coded, count
from .fits import PartOfFit, Refit, Sums, Whole
from .recipe import Recipe
from .replicates import replicate_covariance
from .solving import Solved, Triangle, deviance, solve, unseparated


@dataclass(frozen=True, eq=False, repr=False)
class PartitionedFit(PartOfFit):
    """The fit as the driver has it. Its arrays run over its sample's own rows, and it can take further passes."""

    counts: Counts
    behind: Ints | None = None

    @classmethod
    def of(cls, sample: Sample, whole: Whole, counts: Counts, outcomes: tuple[Outcome, ...] = ()) -> "PartitionedFit":
        own = whole.on(sample, outcomes)
        return cls(**{each.name: getattr(own, each.name) for each in fields(own)}, counts=counts)

    @property
    def sample(self) -> PartitionedSample:
        return cast(PartitionedSample, self.model.sample)

    @property
    def recipe(self) -> Recipe:
        return self.whole.solved.recipe

    def holding(self, rows: Ints) -> "PartitionedFit":
        """Return the same fit, with the arrays of those of some rows of the file that it assesses."""
        held = PartitionedFit.of(self.sample.holding(rows)[0], self.whole, self.counts)
        return replace(held, structural_outcomes=self.structural_outcomes, behind=self.behind)

    def units_behind(self) -> Ints:
        assert self.behind is not None
        return self.behind

    def solved_without(self, rows: Ints, unlisted: tuple[Choice, ...] = ()) -> Solved:
        at = None if self.response is None else self.beta
        return solve(self.sample, replace(self.recipe, aside=rows, unlisted=unlisted, at=at))

    def refitted_without(self, rows: Ints, unlisted: tuple[Choice, ...]) -> "PartitionedFit":
        """Do as `Solution.without`, for some rows of the file. If they are none of its units, or all, it stays."""
        if not (unlisted or len(self.holding(rows).y)):
            return self
        solved = self.solved_without(rows, unlisted)
        if solved.problem.n in (0, self.n):
            return self
        return PartitionedFit.of(self.sample, _measured(self.sample, solved)[0], self.counts).with_refits()

    def with_refits(self) -> "PartitionedFit":
        """Prepare for each unit's statistics. That takes a pass only if some row is delicate."""
        refits = refitted(self.sample, self.whole.on, self._sums.delicate, self.p)
        return replace(self, whole=replace(self.whole, refits=refits))

    @cached_property
    def r_squared(self) -> float:
        if self.response is None:
            # On the basis, the fitted values' sum of squares about the mean is what is left beside the constant.
            fitted, constant = np.linalg.solve(self.whitener, self.beta), self.constant_on_basis
            if self.has_constant:
                fitted = fitted - constant * (constant @ fitted) / (constant @ constant)
            return float(1 - divide(self.rss, self.rss + fitted @ fitted))
        null = replace(self.recipe.constant_only, at=np.zeros(1))
        if self.has_constant:
            null = _stepped(solve(self.sample, self.recipe.constant_only))
        work = partial(_deviances, _stepped(self.whole.solved), null)
        return float(1 - divide(*self.sample.gather(work, "adding up the deviance")))


def _stepped(solved: Solved) -> Recipe:
    return replace(solved.recipe, at=solved.problem.triangle.solved().beta)


def _deviances(full: Recipe, null: Recipe, part: Sample) -> tuple[float, float]:
    return deviance(full, part), deviance(null, part)


def refitted(sample: Sample, fit_on: Callable[[Sample], PartOfFit], rows: list[int], p: int) -> dict[int, Refit]:
    """Solve a fit's least-squares problem without each of a few rows, in one pass."""
    if not rows:
        return {}
    others, apart = sample.gather(partial(_apart, fit_on, rows), "refitting without single units")
    scaled, refits = np.vstack([*apart.values(), others.upper]), {}
    for place, row in enumerate(apart):
        rest = Triangle.of(scaled[:, :-1], scaled[:, -1], 1.0 * (np.arange(len(scaled)) != place))
        found = rest.solved()
        squares = rest.rss(found.beta), rest.rss(np.zeros(len(found.beta)))
        refits[row] = Refit(found.beta if len(found.kept) == p else found.beta * np.nan, squares)
    return refits


def _apart(fit_on: Callable[[Sample], PartOfFit], rows: list[int], part: Sample) -> tuple[Triangle, dict[int, Floats]]:
    """Return the triangle of all other rows, and each of these, scaled."""
    fit = fit_on(part)
    units = np.flatnonzero(apart := np.isin(fit.rows, rows))
    scaled = np.column_stack([fit.x[units], fit.y[units]]) * fit.root_weight[units, np.newaxis]
    return Triangle.of(fit.x, fit.y, fit.root_weight * ~apart), dict(zip(fit.rows[units].tolist(), scaled, strict=True))


def estimate(sample: PartitionedSample, recipe: Recipe, counts: Counts, file: Sample) -> PartitionedFit:
    """Do as `regression.fitting.estimate`, once a model has been `centred` and counted.

    The passes of `sample` may leave out rows that are not in the model's group. Those of `file` leave out none.
    """
    n, formula = counts.rows[""], recipe.formula
    degeneracies.require_units(n)
    everyone = recipe.domain is None and sum(counts.rows.values()) == sample.size
    constant = degeneracies.Constant.of(formula.outcome, counts.outcome, n, None if everyone else file)
    own = (built := coded(sample, recipe, counts)).units(sample).matrix
    if constant and recipe.family in FAMILIES:
        constant.require_events(FAMILIES[recipe.family])
    solved = solve(sample, built)
    if solved.problem.separated:
        finite = unseparated(sample, solved.recipe, weighted=False).estimable
        rest = partial(_without_separated, sample, solved.recipe, file)
        return degeneracies.without_separated(own.terms, finite, solved.problem.separated, n, rest)
    degeneracies.require_convergence(solved.converged)
    factorization = solved.problem.triangle.solved()
    if aliased := degeneracies.aliased_terms(own.terms, factorization, n):
        solved = solved.keeping(factorization.kept)
    whole, flaws = _measured(sample, solved)
    fit = PartitionedFit.of(sample, whole, counts, (aliased,) if aliased else ())
    if constant and (no_events := constant.no_events(fit)):
        return replace(fit, structural_outcomes=(no_events,))
    degeneracies.require_variance(fit, perfect=flaws.perfect, one_psu=flaws.one_psu)
    return fit


def _without_separated(sample: PartitionedSample, earlier: Recipe, file: Sample) -> PartitionedFit:
    recipe = centred(sample, earlier.afresh)
    return estimate(sample, recipe, count(sample, recipe), file)


class _Flaws(NamedTuple):
    perfect: bool
    one_psu: bool


class _Residuals(NamedTuple):
    """`sizes` has the largest residual, and the largest that rounding could give."""

    sums: Sums
    sizes: Range
    psus: Range
    coefficients: Any
    degrees: Any


def _measured(sample: PartitionedSample, solved: Solved) -> tuple[Whole, _Flaws]:
    """Take the pass that gives the residuals' sums and the covariance."""
    whole = Whole.of(solved)
    found = sample.gather(partial(_residuals, whole), f"variances for {solved.recipe.formula.outcome.name}")
    assert found is not None
    whole = replace(whole, sums=found.sums)
    if sample.design.variance != "model" and len(whole.factorization.kept):
        design, refitted = sample.variances, found.coefficients is None
        covariance = replicate_covariance(sample, whole) if refitted else design.of_coefficients(found.coefficients)
        whole = replace(whole, covariance=covariance, design_df=design.degrees_of_freedom(found.degrees))
    residual, rounding = found.sizes.greatest
    return whole, _Flaws(bool(residual <= rounding), bool(found.psus.least == found.psus.greatest))


def _residuals(whole: Whole, part: Excerpt) -> _Residuals | None:
    fit = whole.on(part)
    if not len(fit.y):
        return None
    basis, coefficients, degrees = fit.basis, None, None
    if not fit.model_based and fit.p:
        tallies = part.tallies(fit.model.rows)
        degrees = tallies.degrees_of_freedom()
        if fit.response is None or not part.replicates:
            coefficients = tallies.of_coefficients(basis, fit.weighted_residual)
    probed = np.flatnonzero(fit.rows % max(fit.n // UNITS_PROBED, 1) == 0)
    sizes = np.array([np.abs(fit.residual).max(), rounding_error(fit, np.append(probed, 0))])
    span, squares = Range(fit.x.min(axis=0), fit.x.max(axis=0)), np.einsum("ij,ij->j", fit.x, fit.x)
    sums = Sums(weighted_gram(basis, fit.weight), weighted_totals(basis, fit.root_weight), squares, span, fit.delicate)
    psus = Range.of(np.empty(0) if part.psu is None else 1.0 * part.psu[fit.model.rows])
    return _Residuals(sums, Range(sizes, sizes), psus, coefficients, degrees)
