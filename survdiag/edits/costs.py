"""The cost of giving a field another value: minus the logarithm of the odds on that, against the observed value.

A field is wrong with a small chance. Its true value x then follows the expectation, and a mistake turned x into the
observed y. So the odds are ERROR_RATE * P(x) * P(y | x) / P(y), and the costs of several fields add up.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..arrays import Bools, Floats, Ints
from ..gate.constants import ERROR_RATE, HONEST_DEGREES
from ..gate.expectation import TENFOLD
from .expected import Expected
from .mistakes import EACH_SLIP, UNEXPLAINED, Kinds, Slip, explain, undone

# The logarithm of an unexplained error's factor follows Cauchy's law, so half of them are within this of none.
ERROR_SIZE = TENFOLD / 2
# So many known slips are tried on each field.
MOST_SLIPS = 3

_T_PEAK = float(np.exp(-special.betaln(0.5, HONEST_DEGREES / 2)) / np.sqrt(HONEST_DEGREES))
_LEAST_CHANCE = 1e-100


class Precision(IntEnum):
    EXACT = 0
    ROUNDED = 1  # Its last digits were lost, as in a value that was given in thousands.
    LOOSE = 2  # It is one of many values that would do.


class Changes(NamedTuple):
    """Other values for some fields, each with its cost, the `Slip` that explains it and its `Precision`."""

    value: Floats
    cost: Floats
    slip: Kinds
    precision: Kinds

    def at(self, index: Any) -> "Changes":
        return Changes(self.value[index], self.cost[index], self.slip[index], self.precision[index])


@dataclass(frozen=True, eq=False)
class Costs:
    """For n records of m `observed` fields. A `cell` is a position in those, counted row by row."""

    observed: Floats
    expected: Expected

    def of_result(self, cell: Ints, true: Floats, precision: Kinds, bound: Bools, step: Floats) -> Changes:
        """Weigh the values that rules call for, each to a last digit of `step`.

        A `bound` of an inequality stands for the likely values beyond it.
        """
        width = np.where(bound, self._likely_width(cell, true), step)
        precision = np.where(bound, Precision.LOOSE, precision).astype(np.int8)
        cost, slip, _ = self._weighed(cell, true, width, precision)
        return Changes(true, np.maximum(cost, self.least.take(cell)), slip, precision)

    def of_exchange(self, cell: Ints, other: Ints) -> Floats:
        """Return the cost of two fields of a record having each other's values."""
        odds = ERROR_RATE * EACH_SLIP / self.observed.shape[1]
        for own, taken in ((cell, other), (other, cell)):
            odds = odds * self._chance(own, self.observed.take(taken)) / self._as_observed.take(own)
        return np.asarray(-np.log(odds))

    @cached_property
    def trials(self) -> Changes:
        """(n, m, k): what each field is tried at, whatever the rules say. One that does not apply costs infinity."""
        tables = [np.hstack(part) for part in zip(self._slips_undone(), self._zeros(), self._guesses(), strict=True)]
        return Changes(*(table.reshape(*self.observed.shape, -1) for table in tables))

    @cached_property
    def least(self) -> Floats:
        """The least that a change to each field can cost."""
        return np.asarray(self.trials.cost.min(axis=2))

    @cached_property
    def luck(self) -> Floats:
        """The cost of each field hitting one value, among those as likely as the observed one."""
        width = self._likely_width(np.arange(self.observed.size), self.observed.ravel())
        return np.asarray(np.log(width.reshape(self.observed.shape) / self.expected.step))

    def _slips_undone(self) -> Changes:
        observed, written = self.observed.ravel(), self._written.ravel()
        filled = np.flatnonzero(observed)
        exact = undone(observed[filled] / written[filled]) * written[filled, np.newaxis]
        values = on_grid(exact, self.expected.step.take(filled)[:, np.newaxis])
        changed = (np.abs(values - observed[filled, np.newaxis]) > written[filled, np.newaxis] / 2) & (values != 0)
        tried = _no_changes(values.shape)._replace(value=values)
        cell = filled[np.nonzero(changed)[0]]
        tried.cost[changed], tried.slip[changed], width = self._weighed(cell, values[changed], None, Precision.EXACT)
        tried.precision[changed] = width > self.expected.step.take(cell)
        best = np.argsort(tried.cost, axis=1, kind="stable")[:, :MOST_SLIPS]
        found = _no_changes((len(observed), MOST_SLIPS))
        for whole, part in zip(found, tried, strict=True):
            whole[filled] = np.take_along_axis(part, best, axis=1)
        return found

    def _zeros(self) -> Changes:
        found = _no_changes((self.observed.size, 1))
        found.cost[:, 0] = np.where(self.observed == 0, np.inf, -np.log(self._odds_of_zero)).ravel()
        return found

    def _guesses(self) -> Changes:
        """The expected value stands for all that are about as likely."""
        expected, every = self.expected, np.arange(self.observed.size)
        size = np.maximum(on_grid(np.exp(expected.centre), expected.step), expected.step)
        guess = np.where(expected.negative > expected.positive, -size, size).ravel()
        cost, slip, _ = self._weighed(every, guess, self._likely_width(every, guess), Precision.LOOSE)
        cost[guess == self.observed.ravel()] = np.inf
        return Changes(guess, cost, slip, np.full(len(guess), Precision.LOOSE, np.int8)).at(np.s_[:, np.newaxis])

    def _weighed(
        self, cell: Ints, true: Floats, width: Floats | None, precision: Kinds | Precision
    ) -> tuple[Floats, Kinds, Floats]:
        """Return each change's cost and slip. A true value stands for all within a `width`, which is returned too.

        By default, those are the values that its slip would have turned into the same.
        """
        observed, written, lost = self.observed.take(cell), self._written.take(cell), self._lost.take(cell)
        with np.errstate(all="ignore"):
            by_slip, merged, slip = explain(observed / written, true / written)
            # It is luck if a value fits a slip in digits that are not known.
            fits = (precision == Precision.EXACT) | ((precision == Precision.ROUNDED) & (slip <= Slip.SIGN))
            by_slip = np.where((observed != 0) & fits, by_slip, 0)
            alike = np.maximum(merged * written, self.expected.step.take(cell))
            width = alike if width is None else width
            density = self._density(cell, true)
            by_slip *= np.minimum(density * np.minimum(alike, width), 1)
            within = np.minimum(density * width, 1)
            by_loss = within * EACH_SLIP * (lost != Slip.NONE)
            cauchy = 1 / (np.pi * ERROR_SIZE * (1 + (np.log(np.abs(observed / true)) / ERROR_SIZE) ** 2))
            # An error of no known kind changes the sign as seldom as a slip of the sign does.
            share = np.where(observed * true > 0, UNEXPLAINED, EACH_SLIP)
            otherwise = np.where(observed == 0, 0, within * share * cauchy * written / np.abs(observed))
            odds = ERROR_RATE * (by_slip + by_loss + otherwise) / self._as_observed.take(cell)
            odds = np.where(true == 0, self._odds_of_zero.take(cell), odds)
            slip = np.where(by_slip + by_loss > otherwise, np.where(by_slip > by_loss, slip, lost), Slip.NONE)
            return np.where(odds > 0, -np.log(odds), np.inf), slip.astype(np.int8), width

    def _likely_width(self, cell: Ints, true: Floats) -> Floats:
        width = np.abs(true) * self.expected.spread.take(cell) / _T_PEAK
        return np.asarray(np.maximum(width, self.expected.step.take(cell)))

    @cached_property
    def _written(self) -> Floats:
        """The last digit of each observed value. A whole number among decimals may have been rounded."""
        return np.where(self.observed == np.rint(self.observed), 1, self.expected.step)

    @cached_property
    def _lost(self) -> Kinds:
        """The slips that leave no trace of the true value."""
        kinds = np.select([self.observed == 0, self.expected.unchanged > 0], [Slip.LEFT_OUT, Slip.CARRIED_OVER])
        return kinds.astype(np.int8)

    @cached_property
    def _as_observed(self) -> Floats:
        return self._chance(np.arange(self.observed.size), self.observed.ravel()) + self.expected.unchanged.ravel()

    @cached_property
    def _odds_of_zero(self) -> Floats:
        """A value where there should be none is taken to be like any other of its column."""
        expected = self.expected
        own = np.where(self.observed < 0, expected.negative, expected.positive)
        return np.asarray(ERROR_RATE * EACH_SLIP * expected.filled * expected.zero / own)

    def _chance(self, cell: Ints, values: Floats) -> Floats:
        """Return the chance that an honest field holds this value, to the last digit of the observed one."""
        with np.errstate(all="ignore"):
            chance = np.clip(self._density(cell, values) * self._written.take(cell), _LEAST_CHANCE, 1)
        return np.where(values == 0, self.expected.zero.take(cell), chance)

    def _density(self, cell: Ints, values: Floats) -> Floats:
        expected, size = self.expected, np.abs(values)
        spread = expected.spread.take(cell)
        z = (np.log(size) - expected.centre.take(cell)) / spread
        student = _T_PEAK * (1 + z * z / HONEST_DEGREES) ** (-(HONEST_DEGREES + 1) / 2)
        return (
            np.where(values > 0, expected.positive.take(cell), expected.negative.take(cell)) * student / (spread * size)
        )


def on_grid(values: Floats, step: Floats) -> Floats:
    """Round to the last digit. Dividing by a whole number gives the float nearest to the decimal."""
    per_unit = np.rint(1 / step)
    return np.asarray(np.rint(values * per_unit) / per_unit + 0.0)


def _no_changes(shape: tuple[int, ...]) -> Changes:
    return Changes(np.zeros(shape), np.full(shape, np.inf), np.zeros(shape, np.int8), np.zeros(shape, np.int8))
