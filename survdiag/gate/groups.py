"""The scores on which a group of units can stand apart, and the groups that do."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Bools, Floats, Ints, any_of, take_rows
from ..columns import as_numbers, looks_like_missing_code
from ..diagnostics.robust import PSI, m_estimate, robust_scale
from ..errors import require_columns
from ..forward.search import ForwardSearch
from ..forward.start import Start, robust_start, trimmed_fit
from ..regression.fitting import Fit
from .rules import GateRules
from .separation import CLEAR_LEVEL, LARGEST_OVERLAPPING_SHARE, LARGEST_SHARE, Grain, Score, separated_groups

LARGEST_WEIGHT_SHARE = 0.05
_DETACHED = 0.1
_TIGHTER_RATIO = 0.7
_PILE_LEVEL = 1e-6
_PILE_HEIGHT = 4
_NEIGHBOURS = 5
_ROBUST_POOL = 20_000


@dataclass(frozen=True)
class Group:
    """Units that stand apart, with the `evidence` in words that hold no data. It is `clear`, or doubtful."""

    units: Ints
    evidence: str
    clear: bool


def top_coded(fit: Fit, rules: GateRules) -> dict[str, Bools]:
    """Mark, for each top-coded column of the model, the units at its code."""
    require_columns(rules.top_codes, fit.sample.frame.columns)
    variables = fit.model.variables
    return {name: as_numbers(variables[name]) == code for name, code in rules.top_codes.items() if name in variables}


def excused_piles(fit: Fit, coded: dict[str, Bools]) -> list[Bools]:
    """Return the top-coded piles that can move the fit by being coded: the outcome's, and any far above the rest."""
    piles = []
    for name, pile in coded.items():
        values = as_numbers(fit.model.variables[name])
        if pile.any() and not pile.all():
            detached = values[pile][0] - values[~pile].max() > _DETACHED * np.ptp(values[~pile])
            piles += [pile] if detached or name in fit.model.formula.outcome.value.uses else []
    return piles


def typical_weight(fit: Fit) -> Floats:
    """Return the median weight of each unit's stratum."""
    return pd.Series(fit.weight).groupby(fit.sample.stratum[fit.model.rows]).transform("median").to_numpy()


def find_groups(fit: Fit, coded: dict[str, Bools], search: ForwardSearch | None, seed: int) -> list[Group]:
    """Return the distinct groups that are separated on any score, or piled on a missing-value code."""
    found = list(_piles(fit, coded))
    for score in chain(_value_scores(fit, coded), _residual_scores(fit, coded, search, seed)):
        found += [Group(units, score.evidence, p <= CLEAR_LEVEL) for units, p in separated_groups(score)]
    distinct: dict[bytes, Group] = {}
    for group in sorted(found, key=lambda group: not group.clear):
        distinct.setdefault(group.units.tobytes(), group)
    return list(distinct.values())


def _value_scores(fit: Fit, coded: dict[str, Bools]) -> Iterator[Score]:
    outcome = fit.model.formula.outcome
    for name, (factor, values) in ({outcome.name: (outcome, fit.y)} | fit.predictors).items():
        exempt = any_of([coded[column] for column in factor.value.uses if column in coded], fit.n)
        grain, centre = Grain.of(values), np.quantile(values, 0.5, method="lower")
        yield Score(f"very high {name}", np.where(exempt, -1, values - centre), grain)
        yield Score(f"very low {name}", np.where(exempt, -1, centre - values), grain)
        if centre > 0 and not grain.few_values and values.min() >= 0:
            # A slip that shrinks a value leaves it near zero, which only a ratio shows to be far away.
            ratio = centre / np.where((values > 0) & ~exempt, values + 3 * grain.step, np.inf)
            yield Score(f"very low {name}", ratio, overlapping=False)
    relative = np.round(fit.weight / typical_weight(fit), 9)
    yield Score("very large weights", relative, share=LARGEST_WEIGHT_SHARE, may_be_designed=True)


