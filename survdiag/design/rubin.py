"""Combining the estimates of several imputations.

Rubin (1987), "Multiple Imputation for Nonresponse in Surveys", with the degrees of freedom of Barnard and Rubin
(1999), "Small-sample degrees of freedom with multiple imputation".
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, divide


@dataclass(frozen=True)
class Combined:
    """The mean of m estimates, the mean of their variances, and the variance `between` them, times 1 + 1/m."""

    m: int
    estimate: Floats
    within: Floats
    between: Floats

    @classmethod
    def of(cls, estimates: ArrayLike, variances: ArrayLike) -> "Combined":
        """Both have a row for each imputation. One imputation alone keeps its own variance."""
        each, m = np.asarray(estimates), len(np.asarray(estimates))
        between = (1 + 1 / m) * (_deviations(each) ** 2).sum(axis=0) / max(m - 1, 1)
        return cls(m, mean(each), np.mean(np.asarray(variances), axis=0), between)

    @property
    def std_error(self) -> Floats:
        return np.sqrt(self.within + self.between)

    @property
    def _share_between(self) -> Floats:
        return np.where(self.between == 0, 0, divide(self.between, self.within + self.between))

    def degrees(self, complete: ArrayLike) -> Floats:
        """`complete` counts the degrees of freedom that the design would give. A figure that no imputation moves
        keeps them. One that has no sampling error, as in a census, has the imputations' alone.
        """
        share, design = self._share_between, np.asarray(complete, dtype=np.float64)
        observed = np.where(self.within == 0, np.inf, (design + 1) / (design + 3) * design * (1 - share))
        return np.where(share == 0, design, divide(1, share**2 / max(self.m - 1, 1) + divide(1, observed)))

    def missing_information(self, complete: ArrayLike) -> Floats:
        """Return Rubin's fraction of missing information, (r + 2/(df + 3))/(r + 1) with r = between/within."""
        share = self._share_between
        return np.where(share == 0, 0, share + (1 - share) * 2 / (self.degrees(complete) + 3))


def mean(estimates: ArrayLike) -> Floats:
    """Average the rows, so that equal estimates give exactly that estimate."""
    each = np.asarray(estimates)
    return np.asarray(each[0] + (each - each[0]).mean(axis=0) if len(each) > 1 else each[0])


def covariance(estimates: ArrayLike, covariances: ArrayLike) -> Floats:
    """Combine (m, p) estimates with their (m, p, p) covariances."""
    deviations = _deviations(np.asarray(estimates))
    m = len(deviations)
    return np.asarray(np.mean(np.asarray(covariances), axis=0) + (1 + 1 / m) * deviations.T @ deviations / (m - 1))


def _deviations(estimates: Floats) -> Floats:
    return estimates - mean(estimates)
