"""A table in partitions, and the three things that are done with one: a pass, a shuffle, and taking some rows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import TypeVar

import numpy as np
import pandas as pd

from ..arrays import Ints
from ..errors import EXAMPLES_SHOWN, InputError, Problem
from ..merging import merge
from .running import Failure, Runner
from .scratch import Scratch
from .shuffling import TO, shuffle

Result = TypeVar("Result")
Loader = Callable[[Sequence[str] | None], pd.DataFrame]
"""Loads some columns of a table, or with None all of them. It must be small enough to send to a worker."""

__all__ = ["TO", "Loader", "Partition", "PartitionedFrame", "held"]


def held(frame: pd.DataFrame) -> Loader:
    """Make a loader of a table that is in memory."""
    return partial(_select, frame)


def _select(frame: pd.DataFrame, columns: Sequence[str] | None = None) -> pd.DataFrame:
    return frame if columns is None else frame[list(columns)]


@dataclass(frozen=True, eq=False)
class Partition:
    """Some `rows` of a table, ascending and counted from 0: a run of them with its `number`, or any that were taken.

    `beside` holds further tables with a row for each of these, by name.
    """

    number: int | None
    rows: range | Ints
    load: Loader
    beside: Mapping[str, Loader] = field(default_factory=dict)

    @property
    def positions(self) -> Ints:
        return np.arange(self.rows.start, self.rows.stop) if isinstance(self.rows, range) else self.rows

    def find(self, rows: Ints) -> tuple[Ints, Ints]:
        """Return which of some rows of the table are here, and their places here."""
        if isinstance(self.rows, range):
            which = np.flatnonzero((rows >= self.rows.start) & (rows < self.rows.stop))
            return which, rows[which] - self.rows.start
        places = np.searchsorted(self.rows, rows)
        which = np.flatnonzero(np.append(self.rows, -1)[places] == rows)
        return which, places[which]

    def taken(self, places: Ints) -> "Partition":
        """Load the rows at some ascending places."""

        def of(load: Loader) -> Loader:
            return held(load(None).take(places).reset_index(drop=True))

        return Partition(None, self.positions[places], of(self.load), {n: of(load) for n, load in self.beside.items()})

    @classmethod
    def joined(cls, parts: Sequence["Partition"]) -> "Partition":
        """Put rows that were taken together, in the table's order and once each."""
        rows, first = np.unique(np.concatenate([part.positions for part in parts]), return_index=True)

        def of(loads: Sequence[Loader]) -> Loader:
            return held(pd.concat([load(None) for load in loads], ignore_index=True).take(first).reset_index(drop=True))

        beside = {name: of([part.beside[name] for part in parts]) for name in parts[0].beside}
        return cls(None, rows, of([part.load for part in parts]), beside)


@dataclass(frozen=True, eq=False)
class PartitionedFrame:
    """Every partition has the same columns, of the same types. The driver holds none of their rows."""

    partitions: Sequence[Partition]
    runner: Runner
    scratch: Scratch

    @classmethod
    def of(cls, parts: Sequence[tuple[int, Loader]], runner: Runner, scratch: Scratch) -> "PartitionedFrame":
        """Number the rows of some tables in turn, given each one's length and loader."""
        ends = np.cumsum([length for length, _ in parts]).tolist()
        numbered = enumerate(zip(parts, ends, strict=True))
        return cls([Partition(k, range(end - n, end), load) for k, ((n, load), end) in numbered], runner, scratch)

    @classmethod
    def cut(cls, frame: pd.DataFrame, rows: int, runner: Runner, scratch: Scratch) -> "PartitionedFrame":
        """Cut up a table that is in memory."""
        folder, parts = scratch.within(), [frame.iloc[start : start + rows] for start in range(0, len(frame), rows)]
        return cls.of([(len(part), folder.file(k).write(part)) for k, part in enumerate(parts)], runner, scratch)

    def __len__(self) -> int:
        return sum(len(partition.rows) for partition in self.partitions)

    def each(
        self, work: Callable[[Partition], Result], doing: str, partitions: Sequence[Partition] | None = None
    ) -> Iterator[Result]:
        """Yield the result of each partition, or of some, in order. `doing` names the pass, as in "fitting pay".

        `work` may go to another machine, so it refers to nothing but plain values. Its refusals count rows within
        the partition. They are raised once all have run, as one, with the rows of the whole table.
        """
        chosen, problems = self.partitions if partitions is None else partitions, list[Problem]()
        for partition, result in zip(chosen, self.runner.each(work, chosen, doing), strict=True):
            if not isinstance(result, Failure):
                yield result
            elif isinstance(result.error, InputError):
                problems += [_in_the_table(problem, partition) for problem in result.error.problems]
            else:
                raise result.error
        if problems:
            raise InputError(*_each_once(problems))

    def gather(self, work: Callable[[Partition], Result], doing: str) -> Result:
        """Merge the results of `each`."""
        return reduce(merge, self.each(work, doing))

    def mapped(self, work: Callable[[Partition], pd.DataFrame], doing: str) -> "PartitionedFrame":
        """Make a table from each partition, of any length. They stay with the workers."""
        written = self.each(partial(_written, work, self.scratch.within()), doing)
        return PartitionedFrame.of(list(written), self.runner, self.scratch)

    def with_beside(self, name: str, other: "PartitionedFrame") -> "PartitionedFrame":
        """Set another table beside this one. Its partitions are as long."""
        pairs = zip(self.partitions, other.partitions, strict=True)
        return replace(self, partitions=[replace(own, beside={**own.beside, name: its.load}) for own, its in pairs])

    def shuffled(self, count: int, doing: str) -> "PartitionedFrame":
        """Move each row to the partition, of `count`, that its column `TO` numbers. There they are in no order."""
        parts = [(len(partition.rows), partition.load) for partition in self.partitions]
        moved = shuffle(parts, count, self.runner, self.scratch.within(), doing)
        return PartitionedFrame.of(moved, self.runner, self.scratch)

    def take(self, rows: Ints) -> Partition:
        """Bring some rows to the driver, in the table's order and once each."""
        rows = np.unique(rows)
        holding = [partition for partition in self.partitions if len(partition.find(rows)[0])] or self.partitions[:1]
        return Partition.joined(list(self.each(partial(_taken, rows), "fetching units", holding)))


def _written(work: Callable[[Partition], pd.DataFrame], folder: Scratch, partition: Partition) -> tuple[int, Loader]:
    frame = work(partition)
    return len(frame), folder.file(partition.number).write(frame)


def _taken(rows: Ints, partition: Partition) -> Partition:
    return partition.taken(partition.find(rows)[1])


def _in_the_table(problem: Problem, partition: Partition) -> Problem:
    return replace(problem, rows=tuple(int(partition.rows[row - 1]) + 1 for row in problem.rows))


def _each_once(problems: Sequence[Problem]) -> list[Problem]:
    """Join the problems that several partitions have, as one pass over all rows would have told them."""
    found: dict[tuple[str | None, str], Problem] = {}
    for problem in problems:
        known = found.get(key := (problem.column, problem.cause), replace(problem, count=0, rows=(), values=()))
        values = problem.values if len(known.rows) < EXAMPLES_SHOWN else ()
        found[key] = replace(
            known,
            count=known.count + problem.count,
            rows=(known.rows + problem.rows)[:EXAMPLES_SHOWN],
            values=tuple(dict.fromkeys(known.values + values))[:EXAMPLES_SHOWN],
        )
    return list(found.values())