def _residual_scores(fit: Fit, coded: dict[str, Bools], search: ForwardSearch | None, seed: int) -> Iterator[Score]:
    start, excused = robust_start(fit, seed), excused_piles(fit, coded)
    name, grain = fit.model.formula.outcome.name, Grain.of(fit.y) if fit.model.variance_column is None else Grain()
    censored = any_of([coded[column] for column in fit.model.formula.outcome.value.uses if column in coded], fit.n)
    exempt = any_of(excused, fit.n)

    def residuals(beta: Floats) -> Floats:
        residual = start.rows.y - start.rows.x @ beta
        # A top code excuses what its units have in common, and not what sets one of them apart.
        for pile in excused:
            residual[pile] -= np.median(residual[pile])
        return np.where(censored | (np.abs(residual) <= 16 * start.rows.tolerance), 0, residual)

    residual = residuals(_resistant_fit(fit, start))
    yield Score(f"{name} far above a robust fit", residual, grain)
    yield Score(f"{name} far below a robust fit", -residual, grain)
    yield Score(f"{name} far from a robust fit", np.abs(residual), grain)
    for predictor, (_, values) in fit.predictors.items():
        if not grain.few_values and (ratio := _log_ratio(fit.y, values, exempt)) is not None:
            yield Score(f"a very high ratio of {name} to {predictor}", ratio, share=LARGEST_OVERLAPPING_SHARE)
            yield Score(f"a very low ratio of {name} to {predictor}", -ratio, share=LARGEST_OVERLAPPING_SHARE)
    if search is not None and search.breaks:
        late = np.abs(residuals(search.path.beta[search.breaks[0] - len(search.path.start)]))
        yield Score("late entry into the forward search", late, grain, 2 * LARGEST_SHARE, overlapping=False)


def _log_ratio(y: Floats, x: Floats, exempt: Bools) -> Floats | None:
    """Return log(y / x) about its median, if y is roughly proportional to x, as in a business survey's ratio edit."""
    usable = (y > 0) & (x > 0) & ~exempt
    if usable.mean() < 0.9:
        return None
    log_y, ratio = np.log(y[usable]), np.zeros(len(y))
    ratio[usable] = log_y - np.log(x[usable])
    ratio[usable] -= np.median(ratio[usable])
    spread = np.median(np.abs(ratio[usable]))
    return ratio if 1e-9 < spread < _TIGHTER_RATIO * np.median(np.abs(log_y - np.median(log_y))) else None


def _resistant_fit(fit: Fit, start: Start) -> Floats:
    """Return a bisquare fit that ignores the survey weights, since they may be the error."""
    spread = np.argsort(fit.residual)[:: fit.n // _ROBUST_POOL] if fit.n >= 2 * _ROBUST_POOL else np.arange(fit.n)
    pool = np.union1d(start.pool, spread)
    x, y, ones = take_rows(start.rows.x, pool), start.rows.y[pool], np.ones(len(pool))
    beta = trimmed_fit(start)
    scale = robust_scale(y - x @ beta, ones, fit.p)
    return m_estimate(x, y, ones, beta, scale, PSI["bisquare"], 1e-3)[0] if scale > 2 * start.rows.tolerance else beta


def _piles(fit: Fit, coded: dict[str, Bools]) -> Iterator[Group]:
    """Find missing-value codes that are far more common than the values around them, even inside the range."""
    for name in numeric_columns(fit):
        values = as_numbers(fit.model.variables[name])
        distinct, counts = np.unique(values, return_counts=True)
        if len(distinct) <= 2 * _NEIGHBOURS + 2:
            continue
        below_zero = distinct[distinct < 0]
        only_codes_below_zero = len(below_zero) <= 3 and all(map(looks_like_missing_code, below_zero))
        for place in np.flatnonzero(counts >= 3):
            if not looks_like_missing_code(distinct[place]):
                continue
            around = np.delete(counts, place)[max(place - _NEIGHBOURS, 0) : place + _NEIGHBOURS]
            p_value = float(special.pdtrc(counts[place] - 1, around.mean()))
            units = np.flatnonzero(values == distinct[place])
            declared = name in coded and coded[name][units[0]]
            towers = bool(p_value < _PILE_LEVEL and counts[place] > _PILE_HEIGHT * np.median(around))
            # A very large pile may be a real value, such as 99 per cent, unless it lies far above the others.
            towers &= counts[place] <= LARGEST_SHARE * fit.n or distinct[place] > 2 * np.delete(distinct, place)[-3]
            if (towers or (distinct[place] < 0 and only_codes_below_zero)) and not declared:
                yield Group(units, f"one value of {name} that looks like a missing-value code", clear=True)


def numeric_columns(fit: Fit) -> list[str]:
    """List the file's columns that enter the model as numbers, the outcome's first."""
    formula = fit.model.formula
    bare = [factor.value.column for factor, _ in fit.predictors.values() if factor.value.column]
    return list(dict.fromkeys([*formula.number_columns, *bare]))
