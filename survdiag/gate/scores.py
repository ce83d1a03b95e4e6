"""How likely each value is to be wrong. That orders a table's list and places its cut, and never blocks.

Units are ranked by Di Zio and Guarnera's fitted `Mixture`. Its wide part takes in every long honest tail, often a
quarter of the units, which is too many to cut a list by. So for the `probability`, errors are taken to be rare.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from .constants import ERROR_RATE, FEW_UNITS, HONEST_DEGREES
from .expectation import TENFOLD
from .mixture import Mixture
from .waves import Wave

FALSE_ZERO_RATE = 0.002
MODEST_ERROR, GROSS_SHARE = 3, 0.25  # Most errors are a few times the honest spread. The rest are about tenfold.


@dataclass(frozen=True)
class Scores:
    """For each row of the file. `outlying` is the chance of the mixture's wide part, and `if_wrong` the value then."""

    expected: Floats
    probability: Floats
    outlying: Floats
    if_wrong: Floats

    @classmethod
    def of(cls, wave: Wave, name: str) -> "Scores":
        """A code has no expected value, so each unit is as likely to be wrong as any other."""
        n = len(wave.sample.weight)
        found = wave.expectations.get(name) or (wave.expect(name) if name in wave.numbers else None)
        if found is None:
            return cls(np.full(n, np.nan), np.full(n, ERROR_RATE), np.full(n, ERROR_RATE), np.full(n, np.nan))
        values, known, expected = wave.raw(name), ~np.isnan(found.scaled), found.expected
        probability = _probability(np.nan_to_num(found.residual), found.spread)
        # A value that has no logarithm is as doubtful as it is rare among its peers.
        for peers in (found.linked & ~np.isnan(values), ~found.linked & ~np.isnan(values)):
            if (odd := peers & ~known).any():
                probability[odd] = FALSE_ZERO_RATE / (FALSE_ZERO_RATE + odd.sum() / peers.sum())
        for last in wave.panel.past(name)[:1] if name in wave.linked else ():
            as_before = (values <= 0) & ~known & (last <= 0)
            expected[as_before], probability[as_before] = values[as_before], 0
        probability[wave.declared(name)] = 0
        outlying, if_wrong, centre = probability.copy(), expected.copy(), found.centre
        for peers in (found.linked & known, ~found.linked & known):
            if (fitting := peers & wave.fitted_on).sum() >= FEW_UNITS:
                mixture = Mixture.fitted(found.scaled[fitting], centre[fitting])
                outlying[peers] = mixture.posterior(found.scaled[peers], centre[peers])
                mean, variance = mixture.if_wrong(found.scaled[peers], centre[peers])
                if_wrong[peers] = found.scale.back(mean + variance / 2 * (found.scale.size is None))
        return cls(expected, probability, outlying, if_wrong)


def _probability(residual: Floats, spread: Floats) -> Floats:
    def density(scale: Floats) -> Floats:
        return np.asarray((1 + (residual / scale) ** 2 / HONEST_DEGREES) ** (-(HONEST_DEGREES + 1) / 2) / scale)

    if_wrong = (1 - GROSS_SHARE) * density(MODEST_ERROR * spread) + GROSS_SHARE * density(np.hypot(2 * spread, TENFOLD))
    return np.asarray(ERROR_RATE * if_wrong / (ERROR_RATE * if_wrong + (1 - ERROR_RATE) * density(spread)))
