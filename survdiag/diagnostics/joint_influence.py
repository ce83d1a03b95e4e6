"""What several units do together: added-variable coordinates, and the exact effect of deleting a set."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, divide, product
from ..errors import InputError, Problem, counted, examples
from ..regression.fitting import Fit
from ..regression.pooling import Pooled
from .family import DiagnosticOptions, Family, FamilyResult, by_term

OPTIMISTIC = (
    "The standard errors without these units are optimistic, because the units were chosen by looking at the data. "
    "Do not publish them."
)


def deletion_effect(fit: Fit, unit_ids: Iterable[object]) -> pd.DataFrame:
    """Refit without some units, under the same design.

    Returns:
        One row a term: `estimate` and `std_error`, the same `_without` the units, their `change`, and that
        change as a `shift` in standard errors of the fit without them. NaN where the term needs the units.
    """
    wanted = pd.Index([unit_ids] if isinstance(unit_ids, str) else [str(unit) for unit in unit_ids], dtype="str")
    positions = fit.unit_ids.get_indexer(wanted)
    if len(unknown := wanted[positions < 0]):
        cause = f"The model does not assess {counted(len(unknown), 'unit')} named"
        raise InputError(Problem(cause, "Take the ids from the unit table.", values=examples(unknown)))
    return effect_table(fit, positions)


def refit_without(solution: Pooled, positions: Ints) -> tuple[Floats, Floats]:
    """Return the estimates and standard errors without some units. They are NaN where a term needs those."""
    if len(np.unique(positions)) == solution.n:
        return np.full(solution.p, np.nan), np.full(solution.p, np.nan)
    return estimates_of(solution.without(positions) if len(positions) else solution)


def estimates_of(rest: Pooled) -> tuple[Floats, Floats]:
    estimable, (estimate, error) = rest.estimable & rest.converged, np.full((2, len(rest.beta)), np.nan)
    estimate[estimable] = rest.beta[estimable]
    if rest.n > rest.p > 0:
        error[estimable] = rest.std_error[estimable]
    return estimate, error


def effect_table(fit: Fit, positions: Ints) -> pd.DataFrame:
    return side_by_side(fit, *refit_without(fit.pooled, positions))


def side_by_side(fit: Fit, estimate: Floats, error: Floats) -> pd.DataFrame:
    """Set a fit beside its estimates and standard errors without some units."""
    pooled = fit.pooled
    table = {
        "estimate": pooled.beta,
        "std_error": pooled.std_error,
        "estimate_without": estimate,
        "std_error_without": error,
        "change": estimate - pooled.beta,
        "shift": divide(estimate - pooled.beta, error),
    }
    return pd.DataFrame(table, index=pd.Index(fit.terms, name="term"))


def compute(fit: Fit, options: DiagnosticOptions, seed: int = 0) -> FamilyResult:
    """Return each predictor's weighted residual on the others. Adding the fit's residual to its multiple by
    the coefficient gives the outcome's, so the slope of one on the other is that coefficient.
    """
    inverse = fit.whitener @ fit.whitener.T
    residuals = inverse / inverse.diagonal()
    return FamilyResult(fit, lambda rows: by_term("added_variable", fit, product(fit.x[rows], residuals)))


FAMILY = Family(
    "joint_influence",
    "Joint influence",
    "Groups of units that pull one coefficient together, which deleting one at a time cannot show.",
    compute,
)
