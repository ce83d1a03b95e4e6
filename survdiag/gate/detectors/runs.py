"""Runs of adjacent rows: whether the file is sorted, and where a run at another level begins and ends."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...arrays import Floats
from ..columns import ColumnKind
from ..constants import SORTED
from ..waves import Wave

Values = Callable[[Wave], Floats]


@dataclass(frozen=True)
class _Steps:
    """The `first` and the `last` of some values, their rises less their falls, and the two together."""

    first: float
    last: float
    net: float
    moves: float

    @classmethod
    def of(cls, values: Floats) -> "_Steps":
        rises, falls = (values[1:] > values[:-1]).sum(), (values[1:] < values[:-1]).sum()
        return cls(values[0], values[-1], rises - falls, rises + falls)

    def __add__(self, later: "_Steps") -> "_Steps":
        between = _Steps.of(np.array([self.last, later.first]))
        steps = self, between, later
        return _Steps(self.first, later.last, sum(each.net for each in steps), sum(each.moves for each in steps))


def is_sorted(wave: Wave) -> bool:
    """Say whether the file is sorted by one of its amounts, if only within groups."""
    found = wave.gather(
        lambda part: {name: _Steps.of(part.numbers[name]) for name in part.of_kind(ColumnKind.AMOUNT)},
        "looking at the order of the rows",
    )
    return any(abs(steps.net) > SORTED * steps.moves for steps in found.values())


@dataclass(frozen=True)
class _Gains:
    """The running sum of some rows' gains: its `total`, and its `lowest` start and `highest` end with their rows.

    `best` is the greatest gain from a start to a later end, with that end and that start. Rows are negated where the
    greatest is taken, so that the earliest wins a tie.
    """

    total: float
    lowest: tuple[float, int]
    highest: tuple[float, int]
    best: tuple[float, int, int]

    @classmethod
    def of(cls, gain: Floats, offset: int, block: range) -> "_Gains":
        """A run starts before the block's end, and ends after its start."""
        running, rows = np.append(0, np.cumsum(gain)), offset + np.arange(len(gain))
        starts = np.where(rows < block.stop, running[:-1], np.inf)
        ends = np.where(rows >= block.start, running[1:], -np.inf)
        gains = ends - np.minimum.accumulate(starts)
        end = int(gains.argmax())
        start = int(starts[: end + 1].argmin())
        lowest = starts.min(), offset + int(starts.argmin())
        highest = ends.max(), -(offset + int(ends.argmax()) + 1)
        return cls(running[-1], lowest, highest, (gains[end], -(offset + end + 1), -(offset + start)))

    def __add__(self, later: "_Gains") -> "_Gains":
        lowest, highest = ((self.total + value, row) for value, row in (later.lowest, later.highest))
        across = highest[0] - self.lowest[0], highest[1], -self.lowest[1]
        best = max(self.best, across, later.best)
        return _Gains(self.total + later.total, min(self.lowest, lowest), max(self.highest, highest), best)


def mean_of(wave: Wave, values: Values, rows: range) -> float:
    total, count = wave.gather(partial(_sum_in, values, rows), "measuring a run of rows")
    return total / count if count else np.nan


def _sum_in(values: Values, rows: range, wave: Wave) -> tuple[float, int]:
    own = values(wave)[slice(*np.searchsorted(wave.sample.positions, [rows.start, rows.stop]))]
    return float(np.nansum(own)), int((~np.isnan(own)).sum())


def whole_run(wave: Wave, values: Values, block: range, centre: float) -> range:
    """Move the ends of a block to where the rows stop being nearer its level than that of the others."""
    deviation = mean_of(wave, values, block) - centre

    def gains(part: Wave) -> _Gains:
        gain = np.nan_to_num(np.sign(deviation) * (values(part) - centre) - abs(deviation) / 2)
        return _Gains.of(gain, int(part.sample.positions[0]), block)

    _, end, start = wave.gather(gains, "finding the ends of a run of rows").best
    return range(-start, -end)
