"""One column of a table: the rows that it uses, and its series."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..columns import as_codes
from ..design.declaration import as_names
from ..design.sample import Sample
from ..errors import refuse
from ..formulas.formula import as_literal, quoted
from ..formulas.values import factor_numbers
from ..regression.model import Model, specify
from .completed import Completed, Part
from .crossing import Crossing
from .definition import Definition
from .series import Series

MOST_LEVELS = 100
Key = str | float | None
"""Tells a variable's series apart: a proportion's level, a quantile's share, or else None."""


@dataclass(frozen=True, eq=False)
class Variable:
    """`model` chooses the complete rows of the domain, as it does for a regression."""

    definition: Definition
    name: str
    model: Model

    @classmethod
    def of(cls, definition: Definition, name: str, sample: Sample) -> "Variable":
        if sample.imputations:
            sample.imputations.require_filled(as_names(definition.by))
        return cls(definition, name, specify(formula_of(definition, name), sample, definition.domain))

    def completed(self, key: Key, crossing: Crossing) -> Completed:
        """Return one series in a crossing's cells, in every imputation."""
        return Completed(
            tuple(
                Part(series[key], crossing.cells(model.rows, place), model.rows, model.sample)
                for place, (model, series) in enumerate(zip(self.model.completed, self.in_each, strict=True))
            )
        )

    def whole(self, key: Key) -> Completed:
        """Return one series with its whole domain as the first cell."""
        return self.completed(key, Crossing.of(self.model.sample.frame, ()))

    @cached_property
    def in_each(self) -> list[dict[Key, Series]]:
        """The series of each imputation."""
        imputations = self.model.sample.imputations
        return list(imputations.each(self._series, self.model.imputed)) if imputations else [self.series]

    @cached_property
    def _coded(self) -> tuple[Ints, list[str]]:
        return self.model.sample.cells((self.name,))

    @cached_property
    def _levels(self) -> list[str]:
        sample = self.model.sample
        columns = [each.frame[self.name] for each in sample.completed] if sample.varies(self.name) else []
        every = pd.concat([sample.frame[self.name], *columns]).drop_duplicates() if columns else None
        levels = (self._coded if every is None else as_codes(every))[1]
        if len(levels) > MOST_LEVELS:
            cause = f"it has {len(levels):,} levels, and a proportion may have {MOST_LEVELS}"
            raise refuse(cause, "Group its values, or estimate its mean.", self.name)
        return levels

    @cached_property
    def series(self) -> dict[Key, Series]:
        return self._series(self.model)

    def _series(self, model: Model) -> dict[Key, Series]:
        definition, sample, rows = self.definition, model.sample, model.rows
        estimator = sample.estimator if len(rows) == len(sample.frame) else sample.estimator.restrict(rows)
        ones, weight = np.ones(len(rows)), sample.weight[rows]

        def series(y: Floats, x: Floats = ones, q: float = np.nan) -> Series:
            return Series(definition.statistic, y, x, weight, estimator, q)

        if definition.statistic == "proportion":
            codes, levels = self._coded if model is self.model else sample.cells((self.name,))
            held, own = codes[rows], {level: code for code, level in enumerate(levels)}
            return {level: series(1.0 * (held == own.get(level, len(own)))) for level in self._levels or [""]}
        formula, whole = model.formula, len(sample.weight) == sample.size
        y, *per = (factor_numbers(f, model.variables, rows, whole=whole) for f in (formula.outcome, *formula.factors))
        return {q: series(y, q=q) for q in definition.shares} or {None: series(y, per[0]) if per else series(y)}

    def words(self, key: Key) -> str:
        """Name one series, as in "the total of sales"."""
        match self.definition.statistic:
            case "proportion":
                return f"the share of {self.name} = {key}"
            case "ratio":
                return f"the ratio of {self.name} to {self.definition.per}"
            case "quantile":
                return f"the median of {self.name}" if key == 0.5 else f"the {key:g} quantile of {self.name}"
        return f"the {self.definition.statistic} of {self.name}"


def formula_of(definition: Definition, name: str) -> str:
    """Write a formula that uses a table's columns as the table does: as numbers, or for a proportion as levels."""
    if definition.statistic == "proportion":
        return f"I({quoted(name)} == {as_literal('')}) ~ 1"
    return f"{quoted(name)} ~ {f'0 + I({quoted(definition.per)})' if definition.per else 1}"
