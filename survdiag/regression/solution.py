"""A weighted regression on arrays, and the same regression without some of its units."""

from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial

import numpy as np
from scipy import special

from ..arrays import (
    ALL,
    Bools,
    Deferred,
    Floats,
    Ints,
    Selection,
    Tall,
    deferred,
    divide,
    product,
    row_squares,
    some_rows,
    take_rows,
    weighted_gram,
)
from ..design.replication import Replication
from ..design.variance import Covariance, VarianceEstimator
from ..merging import Top
from .families import Response
from .least_squares import Factorization, least_squares
from .newton import replicate_changes, working_problem

NO_VARIANCE = 1e-7
CANCELLATION = 1 - 1e-4
_TOWARDS_SEPARATION = 0.3


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The estimator A^-1 X'W V^-1 y with A = X'W V^-1 X, under a sample design.

    A generalized linear model is held as its last working problem: y is the working response, and v the inverse of
    the variance function. So whatever is exact for a linear model is the first Newton step for the others.

    Attributes:
        x: The model matrix (n, p), column-major. A large subset reads its rows from the whole fit's.
        weight: The survey weights w.
        relative_variance: The v in Var(y_i) = sigma^2 v_i.
        estimator: The design's variance estimator, for these units.
        model_based: Whether standard errors come from the model in place of the design.
        response: The outcome as observed, if the model is not linear.
    """

    x: Tall
    y: Floats
    weight: Floats
    relative_variance: Floats
    estimator: VarianceEstimator
    model_based: bool
    _: KW_ONLY
    response: Response | None = None
    converged: bool = True

    @classmethod
    def generalized(
        cls,
        x: Floats,
        response: Response,
        weight: Floats,
        estimator: VarianceEstimator,
        model_based: bool,
        start: Floats | None = None,
    ) -> "Solution":
        working = working_problem(x, response, weight, start)
        arrays = x, working.y, weight, working.relative_variance
        return Solution(*arrays, estimator, model_based, response=response, converged=working.converged)

    @property
    def observed(self) -> Floats:
        return self.y if self.response is None else self.response.y

    @property
    def separated(self) -> Bools:
        """Mark the units that the model predicts perfectly, with a coefficient that is infinite."""
        return np.isinf(self.relative_variance)

    @property
    def linear_predictor(self) -> Floats:
        return np.asarray(self.y - self.residual + (0 if self.response is None else self.response.offset))

    @property
    def fitted(self) -> Floats:
        return self.linear_predictor if self.response is None else self.response.family.mean(self.linear_predictor)

    @property
    def n(self) -> int:
        return len(self.y)

    @property
    def p(self) -> int:
        return len(self.factorization.kept)

    @cached_property
    def root_weight(self) -> Floats:
        return np.sqrt(self.weight / self.relative_variance)

    @cached_property
    def factorization(self) -> Factorization:
        return least_squares(self.x, self.y, self.root_weight)

    @property
    def beta(self) -> Floats:
        return self.factorization.beta

    @property
    def whitener(self) -> Floats:
        return self.factorization.whitener

    @cached_property
    def residual(self) -> Floats:
        return self.y - self.x @ self.beta

    @cached_property
    def weighted_residual(self) -> Floats:
        return self.residual * self.root_weight

    @cached_property
    def basis_rows(self) -> Tall:
        """An orthonormal basis Q of the weighted columns. The hat matrix is similar to QQ'."""
        return deferred((len(self.y), self.p), partial(_basis, self.x, self.whitener, self.root_weight))

    @property
    def basis(self) -> Floats:
        """All of Q at once. A large fit does not keep it."""
        return np.asarray(self.basis_rows)

    @cached_property
    def leverage(self) -> Floats:
        return np.minimum(row_squares(self.basis_rows), 1.0)

    @property
    def total_weight(self) -> float:
        return float(self.weight.sum())

    @property
    def total_working_weight(self) -> float:
        return float(self.root_weight @ self.root_weight)

    @property
    def rss(self) -> float:
        """The weighted sum of squared residuals."""
        return float(self.weighted_residual @ self.weighted_residual)

    @cached_property
    def sigma2(self) -> float:
        """Li and Valliant's (3). Weights that average less than 1 are first scaled to average 1."""
        total = self.total_weight
        room = total - self.p * min(1.0, total / self.n)
        return self.rss / room if self.n > self.p else np.nan

    @cached_property
    def model_basis_covariance(self) -> Floats:
        return self.sigma2 * weighted_gram(self.basis_rows, self.weight)

    @cached_property
    def basis_covariance(self) -> Covariance:
        """The covariance of R beta, in which the predictors' units and collinearity play no part."""
        if self.model_based:
            return Covariance(self.model_basis_covariance)
        if self.response is not None and isinstance(self.estimator, Replication):
            whitened, weight = product(np.asarray(self.x), self.whitener), self.weight * ~self.separated
            refit = partial(replicate_changes, whitened, self.response, weight, self.linear_predictor)
            return self.estimator.of_refits(refit, self.n)
        return self.estimator.of_coefficients(self.basis, self.weighted_residual)

    @cached_property
    def covariance(self) -> Floats:
        return self.whitener @ self.basis_covariance.matrix @ self.whitener.T

    @cached_property
    def model_covariance(self) -> Floats:
        """Li and Valliant's (2)."""
        return self.whitener @ self.model_basis_covariance @ self.whitener.T

    @property
    def std_error(self) -> Floats:
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0))

    def std_error_of(self, term: int) -> float:
        """In a large subset, a sandwich needs only this term's scores. That is p times less work."""
        if not isinstance(self.x, Deferred) or self.model_based or isinstance(self.estimator, Replication):
            return float(self.std_error[term])
        scores = self.x @ (self.whitener @ self.whitener[term]) * self.root_weight * self.weighted_residual
        return float(np.sqrt(max(self.estimator.of_totals(scores[:, np.newaxis])[0, 0], 0)))

    @property
    def model_std_error(self) -> Floats:
        return np.sqrt(np.maximum(self.model_covariance.diagonal(), 0))

    @property
    def without_variance(self) -> Bools:
        """Mark the terms that have no design variance, as in a census."""
        return self.std_error <= NO_VARIANCE * self.model_std_error

    @property
    def usable_std_error(self) -> Floats:
        """Standard errors to divide by: the design's, or the model's where the design has none."""
        return np.where(self.without_variance, self.model_std_error, self.std_error)

    @cached_property
    def design_df(self) -> int:
        return self.n - 1 if self.model_based else self.estimator.degrees_of_freedom()

    @property
    def residual_df(self) -> int:
        """The degrees of freedom of t tests: R's design_df + 1 - p, or design_df where that leaves none."""
        remaining = self.design_df + 1 - self.p
        return remaining if remaining > 0 else self.design_df

    def critical_t(self, alpha: float = 0.05) -> float:
        return float(special.stdtrit(max(self.residual_df, 1), 1 - alpha / 2))

    @cached_property
    def refits(self) -> dict[int, Floats]:
        """The coefficients without each unit whose leverage is so near 1 that the closed forms cancel.

        There are at most p such units. The coefficients are NaN if one of them needs the unit.
        """
        refits = {}
        for unit in np.flatnonzero(self.leverage > CANCELLATION):
            others = least_squares(self.x, self.y, np.where(np.arange(self.n) == unit, 0, self.root_weight))
            refits[int(unit)] = others.beta if len(others.kept) == self.p else np.full(len(self.beta), np.nan)
        return refits

    @cached_property
    def deleted_residual(self) -> Floats:
        """Each unit's error of prediction from the fit without it. NaN where that fit cannot predict it."""
        deleted = divide(self.residual, 1 - self.leverage)
        for unit, beta in self.refits.items():
            deleted[unit] = self.y[unit] - self.x[unit : unit + 1][0] @ beta
        return deleted

    @property
    def indispensable(self) -> Bools:
        """Mark the units of leverage 1, without which some coefficient cannot be estimated."""
        return np.isnan(self.deleted_residual)

    @cached_property
    def separating(self) -> Bools:
        """Mark the units without which others would be separated."""
        marks = np.zeros(len(self.y), dtype=bool)
        for unit in self.towards_separation().rows:
            marks[unit] = self.without(np.array([unit])).separated.sum() > self.separated.sum()
        return marks

    def towards_separation(self) -> Top:
        """Each Newton step towards separation moves a linear predictor by about 1, so only such units are refitted."""
        steps = np.empty(0) if self.response is None else np.abs(self.leverage * self.deleted_residual)
        units = np.flatnonzero(steps > _TOWARDS_SEPARATION)
        return Top.of(2 * self.p + 10, steps[units], units)

    def squares_without(self, unit: int) -> tuple[float, float]:
        """Return the weighted sums of the squared residuals and of the squared outcomes, in the fit without a unit."""
        others = self.without(np.array([unit]))
        return others.rss, float(((others.y * others.root_weight) ** 2).sum())

    @property
    def dfbeta(self) -> Floats:
        return np.asarray(deferred((len(self.y), len(self.beta)), self.deletion_changes))

    def deletion_changes(self, rows: Selection = ALL) -> Floats:
        """Return the change beta - beta(i) for some rows, as a new (rows, p) array."""
        change = product(self.basis_rows[rows], self.whitener.T)
        change *= (self.deleted_residual[rows] * self.root_weight[rows])[:, np.newaxis]
        if self.refits:
            units = np.arange(*rows.indices(len(self.y))) if isinstance(rows, slice) else rows
            for unit, beta in self.refits.items():
                change[units == unit] = self.beta - beta
        return change

    def subset(self, positions: Ints) -> "Solution":
        """Refit on the units at these ascending positions. The others stay in the design and contribute zero."""
        weight, estimator = self.weight[positions], self.estimator.restrict(positions)
        if self.response is not None:
            x, response = take_rows(self.x, positions), self.response.take(positions)
            return self.generalized(x, response, weight, estimator, self.model_based, self.beta)
        y, variance = self.y[positions], self.relative_variance[positions]
        rest = Solution(some_rows(self.x, positions), y, weight, variance, estimator, self.model_based)
        if isinstance(rest.x, Deferred) and 0 < 4 * (self.n - rest.n) < self.n:
            # The work then goes by the units that leave, and not by those that stay.
            gone = np.delete(np.arange(self.n), positions)
            basis, residual = some_rows(self.basis_rows, gone), self.weighted_residual[gone]
            if found := self.factorization.without(basis, residual, self.rss):
                vars(rest)["factorization"] = found
        return rest

    def without(self, positions: Ints) -> "Solution":
        kept = np.ones(self.n, dtype=bool)
        kept[positions] = False
        return self.subset(np.flatnonzero(kept))


def _basis(x: Tall, whitener: Floats, root_weight: Floats, rows: Selection) -> Floats:
    basis = product(x[rows], whitener)
    basis *= root_weight[rows, np.newaxis]
    return basis
