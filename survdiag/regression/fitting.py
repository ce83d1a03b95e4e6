"""Fitting a model, and saying why one cannot be fitted."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..arrays import Ints
from ..design.declaration import Design
from ..design.sample import bind
from ..formulas.formula import with_offset
from ..merging import Range
from .degeneracies import (
    PREDICTED_PERFECTLY,
    Constant,
    aliased_terms,
    require_convergence,
    require_units,
    require_variance,
    without_separated,
)
from .families import GAUSSIAN, FamilyName
from .fit import Fit
from .imputed_fit import ImputedFit
from .least_squares import least_squares
from .model import Model, specify
from .newton import working_problem
from .solution import Solution

__all__ = ["Fit", "estimate", "fit", "is_perfect"]

UNITS_PROBED = 2_000
_PERFECT_FIT = 1e-12


def fit(
    formula: str,
    frame: pd.DataFrame,
    design: Design | None = None,
    *,
    domain: str | None = None,
    variance: str | None = None,
    family: FamilyName = GAUSSIAN,
    offset: str | None = None,
) -> Fit:
    """Fit a linear, logistic or Poisson model under a survey design.

    Args:
        formula: Such as "log(income) ~ age + C(region)".
        frame: One row a unit, or one for each of its imputations. It is never changed.
        design: The sample design. Without one, all weights are 1.
        domain: A condition that selects a subpopulation. The design is still built on all rows.
        variance: A column v to which the error variance is proportional. Units then weigh w/v.
        family: "gaussian", "binomial" or "poisson".
        offset: A term with no coefficient, such as "log(exposure)".

    Raises:
        InputError: If the data, the design or the formula is refused.
        NotAssessedError: If the model is too degenerate to have standard errors.

    Example:
        >>> frame = pd.DataFrame({"y": [1.0, 2.0, 6.0], "w": [2, 1, 1]})
        >>> print(fit("y ~ 1", frame, Design(weight="w")).coefficients["estimate"].round(2).to_dict())
        {'Intercept': 2.5}

    Reference:
        Binder (1983), "On the variances of asymptotically normal estimators from complex surveys".
    """
    sample = bind(design or Design(), frame, [domain], gated=False)
    result = estimate(specify(with_offset(formula, offset), sample, domain, variance, family=family))
    doubts = result.model.cautions()
    return replace(result, structural_outcomes=(*result.structural_outcomes, *doubts)) if doubts else result


def estimate(model: Model) -> Fit:
    """Fit a specified model, dropping any aliased terms."""
    if model.imputed:
        return ImputedFit.of(model, estimate)
    sample, rows = model.sample, model.rows
    require_units(len(rows))
    matrix = model.matrix()
    response = model.response(matrix)
    everyone = model.domain is None and len(model.listed) == len(sample.frame)
    constant = Constant.of(model.formula.outcome, Range.of(matrix.y), len(rows), None if everyone else sample)
    if response is None:
        y, variance = matrix.y, model.relative_variance()
    else:
        if constant:
            constant.require_events(response.family)
        working = working_problem(matrix.x, response, model.weight)
        if (separated := working.separated).any():
            finite = least_squares(matrix.x, matrix.y, 1.0 * ~separated).estimable
            rest = partial(estimate, model.without(separated, PREDICTED_PERFECTLY))
            return without_separated(matrix.terms, finite, int(separated.sum()), len(rows), rest)
        require_convergence(working.converged)
        y, variance = working.y, working.relative_variance
    result = Fit(
        matrix.x,
        y,
        model.weight,
        variance,
        sample.estimator if len(rows) == len(sample.frame) else sample.estimator.restrict(rows),
        sample.design.variance == "model",
        model,
        matrix.terms,
        matrix.predictors,
        matrix.outcomes,
        response=response,
    )
    if aliased := aliased_terms(result.terms, result.factorization, result.n):
        kept = result.factorization.kept
        terms, outcomes = tuple(result.terms[column] for column in kept), (*matrix.outcomes, aliased)
        result = replace(result, x=np.asfortranarray(matrix.x[:, kept]), terms=terms, structural_outcomes=outcomes)
    if constant and (no_events := constant.no_events(result)):
        return replace(result, structural_outcomes=(no_events,))
    require_variance(result, perfect=is_perfect(result), one_psu=result.psu is not None and not result.psu.any())
    return result


def is_perfect(solution: Solution) -> bool:
    """Say whether the residuals are no more than the rounding error of the fitted values."""
    if solution.n <= solution.p or solution.separated.all():
        return True
    probe = slice(None, None, max(solution.n // UNITS_PROBED, 1))
    return bool(np.abs(solution.residual).max() <= rounding_error(solution, probe))


def rounding_error(solution: Solution, units: slice | Ints) -> float:
    """Return the largest residual that rounding alone could give any of some units."""
    size = np.abs(solution.x[units]) @ np.abs(solution.beta) + np.abs(solution.y[units])
    return float(_PERFECT_FIT * size.max(initial=0))
