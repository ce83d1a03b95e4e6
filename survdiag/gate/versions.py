"""A file as it came, or as it would be with something undone. The user's data are never altered."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, divide, sums
from ..columns import as_numbers
from ..design.sample import Sample
from ..regression.model import groups_of
from ..tables.crossing import Crossing
from .columns import By
from .finding import WEIGHT, Choice, Edit, Unlisted

Result = TypeVar("Result")
Where = Callable[[Sample], Ints]
"""Finds the places of some rows in any part of a file. It may go to another machine."""
KEY = "key"


def among(positions: np.ndarray, rows: np.ndarray) -> tuple[Ints, Ints]:
    """Return which of some rows of the file are among these ascending positions, and their places there."""
    places = np.searchsorted(positions, rows)
    which = np.flatnonzero(positions.take(places, mode="clip") == rows) if len(positions) else places[:0]
    return which, places[which]


def within(sample: Sample, edit: Edit) -> tuple[Ints, np.ndarray]:
    """Return the places that an edit changes in any part of a file, and their new values."""
    if len(sample.weight) == sample.size and not edit.unlisted:
        return edit.rows, edit.values
    which, places = among(sample.positions, edit.rows)
    found = [(places, edit.values[which]), *(more.find(sample) for more in edit.unlisted)]
    return np.concatenate([places for places, _ in found]), np.concatenate([values for _, values in found])


def values_at(sample: Sample, column: str, places: Ints) -> np.ndarray:
    return sample.weight[places] if column == WEIGHT else sample.frame[column].take(places).to_numpy()


@dataclass(frozen=True, eq=False)
class Version:
    """A sample that remembers how its rows fall into cells, since every table and model asks."""

    sample: Sample
    _cells: dict[By, tuple[Ints, list[str]]] = field(default_factory=dict)
    _crossings: dict[By, Crossing] = field(default_factory=dict)
    _groups: dict[By, dict[str, Ints]] = field(default_factory=dict)

    def cells(self, by: By) -> tuple[Ints, list[str]]:
        """Return each row's cell, or -1, and the labels of the cells that occur."""
        if by not in self._cells:
            self._cells[by] = self.sample.cells(by)
        return self._cells[by]

    def crossing(self, by: By) -> Crossing:
        if by not in self._crossings:
            self._crossings[by] = Crossing.within(self.sample, by)
        return self._crossings[by]

    def groups(self, by: str) -> dict[str, Ints]:
        if (by,) not in self._groups:
            self._groups[by,] = groups_of(self.sample, by)
        return self._groups[by,]

    def know_cells(self, crossings: Sequence[By]) -> None:
        """Say which cells every partition will be asked for. A file in memory finds them as it goes."""

    def settled(self, domain: str) -> str:
        """Write a domain so that any part of the file can apply it: `center` and `scale` rest on all rows."""
        return domain

    def counts(self, name: str) -> pd.Series:
        """Count the rows of each value of a column of codes."""
        counts = self.sample.frame[name].value_counts()
        return counts[counts > 0]

    def cell_sizes(self, by: By, values: Floats) -> Floats:
        """Return the total size of some values in no cell, and then in each."""
        cell, labels = self.cells(by)
        sizes = np.fmax(np.abs(values), 0)
        return sums(cell + 1, sizes, len(labels) + 1) if by else np.array([0, sizes.sum()])

    def per_total(self, by: By, totals: Floats, places: Ints | slice = slice(None)) -> Floats:
        """Return one over the total of each row's cell, or zero where there is none."""
        return np.append(0, np.where(totals[1:] > 0, divide(1, totals[1:]), 0))[self.cells(by)[0][places] + 1]

    def per_cell_total(self, by: By, values: Floats) -> Floats:
        return self.per_total(by, self.cell_sizes(by, values))

    def values(self, column: str, rows: Ints) -> np.ndarray:
        sample, places = self.sample.holding(rows)
        return values_at(sample, column, places)

    @property
    def most_listed(self) -> int:
        """The most rows that an edit lists."""
        return self.sample.size

    def edit(self, column: str, choose: Choice) -> Edit:
        """Make an edit of the rows that are chosen in each partition."""
        return Edit(column, *choose(self.sample))

    def restoring(self, edit: Edit) -> Edit:
        """Return the edit that gives the same rows this version's values again."""
        unlisted = tuple(Unlisted(more.count, partial(_own, edit.column, more.find)) for more in edit.unlisted)
        return Edit(edit.column, edit.rows, self.values(edit.column, edit.rows), unlisted)

    def by_key(
        self, emit: Callable[[Sample], pd.DataFrame], work: Callable[[pd.DataFrame], Result], doing: str
    ) -> Iterator[Result]:
        """Bring together the lines that partitions emit under one 64-bit `KEY`, and work on each range of keys."""
        yield work(emit(self.sample))

    def variances(self, weighted: Callable[[Sample], Iterable[tuple[str, Floats]]]) -> dict[str, tuple[float, float]]:
        """Return the design variance of the total of each of some weighted columns, and the sum of its squares."""
        of_totals = self.sample.estimator.of_totals
        return {name: (of_totals(own[:, np.newaxis])[0, 0], float(own @ own)) for name, own in weighted(self.sample)}

    def edited(self, edits: Sequence[Edit]) -> "Version":
        weight, columns = self.sample.weight, dict[str, np.ndarray]()
        for edit in edits:
            places, values = within(self.sample, edit)
            if edit.column == WEIGHT:
                weight = weight.copy() if weight is self.sample.weight else weight
                weight[places] = values
                continue
            if edit.column not in columns:
                own = self.sample.frame[edit.column]
                columns[edit.column] = np.array(as_numbers(own) if edit.values.dtype.kind == "f" else own)
            columns[edit.column][places] = values
        sample = replace(self.sample, frame=self.sample.frame.assign(**columns), weight=weight)
        unchanged = [
            {by: found for by, found in list(known.items()) if not set(by) & set(columns)}
            for known in (self._cells, self._crossings, self._groups)
        ]
        return Version(sample, *unchanged)  # type: ignore[arg-type]


def _own(column: str, find: Choice, sample: Sample) -> tuple[Ints, np.ndarray]:
    places = find(sample)[0]
    return places, values_at(sample, column, places)
