"""The imputed values that stray from their unit's others. The gate looks at one value a unit, so it must see these."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints
from ..columns import as_codes, as_numbers, has_few_values, is_number

# A gap of this size on the scale, a factor of three in a large amount, parts a unit's imputations.
APART = float(np.log(3))
_LINEAR_BELOW = 0.25


@dataclass(frozen=True)
class Strays:
    """One column in all m imputations of n units.

    Attributes:
        values: (m, n) amounts, or the numbers of codes. A blank is NaN.
        bend: Amounts are compared on a scale that is linear below this size and logarithmic above. Codes have None.
        marks: (m, n) the values that stray.
    """

    values: Floats
    bend: float | None
    marks: Bools

    @classmethod
    def of(cls, columns: Sequence[pd.Series]) -> "Strays":
        shape = len(columns), len(columns[0])
        if not all(map(is_number, columns)):
            codes = as_codes(pd.concat(columns, ignore_index=True))[0].reshape(shape)
            return cls._of_codes(np.where(codes < 0, np.nan, codes))
        values = np.array([as_numbers(column) for column in columns])
        values[np.isinf(values)] = np.nan
        sizes = np.abs(values[0][np.abs(values[0]) > 0])
        if has_few_values(sizes):
            return cls._of_codes(values)
        return cls._of_amounts(values, float(np.quantile(sizes, _LINEAR_BELOW)))

    @classmethod
    def _of_codes(cls, values: Floats) -> "Strays":
        """Any two codes may be drawn for one unit. One that the first imputation has nowhere must still be seen."""
        return cls(values, None, ~np.isin(values, values[0]) & ~np.isnan(values))

    @classmethod
    def _of_amounts(cls, values: Floats, bend: float) -> "Strays":
        """Where a gap parts a unit's values, the side that strays is the one that is more unusual, for its size."""
        lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
        # The scale is nowhere steeper than this, which spares most units its cost.
        units = np.flatnonzero(highest - lowest > APART * np.maximum(bend, np.maximum(lowest, -highest)))
        own, marks = np.arcsinh(values[:, units] / bend), np.zeros(values.shape, dtype=bool)
        if len(units):
            edges, centre = _widest_gap(own), np.arcsinh(np.nanmedian(values[0]) / bend)
            sides = own <= edges[0], own >= edges[1]
            below, above = ((edge - centre) ** 2 / side.sum(axis=0) for edge, side in zip(edges, sides, strict=True))
            marks[:, units] = np.where(below > above, *sides) & (edges[1] - edges[0] > APART)
        return cls(values, bend, marks)

    @cached_property
    def gap(self) -> Floats:
        """The widest gap, on the scale, between two of each unit's neighbouring amounts."""
        lower, upper = _widest_gap(self.scaled(self.values))
        return np.asarray(np.nan_to_num(upper - lower))

    def scaled(self, values: Floats) -> Floats:
        return np.asarray(np.arcsinh(values / (self.bend or 1)))

    @cached_property
    def shown(self) -> Ints:
        """Choose each unit's imputation: the first that strays, or else the first that has a value."""
        chosen, strays = np.zeros(self.values.shape[1], dtype=np.intp), self.marks.any(axis=0)
        blank = np.isnan(self.values[0])
        chosen[blank] = np.isnan(self.values[:, blank]).argmin(axis=0)
        chosen[strays] = self.marks[:, strays].argmax(axis=0)
        return chosen

    def unlike(self, cells: Bools, others: Bools) -> Bools:
        """Mark which of some `cells` hold a code that none of the `others` has, or an amount beyond their range."""
        own, known = self.values[cells], self.values[others & ~np.isnan(self.values)]
        if self.bend is None:
            return np.asarray(~np.isin(own, known) & ~np.isnan(own))
        return np.asarray((own < known.min(initial=np.inf)) | (own > known.max(initial=-np.inf)))

    def edited(self, rows: Ints, old: Floats, new: Floats) -> Floats:
        """Return the amounts (m, rows) once those shown go from `old` to `new`.

        They move in proportion. Where a stray is put right, the imputations that were right already stay.
        """
        own = self.values[:, rows]
        with np.errstate(all="ignore"):
            moved = np.where((old != 0) & (old * new >= 0), own * (new / old), own + (new - old))
        moved = np.where((own == old) | np.isnan(old), new, moved)
        place, before, after = self.scaled(own), self.scaled(old), self.scaled(new)
        right = ~self.marks[:, rows] & ~(np.abs(place - before) < np.abs(place - after))
        return np.where(right & self.marks[:, rows].any(axis=0), own, moved)


def _widest_gap(scaled: Floats) -> tuple[Floats, Floats]:
    """Return the values on either side of each unit's widest gap."""
    ordered, units = np.sort(scaled, axis=0), np.arange(scaled.shape[1])
    place = np.nan_to_num(np.diff(ordered, axis=0)).argmax(axis=0)
    return ordered[place, units], ordered[place + 1, units]
