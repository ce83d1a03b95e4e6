"""A table of estimates, as users see it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..design.declaration import as_names
from ..design.sample import Sample
from ..design.variance import Cells
from ..errors import InputError, Problems, require_columns
from ..regression.model import ASSESSED, NOT_ASSESSED
from .completed import Completed, Estimated, Part
from .crossing import ALL, Crossing, crossed_by
from .definition import Definition
from .lines import lines
from .quality import SUPPRESS, marks
from .robust import Robust
from .series import Figures, Series
from .variable import Key, Variable

OWN_COLUMNS = ("variable", "level", "q", *Figures._fields, "cv", "n", "outcome")
_PUBLISHED = (*Figures._fields, "cv", "robust_estimate")


class Block(NamedTuple):
    """One series in one crossing, and the table's first row for it.

    `series` and `cells` are as the gate sees them, with one value a unit. Figures come from `completed`.
    """

    variable: Variable
    key: Key
    series: Series
    crossing: Crossing
    cells: Cells
    start: int
    completed: Estimated

    @property
    def lines(self) -> slice:
        return slice(self.start, self.start + len(self.crossing.labels))

    def words(self, cell: int) -> str:
        """Name a cell, as in "the total of sales where region is North"."""
        return self.variable.words(self.key) + self.crossing.where(cell)


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """The result of `estimate`. The public attributes are `table`, `published` and `units`."""

    definition: Definition
    sample: Sample
    variables: list[Variable]
    crossings: list[Crossing]
    _robust: dict[Variable, Robust] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, definition: Definition, sample: Sample) -> "Estimate":
        by = as_names(definition.by)
        names = definition.variables(sample.frame.columns, sample.reserved)
        require_columns([*names, *by, *as_names(definition.per)], sample.frame.columns)
        problems, variables = Problems(), [Variable.of(definition, name, sample) for name in names]
        for variable in variables:
            with problems.collect():
                _ = variable.in_each, variable.series
        problems.raise_any()
        crossings = [Crossing.across(sample, own) for own in crossed_by(by, margins=definition.margins)]
        result = cls(definition, sample, variables, crossings)
        for variable in variables if definition.robust else ():
            result.robust(variable)  # A design that gives no robust total is refused here, not when the table is read.
        return result

    @cached_property
    def blocks(self) -> list[Block]:
        blocks, start = [], 0
        for variable in self.variables:
            cells = [crossing.cells(variable.model.rows) for crossing in self.crossings]
            for key in variable.series:
                for crossing, own in zip(self.crossings, cells, strict=True):
                    blocks.append(self._block(variable, key, crossing, own, start))
                    start += len(crossing.labels)
        return blocks

    def _block(self, variable: Variable, key: Key, crossing: Crossing, cells: Cells, start: int) -> Block:
        return Block(variable, key, variable.series[key], crossing, cells, start, variable.completed(key, crossing))

    def whole(self, variable: Variable, key: Key) -> Block:
        """Return a series with its whole domain as the first cell. It has no line in the table."""
        crossing = Crossing.of(self.sample.frame, ())
        return self._block(variable, key, crossing, crossing.cells(variable.model.rows), 0)

    @property
    def with_units(self) -> list[Variable]:
        """The variables for which the file has any unit."""
        return [variable for variable in self.variables if len(variable.model.rows)]

    @property
    def is_census(self) -> bool:
        return bool(self.sample.certain[self.assessed].all())

    @cached_property
    def labels(self) -> pd.DataFrame:
        """What each line of the table is: its cell, its variable, and its level or share."""
        by, key = as_names(self.definition.by), {"proportion": "level", "quantile": "q"}.get(self.definition.statistic)
        names = {name: f"{name}_" if name in (*OWN_COLUMNS, *self.figures) else name for name in by}
        parts = [
            pd.DataFrame(
                {shown: block.crossing.labels.get(name, ALL) for name, shown in names.items()},
                index=block.crossing.labels.index,
            ).assign(variable=block.variable.name, **({key: block.key} if key else {}))
            for block in self.blocks
        ]
        return pd.concat(parts, ignore_index=True)

    @cached_property
    def figures(self) -> pd.DataFrame:
        """The numbers of each line of the table."""
        definition, parts, degrees = self.definition, [], dict[tuple[object, ...], Callable[[], Floats]]()
        for block in self.blocks:
            # Counting them can take as long as a variance, and a variable's levels all have the same.
            counted = degrees.setdefault((block.variable, block.crossing.by), cache(block.completed.design_degrees))
            part = lines(block.completed, definition.interval, counted)
            if definition.robust:
                part |= self.robust_figures(block)
            if definition.quality:
                part |= marks(definition.quality, block.completed, part["estimate"], part["std_error"])
            parts.append(part)
        return pd.DataFrame({name: np.concatenate([part[name][:-1] for part in parts]) for name in parts[0]})

    def robust(self, variable: Variable) -> Robust:
        if variable not in self._robust:
            finest = next(block for block in self.blocks if block.variable is variable)
            self._robust[variable] = Robust.of(_completed(finest), margins=self.definition.margins)
        return self._robust[variable]

    def robust_figures(self, block: Block) -> dict[str, Floats]:
        return self.robust(block.variable).figures(_completed(block))

    @property
    def published(self) -> pd.DataFrame:
        """The table ready to publish. A suppressed cell is blank, and neither its size nor the reason is given."""
        figures = self.figures
        shown = figures[[name for name in _PUBLISHED if name in figures]]
        if self.definition.quality:
            shown = shown.mask(figures["quality"] == SUPPRESS, axis=0).assign(quality=figures["quality"])
        return pd.concat([self.labels, shown], axis=1)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each cell, variable and level, indexed by whichever of those vary."""
        labels = self.labels
        keys = [
            name for place, name in enumerate(labels) if place < len(self.crossings[0].by) or labels[name].nunique() > 1
        ]
        return (
            pd.concat([labels, self.figures], axis=1)
            .set_index(keys or ["variable"], drop=False)
            .rename_axis([None] * max(len(keys), 1))
        )

    @cached_property
    def units(self) -> pd.DataFrame:
        """A row for each row of the frame, with its effect on each cell that it is in, and its conditional bias."""
        return self.unit_table(dict(self.unit_columns()))

    def unit_table(self, columns: dict[str, Any]) -> pd.DataFrame:
        assessed, ids = self.assessed, self.sample.unit_ids
        status = pd.Categorical.from_codes((~assessed).astype(np.int8), pd.Index([ASSESSED, NOT_ASSESSED]))
        table = {"unit_id": ids.array, "row": self.sample.positions + 1, "status": status, "exclusion": self._exclusion}
        return pd.DataFrame(table | columns, index=ids, copy=False)

    @cached_property
    def _exclusion(self) -> "pd.Categorical[str]":
        exclusion = self.variables[0].model.exclusion.copy()
        exclusion[self.assessed] = ""
        return exclusion

    @property
    def row_counts(self) -> dict[str, int]:
        """Count the rows by why they are left out. Those that are not come first, with no reason."""
        reasons = self._exclusion.categories
        return dict(zip(reasons, np.bincount(self._exclusion.codes, minlength=len(reasons)).tolist(), strict=True))

    @cached_property
    def assessed(self) -> np.ndarray:
        """Mark the rows that count in any of the variables."""
        counts = np.zeros(len(self.sample.frame), dtype=bool)
        for model in (model for variable in self.variables for model in variable.model.completed):
            counts[model.rows] = True
        return counts

    def unit_columns(self) -> Iterator[tuple[str, Floats]]:
        for block in self.blocks:
            suffix = self.suffix(block)
            yield from zip(("effect" + suffix, "conditional_bias" + suffix), self._influence(block), strict=True)
        for variable in self.variables if self.definition.robust else ():
            columns, suffix = self.robust(variable).unit_columns(), f":{variable.name}" * (len(self.variables) > 1)
            yield from ((name + suffix, columns[name]) for name in ("winsorised_value", "robust_weight"))

    def _influence(self, block: Block) -> tuple[Floats, Floats]:
        """Return each row's effect on its cell, and its conditional bias."""
        by_unit = _completed(block).by_unit
        return by_unit(lambda part: part.series.effects(part.cells)), by_unit(_conditional_bias)

    def suffix(self, block: Block) -> str:
        """Tell a block's unit columns from the others', as in ":sales:region" for one variable in one margin."""
        parts = [block.variable.name] * (len(self.variables) > 1) + [block.key] * (len(block.variable.series) > 1)
        if block.crossing is not self.crossings[0]:
            parts.append("/".join(block.crossing.by) or ALL)
        return "".join(f":{part}" for part in parts)

    def spread(self, rows: Ints, values: Floats) -> Floats:
        """Give the other rows of the file NaN."""
        result = np.full(len(self.sample.frame), np.nan)
        result[rows] = values
        return result

    def __repr__(self) -> str:
        return self.table.to_string(index=False, max_rows=60)

    def _repr_html_(self) -> str:
        return self.table.to_html(index=False, max_rows=60)


def _completed(block: Block) -> Completed:
    assert isinstance(block.completed, Completed)
    return block.completed


def _conditional_bias(part: Part) -> Floats:
    try:
        joint = part.sample.joint
    except InputError:
        # In a census every sample holds every unit.
        return np.full(len(part.rows), 0.0 if (part.series.weight == 1).all() else np.nan)
    return joint.restrict(part.rows).times_within(part.cells, part.series.scores(part.cells))
