"""One variable of a table, in the form that the checks look at."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from ...arrays import Floats
from ...columns import as_codes, as_numbers, has_few_values, is_number
from ...design.declaration import as_names
from ...design.variance import Cells
from ...errors import SurvdiagError
from ...regression.fitting import Fit
from ...tables.crossing import Crossing
from ...tables.estimation import Block
from ...tables.variable import Variable
from ..inquiry import Inquiry
from ..measures.scores import distance_scores, weight_score, weighted_scores
from ..measures.separation import CLEAR, IN_A_DOMAIN, Score, Standard, recording_step
from ..rules import GateRules
from ..waves import Wave
from .contamination import ERROR_RATE, FEWEST_UNITS, Expectation, expectation, odds_from_change
from .impact import CellImpacts

_NEAR = 0.05


@dataclass(frozen=True, eq=False, kw_only=True)
class TableInquiry(Inquiry):
    """Its `fit` is the variable's mean, which carries the rows and the design. Impacts are measured in `blocks`."""

    variable: Variable
    crossing: Crossing
    blocks: Sequence[Block]

    @classmethod
    def of(
        cls, variable: Variable, crossing: Crossing, blocks: Sequence[Block], wave: Wave, rules: GateRules
    ) -> "TableInquiry":
        series = max(variable.series.values(), key=lambda series: series.weight @ series.y)
        ones, model = np.ones(len(series.y)), variable.model
        fit = Fit(
            ones[:, np.newaxis], series.y, series.weight, ones, series.estimator, False, model, ("Intercept",), {}, ()
        )
        return cls(fit, wave, rules, 0, variable=variable, crossing=crossing, blocks=blocks)

    @property
    def outcome_name(self) -> str:
        return self.variable.name

    @property
    def rarity(self) -> Floats:
        levels = [series.y for series in self.variable.series.values()]
        if self.variable.definition.statistic != "proportion" or len(levels) <= 2:
            return super().rarity
        return np.asarray(-np.log(sum(y * y.mean() for y in levels)))

    @property
    def models(self) -> int:
        return max(len(self.wave.columns.numbers), 1)

    @property
    def standard(self) -> Standard:
        """Any tail moves some small cell, so among cells it takes more to stand apart."""
        return (IN_A_DOMAIN if self.crossing.by else CLEAR).shared_by(self.models)

    @cached_property
    def impacts(self) -> CellImpacts:
        return CellImpacts(self.blocks, self.fit.sample.certain[self.rows], self.rules)

    @property
    def sizes(self) -> list[str]:
        frame = self.fit.sample.frame
        names = dict.fromkeys([*super().sizes, *as_names(self.variable.definition.predictors)])
        return [name for name in names if name in frame and is_number(frame[name]) and name != self.variable.name]

    @cached_property
    def expectation(self) -> Expectation:
        """A level has no expected value, so each unit of a proportion is as likely to be wrong as any other."""
        if self.outcome is None:
            unknown, alike = np.full(self.fit.n, np.nan), np.full(self.fit.n, ERROR_RATE)
            return Expectation(unknown, alike, np.ones(self.fit.n), False, alike, unknown)
        frame, definition = self.fit.sample.frame, self.variable.definition
        numbers = list(dict.fromkeys([*as_names(definition.per), *self.sizes]))
        words = [name for name in as_names(definition.predictors) if name in frame and not is_number(frame[name])]
        factors = [
            Cells(codes[self.rows] + 1, len(levels) + 1) for codes, levels in (as_codes(frame[n]) for n in words)
        ]
        if self.stratum.any():
            factors.append(Cells(self.stratum, int(self.stratum.max()) + 1))
        found = expectation(
            self.fit.y,
            self.crossing.cells(self.rows),
            [self.wave.numbers(name, self.rows) for name in numbers],
            factors,
            list(self._last_values(numbers)),
            self._odds_of_others(),
        )
        found.probability[self.declared[self.outcome]] = found.outlying[self.declared[self.outcome]] = 0
        return found

    def _odds_of_others(self) -> Floats | float:
        wave, odds = self.wave, []
        for name, movement in wave.linkage.movements.items():
            if name != self.variable.name:
                if (key := ("odds", name)) not in wave.cache:
                    wave.cache[key] = odds_from_change(movement.change, movement.earlier)
                odds.append(cast(Floats, wave.cache[key])[self.rows])
        return np.mean(odds, axis=0) if odds else 1.0

    def _last_values(self, predictors: Sequence[str]) -> Iterator[Floats]:
        """Yield the variable's own last values, if its units are linked, and then those of the predictors."""
        last, movement = self.wave.last, self.wave.linkage.movements.get(self.variable.name)
        if movement is None:
            return
        yield movement.earlier[self.rows]
        if last is not None and movement.released:
            places = last.values.index.get_indexer(self.fit.unit_ids)
            for name in (name for name in predictors if name in last.values and is_number(last.values[name])):
                yield np.where(places >= 0, as_numbers(last.values[name])[places], np.nan)

    @cached_property
    def residual(self) -> Floats:
        y, cells = self.fit.y, self.crossing.cells(self.rows)
        if self.outcome is None or has_few_values(y):
            return y - (cells.sums(y) / np.maximum(cells.sizes, 1))[cells.of]
        found = self.expectation
        gap = (y - found.expected) / (np.where(found.expected > 0, found.expected, 1) if found.in_logs else 1)
        return self.measured(gap * found.tightness, [self.outcome])

    def scores(self) -> Iterator[Score]:
        """A value is scored against what was expected of it, so that a cell of large units is no finding."""
        yield weight_score(self.fit.weight, self.typical_weight)
        if (name := self.outcome) is None:
            return
        values, found = self.measured(self.fit.y, [name]), self.expectation
        if has_few_values(values):
            yield from distance_scores(name, name, values)
            return
        step = recording_step(values[~np.isnan(values)])
        if not found.in_logs:
            above = (values - found.expected) * found.tightness
            sides, least = ((above, step), (-above, step)), _NEAR * np.nanmedian(np.abs(values))
        else:
            if (values < 0).any():
                yield Score(f"very low {name}", name, np.nanmedian(values) - values, step, faint=False)
            # Adding three steps keeps the ratio of two small counts modest.
            base, power = np.abs(found.expected) + 3 * step, np.minimum(found.tightness, 2)
            ratio, coarseness = np.where(values > 0, values + 3 * step, np.nan) / base, step / np.median(base)
            sides, least = ((ratio**power - 1, coarseness), (ratio**-power - 1, coarseness)), _NEAR
        for side, (distance, grain) in zip(("above", "below"), sides, strict=True):
            # Where nearly every value is just as expected, a stray one still needs others to stand apart from.
            if (distance > least).sum() < FEWEST_UNITS and (np.abs(distance) <= least).mean() > 0.5:
                distance = np.maximum(distance, least)
            yield Score(f"{name} far {side} what was expected", name, distance, grain, faint=False)
        yield from weighted_scores(name, values, self.fit.weight, self.stratum)

    @cached_property
    def before(self) -> "TableInquiry | None":
        earlier = self.wave.before
        if earlier is None or not set(self.crossing.by) <= set(earlier.sample.frame.columns):
            return None
        try:
            variable = Variable.of(self.variable.definition, self.variable.name, earlier.sample)
            crossing = Crossing.of(earlier.sample.frame, self.crossing.by)
            return TableInquiry.of(variable, crossing, (), earlier, self.rules) if len(variable.model.rows) else None
        except SurvdiagError:
            return None
