"""The one immutable fit that every diagnostic reads."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Bools, Floats, Ints, any_of, divide, renumber, take, weighted_totals
from ..design.sample import Sample
from ..errors import counted, listed
from ..formulas.formula import Factor
from ..merging import Range
from .families import FamilyName
from .model import Model
from .outcomes import Degeneracy, NotAssessedError, Outcome
from .pooling import Pooled
from .solution import Solution


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Solution):
    """A survey-weighted fit of any family.

    The public attributes are `coefficients`, `covariance`, `terms`, `n`, `design_df`, `residual_df`,
    `family`, `r_squared`, `sigma2` and `outcomes`. Arrays run over the assessed units, in the frame's order.
    """

    x: Floats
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
    def rows(self) -> Ints:
        """Its units' rows in the file."""
        return self.model.rows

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
        projection = self.constant_on_basis
        return bool(projection @ projection > (1 - 1e-10) * self.total_working_weight)

    @property
    def constant_on_basis(self) -> Floats:
        return weighted_totals(self.basis_rows, self.root_weight)

    @property
    def column_lengths(self) -> Floats:
        return np.asarray(np.linalg.norm(self.x, axis=0))

    @property
    def column_range(self) -> Range:
        return Range(np.min(self.x, axis=0), np.max(self.x, axis=0))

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
        """The fewest units behind any term."""
        return min(int(count) for count in self.units_behind() if count)

    def units_behind(self) -> Ints:
        """Count the units off each value that could be a column's commonest, and in each factor's reference level."""
        span = self.column_range
        columns = zip(self.x.T, span.least, span.greatest, strict=True)
        counts = [(column != end).sum() for column, *ends in columns for end in (0, *ends)]
        factors = np.array([term.rpartition("[T.")[0] for term in self.terms])
        for name in sorted(set(factors) - {""}):
            coded = any_of((self.x[:, j] != 0 for j in np.flatnonzero(factors == name)), len(self.y))
            counts.append((~coded).sum())
        return np.array(counts)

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
            sizes *= self.column_lengths[:, np.newaxis]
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
