"""The stages of a file in partitions. They are built as in memory, on one row for each distinct set of design codes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ...arrays import Bools, Ints
from ...design.declaration import Design, as_names
from ...design.stages import Stage, build_stages
from ...errors import InputError, Problem
from ..frames import Partition, PartitionedFrame
from ..scratch import Scratch, ScratchFile
from .distinct import Distinct
from .shelf import Shelf

COMBINATION = "design codes"
_FEWEST_JOINED = 100_000


def stage_columns(design: Design) -> list[str]:
    """Name the columns that the stages are built on.

    A later stage needs none if its clusters are the units, or if it lies below one that was drawn with replacement.
    """
    psus, fpcs = as_names(design.psu), as_names(design.fpc)
    if len(psus) > 1 and psus[-1:] == as_names(design.unit_id):
        psus = psus[:-1]
    contributing = psus[: 1 + (len(fpcs) or bool(design.certainty))]
    return list(dict.fromkeys([*as_names(design.strata), *as_names(design.certainty), *contributing, *fpcs]))


def own_combinations(design: Design, frame: pd.DataFrame, partition: Partition, folder: Scratch) -> Distinct:
    """Find a partition's combinations of design codes, and leave the number of each row's in the folder."""
    if not (columns := stage_columns(design)):
        first, last = partition.rows[0], partition.rows[-1]
        return Distinct(pd.DataFrame(index=range(1)), np.array([len(frame)]), np.array([first]), np.array([last]))
    found, codes = Distinct.of(frame, columns, partition.positions)
    folder.file(partition.number).write(pd.DataFrame({COMBINATION: codes.astype(np.int32)}))
    return found


def numbered(file: PartitionedFrame, found: Iterable[Distinct], folder: Scratch) -> tuple[PartitionedFrame, Distinct]:
    """Join the combinations of all partitions, and set each row's number among them beside the file."""
    known, waiting, numbers = list[Distinct](), list[Distinct](), list[Shelf]()
    for done, part in enumerate(found, 1):
        waiting.append(part)
        # Joining only when the list could double keeps the cost in proportion to the file.
        if done == len(file.partitions) or sum(map(len, waiting)) > max([_FEWEST_JOINED, *map(len, known)]):
            whole, places = Distinct.joined([*known, *waiting])
            numbers += [Shelf.of(own, folder) for own in places[len(known) :]]
            known, waiting = [whole], []
    if len(whole.values.columns):
        pairs = zip(file.partitions, numbers, strict=True)
        loaders = [(len(own.rows), partial(_combinations, folder.file(own.number), shelf)) for own, shelf in pairs]
        file = file.with_beside(COMBINATION, PartitionedFrame.of(loaders, file.runner, file.scratch))
    return file, whole


def _combinations(own: ScratchFile, numbers: Shelf, columns: Sequence[str] | None = None) -> pd.DataFrame:
    return pd.DataFrame({COMBINATION: numbers().take(own()[COMBINATION].to_numpy())}, copy=False)


def combinations_in(partition: Partition) -> Ints:
    if COMBINATION not in partition.beside:
        return np.zeros(len(partition.rows), dtype=np.intp)
    return partition.beside[COMBINATION](None)[COMBINATION].to_numpy()


def stages_of(design: Design, file: PartitionedFrame, found: Distinct) -> tuple[tuple[Stage, ...], list[str]]:
    """Return stages whose rows are the combinations, and the labels of the strata."""
    # A group's fpc is that of its last row.
    order = np.argsort(found.last)
    places, ordered = np.argsort(order), found.take(order)

    def fault(odd: Ints, cause: str, remedy: str, column: str) -> Problem:
        marked = Shelf.of(np.isin(places, odd), file.scratch)
        try:
            file.gather(partial(_refuse_marked, marked, cause, remedy, column), "finding the rows at fault")
        except InputError as error:
            return error.problems[0]
        return Problem(cause, remedy, column)

    stages, labels = build_stages(design, ordered.values, ordered.count, fault)
    return tuple(_for_rows(stage, places) for stage in stages), labels


def _refuse_marked(marked: Shelf, cause: str, remedy: str, column: str, partition: Partition) -> None:
    if len(rows := np.flatnonzero(marked()[combinations_in(partition)])):
        raise InputError(Problem.at(rows, cause, remedy, column))


def _for_rows(stage: Stage, rows: Ints) -> Stage:
    if stage.cluster is None:
        return replace(stage, stratum=stage.stratum.take(rows))
    return replace(stage, cluster=stage.cluster.take(rows))


@dataclass(frozen=True, eq=False)
class Groups:
    """A stage's clusters or strata. `scattered` marks those with rows in several partitions, `open` of them."""

    scattered: Shelf
    open: int

    @classmethod
    def of(cls, group: Ints, found: Distinct, file: PartitionedFrame) -> "Groups":
        starts = [partition.rows[0] for partition in file.partitions]
        first, last = (np.searchsorted(starts, rows, side="right") for rows in (found.first, found.last))
        home = np.empty(group.max() + 1, dtype=np.intp)
        home[group] = first
        scattered: Bools = np.bincount(group, (first != home[group]) | (last != home[group])) > 0
        return cls(Shelf.of(scattered, file.scratch), int(scattered.sum()))


@dataclass(frozen=True, eq=False)
class FileStage:
    """A `Stage` whose rows are the combinations, as a task carries it."""

    cluster: Shelf | None
    stratum: Shelf
    sampled: Shelf
    fraction: Shelf
    clusters: Groups | None
    strata: Groups

    @classmethod
    def of(cls, stage: Stage, found: Distinct, file: PartitionedFrame) -> "FileStage":
        stratum, sampled, fraction = (Shelf.of(a, file.scratch) for a in (stage.stratum, stage.sampled, stage.fraction))
        strata = Groups.of(stage.row_stratum, found, file)
        if stage.cluster is None:
            return cls(None, stratum, sampled, fraction, None, strata)
        clusters = Groups.of(stage.cluster, found, file)
        return cls(Shelf.of(stage.cluster, file.scratch), stratum, sampled, fraction, clusters, strata)

    def at(self, combinations: Ints) -> Stage:
        """Return the stage for the rows that have these combinations. Its numbers and counts are the whole file's."""
        whole = Stage(self.cluster() if self.cluster else None, self.stratum(), self.sampled(), self.fraction())
        return _for_rows(whole, combinations)
