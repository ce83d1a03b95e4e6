"""A table as a target: its cells, and the figure for its whole domain even where it has no margins."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import groupby
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...arrays import Bools, Floats
from ...design.declaration import as_names
from ...formulas.formula import parse_formula
from ...tables.completed import Estimated
from ...tables.crossing import Crossing
from ...tables.definition import Definition
from ...tables.estimation import Estimate
from ...tables.lines import measured
from ...tables.quality import SUPPRESS, marks
from ...tables.variable import Key, Variable, formula_of
from ..columns import By, Published
from ..finding import WEIGHT
from ..harm import Harm
from ..rules import GateRules
from ..versions import Version, Where
from .target import Figures, largest_first


def published_by(definition: Definition, name: str) -> Published:
    """Describe one variable of a table."""
    formula = parse_formula(formula_of(definition, name))
    return Published(formula, as_names(definition.by), definition.domain, as_names(definition.predictors))


class SoundBlock(NamedTuple):
    """One series in one crossing, in a version without the fault."""

    name: str
    key: Key
    crossing: Crossing
    figures: Figures


@dataclass(frozen=True, eq=False)
class TableTarget:
    estimate: Estimate
    gate_rules: GateRules
    _known: WeakKeyDictionary[Version, dict[str, list[SoundBlock]]] = field(default_factory=WeakKeyDictionary)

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
    def rows_in(self) -> None:
        return None

    def harm(self, faulty: Version, sound: Version, column: str, since: Where | None) -> Harm:
        names = [name for name, uses in self._uses.items() if column in (*uses, WEIGHT, "")]
        known = self._known.setdefault(sound, {})
        if lacking := [name for name in names if name not in known]:
            found = [self._block(*each) for each in self._estimated(lacking, sound)]
            known |= {name: [block for block in found if block.name == name] for name in lacking}
        blocks = [block for name in names for block in known[name]]
        pairs = zip(blocks, self._before(blocks, faulty, sound, since), strict=True)
        return Harm(
            largest_first(c for block, (before, some) in pairs for c in block.figures.changes(before, self.rules, some))
        )

    @property
    def crossed(self) -> list[By]:
        return list(dict.fromkeys([*(crossing.by for crossing in self.estimate.crossings), ()]))

    def _estimated(self, names: Sequence[str], version: Version) -> Iterator[tuple[str, Key, str, Crossing, Estimated]]:
        """Yield each series of the variables that have units, with its name in words, in each crossing."""
        for variable in (Variable.of(self.estimate.definition, name, version.sample) for name in names):
            for crossing in (crossing_of(version, by) for by in self.crossed) if len(variable.model.rows) else ():
                for key in variable.series:
                    yield variable.name, key, variable.words(key), crossing, variable.completed(key, crossing)

    def _before(
        self, blocks: Sequence[SoundBlock], faulty: Version, sound: Version, since: Where | None
    ) -> Iterator[tuple[Floats, Bools | None]]:
        """Yield the faulty version's estimates in each block's cells, and which cells have rows that count."""
        crossings = {block.crossing.by: block.crossing for block in blocks}
        placed = {by: crossing_of(faulty, by).relabelled(crossing) for by, crossing in crossings.items()}
        for name, own in groupby(blocks, lambda block: block.name):
            variable = Variable.of(self.estimate.definition, name, faulty.sample)
            for _, key, crossing, figures in own:
                before: Floats = np.zeros(len(figures.estimate))
                if key in variable.series and len(variable.model.rows):
                    before = variable.completed(key, placed[crossing.by]).estimates
                yield before, None if since is None else placed[crossing.by].cells(since(faulty.sample)).sizes > 0

    def _block(self, name: str, key: Key, words: str, crossing: Crossing, completed: Estimated) -> SoundBlock:
        figures = Figures.of_completed(partial(_words, words, crossing), completed, self.rules)
        now, anyway = self._suppressed(name, key, crossing, completed)
        anyway[-1] = True  # The rows that are in no cell.
        estimates = np.where(anyway, np.nan, figures.estimate)
        return SoundBlock(name, key, crossing, replace(figures, estimate=estimates, suppressed=now))

    def _suppressed(self, name: str, key: Key, crossing: Crossing, sound: Estimated) -> tuple[Bools, Bools]:
        """Mark the cells that this file suppresses, and those of them that would be without the fault too.

        The second do not count at all. The first can warn, since the fault costs a cell. A cell that is lost whole
        and the figure for the whole domain can still block, or an error would pass by being gross enough.
        """
        estimate, quality = self.estimate, self.estimate.definition.quality
        own = (b for b in estimate.blocks if (b.variable.name, b.key, b.crossing.by) == (name, key, crossing.by))
        if quality is None or (block := next(own, None)) is None:
            return np.zeros(len(crossing.labels) + 1, dtype=bool), np.zeros(len(crossing.labels) + 1, dtype=bool)
        lines, places = estimate.figures.iloc[block.lines], crossing.places_in(block.crossing)
        now = np.append(lines["quality"] == SUPPRESS, True)[places]
        anyway = now & (marks(quality, sound, *measured(sound))["quality"] == SUPPRESS)
        return now & np.append(lines["n"] > 0, False)[places] & bool(crossing.by), anyway


def _words(series: str, crossing: Crossing, cell: int) -> str:
    return series + crossing.where(cell)


def crossing_of(version: Version, by: By) -> Crossing:
    return Crossing.across(version.sample, by) if version.sample.varies(*by) else version.crossing(by)
