"""Scores, and the cut: the fewest units to check so that the error expected to remain in every cell is allowed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Bools, Floats, Ints, divide
from ...tables.estimation import Block
from ..policy import allowed_error
from .impact import Yardstick
from .inquiry import TableInquiry


@dataclass(frozen=True)
class Exposure:
    """What each unit of one block does to its cell.

    Attributes:
        change: How much higher its value makes the cell than the expected one would.
        error: That, times the probability that it is wrong.
        score: The error that the fitted mixture expects of it, as a share of the cell.
    """

    block: Block
    change: Floats
    error: Floats
    score: Floats
    estimate: Floats
    yardstick: Yardstick
    allowed: Floats

    @classmethod
    def of(cls, inquiry: TableInquiry, block: Block, doubted: Bools, estimate: Floats, std_error: Floats) -> "Exposure":
        """`estimate` and `std_error` are the table's own, for the block's cells.

        A gross error swells its cell's standard error to its own size. So the `doubted` values are first restored.
        """
        series, cells, found = block.series, block.cells, inquiry.expectation
        if inquiry.outcome is None:
            change = if_wrong = np.nan_to_num(series.effects(cells))
        else:
            change, if_wrong = series.changes(cells, found.expected), series.changes(cells, found.if_wrong)
        outside = cells.of == cells.count - 1
        change[outside] = if_wrong[outside] = 0
        std_error = np.append(std_error, 0)
        if (doubted := doubted & np.isfinite(found.expected)).any():
            restored = replace(series, y=np.where(doubted, found.expected, series.y))
            std_error = np.fmin(std_error, restored.figures(cells)[1])
        yardstick = Yardstick.of(series, cells, std_error, inquiry.impacts.certain, inquiry.rules)
        allowed = allowed_error(yardstick.length, yardstick.size, cells.sizes, inquiry.rules)
        score = np.nan_to_num(divide(np.abs(found.outlying * if_wrong), yardstick.size[cells.of]), posinf=1)
        return cls(block, change, found.probability * change, score, np.append(estimate, np.nan), yardstick, allowed)

    @property
    def shift(self) -> Floats:
        return np.nan_to_num(divide(np.abs(self.change), self.yardstick.length[self.block.cells.of]), posinf=0)

    def needed(self, checked: Bools) -> Ints:
        """Return the further units to check. In each cell they run to the last at which too much would remain."""
        cells, error = self.block.cells, np.where(checked, 0, self.error)
        units = np.flatnonzero((cells.sums(np.abs(error)) > self.allowed)[cells.of] & (error != 0))
        units = units[np.lexsort((-np.abs(error[units]), cells.of[units]))]
        cell, shares = cells.of[units], divide(error[units], self.allowed[cells.of[units]])
        shares = np.nan_to_num(shares, posinf=2, neginf=-2)
        ahead = np.append(np.cumsum(shares[::-1])[::-1], 0)
        remaining = ahead[:-1] - ahead[np.searchsorted(cell, cell, side="right")]
        last = np.full(cells.count, -1)
        np.maximum.at(last, cell, np.where(np.abs(remaining) > 1, np.arange(len(units)), -1))
        return units[np.arange(len(units)) <= last[cell]]

    def worst_remaining(self, checked: Bools, order: Ints, counts: Ints) -> Floats:
        """Return the worst cell's expected error over its limit, once so many units of a list are checked."""
        cells, error = self.block.cells, np.where(checked, 0, self.error)
        total = cells.sums(error)
        left = np.array([total - cells.take(order[:count]).sums(error[order[:count]]) for count in counts])
        return np.asarray(np.nan_to_num(divide(np.abs(left), self.allowed), posinf=0).max(axis=1))


def select(exposures: Sequence[Exposure], checked: Bools) -> Bools:
    """Mark the units above the cut. Errors can cancel, so checking for one cell can unsettle another."""
    chosen = checked.copy()
    while len(units := np.concatenate([np.empty(0, dtype=np.intp), *(each.needed(chosen) for each in exposures)])):
        chosen[units] = True
    return chosen & ~checked
