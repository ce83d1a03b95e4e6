"""A file as it came, or as it would be with something undone. The user's data are never altered."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Floats, Ints, divide, sums
from ..columns import as_numbers
from ..design.sample import Sample
from ..regression.model import groups_of
from ..tables.crossing import Crossing
from .columns import By
from .finding import WEIGHT, Edit

Where = Callable[[Sample], Ints]
"""Finds the places of some rows in any part of a file. It may go to another machine."""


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

    def per_cell_total(self, by: By, values: Floats) -> Floats:
        """Return one over the total size of some values in each row's cell, or zero where there is none."""
        cell, labels = self.cells(by)
        total = sums(cell + 1, np.nan_to_num(np.abs(values)), len(labels) + 1)[cell + 1]
        return np.where((cell >= 0) & (total > 0), divide(1, total), 0)

    def values(self, column: str, rows: Ints) -> np.ndarray:
        return self.sample.weight[rows] if column == WEIGHT else self.sample.frame[column].take(rows).to_numpy()

    def edited(self, edits: Sequence[Edit]) -> "Version":
        weight, columns = self.sample.weight, dict[str, np.ndarray]()
        for edit in edits:
            if edit.column == WEIGHT:
                weight = weight.copy() if weight is self.sample.weight else weight
                weight[edit.rows] = edit.values
                continue
            if edit.column not in columns:
                own = self.sample.frame[edit.column]
                columns[edit.column] = np.array(as_numbers(own) if edit.values.dtype.kind == "f" else own)
            columns[edit.column][edit.rows] = edit.values
        sample = replace(self.sample, frame=self.sample.frame.assign(**columns), weight=weight)
        unchanged = [
            {by: found for by, found in list(known.items()) if not set(by) & set(columns)}
            for known in (self._cells, self._crossings, self._groups)
        ]
        return Version(sample, *unchanged)  # type: ignore[arg-type]
