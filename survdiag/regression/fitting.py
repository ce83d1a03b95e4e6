"""The one immutable fit that every diagnostic reads."""

from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Bools, Floats, Ints, divide, renumber, take
from ..design import rubin
from ..design.declaration import Design
from ..design.layouts import located
from ..design.sample import Sample, bind
from ..errors import counted, listed
from ..formulas.formula import Factor, with_offset
from .families import GAUSSIAN, FamilyName, Response
from .least_squares import Factorization, least_squares
from .matrix import ModelMatrix
from .model import Model, specify
from .newton import working_problem
from .outcomes import Degeneracy, NotAssessedError, Outcome
from .pooling import Pooled
from .solution import NO_VARIANCE, Solution

_PERFECT_FIT = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Solution):
    """A survey-weighted fit of any family.

    The public attributes are `coefficients`, `covariance`, `terms`, `n`, `design_df`, `residual_df`,
    `family`, `r_squared`, `sigma2` and `outcomes`. Arrays run over the assessed units, in the frame's order.
    """

    model: Model
    terms: tuple[str, ...]
    predictors: dict[str, tuple[Factor, Floats]]
    structural_outcomes: tuple[Outcome, ...]

    @property
    def sample(self) -> Sample:
        return self.model.sample

    @property
    def family(self) -> FamilyName:
        return self.model.family

    @property
    def unit_ids(self) -> pd.Index:
        return self.model.unit_ids

    @property
    def completed(self) -> tuple["Fit", ...]:
        """The fit in each imputation, or else this one."""
        return (self,)

    @property
    def pooled(self) -> Pooled:
        return Pooled(self.completed, tuple(each.model.rows for each in self.completed))

    @cached_property
    def psu(self) -> Ints | None:
        """Each unit's PSU, numbered within this fit, or None if no PSU holds two of its units."""
        if self.sample.psu is None:
            return None
        codes, present = renumber(take(self.sample.psu, self.model.rows))
        return codes if len(present) < self.n else None

    @cached_property
    def has_constant(self) -> bool:
        """Whether the columns span a constant, through an intercept or a full set of dummies."""
        projection = self.basis.T @ self.root_weight
        return bool(projection @ projection > (1 - 1e-10) * (self.root_weight @ self.root_weight))

    @property
    def r_squared(self) -> float:
        """The weighted share of variation explained: about the mean, or about zero without a constant.

        Beyond the linear model it is the share of the deviance.
        """
        if self.response is not None:
            ones, response = np.ones((self.n, 1), order="F"), self.response
            null = self.generalized(ones, response, self.weight, self.estimator, self.model_based)
            etas = self.linear_predictor, null.linear_predictor if self.has_constant else response.offset
            return float(1 - divide(*(self.weight @ response.family.deviance(response.y, eta) for eta in etas)))
        weight = self.root_weight**2
        centred = self.y - np.average(self.y, weights=weight) * self.has_constant
        return float(1 - divide(weight @ self.residual**2, weight @ centred**2))

    @property
    def coefficients(self) -> pd.DataFrame:
        """One row a term, with a 95% interval on `residual_df` degrees of freedom, or under imputation on `df`."""
        pooled = self.pooled
        t, margin = divide(pooled.beta, pooled.std_error), pooled.critical_t * pooled.std_error
        table = {
            "estimate": pooled.beta,
            "std_error": pooled.std_error,
            "t": t,
            "p_value": 2 * special.stdtr(pooled.degrees, -np.abs(t)),
            "ci_lower": pooled.beta - margin,
            "ci_upper": pooled.beta + margin,
            "model_std_error": pooled.combined("model_std_error").std_error,
        }
        if len(self.completed) > 1:
            table |= {"df": pooled.degrees, "missing_information": pooled.missing_information}
        if self.response is not None:
            ratio, ends = self.response.family.ratio, {"": "estimate", "_lower": "ci_lower", "_upper": "ci_upper"}
            with np.errstate(over="ignore"):
                table |= {ratio + suffix: np.exp(table[name]) for suffix, name in ends.items()}
        return pd.DataFrame(table, index=pd.Index(self.terms, name="term"))

    @property
    def fewest_units(self) -> int:
        """The fewest units behind any term: those off a column's commonest value, or in a factor's reference level."""
        counts = [int((column != end).sum()) for column in self.x.T for end in (0, column.min(), column.max())]
        factors = np.array([term.rpartition("[T.")[0] for term in self.terms])
        counts += [int((~self.x[:, factors == name].any(axis=1)).sum()) for name in set(factors) - {""}]
        return min(count for count in counts if count)

    @property
    def has_events(self) -> bool:
        """Whether the outcome varies. A domain in which it does not has an estimate, but no diagnostics."""
        return all(outcome.kind != Degeneracy.NO_EVENTS for outcome in self.structural_outcomes)

    def require_events(self) -> None:
        if not self.has_events:
            raise NotAssessedError(Degeneracy.NO_EVENTS, self.structural_outcomes[0].message)

    @property
    def outcomes(self) -> tuple[Outcome, ...]:
        """What is degenerate about a model that could still be fitted."""
        if not self.has_events:
            return self.structural_outcomes
        found = list(self.structural_outcomes)
        if self.design_df < self.p:
            message = (
                f"The design's {self.design_df} degrees of freedom leave none after {self.p} coefficients, so their "
                "covariance is singular. Tests and intervals use the design's degrees of freedom."
            )
            found.append(Outcome(Degeneracy.NO_RESIDUAL_DF, message))
        if (flat := self.without_variance).any():
            message = f"The design gives {self.named(flat)} no variance, so the model-based standard error stands in."
            found.append(Outcome(Degeneracy.ZERO_VARIANCE, message))
        if lost := self.basis_covariance.lost:
            sizes = np.abs(self.whitener @ np.array([direction for _, direction in lost]).T)
            sizes *= np.linalg.norm(self.x, axis=0)[:, np.newaxis]
            message = (
                f"{counted(len(lost), 'replicate')} ({listed([name for name, _ in lost])}) cannot estimate "
                f"{self.named((sizes > 1e-3 * sizes.max(axis=0)).any(axis=1))}. They are left out, so the standard "
                "errors are too small. Merge rare levels."
            )
            found.append(Outcome(Degeneracy.LOST_REPLICATES, message))
        return tuple(found)

    def named(self, mask: Bools) -> str:
        return listed([term for term, chosen in zip(self.terms, mask, strict=True) if chosen])

    def __repr__(self) -> str:
        table = self.coefficients.to_string(float_format="{:.6g}".format, index_names=False)
        notes = [outcome.message for outcome in self.outcomes]
        return "\n".join([f"{self.model.formula.text}: n = {self.n:,}, design df = {self.design_df:,}", table, *notes])

    def _repr_html_(self) -> str:
        return self.coefficients.to_html()


@dataclass(frozen=True, eq=False, repr=False)
class ImputedFit(Fit):
    """The fits of all imputations. The public attributes combine them, and the arrays are the first one's."""

    fits: tuple[Fit, ...]

    @classmethod
    def of(cls, model: Model) -> "ImputedFit":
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

    They are over half of a fit's memory, and the next imputation can then reuse it.
    """
    _ = fit.covariance, fit.model_covariance
    for name in ("basis", "residual", "weighted_residual", "root_weight", "psu"):
        vars(fit).pop(name, None)
    return fit


def _shifting_bases(model: Model) -> tuple[Outcome, ...]:
    """An orthogonal polynomial or a spline is built from the data, so its terms differ between imputations."""
    built = [f for f in model.formula.factors if f.encoder in ("poly", "bs") and not f.options.get("raw")]
    if names := [factor.name for factor in built if model.sample.varies(*factor.value.uses)]:
        message = f"{listed(names)} has another basis in each imputation, so its combined coefficients are only rough."
        return (Outcome(Degeneracy.DOUBTFUL_INPUT, f"{message} Write the powers out, as in I(x^2)."),)
    return ()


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
        return ImputedFit.of(model)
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
