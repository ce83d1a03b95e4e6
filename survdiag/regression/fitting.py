"""Fitting a model, and saying why one cannot be fitted."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats
from ..design.declaration import Design
from ..design.sample import bind
from ..errors import counted, listed
from ..formulas.formula import with_offset
from .families import GAUSSIAN, FamilyName, Response
from .fit import Fit
from .imputed_fit import ImputedFit
from .least_squares import least_squares
from .matrix import ModelMatrix
from .model import Model, specify
from .newton import working_problem
from .outcomes import Degeneracy, NotAssessedError, Outcome
from .solution import NO_VARIANCE, Solution

__all__ = ["Fit", "estimate", "fit", "is_perfect"]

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
    if not len(rows):
        raise NotAssessedError(Degeneracy.NO_UNITS, "No unit is in the domain, complete and of positive weight.")
    matrix = model.matrix()
    response = model.response(matrix)
    if response is None:
        y, variance = matrix.y, model.relative_variance()
    else:
        _require_events(model, response)
        working = working_problem(matrix.x, response, model.weight)
        if working.separated.any():
            return _without_separated(model, matrix, working.separated)
        if not working.converged:
            message = "The likelihood has no maximum that could be found. Look for a gross value, or use fewer terms."
            raise NotAssessedError(Degeneracy.NO_CONVERGENCE, message)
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
    if result.n <= result.p:
        message = f"{counted(result.n, 'unit')} cannot support {counted(len(result.terms), 'coefficient')}."
        raise NotAssessedError(Degeneracy.TOO_FEW_UNITS, message + " Widen the domain, or use fewer terms.")
    kept = result.factorization.kept
    if not len(kept):
        raise NotAssessedError(Degeneracy.NO_TERMS, "Every term is zero on these units. Change the formula.")
    if len(kept) < len(result.terms):
        dropped = result.named(~np.isin(np.arange(len(result.terms)), kept))
        aliased = Outcome(Degeneracy.ALIASED_TERMS, f"Left out as aliased with earlier terms: {dropped}.")
        terms, outcomes = tuple(result.terms[column] for column in kept), (*matrix.outcomes, aliased)
        result = replace(result, x=np.asfortranarray(result.x[:, kept]), terms=terms, structural_outcomes=outcomes)
    if response is None and _has_no_events(model, y) and (not y[0] or result.has_constant):
        message = f"{model.formula.outcome.name} is {result.y[0]:g} for all {result.n:,} units here, so the estimate"
        no_events = Outcome(Degeneracy.NO_EVENTS, f"{message} is {result.y[0]:g}, and no unit can move it.")
        return replace(result, structural_outcomes=(no_events,))
    _require_variance(result)
    return result


def _require_events(model: Model, response: Response) -> None:
    """With every outcome on one bound, the estimate is that bound, and its logarithm is infinite."""
    if response.family.bound(response.y)[0] and not np.ptp(response.y):
        message = f"{model.formula.outcome.name} is {response.y[0]:g} for all {len(response.y):,} units here, so"
        if _has_no_events(model, response.y):
            raise NotAssessedError(Degeneracy.NO_EVENTS, f"{message} that is the estimate, and no unit can move it.")
        raise NotAssessedError(Degeneracy.SEPARATION, f"{message} there is nothing to model. Check how it is coded.")


def _without_separated(model: Model, matrix: ModelMatrix, separated: Bools) -> Fit:
    """Leave out the units that are predicted perfectly. The other coefficients are the limit of the full fit's."""
    infinite = ~least_squares(matrix.x, matrix.y, 1.0 * ~separated).estimable
    terms = listed([term for term, chosen in zip(matrix.terms, infinite, strict=True) if chosen])
    message = f"Separation: {terms} predict the outcome of {counted(int(separated.sum()), 'unit')} perfectly."
    remedy = "Merge rare levels, or drop a term that is computed from the outcome."
    if 2 * separated.sum() <= len(separated):
        with suppress(NotAssessedError):
            rest = estimate(model.without(separated, "predicted perfectly"))
            outcome = Outcome(Degeneracy.SEPARATION, f"{message} They are not assessed. {remedy}")
            return replace(rest, structural_outcomes=(outcome, *rest.structural_outcomes))
    raise NotAssessedError(Degeneracy.SEPARATION, f"{message} {remedy}")


def _has_no_events(model: Model, y: Floats) -> bool:
    """Say whether a domain's outcome is 0 throughout, or 1, although the file's is not."""
    if y[0] not in (0, 1) or np.ptp(y):
        return False
    if model.domain is None and len(model.listed) == len(model.sample.frame):
        return False
    outcome = model.formula.outcome.value
    complete = model.sample.frame[list(outcome.uses)].dropna()
    return bool((outcome.numbers(complete, complete.index.to_numpy()) != y[0]).any())


def is_perfect(solution: Solution) -> bool:
    """Say whether the residuals are no more than the rounding error of the fitted values."""
    if solution.n <= solution.p or solution.separated.all():
        return True
    probe = slice(None, None, max(solution.n // 2_000, 1))
    size = np.abs(solution.x[probe]) @ np.abs(solution.beta) + np.abs(solution.y[probe])
    return bool(np.abs(solution.residual).max() <= _PERFECT_FIT * size.max())


def _require_variance(result: Fit) -> None:
    if is_perfect(result):
        message = "The model fits every unit exactly, so there is no error to judge by. Is the outcome constant, "
        raise NotAssessedError(Degeneracy.PERFECT_FIT, message + "or computed from the predictors?")
    if result.psu is not None and not result.psu.any() and not result.model_based:
        raise NotAssessedError(Degeneracy.SINGLE_PSU, "All units lie in one PSU. Widen the domain.")
    if result.design_df < 1:
        message = "The design has no degrees of freedom here: no stratum holds units from two PSUs. Widen the domain."
        raise NotAssessedError(Degeneracy.NO_DESIGN_DF, message)
    if (result.covariance.diagonal() < -((NO_VARIANCE * result.model_std_error) ** 2)).any():
        message = 'The Horvitz-Thompson variance is negative. Use variance = "design".'
        raise NotAssessedError(Degeneracy.NO_VARIANCE, message)
    if result.basis_covariance.lost and result.without_variance.all():
        raise NotAssessedError(Degeneracy.NO_VARIANCE, "No replicate can estimate every term. Merge rare levels.")
