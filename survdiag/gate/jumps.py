"""The jumps of a panel's units.

Hidiroglou and Berthelot (1986), "Statistical editing and imputation for periodic business surveys".
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, divide, largest
from ..columns import as_numbers, is_number
from .panel import Panel
from .waves import Wave

FEWEST_PANEL_UNITS = 10
# Their U and A.
_IMPORTANCE, _LEAST_SPREAD = 0.5, 0.05
_MOST_KEPT = 100


@dataclass(frozen=True)
class Scoring:
    """The median `ratio` of some changes, the `quartiles` of their effects, and their median `size`."""

    ratio: float
    quartiles: Floats
    size: float

    @classmethod
    def of(cls, before: Floats, now: Floats) -> "Scoring":
        effect, size = _effects(before, now, ratio := float(np.median(now / before)))
        return cls(ratio, np.quantile(effect, [0.25, 0.5, 0.75]), float(np.median(size)))

    def scores(self, before: Floats, now: Floats) -> Floats:
        """Score in quartile widths. Where few values change, a width is at least a 5% change in a typical unit."""
        (effect, size), (low, centre, high) = _effects(before, now, self.ratio), self.quartiles
        width = np.maximum(np.where(effect < centre, centre - low, high - centre), abs(_LEAST_SPREAD * centre))
        return divide(effect - centre, np.where(width > 1e-9 * size, width, _LEAST_SPREAD * self.size))


def _effects(before: Floats, now: Floats, median_ratio: float) -> tuple[Floats, Floats]:
    """Return each symmetric ratio to the median change, weighted by size, and those sizes."""
    relative, size = now / before / median_ratio, np.maximum(before, now) ** _IMPORTANCE
    return np.where(relative < 1, 1 - 1 / relative, relative - 1) * size, size


class Jumps(NamedTuple):
    """Of the units in the `panel`, so many `units` jumped, in so many `values`. The largest are `found`."""

    panel: int
    units: int
    values: int
    found: list[pd.DataFrame]

    def largest(self, count: int) -> pd.DataFrame:
        return pd.concat(self.found).sort_values("score", key=abs, ascending=False, ignore_index=True).head(count)


def panel_jumps(wave: Wave, columns: Sequence[str], limit: float) -> Jumps:
    """Hold some columns to the wave that the units are linked to. The quartiles are those of the sample."""
    scorings = {}
    for name in columns:
        places, before, now = _pairs(wave, name)
        if (fitted := wave.fitted_on[places]).sum() >= FEWEST_PANEL_UNITS:
            scorings[name] = Scoring.of(before[fitted], now[fitted])
    return wave.sample.gather(wave.lifted(partial(_jumps, scorings, limit), decided=()), "looking for jumps")


def _pairs(wave: Wave, name: str) -> tuple[Ints, Floats, Floats]:
    """Return the units whose values are positive in both waves, and those values."""
    past, column = Panel(wave.file, wave.links, 0).past(name, 1), wave.sample.frame[name]
    before, now = (past[0], as_numbers(column)) if past and is_number(column) else np.empty((2, 0))
    places = np.flatnonzero((before > 0) & (now > 0) & np.isfinite(before + now))
    return places, before[places], now[places]


def _jumps(scorings: Mapping[str, Scoring], limit: float, wave: Wave) -> Jumps:
    jumped, values, found = np.zeros(len(wave.sample.weight), dtype=bool), 0, []
    for name, scoring in scorings.items():
        places, before, now = _pairs(wave, name)
        far = np.flatnonzero(np.abs(score := scoring.scores(before, now)) > limit)
        jumped[places[far]], values = True, values + len(far)
        if len(far := far[largest(np.abs(score[far]), _MOST_KEPT)]):
            columns = {"column": name, "previous": before[far], "value": now[far], "score": score[far]}
            found.append(pd.DataFrame({"unit_id": wave.sample.unit_ids[places[far]], **columns}))
    return Jumps(int((wave.links[0].places >= 0).sum()), int(jumped.sum()), values, found)
