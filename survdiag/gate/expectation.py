"""One expected value and one spread for each value, by a robust regression in logarithms.

The regression is fitted on a sample of units, and then applied to each unit on its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..arrays import Bools, Floats, Ints, divide
from ..design.variance import Cells
from ..regression.least_squares import least_squares
from .constants import CLASS_SIZE, FEW_SPREADS, FEW_UNITS, HONEST_DEGREES, LEAST_SPREAD, MOST_CLASSES, NEGATIVE_SHARE

MAD_TO_SD = 1.4826
TENFOLD = float(np.log(10))

_ROUNDS = 4
_NO_SPREAD = 0.01
_T_MEDIAN = float(special.stdtrit(HONEST_DEGREES, 0.75))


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
class Prediction:
    """The `centre` and the `spread` of each value on its scale. `of_cells` is the part that its cells contribute."""

    centre: Floats
    spread: Floats
    of_cells: Floats

    @property
    def width(self) -> Floats:
        """The spread that surprise is measured in."""
        return np.hypot(self.spread, LEAST_SPREAD)


@dataclass(frozen=True)
class Expectation:
    """A column on its scale, with NaN where it has no place there.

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

    @cached_property
    def centre(self) -> Floats:
        return np.where(self.linked, self.along.centre, self.across.centre)

    @property
    def spread(self) -> Floats:
        return np.where(self.linked, self.along.spread, self.across.spread)

    @property
    def width(self) -> Floats:
        return np.hypot(self.spread, LEAST_SPREAD)

    @cached_property
    def expected(self) -> Floats:
        return self.scale.back(self.centre)

    @property
    def residual(self) -> Floats:
        return self.scaled - self.centre

    @cached_property
    def z(self) -> Floats:
        return self.residual / self.width


def expect(
    values: Floats,
    fitted_on: Bools,
    groups: Sequence[Cells],
    declared: Sequence[Floats],
    related: Sequence[Floats],
    past: Sequence[Floats] = (),
    declared_past: Sequence[Floats] = (),
) -> Expectation | None:
    """Predict a column, if enough of it is known.

    A unit with a `past` is held to that and to the `declared` predictors alone. Its `related` answers may share its
    error, as when a whole return is in the wrong unit. `past` holds the last values, and then older ones.
    """
    scale = Scale.of(values[fitted_on])
    scaled = scale.forward(values)
    usable = fitted_on & np.isfinite(scaled)
    if usable.sum() < 2:
        return None
    stated = [column for predictor in declared for column in _regressors(predictor, fitted_on)]
    others = [column for predictor in related for column in _regressors(predictor, fitted_on)]
    if usable.sum() < FEW_UNITS:
        across = along = _from_few(scaled, usable, np.zeros(len(values)), FEW_SPREADS[0])
    else:
        across = along = _predict(scaled, usable, [*stated, *others], groups, scaled)
    linked = np.zeros(len(values), dtype=bool)
    if past:
        last, *older = _aligned([scale.forward(earlier) for earlier in past], fitted_on)
        if (pairs := usable & np.isfinite(last)).sum() > 1:
            linked = np.isfinite(last)
            stated += [column for predictor in declared_past for column in _regressors(predictor, fitted_on)]
            growth = np.median((scaled - last)[pairs])
            if pairs.sum() < FEW_UNITS:
                along = _from_few(scaled, pairs, np.nan_to_num(last), FEW_SPREADS[1])
            else:
                along = _predict(scaled, pairs, [np.nan_to_num(last), *stated], groups, scaled - last)
            along = _allowing_returns(along, scaled, [earlier + growth for earlier in (last, *older)])
    anchored = np.any([linked, *(np.isfinite(predictor) for predictor in declared)], axis=0)
    return Expectation(scale, scaled, across, along, linked, anchored)


def _regressors(values: Floats, fitted_on: Bools) -> list[Floats]:
    scaled = Scale.of(values[fitted_on]).forward(values)
    unknown = np.isnan(scaled)
    return [np.where(unknown, 0, scaled), *([1.0 * unknown] if unknown.any() else [])]


def _aligned(past: list[Floats], fitted_on: Bools) -> list[Floats]:
    """Grow older values to the last wave's level. They stand in where a unit missed that wave."""
    last, older = past[0], []
    for earlier in past[1:]:
        growth = (past[0] - earlier)[fitted_on]
        if np.isfinite(growth).any():
            older.append(earlier + np.nanmedian(growth))
            last = np.where(np.isnan(last), older[-1], last)
    return [last, *older]


def _allowing_returns(along: Prediction, scaled: Floats, past: Sequence[Floats]) -> Prediction:
    """A value far from its prediction is held to the nearest of its own released values, grown as others have."""
    centre, far = along.centre, np.abs(scaled - along.centre) > 2 * along.width
    for earlier in past:
        centre = np.where(far & (np.abs(scaled - earlier) < np.abs(scaled - centre)), earlier, centre)
    return Prediction(centre, along.spread, along.of_cells)


