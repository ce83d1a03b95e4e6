"""One series in one crossing, in every imputation. A file without imputations has the one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, compact, divide
from ..design import rubin
from ..design.sample import Sample
from ..design.variance import Cells
from .series import Figures, Series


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


@dataclass(frozen=True, eq=False)
class Completed:
    """Where it was imputed who is in a cell, an imputation may leave it empty. Its total is then zero there, and any
    other statistic has no combined estimate.
    """

    parts: tuple[Part, ...]

    @property
    def statistic(self) -> str:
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
