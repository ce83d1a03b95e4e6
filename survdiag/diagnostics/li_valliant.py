"""Survey-weighted deletion diagnostics.

Li and Valliant (2011), "Linear regression influence diagnostics for unclustered survey data".
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Floats, Ints, Selection, divide
from ..errors import counted
from ..merging import Moments
from ..regression.fitting import Fit
from ..regression.solution import Solution
from .family import (
    SIZE,
    Check,
    Cutoff,
    DiagnosticOptions,
    Family,
    FamilyResult,
    Statistics,
    Table,
    by_term,
    largest_size,
)
from .imputed import across_imputations
from .joint_influence import OPTIMISTIC, effect_table

_SINGULAR = 1e-10
_FEW_SINGLETONS = 0.1


def influence(fit: Fit, *, cutoff: Cutoff = 3, alpha: float = 0.05) -> FamilyResult:
    """Compute Li and Valliant's diagnostics for every unit, in time and memory linear in n.

    Args:
        fit: The fitted model.
        cutoff: The multiplier z in the cutoffs: 2, 3, "t" or "bonferroni".
        alpha: The level of those quantiles, and of the extended Cook's distance.

    Returns:
        A result whose `units` hold leverage, residuals, DFBETA(S), DFFIT(S) and Cook's distances.
    """
    fit.require_events()
    options = DiagnosticOptions(cutoff=cutoff, alpha=alpha)
    return across_imputations(fit, lambda each: compute(each, options), averaged=True)


@dataclass(frozen=True)
class Clustering:
    """A one-way analysis of variance of the residuals by PSU."""

    rho: float
    sigma: float
    mean_size: float

    @property
    def inflation(self) -> float:
        return 1 + (self.mean_size - 1) * max(self.rho, 0)


def clustering(residual: Floats, psu: Ints) -> Clustering | None:
    return clustering_of(Moments.of(psu, residual, int(psu.max()) + 1))


def clustering_of(psus: Moments) -> Clustering | None:
    """Estimate the intracluster correlation. The within variance is the plain mean of the PSUs' variances."""
    size, mean = psus.count, psus.mean
    if len(size) < 2:
        return None
    n, several = int(size.sum()), size > 1
    variances = psus.squares[several] / (size[several] - 1)
    # As in R's svydiags, a PSU of one unit takes the least variance. Where many do, that would bias rho upwards.
    singletons = int((~several).sum()) if (~several).mean() < _FEW_SINGLETONS else 0
    within = (variances.sum() + singletons * variances.min()) / (len(variances) + singletons)
    mean_square = size @ (mean - psus.total.sum() / n) ** 2 / (len(size) - 1)
    between = (mean_square - within) * (len(size) - 1) / (n - size @ size / n)
    return Clustering(float(between / (between + within)), float(np.sqrt(between + within)), n / len(size))


def invertible_covariance(solution: Solution) -> tuple[Floats, bool]:
    """Return the basis covariance, and False. If it is singular, return a stand-in, and True.

    The stand-in is the model-based covariance times the mean design effect, which sees every direction.
    """
    design, model = solution.basis_covariance.matrix, solution.model_basis_covariance
    root = np.linalg.inv(np.linalg.cholesky(model))
    effects = np.linalg.eigvalsh(root @ design @ root.T)
    if solution.design_df >= solution.p and effects[0] > _SINGULAR * max(effects[-1], _SINGULAR):
        return design, False
    return model * (effects.mean() if effects.mean() > _SINGULAR else 1.0), True


def compute(fit: Fit, options: DiagnosticOptions, seed: int = 0) -> FamilyResult:
    clusters = None if fit.psu is None else clustering(fit.residual / np.sqrt(fit.relative_variance), fit.psu)
    return given(fit, options, clusters)


