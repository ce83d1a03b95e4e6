"""Limits for a statistic of many groups, where honest groups differ by more than sampling error.

Spiegelhalter (2005), "Handling over-dispersion of performance indicators": a variance between groups is added to
each group's own. Here it is estimated from the median deviation, so that the groups at fault cannot widen it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...arrays import Floats

MAD_TO_SD = 1.4826
_MAD_EFFICIENCY = 0.4


@dataclass(frozen=True)
class Funnel:
    """Each group's `deviation` from the median group, and the `limit` that an honest one stays within."""

    centre: float
    deviation: Floats
    limit: Floats

    @classmethod
    def of(cls, values: Floats, variances: Floats, least_spread: float, level: float) -> "Funnel":
        """`level` is about the chance that any honest group is outside. They spread by `least_spread` or more."""
        centre, spread = centre_and_spread(values, variances)
        # With few groups the spread between them is itself uncertain.
        degrees = 3 + _MAD_EFFICIENCY * len(values)
        tail = level / (2 * len(values))
        between = special.stdtrit(degrees, tail) * max(spread, least_spread)
        return cls(centre, values - centre, np.hypot(special.ndtri(tail) * np.sqrt(variances), between))

    @property
    def excess(self) -> Floats:
        """Each deviation as a multiple of its limit."""
        return np.asarray(np.abs(self.deviation) / self.limit)


def centre_and_spread(values: Floats, variances: Floats) -> tuple[float, float]:
    """Return the median group's value, and the standard deviation between groups beyond their sampling error.

    Of two groups, the more precise is the median.
    """
    centre = float(np.median(values) if len(values) > 2 else values[variances.argmin()])
    deviation = MAD_TO_SD * np.quantile(np.abs(values - centre), 0.5, method="lower")
    return centre, float(np.sqrt(max(deviation**2 - np.median(variances), 0)))
