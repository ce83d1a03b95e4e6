"""95% intervals for proportions, which stay between 0 and 1.

Korn and Graubard (1998), "Confidence intervals for proportions with small expected number of positive counts
estimated from survey data".
"""

import numpy as np
from scipy import special

from ..arrays import Bools, Floats, Ints, divide

_TAIL = 0.025


def critical_t(degrees: Floats | Ints) -> Floats:
    """Without degrees of freedom there is no interval."""
    return np.where(degrees > 0, special.stdtrit(np.where(degrees > 0, degrees, 1), 1 - _TAIL), np.nan)


def logit_interval(share: Floats, logit_error: Floats, degrees: Floats) -> tuple[Floats, Floats]:
    with np.errstate(invalid="ignore"):
        centre, margin = special.logit(share), critical_t(degrees) * logit_error
        return special.expit(centre - margin), special.expit(centre + margin)


def beta_interval(share: Floats, error: Floats, degrees: Floats, n: Ints) -> tuple[Floats, Floats]:
    """Clopper and Pearson's interval on the effective size, made smaller where the degrees of freedom are few."""
    size = divide(share * (1 - share), error**2) * (critical_t(n - 1) / critical_t(degrees)) ** 2
    return _clopper_pearson(share, np.where(np.isinf(size), np.nan, size))


def bounded(
    share: Floats, error: Floats, ends: tuple[Floats, Floats], n: Ints, sampled: Bools
) -> tuple[Floats, Floats]:
    """Settle the cases that no method covers.

    A sampled share of 0 or 1 has no variance to go by, and takes the beta interval on the cell's own size. Any other
    share without error, such as a census's or one that the weights were calibrated to, is exact.
    """
    extreme = sampled & ((share == 0) | (share == 1))
    lower, upper = (
        np.clip(np.where(extreme, own, np.where(error == 0, share, end)), 0, 1)
        for own, end in zip(_clopper_pearson(share, 1.0 * n), ends, strict=True)
    )
    return lower, upper


def _clopper_pearson(share: Floats, size: Floats) -> tuple[Floats, Floats]:
    cases, others = size * share, size * (1 - share)
    lower = np.where(share == 0, 0, special.betaincinv(cases, others + 1, _TAIL))
    return lower, np.where(share == 1, 1, special.betaincinv(cases + 1, others, 1 - _TAIL))
