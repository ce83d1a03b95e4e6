"""One expected value and one spread for each value, by a robust regression in logarithms."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Bools, Floats, Ints, any_of
from ..design.variance import Cells
from .constants import FEW_SPREADS, FEW_UNITS, LEAST_SPREAD, NEGATIVE_SHARE
from .predicting import MAD_TO_SD, TENFOLD, Prediction, Regression

__all__ = ["MAD_TO_SD", "TENFOLD", "Expectation", "Expectations", "Inputs", "Predictor", "expect"]


@dataclass(frozen=True)
class Scale:
    """Logarithms for amounts. A column of both signs takes the arcsinh of its values over a typical `size`."""

    size: float | None

    @classmethod
    def of(cls, values: Floats) -> "Scale":
        if (values < 0).sum() <= NEGATIVE_SHARE * (values > 0).sum():
            return cls(None)
        return cls(float(np.median(np.abs(values[np.abs(values) > 0]))))

    def forward(self, values: Floats) -> Floats:
        return np.log(np.where(values > 0, values, np.nan)) if self.size is None else np.arcsinh(values / self.size)

    def back(self, scaled: Floats) -> Floats:
        return np.exp(scaled) if self.size is None else self.size * np.sinh(scaled)


@dataclass(frozen=True)
class Expectation:
    """A column on its scale, with NaN where it has no place there. What is derived from that is not kept.

    Attributes:
        across: The prediction from the unit's other answers and its cells.
        linked: The units that have a past. Theirs is the prediction `along` it.
        anchored: Those, and the units for which the spec's own predictors are known.
    """

    scale: Scale
    scaled: Floats
    across: Prediction
    along: Prediction
    linked: Bools
    anchored: Bools

    def take(self, places: Ints) -> "Expectation":
        across = self.across.take(places)
        along = across if self.along is self.across else self.along.take(places)
        return Expectation(self.scale, self.scaled[places], across, along, self.linked[places], self.anchored[places])

    def _either(self, along: Floats, across: Floats) -> Floats:
        return across if along is across else np.where(self.linked, along, across)

    @property
    def centre(self) -> Floats:
        return self._either(self.along.centre, self.across.centre)

    @property
    def spread(self) -> Floats:
        return self._either(self.along.spread, self.across.spread)

    @property
    def of_cells(self) -> Floats:
        return self._either(self.along.of_cells, self.across.of_cells)

    @property
    def width(self) -> Floats:
        return np.asarray(np.sqrt(self.spread**2 + LEAST_SPREAD**2))

    @property
    def expected(self) -> Floats:
        return self.scale.back(self.centre)

    @property
    def residual(self) -> Floats:
        return self.scaled - self.centre

    @property
    def z(self) -> Floats:
        return self.residual / self.width


class Expectations(Mapping[str, Expectation]):
    """A view of the expectations that a wave has `found`, which works out the others as they are asked for."""

    def __init__(self, found: dict[str, Expectation | None], expect: Callable[[str], Expectation | None]) -> None:
        self._found, self._expect = found, expect

    def __getitem__(self, name: str) -> Expectation:
        found = self._found[name] = self._found[name] or self._expect(name)
        assert found is not None
        return found

    def __contains__(self, name: object) -> bool:
        return name in self._found

    def __iter__(self) -> Iterator[str]:
        return iter(self._found)

    def __len__(self) -> int:
        return len(self._found)


@dataclass(frozen=True)
class Inputs:
    """A column's `values`, and what they are predicted from.

    A unit with a `past` is held to that and to the `declared` predictors alone. Its `related` answers may share its
    error, as when a whole return is in the wrong unit. `past` holds the last values, and then older ones.
    """

    values: Floats
    groups: Sequence[Cells]
    declared: Sequence[Floats]
    related: Sequence[Floats]
    past: Sequence[Floats] = ()
    declared_past: Sequence[Floats] = ()

    def take(self, places: Ints) -> "Inputs":
        lists = (self.declared, self.related, self.past, self.declared_past)
        groups = [cells.take(places) for cells in self.groups]
        return Inputs(self.values[places], groups, *([column[places] for column in own] for own in lists))


@dataclass(frozen=True)
class _Regressor:
    """A predictor on its scale. Where the sample has `gaps` in it, they get a column of their own."""

    scale: Scale
    gaps: bool

    @classmethod
    def of(cls, values: Floats) -> "_Regressor":
        return cls(scale := Scale.of(values), bool(np.isnan(scale.forward(values)).any()))

    def columns(self, values: Floats) -> list[Floats]:
        scaled = self.scale.forward(values)
        scaled[unknown := np.isnan(scaled)] = 0
        return [scaled, 1.0 * unknown] if self.gaps else [scaled]


def _columns(regressors: Sequence[_Regressor], values: Sequence[Floats]) -> list[Floats]:
    return [column for regressor, own in zip(regressors, values, strict=True) for column in regressor.columns(own)]


@dataclass(frozen=True)
class _Along:
    """The prediction from a unit's past. `growths` bring each older wave to the last one's level, where known."""

    growths: Sequence[float]
    growth: float
    regressors: Sequence[_Regressor]
    regression: Regression

    @classmethod
    def fitted(cls, sample: Inputs, scale: Scale, rows: Ints) -> "_Along | None":
        scaled, (last, *older) = scale.forward(sample.values), [scale.forward(earlier) for earlier in sample.past]
        growths = [float(np.nanmedian(last - old)) if np.isfinite(last - old).any() else np.nan for old in older]
        last = _aligned([last, *older], growths)[0]
        if len(pairs := np.flatnonzero(np.isfinite(scaled + last))) < 2:
            return None
        y, last, stated = scaled[pairs], last[pairs], [*sample.declared, *sample.declared_past]
        regressors = [_Regressor.of(values) for values in stated]
        if len(pairs) < FEW_UNITS:
            regression = Regression.of_few(y, last, FEW_SPREADS[1])
        else:
            columns, groups = [column[pairs] for column in _columns(regressors, stated)], sample.take(pairs).groups
            regression = Regression.fitted(y, [last, *columns], groups, y - last, rows[pairs])
        return cls(growths, float(np.median(y - last)), regressors, regression)

    def applied(self, inputs: Inputs, scale: Scale, scaled: Floats, positions: Ints) -> tuple[Prediction, Bools]:
        """A value far from its prediction is held to the nearest of its own released values, grown as others have."""
        past = _aligned([scale.forward(earlier) for earlier in inputs.past], self.growths)
        stated = _columns(self.regressors, [*inputs.declared, *inputs.declared_past])
        along = self.regression.applied([np.nan_to_num(past[0]), *stated], inputs.groups, positions)
        centre, far = along.centre, np.abs(scaled - along.centre) > 2 * along.width
        for earlier in (earlier + self.growth for earlier in past):
            centre = np.where(far & (np.abs(scaled - earlier) < np.abs(scaled - centre)), earlier, centre)
        return Prediction(centre, along.spread, along.of_cells), np.isfinite(past[0])


def _aligned(past: Sequence[Floats], growths: Sequence[float]) -> list[Floats]:
    """Grow older values to the last wave's level. They stand in where a unit missed that wave."""
    last, older = past[0], [earlier + growth for earlier, growth in zip(past[1:], growths, strict=True)]
    for earlier in older:
        last = np.where(np.isnan(last), earlier, last)
    return [last, *older]


