"""A model as a target: its contrasts, and the mean of its outcome. Every harm is an exact refit."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...arrays import Floats, row_dots
from ...columns import as_numbers, is_number
from ...design.rubin import Combined
from ...design.variance import Cells
from ...formulas.values import factor_numbers
from ...regression.fitting import Fit, estimate
from ...regression.model import Model, specify
from ...regression.outcomes import NotAssessedError
from ...tables.completed import Completed, Estimated, Part
from ...tables.definition import Statistic
from ...tables.series import Series
from ..columns import Published
from ..finding import NO_UNITS
from ..harm import Harm
from ..policy import share_of_a_figure
from ..rules import GateRules
from ..versions import Version, Where
from .contrasts import Contrasts, involving
from .target import Figures, largest_first


class ByGroup(NamedTuple):
    """One value of the column `by`, which has a fit of its own."""

    by: str
    label: str


class Sound(NamedTuple):
    """The figures of a version without the fault. With no fit, there are only its outcome's."""

    of_outcome: dict[str, Figures]
    fit: Fit | None


@dataclass(frozen=True, eq=False)
class ModelTarget:
    """`rules` hold only the terms that it has. `stands_alone` says that there are no tables, so a total is implied."""

    model: Model
    fit: Fit | None
    rules: GateRules
    group: ByGroup | None = None
    stands_alone: bool = True
    _known: WeakKeyDictionary[Version, Sound] = field(default_factory=WeakKeyDictionary)

    @cached_property
    def columns(self) -> list[str]:
        item = Published(self.model.formula, (self.group.by,) if self.group else (), self.model.domain)
        return [*item.formula.columns, *item.selectors]

    @property
    def rows_in(self) -> Where | None:
        listed = self.model.listed
        return None if len(listed) == self.model.sample.size else lambda _: listed

    def harm(self, faulty: Version, sound: Version, column: str, since: Where | None) -> Harm:
        known, model = self._sound(sound), self._model(faulty)
        # Between two waves the outcome and the other terms move for reasons of their own: no harm of a predictor's.
        if since is not None and column in model.formula.columns and column not in model.formula.outcome.value.uses:
            known = known._replace(of_outcome={})
        series = self._series(model, variances=False) if known.of_outcome else {}
        outcome = {name: own.estimates for name, own in series.items()}
        return self._compared(known, outcome, known.fit and self._fit(model), column, since)

    def _compared(
        self,
        sound: Sound,
        outcome: Mapping[str, Floats],
        bad: Fit | None,
        column: str,
        since: Where | None,
        *,
        by_either: bool = True,
    ) -> Harm:
        """Compare with the faulty version's `outcome` and fit. `by_either` lets its standard errors serve too."""
        changes, good = [], sound.fit
        for name, figures in sound.of_outcome.items():
            before = outcome.get(name, np.zeros(1))
            changes += figures.changes(before, self.rules, None if since is None else np.ones(1, dtype=bool))
        if good is None or bad is None:
            return Harm(largest_first(changes))
        # A term that only one of the fits has is not compared.
        theirs = dict(zip(bad.terms, bad.pooled.beta, strict=True))
        beta = np.array([theirs.get(term, own) for term, own in zip(good.terms, good.pooled.beta, strict=True)])
        watched = Contrasts.of(good, self.rules.terms)
        terms = [term for term, chosen in zip(good.terms, watched.terms, strict=True) if chosen]
        contrasts, coding = self._figures(good, watched.names, watched.matrix), np.eye(good.p)[watched.terms]
        if by_either and since is None and bad.terms == good.terms:
            # Another wrong predictor can widen the sound fit's errors, and the published ones are the faulty fit's.
            published = self._figures(bad, watched.names, watched.matrix)
            contrasts = replace(contrasts, length=np.minimum(contrasts.length, published.length))
        found = [
            figures.changes(matrix @ beta, self.rules, None if since is None else involving(good, matrix, column))
            for figures, matrix in ((contrasts, watched.matrix), (self._figures(good, terms, coding), coding))
        ]
        return Harm(largest_first([*changes, *found[0]]), next(iter(found[1]), None))

    def _model(self, version: Version) -> Model:
        own = self.model
        if version.sample is own.sample:
            return own
        rows = version.groups(self.group.by).get(self.group.label, NO_UNITS) if self.group else None
        variance = own.variance_column
        return specify(own.formula.text, version.sample, own.domain, variance, rows, own.family, self.group)

    def _fit(self, model: Model) -> Fit | None:
        if model is self.model or self.fit is None:
            return self.fit
        try:
            return self._estimate(model)
        except NotAssessedError:
            return None

    def _estimate(self, model: Model) -> Fit:
        return estimate(model)

    def _is_census(self, fit: Fit) -> bool:
        return bool(fit.sample.certain[fit.model.rows].all())

    def _sound(self, version: Version) -> Sound:
        if version in self._known:
            return self._known[version]
        model = self._model(version)
        by_terms_alone = self.rules.terms and self.fit is not None
        series = {} if by_terms_alone else self._series(model, variances=True)
        of_outcome = {name: Figures.of_completed([name].__getitem__, own, self.rules) for name, own in series.items()}
        return self._known.setdefault(version, Sound(of_outcome, self._fit(model)))

    def _series(self, model: Model, *, variances: bool) -> Mapping[str, Estimated]:
        """In memory the `variances` are worked out only if they are read."""
        if not len(model.rows):
            return {}
        each = [outcome_series(own, with_total=self.stands_alone) for own in model.completed]
        return {name: Completed(tuple(parts[name] for parts in each)) for name in each[0]}

    def _figures(self, fit: Fit, names: list[str], matrix: Floats) -> Figures:
        values, variances = zip(*((matrix @ own.beta, _variances(own, matrix)) for own in fit.completed), strict=True)
        combined = Combined.of(values, variances)
        value, error = combined.estimate, combined.std_error
        floor, count = share_of_a_figure(self.rules) * np.abs(value) * self._is_census(fit), len(names)
        size = np.abs(value) + error
        return Figures(
            names.__getitem__,
            value,
            np.maximum(error, floor),
            floor > error,
            size,
            np.full(count, fit.n),
            np.ones(count, dtype=bool),
        )


def outcome_series(model: Model, *, with_total: bool) -> dict[str, Part]:
    """The outcome's mean is estimated as a table would, so that it gets the same verdict either way."""
    outcome, estimator = model.formula.outcome, model.sample.estimator.restrict(model.rows)
    values = factor_numbers(outcome, model.variables, model.rows)
    wanted: list[tuple[Statistic, str, Floats]] = [("mean", outcome.value.column or outcome.name, values)]
    if with_total:
        name, *others = outcome.value.uses
        plain = others or model.family == "binomial" or not is_number(model.variables[name])
        name, values = wanted[0][1:] if plain else (name, as_numbers(model.variables[name]))
        wanted += [("mean", name, values), ("total", name, values)]
    where = Cells(np.zeros(len(model.rows), dtype=np.intp), 1), model.rows, model.sample
    return {
        f"the {statistic} of {name}": Part(Series(statistic, y, np.ones(len(y)), model.weight, estimator), *where)
        for statistic, name, y in wanted
    }


def _variances(fit: Fit, matrix: Floats) -> Floats:
    """A sandwich from a few residuals is often near zero by chance, so the model's variance is a floor."""
    directions, covariances = matrix @ fit.whitener, (fit.basis_covariance.matrix, fit.model_basis_covariance)
    return np.asarray(np.maximum(*(np.maximum(row_dots(directions @ c, directions), 0) for c in covariances)))
