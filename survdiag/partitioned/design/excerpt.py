"""Some rows of a file in partitions, under the design of the whole file."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NoReturn, TypeVar

import numpy as np
import pandas as pd

from ...arrays import Ints
from ...columns import as_text, crossed_codes
from ...design.combinations import distinct_rows
from ...design.declaration import Design
from ...design.sample import Sample, Weighting, weights_of
from ...design.variance import VarianceEstimator
from ..frames import Partition
from .stages import FileStage, combinations_in
from .variances import BoundRows, Domain, Method, Tallies

Result = TypeVar("Result")
By = tuple[str, ...]
Labels = Mapping[By, list[str]]
Change = Callable[["Excerpt"], "Excerpt"]


def _only_a_part(*_: Any, **__: Any) -> NoReturn:
    raise TypeError("These rows are only a part of the file. Tally each partition, and merge the tallies.")


class _Withheld(VarianceEstimator):
    """The estimator of an excerpt, whose own rows must not pass for the file."""

    def restrict(self, positions: Ints) -> "_Withheld":
        return self

    of_totals = of_cells = degrees_of_freedom = _only_a_part


@dataclass(frozen=True, eq=False)
class Binding:
    """A design as it was bound to a whole file. It is a plain value, which tasks carry.

    Attributes:
        columns: Those of an excerpt's frame, which leaves out the replicate weights.
        changes: What is done to every excerpt, each with the labels of the cells that were known before it.
    """

    design: Design
    size: int
    columns: list[str]
    stages: tuple[FileStage, ...]
    stratum_labels: list[str]
    weighting: Weighting
    method: Method
    changes: tuple[tuple[Change, Labels], ...] = ()

    def rows(self, partition: Partition) -> BoundRows:
        frame, combinations = partition.load(self.columns), combinations_in(partition)
        if not self.columns:
            frame = pd.DataFrame(index=range(len(combinations)))
        stages = tuple(stage.at(combinations) for stage in self.stages)
        return BoundRows(partition, frame, weights_of(self.design, frame, stages), stages)

    def excerpt(self, labels: Labels, partition: Partition) -> "Excerpt":
        bound = self.rows(partition)
        fields = self.design, bound.frame, bound.weight, bound.stages, self.stratum_labels, _Withheld()
        excerpt = Excerpt(*fields, bound=bound, binding=self, labels=labels)
        for change, before in self.changes:
            excerpt = replace(change(replace(excerpt, labels=before)), labels=labels)
        return excerpt


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Excerpt(Sample):
    """A partition, or rows that were taken. Strata, PSUs and cells have the numbers that they have in the whole file.

    `labels` holds the cells of each crossing whose levels are known.
    """

    bound: BoundRows
    binding: Binding
    labels: Labels
    _cells: dict[By, Ints] = field(default_factory=dict, init=False)

    @property
    def partition(self) -> Partition:
        return self.bound.partition

    @property
    def size(self) -> int:
        return self.binding.size

    @property
    def positions(self) -> Ints:
        return self.partition.positions

    @property
    def file_rows(self) -> Ints:
        return self.positions

    @cached_property
    def weighting(self) -> Weighting:
        return self.binding.weighting

    @property
    def replicates(self) -> tuple[str, ...]:
        return self.binding.method.names

    @cached_property
    def unit_ids(self) -> pd.Index:
        return super().unit_ids if self.design.unit_id else row_ids(self.positions)

    @cached_property
    def joint(self) -> Any:
        _only_a_part()

    def holding(self, rows: Ints) -> tuple["Excerpt", Ints]:
        which, places = self.partition.find(rows)
        if len(which) < len(rows):
            _only_a_part()
        return self, places

    def cells(self, by: By) -> tuple[Ints, list[str]]:
        if not by:
            return super().cells(by)
        if by not in self.labels:
            raise LookupError(f"The levels of {by} must be found before the pass.")
        if by not in self._cells:
            combination, first = distinct_rows(self.frame, by)
            codes, own = crossed_codes(self.frame[list(dict.fromkeys(by))].take(first), by)
            places = pd.Index(self.labels[by]).get_indexer(pd.Index(own))
            if (places < 0).any():
                raise LookupError(f"These rows have a level of {by} that the file lacks. Change the whole sample.")
            self._cells[by] = np.append(places, -1)[codes][combination]
        return self._cells[by], self.labels[by]

    def tallies(self, rows: Ints | None = None) -> Tallies:
        """Return the first half of the variances, for the domain at some ascending places."""
        return Tallies(self.binding.method, self.domain(rows))

    def domain(self, rows: Ints | None = None) -> Domain:
        return Domain(self.bound, np.arange(len(self.weight)) if rows is None else rows)


def on_rows(binding: Binding, work: Callable[[BoundRows], Result], partition: Partition) -> Result:
    return work(binding.rows(partition))


def row_ids(positions: Ints) -> pd.Index:
    """Name units by their 1-based rows."""
    ids: pd.Index = pd.Index(as_text(pd.Series(positions + 1)).array)
    return ids
