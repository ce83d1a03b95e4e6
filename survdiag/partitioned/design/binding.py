"""Binding a design to a file in partitions. One pass finds the stages, the weights and the hash sample."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from ...arrays import Ints
from ...columns import unit_ids
from ...design.declaration import Design, as_names
from ...design.linearization import Linearization
from ...design.sample import (
    Weighting,
    check_rows,
    id_hashes,
    refuse_lonely_psus,
    require_rows,
    require_weight,
    weights_of,
)
from ...design.stages import Stage
from ...errors import require_columns
from ...merging import Top, merge
from ..frames import Partition, PartitionedFrame
from ..scratch import Scratch
from .distinct import Distinct
from .excerpt import Binding, on_rows, row_ids
from .linearization import Linearized
from .piles import Room
from .stages import FileStage, numbered, own_combinations, stages_of
from .variances import BoundRows

Result = TypeVar("Result")
Domains = Sequence[str | None]


@dataclass(frozen=True, eq=False)
class Outline:
    """What the first pass finds: a `binding` with plain linearization, and the rows of the hash sample.

    The rows of the `stages` are the `combinations` of design codes. `empty` is a partition of no rows.
    """

    file: PartitionedFrame
    binding: Binding
    stages: tuple[Stage, ...]
    combinations: Distinct
    replicate_columns: list[str]
    sampled: Ints
    empty: Partition
    unchecked: Domains | None

    def gather(self, work: Callable[[BoundRows], Result], doing: str) -> Result:
        return self.file.gather(partial(on_rows, self.binding, work), doing)

    def linearized(self, estimator: Linearization) -> Linearized:
        return Linearized.of(estimator, self.binding.stages, Room.of(self.file))


def outline(design: Design, file: PartitionedFrame, fitted_units: int, unchecked: Domains | None) -> Outline:
    require_rows(len(file))
    file = PartitionedFrame([part for part in file.partitions if len(part.rows)], file.runner, file.scratch)
    (empty,) = file.each(_without_rows, "reading the header", file.partitions[:1])
    header = empty.load(None).columns
    require_columns(design.columns, header)
    replicates = design.replication.select(header, design.columns) if design.replication else []
    replicates = replicates if design.is_replicated else []
    columns, folder, summary = [name for name in header if name not in replicates], file.scratch.within(), None
    needed = list(design.columns) if not any(unchecked or ()) else columns

    def combinations() -> Iterator[Distinct]:
        nonlocal summary
        for own, more in file.each(partial(_survey, design, needed, fitted_units, unchecked, folder), "binding"):
            summary = merge(summary, more)
            yield own

    file, found = numbered(file, combinations(), folder)
    assert summary is not None
    weighting, lowest = summary
    stages, labels = stages_of(design, file, found)
    if not (design.weight or design.probability):
        weight = weights_of(design, found.values, stages)
        weighting = Weighting.of(weight)._replace(total=float(weight @ found.count))
    require_weight(design, weighting.total)
    if len(file) > 1:
        refuse_lonely_psus(design, found.values, stages, labels)
    carried = tuple(FileStage.of(stage, found, file) for stage in stages)
    method = Linearized.of(Linearization.of(stages, design.lonely_psu), carried, Room.of(file))
    binding = Binding(design, len(file), columns, carried, labels, weighting, method)
    sampled = np.sort(lowest.rows) if lowest else np.empty(0, dtype=np.intp)
    return Outline(file, binding, stages, found, replicates, sampled, empty, unchecked)


def _without_rows(partition: Partition) -> Partition:
    return partition.taken(np.empty(0, dtype=np.intp))


def _survey(
    design: Design, columns: list[str], fitted: int, unchecked: Domains | None, folder: Scratch, partition: Partition
) -> tuple[Distinct, tuple[Weighting, Top | None]]:
    frame = partition.load(columns) if columns else pd.DataFrame(index=range(len(partition.rows)))
    if unchecked is not None:
        check_rows(design, frame, [], unchecked)
    # Weights that follow from the fpc are not yet known, but none of them is zero.
    weight, lowest = weights_of(design, frame, ()), None
    if fitted:
        ids = unit_ids(frame, as_names(design.unit_id)) if design.unit_id else row_ids(partition.positions)
        lowest = Top.of(fitted + 1, -id_hashes(ids)[weight > 0], partition.positions[weight > 0])
    return own_combinations(design, frame, partition, folder), (Weighting.of(weight), lowest)
