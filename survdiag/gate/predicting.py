"""The robust regression behind an expected value. It is fitted on a sample, and then applied to any units."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from ..arrays import Floats, Ints, divide
from ..design.variance import Cells
from ..regression.least_squares import least_squares
from .constants import CLASS_SIZE, HONEST_DEGREES, LEAST_SPREAD, MOST_CLASSES
from .finding import NO_UNITS
from .versions import among

MAD_TO_SD = 1.4826
TENFOLD = float(np.log(10))

_ROUNDS = 4
_NO_SPREAD = 0.01
_T_MEDIAN = float(special.stdtrit(HONEST_DEGREES, 0.75))


@dataclass(frozen=True)
class Prediction:
    """The `centre` and the `spread` of each value on its scale. `of_cells` is the part that its cells contribute."""

    centre: Floats
    spread: Floats
    of_cells: Floats

    @property
    def width(self) -> Floats:
        """The spread that surprise is measured in."""
        return np.asarray(np.sqrt(self.spread**2 + LEAST_SPREAD**2))

    def take(self, places: Ints) -> "Prediction":
        return Prediction(self.centre[places], self.spread[places], self.of_cells[places])


@dataclass(frozen=True)
class Regression:
    """Slopes, each group's effect with its variance, and the spread by size.

    Attributes:
        rows: The units that it was fitted on. Theirs are the `own` effects and variances, which leave them out.
        bounds: No prediction goes far beyond every value seen, whatever a wrong predictor says.
    """

    beta: Floats
    knots: tuple[list[float], list[float]]
    effects: Sequence[tuple[Floats, Floats]] = ()
    rows: Ints = field(default_factory=lambda: NO_UNITS)
    own: tuple[Floats, Floats] | None = None
    bounds: tuple[float, float] = (-np.inf, np.inf)

    @classmethod
    def of_few(cls, y: Floats, base: Floats | None, least_spread: float) -> "Regression":
        """A few values bear no regression, and say little of their own spread. A `base` has a slope of 1."""
        rest = y if base is None else y - base
        spread = max(MAD_TO_SD * float(np.median(np.abs(rest - np.median(rest)))), least_spread)
        return cls(np.array([np.median(rest), *[1.0] * (base is not None)]), ([0.0], [spread]))

    @classmethod
    def fitted(
        cls, y: Floats, columns: Sequence[Floats], groups: Sequence[Cells], start: Floats, rows: Ints
    ) -> "Regression":
        """Regress with Student's weights, and shrunken effects of the groups.

        The first weights come from the residuals at the `start`.
        """
        x = np.column_stack([np.ones(len(y)), *columns])
        residual, effects = start - np.median(start), np.zeros((len(groups), len(y)))
        spread, found = np.full(len(y), _spread(residual)), list[_Effects]()
        for _ in range(_ROUNDS + len(columns) // 2):
            # Weights go by the median residual alone, which even a third of wrong values cannot widen much.
            narrow = np.hypot(spread * np.median(np.abs(residual) / spread) / _T_MEDIAN, LEAST_SPREAD)
            weight = 1 / (1 + (residual / narrow) ** 2 / HONEST_DEGREES)
            beta = least_squares(x, y - effects.sum(axis=0), np.sqrt(weight)).beta
            linear, doubt, found = x @ beta, np.ones(len(y)), []
            for place, group in enumerate(groups):
                effects[place] = 0
                found.append(_Effects.of(y - linear - effects.sum(axis=0), weight, group))
                effects[place], doubt = found[-1].own, doubt + found[-1].own_doubt
            fitted = linear + effects.sum(axis=0)
            residual = y - fitted
            knots = _spread_by_size(residual / np.sqrt(doubt), fitted)
            spread = np.sqrt(doubt) * np.interp(fitted, *knots)
        by_group, own = [(each.mean, each.doubt) for each in found], (effects.sum(axis=0), doubt) if groups else None
        return cls(beta, knots, by_group, rows if groups else NO_UNITS, own, (y.min() - TENFOLD, y.max() + TENFOLD))

    def applied(self, columns: Sequence[Floats], groups: Sequence[Cells], positions: Ints) -> Prediction:
        """Predict the units at these positions in the file. Columns and groups that it was not fitted on are unused."""
        of_cells, doubt = np.zeros(len(positions)), np.ones(len(positions))
        for group, (effect, variance) in zip(groups, self.effects, strict=False):
            of_cells += effect[group.of]
            doubt += variance[group.of]
        if self.own is not None:
            which, places = among(positions, self.rows)
            of_cells[places], doubt[places] = self.own[0][which], self.own[1][which]
        centre = self.beta[0] + of_cells
        for slope, column in zip(self.beta[1:], columns, strict=False):
            centre += slope * column
        spread = np.sqrt(doubt) * np.interp(centre, *self.knots)
        return Prediction(np.clip(centre, *self.bounds, out=centre), spread, of_cells)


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
