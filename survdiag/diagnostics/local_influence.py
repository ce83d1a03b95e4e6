"""Local influence: how fast the likelihood changes when one unit's variance is perturbed.

Suarez Rancel and Gonzalez Sierra, "Weighting and deletion approaches to regression diagnostics";
Cook (1986), "Assessment of local influence".
"""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Selection, divide, weighted_gram
from ..regression.fitting import Fit
from .classical import Deletion
from .family import SIZE, Check, DiagnosticOptions, Family, FamilyResult, robust_cutoff

TOO_FEW = "There are too few units to leave one out."


def compute(fit: Fit, options: DiagnosticOptions, seed: int = 0) -> FamilyResult:
    if fit.n - fit.p < 2:
        return FamilyResult(fit, not_applicable=TOO_FEW)
    d = Deletion.of(fit)
    values, vectors = np.linalg.eigh(weighted_gram(fit.basis_rows, d.residual**2))
    direction = curvature_direction(fit, values[-1], vectors[:, -1])
    direction *= np.sign(direction[np.abs(direction).argmax()])
    result = given(fit, options, d, direction, robust_cutoff(bracket(d, fit.p), options.z(fit)))
    return replace(result, notes=curvature_notes(fit, values[-1], weighted=bool(np.ptp(fit.root_weight))))


def curvature_direction(fit: Fit, value: float, axis: Floats) -> Floats:
    """`value` is the largest eigenvalue of the scores' cross-products on the basis, and `axis` its vector."""
    return divide(fit.weighted_residual * (fit.basis_rows @ axis), np.sqrt(value))


def curvature_notes(fit: Fit, value: float, *, weighted: bool) -> tuple[str, ...]:
    scaled = "These measures are for unweighted data. They are applied to the rows scaled by root weight."
    return f"The maximum curvature is {2 * value * (fit.n - fit.p) / fit.rss:.3g}.", *[scaled] * weighted


def bracket(d: Deletion, k: int) -> Floats:
    """Return the sum in the paper's l*."""
    return k * (d.share / d.slack) + d.hat / d.slack**2


def given(
    fit: Fit, options: DiagnosticOptions, deletion: Deletion, direction: Floats, bracket_cutoff: float
) -> FamilyResult:
    """Compute the paper's slopes, with k coefficients, on the rows scaled by root weight."""
    n, k, z = fit.n, fit.p, options.z(fit)
    sigma2 = deletion.variance / (fit.total_weight / n)

    def statistics(rows: Selection) -> dict[str, Floats]:
        d = deletion.take(rows)
        slope, hadi = 1 - d.residual**2 / d.variance, sigma2 * bracket(d, k)
        # The paper's (11), with n - k - r^2 written as (n - k - 1) s^2(i)/s^2, which does not cancel.
        welsch_kuh = np.abs(divide(k * slope * d.variance, d.deleted_variance))
        return {
            "local_slope": np.abs(slope),
            "local_welsch_kuh": welsch_kuh,
            "local_welsch": welsch_kuh * (n - 1) / d.slack,
            "local_deleted": np.abs(1 - (n - k - 1) * (d.share / d.slack)),
            "local_hadi": 1 - hadi,
            "max_curvature": direction[rows],
            f"{SIZE}local_hadi": hadi,
        }

    # The paper's cutoff is the statistic at e^2/s^2 = z^2. It has a pole at the largest value that this can take,
    # so in a small sample half of that value stands in. A residual of zero, where l = 1, is never flagged.
    square = min(z**2, (n - k) ** 2 / n / 2)
    common = k * (n - k - 1) * max((square - 1) / ((n - k) ** 2 - n * square), 1.01 / (n - k) ** 2)
    paper = "|A(z² - 1)/(nz² - B)|"
    checks = (
        Check("local_slope", "local slope l", "z² - 1", max(z**2 - 1, 1)),
        Check("local_welsch_kuh", "l(WK²)", paper, (n - k) * common),
        Check("local_welsch", "l(W²)", paper, n * (n - 1) * common),
        Check("local_deleted", "deleted slope l(i)", "z² - 1", max(z**2 - 1, 1)),
        Check("local_hadi", "l*", "1 - l* over median + z² MAD", sigma2 * bracket_cutoff),
        Check("max_curvature", "direction of maximum curvature", "z/√n", z / np.sqrt(n)),
    )
    return FamilyResult(fit, statistics, checks)


FAMILY = Family(
    "local_influence",
    "Local influence",
    "How sensitive the fit is to a small change in the trust placed in each unit.",
    compute,
    linear_only="These slopes are those of a normal likelihood",
)
