"""Each unit's expected value, and the probability that its own is wrong.

The logarithm of a value follows a regression, and an error adds a much wider noise to it. Units are ranked by Di Zio
and Guarnera's fitted `Mixture`. Its wide part takes in every long honest tail, often a quarter of the units, which is
too many to cut a list by. So for the probability, errors are taken to be rare, honest residuals follow Student's t,
and their spread depends on the unit's size.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...arrays import Bools, Floats, divide
from ...design.variance import Cells
from ...regression.least_squares import least_squares
from ..measures.funnel import MAD_TO_SD
from .mixture import Mixture

ERROR_RATE = 0.01
# Most errors are a few times the honest spread. The rest are about an order of magnitude.
MODEST_ERROR, GROSS_ERROR, GROSS_SHARE = 3, np.log(10), 0.25
HONEST_DEGREES = 4
FALSE_ZERO_RATE = 0.002
FEWEST_UNITS = 10
_ROUNDS = 4
_MOST_FROM_OTHERS = 10
_MOSTLY_POSITIVE = 0.02
_LEAST_SPREAD = 0.01
_CLASS_SIZE, _MOST_CLASSES, _MOST_SAMPLED = 100, 8, 20_000
_T_MEDIAN = float(special.stdtrit(HONEST_DEGREES, 0.75))


@dataclass(frozen=True)
class Expectation:
    """What was `expected` of each unit, and the `probability` that it is wrong.

    `tightness` is the usual spread of the residuals over that of units like this one. For the score, `outlying` is
    the probability of the mixture's wide part, and `if_wrong` the value that the unit would then have.
    """

    expected: Floats
    probability: Floats
    tightness: Floats
    in_logs: bool
    outlying: Floats
    if_wrong: Floats


def expectation(
    values: Floats,
    cells: Cells,
    numbers: Sequence[Floats],
    factors: Sequence[Cells],
    last: Sequence[Floats],
    others: Floats | float,
) -> Expectation:
    """Predict `values` from the cell, the predictors and, where a unit has them, the `last` values, its own first.

    `others` is the mean of `odds_from_change` over the record's other columns.
    """
    in_logs = _in_logs(values)
    unit = _typical_size(values)
    scaled = _on_scale(values)
    known = ~np.isnan(scaled)
    if known.sum() < 2:
        return Expectation(values, np.zeros(len(values)), np.ones(len(values)), in_logs, np.zeros(len(values)), values)
    columns = [column for predictor in numbers for column in _regressors(predictor)]
    fitted, spread = _predict(scaled, known, columns, [cells, *factors])
    linked = np.zeros(len(values), dtype=bool)
    if last:
        earlier = _on_scale(last[0], like=values)
        if ((linked := ~np.isnan(earlier)) & known).sum() >= FEWEST_UNITS:
            columns += [np.nan_to_num(earlier), *(column for old in last[1:] for column in _regressors(old))]
            closer, narrower = _predict(scaled, known & linked, columns, [cells, *factors])
            fitted, spread = np.where(linked, closer, fitted), np.where(linked, narrower, spread)
    # No prediction goes far beyond every value seen, whatever a wrong predictor says.
    fitted = np.clip(fitted, scaled[known].min() - GROSS_ERROR, scaled[known].max() + GROSS_ERROR)
    probability = _probability(_odds_ratio(np.nan_to_num(scaled - fitted), spread), others)
    expected = np.exp(fitted) if in_logs else unit * np.sinh(fitted)
    # A value that has no logarithm is as doubtful as it is rare among its peers.
    for peers in (linked, ~linked):
        if (odd := peers & ~known).any():
            probability[odd] = FALSE_ZERO_RATE / (FALSE_ZERO_RATE + odd.sum() / peers.sum())
    if last:
        as_before = ~known & (last[0] <= 0)
        expected[as_before], probability[as_before] = values[as_before], 0
    outlying, if_wrong = probability.copy(), expected.copy()
    for peers in (peers for peers in (linked & known, ~linked & known) if peers.sum() >= FEWEST_UNITS):
        mixture = Mixture.fitted(scaled[peers], fitted[peers])
        outlying[peers] = mixture.posterior(scaled[peers], fitted[peers])
        mean, variance = mixture.if_wrong(scaled[peers], fitted[peers])
        if_wrong[peers] = np.exp(mean + variance / 2) if in_logs else unit * np.sinh(mean)
    return Expectation(expected, probability, np.median(spread) / spread, in_logs, outlying, if_wrong)


def _in_logs(values: Floats) -> bool:
    return bool((values < 0).sum() <= _MOSTLY_POSITIVE * (values > 0).sum())


def _typical_size(values: Floats) -> float:
    sizes = np.abs(values[np.abs(values) > 0])
    return float(np.median(sizes)) if len(sizes) else 1.0


def _on_scale(values: Floats, like: Floats | None = None) -> Floats:
    """Take logarithms of amounts. A column of both signs takes the arcsinh, which is linear near zero."""
    like = values if like is None else like
    return np.log(np.where(values > 0, values, np.nan)) if _in_logs(like) else np.arcsinh(values / _typical_size(like))


def _regressors(values: Floats) -> list[Floats]:
    scaled = _on_scale(values)
    unknown = np.isnan(scaled)
    return [np.where(unknown, 0, scaled), *([1.0 * unknown] if unknown.any() else [])]


def _odds_ratio(residual: Floats, spread: Floats) -> Floats:
    """Return how much likelier each residual is in a wrong value than in an honest one."""

    def density(scale: Floats) -> Floats:
        return np.asarray((1 + (residual / scale) ** 2 / HONEST_DEGREES) ** (-(HONEST_DEGREES + 1) / 2) / scale)

    modest, gross = density(MODEST_ERROR * spread), density(np.hypot(2 * spread, GROSS_ERROR))
    return np.asarray(((1 - GROSS_SHARE) * modest + GROSS_SHARE * gross) / density(spread))


def odds_from_change(change: Floats, earlier: Floats) -> Floats:
    """Return that ratio for another column of the same records, from its log changes. It is 1 where there is none."""
    known = np.abs(earlier) > 0
    if known.sum() < FEWEST_UNITS:
        return np.ones(len(change))
    size = np.log(np.abs(np.where(known, earlier, 1)))
    return np.where(known, _odds_ratio(change, _spread_by_size(change, size, known)), 1)


def _probability(odds_ratio: Floats, others: Floats | float) -> Floats:
    """Errors come by the record: half of a faulty record's values are wrong. `others` speak for its other values."""
    # Honest changes go together too, so the other values can raise the odds only so far.
    faulty = ERROR_RATE * (1 + np.minimum(others, _MOST_FROM_OTHERS))
    prior = faulty / (faulty + 1 - 2 * ERROR_RATE) / 2
    return np.asarray(prior * odds_ratio / (prior * odds_ratio + 1 - prior))


