"""What makes a model unfit to assess, told from counts and p by p results, wherever its rows are."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from ..arrays import Bools
from ..design.sample import Sample
from ..errors import counted, listed
from ..formulas.formula import Factor
from ..merging import Range
from .families import Family
from .fit import Fit
from .least_squares import Factorization
from .outcomes import Degeneracy, NotAssessedError, Outcome
from .solution import NO_VARIANCE

PREDICTED_PERFECTLY = "predicted perfectly"
AnyFit = TypeVar("AnyFit", bound=Fit)


def require_units(n: int) -> None:
    if not n:
        raise NotAssessedError(Degeneracy.NO_UNITS, "No unit is in the domain, complete and of positive weight.")


@dataclass(frozen=True)
class Constant:
    """An outcome that is 0 for all of a model's `n` units, or 1. `here_only` says that the file's is not."""

    name: str
    value: float
    n: int
    here_only: bool

    @classmethod
    def of(cls, outcome: Factor, values: Range, n: int, file: Sample | None) -> "Constant | None":
        """`file` is None if the model has neither a domain nor a group."""
        if values.least != values.greatest or values.least not in (0, 1):
            return None
        differs = partial(_differs, outcome, values.least)
        return cls(outcome.name, values.least, n, file is not None and file.gather(differs, f"reading {outcome.name}"))

    @property
    def _words(self) -> str:
        return f"{self.name} is {self.value:g} for all {self.n:,} units here, so"

    def require_events(self, family: Family) -> None:
        """With every outcome on one bound, the estimate is that bound, and its logarithm is infinite."""
        if not family.bound(np.array([self.value]))[0]:
            return
        if self.here_only:
            message = f"{self._words} that is the estimate, and no unit can move it."
            raise NotAssessedError(Degeneracy.NO_EVENTS, message)
        message = f"{self._words} there is nothing to model. Check how it is coded."
        raise NotAssessedError(Degeneracy.SEPARATION, message)

    def no_events(self, fit: Fit) -> Outcome | None:
        """A linear model has an estimate all the same."""
        if fit.response is not None or not self.here_only or (self.value and not fit.has_constant):
            return None
        return Outcome(Degeneracy.NO_EVENTS, f"{self._words} the estimate is {self.value:g}, and no unit can move it.")


def _differs(outcome: Factor, value: float, sample: Sample) -> bool:
    complete = sample.frame[list(outcome.value.uses)].dropna()
    return bool((outcome.value.numbers(complete, complete.index.to_numpy()) != value).any())


def require_convergence(converged: bool) -> None:
    if not converged:
        message = "The likelihood has no maximum that could be found. Look for a gross value, or use fewer terms."
        raise NotAssessedError(Degeneracy.NO_CONVERGENCE, message)


def without_separated(
    terms: Sequence[str], finite: Bools, separated: int, n: int, rest: Callable[[], AnyFit]
) -> AnyFit:
    """Fit the `rest`, without the units that are predicted perfectly. That gives the limit of the `finite` terms."""
    named = listed([term for term, chosen in zip(terms, finite, strict=True) if not chosen])
    message = f"Separation: {named} predict the outcome of {counted(separated, 'unit')} perfectly."
    remedy = "Merge rare levels, or drop a term that is computed from the outcome."
    if 2 * separated <= n:
        with suppress(NotAssessedError):
            fit, outcome = rest(), Outcome(Degeneracy.SEPARATION, f"{message} They are not assessed. {remedy}")
            return replace(fit, structural_outcomes=(outcome, *fit.structural_outcomes))
    raise NotAssessedError(Degeneracy.SEPARATION, f"{message} {remedy}")


def aliased_terms(terms: Sequence[str], factorization: Factorization, n: int) -> Outcome | None:
    """Name the terms that must be left out, if any. Refuse a model that is left with too many, or with none."""
    kept = factorization.kept
    if n <= len(kept):
        message = f"{counted(n, 'unit')} cannot support {counted(len(terms), 'coefficient')}."
        raise NotAssessedError(Degeneracy.TOO_FEW_UNITS, message + " Widen the domain, or use fewer terms.")
    if not len(kept):
        raise NotAssessedError(Degeneracy.NO_TERMS, "Every term is zero on these units. Change the formula.")
    dropped = [term for column, term in enumerate(terms) if column not in kept]
    message = f"Left out as aliased with earlier terms: {listed(dropped)}."
    return Outcome(Degeneracy.ALIASED_TERMS, message) if dropped else None


def require_variance(fit: Fit, *, perfect: bool, one_psu: bool) -> None:
    if perfect:
        message = "The model fits every unit exactly, so there is no error to judge by. Is the outcome constant, "
        raise NotAssessedError(Degeneracy.PERFECT_FIT, message + "or computed from the predictors?")
    if one_psu and not fit.model_based:
        raise NotAssessedError(Degeneracy.SINGLE_PSU, "All units lie in one PSU. Widen the domain.")
    if fit.design_df < 1:
        message = "The design has no degrees of freedom here: no stratum holds units from two PSUs. Widen the domain."
        raise NotAssessedError(Degeneracy.NO_DESIGN_DF, message)
    if (fit.covariance.diagonal() < -((NO_VARIANCE * fit.model_std_error) ** 2)).any():
        message = 'The Horvitz-Thompson variance is negative. Use variance = "design".'
        raise NotAssessedError(Degeneracy.NO_VARIANCE, message)
    if fit.basis_covariance.lost and fit.without_variance.all():
        raise NotAssessedError(Degeneracy.NO_VARIANCE, "No replicate can estimate every term. Merge rare levels.")