@dataclass(frozen=True)
class Predictor:
    """All that a sample says of what to expect of a column. It is applied to each unit on its own."""

    scale: Scale
    regressors: Sequence[_Regressor]
    across: Regression
    along: _Along | None

    @classmethod
    def fitted(cls, sample: Inputs, rows: Ints) -> "Predictor | None":
        """Learn from the units at these ascending rows of the file, if enough of their values are known."""
        scaled = (scale := Scale.of(sample.values)).forward(sample.values)
        if len(usable := np.flatnonzero(np.isfinite(scaled))) < 2:
            return None
        y, others = scaled[usable], [*sample.declared, *sample.related]
        regressors = [_Regressor.of(values) for values in others]
        if len(usable) < FEW_UNITS:
            across = Regression.of_few(y, None, FEW_SPREADS[0])
        else:
            columns = [column[usable] for column in _columns(regressors, others)]
            across = Regression.fitted(y, columns, [cells.take(usable) for cells in sample.groups], y, rows[usable])
        return cls(scale, regressors, across, _Along.fitted(sample, scale, rows) if sample.past else None)

    def applied(self, inputs: Inputs, positions: Ints) -> Expectation:
        scaled = self.scale.forward(inputs.values)
        columns = _columns(self.regressors, [*inputs.declared, *inputs.related])
        across = self.across.applied(columns, inputs.groups, positions)
        along, linked = across, np.zeros(len(scaled), dtype=bool)
        if self.along:
            along, linked = self.along.applied(inputs, self.scale, scaled, positions)
        anchored = any_of([linked, *map(np.isfinite, inputs.declared)], len(scaled))
        return Expectation(self.scale, scaled, across, along, linked, anchored)


def expect(
    values: Floats,
    fitted_on: Bools,
    groups: Sequence[Cells],
    declared: Sequence[Floats],
    related: Sequence[Floats],
    past: Sequence[Floats] = (),
) -> Expectation | None:
    """Predict all of some values from those that are marked."""
    inputs, rows = Inputs(values, groups, declared, related, past), np.flatnonzero(fitted_on)
    predictor = Predictor.fitted(inputs.take(rows), rows)
    return predictor.applied(inputs, np.arange(len(values))) if predictor else None
