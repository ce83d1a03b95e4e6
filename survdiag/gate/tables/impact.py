"""Impact on a table: the exact change in each cell that a subject is in."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Bools, Floats, Ints, divide, largest
from ...design.variance import Cells
from ...tables.estimation import Block
from ...tables.series import Series
from ..finding import Change, Impact
from ..impact import FEW_DEGREES, WITHOUT
from ..policy import share_of_a_cell
from ..rules import GateRules

_MOST_CHANGES = 50
_ROUNDING = 1e-9

Edit = Callable[[Series, Cells, Ints], Series]


@dataclass(frozen=True)
class Yardstick:
    """What counts as one standard error in each cell, and the cells where that is a share of their `size`."""

    length: Floats
    by_share: Bools
    size: Floats

    @classmethod
    def of(cls, series: Series, cells: Cells, error: Floats, certain: Bools, rules: GateRules) -> "Yardstick":
        """A census has no sampling error, and a few units give no reliable one. There a share of the cell serves."""
        size = np.ones(cells.count) if series.statistic == "proportion" else _magnitude(series, cells)
        amounts = series.weight * (np.abs(series.y) if series.statistic in ("total", "ratio") else 1)
        enumerated = np.nan_to_num(divide(cells.sums(amounts * certain), cells.sums(amounts)))
        error = np.where(cells.sums(1.0 * ~certain) > 0, np.nan_to_num(error), 0)
        unreliable = (cells.sizes < FEW_DEGREES) | (error <= _ROUNDING * size)
        floor = share_of_a_cell(rules) * size * np.where(unreliable, 1, enumerated)
        return cls(np.maximum(error, floor), floor > error, size)


def _magnitude(series: Series, cells: Cells) -> Floats:
    """Return the estimate as it would be if no values cancelled. For a quantile, return the mean's."""
    statistic = "mean" if series.statistic == "quantile" else series.statistic
    return np.nan_to_num(replace(series, statistic=statistic, y=np.abs(series.y), x=np.abs(series.x)).estimates(cells))


@dataclass(frozen=True)
class CellImpacts:
    """Measures subjects in the blocks of one variable. Units are positions among its rows."""

    blocks: Sequence[Block]
    certain: Bools
    rules: GateRules

    def leaving_out(self, units: Ints) -> Impact | None:
        """Treat the units as nonresponse: the rest of each cell takes their weight. Cells that they fill are passed."""
        kept = ~np.isin(np.arange(len(self.certain)), units)

        def edit(series: Series, cells: Cells, members: Ints) -> Series:
            weight = series.weight * kept[members]
            return replace(series, weight=weight * divide(cells.sums(series.weight), cells.sums(weight))[cells.of])

        return self._measure(units, edit, WITHOUT, kept)

    def restoring(self, units: Ints, column: str, values: Floats, manner: str) -> Impact | None:
        """Give the units other values of the variable, or of a ratio's denominator."""
        return self._replacing("y" if column == self.blocks[0].variable.name else "x", units, values, manner)

    def reweighing(self, units: Ints, weights: Floats, manner: str) -> Impact | None:
        return self._replacing("weight", units, weights, manner)

    def _replacing(self, field: str, units: Ints, values: Floats, manner: str) -> Impact | None:
        restored = getattr(self.blocks[0].series, field).copy()
        restored[units] = values
        return self._measure(units, lambda series, _, members: replace(series, **{field: restored[members]}), manner)

    def _measure(self, units: Ints, edit: Edit, manner: str, kept: Bools | None = None) -> Impact | None:
        changes: list[tuple[Change, int]] = []
        for block in self.blocks:
            touched = np.bincount(block.cells.of[units], minlength=block.cells.count) > 0
            touched[-1] = False
            if kept is not None:
                touched &= block.cells.sums(1.0 * kept) > 0
            if len(members := np.flatnonzero(touched[block.cells.of])):
                changes += self._changes(block, members, edit)
        if not changes:
            return None
        changes = sorted(changes, key=lambda pair: -pair[0].shift)[:_MOST_CHANGES]
        return Impact(tuple(change for change, _ in changes), n=changes[0][1], manner=manner)

    def _changes(self, block: Block, members: Ints, edit: Edit) -> list[tuple[Change, int]]:
        series, cells = block.series.take(members), block.cells.take(members)
        before, edited = series.estimates(cells), edit(series, cells, members)
        after, error, *_ = edited.figures(cells)
        yardstick = Yardstick.of(edited, cells, error, self.certain[members], self.rules)
        moved = np.abs(before - after) > _ROUNDING * yardstick.size
        shifts = np.where(moved, divide(np.abs(before - after), yardstick.length), np.where(cells.sizes > 0, 0, -1))
        count = np.clip((shifts > self.rules.warn_shift).sum(), 1, _MOST_CHANGES)
        return [
            (
                Change(block.words(cell), before[cell], after[cell], shifts[cell], yardstick.by_share[cell]),
                cells.sizes[cell],
            )
            for cell in largest(shifts, count).tolist()
        ]