def given(fit: Fit, options: DiagnosticOptions, clusters: Clustering | None) -> FamilyResult:
    """Do the rest, in which each unit needs only its own row and the fit's sums."""
    n, p, z, notes = fit.n, fit.p, options.z(fit), []
    sigma, effective_n = np.sqrt(fit.sigma2), float(n)
    if clusters:
        sigma, effective_n = clusters.sigma, n * clusters.inflation
        notes.append(
            f"The cutoffs allow for clustering: rho = {clusters.rho:.3f} and {clusters.mean_size:.1f} units a PSU make "
            f"n* = {effective_n:,.0f}. Residuals are standardized by the same analysis's sigma, {sigma:.4g}. "
            "That n* suits predictors that are as clustered as the residuals. With others, many more units are flagged."
        )
    covariance, replaced = invertible_covariance(fit)
    if replaced:
        notes.append(
            "The coefficients' covariance is singular, so DFFITS and Cook's distances use the model-based "
            "covariance times the mean design effect."
        )
    if fit.total_weight < n:
        notes.append("The weights average less than 1, so they are scaled to average 1 for sigma.")

    if fit.response is not None:
        notes.append(
            "Changes are one Newton step from the fit. The residual's cutoff is held to the deviance residual."
        )

    times, f_quantile = 2 if z < 2.5 else 3, special.fdtri(p, n - p + 1, 1 - options.alpha)
    checks = (
        Check("leverage", "leverage", f"{times}p/n", times * p / n),
        Check("std_residual", "standardized residual", "z", z),
        Check("dfbetas", "DFBETAS", "z/√n*", z / np.sqrt(effective_n)),
        Check("dffits", "DFFITS", "z√(p/n*)", z * np.sqrt(p / effective_n)),
        Check("extended_cook", "extended Cook's D", "χ²(p) quantile", special.chdtri(p, options.alpha)),
        Check("extended_cook_f", "extended Cook's D (F)", "F(p, n - p + 1) quantile", f_quantile),
        Check("modified_cook", "modified Cook's D", "z", z),
    )
    statistics = _statistics(fit, covariance, sigma, effective_n)
    return FamilyResult(fit, statistics, checks, tuple(notes), lambda result: _tables(result, clusters))


def _statistics(fit: Fit, covariance: Floats, sigma: float, effective_n: float) -> Statistics:
    """Return a function that gives the statistics of some units. `covariance` is on the fit's basis."""
    n, p, std_error = fit.n, fit.p, fit.usable_std_error
    mean_weight, mean_working_weight = fit.total_weight / n, fit.total_working_weight / n
    # On the covariance's own axes, it and its inverse only weigh the same squares differently.
    variances, axes = np.linalg.eigh(covariance)

    def of(rows: Selection) -> dict[str, Floats]:
        leverage, root_weight, residual = fit.leverage[rows], fit.root_weight[rows], fit.residual[rows]
        scaled_residual = residual / np.sqrt(fit.relative_variance[rows])
        fitted_variance, distance = np.array([variances, 1 / variances]) @ (axes.T @ fit.basis_rows[rows].T) ** 2
        squared = (fit.deleted_residual[rows] * root_weight) ** 2
        dfbeta, dffit = fit.deletion_changes(rows), leverage * fit.deleted_residual[rows]
        dfbetas, extended = dfbeta * (1 / std_error), squared * distance
        weight_ratio = root_weight**2 / mean_working_weight
        columns = {
            "weight": fit.weight[rows],
            "fitted": fit.y[rows] - residual,
            "residual": residual,
            "std_residual": scaled_residual / sigma,
            "leverage": leverage,
            "leverage_weight": weight_ratio / n,
            "leverage_position": leverage * n / weight_ratio,
            **by_term("dfbeta", fit, dfbeta),
            **by_term("dfbetas", fit, dfbetas),
            "dffit": dffit,
            "dffits": np.where(leverage > 0, divide(dffit * root_weight, np.sqrt(fitted_variance)), 0),
            "extended_cook": extended,
            "extended_cook_f": extended * ((n - p + 1) / (n * p)),
            "modified_cook": np.sqrt(effective_n / p * extended),
        }
        misfit = columns["std_residual"]
        if fit.response is not None:
            response = fit.response.take(rows)
            eta = columns["fitted"] + response.offset
            fitted, misfit = response.family.mean(eta), response.deviance_residual(eta)
            columns |= {
                "fitted": fitted,
                "residual": response.y - fitted,
                "pearson_residual": scaled_residual,
                "deviance_residual": misfit,
                "pregibon_c": leverage * squared / mean_weight,
            }
            misfit = misfit / sigma if fit.family == "poisson" else misfit
        return columns | {
            f"{SIZE}leverage": np.where(np.isnan(fit.deleted_residual[rows]), np.inf, leverage),
            f"{SIZE}std_residual": np.abs(misfit),
            f"{SIZE}dfbetas": largest_size(dfbetas),
        }

    return of


def _tables(result: FamilyResult, clusters: Clustering | None) -> dict[str, Table]:
    fit, flagged = result.fit, np.flatnonzero(result.flagged)
    title = f"With and without the {counted(len(flagged), 'flagged unit')}"
    return {"before_and_after": Table(title, effect_table(fit, flagged), OPTIMISTIC), **clustering_table(clusters)}


def clustering_table(clusters: Clustering | None) -> dict[str, Table]:
    if clusters is None:
        return {}
    values = {"rho": clusters.rho, "sigma": clusters.sigma, "mean_cluster_size": clusters.mean_size}
    return {"clustering": Table("Clustering of the residuals", pd.DataFrame(values, index=["PSUs"]))}


FAMILY = Family(
    "influence",
    "Survey-weighted influence",
    "How far each unit moves the survey-weighted fit, after Li and Valliant.",
    compute,
    averaged=True,
)
