"""What is judged of a whole column, by code that may hold only one partition of it.

Such code asks for the `total` of a summary that merges, and has whatever it concludes `agreed`. For a file in memory
both return what they are given. `partitioned/agreeing.py` answers for a file in partitions, where the same code also
runs on the driver with no rows. So which questions are asked may depend on what was agreed, and never on the rows.
"""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .errors import EXAMPLES_SHOWN, InputError, Problem, examples
from .merging import merge

Summary = TypeVar("Summary")
Conclusion = TypeVar("Conclusion", bound=Hashable)

MOST_DISTINCT = 500_000


class Asked:
    """Answers for a file in memory. A partition has a `start`, the place of its first row in the file."""

    start: int | None = None
    topic = ""

    def total(self, summary: Summary) -> Summary:
        return summary

    def agreed(self, conclusion: Conclusion) -> Conclusion:
        return conclusion


_IN_MEMORY = Asked()
_ASKED = ContextVar("asked", default=_IN_MEMORY)


@contextmanager
def answered_by(asked: Asked) -> Iterator[None]:
    token = _ASKED.set(asked)
    try:
        yield
    finally:
        _ASKED.reset(token)


@contextmanager
def about(topic: str) -> Iterator[None]:
    """Keep one column's questions apart from the others', so that all are settled in the same few passes."""
    asked = _ASKED.get()
    outer, asked.topic = asked.topic, topic
    try:
        yield
    finally:
        asked.topic = outer


def is_partition() -> bool:
    return _ASKED.get().start is not None


def total(summary: Summary) -> Summary:
    """Merge a summary of these rows with that of all others. A partition is given back its own, as a guess."""
    return _ASKED.get().total(summary)


def agreed(conclusion: Conclusion) -> Conclusion:
    """Return what is concluded from the totals, the same in every partition."""
    return _ASKED.get().agreed(conclusion)


def some(marks: Any) -> bool:
    return agreed(total(bool(np.any(marks))))


def every(marks: Any) -> bool:
    return not some(not np.all(marks))


@dataclass(frozen=True)
class Head:
    """The first `count` of some cells, under their rows in the file."""

    count: int
    cells: pd.Series

    @classmethod
    def of(cls, cells: pd.Series, count: int) -> "Head":
        cells, start = cells.iloc[:count], _ASKED.get().start
        return cls(count, cells if start is None else cells.take(range(len(cells))).set_axis(cells.index + start))

    def __add__(self, other: "Head") -> "Head":
        if self.cells.empty or other.cells.empty:
            return other if self.cells.empty else self
        if len(self.cells) == self.count and self.cells.index[-1] < other.cells.index[0]:
            return self
        return Head(self.count, pd.concat([self.cells, other.cells]).sort_index(kind="stable").iloc[: self.count])


def head(cells: pd.Series, count: int) -> pd.Series:
    return total(Head.of(cells, count)).cells


@dataclass(frozen=True)
class Distinct:
    """How often each value occurs. Once there are too many to merge, the counts are `cut` to the rows seen so far."""

    counts: pd.Series
    cut: bool = False

    def __add__(self, other: "Distinct") -> "Distinct":
        if other.counts.empty:
            return self
        if len(self.counts) >= MOST_DISTINCT:
            return Distinct(self.counts, cut=True)
        return Distinct(merge(self.counts, other.counts), other.cut)


def distinct(cells: pd.Series) -> pd.Series:
    """Count the cells that hold each value."""
    counts = cells.value_counts(sort=False)
    return total(Distinct(counts[counts > 0])).counts


def problem(positions: Any, cause: str, remedy: str, column: str | None, values: Any = ()) -> Problem:
    """Do as `Problem.at` does, for the whole file. `values` are a column's cells, under their positions."""
    if (asked := _ASKED.get()) is _IN_MEMORY:
        return Problem.at(positions, cause, remedy, column, values)
    rows = pd.Series(0, np.asarray(positions[:EXAMPLES_SHOWN], dtype=np.intp))
    first, shown = (Head.of(cells, EXAMPLES_SHOWN) for cells in (rows, pd.Series(values)))
    count, first, shown = total((len(positions), first, shown))
    numbers = tuple(int(row) + 1 - (asked.start or 0) for row in first.cells.index)
    return Problem(cause, remedy, column, count, numbers, examples(shown.cells))


def refuse_any(positions: Any, cause: str, remedy: str, column: str | None, values: Any = ()) -> None:
    """Refuse the file if there is a faulty row, here or anywhere."""
    if some(len(positions)):
        raise InputError(problem(positions, cause, remedy, column, values))
