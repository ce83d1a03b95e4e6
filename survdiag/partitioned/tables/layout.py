"""A table's series and cells as a plain value, which finds them in any part of a file."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...columns import crossed_codes
from ...design.sample import Sample
from ...tables.completed import Part
from ...tables.crossing import Crossing, names_units
from ...tables.definition import Definition
from ...tables.variable import Key, Variable
from ..design.sample import PartitionedSample
from ..models.coding import settled_domain

By = tuple[str, ...]


class Place(NamedTuple):
    """One series in one crossing."""

    name: str
    key: Key
    by: By


@dataclass(frozen=True)
class Layout:
    """The variables of some `names` in some `crossings`.

    The rows of those crossings are not units. They are the combinations that occur in the file, as `Sample.cells`
    numbers them, and then one for the blanks. The `domain` has the whole file's numbers for any centring in it.
    """

    definition: Definition
    names: Sequence[str]
    crossings: Mapping[By, Crossing]
    domain: str | None

    @classmethod
    def of(
        cls, definition: Definition, names: Sequence[str], crossed: Sequence[By], sample: PartitionedSample
    ) -> "Layout":
        sample.levels(*crossed, *((name,) for name in names if definition.statistic == "proportion"))
        crossings = {by: _of_combinations(sample, by) for by in crossed}
        return cls(definition, names, crossings, settled_domain(sample, definition.domain))

    @property
    def is_fixed(self) -> bool:
        """Whether each row's own values decide if it is in the domain."""
        return self.domain == self.definition.domain

    def relabelled(self, crossings: Mapping[By, Crossing]) -> "Layout":
        """Put this file's rows into another's cells."""
        return replace(self, crossings={by: own.relabelled(crossings[by]) for by, own in self.crossings.items()})

    def variables(self, excerpt: Sample) -> Iterator[Variable]:
        definition = self.definition if self.is_fixed else replace(self.definition, domain=self.domain)
        return (Variable.of(definition, name, excerpt) for name in self.names)

    def crossing(self, by: By, excerpt: Sample) -> Crossing:
        """Return a crossing of the excerpt's own rows."""
        return replace(self.crossings[by], cell=self.crossings[by].cell[excerpt.cells(by)[0]])

    def parts(self, excerpt: Sample) -> Iterator[tuple[Place, Part]]:
        crossings = [self.crossing(by, excerpt) for by in self.crossings]
        for variable in self.variables(excerpt):
            for crossing in crossings:
                cells, rows = crossing.cells(variable.model.rows), variable.model.rows
                for key, series in variable.series.items():
                    yield Place(variable.name, key, crossing.by), Part(series, cells, rows, excerpt)


def _of_combinations(sample: PartitionedSample, by: By) -> Crossing:
    (levels,) = sample.levels(by)
    crossing, (codes, labels) = Crossing.of(levels, by), crossed_codes(levels, by)
    cell = np.full(len(labels) + 1, len(crossing.labels))
    cell[codes] = crossing.cell
    return replace(crossing, cell=cell, nameless=names_units(sample, by))
