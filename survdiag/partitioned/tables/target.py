"""A table of a file in partitions as a target. A finding on a few rows is measured on those rows alone."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from ...arrays import Bools, Floats, Ints
from ...gate.targets.table import SoundBlock, TableTarget
from ...gate.versions import Version, Where
from ...tables.completed import Estimated
from ...tables.crossing import Crossing
from ...tables.variable import Key
from ..design.sample import Excerpt, PartitionedSample
from ..gate.versions import PartitionedVersion
from .estimation import MergedEstimate, largest
from .layout import By, Layout, Place
from .merged import Merged
from .passes import exchanged, measure

MOST_FETCHED = 5_000
_DOING = "measuring harm"


def partitioned(version: Version) -> PartitionedSample:
    assert isinstance(version.sample, PartitionedSample)
    return version.sample


@dataclass(frozen=True, eq=False, kw_only=True)
class PartitionedTableTarget(TableTarget):
    """The `estimate` is that of the `file` as it came."""

    estimate: MergedEstimate = field(kw_only=False)
    file: Version
    _merged: WeakKeyDictionary[Version, dict[Place, Merged]] = field(default_factory=WeakKeyDictionary)

    def _layout(self, names: Sequence[str], version: Version) -> Layout:
        return Layout.of(self.estimate.definition, names, self.crossed, partitioned(version))

    def _estimated(self, names: Sequence[str], version: Version) -> Iterator[tuple[str, Key, str, Crossing, Estimated]]:
        layout, merged = self._layout(names, version), self.estimate.known.merged
        if version is not self.file:
            marked, count = layout.definition.quality is not None, largest(layout.definition)
            merged = measure(partitioned(version), layout.parts, _DOING, lines=marked, largest=count)
        self._merged.setdefault(version, {}).update(merged)
        variables = {variable.name: variable for variable in self.estimate.variables}
        for (name, key, by), own in merged.items():
            if name in names and own.sizes.any():
                yield name, key, variables[name].words(key), layout.crossings[by], own

    def _before(
        self, blocks: Sequence[SoundBlock], faulty: Version, sound: Version, since: Where | None
    ) -> Iterator[tuple[Floats, Bools | None]]:
        if not blocks:
            return
        names, crossings = list(dict.fromkeys(b.name for b in blocks)), {b.crossing.by: b.crossing for b in blocks}
        own = self._layout(names, faulty)
        layout, sample = own.relabelled(crossings), partitioned(faulty)
        if faulty is self.file and all(crossings[by].labels.equals(own.crossings[by].labels) for by in crossings):
            merged = self.estimate.known.merged
        elif layout.is_fixed and (rows := _few_differing(faulty, sound)) is not None:
            merged = self._exchanged(layout, faulty, replace(layout, crossings=crossings), sound, rows)
        else:
            merged = measure(sample, layout.parts, _DOING, variances=False, makeup=False)
        compared = sample.gather(partial(_occupied, layout, since), _DOING) if since else {}
        for name, key, crossing, figures in blocks:
            found = merged.get(Place(name, key, crossing.by))
            yield found.estimates if found else np.zeros(len(figures.estimate)), compared.get(crossing.by)

    def _exchanged(
        self, layout: Layout, faulty: Version, sound_layout: Layout, sound: Version, rows: Ints
    ) -> Mapping[Place, Merged]:
        gone = dict(sound_layout.parts(sound.sample.holding(rows)[0]))
        come = {place: part for place, part in layout.parts(faulty.sample.holding(rows)[0]) if place in gone}
        return exchanged(partitioned(faulty), layout.parts, self._merged[sound], gone, come, _DOING)


def _few_differing(faulty: Version, sound: Version) -> Ints | None:
    rows = faulty.differing(sound) if isinstance(faulty, PartitionedVersion) else None
    return rows if rows is not None and len(rows) <= MOST_FETCHED else None


def _occupied(layout: Layout, since: Where, excerpt: Excerpt) -> dict[By, Bools]:
    """Mark the cells that hold any of some rows. Marks add up to whether any partition has them."""
    rows = since(excerpt)
    return {by: layout.crossing(by, excerpt).cells(rows).sizes > 0 for by in layout.crossings}
