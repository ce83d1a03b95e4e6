"""What the units of any excerpt do to a table's cells, once the whole file's figures are known."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ...arrays import Bools, Floats, Ints
from ...gate.finding import NO_UNITS
from ...gate.rules import GateRules
from ...gate.targets.selection import Exposure
from ...gate.targets.table_assessment import Scored, among
from ...tables.variable import Variable
from ..design.sample import Excerpt
from .estimation import MergedEstimate, MergedTable, place_of
from .layout import Place
from .scores import StoredScores


@dataclass(frozen=True)
class Weighing:
    """A plain value. Units are rows of the file, except that the `accepted` ones are ids.

    Attributes:
        errors: The standard error of each of the table's lines, with the doubted values restored.
        selected: For each variable, the units that only their scores put above the cut.
        totals: Each cell's sum of the expected errors that nobody has accepted.
    """

    table: MergedTable
    scores: StoredScores
    errors: Floats
    rules: GateRules
    blamed: Ints
    accepted: Mapping[str, Collection[str]]
    selected: Mapping[str, Ints] = field(default_factory=dict)
    totals: Mapping[Place, Floats] = field(default_factory=dict)

    def on(self, excerpt: Excerpt) -> tuple[MergedEstimate, list[Scored]]:
        estimate = self.table.on(excerpt)
        return estimate, [self._scored(estimate, variable) for variable in estimate.with_units]

    def _scored(self, estimate: MergedEstimate, variable: Variable) -> Scored:
        scores, exposures = self.scores.of(estimate.excerpt, variable.name), []
        for block in (block for block in estimate.blocks if block.variable is variable):
            exposure = Exposure.of(block, scores, block.completed.estimates[:-1], self.errors[block.lines], self.rules)
            exposures.append(replace(exposure, total=self.totals.get(place_of(block))))
        selected = marked(variable, self.selected.get(variable.name, NO_UNITS))
        return Scored(variable, scores, exposures, selected, among(variable, self.accepted[variable.name]))

    def settled(self, scored: Scored) -> Bools:
        """Mark the units that are accepted, or on the list already."""
        return scored.checked | scored.selected | marked(scored.variable, self.blamed)


def marked(variable: Variable, rows: Ints) -> Bools:
    """Mark those of a variable's units that are among some rows of the file."""
    excerpt = variable.model.sample
    assert isinstance(excerpt, Excerpt)
    marks = np.zeros(len(excerpt.weight), dtype=bool)
    marks[excerpt.partition.find(rows)[1]] = True
    return marks[variable.model.rows]
