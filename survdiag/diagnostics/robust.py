"""A survey-weighted M-estimate from a high-breakdown start, to set beside the ordinary fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Floats, Selection, deferred, product, weighted_gram
from ..forward.start import robust_start, trimmed_fit
from ..regression.fitting import Fit
from ..regression.least_squares import least_squares
from .family import MAD_TO_SIGMA, SIZE, Check, DiagnosticOptions, Family, FamilyResult, Table

_MOST_ITERATIONS = 200
LOW_WEIGHT = 0.25


@dataclass(frozen=True)
class Psi:
    """A weight function psi(u)/u and the derivative of psi, tuned to 95% efficiency for normal errors."""

    weight: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]


def _inside(u: Floats) -> Floats:
    return np.asarray(1 - np.minimum(np.abs(u) / 4.685, 1) ** 2)


PSI = {
    "bisquare": Psi(lambda u: _inside(u) ** 2, lambda u: _inside(u) * (5 * _inside(u) - 4)),
    "huber": Psi(lambda u: 1.345 / np.maximum(np.abs(u), 1.345), lambda u: (np.abs(u) <= 1.345).astype(np.float64)),
}


def robust_scale(residual: Floats, weight: Floats, p: int) -> float:
    """Return the weighted median of |residual| as a normal sigma, less the p residuals that a fit can zero."""
    share = 0.5 + 0.5 * min(p / len(residual), 0.5)
    return MAD_TO_SIGMA * float(np.quantile(np.abs(residual), share, weights=weight, method="inverted_cdf"))


def m_estimate(
    x: Floats, y: Floats, weight: Floats, beta: Floats, scale: float, psi: Psi, precision: float
) -> tuple[Floats, bool]:
    """Solve sum w psi(e / scale) x = 0 by reweighting. Return the coefficients, and whether they converged."""
    residual = y - x @ beta
    # The first weights have already put gross values down, so their whitening suits all the later ones.
    whitener = least_squares(x, residual, np.sqrt(weight * psi.weight(residual / scale))).whitener
    whitened = product(x, whitener)
    for _ in range(_MOST_ITERATIONS):
        current = weight * psi.weight(residual / scale)
        # Solving for the step leaves a term where it is when none of its units has any weight.
        beta = beta + whitener @ np.linalg.lstsq(weighted_gram(whitened, current), (current * residual) @ whitened)[0]
        before, residual = residual, y - x @ beta
        if (np.abs(residual - before) <= precision * (scale + np.abs(residual))).all():
            return beta, True
    return beta, False


class Resistant(NamedTuple):
    beta: Floats
    scale: float
    converged: bool


def resistant_fit(fit: Fit, options: DiagnosticOptions, seed: int) -> Resistant | None:
    start = robust_start(fit, seed)
    x, y = start.rows.x, start.rows.y
    beta = trimmed_fit(start)
    scale = robust_scale(y - x @ beta, fit.weight, fit.p)
    if scale <= MAD_TO_SIGMA * start.rows.tolerance:
        return None
    beta, converged = m_estimate(x, y, fit.weight, beta, scale, PSI[options.robust], 1e-7)
    return Resistant(beta, scale, converged)


def compute(fit: Fit, options: DiagnosticOptions, seed: int = 0) -> FamilyResult:
    return given(fit, options, resistant_fit(fit, options, seed))


def given(fit: Fit, options: DiagnosticOptions, found: Resistant | None) -> FamilyResult:
    """Do the rest, in which each unit needs only its own row."""
    if found is None:
        reason = "Units with over half of the weight lie on an exact fit, so there is no robust scale."
        return FamilyResult(fit, not_applicable=reason)
    (beta, scale, converged), psi = found, PSI[options.robust]
    u = (fit.y - fit.x @ beta) / (scale * np.sqrt(fit.relative_variance))
    notes = [f"{options.robust.capitalize()} weights, from a least-median start, with the scale fixed at {scale:.4g}."]
    if not converged:
        notes.append(f"The iterations had not settled after {_MOST_ITERATIONS}. Read the estimates as approximate.")
    check = Check("robust_weight", "robustness weight", f"1 - weight over {1 - LOW_WEIGHT}", 1 - LOW_WEIGHT)

    def statistics(rows: Selection) -> dict[str, Floats]:
        robustness = psi.weight(u[rows])
        return {"robust_residual": u[rows], "robust_weight": robustness, f"{SIZE}robust_weight": 1 - robustness}

    return FamilyResult(fit, statistics, (check,), tuple(notes), lambda _: _table(fit, beta, u, scale, psi))


def _table(fit: Fit, beta: Floats, u: Floats, scale: float, psi: Psi) -> dict[str, Table]:
    """Linearize the estimating equations for the standard errors, treating the scale as known."""
    bread = np.linalg.pinv(weighted_gram(fit.basis_rows, psi.slope(u)), hermitian=True)
    pull = scale * u * psi.weight(u) * np.sqrt(fit.weight)
    scores = np.asarray(deferred((fit.n, fit.p), lambda rows: fit.basis_rows[rows] * pull[rows, np.newaxis]))
    transform = fit.whitener @ bread
    variance = ((transform @ fit.estimator.of_totals(scores)) * transform).sum(axis=1)
    return coefficient_table(fit, robust_estimate=beta, robust_std_error=np.sqrt(np.maximum(variance, 0)))


def coefficient_table(fit: Fit, **robust: Floats) -> dict[str, Table]:
    table = pd.DataFrame({"estimate": fit.beta, "std_error": fit.std_error, **robust}, pd.Index(fit.terms, name="term"))
    note = "With skewed errors the two fits estimate different things, so a gap alone is no sign of bad data."
    return {"coefficients": Table("Ordinary and robust coefficients", table, note)}


FAMILY = Family(
    "robust",
    "Robust refit",
    "What the coefficients become when units that fit badly count for less.",
    compute,
    linear_only="Down-weighting by the size of a residual assumes symmetric errors",
)
