"""Passes over one `by` group's rows alone, so that each group reads the whole file only once."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ...arrays import Ints
from ...design.sample import Sample
from ...regression.model import group_rows
from ..design.sample import Excerpt, PartitionedSample
from ..frames import Loader, Partition
from ..scratch import Scratch

Result = TypeVar("Result")

# A group with more of a partition than this reads it where it is.
_LARGEST_SHARE = 1 / 8


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Narrowed(PartitionedSample):
    """A sample whose passes take only these `partitions`. They hold a whole group, and perhaps other rows."""

    partitions: Sequence[Partition]

    def each(self, work: Callable[[Excerpt], Result], doing: str) -> Iterator[Result]:
        opener = self.opener
        return self.file.each(lambda partition: work(opener(partition)), doing, self.partitions)


def partitions_of(sample: PartitionedSample) -> Sequence[Partition]:
    return sample.partitions if isinstance(sample, Narrowed) else sample.file.partitions


def in_group(group: tuple[str, str], part: Sample) -> Ints:
    return group_rows(part, *group)


def narrowed(sample: PartitionedSample, group: tuple[str, str] | None) -> PartitionedSample:
    """Have the workers copy out a group's rows in one pass, and join the copies into as few partitions as will do."""
    if group is None:
        return sample
    file, bunches = sample.file, list[list[Partition]]()
    longest, room = max(len(partition.rows) for partition in file.partitions), 0
    for own in sample.each(partial(_copied, group, file.scratch.within()), f"finding a group of {group[0]}"):
        if own is not None:
            if isinstance(own.rows, range) or len(own.rows) > room:
                bunches, room = [*bunches, []], longest
            bunches[-1].append(own)
            room -= longest if isinstance(own.rows, range) else len(own.rows)
    joined = [replace(_joined(bunch), number=number) for number, bunch in enumerate(bunches or [file.partitions[:1]])]
    given: dict[str, Any] = {each.name: getattr(sample, each.name) for each in fields(sample) if each.init}
    return Narrowed(**given, partitions=joined)


def _copied(group: tuple[str, str], folder: Scratch, part: Excerpt) -> Partition | None:
    places, partition = in_group(group, part), part.partition
    if not len(places):
        return None
    if len(places) > _LARGEST_SHARE * len(partition.rows):
        return partition
    taken, own = partition.taken(places), folder.within()
    beside = {name: own.file(k).write(load(None)) for k, (name, load) in enumerate(taken.beside.items())}
    return Partition(None, taken.rows, own.file("rows").write(taken.load(None)), beside)


def _joined(parts: Sequence[Partition]) -> Partition:
    if len(parts) == 1:
        return parts[0]
    beside = {name: partial(_stacked, [part.beside[name] for part in parts]) for name in parts[0].beside}
    rows = np.concatenate([part.positions for part in parts])
    return Partition(None, rows, partial(_stacked, [part.load for part in parts]), beside)


def _stacked(loads: Sequence[Loader], columns: Sequence[str] | None = None) -> pd.DataFrame:
    return pd.concat([load(columns) for load in loads], ignore_index=True)
