"""A table of estimates, as users see it."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, compact, divide
from ..design.declaration import Design, Names, as_names
from ..design.sample import Sample, bind
from ..design.variance import Cells
from ..errors import InputError, Problems, require_columns
from ..regression.model import ASSESSED, NOT_ASSESSED
from .crossing import ALL, Crossing, crossings
from .definition import Definition, Statistic
from .series import Figures, Series
from .variable import Variable

OWN_COLUMNS = ("variable", "level", "q", *Figures._fields, "cv", "n", "outcome")
_ROUNDING = 1e-10


class CellOutcome(StrEnum):
    """What is degenerate about a cell. The values are stored."""

    EMPTY = "empty"
    ZERO_DENOMINATOR = "zero_denominator"
    ONE_UNIT = "one_unit"
    SINGLE_PSU = "single_psu"
    NO_VARIANCE = "no_variance"


class Block(NamedTuple):
    """One series in one crossing, and the table's first row for it."""

    variable: Variable
    key: str | float | None
    series: Series
    crossing: Crossing
    cells: Cells
    start: int

    @property
    def lines(self) -> slice:
        return slice(self.start, self.start + len(self.crossing.labels))

    def words(self, cell: int) -> str:
        """Name a cell, as in "the total of sales where region is North"."""
        return self.variable.words(self.key) + self.crossing.where(cell)


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """The result of `estimate`. The public attributes are `table` and `units`."""

    definition: Definition
    sample: Sample
    variables: list[Variable]
    crossings: list[Crossing]

    @classmethod
    def of(cls, definition: Definition, sample: Sample) -> "Estimate":
        by = as_names(definition.by)
        names = definition.variables(sample.frame.columns, sample.reserved)
        require_columns([*names, *by, *as_names(definition.per)], sample.frame.columns)
        problems, variables = Problems(), [Variable.of(definition, name, sample) for name in names]
        for variable in variables:
            with problems.collect():
                _ = variable.series
        problems.raise_any()
        return cls(definition, sample, variables, crossings(sample.frame, by, margins=definition.margins))

    @cached_property
    def blocks(self) -> list[Block]:
        blocks, start = [], 0
        for variable in self.variables:
            cells = [crossing.cells(variable.model.rows) for crossing in self.crossings]
            for key, series in variable.series.items():
                for crossing, own in zip(self.crossings, cells, strict=True):
                    blocks.append(Block(variable, key, series, crossing, own, start))
                    start += len(crossing.labels)
        return blocks

    @cached_property
    def labels(self) -> pd.DataFrame:
        """What each line of the table is: its cell, its variable, and its level or share."""
        by, key = as_names(self.definition.by), {"proportion": "level", "quantile": "q"}.get(self.definition.statistic)
        names = {name: f"{name}_" if name in OWN_COLUMNS else name for name in by}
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
        parts = [_figures(block, self.sample) for block in self.blocks]
        return pd.DataFrame({name: np.concatenate([part[name][:-1] for part in parts]) for name in parts[0]})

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
        exclusion = self.variables[0].model.exclusion.copy()
        exclusion[assessed] = ""
        table = {"unit_id": ids.array, "row": np.arange(1, len(ids) + 1), "status": status, "exclusion": exclusion}
        return pd.DataFrame(table | columns, index=ids, copy=False)

    @cached_property
    def assessed(self) -> np.ndarray:
        """Mark the rows that count in any of the variables."""
        marks = np.zeros(len(self.sample.frame), dtype=bool)
        for variable in self.variables:
            marks[variable.model.rows] = True
        return marks

    def unit_columns(self) -> Iterator[tuple[str, Floats]]:
        try:
            joint = self.sample.joint
        except InputError:
            joint = None
        for block in self.blocks:
            rows, series, cells = block.variable.model.rows, block.series, block.cells
            inside, suffix = cells.of < cells.count - 1, self.suffix(block)
            # In a census every sample holds every unit.
            bias = np.full(len(rows), 0.0 if (self.sample.weight[rows] == 1).all() else np.nan)
            if joint is not None and len(rows):
                bias = joint.restrict(rows).times_within(cells, series.scores(cells))
            for name, values in (("effect", series.effects(cells)), ("conditional_bias", bias)):
                yield name + suffix, self.spread(rows[inside], values[inside])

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


def _figures(block: Block, sample: Sample) -> dict[str, Any]:
    """Within one PSU there is no spread to measure. A total's error is still that of whether the PSU was drawn."""
    series, cells, rows = block.series, block.cells, block.variable.model.rows
    n = psus = cells.sizes
    figures = series.figures(cells) if len(rows) else Figures(*np.full((4, cells.count), np.nan))
    if sample.psu is not None:
        psus = np.bincount(compact(sample.psu[rows] * cells.count + cells.of)[1] % cells.count, minlength=cells.count)
    estimate, error = figures[:2]
    unmeasured = (psus == 1) & ((series.statistic != "total") | ~(error > _ROUNDING * np.abs(estimate)))
    if sample.has_later_stages:
        unmeasured &= (n == 1) | ~(error > _ROUNDING * np.abs(estimate))
    kinds = {
        CellOutcome.EMPTY: n == 0,
        CellOutcome.ZERO_DENOMINATOR: np.isnan(estimate),
        CellOutcome.ONE_UNIT: n == 1,
        CellOutcome.SINGLE_PSU: psus == 1,
        CellOutcome.NO_VARIANCE: np.isnan(error),
    }
    blanked = {name: np.where(unmeasured, np.nan, getattr(figures, name)) for name in Figures._fields[1:]}
    cv = np.where(estimate != 0, divide(blanked["std_error"], estimate), np.nan)
    outcome = np.select(list(kinds.values()), [kind.value for kind in kinds], "")
    return {"estimate": estimate, **blanked, "cv": cv, "n": n, "outcome": outcome}


def estimate(
    statistic: Statistic,
    frame: pd.DataFrame,
    design: Design | None = None,
    *,
    of: Names,
    by: Names | None = None,
    per: str | None = None,
    q: float | tuple[float, ...] | list[float] | None = None,
    domain: str | None = None,
    margins: bool = False,
) -> Estimate:
    """Estimate a statistic in every cell of a crossing. Each cell is a domain of the one design.

    Args:
        statistic: "total", "mean", "proportion", "ratio" or "quantile".
        frame: One row a unit. It is never changed.
        design: The sample design. Without one, all weights are 1.
        of: A column, a list of columns, or a pattern of names. Each uses the rows where it is not blank.
        by: The column or columns whose values make the cells.
        per: A ratio's denominator.
        q: A quantile's share, or several.
        domain: A condition that selects a subpopulation.
        margins: Whether to add the cells of every subset of `by`, labelled "(all)".

    Raises:
        InputError: If the data, the design or the table is refused.

    Example:
        >>> frame = pd.DataFrame({"y": [1, 2, 6, 3], "w": [2, 1, 1, 4], "g": ["a", "a", "b", "b"]})
        >>> estimate("total", frame, Design(weight="w"), of="y", by="g").table["estimate"].to_dict()
        {'a': 4.0, 'b': 18.0}
    """
    shares = tuple(q) if isinstance(q, list) else q
    definition = Definition(
        statistic=statistic,
        of=of if isinstance(of, str) else tuple(of),
        by=as_names(by),
        per=per,
        q=shares,
        domain=domain,
        margins=margins,
    )
    result = Estimate.of(definition, bind(design or Design(), frame, [domain]))
    for doubt in result.variables[0].model.cautions(as_names(by)):
        warnings.warn(doubt.message, stacklevel=2)
    return result
