"""What the checks of one model may look at."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints
from ..dates import as_amounts
from ..errors import SurvdiagError
from ..regression.fitting import Fit, estimate
from ..regression.model import groups_of, specify
from .impact import Impacts, Refits
from .measures.codes import missing_codes, top_codes
from .measures.scores import (
    distance_scores,
    ratio_scores,
    residual_scores,
    robust_residuals,
    size_scores,
    weight_score,
    weighted_scores,
)
from .measures.separation import CLEAR, IN_A_DOMAIN, Score, Standard
from .rules import GateRules
from .waves import Wave


@dataclass(frozen=True)
class ByGroup:
    """One of the `count` values of the column `by`, each of which has a fit of its own."""

    by: str
    label: str
    count: int


@dataclass(frozen=True, eq=False)
class Inquiry:
    """A fit within its wave, and the rules with only the terms that it has. Arrays run over the fit's units."""

    fit: Fit
    wave: Wave
    rules: GateRules
    seed: int
    group: ByGroup | None = None

    @property
    def rows(self) -> Ints:
        return self.fit.model.rows

    @property
    def models(self) -> int:
        """The number of fits over which a test's level is shared."""
        return self.group.count if self.group else 1

    @property
    def standard(self) -> Standard:
        """What it takes to stand clearly apart."""
        return IN_A_DOMAIN.shared_by(self.models) if self.group else CLEAR

    @cached_property
    def refits(self) -> Refits:
        return Refits(self.fit, self.rules)

    @property
    def impacts(self) -> Impacts:
        return self.refits

    @cached_property
    def numbers(self) -> dict[str, Floats]:
        """The file's columns that enter the model as numbers, the outcome's first."""
        formula = self.fit.model.formula
        bare = [factor.value.column for factor, _ in self.fit.predictors.values() if factor.value.column]
        names = dict.fromkeys([*formula.number_columns, *bare])
        return {name: as_amounts(self.fit.model.variables[name]) for name in names}

    @cached_property
    def outcome(self) -> str | None:
        """The column that the outcome is made from, if it is one column of numbers."""
        uses = list(self.fit.model.formula.outcome.value.uses)
        return uses[0] if len(uses) == 1 and uses[0] in self.numbers else None

    @property
    def outcome_name(self) -> str:
        return self.fit.model.formula.outcome.name

    @property
    def rarity(self) -> Floats:
        """Minus the logarithm of the share of each unit's answer, if the outcome has over two levels. Else zero."""
        return np.zeros(self.fit.n)

    @cached_property
    def declared(self) -> dict[str, Bools]:
        """For each column, the units whose value is a top code or is declared legitimate."""
        rules = self.rules
        return {name: np.isin(values, rules.declared_values(name)) for name, values in self.numbers.items()}

    @cached_property
    def codes(self) -> dict[str, list[float]]:
        """For each column, the values that look like an undeclared missing-value code."""
        return {name: missing_codes(values[~self.declared[name]]) for name, values in self.numbers.items()}

    @cached_property
    def ceilings(self) -> dict[str, list[float]]:
        """For each column, the value that looks like an undeclared top code, if there is one."""
        return {
            name: top_codes(values[~self.declared[name] & ~np.isin(values, self.codes[name])])
            for name, values in self.numbers.items()
        }

    @cached_property
    def set_apart(self) -> dict[str, Bools]:
        """The units that hold a code of any kind, by column. They would distort every score of that column."""
        marks = {
            name: self.declared[name] | np.isin(values, [*self.codes[name], *self.ceilings[name]])
            for name, values in self.numbers.items()
        }
        return {name: marked for name, marked in marks.items() if marked.any()}

    @cached_property
    def screen(self) -> Fit:
        """The linear fit in which units are scored. For a Poisson model it is that of the rates."""
        fit, response = self.fit, self.fit.response
        if response is None:
            return fit
        rate = response.y * np.exp(response.offset.mean() - response.offset) if fit.family == "poisson" else response.y
        return replace(fit, y=rate, relative_variance=np.ones(fit.n), response=None)

    @cached_property
    def residual(self) -> Floats:
        if self.fit.family == "binomial":
            return self.fit.observed - self.fit.fitted
        return robust_residuals(self.screen, self.set_apart, self.seed)

    @property
    def stratum(self) -> Ints:
        return self.fit.sample.stratum[self.rows]

    @cached_property
    def typical_weight(self) -> Floats:
        """The median weight of each unit's stratum."""
        return pd.Series(self.fit.weight).groupby(self.stratum).transform("median").to_numpy()

    def measured(self, values: Floats, columns: Sequence[str]) -> Floats:
        """Blank the values that are made from a code."""
        marks = [self.set_apart[name] for name in columns if name in self.set_apart]
        return np.where(np.any(marks, axis=0), np.nan, values) if marks else values

    def scores(self) -> Iterator[Score]:
        """Yield every score, those of single columns first."""
        fit, outcome = self.screen, self.fit.model.formula.outcome
        # A rare event lies far from any fit, and is no error.
        measured = fit.family != "binomial"
        amounts = {name: self.measured(values, [name]) for name, values in self.numbers.items()}
        outcomes = self.measured(fit.y, list(outcome.value.uses))
        if measured:
            yield from distance_scores(outcome.name, self.outcome, outcomes)
        else:
            amounts = {name: values for name, values in amounts.items() if name not in outcome.value.uses}
        # Predictors are scored as the file holds them, so that the way they are coded plays no part.
        for name in (name for name in amounts if name not in outcome.value.uses):
            yield from distance_scores(name, name, amounts[name])
        for name, values in amounts.items():
            yield from size_scores(name, values)
        yield weight_score(fit.weight, self.typical_weight)
        if measured:
            yield from residual_scores(fit, self.residual)
            yield from weighted_scores(outcome.name, outcomes, fit.weight, self.stratum)
        if measured and self.outcome:
            amounts |= {name: self.wave.numbers(name, self.rows) for name in self.sizes if name not in amounts}
            own = amounts.pop(self.outcome)
            for name, sizes in amounts.items():
                yield from ratio_scores(self.outcome, own, name, sizes)

    @property
    def sizes(self) -> list[str]:
        """The measures of size that the rules name. An earlier wave may lack some."""
        return [name for name in self.rules.sizes if name in self.fit.sample.frame]

    @cached_property
    def before(self) -> "Inquiry | None":
        """The same model on the last released wave, if it can be fitted there."""
        earlier, model = self.wave.before, self.fit.model
        if earlier is None:
            return None
        sample = earlier.sample
        try:
            rows = groups_of(sample, self.group.by).get(self.group.label, self.rows[:0]) if self.group else None
            fit = estimate(specify(model.formula.text, sample, model.domain, model.variance_column, rows, model.family))
        except SurvdiagError:
            return None
        return Inquiry(fit, earlier, self.rules, self.seed, self.group) if fit.has_events else None
