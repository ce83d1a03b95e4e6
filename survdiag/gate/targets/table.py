"""A table as a target: its cells, and the figure for its whole domain even where it has no margins."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints
from ...design.declaration import as_names
from ...design.variance import Cells
from ...formulas.formula import parse_formula
from ...tables.crossing import Crossing
from ...tables.definition import Definition
from ...tables.estimation import Estimate
from ...tables.variable import Variable, formula_of
from ..columns import By, Published
from ..finding import WEIGHT
from ..harm import Change, Harm
from ..rules import GateRules
from ..versions import Version
from .target import Figures, largest_first


def published_by(definition: Definition, name: str) -> Published:
    """Describe one variable of a table."""
    formula = parse_formula(formula_of(definition, name))
    return Published(formula, as_names(definition.by), definition.domain, as_names(definition.predictors))


class _Block(NamedTuple):
    key: str | float | None
    by: By
    figures: Figures


@dataclass(frozen=True, eq=False)
class TableTarget:
    estimate: Estimate
    gate_rules: GateRules
    _known: WeakKeyDictionary[Version, dict[str, list[_Block]]] = field(default_factory=WeakKeyDictionary)

    @cached_property
    def rules(self) -> GateRules:
        tolerance = self.estimate.definition.tolerance
        return self.gate_rules if tolerance is None else replace(self.gate_rules, tolerance=tolerance)

    @cached_property
    def _uses(self) -> dict[str, list[str]]:
        items = {
            variable.name: published_by(self.estimate.definition, variable.name) for variable in self.estimate.variables
        }
        return {name: [*item.formula.columns, *item.selectors] for name, item in items.items()}

    @cached_property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for uses in self._uses.values() for name in uses))

    @property
    def rows(self) -> Ints:
        return np.arange(len(self.estimate.sample.weight))

    def harm(self, faulty: Version, sound: Version, column: str, since: Ints | None) -> Harm:
        names = [name for name, uses in self._uses.items() if column in (*uses, WEIGHT, "")]
        return Harm(largest_first(change for name in names for change in self._changes(name, faulty, sound, since)))

    def _changes(self, name: str, faulty: Version, sound: Version, since: Ints | None) -> Iterator[Change]:
        variable, known = Variable.of(self.estimate.definition, name, faulty.sample), self._known.setdefault(sound, {})
        if name not in known:
            known[name] = list(self._blocks(name, sound))
        placed = {by: placed_in(sound.crossing(by), faulty.crossing(by)) for by in {block.by for block in known[name]}}
        for key, by, figures in known[name]:
            cells = placed[by]
            before: Floats = np.zeros(cells.count)
            if key in variable.series and len(variable.model.rows):
                before = variable.series[key].estimates(cells.take(variable.model.rows))
            compared = None if since is None else cells.take(since).sizes > 0
            yield from figures.changes(before, self.rules, compared)

    def _blocks(self, name: str, version: Version) -> Iterator[_Block]:
        variable = Variable.of(self.estimate.definition, name, version.sample)
        rows = variable.model.rows
        for by in dict.fromkeys([*(crossing.by for crossing in self.estimate.crossings), ()]) if len(rows) else ():
            crossing = version.crossing(by)
            for key, series in variable.series.items():
                words = partial(_words, variable.words(key), crossing)
                figures = Figures.of_cells(
                    words, series, crossing.cells(rows), version.sample.certain[rows], self.rules
                )
                figures.estimate[-1] = np.nan  # The rows that are in no cell.
                yield _Block(key, by, figures)


def _words(series: str, crossing: Crossing, cell: int) -> str:
    return series + crossing.where(cell)


def placed_in(crossing: Crossing, other: Crossing) -> Cells:
    """Put the rows of another file into a crossing's cells. Those of a cell that it lacks go into the last."""
    outside = len(crossing.labels)
    if other is crossing or not crossing.by:
        return Cells(other.cell, outside + 1)
    places = pd.MultiIndex.from_frame(crossing.labels).get_indexer(pd.MultiIndex.from_frame(other.labels))
    return Cells(np.append(np.where(places < 0, outside, places), outside)[other.cell], outside + 1)
