"""Robust totals in partitions: the extreme conditional biases of each cell, and then its threshold."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, divide
from ...design.variance import Cells
from ...errors import InputError
from ...merging import Range
from ...tables.completed import Part
from ...tables.winsorising import Cut, cut_parts, no_robust_total, robust_changes, thresholds
from ..design.pairs import Pairs, PairSums
from ..design.sample import Excerpt, PartitionedSample
from .layout import By, Layout
from .merged import Largest

# So many of a cell's largest values give the first threshold. Few cells cut more of them.
FIRST_UNITS = 32
_ROUNDING = 1e-13
_DOING = "finding robust totals"


class RobustSums(NamedTuple):
    """How a variable's finest cells are winsorised, and the `changes` that this makes to the cells of each crossing."""

    cut: Cut
    changes: Mapping[By, Floats]


def robust_sums(sample: PartitionedSample, layout: Layout) -> dict[str, RobustSums]:
    """The sum that a threshold cuts is convex and linear between values. So Newton's steps rise to it, and end."""
    if sample.weighting.least == sample.weighting.greatest == 1:
        none = {by: np.zeros(len(crossing.labels) + 1) for by, crossing in layout.crossings.items()}
        finest = next(iter(none.values()))
        return dict.fromkeys(layout.names, RobustSums(Cut(finest + 1, finest + np.nan), none))
    changes, cuts = _changes(sample, layout), dict[str, Cut]()
    for name, top in sample.gather(partial(_first_units, layout, changes), _DOING).items():
        sign, amount = changes[name]
        cuts[name] = Cut(sign, thresholds(Cells(top.cell, len(sign)), top.values, top.carried[0], amount))
    while True:
        found, rising = sample.gather(partial(_cut_off, layout, cuts), _DOING), dict[str, Cut]()
        for name, (excess, parts, _) in found.items():
            step = np.where(parts > 0, divide(excess - changes[name][1], parts), 0)
            if (step > _ROUNDING * (np.abs(cuts[name].threshold) + divide(excess, parts))).any():
                rising[name] = cuts[name]._replace(threshold=cuts[name].threshold + step)
        if not rising:
            return {name: RobustSums(cuts[name], found[name][2]) for name in cuts}
        cuts |= rising


def _changes(sample: PartitionedSample, layout: Layout) -> dict[str, tuple[Floats, Floats]]:
    try:
        pairs = sample.pairs
    except InputError as error:
        raise no_robust_total(error) from None
    tallies = sample.gather(partial(_tallies, layout, pairs), _DOING)
    settled = {key: pairs.settled(tally) for key, (tally, _) in tallies.items()}
    biases = sample.gather(partial(_extremes, layout, pairs, settled), _DOING)
    return {
        name: robust_changes(biases[name, False], biases.get((name, True)), tallies[name, False][1])
        for name in layout.names
    }


def _finest(layout: Layout, excerpt: Excerpt) -> Iterator[tuple[str, Part]]:
    by = next(iter(layout.crossings))
    return ((place.name, part) for place, part in layout.parts(excerpt) if place.by == by)


def _totals(layout: Layout, excerpt: Excerpt) -> Iterator[tuple[tuple[str, bool], Part, Floats]]:
    """Yield each variable's weighted values in the finest cells, and if there are margins as one whole too."""
    for name, part in _finest(layout, excerpt):
        weighted = part.series.weight * part.series.y
        yield (name, False), part, weighted
        if layout.definition.margins:
            yield (name, True), part._replace(cells=Cells(0 * part.cells.of, 1)), weighted


def _tallies(layout: Layout, pairs: Pairs, excerpt: Excerpt) -> dict[tuple[str, bool], tuple[PairSums, Floats]]:
    return {
        key: (pairs.tally(excerpt, part.rows, weighted, part.cells), part.cells.sums(np.abs(weighted)))
        for key, part, weighted in _totals(layout, excerpt)
    }


def _extremes(
    layout: Layout, pairs: Pairs, sums: Mapping[tuple[str, bool], PairSums], excerpt: Excerpt
) -> dict[tuple[str, bool], Range]:
    return {
        key: pairs.extremes(excerpt, part.rows, weighted, part.cells, sums[key])
        for key, part, weighted in _totals(layout, excerpt)
    }


def _first_units(layout: Layout, changes: Mapping[str, tuple[Floats, Floats]], excerpt: Excerpt) -> dict[str, Largest]:
    found = {}
    for name, (series, cells, _, _) in _finest(layout, excerpt):
        (sign, amount), parts = changes[name], cut_parts(series)
        units = np.flatnonzero((parts > 0) & (amount > 0)[cells.of])
        values = sign[cells.of] * (series.weight * series.y)
        found[name] = Largest.of(FIRST_UNITS, cells.of[units], values[units], parts[units])
    return found


def _cut_off(
    layout: Layout, cuts: Mapping[str, Cut], excerpt: Excerpt
) -> dict[str, tuple[Floats, Floats, dict[By, Floats]]]:
    """Return what each cell's threshold cuts, how fast that falls as it rises, and the change in every crossing."""
    found, crossings = {}, [layout.crossing(by, excerpt) for by in layout.crossings]
    for name, (series, cells, rows, _) in _finest(layout, excerpt):
        excess, parts = cuts[name].excess(series, cells), cut_parts(series)
        change = -cuts[name].sign[cells.of] * parts * excess
        changes = {crossing.by: crossing.cells(rows).sums(change) for crossing in crossings}
        found[name] = cells.sums(parts * excess), cells.sums(parts * (excess > 0)), changes
    return found
