"""The cut of a table in partitions. Only the units that could be above it come to the driver.

In each cell the errors fall into classes by size. The sums of each class bound what can remain at any unit in it,
so the classes below the first that could leave too much are needed only for their total.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...arrays import Bools, Floats, Ints, divide, sums
from ...design.variance import Cells
from ...gate.finding import NO_UNITS
from ...gate.targets.selection import needed
from ...merging import Top
from ..design.sample import Excerpt, PartitionedSample
from .estimation import place_of
from .layout import Place
from .weighing import Weighing

MOST_CANDIDATES, MOST_SELECTED = 2_000_000, 100_000
# The classes span so many halvings of the error that a cell allows.
_HALVINGS, _MOST_CLASSES, _CLASSES_A_PASS = 32, 256, 2**20
_ROUNDING = 1e-9
_DOING = "placing the cut"


class ClassSums(NamedTuple):
    """For each cell and class, the count of the errors, the sum of the positive ones and that of the negative."""

    n: Floats
    rising: Floats
    falling: Floats

    @property
    def below(self) -> Floats:
        """The sum of the classes below each, and then of all."""
        return np.cumsum(np.pad(self.rising + self.falling, ((0, 0), (1, 0))), axis=1)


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

    def first_possible(self, found: ClassSums) -> Ints:
        """Return each cell's first class in which too much could remain."""
        below = found.below[:, :-1]
        return self._first(np.maximum(below + found.rising, -below - found.falling) / (1 - _ROUNDING))

    def first_certain(self, found: ClassSums) -> Ints:
        """Return each cell's first class that leaves too much if all of it remains."""
        return self._first(np.abs(found.below[:, 1:]))

    def _first(self, remaining: Floats) -> Ints:
        too_much: Bools = remaining > self.allowed[self.cells, np.newaxis]
        return np.where(too_much.any(axis=1), too_much.argmax(axis=1), self.count)


Wanted = Mapping[Place, tuple[Classes, Ints]]
"""For some blocks, the first class that is wanted of each cell."""


def with_cut(
    sample: PartitionedSample, weighing: Weighing, cells: Mapping[Place, tuple[Ints, Floats]]
) -> tuple[Weighing, list[str]]:
    """Select units until no cell needs more, as `select` does. Also say so if they are too many to list.

    `cells` are those whose errors could add up to too much, with what every cell allows.
    """
    count = int(np.clip(_CLASSES_A_PASS // max(sum(len(own) for own, _ in cells.values()), 1), 2, _MOST_CLASSES))
    classes = {place: Classes(own, allowed, count) for place, (own, allowed) in cells.items() if len(own)}
    while classes:
        found = sample.gather(partial(_class_sums, weighing, classes), _DOING)
        first = {place: own.first_possible(found[place]) for place, own in classes.items()}
        counts = {place: found[place].n[np.arange(count) >= first[place][:, np.newaxis]].sum() for place in classes}
        if sum(counts.values()) > MOST_CANDIDATES:
            return _by_classes(sample, weighing, classes, found)
        wanted = {place: (classes[place], first[place]) for place in classes if counts[place]}
        if not (further := list(_further(sample, weighing, wanted, found))):
            break
        if _count(more := _with(weighing, further)) > MOST_SELECTED:
            return _by_classes(sample, weighing, classes, found)
        # Only another crossing of the same variable can unsettle a cell.
        weighing, names = more, [place.name for place in classes]
        classes = {place: own for place, own in classes.items() if names.count(place.name) > 1}
    return weighing, []


def _count(weighing: Weighing) -> int:
    return sum(map(len, weighing.selected.values()))


def _with(weighing: Weighing, further: list[tuple[str, Ints]]) -> Weighing:
    selected = dict(weighing.selected)
    for name, rows in further:
        selected[name] = np.union1d(selected.get(name, NO_UNITS), rows)
    return replace(weighing, selected=selected)


def _further(
    sample: PartitionedSample, weighing: Weighing, wanted: Wanted, found: Mapping[Place, ClassSums]
) -> Iterator[tuple[str, Ints]]:
    for place, pieces in sample.gather(partial(_candidates, weighing, wanted), _DOING).items() if wanted else ():
        (own, first), (rows, cell, error) = wanted[place], map(np.concatenate, zip(*pieces, strict=True))
        smaller = found[place].below[np.arange(len(first)), first]
        if len(units := needed(Cells(cell, len(own.cells)), error, own.allowed[own.cells], smaller)):
            yield place.name, rows[units]


def _by_classes(
    sample: PartitionedSample, weighing: Weighing, classes: Mapping[Place, Classes], found: Mapping[Place, ClassSums]
) -> tuple[Weighing, list[str]]:
    """Select the largest errors of the classes that cannot all remain, each as a share of what its cell allows."""
    wanted = {place: (own, own.first_certain(found[place])) for place, own in classes.items()}
    top, places = sample.gather(partial(_largest, weighing, wanted, MOST_SELECTED), _DOING), list(wanted)
    further = [(places[block].name, top.rows[top.carried[0] == block]) for block in np.unique(top.carried[0])]
    weighing = _with(weighing, further)
    return weighing, [
        f"The tolerance concerns too many units to list. The list has the {_count(weighing):,} with the largest "
        "expected errors, and checking them may not be enough."
    ]


def _errors(weighing: Weighing, excerpt: Excerpt) -> Iterator[tuple[Place, Ints, Ints, Floats]]:
    for scored in weighing.on(excerpt)[1]:
        settled, rows = weighing.settled(scored), excerpt.positions[scored.variable.model.rows]
        for exposure in scored.exposures:
            yield place_of(exposure.block), rows, exposure.block.cells.of, exposure.unchecked(settled)


def _class_sums(weighing: Weighing, classes: Mapping[Place, Classes], excerpt: Excerpt) -> dict[Place, ClassSums]:
    found = {}
    for place, _, cell, error in _errors(weighing, excerpt):
        if own := classes.get(place):
            units, cell, size = own.of(cell, error)
            parts = np.ones(len(units)), np.maximum(error[units], 0), np.minimum(error[units], 0)
            slot, shape = cell * own.count + size, (len(own.cells), own.count)
            found[place] = ClassSums(*(sums(slot, part, shape[0] * shape[1]).reshape(shape) for part in parts))
    return found


def _candidates(weighing: Weighing, wanted: Wanted, excerpt: Excerpt) -> dict[Place, list[tuple[Ints, Ints, Floats]]]:
    found = {}
    for place, rows, cell, error in _errors(weighing, excerpt):
        if place in wanted:
            classes, first = wanted[place]
            units, cell, size = classes.of(cell, error)
            large = size >= first[cell]
            found[place] = [(rows[units[large]], cell[large], error[units[large]])]
    return found


def _largest(weighing: Weighing, wanted: Wanted, count: int, excerpt: Excerpt) -> Top:
    """Each unit carries its block's place among those wanted."""
    found, tops = _candidates(weighing, wanted, excerpt), []
    for block, (place, (classes, _)) in enumerate(wanted.items()):
        ((rows, cell, error),) = found[place]
        shares = divide(np.abs(error), classes.allowed[classes.cells[cell]])
        tops.append(Top.of(count, shares, rows, np.full(len(rows), block)))
    return sum(tops[1:], tops[0])
