"""Sums by cluster or by stratum that other partitions will add to."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from ...arrays import Bools, Floats, Ints, compact, group_sums, take_rows
from ..frames import TO, Loader, Partition, PartitionedFrame
from ..scratch import Scratch

Result = TypeVar("Result")

# The driver holds about so many numbers of one tally. More go through a shuffle.
MOST_HELD = 4_000_000


@dataclass(frozen=True, eq=False)
class GroupSums:
    """Some `values` (m, k), each row of which belongs to a `group` and a `cell`."""

    group: Ints
    cell: Ints
    values: Floats

    @classmethod
    def joined(cls, parts: Sequence["GroupSums"]) -> "GroupSums":
        group, cell = (np.concatenate([getattr(part, name) for part in parts]) for name in ("group", "cell"))
        return cls(group, cell, np.hstack([part.values.T for part in parts]).T)

    def __len__(self) -> int:
        return len(self.group)

    def where(self, kept: Bools) -> "GroupSums":
        if kept.all():
            return self
        places = np.flatnonzero(kept)
        return GroupSums(self.group[places], self.cell[places], take_rows(self.values, places))

    def added_up(self, cells: int) -> tuple["GroupSums", Ints]:
        """Return a row for each pair of group and cell, in order, and the place there of each of these rows."""
        pair, group, cell = paired(self.group, self.cell, cells)
        return GroupSums(group, cell, group_sums(pair, self.values, len(group))), pair


def paired(group: Ints, cell: Ints, cells: int) -> tuple[Ints, Ints, Ints]:
    """Number the pairs of group and cell that occur, in order. Return each row's pair, and the pairs' two halves."""
    lowest = group.min() if len(group) else 0
    pair, keys = compact((group - lowest) * cells + cell)
    return pair, keys // cells + lowest, keys % cells


@dataclass(frozen=True)
class Room:
    """Where a task may leave sums, and the number of `partitions` and of `rows` in the file."""

    scratch: Scratch
    partitions: int
    rows: int

    @classmethod
    def of(cls, file: PartitionedFrame) -> "Room":
        return cls(file.scratch, len(file.partitions), len(file))

    @property
    def share(self) -> int:
        """The rows of an average partition."""
        return self.rows // self.partitions

    def pile(self, sums: GroupSums, rows: int, groups: int, cells: int) -> "Pile":
        """Pile up the sums of so many rows. They stay out of the driver if all together could be too many for it."""
        width = sums.values.shape[1]
        if groups * cells * width <= MOST_HELD or len(sums) * width * self.rows <= MOST_HELD * rows:
            return Pile((sums,))
        return Pile((sums.where(np.zeros(len(sums), dtype=bool)),), (self.left(sums),))

    def left(self, sums: GroupSums) -> tuple[int, Loader]:
        columns = {str(place): column for place, column in enumerate(sums.values.T)}
        table = pd.DataFrame({"group": sums.group, "cell": sums.cell, **columns, TO: sums.group % self.partitions})
        return len(sums), self.scratch.within().file("sums").write(table)


@dataclass(frozen=True, eq=False)
class Pile:
    """Sums that the driver has `held`, and those that were `left` in the scratch folder."""

    held: tuple[GroupSums, ...]
    left: tuple[tuple[int, Loader], ...] = ()

    def __add__(self, other: "Pile") -> "Pile":
        return Pile(self.held + other.held, self.left + other.left)

    @property
    def is_untidy(self) -> bool:
        """Adding up only when the pile has doubled keeps the cost in proportion to the file."""
        return sum(map(len, self.held)) > 2 * len(self.held[0]) or len(self.held) > 100

    def tidied(self, cells: int) -> "Pile":
        return Pile((GroupSums.joined(self.held).added_up(cells)[0],), self.left) if self.is_untidy else self

    def settled(self, work: Callable[[GroupSums], Result], file: PartitionedFrame) -> Result:
        """Run `work` on sums that hold all there is of their groups, and merge its results."""
        held = GroupSums.joined(self.held)
        if not self.left:
            return work(held)
        parts = PartitionedFrame.of([*self.left, Room.of(file).left(held)], file.runner, file.scratch)
        doing = "adding up clusters"
        return parts.shuffled(len(file.partitions), doing).gather(partial(_on_sums, work), doing)


def _on_sums(work: Callable[[GroupSums], Result], partition: Partition) -> Result:
    table = partition.load(None)
    values = table.drop(columns=["group", "cell"]).to_numpy()
    return work(GroupSums(table["group"].to_numpy(), table["cell"].to_numpy(), values))
