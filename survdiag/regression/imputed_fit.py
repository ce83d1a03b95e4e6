"""A model fitted in every imputation, as one fit."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from ..arrays import Floats
from ..design import rubin
from ..design.layouts import located
from ..errors import listed
from .fit import Fit
from .least_squares import Factorization
from .model import Model
from .outcomes import Degeneracy, NotAssessedError, Outcome


@dataclass(frozen=True, eq=False, repr=False)
class ImputedFit(Fit):
    """The fits of all imputations. The public attributes combine them, and the arrays are the first one's."""

    fits: tuple[Fit, ...]

    @classmethod
    def of(cls, model: Model, estimate: Callable[[Model], Fit]) -> "ImputedFit":
        imputations, fits = model.sample.imputations, []
        assert imputations is not None
        for label, rows, each in zip(imputations.labels, imputations.rows, model.imputed, strict=True):
            try:
                with located(label, rows, imputations.varying):
                    fits.append(_lightened(estimate(each)))
            except NotAssessedError as error:
                raise NotAssessedError(error.outcome.kind, f"In imputation {label}: {error}") from None
        if uneven := [term for each in fits for term in each.terms if any(term not in other.terms for other in fits)]:
            message = f"Only some imputations can estimate {listed(list(dict.fromkeys(uneven)))}. Merge rare levels."
            raise NotAssessedError(Degeneracy.TOO_FEW_UNITS, message)
        own = {field.name: getattr(fits[0], field.name) for field in fields(Fit)}
        own["structural_outcomes"] = _shifting_bases(model)
        return cls(**own, fits=tuple(fits))

    @property
    def completed(self) -> tuple[Fit, ...]:
        return self.fits

    @property
    def factorization(self) -> Factorization:
        return self.fits[0].factorization

    @property
    def design_df(self) -> int:
        return self.pooled.design_df

    @cached_property
    def covariance(self) -> Floats:
        return rubin.covariance([each.beta for each in self.fits], [each.covariance for each in self.fits])

    @cached_property
    def sigma2(self) -> float:
        return float(np.mean([each.sigma2 for each in self.fits]))

    @property
    def r_squared(self) -> float:
        return float(np.mean([each.r_squared for each in self.fits]))

    @property
    def has_events(self) -> bool:
        return all(each.has_events for each in self.fits)

    def require_events(self) -> None:
        for each in self.fits:
            each.require_events()

    @property
    def outcomes(self) -> tuple[Outcome, ...]:
        """Each kind is told once, in the words of the first imputation that has it."""
        kinds: dict[Degeneracy, Outcome] = {}
        for each in sorted(self.fits, key=lambda each: each.has_events):
            kinds |= {outcome.kind: outcome for outcome in each.outcomes if outcome.kind not in kinds}
        return (*kinds.values(), *self.structural_outcomes)


def _lightened(fit: Fit) -> Fit:
    """Keep the covariances, and let go of the arrays behind them. A diagnostic that needs those makes them again.

    The next imputation can then reuse their memory.
    """
    _ = fit.covariance, fit.model_covariance
    for name in ("basis_rows", "residual", "weighted_residual", "root_weight", "psu"):
        vars(fit).pop(name, None)
    return fit


def _shifting_bases(model: Model) -> tuple[Outcome, ...]:
    """An orthogonal polynomial or a spline is built from the data, so its terms differ between imputations."""
    built = [f for f in model.formula.factors if f.encoder in ("poly", "bs") and not f.options.get("raw")]
    if names := [factor.name for factor in built if model.sample.varies(*factor.value.uses)]:
        message = f"{listed(names)} has another basis in each imputation, so its combined coefficients are only rough."
        return (Outcome(Degeneracy.DOUBTFUL_INPUT, f"{message} Write the powers out, as in I(x^2)."),)
    return ()
