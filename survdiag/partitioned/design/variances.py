"""Variances in two halves: `Tallies` of a partition's rows in a task, and `Variances` from their sum on the driver.

Both have the methods of `VarianceEstimator`. Each variance takes one pass.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import pandas as pd

from ...arrays import Array, Floats, Ints, take
from ...design.stages import Stage
from ...design.variance import Cells, Covariance, logit_variances
from ..frames import Partition, PartitionedFrame
from .tally import Scores, Tally

if TYPE_CHECKING:
    from .linearization import Linearized

Made = TypeVar("Made")


@dataclass(frozen=True, eq=False)
class BoundRows:
    """Some rows as the design was bound to them. As in memory, an edit changes the scores, and not the design."""

    partition: Partition
    frame: pd.DataFrame
    weight: Floats
    stages: tuple[Stage, ...]
    _made: dict[object, Any] = field(default_factory=dict)

    def once(self, make: Callable[["BoundRows"], Made]) -> Made:
        """Make something that all domains of these rows share."""
        if make not in self._made:
            self._made[make] = make(self)
        return cast(Made, self._made[make])


@dataclass(frozen=True, eq=False)
class Domain:
    """The units at some ascending places among the `bound` rows."""

    bound: BoundRows
    rows: Ints

    def of(self, values: Array) -> Array:
        return take(values, self.rows)


class Method(ABC):
    """A variance estimator for a whole file. It is a plain value, which tasks carry."""

    @property
    def names(self) -> tuple[str, ...]:
        """The names of its replicates."""
        return ()

    @property
    @abstractmethod
    def source(self) -> "Linearized":
        """The linearization of the same design, which counts PSUs and strata."""

    @abstractmethod
    def sums(self, domain: Domain, scores: Scores) -> Any: ...

    @abstractmethod
    def variance(self, tally: Tally, file: PartitionedFrame) -> Floats: ...

    def tally(self, domain: Domain, scores: Scores) -> Tally:
        return Tally(scores.question, scores.totals, self.sums(domain, scores))

    def logits(self, tally: Tally, variance: Floats, file: PartitionedFrame) -> Floats:
        return logit_variances(tally.totals[:, 0], tally.totals[:, 1], variance)

    def coefficient_sums(self, domain: Domain, basis: Floats, residual: Floats) -> Any:
        return self.tally(domain, Scores.of(None, basis * residual[:, np.newaxis]))

    def coefficients(self, tally: Any, file: PartitionedFrame) -> Covariance:
        return Covariance(self.variance(tally, file))

    def degree_sums(self, domain: Domain, cells: Cells) -> Any:
        return self.source.reach(domain, cells)

    def degrees(self, tally: Any, file: PartitionedFrame) -> Ints:
        counts = self.source.counts(tally, file)
        return (counts.clusters - counts.strata).astype(np.intp)

    def ratios(self, domain: Domain, replicates: slice) -> Floats:
        raise TypeError("The design has no replicates.")

    def refits(self, changes: Floats, unseen: Floats, file: PartitionedFrame) -> Covariance:
        raise TypeError("The design has no replicates.")


@dataclass(frozen=True, eq=False)
class Tallies:
    """The half that runs in a task. Its results `merge`."""

    method: Method
    domain: Domain

    def of_totals(self, weighted: Floats) -> Tally:
        return self.method.tally(self.domain, Scores.of(None, weighted))

    def of_coefficients(self, basis: Floats, residual: Floats) -> Any:
        """`basis` holds these units' rows of the whole fit's orthonormal basis."""
        return self.method.coefficient_sums(self.domain, basis, residual)

    def of_cells(self, cells: Cells, weighted: Floats) -> Tally:
        return self.method.tally(self.domain, Scores.of(cells, weighted))

    def of_cell_ratios(self, cells: Cells, above: Floats, below: Floats) -> Tally:
        return self.method.tally(self.domain, Scores.of(cells, above, below))

    def cell_degrees(self, cells: Cells) -> Any:
        return self.method.degree_sums(self.domain, cells)

    def degrees_of_freedom(self) -> Any:
        return self.cell_degrees(Cells(np.zeros(len(self.domain.rows), dtype=np.intp), 1))

    def psus(self, cells: Cells) -> Any:
        return self.method.source.reach(self.domain, cells)

    def ratios(self, replicates: slice) -> Floats:
        """Return the ratios (replicates, units) of some replicates' weights to the main weight."""
        return self.method.ratios(self.domain, replicates)


@dataclass(frozen=True, eq=False)
class Variances:
    """The half that runs on the driver. Each method takes the merged result of its namesake in `Tallies`."""

    method: Method
    file: PartitionedFrame

    def of_totals(self, tally: Tally) -> Floats:
        return self.method.variance(tally, self.file)

    of_cells = of_totals

    def of_cell_ratios(self, tally: Tally) -> Floats:
        return tally.without_rounding(self.method.variance(tally, self.file))

    def of_cell_logits(self, ratios: Tally, variance: Floats) -> Floats:
        return self.method.logits(ratios, variance, self.file)

    def of_coefficients(self, tally: Any) -> Covariance:
        return self.method.coefficients(tally, self.file)

    def of_refits(self, changes: Floats, unseen: Floats) -> Covariance:
        """Take each replicate's change in the coefficients, or NaN and a direction that it cannot see."""
        return self.method.refits(changes, unseen, self.file)

    def cell_degrees(self, tally: Any) -> Ints:
        return self.method.degrees(tally, self.file)

    def degrees_of_freedom(self, tally: Any) -> int:
        return int(self.cell_degrees(tally)[0])

    def psus(self, tally: Any) -> Ints:
        return self.method.source.counts(tally, self.file).clusters.astype(np.intp)
