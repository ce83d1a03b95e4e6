"""Each cell's change since the last released wave, and the units that account for it, for files in partitions."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints
from ..design.sample import Sample
from ..errors import SurvdiagError
from ..gate.waves import Columns, Wave
from ..partitioned.design.sample import PartitionedSample
from ..partitioned.tables.estimation import MergedEstimate, MergedTable, place_of
from ..partitioned.tables.layout import Layout, Place
from ..partitioned.tables.merged import Largest, Merged, SeriesPart
from ..partitioned.tables.passes import measure
from ..partitioned.tables.target import partitioned
from ..tables.estimation import Block
from ..tables.series import Series
from .table_changes import Asked, Leading, Yardstick, last_file, leading_among

_DOING = "comparing with the last wave"


@dataclass(frozen=True)
class MergedBefore:
    """A block of a last wave that is in partitions. The `layout` puts that wave's rows into this one's cells."""

    block: Block
    series: Series
    merged: Merged
    whole: float
    layout: Layout

    @property
    def estimates(self) -> Floats:
        return self.merged.estimates


def earlier_in_partitions(estimate: MergedEstimate, wave: Wave) -> list[MergedBefore]:
    """Estimate a table on the last wave, as far as its run kept the columns. One variable's refusal spares the rest."""
    if (file := last_file(estimate, wave)) is None:
        return []
    last, names = partitioned(file), [variable.name for variable in estimate.with_units]
    with suppress(SurvdiagError):
        return _earlier(estimate, last, names) if names else []
    found = []
    for name in names if len(names) > 1 else ():
        with suppress(SurvdiagError):
            found += _earlier(estimate, last, [name])
    return found


def _earlier(estimate: MergedEstimate, last: PartitionedSample, names: Sequence[str]) -> list[MergedBefore]:
    crossings = estimate.known.layout.crossings
    layout = Layout.of(estimate.definition, names, list(crossings), last).relabelled(crossings)
    merged, found = measure(last, layout.parts, _DOING, variances=False), []
    for block in estimate.blocks:
        if (own := merged.get(place := place_of(block))) and own.sizes.any():
            whole = merged[place._replace(by=())]
            found.append(
                MergedBefore(block, SeriesPart.of(block.series, whole), own, float(whole.estimates[0]), layout)
            )
    return found


class _Asked(NamedTuple):
    """A block's `yardstick`, and the sign of each cell's change. That is 0 in a cell that is not shown."""

    yardstick: Yardstick
    direction: Floats


class _Parts(NamedTuple):
    """Some units' places in an excerpt, their cells, their parts in those cells' changes, and their order in a tie."""

    places: Ints
    cell: Ints
    part: Floats
    order: Floats

    def take(self, units: Ints | Bools) -> "_Parts":
        return _Parts(self.places[units], self.cell[units], self.part[units], self.order[units])


def leading_in_partitions(table: MergedTable, wave: Wave, asked: Sequence[Asked], count: int) -> list[Leading]:
    """In a panel, the units that the last wave had are weighed in its partitions, and the new ones in this wave's."""
    if not asked:
        return []
    blocks = {place_of(own.before.block): _asked(table, own, linked=wave.is_panel) for own in asked}
    names = list(dict.fromkeys(place.name for place in blocks))
    layout = replace(table.layout, names=names)
    found = wave.gather(partial(_of_new_units, layout, blocks, count), _DOING)
    if wave.is_panel:
        last, now = wave.in_last_wave(partial(_described, layout, blocks))
        work = partial(
            _of_old_units, replace(asked[0].before.layout, names=names), blocks, count, now, wave.sample.size
        )
        for place, tops in last.gather(work, _DOING).items():
            found[place] += tops
    each = (pd.concat(found[place]).sort_values("order", kind="stable") for place in blocks)
    return [leading_among(parts, own.cells, own.change, count) for parts, own in zip(each, asked, strict=True)]


def _asked(table: MergedTable, asked: Asked, *, linked: bool) -> _Asked:
    bases = asked.before.merged.sums.below, table.merged[place_of(asked.before.block)].sums.below
    direction = np.zeros(len(bases[0]))
    direction[asked.cells] = np.nan_to_num(np.sign(asked.change))
    return _Asked(Yardstick.of(asked.before, *bases, linked=linked), direction)


def _parts(layout: Layout, blocks: Mapping[Place, _Asked], sample: Sample) -> Iterator[tuple[Place, _Parts]]:
    for place, (series, cells, rows, _) in layout.parts(sample):
        if place in blocks:
            units = np.flatnonzero((blocks[place].direction != 0)[cells.of])
            part = blocks[place].yardstick.parts(series, cells, units)
            yield place, _Parts(rows[units], cells.of[units], part, 1.0 * sample.positions[rows[units]])


def _top(parts: _Parts, asked: _Asked, count: int, sample: Sample) -> list[pd.DataFrame]:
    towards = parts.part * asked.direction[parts.cell]
    units = np.flatnonzero(np.isfinite(towards) & (towards > 0))
    units = units[np.argsort(parts.order[units], kind="stable")]
    (units,) = Largest.of(count, parts.cell[units], towards[units], units).carried
    places, cell, part, order = parts.take(units)
    return [pd.DataFrame({"cell": cell, "unit_id": sample.unit_ids[places], "part": part, "order": order})]


def _of_new_units(
    layout: Layout, blocks: Mapping[Place, _Asked], count: int, wave: Wave
) -> dict[Place, list[pd.DataFrame]]:
    found = {}
    for place, parts in _parts(layout, blocks, wave.sample):
        new = parts.take(wave.links[0].places[parts.places] < 0) if wave.is_panel else parts
        found[place] = _top(new, blocks[place], count, wave.sample)
    return found


def _described(layout: Layout, blocks: Mapping[Place, _Asked], wave: Wave) -> dict[str, Floats]:
    """Give each row its place in the file, and its cell and its part in each block."""
    columns, numbers = {"row": 1.0 * wave.sample.positions}, {place: k for k, place in enumerate(blocks)}
    for place, parts in _parts(layout, blocks, wave.sample):
        cell, part = np.full((2, len(wave.sample.weight)), np.nan)
        cell[parts.places], part[parts.places] = parts.cell, parts.part
        columns |= {f"cell {numbers[place]}": cell, f"part {numbers[place]}": part}
    return columns


def _of_old_units(
    layout: Layout,
    blocks: Mapping[Place, _Asked],
    count: int,
    now: Callable[[Sample], Columns],
    size: int,
    last: Sample,
) -> dict[Place, list[pd.DataFrame]]:
    """A unit that is still in its cell has one part there. One that has moved has a part in each."""
    columns, numbers, found = now(last), {place: k for k, place in enumerate(blocks)}, {}
    for place, old in _parts(layout, blocks, last):
        cell, part = columns[f"cell {numbers[place]}"], columns[f"part {numbers[place]}"].copy()
        stayed, present = cell[old.places] == old.cell, np.flatnonzero(~np.isnan(cell))
        part[old.places[stayed]] -= old.part[stayed]
        here = present, cell[present].astype(np.intp), part[present], columns["row"][present]
        gone = old._replace(part=-old.part, order=size + old.order).take(~stayed)
        found[place] = _top(_Parts._make(map(np.concatenate, zip(here, gone, strict=True))), blocks[place], count, last)
    return found