def _predict(y: Floats, used: Bools, columns: Sequence[Floats], groups: Sequence[Cells]) -> tuple[Floats, Floats]:
    """Return each unit's prediction and its spread. A unit has no say in the effect of its own cell."""
    x, y = np.column_stack([np.ones(len(y)), *columns]), np.where(used, y, 0)
    residual, effects = y - np.median(y[used]), np.zeros((len(groups), len(y)))
    spread = np.full(len(y), _spread(residual[used]))
    for _ in range(_ROUNDS + len(columns) // 2):
        weight = used / (1 + (residual / spread) ** 2 / HONEST_DEGREES)
        linear = x @ least_squares(x, y - effects.sum(axis=0), np.sqrt(weight)).beta
        doubt = np.ones(len(y))
        for place, group in enumerate(groups):
            effects[place] = 0
            effects[place], uncertainty = _group_effects(y - linear - effects.sum(axis=0), weight, group)
            doubt += uncertainty
        fitted = linear + effects.sum(axis=0)
        residual = y - fitted
        spread = np.sqrt(doubt) * _spread_by_size(residual / np.sqrt(doubt), fitted, used)
    return fitted, spread


def _group_effects(residual: Floats, weight: Floats, groups: Cells) -> tuple[Floats, Floats]:
    """Shrink the mean of the others in each group. Also return its variance, as a share of a residual's."""
    total, count = groups.sums(weight * residual), groups.sums(weight)
    several = groups.sums(1.0 * (weight > 0)) > 1
    if several.sum() < 2:
        return np.zeros((2, len(residual)))  # type: ignore[return-value]
    means = np.nan_to_num(divide(total, count))
    within = weight @ (residual - means[groups.of]) ** 2 / max(count.sum() - np.minimum(count, 1).sum(), 1)
    between = np.mean(means[several] ** 2 - within / count[several])
    others = count[groups.of] - weight + within / max(between, 1e-6 * within, 1e-12) + 1e-9
    return (total[groups.of] - weight * residual) / others, 1 / others


def _spread(residual: Floats) -> float:
    """Where most values are predicted exactly, as copies of the last are, the others set the spread."""
    sizes = np.abs(residual)
    return max(float(np.median(sizes)) / _T_MEDIAN, float(np.quantile(sizes, 0.9)) / (2 * MAD_TO_SD), _LEAST_SPREAD)


def _spread_by_size(residual: Floats, fitted: Floats, used: Bools) -> Floats:
    units = np.flatnonzero(used)
    units = units[:: len(units) // _MOST_SAMPLED + 1]
    classes = np.array_split(units[np.argsort(fitted[units])], np.clip(len(units) // _CLASS_SIZE, 1, _MOST_CLASSES))
    return np.interp(fitted, [np.median(fitted[own]) for own in classes], [_spread(residual[own]) for own in classes])
