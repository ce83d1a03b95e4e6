"""The scores on which units can stand apart: values, weights, residuals from a robust fit, and ratios."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from ...arrays import Bools, Floats, Ints, any_of, take_rows
from ...columns import has_few_values
from ...diagnostics.robust import PSI, m_estimate, robust_scale
from ...forward.start import robust_start, trimmed_fit
from ...regression.fitting import Fit
from ..finding import WEIGHT
from ..policy import most_that_are_few
from .separation import Score, recording_step

_TIGHTER_RATIO = 0.7
_LEAST_FITTED = 0.25
_COARSE = 0.1
_FEWEST_FOR_SPREAD = 30
_HEAVIEST, _SHARE_OF_THOSE = 0.1, 0.25
_LOW_END = 0.02
_ROBUST_POOL = 20_000


def distance_scores(name: str, column: str | None, values: Floats) -> Iterator[Score]:
    """Score each side of a variable by the distance from its median."""
    known = values[~np.isnan(values)]
    if len(known):
        step, centre = recording_step(known), np.quantile(known, 0.5, method="lower")
        yield Score(f"very high {name}", column, values - centre, step)
        yield Score(f"very low {name}", column, centre - values, step)


def size_scores(column: str, values: Floats) -> Iterator[Score]:
    """Score the values other than zero from their low end, which shows a group of up to half of them.

    Score amounts by their inverse too, since a slip that shrinks a value leaves it close to zero.
    """
    amounts = np.where(values != 0, values, np.nan)
    known = amounts[~np.isnan(amounts)]
    if 2 * len(known) <= np.count_nonzero(~np.isnan(values)):
        return
    step, low_end = recording_step(known), np.quantile(known, _LOW_END, method="lower")
    yield Score(f"{column} far above most others", column, amounts - low_end, step, most_that_are_few(len(known)) + 1)
    if known.min() > 0:
        # Amounts thin out slowly towards zero, which would often look like a faint group.
        yield Score(f"{column} at a fraction of the usual", column, 1 / (amounts + 3 * step), faint=False)


def weight_score(weight: Floats, typical: Floats) -> Score:
    return Score("very large weights", WEIGHT, np.round(weight / typical, 9))


def weighted_scores(name: str, values: Floats, weight: Floats, stratum: Ints) -> Iterator[Score]:
    """Score each side by what a value adds to the total, beyond its stratum's median.

    An error in a small unit can lie well inside the range of the large ones, whose weights are far smaller.
    """
    # A small group of heavy units would all stand apart, whatever their values. The weight has a score of its own.
    weight = np.minimum(weight, np.quantile(weight, 1 - _HEAVIEST))
    if not np.ptp(weight) or has_few_values(values):
        return
    excess = weight * (values - pd.Series(values).groupby(stratum).transform("median").to_numpy())
    step = recording_step(values[~np.isnan(values)]) * float(np.median(weight))
    most = max(int(_HEAVIEST * _SHARE_OF_THOSE * len(values)), 1)
    for side, distance in (("high", excess), ("low", -excess)):
        words = f"very {side} {name} for so large a weight"
        yield Score(words, None, distance, step, most=most, faint=False, strict=True)


def residual_scores(fit: Fit, residual: Floats) -> Iterator[Score]:
    """Score residuals from a robust fit. Where larger units have larger residuals, they are first made comparable."""
    outcome, fitted = fit.model.formula.outcome, fit.y - residual * np.sqrt(fit.relative_variance)
    step = recording_step(fit.y) if fit.model.variance_column is None else 0.0
    is_amount = outcome.value.column and fit.y.min() >= 0 and not has_few_values(fit.y)
    if is_amount and fit.p > 1 and np.median(fit.y) > 0:
        size = np.maximum(fitted / np.median(fit.y), _LEAST_FITTED)
        # Dividing breaks the ties of small counts, which leaves them no less coarse.
        coarse = step if step >= _COARSE * np.median(fit.y) else 0.0
        yield Score(f"{outcome.name} many times a robust fit", None, np.where(fit.y > 0, fit.y / size, np.nan), coarse)
        yield Score(f"{outcome.name} very far from a robust fit", None, np.abs(residual), step, most=1)
        residual = residual / size ** _growth_of_spread(residual, size)
    yield Score(f"{outcome.name} far above a robust fit", None, residual, step)
    yield Score(f"{outcome.name} far below a robust fit", None, -residual, step)
    yield Score(f"{outcome.name} far from a robust fit", None, np.abs(residual), step)


def _growth_of_spread(residual: Floats, size: Floats) -> float:
    """Return the power of size, from 0 to 1, that the residuals grow with, by the medians of the two outer thirds."""
    known = np.flatnonzero(np.abs(residual) > 0)
    if len(known) < _FEWEST_FOR_SPREAD:
        return 0.0
    low, _, high = np.array_split(known[np.argsort(size[known], kind="stable")], 3)
    spread, sizes = (np.log(np.median(v[high]) / np.median(v[low])) for v in (np.abs(residual), size))
    return float(np.clip(spread / sizes, 0, 1)) if sizes > 0 else 0.0


def ratio_scores(name: str, values: Floats, other: str, sizes: Floats) -> Iterator[Score]:
    """Score log(values / sizes), if the two are roughly proportional, as in a business survey's ratio edit."""
    usable = (values > 0) & (sizes > 0)
    if 2 * usable.sum() <= len(usable) or has_few_values(values):
        return
    logarithm, ratio = np.log(values[usable]), np.full(len(values), np.nan)
    ratio[usable] = logarithm - np.log(sizes[usable])
    ratio -= np.median(ratio[usable])
    spread = np.median(np.abs(ratio[usable]))
    if 1e-9 < spread < _TIGHTER_RATIO * np.median(np.abs(logarithm - np.median(logarithm))):
        yield Score(f"a very high ratio of {name} to {other}", None, np.expm1(ratio))
        yield Score(f"a very low ratio of {name} to {other}", None, np.expm1(-ratio))


def robust_residuals(fit: Fit, set_apart: Mapping[str, Bools], seed: int) -> Floats:
    """Return residuals from a bisquare fit that ignores the survey weights, since they may be the error.

    The units `set_apart` in a column hold a code there. They take no part in the fit. If it is the outcome's they
    have no residual. If it is a predictor's, it excuses what they have in common, and not what sets one apart.
    """
    apart = any_of(set_apart.values(), fit.n)
    rest = fit.without(np.flatnonzero(apart)) if apart.any() else fit
    if rest.n <= 2 * fit.p or rest.p < fit.p:
        rest = fit
    start = robust_start(rest, seed)
    spread: Ints = np.arange(rest.n)
    if rest.n >= 2 * _ROBUST_POOL:
        spread = np.argsort(rest.residual)[:: rest.n // _ROBUST_POOL]
    pool = np.union1d(start.pool, spread)
    x, y, ones = take_rows(start.rows.x, pool), start.rows.y[pool], np.ones(len(pool))
    beta = trimmed_fit(start)
    scale = robust_scale(y - x @ beta, ones, fit.p)
    if scale > 2 * start.rows.tolerance:
        beta = m_estimate(x, y, ones, beta, scale, PSI["bisquare"], 1e-3)[0]

    residual = (fit.y - fit.x @ beta) / np.sqrt(fit.relative_variance)
    for name, pile in set_apart.items():
        if name in fit.model.formula.outcome.value.uses:
            residual[pile] = np.nan
        elif not np.isnan(residual[pile]).all():
            residual[pile] -= np.nanmedian(residual[pile])
    residual[np.abs(residual) <= 16 * start.rows.tolerance] = 0
    return residual
