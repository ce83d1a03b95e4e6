"""A table of a file in partitions. Its lines are the whole file's, and its units those of any excerpt."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats
from ...design.declaration import as_names
from ...design.sample import Sample
from ...design.variance import Cells
from ...errors import InputError, refuse, require_columns
from ...formulas.values import require_size
from ...tables.completed import Completed, Part
from ...tables.crossing import Crossing, crossed_by
from ...tables.definition import Definition
from ...tables.estimation import Block, Estimate
from ...tables.robust import Robust
from ...tables.variable import Key, Variable
from ..design.pairs import Pairs
from ..design.sample import Excerpt, PartitionedSample
from .layout import Layout, Place
from .merged import Merged, SeriesPart
from .passes import measure
from .robust import RobustSums, robust_sums


@dataclass(frozen=True)
class Biases:
    """The sums behind each unit's conditional bias. A design without joint probabilities has no `pairs`.

    Its `sums` then say whether any unit of a series has a weight other than 1.
    """

    pairs: Pairs | None
    sums: Mapping[Place, Any] = field(default_factory=dict)

    @classmethod
    def under(cls, sample: PartitionedSample) -> "Biases":
        try:
            return cls(sample.pairs)
        except InputError:
            return cls(None)

    def tallies(self, estimate: "MergedEstimate") -> Iterator[tuple[Place, Any]]:
        for block in estimate.blocks:
            series, cells, rows = block.series, block.cells, block.variable.model.rows
            if self.pairs is None:
                yield place_of(block), bool((series.weight != 1).any())
            else:
                yield place_of(block), self.pairs.tally(estimate.excerpt, rows, series.scores(cells), cells)

    def settled(self, tallies: Mapping[Place, Any]) -> "Biases":
        return replace(self, sums={at: self.pairs.settled(own) if self.pairs else own for at, own in tallies.items()})

    def of_units(self, block: Block, excerpt: Excerpt) -> Floats:
        model, sums = block.variable.model, self.sums[place_of(block)]
        if self.pairs is None:
            return np.full(len(model.rows), np.nan if sums else 0.0)
        scores = block.series.scores(block.cells)
        return self.pairs.times_within(excerpt, model.rows, scores, block.cells, sums)


@dataclass(frozen=True)
class MergedTable:
    """All that the passes have found of a table, as a plain value."""

    layout: Layout
    merged: Mapping[Place, Merged]
    robust: Mapping[str, RobustSums] = field(default_factory=dict)
    biases: Biases | None = None

    @classmethod
    def of(cls, definition: Definition, sample: PartitionedSample, *, gated: bool) -> "MergedTable":
        """A `gated` table also has the figures for its whole domain, and what each unit's effect needs."""
        by, names = as_names(definition.by), definition.variables(sample.frame.columns, sample.reserved)
        require_columns([*names, *by, *as_names(definition.per)], sample.frame.columns)
        crossed = dict.fromkeys([*crossed_by(by, margins=definition.margins), *[()] * gated])
        layout = Layout.of(definition, names, list(crossed), sample)
        makeup = gated or definition.statistic == "proportion" or definition.quality is not None
        merged = measure(sample, layout.parts, "estimating", makeup=makeup, largest=largest(definition), effects=gated)
        for place, own in merged.items() if definition.statistic != "proportion" else ():
            for name, totals in ((place.name, own.sums.above), (definition.per or "", own.sums.below)):
                require_size(name, np.abs(totals).sum() / sample.weighting.total if name else 0)
        robust = robust_sums(sample, layout) if definition.robust else {}
        return cls(layout, merged, robust)

    def on(self, excerpt: Sample) -> "MergedEstimate":
        layout, definition = self.layout, self.layout.definition
        crossed = crossed_by(as_names(definition.by), margins=definition.margins)
        crossings = [layout.crossing(by, excerpt) for by in crossed]
        return MergedEstimate(definition, excerpt, list(layout.variables(excerpt)), crossings, known=self)


def largest(definition: Definition) -> int:
    """Count the largest units of each cell that the rules of disclosure look at."""
    return int(definition.quality.dominance[0]) if definition.quality and definition.quality.dominance else 1


def place_of(block: Block) -> Place:
    return Place(block.variable.name, block.key, block.crossing.by)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MergedEstimate(Estimate):
    """Its `sample` is an excerpt. Every figure of a cell comes from what is `known` of the whole file."""

    known: MergedTable

    @property
    def excerpt(self) -> Excerpt:
        assert isinstance(self.sample, Excerpt)
        return self.sample

    def _block(self, variable: Variable, key: Key, crossing: Crossing, cells: Cells, start: int) -> Block:
        merged = self.known.merged[Place(variable.name, key, crossing.by)]
        return Block(variable, key, SeriesPart.of(variable.series[key], merged), crossing, cells, start, merged)

    @cached_property
    def with_units(self) -> list[Variable]:
        names = {place.name for place, merged in self.known.merged.items() if merged.sizes.any()}
        return [variable for variable in self.variables if variable.name in names]

    @property
    def is_census(self) -> bool:
        return not any(merged.sampled.any() for merged in self.known.merged.values())

    @property
    def units(self) -> pd.DataFrame:
        remedy = "Pass a DataFrame, or gate the file with a spec, whose run stores a table of its units."
        raise refuse("A file that is read in partitions gives estimates only, and no table of units", remedy)

    def robust(self, variable: Variable) -> Robust:
        finest = next(block for block in self.blocks if block.variable is variable)
        part = Part(finest.series, finest.cells, variable.model.rows, self.sample)
        return Robust(Completed((part,)), (self.known.robust[variable.name].cut.applied(part.series, part.cells),))

    def robust_figures(self, block: Block) -> dict[str, Floats]:
        cut, changes = self.known.robust[block.variable.name]
        estimate = block.completed.estimates + changes[block.crossing.by]
        threshold = cut.sign * cut.threshold if block.crossing is self.crossings[0] else np.nan * estimate
        return {"robust_estimate": estimate, "robust_threshold": threshold}

    def _influence(self, block: Block) -> tuple[Floats, Floats]:
        assert self.known.biases is not None
        inside, rows = block.cells.of < block.cells.count - 1, block.variable.model.rows
        effects, biases = block.series.effects(block.cells), self.known.biases.of_units(block, self.excerpt)
        return self.spread(rows[inside], effects[inside]), self.spread(rows[inside], biases[inside])
