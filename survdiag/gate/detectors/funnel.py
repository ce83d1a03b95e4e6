"""Limits for a statistic of many groups, where honest groups differ by more than sampling error.

Spiegelhalter (2005), "Handling over-dispersion of performance indicators": a variance between groups is added to
each group's own. Here it is estimated from the median deviation, so that the groups at fault cannot widen it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...arrays import Floats
from ..expectation import MAD_TO_SD

# About how efficient the median deviation is, beside the standard deviation.
_MAD_EFFICIENCY = 0.4


@dataclass(frozen=True)
class Funnel:
    """Each group's `deviation` from the median group, its own `noise`, and the spread `between` honest groups."""

    centre: float
    deviation: Floats
    noise: Floats
    between: float

    @classmethod
    def of(cls, values: Floats, variances: Floats, least_spread: float) -> "Funnel":
        """Of two groups, the more precise is the median."""
        centre = float(np.median(values) if len(values) > 2 else values[variances.argmin()])
        deviation = MAD_TO_SD * np.quantile(np.abs(values - centre), 0.5, method="lower")
        between = np.sqrt(max(deviation**2 - np.median(variances), least_spread**2))
        return cls(centre, values - centre, np.sqrt(variances), float(between))

    @property
    def spread(self) -> Floats:
        return np.hypot(self.noise, self.between)

    def log_chance(self, z: Floats) -> Floats:
        """With few groups the spread between them is itself uncertain, so the law is Student's."""
        degrees = 3 + _MAD_EFFICIENCY * len(self.deviation)
        return np.asarray(np.log(np.maximum(2 * special.stdtr(degrees, -z), 1e-300)))
