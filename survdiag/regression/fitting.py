"""The one immutable fit that every diagnostic reads."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Bools, Floats, Ints, divide, renumber
from ..design.declaration import Design
from ..design.sample import Sample, bind
from ..errors import counted, listed
from .formula import Factor
from .model import Model, specify
from .outcomes import Degeneracy, NotAssessedError, Outcome
from .solution import NO_VARIANCE, Solution

_PERFECT_FIT = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Solution):
    """A survey-weighted least-squares fit.

    The public attributes are `coefficients`, `covariance`, `terms`, `n`, `design_df`, `residual_df`,
    `r_squared`, `sigma2` and `outcomes`. Arrays run over the assessed units, in the frame's order.
    """

    model: Model
    terms: tuple[str, ...]
    predictors: dict[str, tuple[Factor, Floats]]
    structural_outcomes: tuple[Outcome, ...]

    @property
    def sample(self) -> Sample:
        return self.model.sample

    @property
    def unit_ids(self) -> pd.Index:
        return self.model.unit_ids

    @cached_property
    def psu(self) -> Ints | None:
        """Each unit's PSU, numbered within this fit, or None if no PSU holds two of its units."""
        if self.sample.psu is None:
            return None
        codes, present = renumber(self.sample.psu[self.model.rows])
        return codes if len(present) < self.n else None

    @cached_property
    def has_constant(self) -> bool:
        """Whether the columns span a constant, through an intercept or a full set of dummies."""
        projection = self.basis.T @ self.root_weight
        return bool(projection @ projection > (1 - 1e-10) * (self.root_weight @ self.root_weight))

    @property
    def r_squared(self) -> float:
        """The weighted share of variation explained: about the mean, or about zero without a constant."""
        weight = self.root_weight**2
        centred = self.y - np.average(self.y, weights=weight) * self.has_constant
        return float(1 - divide(weight @ self.residual**2, weight @ centred**2))

    @property
    def coefficients(self) -> pd.DataFrame:
        """One row a term, with a 95% interval on `residual_df` degrees of freedom."""
        t, margin = divide(self.beta, self.std_error), self.critical_t() * self.std_error
        table = {
            "estimate": self.beta,
            "std_error": self.std_error,
            "t": t,
            "p_value": 2 * special.stdtr(self.residual_df, -np.abs(t)),
            "ci_lower": self.beta - margin,
            "ci_upper": self.beta + margin,
            "model_std_error": self.model_std_error,
        }
        return pd.DataFrame(table, index=pd.Index(self.terms, name="term"))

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


def fit(
    formula: str,
    frame: pd.DataFrame,
    design: Design | None = None,
    *,
    domain: str | None = None,
    variance: str | None = None,
) -> Fit:
    """Fit a linear model by survey-weighted least squares.

    Args:
        formula: Such as "log(income) ~ age + C(region)".
        frame: One row a unit. It is never changed.
        design: The sample design. Without one, all weights are 1.
        domain: A condition that selects a subpopulation. The design is still built on all rows.
        variance: A column v to which the error variance is proportional. Units then weigh w/v.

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
    return estimate(specify(formula, bind(design or Design(), frame), domain, variance))


def estimate(model: Model) -> Fit:
    """Fit a specified model, dropping any aliased terms."""
    sample, rows = model.sample, model.rows
    if not len(rows):
        raise NotAssessedError(Degeneracy.NO_UNITS, "No unit is in the domain, complete and of positive weight.")
    matrix = model.matrix()
    result = Fit(
        matrix.x,
        matrix.y,
        sample.weight[rows],
        model.relative_variance(),
        sample.estimator if len(rows) == len(sample.frame) else sample.estimator.restrict(rows),
        sample.design.variance == "model",
        model,
        matrix.terms,
        matrix.predictors,
        matrix.outcomes,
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
    if _has_no_events(result):
        message = f"{model.formula.outcome.name} is {result.y[0]:g} for all {result.n:,} units here, so the estimate"
        no_events = Outcome(Degeneracy.NO_EVENTS, f"{message} is {result.y[0]:g}, and no unit can move it.")
        return replace(result, structural_outcomes=(no_events,))
    _require_variance(result)
    return result


def _has_no_events(result: Fit) -> bool:
    """Say whether a domain's outcome is 0 throughout, or 1, although the file's is not."""
    model = result.model
    if result.y[0] not in (0, 1) or np.ptp(result.y) or (result.y[0] and not result.has_constant):
        return False
    if model.domain is None and len(model.listed) == len(model.sample.frame):
        return False
    outcome = model.formula.outcome.value
    complete = model.sample.frame[list(outcome.uses)].dropna()
    return bool((outcome.numbers(complete, complete.index.to_numpy()) != result.y[0]).any())


def is_perfect(solution: Solution) -> bool:
    """Say whether the residuals are no more than the rounding error of the fitted values."""
    if solution.n <= solution.p:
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
