"""The search for the smallest error that is stopped. It rests on a larger error never softening a verdict."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import pandas as pd

from ..gate.finding import WEIGHT, Edit
from .accidents import Accident, Kind
from .results import Limit, Move


class Trial(Protocol):
    """A wave with one error in it."""

    def is_stopped(self, rate: float) -> bool: ...

    def worst_move(self) -> Move | None: ...


def first_true(holds: Callable[[int], bool], count: int, guess: int | None) -> int:
    """Find where a condition starts to hold, or `count` if nowhere. A right guess takes two tries, or one at an end."""
    low, high, step = 0, count, 1
    place = -1 if guess is None else min(guess, count - 1)
    while low <= place < high:
        if holds(place):
            high, place = place, place - step
        else:
            low, place = place + 1, place + step
        step *= 2
    return bisect_left(range(count), True, low, high, key=holds)


@dataclass
class Search:
    """Finds limits at the spec's own `rate`. It also counts the errors `planted`, and `stopped` at each of `rates`."""

    rate: float
    rates: Sequence[float]
    planted: int = 0
    stopped: Counter[float] = field(default_factory=Counter)
    _last: dict[Kind, int] = field(default_factory=dict)

    def limit(self, accident: Accident, plant: Callable[[Edit | pd.DataFrame], Trial], wave: str) -> Limit:
        sizes, passing = accident.sizes, list[Trial]()

        def is_stopped(place: int) -> bool:
            trial = plant(accident.planted(place))
            if not (stopped := self._count(trial)):
                passing[:] = [trial]
            return stopped

        self._last[accident.kind] = first = first_true(is_stopped, len(sizes), self._guess(accident))
        return Limit(
            column=accident.column,
            kind=accident.kind,
            wave=wave,
            stopped=sizes[first] if first < len(sizes) else None,
            passes=sizes[first - 1] if first else None,
            worst=passing[0].worst_move() if first else None,
            tried=sizes,
            by=accident.by,
            cell=accident.cell,
        )

    def _count(self, trial: Trial) -> bool:
        """What one rate stops, so does every higher one."""
        stopped = trial.is_stopped(self.rate)
        certain = [rate for rate in self.rates if (rate >= self.rate if stopped else rate <= self.rate)]
        others = [rate for rate in self.rates if rate not in certain and trial.is_stopped(rate)]
        self.planted += 1
        self.stopped.update([*certain * stopped, *others])
        return stopped

    def _guess(self, accident: Accident) -> int | None:
        """Start from a like error's limit. Other weights, or copies at random, often move no figure at any size."""
        if accident.kind == Kind.COPIES or (accident.kind == Kind.COLUMN and accident.watched == WEIGHT):
            return len(accident.sizes)
        if accident.kind == Kind.LOST_CELL:
            return 0
        return self._last.get(Kind.COLUMN if accident.kind == Kind.COLUMN_DIVIDED else accident.kind)
