"""Weighted quantiles in every cell at once: the least value whose cumulative share reaches q."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from ..design.variance import Cells

_TIED = 1e-9


@dataclass(frozen=True)
class Distribution:
    """Units in order of cell and value. `reached` adds a unit's cumulative share of its cell to that cell's `start`."""

    order: Ints
    values: Floats
    share: Floats
    reached: Floats
    start: Floats
    first: Ints
    last: Ints

    @classmethod
    def of(cls, cells: Cells, values: Floats, weight: Floats) -> "Distribution":
        order, last = np.lexsort((values, cells.of)), np.cumsum(cells.sizes) - 1
        share, first = (weight / cells.sums(weight)[cells.of])[order], last + 1 - cells.sizes
        reached = np.cumsum(share)
        return cls(order, values[order], share, reached, np.append(0, reached)[first], first, last)

    def quantiles(self, q: Floats | float) -> Floats:
        """Return NaN for an empty cell, and for a share outside 0 to 1."""
        defined = (self.last >= self.first) & (q >= 0) & (q <= 1)
        return np.where(defined, np.append(self.values, np.nan)[self.places(slice(None), np.nan_to_num(q))], np.nan)

    def places(self, cells: Ints | slice, q: Floats | float) -> Ints:
        """Return where in the order some cells reach a share."""
        return np.clip(self._place(self.start[cells] + q), self.first[cells], self.last[cells])

    def without_each(self, cells: Cells, q: float) -> Floats:
        """Return the quantile of each unit's cell without that unit."""
        cell, own = cells.of[self.order], np.arange(len(self.order))
        target, first, last = self.start[cell] + q * (1 - self.share), self.first[cell], self.last[cell]
        below = np.maximum(self._place(target), first)
        above = np.maximum(self._place(target + self.share), own + 1)
        places = np.where((below < own) | (own == last), np.minimum(below, own - 1), np.minimum(above, last))
        result = np.empty(len(own))
        result[self.order] = np.where(last > first, self.values[places], np.nan)
        return result

    def _place(self, share: Floats) -> Ints:
        return np.searchsorted(self.reached, share - _TIED)
