"""A column beside its earlier values, and whether both are of the same units. Gross errors must not unlink them."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import special

from ...arrays import Bools, Floats, largest
from ...columns import has_few_values
from .profile import ranks, weighted_correlation

FEWEST_UNITS = 10
LEAST_MOVE, SURE_JUMP = 1.5, 4.0
LEAST_AGREEMENT = 0.5
# Without the fifth of units that change most, normal columns that correlate by 0 and by 0.5 do so by 0.4 and 0.8.
TRIMMED, TRIMMED_BY_CHANCE, LEAST_TRIMMED = 0.2, 0.4, 0.8
CORE, CORE_TIMES_CHANCE, CORE_LEVEL = 1 / 3, 2, 1e-3
CLOSE = 1.25
BEYOND_RANGE = 4
_SURE, _LIKELY = 3, 2
_FEWEST_TO_TRIM = 7
_GOOD_PART = 0.2


@dataclass(frozen=True)
class Pair:
    """Each row's value and its earlier one. `departed` are the earlier values of the units that have left."""

    now: Floats
    earlier: Floats
    departed: Floats = field(default_factory=lambda: np.empty(0))

    @cached_property
    def both(self) -> Bools:
        return np.isfinite(self.now + self.earlier)

    @cached_property
    def alike(self) -> Bools:
        """The rows whose two values have one sign."""
        return self.both & (self.now * self.earlier > 0)

    @property
    def comparable(self) -> bool:
        return bool(self.both.sum() >= FEWEST_UNITS and self.alike.any())

    @cached_property
    def coded(self) -> bool:
        """Whether the values are codes, scores or small counts, whose ratios say little."""
        return has_few_values(self.earlier[self.both])

    @cached_property
    def agreement(self) -> float:
        return agreement(self.now[self.both], self.earlier[self.both])

    @cached_property
    def growth(self) -> float:
        return 1.0 if self.coded else _growth(self.now[self.alike] / self.earlier[self.alike])

    @cached_property
    def expected(self) -> Floats:
        """The earlier values, grown as the median unit's has."""
        return self.earlier * self.growth

    @property
    def held(self) -> Floats:
        """The expected values, with those of the units that have left."""
        return np.append(self.earlier, self.departed) * self.growth

    @cached_property
    def outside(self) -> Bools:
        """The values that are unheard of in the earlier wave."""
        return self.both & unheard_of(self.now, self.held)

    @cached_property
    def plainly_linked(self) -> bool:
        """Whether the column alone shows that the ids stand for the same units."""
        if not self.comparable:
            return False
        if self.agreement >= max(LEAST_AGREEMENT, _beyond_chance(0, int(self.both.sum()), _SURE)):
            return True
        return not self.coded and (
            self._agrees_when_trimmed(_SURE) or _core_agrees(self.now[self.both], self.expected[self.both])
        )

    @property
    def likely_linked(self) -> bool:
        """Whether the column follows its units, given that another has vouched for the ids."""
        return self.plainly_linked or (self.comparable and not self.coded and self._agrees_when_trimmed(_LIKELY))

    @property
    def narrow(self) -> bool:
        """Whether most values are close to their last ones, if only because the units differ little."""
        changes = np.abs(np.log(self.now[self.alike] / self.expected[self.alike]))
        return not self.coded and bool(2 * (changes < np.log(CLOSE)).sum() > self.both.sum())

    def _agrees_when_trimmed(self, standard_errors: int) -> bool:
        correlation, n = self._trimmed
        return n > 0 and correlation >= max(LEAST_TRIMMED, _beyond_chance(TRIMMED_BY_CHANCE, n, standard_errors))

    @cached_property
    def _trimmed(self) -> tuple[float, int]:
        """The rank correlation and the number of units, without the values that are unheard of or move most."""
        now, expected = (values[self.both & ~self.outside] for values in (self.now, self.expected))
        if len(now) < _FEWEST_TO_TRIM:
            return 0.0, 0
        ones = np.ones(len(now))
        moved = np.abs(ranks(now, ones) - ranks(expected, ones))
        kept = largest(-moved, len(now) - round(TRIMMED * len(now)))
        return agreement(now[kept], expected[kept]), len(kept)


def agreement(now: Floats, earlier: Floats) -> float:
    """Return the rank correlation."""
    ones = np.ones(len(now))
    return weighted_correlation(ranks(now, ones), ranks(earlier, ones), ones)


def unheard_of(now: Floats, expected: Floats) -> Bools:
    """Mark the values that are far larger or smaller than any expected, and a first zero or negative one."""
    sizes = np.abs(expected[np.abs(expected) > 0])
    too_small = np.where(now == 0, not (expected == 0).any(), np.abs(now) < sizes.min(initial=np.inf) / BEYOND_RANGE)
    first_negative = (now < 0) & ~(expected < 0).any()
    return np.asarray(too_small | first_negative | (np.abs(now) > BEYOND_RANGE * sizes.max(initial=0)))


def _growth(ratios: Floats) -> float:
    """Return the median ratio. If many units leapt and a good part did not, that part shows the honest change."""
    median, sizes = float(np.median(ratios)), np.abs(np.log(ratios))
    modest: Bools = sizes < np.log(LEAST_MOVE)
    leapt = abs(np.log(median)) > np.log(2) or np.mean(sizes > np.log(SURE_JUMP)) > _GOOD_PART
    return float(np.median(ratios[modest])) if leapt and modest.mean() > _GOOD_PART else median


def _beyond_chance(correlation: float, n: int, standard_errors: int) -> float:
    return float(np.tanh(np.arctanh(correlation) + standard_errors / np.sqrt(n - 3)))


def _core_agrees(now: Floats, expected: Floats) -> bool:
    """Say whether the steadiest units lie closer to their own last values than to other units'."""
    alike = now * expected > 0
    new, old = np.log(np.abs(now[alike])), np.log(np.abs(expected[alike]))
    distance, ordered = np.abs(new - old), np.sort(old)
    reach = np.quantile(distance, CORE) + 1e-9
    close = int((distance <= reach).sum())
    strangers = (np.searchsorted(ordered, new + reach, "right") - np.searchsorted(ordered, new - reach)).sum() - close
    chance = (strangers + 1) / (len(new) * (len(new) - 1) + 1)
    return bool(
        close >= CORE_TIMES_CHANCE * chance * len(new) and special.bdtrc(close - 1, len(new), chance) < CORE_LEVEL
    )
