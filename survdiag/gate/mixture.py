"""Di Zio and Guarnera's contamination model, from "A contamination model for selective editing".

True values follow a normal regression. With some probability an error adds a normal noise, whose variance is a
multiple of the regression's. The parameters are fitted by the EM algorithm.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Floats

_MOST_ROUNDS, _SETTLED = 300, 1e-6
_LEAST_VARIANCE, _LEAST_INFLATION = 1e-4, 1.0


@dataclass(frozen=True)
class Mixture:
    """The regression is on one `guess` at each value. A `share` of units has `inflation` times its variance added."""

    intercept: float
    slope: float
    variance: float
    share: float
    inflation: float

    @classmethod
    def fitted(cls, y: Floats, guess: Floats) -> "Mixture":
        model = cls(0.0, 1.0, max(float(np.var(y - guess)), _LEAST_VARIANCE), 0.05, 3.0)
        for _ in range(_MOST_ROUNDS):
            before, model = model, model._improved(y, guess)
            if abs(model.share - before.share) + abs(model.inflation / before.inflation - 1) < _SETTLED:
                break
        return model

    def _improved(self, y: Floats, guess: Floats) -> "Mixture":
        wide = self.posterior(y, guess)
        weight = 1 - wide + wide / (1 + self.inflation)
        centred = guess - _mean(guess, weight)
        spread = float(weight @ centred**2)
        slope = float(weight @ (centred * y)) / spread if spread > _LEAST_VARIANCE * len(y) else 1.0
        intercept = _mean(y - slope * guess, weight)
        squares = (y - intercept - slope * guess) ** 2
        variance = max(float((weight * squares).sum()) / len(y), _LEAST_VARIANCE)
        inflation = max(_mean(squares, wide + 1e-300) / variance - 1, _LEAST_INFLATION)
        return Mixture(intercept, slope, variance, min(max(float(wide.sum()) / len(y), 1e-6), 0.5), inflation)

    def posterior(self, y: Floats, guess: Floats) -> Floats:
        """Return the probability that each unit belongs to the wide part."""
        squares = (y - self.intercept - self.slope * guess) ** 2 / self.variance
        prior = special.logit(self.share) - np.log1p(self.inflation) / 2
        return np.asarray(special.expit(prior + squares / 2 * self.inflation / (1 + self.inflation)))

    def if_wrong(self, y: Floats, guess: Floats) -> tuple[Floats, float]:
        """Return the mean and the variance of each true value, given that the unit belongs to the wide part."""
        kept = 1 / (1 + self.inflation)
        return kept * y + (1 - kept) * (self.intercept + self.slope * guess), self.variance * (1 - kept)


def _mean(values: Floats, weight: Floats) -> float:
    """In a small file, the checks of `np.average` cost more than its sums, and a fit takes hundreds of rounds."""
    return float((values * weight).sum() / weight.sum())
