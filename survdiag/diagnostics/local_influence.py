"""Local influence: how fast the likelihood changes when one unit's variance is perturbed.

Suarez Rancel and Gonzalez Sierra, "Weighting and deletion approaches to regression diagnostics";
Cook (1986), "Assessment of local influence".
"""

import numpy as np

from ..arrays import divide
from ..regression.fitting import Fit
from .classical import Deletion
from .family import Check, DiagnosticOptions, Family, FamilyResult, robust_cutoff


def compute(fit: Fit, options: DiagnosticOptions, seed: int = 0) -> FamilyResult:
    """Compute the paper's slopes, with k coefficients, on the rows scaled by root weight."""
    n, k, z = fit.n, fit.p, options.z(fit)
    if n - k < 2:
        return FamilyResult(fit, not_applicable="There are too few units to leave one out.")
    d = Deletion.of(fit)
    slope = 1 - d.residual**2 / d.variance
    # The paper's (11), with n - k - r^2 written as (n - k - 1) s^2(i)/s^2, which does not cancel.
    welsch_kuh = np.abs(divide(k * slope * d.variance, d.deleted_variance))
    misfit = d.share / d.slack
    bracket = k * misfit + d.hat / d.slack**2
    sigma2 = d.variance / fit.weight.mean()

    scores = fit.basis * d.residual[:, np.newaxis]
    values, vectors = np.linalg.eigh(scores.T @ scores)
    direction = divide(scores @ vectors[:, -1], np.sqrt(values[-1]))
    direction *= np.sign(direction[np.abs(direction).argmax()])

    columns = {
        "local_slope": np.abs(slope),
        "local_welsch_kuh": welsch_kuh,
        "local_welsch": welsch_kuh * (n - 1) / d.slack,
        "local_deleted": np.abs(1 - (n - k - 1) * misfit),
        "local_hadi": 1 - sigma2 * bracket,
        "max_curvature": direction,
    }
    # The paper's cutoff is the statistic at e^2/s^2 = z^2. It has a pole at the largest value that this can take,
    # so in a small sample half of that value stands in. A residual of zero, where l = 1, is never flagged.
    square = min(z**2, (n - k) ** 2 / n / 2)
    common = k * (n - k - 1) * max((square - 1) / ((n - k) ** 2 - n * square), 1.01 / (n - k) ** 2)
    paper = "|A(z² - 1)/(nz² - B)|"
    checks = (
        Check("local_slope", "local slope l", "z² - 1", max(z**2 - 1, 1), columns["local_slope"]),
        Check("local_welsch_kuh", "l(WK²)", paper, (n - k) * common, welsch_kuh),
        Check("local_welsch", "l(W²)", paper, n * (n - 1) * common, columns["local_welsch"]),
        Check("local_deleted", "deleted slope l(i)", "z² - 1", max(z**2 - 1, 1), columns["local_deleted"]),
        Check("local_hadi", "l*", "1 - l* over median + z² MAD", sigma2 * robust_cutoff(bracket, z), sigma2 * bracket),
        Check("max_curvature", "direction of maximum curvature", "z/√n", z / np.sqrt(n), np.abs(direction)),
    )
    notes = [f"The maximum curvature is {2 * values[-1] / d.variance:.3g}."]
    if np.ptp(fit.root_weight) > 0:
        notes.append("These measures are for unweighted data. They are applied to the rows scaled by root weight.")
    return FamilyResult(fit, columns, checks, tuple(notes))


FAMILY = Family(
    "local_influence",
    "Local influence",
    "How sensitive the fit is to a small change in the trust placed in each unit.",
    compute,
    linear_only="These slopes are those of a normal likelihood",
)