def _from_few(scaled: Floats, used: Bools, base: Floats, least_spread: float) -> Prediction:
    """A few values bear no regression, and say little of their own spread."""
    centre = base + np.median((scaled - base)[used])
    spread = max(MAD_TO_SD * np.median(np.abs(scaled - centre)[used]), least_spread)
    return Prediction(centre, np.full(len(scaled), spread), np.zeros(len(scaled)))


def _predict(
    scaled: Floats, used: Bools, columns: Sequence[Floats], groups: Sequence[Cells], start: Floats
) -> Prediction:
    """Regress with Student's weights, and shrunken effects of the groups. A unit has no say in its own groups'.

    The first weights come from the residuals at the `start`.
    """
    rows = np.flatnonzero(used)
    x, y = np.column_stack([np.ones(len(rows)), *(column[rows] for column in columns)]), scaled[rows]
    residual, effects = start[rows] - np.median(start[rows]), np.zeros((len(groups), len(y)))
    spread, found = np.full(len(y), _spread(residual)), list[_Effects]()
    for _ in range(_ROUNDS + len(columns) // 2):
        # Weights go by the median residual alone, which even a third of wrong values cannot widen much.
        narrow = np.hypot(spread * np.median(np.abs(residual) / spread) / _T_MEDIAN, LEAST_SPREAD)
        weight = 1 / (1 + (residual / narrow) ** 2 / HONEST_DEGREES)
        beta = least_squares(x, y - effects.sum(axis=0), np.sqrt(weight)).beta
        linear, doubt, found = x @ beta, np.ones(len(y)), []
        for place, group in enumerate(groups):
            effects[place] = 0
            found.append(_Effects.of(y - linear - effects.sum(axis=0), weight, group.take(rows)))
            effects[place], doubt = found[-1].own, doubt + found[-1].own_doubt
        fitted = linear + effects.sum(axis=0)
        residual = y - fitted
        knots = _spread_by_size(residual / np.sqrt(doubt), fitted)
        spread = np.sqrt(doubt) * np.interp(fitted, *knots)
    of_cells, doubt = np.zeros(len(scaled)), np.ones(len(scaled))
    for group, fit in zip(groups, found, strict=True):
        effect, variance = fit.applied(group, rows)
        of_cells, doubt = of_cells + effect, doubt + variance
    centre = beta[0] + of_cells + sum(slope * column for slope, column in zip(beta[1:], columns, strict=True))
    # No prediction goes far beyond every value seen, whatever a wrong predictor says.
    bounded = np.clip(centre, y.min() - TENFOLD, y.max() + TENFOLD)
    return Prediction(bounded, np.sqrt(doubt) * np.interp(centre, *knots), of_cells)


@dataclass(frozen=True)
class _Effects:
    """Each group's shrunken mean and its variance, as a share of a residual's. `own` ones leave the unit out."""

    mean: Floats
    doubt: Floats
    own: Floats
    own_doubt: Floats

    @classmethod
    def of(cls, residual: Floats, weight: Floats, groups: Cells) -> "_Effects":
        total, count, several = groups.sums(weight * residual), groups.sums(weight), groups.sizes > 1
        if several.sum() < 2:
            return cls(0 * total, 0 * total, 0 * residual, 0 * residual)
        means = np.nan_to_num(divide(total, count))
        within = weight @ (residual - means[groups.of]) ** 2 / max(count.sum() - np.minimum(count, 1).sum(), 1)
        between = np.mean(means[several] ** 2 - within / count[several])
        behind = count + within / max(between, 1e-6 * within, 1e-12) + 1e-9
        others = behind[groups.of] - weight
        return cls(total / behind, 1 / behind, (total[groups.of] - weight * residual) / others, 1 / others)

    def applied(self, groups: Cells, fitted_rows: Ints) -> tuple[Floats, Floats]:
        effect, doubt = self.mean[groups.of], self.doubt[groups.of]
        effect[fitted_rows], doubt[fitted_rows] = self.own, self.own_doubt
        return effect, doubt


def _spread(residual: Floats) -> float:
    """Where most values are predicted exactly, as copies of the last are, the others set the spread.

    They may be wrong, so they count only up to tenfold.
    """
    median, high = np.quantile(np.abs(residual), [0.5, 0.9])
    return float(max(median / _T_MEDIAN, min(high, TENFOLD) / (2 * MAD_TO_SD), _NO_SPREAD))


def _spread_by_size(residual: Floats, fitted: Floats) -> tuple[list[float], list[float]]:
    """Return the middle of each class of size, and its spread. Equal sizes share a class."""
    count = int(np.clip(len(fitted) // CLASS_SIZE, 1, MOST_CLASSES))
    size_class = np.searchsorted(np.quantile(fitted, np.arange(1, count) / count), np.round(fitted, 9) - 1e-9)
    classes = [size_class == place for place in np.unique(size_class)]
    return [float(np.median(fitted[own])) for own in classes], [_spread(residual[own]) for own in classes]
