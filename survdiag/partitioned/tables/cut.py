"""The cut of a table in partitions. Only the units that could be above it come to the driver.

In each cell the errors fall into classes by size. The sums of each class bound what can remain at any unit in it,
so the classes below the first that could leave too much are needed only for their total.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...arrays import Floats, Ints, divide, sums
from ...design.variance import Cells
from ...gate.finding import NO_UNITS
from ...gate.targets.selection import needed
from ..design.sample import Excerpt, PartitionedSample
from .estimation import place_of
from .layout import Place
from .weighing import Weighing

# The classes span so many halvings of the error that a cell allows.
_HALVINGS, _MOST_CLASSES, _CLASSES_A_PASS = 32, 256, 2**20
_ROUNDING = 1e-9
_DOING = "placing the cut"


@dataclass(frozen=True)
class Classes:
    """A `count` of classes for each of some `cells`, the smallest errors first. `allowed` is given for all cells."""

    cells: Ints
    allowed: Floats
    count: int

    def of(self, cell: Ints, error: Floats) -> tuple[Ints, Ints, Ints]:
        """Return the units that have an error in these cells, their cells' places among them, and their classes."""
        place = np.full(len(self.allowed), -1)
        place[self.cells] = np.arange(len(self.cells))
        units = np.flatnonzero((place[cell] >= 0) & (error != 0))
        with np.errstate(divide="ignore"):
            height = 1 + np.log2(divide(np.abs(error[units]), self.allowed[cell[units]])) / _HALVINGS
        return units, place[cell[units]], np.clip(height * self.count, 0, self.count - 1).astype(np.intp)

    def first_needed(self, rising: Floats, falling: Floats) -> tuple[Ints, Floats]:
        """From each class's positive and negative sums, find the first that matters, and the total below it."""
        below = np.cumsum(np.pad(rising + falling, ((0, 0), (1, 0))), axis=1)
        worst = np.maximum(below[:, :-1] + rising, -below[:, :-1] - falling)
        risky = worst > (1 - _ROUNDING) * self.allowed[self.cells, np.newaxis]
        first = np.where(risky.any(axis=1), risky.argmax(axis=1), self.count)
        return first, below[np.arange(len(first)), first]


def with_cut(sample: PartitionedSample, weighing: Weighing, cells: Mapping[Place, tuple[Ints, Floats]]) -> Weighing:
    """Select units until no cell needs more, as `select` does.

    `cells` are those whose errors could add up to too much, with what every cell allows.
    """
    count = int(np.clip(_CLASSES_A_PASS // max(sum(len(own) for own, _ in cells.values()), 1), 2, _MOST_CLASSES))
    classes = {place: Classes(own, allowed, count) for place, (own, allowed) in cells.items() if len(own)}
    while classes and (further := list(_further(sample, weighing, classes))):
        selected = dict(weighing.selected)
        for name, rows in further:
            selected[name] = np.union1d(selected.get(name, NO_UNITS), rows)
        weighing = replace(weighing, selected=selected)
        # Only another crossing of the same variable can unsettle a cell.
        names = [place.name for place in classes]
        classes = {place: own for place, own in classes.items() if names.count(place.name) > 1}
    return weighing


def _further(
    sample: PartitionedSample, weighing: Weighing, classes: Mapping[Place, Classes]
) -> Iterator[tuple[str, Ints]]:
    totals = sample.gather(partial(_class_sums, weighing, classes), _DOING)
    found = {place: own.first_needed(*totals[place]) for place, own in classes.items()}
    wanted = {
        place: (classes[place], first) for place, (first, _) in found.items() if (first < classes[place].count).any()
    }
    for place, pieces in sample.gather(partial(_candidates, weighing, wanted), _DOING).items() if wanted else ():
        own, (rows, cell, error) = classes[place], map(np.concatenate, zip(*pieces, strict=True))
        units = needed(Cells(cell, len(own.cells)), error, own.allowed[own.cells], found[place][1])
        if len(units):
            yield place.name, rows[units]


def _errors(weighing: Weighing, excerpt: Excerpt) -> Iterator[tuple[Place, Ints, Ints, Floats]]:
    for scored in weighing.on(excerpt)[1]:
        settled, rows = weighing.settled(scored), excerpt.positions[scored.variable.model.rows]
        for exposure in scored.exposures:
            yield place_of(exposure.block), rows, exposure.block.cells.of, exposure.unchecked(settled)


def _class_sums(
    weighing: Weighing, classes: Mapping[Place, Classes], excerpt: Excerpt
) -> dict[Place, tuple[Floats, ...]]:
    found = {}
    for place, _, cell, error in _errors(weighing, excerpt):
        if own := classes.get(place):
            units, cell, size = own.of(cell, error)
            signed, length = (np.maximum(error[units], 0), np.minimum(error[units], 0)), len(own.cells) * own.count
            found[place] = tuple(sums(cell * own.count + size, part, length).reshape(-1, own.count) for part in signed)
    return found


def _candidates(
    weighing: Weighing, wanted: Mapping[Place, tuple[Classes, Ints]], excerpt: Excerpt
) -> dict[Place, list[tuple[Ints, Ints, Floats]]]:
    found = {}
    for place, rows, cell, error in _errors(weighing, excerpt):
        if place in wanted:
            classes, first = wanted[place]
            units, cell, size = classes.of(cell, error)
            large = size >= first[cell]
            found[place] = [(rows[units[large]], cell[large], error[units[large]])]
    return found
