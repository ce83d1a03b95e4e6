"""One series in one crossing, in every imputation. A file without imputations has the one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ..arrays import Bools, Floats, Ints, compact, divide, sums
from ..design import rubin
from ..design.sample import Sample
from ..design.variance import Cells
from .definition import Statistic
from .series import Extent, Figures, Series

_THINNED = 32


class Part(NamedTuple):
    """The series in one imputation, with its units' cells and their rows in the sample."""

    series: Series
    cells: Cells
    rows: Ints
    sample: Sample

    @property
    def psus(self) -> Ints:
        """Count the PSUs that hold a unit of each cell."""
        cells, psu = self.cells, self.sample.psu
        if psu is None:
            return cells.sizes
        return np.bincount(compact(psu[self.rows] * cells.count + cells.of)[1] % cells.count, minlength=cells.count)

    def share_of_largest(self, count: int) -> Floats:
        cells, amounts = self.cells, self.series.amounts
        top = largest_in_cells(cells.of, amounts, count)
        return np.nan_to_num(divide(sums(cells.of[top], amounts[top], cells.count), cells.sums(amounts)))


def largest_in_cells(cell: Ints, values: Floats, count: int) -> Ints:
    """Return the positions of the `count` largest values of each cell, by cell and then largest first.

    Of equal ones the earlier wins. Only those are sorted that the largest of a thinned sample do not beat.
    """
    units = np.arange(len(cell))
    if len(cell) > _THINNED * count:
        top = _THINNED * largest_in_cells(cell[::_THINNED], values[::_THINNED], count)
        last = top[count - 1 :][cell[top[count - 1 :]] == cell[top[: max(len(top) - count + 1, 0)]]]
        floor, place = np.full(cell.max() + 1, -np.inf), np.full(cell.max() + 1, len(cell))
        floor[cell[last]], place[cell[last]] = values[last], last
        units = np.flatnonzero(values >= floor[cell])
        units = units[(values[units] > floor[cell[units]]) | (units <= place[cell[units]])]
    order = units[np.lexsort((-values[units], cell[units]))]
    return order[np.arange(len(order)) - np.searchsorted(cell[order], cell[order]) < count]


class Estimated(Protocol):
    """All that a table and the gate ask of one series in one crossing: numbers by cell. `Completed` explains them."""

    @property
    def statistic(self) -> Statistic: ...
    @property
    def sizes(self) -> Ints: ...
    @property
    def psus(self) -> Ints: ...
    @property
    def has_later_stages(self) -> bool: ...
    @property
    def sometimes_empty(self) -> Bools: ...
    @property
    def sampled(self) -> Bools: ...
    @property
    def uncertain(self) -> Bools: ...
    @property
    def estimates(self) -> Floats: ...
    @property
    def figures(self) -> Sequence[Figures]: ...
    @property
    def extents(self) -> Sequence[Extent]: ...
    @property
    def combined(self) -> rubin.Combined: ...
    def design_degrees(self) -> Floats: ...
    def logit_errors(self) -> Floats: ...
    def share_of_largest(self, count: int) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Completed:
    """Where it was imputed who is in a cell, an imputation may leave it empty. Its total is then zero there, and any
    other statistic has no combined estimate.
    """

    parts: tuple[Part, ...]

    @property
    def statistic(self) -> Statistic:
        return self.parts[0].series.statistic

    @cached_property
    def sizes(self) -> Ints:
        """The mean number of units in each cell. One that any imputation fills has at least one."""
        mean = np.mean([part.cells.sizes for part in self.parts], axis=0)
        return np.asarray(np.maximum(np.rint(mean), mean > 0), dtype=np.intp)

    @cached_property
    def psus(self) -> Ints:
        return np.asarray(np.max([part.psus for part in self.parts], axis=0))

    @property
    def has_later_stages(self) -> bool:
        return self.parts[0].sample.has_later_stages

    @property
    def sometimes_empty(self) -> Bools:
        return np.asarray(np.any([part.cells.sizes == 0 for part in self.parts], axis=0))

    @property
    def extents(self) -> list[Extent]:
        return [part.series.extent(part.cells, part.sample.certain[part.rows]) for part in self.parts]

    @property
    def sampled(self) -> Bools:
        """Mark the cells that the gate takes to be no census."""
        return self._holding(lambda sample: ~sample.certain)

    @property
    def uncertain(self) -> Bools:
        """Mark the cells that the design gives a sampling error, as it does all those of an unweighted sample."""
        return self._holding(lambda sample: ~sample.enumerated)

    def _holding(self, marked: Callable[[Sample], Bools]) -> Bools:
        return np.asarray(np.any([p.cells.sums(1.0 * marked(p.sample)[p.rows]) > 0 for p in self.parts], axis=0))

    @property
    def estimates(self) -> Floats:
        return rubin.mean([self._filled(part, part.series.estimates(part.cells)) for part in self.parts])

    @cached_property
    def figures(self) -> list[Figures]:
        return [
            part.series.figures(part.cells) if len(part.rows) else Figures(*np.full((4, part.cells.count), np.nan))
            for part in self.parts
        ]

    @cached_property
    def combined(self) -> rubin.Combined:
        pairs = list(zip(self.parts, self.figures, strict=True))
        return rubin.Combined.of(
            [self._filled(part, own.estimate) for part, own in pairs],
            [self._filled(part, own.std_error) ** 2 for part, own in pairs],
        )

    def design_degrees(self) -> Floats:
        """Return each cell's degrees of freedom under the design. They are counted once if the cells never differ."""
        first = self.parts[0]
        alike = all(
            np.array_equal(p.rows, first.rows) and np.array_equal(p.cells.of, first.cells.of) for p in self.parts
        )
        counts = [
            part.series.estimator.cell_degrees(part.cells) if len(part.rows) else np.zeros(part.cells.count)
            for part in (self.parts[:1] if alike else self.parts)
        ]
        return np.asarray(np.mean(counts, axis=0))

    def logit_errors(self) -> Floats:
        """A combined share's logit is linearized, since an imputation that has no case has no logit."""
        share, error, (series, cells, rows, _) = self.combined.estimate, self.combined.std_error, self.parts[0]
        if len(self.parts) > 1 or not len(rows):
            return divide(error, share * (1 - share))
        return np.sqrt(series.estimator.of_cell_logits(cells, series.weight * series.y, series.weight, error**2))

    def share_of_largest(self, count: int) -> Floats:
        """Return the share of each cell's amounts that so many of its units have."""
        return np.asarray(np.mean([part.share_of_largest(count) for part in self.parts], axis=0))

    def by_unit(self, compute: Callable[[Part], Floats]) -> Floats:
        """Average what each unit does, as a column of the whole sample. Where it is in no cell it does nothing."""
        height = len(self.parts[0].sample.weight)
        total, counted = np.zeros(height), np.zeros(height, dtype=bool)
        for part in (part for part in self.parts if len(part.rows)):
            inside = part.cells.of < part.cells.count - 1
            total[part.rows[inside]] += compute(part)[inside]
            counted[part.rows[inside]] = True
        return np.where(counted, divide(total, len(self.parts)), np.nan)

    def _filled(self, part: Part, values: Floats) -> Floats:
        return np.where((part.cells.sizes == 0) & (self.sizes > 0), 0, values) if self.statistic == "total" else values
