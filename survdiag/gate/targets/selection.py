"""Scores, and the cut: the fewest units to check so that the error expected to remain in every cell is allowed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Bools, Floats, Ints, divide
from ...design.variance import Cells
from ...tables.estimation import Block
from ...tables.series import Series
from ..constants import ORDINARY_SAMPLE
from ..harm import Change
from ..rules import GateRules
from ..scores import Scores
from .target import Figures


@dataclass(frozen=True)
class Exposure:
    """What each unit of one block does to its cell.

    Attributes:
        change: How much higher its value makes the cell than the expected one would.
        error: That, times the probability that it is wrong.
        score: The error that the fitted mixture expects of it, as a share of the cell.
        total: If these are only some of the units, each cell's sum of the errors that nobody has accepted.
    """

    block: Block
    change: Floats
    error: Floats
    score: Floats
    figures: Figures
    allowed: Floats
    total: Floats | None = None

    @classmethod
    def of(cls, block: Block, scores: Scores, estimate: Floats, std_error: Floats, rules: GateRules) -> "Exposure":
        """`estimate` and `std_error` are those of the block's lines."""
        series, cells, model = block.series, block.cells, block.variable.model
        expected, std_error = scores.expected[model.rows], np.append(std_error, 0)
        if series.statistic == "proportion" or np.isnan(expected).all():
            change = if_wrong = np.nan_to_num(series.effects(cells))
        else:
            change, if_wrong = series.changes(cells, expected), series.changes(cells, scores.if_wrong[model.rows])
        outside = cells.of == cells.count - 1
        change[outside] = if_wrong[outside] = 0
        known = np.append(estimate, np.nan), std_error
        extent = series.extent(cells, model.sample.certain[model.rows])
        figures = Figures.of_cells(block.words, series.statistic, extent, rules, known)
        allowed = rules.warn_shift * figures.length * np.sqrt(np.maximum(figures.n / ORDINARY_SAMPLE, 1))
        score = np.nan_to_num(divide(np.abs(scores.outlying[model.rows] * if_wrong), figures.size[cells.of]), posinf=1)
        error = scores.probability[model.rows] * change
        return cls(block, change, error, score, figures, rules.tolerance * figures.size if rules.tolerance else allowed)

    @property
    def shift(self) -> Floats:
        return np.nan_to_num(divide(np.abs(self.change), self.figures.length[self.block.cells.of]), posinf=0)

    def of_unit(self, unit: int) -> Change:
        cell, change, figures = int(self.block.cells.of[unit]), self.change[unit], self.figures
        if cell == self.block.cells.count - 1:
            return Change("no cell", 0, 0, 0)
        before, shift = figures.estimate[cell], abs(change) / figures.length[cell] if figures.length[cell] else 0.0
        return Change(figures.words(cell), before, before - change, shift, figures.by_share[cell])

    def unchecked(self, checked: Bools) -> Floats:
        return np.where(checked, 0, self.error)

    def worst_remaining(self, checked: Bools, order: Ints, counts: Ints) -> Floats:
        """Return the worst cell's expected error over its limit, once so many units of a list are checked."""
        cells, error = self.block.cells, self.unchecked(checked)
        total = cells.sums(error) if self.total is None else self.total
        left = np.array([total - cells.take(order[:count]).sums(error[order[:count]]) for count in counts])
        return np.asarray(np.nan_to_num(divide(np.abs(left), self.allowed), posinf=0).max(axis=1))


def restored(series: Series, doubted: Bools, expected: Floats) -> Series:
    """A gross error swells its cell's standard error to its own size. So that is measured with such values restored."""
    return Series(
        series.statistic, np.where(doubted, expected, series.y), series.x, series.weight, series.estimator, series.q
    )


def needed(cells: Cells, error: Floats, allowed: Floats, smaller: Floats | float = 0.0) -> Ints:
    """Return the further units to check. In each cell they run to the last at which too much would remain.

    `smaller` is the sum of any further errors, each of them less than all of its cell's here.
    """
    units = np.flatnonzero((cells.sums(np.abs(error)) + np.abs(smaller) > allowed)[cells.of] & (error != 0))
    units = units[np.lexsort((-np.abs(error[units]), cells.of[units]))]
    cell, shares = cells.of[units], divide(error[units], allowed[cells.of[units]])
    shares = np.nan_to_num(shares, posinf=2, neginf=-2)
    ahead = np.append(np.cumsum(shares[::-1])[::-1], 0)
    remaining = ahead[:-1] - ahead[np.searchsorted(cell, cell, side="right")]
    remaining += np.nan_to_num(divide(smaller, allowed))[cell]
    last = np.full(cells.count, -1)
    np.maximum.at(last, cell, np.where(np.abs(remaining) > 1, np.arange(len(units)), -1))
    return units[np.arange(len(units)) <= last[cell]]


def select(exposures: Sequence[Exposure], checked: Bools) -> Bools:
    """Mark the units above the cut. Errors can cancel, so checking for one cell can unsettle another."""

    def further(chosen: Bools) -> list[Ints]:
        return [needed(each.block.cells, each.unchecked(chosen), each.allowed) for each in exposures]

    chosen = checked.copy()
    while len(units := np.concatenate([np.empty(0, dtype=np.intp), *further(chosen)])):
        chosen[units] = True
    return chosen & ~checked
