"""Survey-weighted deletion diagnostics.

Li and Valliant (2011), "Linear regression influence diagnostics for unclustered survey data".
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Floats, Ints, any_of, blocks, divide, product, row_dots
from ..errors import counted
from ..regression.fitting import Fit
from ..regression.solution import Solution
from .family import Check, Cutoff, DiagnosticOptions, Family, FamilyResult, Table, by_term, largest_size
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
    return compute(fit, DiagnosticOptions(cutoff=cutoff, alpha=alpha))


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
    """Estimate the intracluster correlation. The within variance is the plain mean of the PSUs' variances."""
    size = np.bincount(psu)
    if len(size) < 2:
        return None
    n, several = len(residual), size > 1
    mean = np.bincount(psu, residual) / size
    variances = np.bincount(psu, (residual - mean[psu]) ** 2)[several] / (size[several] - 1)
    # As in R's svydiags, a PSU of one unit takes the least variance. Where many do, that would bias rho upwards.
    singletons = int((~several).sum()) if (~several).mean() < _FEW_SINGLETONS else 0
    within = (variances.sum() + singletons * variances.min()) / (len(variances) + singletons)
    mean_square = size @ (mean - residual.mean()) ** 2 / (len(size) - 1)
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


def quadratic_forms(basis: Floats, matrix: Floats) -> Floats:
    """Return q' M q for each row q."""
    return np.concatenate([row_dots(product(basis[block], matrix), basis[block]) for block in blocks(len(basis))])


def compute(fit: Fit, options: DiagnosticOptions, seed: int = 0) -> FamilyResult:
    n, p, z, notes = fit.n, fit.p, options.z(fit), []
    scaled_residual = fit.residual / np.sqrt(fit.relative_variance)
    sigma, effective_n = np.sqrt(fit.sigma2), float(n)
    clusters = None if fit.psu is None else clustering(scaled_residual, fit.psu)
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
    if fit.weight.mean() < 1:
        notes.append("The weights average less than 1, so they are scaled to average 1 for sigma.")

    deleted = fit.deleted_residual * fit.root_weight
    dfbeta = fit.deletion_changes()
    dfbetas = dfbeta / fit.usable_std_error
    dffit = fit.leverage * fit.deleted_residual
    fitted_error = np.sqrt(quadratic_forms(fit.basis, covariance)) / fit.root_weight
    dffits = np.where(fit.leverage > 0, divide(dffit, fitted_error), 0)
    extended = deleted**2 * quadratic_forms(fit.basis, np.linalg.inv(covariance))
    modified = np.sqrt(effective_n * extended / p)
    weight_ratio = fit.root_weight**2 / np.mean(fit.root_weight**2)
    columns = {
        "weight": fit.weight.copy(),
        "fitted": fit.fitted,
        "residual": fit.residual.copy(),
        "std_residual": scaled_residual / sigma,
        "leverage": fit.leverage.copy(),
        "leverage_weight": weight_ratio / n,
        "leverage_position": fit.leverage * n / weight_ratio,
        **by_term("dfbeta", fit, dfbeta),
        **by_term("dfbetas", fit, dfbetas),
        "dffit": dffit,
        "dffits": dffits,
        "extended_cook": extended,
        "extended_cook_f": extended * (n - p + 1) / (n * p),
        "modified_cook": modified,
    }
    misfit = columns["std_residual"]
    if fit.response is not None:
        misfit = fit.response.deviance_residual(fit.linear_predictor)
        columns |= {
            "residual": fit.observed - fit.fitted,
            "pearson_residual": scaled_residual,
            "deviance_residual": misfit,
            "pregibon_c": fit.leverage * deleted**2 / fit.weight.mean(),
        }
        misfit = misfit / (sigma if fit.family == "poisson" else 1)
        notes.append(
            "Changes are one Newton step from the fit. The residual's cutoff is held to the deviance residual."
        )
    times, level = 2 if z < 2.5 else 3, 1 - options.alpha
    checks = (
        Check("leverage", "leverage", f"{times}p/n", times * p / n, np.where(fit.indispensable, np.inf, fit.leverage)),
        Check("std_residual", "standardized residual", "z", z, np.abs(misfit)),
        Check("dfbetas", "DFBETAS", "z/√n*", z / np.sqrt(effective_n), largest_size(dfbetas)),
        Check("dffits", "DFFITS", "z√(p/n*)", z * np.sqrt(p / effective_n), np.abs(dffits)),
        Check("extended_cook", "extended Cook's D", "χ²(p) quantile", special.chdtri(p, options.alpha), extended),
        Check(
            "extended_cook_f", "extended Cook's D (F)", "F(p, n - p + 1) quantile",
            special.fdtri(p, n - p + 1, level), columns["extended_cook_f"],
        ),
        Check("modified_cook", "modified Cook's D", "z", z, modified),
    )  # fmt: skip
    return FamilyResult(fit, columns, checks, tuple(notes), lambda: _tables(fit, checks, clusters))


def _tables(fit: Fit, checks: tuple[Check, ...], clusters: Clustering | None) -> dict[str, Table]:
    flagged = np.flatnonzero(any_of((check.flagged for check in checks), fit.n))
    title = f"With and without the {counted(len(flagged), 'flagged unit')}"
    tables = {"before_and_after": Table(title, effect_table(fit, flagged), OPTIMISTIC)}
    if clusters:
        values = {"rho": clusters.rho, "sigma": clusters.sigma, "mean_cluster_size": clusters.mean_size}
        tables["clustering"] = Table("Clustering of the residuals", pd.DataFrame(values, index=["PSUs"]))
    return tables


FAMILY = Family(
    "influence",
    "Survey-weighted influence",
    "How far each unit moves the survey-weighted fit, after Li and Valliant.",
    compute,
)
