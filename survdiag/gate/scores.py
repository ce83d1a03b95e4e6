"""How likely each value is to be wrong. That orders a table's list and places its cut, and never blocks.

Units are ranked by Di Zio and Guarnera's fitted `Mixture`. Its wide part takes in every long honest tail, often a
quarter of the units, which is too many to cut a list by. So for the `probability`, errors are taken to be rare.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints, divide
from .constants import ERROR_RATE, FEW_UNITS, HONEST_DEGREES
from .expectation import TENFOLD, Expectation
from .mixture import Mixture
from .waves import Wave

FALSE_ZERO_RATE = 0.002
MODEST_ERROR, GROSS_SHARE = 3, 0.25  # Most errors are a few times the honest spread. The rest are about tenfold.

Odd = NDArray[np.int8]
"""For a value that has no logarithm, 1 if its unit has a past and 2 if not. Otherwise 0."""


@dataclass(frozen=True)
class Scores:
    """For each row of the file. `outlying` is the chance of the mixture's wide part, and `if_wrong` the value then."""

    expected: Floats
    probability: Floats
    outlying: Floats
    if_wrong: Floats

    @classmethod
    def of(cls, wave: Wave, name: str) -> "Scores":
        found = _expectation(wave, name)
        scores, odd, counts = Scoring._fitted(wave, name, found)._applied(wave, found)
        return scores.settled(odd, counts)

    def settled(self, odd: Odd, counts: Ints) -> "Scores":
        """A value that has no logarithm is as doubtful as it is rare among its peers, in the whole file."""
        if not odd.any():
            return self
        chance = np.append(0, FALSE_ZERO_RATE / (FALSE_ZERO_RATE + divide(*counts)))[odd]
        probability, outlying = (np.where(odd, chance, own) for own in (self.probability, self.outlying))
        return replace(self, probability=probability, outlying=outlying)


@dataclass(frozen=True)
class Scoring:
    """What the sample says of a column: a mixture for the units with a past, and one for the others.

    A code has no expected value, and so no mixtures. Each unit is then as likely to be wrong as any other.
    """

    name: str
    mixtures: tuple[Mixture | None, ...]

    @classmethod
    def fitted(cls, wave: Wave, name: str) -> "Scoring":
        return cls._fitted(wave, name, _expectation(wave, name))

    @classmethod
    def _fitted(cls, wave: Wave, name: str, found: Expectation | None) -> "Scoring":
        if found is None:
            return cls(name, ())
        usable, centre = wave.fitted_on & ~np.isnan(found.scaled), found.centre
        each = (found.linked & usable, ~found.linked & usable)
        fits = (Mixture.fitted(found.scaled[own], centre[own]) if own.sum() >= FEW_UNITS else None for own in each)
        return cls(name, tuple(fits))

    def applied(self, wave: Wave) -> tuple[Scores, Odd, Ints]:
        """Score any rows. Also mark the odd ones, which are `settled` later, and count them and their peers."""
        return self._applied(wave, _expectation(wave, self.name) if self.mixtures else None)

    def _applied(self, wave: Wave, found: Expectation | None) -> tuple[Scores, Odd, Ints]:
        name, n = self.name, len(wave.sample.weight)
        odd, counts = np.zeros(n, dtype=np.int8), np.zeros((2, 2), dtype=np.intp)
        if found is None:
            unknown, usual = np.full(n, np.nan), np.full(n, ERROR_RATE)
            return Scores(unknown, usual, usual, unknown), odd, counts
        values, known, expected = wave.raw(name), ~np.isnan(found.scaled), found.expected
        probability = _probability(np.nan_to_num(found.residual), found.spread)
        for kind, peers in enumerate((found.linked & ~np.isnan(values), ~found.linked & ~np.isnan(values))):
            odd[peers & ~known] = kind + 1
            counts[:, kind] = np.count_nonzero(peers & ~known), np.count_nonzero(peers)
        for last in wave.panel.past(name)[:1] if name in wave.linked else ():
            as_before = (values <= 0) & ~known & (last <= 0)
            expected[as_before], probability[as_before], odd[as_before] = values[as_before], 0, 0
        declared = wave.declared(name)
        probability[declared], odd[declared] = 0, 0
        outlying, if_wrong, centre = probability.copy(), expected.copy(), found.centre
        for peers, mixture in zip((found.linked & known, ~found.linked & known), self.mixtures, strict=True):
            if mixture:
                scaled, guess = found.scaled[peers], centre[peers]
                outlying[peers], (mean, variance) = mixture.posterior(scaled, guess), mixture.if_wrong(scaled, guess)
                if_wrong[peers] = found.scale.back(mean + variance / 2 * (found.scale.size is None))
        return Scores(expected, probability, outlying, if_wrong), odd, counts


def _expectation(wave: Wave, name: str) -> Expectation | None:
    return wave.expectations.get(name) or (wave.expect(name) if name in wave.numbers else None)


def _probability(residual: Floats, spread: Floats) -> Floats:
    def density(scale: Floats) -> Floats:
        return np.asarray((1 + (residual / scale) ** 2 / HONEST_DEGREES) ** (-(HONEST_DEGREES + 1) / 2) / scale)

    if_wrong = (1 - GROSS_SHARE) * density(MODEST_ERROR * spread) + GROSS_SHARE * density(np.hypot(2 * spread, TENFOLD))
    return np.asarray(ERROR_RATE * if_wrong / (ERROR_RATE * if_wrong + (1 - ERROR_RATE) * density(spread)))
