"""A figure's own past: what today's table or model gives on the files of the released waves."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import combinations
from typing import cast

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..columns import as_numbers, is_number
from ..design.declaration import as_names
from ..design.sample import Sample
from ..errors import SurvdiagError
from ..formulas.formula import parse_formula, with_offset
from ..formulas.values import factor_numbers
from ..gate.columns import By
from ..gate.finding import NO_UNITS
from ..gate.targets.contrasts import Contrasts, coefficient_name
from ..gate.targets.table import crossing_of
from ..gate.versions import Version
from ..gate.waves import Wave
from ..partitioned.design.sample import PartitionedSample
from ..partitioned.models.recipe import Recipe
from ..partitioned.models.target import PartitionedModel
from ..partitioned.tables.layout import Layout, Place
from ..partitioned.tables.passes import measure
from ..regression.families import FamilyName
from ..regression.fitting import estimate
from ..regression.model import Model, specify
from ..store.history import file_of
from ..store.runs import StoredRun
from ..store.summary import ModelIdentity
from ..tables.crossing import Crossing
from ..tables.definition import Definition
from ..tables.variable import Key, Variable

_MOST_WAVES = 8
# Beyond the waves that the gate has opened anyway, only so many rows are read for a picture.
_MOST_ROWS = 500_000
_DOING = "drawing a figure's past"


@dataclass(frozen=True, eq=False)
class Past:
    """`runs` are those of the wave's released waves, and `parts` its tables and models by name."""

    wave: Wave
    runs: Sequence[StoredRun]
    parts: Mapping[str, Definition | ModelIdentity]
    _models: dict[tuple[str, Version], "_ModelFigures"] = field(default_factory=dict)

    @cached_property
    def _files(self) -> list[tuple[str, Version]]:
        files, room = [], _MOST_ROWS // self.wave.sample.size
        for age, (released, run) in enumerate(zip(self.wave.released[::-1], self.runs[::-1], strict=False)):
            file = released.file
            if age >= _MOST_WAVES or (file is None and age >= room):
                break
            with suppress(SurvdiagError):
                files.append((released.name, file or file_of(run, self.wave.sample)))
        return files[::-1]

    def of(self, part: str, name: str) -> list[tuple[str, float]]:
        """Return a figure in each recent wave, oldest first. It is NaN where a run did not keep its columns."""
        return [(wave, self._figure(part, name, file)) for wave, file in self._files]

    def now(self, part: str, name: str) -> float:
        return self._figure(part, name, self.wave.file)

    def _figure(self, part: str, name: str, file: Version) -> float:
        """A model is fitted only for a figure that is not its outcome's, and once."""
        about = self.parts[part]
        try:
            if isinstance(about, Definition):
                return _of_table(about, name, file)
            if (part, file) not in self._models:
                self._models[part, file] = _ModelFigures(about, file)
            figures = self._models[part, file]
            return figures.of_outcome[name] if name in figures.of_outcome else figures.of_fit.get(name, np.nan)
        except SurvdiagError:
            return np.nan


def _of_table(table: Definition, name: str, file: Version) -> float:
    columns = [column for column in as_names(table.by) if column in file.sample.frame and column in name]
    for column in (column for column in table.named_columns if column in name):
        variable = Variable.of(table, column, file.sample)
        for key in (key for key in variable.series if name.startswith(variable.words(key))):
            for by in (by for size in range(len(columns) + 1) for by in combinations(columns, size)):
                crossing, estimates = _in_cells(variable, key, by, file)
                where = name.removeprefix(variable.words(key))
                for cell in (cell for cell in range(len(crossing.labels)) if crossing.where(cell) == where):
                    return float(estimates()[cell])
    return np.nan


def _in_cells(variable: Variable, key: Key, by: By, file: Version) -> tuple[Crossing, Callable[[], Floats]]:
    """Return a crossing, and a function that estimates a series in it."""
    if not isinstance(sample := file.sample, PartitionedSample):
        return (crossing := crossing_of(file, by)), lambda: variable.completed(key, crossing).estimates
    layout, place = Layout.of(variable.definition, [variable.name], [by], sample), Place(variable.name, key, by)
    measured = partial(measure, sample, layout.parts, _DOING, variances=False, makeup=False)
    return layout.crossings[by], lambda: measured()[place].estimates


@dataclass(frozen=True, eq=False)
class _ModelFigures:
    """The figures of a model in one file, by name. One that cannot be fitted still has its outcome's."""

    about: ModelIdentity
    file: Version

    @cached_property
    def _model(self) -> Model | None:
        about, sample, family = self.about, self.file.sample, cast(FamilyName, self.about.family)
        if about.by and about.by not in sample.frame:
            return None
        formula, group = with_offset(about.formula, about.offset), (about.by, about.group or "") if about.by else None
        if isinstance(sample, PartitionedSample):
            recipe = Recipe(parse_formula(formula), about.domain, about.variance, family, group)
            return PartitionedModel.of(sample, recipe)
        rows = self.file.groups(about.by).get(about.group or "", NO_UNITS) if about.by else None
        return specify(formula, sample, about.domain, about.variance, rows, family, group)

    @cached_property
    def of_outcome(self) -> dict[str, float]:
        if isinstance(model := self._model, PartitionedModel):
            each = [model.passes.gather(partial(_totals_in, model.recipe), _DOING)]
        else:
            each = [_totals(own) for own in model.completed] if model else []
        if not each or not all(weight for weight, _ in each):
            return {}
        means = pd.DataFrame({name: total / weight for name, total in own.items()} for weight, own in each).mean()
        totals = pd.DataFrame(own for _, own in each).mean()
        figures = pd.concat([means.add_prefix("the mean of "), totals.add_prefix("the total of ")])
        return {str(name): float(value) for name, value in figures.items()}

    @cached_property
    def of_fit(self) -> dict[str, float]:
        with suppress(SurvdiagError):
            if (model := self._model) and self.of_outcome:
                fit = model.estimate() if isinstance(model, PartitionedModel) else estimate(model)
                watched, beta = Contrasts.of(fit, ()), fit.pooled.beta
                of_terms = {coefficient_name(fit, term): value for term, value in enumerate(beta.tolist())}
                return of_terms | dict(zip(watched.names, (watched.matrix @ beta).tolist(), strict=True))
        return {}


def _totals_in(recipe: Recipe, part: Sample) -> tuple[float, dict[str, float]]:
    return _totals(recipe.model(part))


def _totals(model: Model) -> tuple[float, dict[str, float]]:
    """Return the total of the weights, and those of the outcome and of the columns that it is made from."""
    if not len(model.rows):
        return 0.0, {}
    outcome = model.formula.outcome
    values = {
        name: as_numbers(model.variables[name]) for name in outcome.value.uses if is_number(model.variables[name])
    }
    values[outcome.value.column or outcome.name] = factor_numbers(outcome, model.variables, model.rows)
    return float(model.weight.sum()), {name: float(model.weight @ own) for name, own in values.items()}
