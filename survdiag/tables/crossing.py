"""The cells of a table: a crossing of columns, and its margins."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from ..arrays import Ints
from ..columns import as_codes, crossed_codes
from ..design.declaration import as_names
from ..design.sample import Sample
from ..design.variance import Cells
from ..errors import refuse

ALL = "(all)"
MOST_CELLS = 500_000
_SPARSEST, _ALWAYS_LISTED = 10, 1_000


@dataclass(frozen=True)
class Crossing:
    """The cells of some columns. A row with a blank in one of them is in a last cell, which has no labels.

    `imputed` has the rows' cells in each imputation, if those differ. If the labels are units' ids, it is `nameless`.
    """

    by: tuple[str, ...]
    cell: Ints
    labels: pd.DataFrame
    imputed: tuple[Ints, ...] = ()
    nameless: bool = False

    @classmethod
    def of(cls, frame: pd.DataFrame, by: Sequence[str]) -> "Crossing":
        """List every combination of levels, unless few occur, as where one column is nested in another."""
        coded = {name: as_codes(frame[name]) for name in by}
        for name in (name for name, (_, levels) in coded.items() if not levels):
            raise refuse("it is blank throughout, so there are no cells", "Choose another for by.", name)
        if not by:
            return cls((), np.zeros(len(frame), dtype=np.intp), pd.DataFrame(index=range(1)))
        shape, blank = [len(levels) for _, levels in coded.values()], np.any([c < 0 for c, _ in coded.values()], axis=0)
        cell, count = None, math.prod(shape)
        if count <= MOST_CELLS:
            cell = np.ravel_multi_index([codes for codes, _ in coded.values()], shape, mode="clip")
            places = np.unravel_index(np.arange(count), shape)
        if cell is None or count > _SPARSEST * np.count_nonzero(np.bincount(cell[~blank])) + _ALWAYS_LISTED:
            cell = crossed_codes(frame, by)[0]
            first = np.unique(cell, return_index=True)[1][int(blank.any()) :]
            places = tuple(codes[first] for codes, _ in coded.values())
        labels = {name: pd.array(coded[name][1], dtype="str").take(own) for name, own in zip(by, places, strict=True)}
        if (count := len(places[0])) > MOST_CELLS:
            raise refuse(f"The table has {count:,} cells, and the limit is {MOST_CELLS:,}", "Cross fewer columns.")
        return cls(tuple(by), np.where(blank, count, cell), pd.DataFrame(labels))

    @classmethod
    def within(cls, sample: Sample, by: Sequence[str]) -> "Crossing":
        return replace(cls.of(sample.frame, by), nameless=names_units(sample, by))

    @classmethod
    def across(cls, sample: Sample, by: Sequence[str]) -> "Crossing":
        """List the cells of all imputations."""
        if not sample.varies(*by):
            return cls.within(sample, by)
        frames = [each.frame[list(by)] for each in (sample, *sample.completed)]
        stacked = cls.of(pd.concat(frames, ignore_index=True), by)
        shown, *imputed = stacked.cell.reshape(len(frames), -1)
        return cls(stacked.by, shown, stacked.labels, tuple(imputed), names_units(sample, by))

    def cells(self, rows: Ints, imputation: int | None = None) -> Cells:
        cell = self.imputed[imputation] if self.imputed and imputation is not None else self.cell
        return Cells(cell[rows], len(self.labels) + 1)

    def places_in(self, other: "Crossing") -> Ints:
        """Find each cell, and then the last, among another file's. One that it lacks goes into its last."""
        outside = len(other.labels)
        if other is self or not self.by:
            return np.arange(outside + 1)
        places = pd.MultiIndex.from_frame(other.labels).get_indexer(pd.MultiIndex.from_frame(self.labels))
        return np.append(np.where(places < 0, outside, places), outside)

    def relabelled(self, other: "Crossing") -> "Crossing":
        """Put these rows into another file's cells."""
        if other is self:
            return self
        places = self.places_in(other)
        imputed = tuple(places[cell] for cell in self.imputed)
        return replace(self, cell=places[self.cell], labels=other.labels, imputed=imputed)

    def where(self, cell: int) -> str:
        """Write " where region is North and sex is F", or nothing for the whole table."""
        if self.nameless:
            return f" in cell {cell + 1} by {' and '.join(self.by)}"
        return "".join(
            f" {'and' if place else 'where'} {name} is {label}"
            for place, (name, label) in enumerate(zip(self.by, self._texts[cell], strict=True))
        )

    @cached_property
    def _texts(self) -> np.ndarray:
        return self.labels.to_numpy()


def names_units(sample: Sample, by: Sequence[str]) -> bool:
    return bool(unit_id := as_names(sample.design.unit_id)) and set(unit_id) <= set(by)


def crossed_by(by: Sequence[str], *, margins: bool) -> list[tuple[str, ...]]:
    """Return the columns of the full crossing, and then of any margins, the grand total last."""
    sizes = range(len(by), -1, -1) if margins else [len(by)]
    return [names for size in sizes for names in combinations(by, size)]
