"""How far each statistic of a profile has moved since the last wave, and how far it could have moved honestly."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from ...arrays import Floats
from .funnel import MAD_TO_SD, centre_and_spread
from .profile import KEY, Statistic, to_angle
from .seasons import WAVES_A_YEAR

LEVEL = 0.002
FEWEST_UNITS = 10
PRIOR_WAVES = 4
_SIGMAS = 3
_LARGEST_LESSON = 2

_SHARE, _AMOUNT = 0.1, np.log(1.3)
# Honest movement before anything is learnt, on each statistic's own scale: a fixed part, and a share of its value.
HONEST = {
    Statistic.ROWS: (np.log(1.5), 0),
    Statistic.WEIGHT_TOTAL: (np.log(1.05), 0),
    Statistic.DESIGN_EFFECT: (np.log(1.2), 0),
    Statistic.BLANKS: (_SHARE, 0),
    Statistic.ZEROS: (_SHARE, 0),
    Statistic.NEGATIVES: (_SHARE, 0),
    Statistic.HEAP: (_SHARE / 2, 0),
    Statistic.LEVEL_SHARE: (_SHARE, 0),
    Statistic.UNCHANGED: (3 * _SHARE, 0),
    Statistic.RECLASSIFIED: (3 * _SHARE, 0),
    Statistic.GROWTH: (_AMOUNT, 0),
    Statistic.QUANTILE: (_AMOUNT, 0),
    Statistic.SPREAD: (_AMOUNT, 0),
    Statistic.TAIL: (_AMOUNT, 0),
    Statistic.SIZE: (np.log(1.1), 0),
    Statistic.CORRELATION: (0.02, 0.1),
    Statistic.FIT: (0.02, 0.1),
    Statistic.AGREEMENT: (0.1, 0.5),
    Statistic.COEFFICIENT: (0, 0.5),
    Statistic.CELL_AMOUNT: (_AMOUNT, 0),
    Statistic.CELL_SHARE: (_SHARE, 0),
}
_HONEST_CELL_TOTAL = np.log(1.15)


def movements(profiles: Sequence[pd.DataFrame], design_df: int) -> pd.DataFrame:
    """Compare the last of some profiles with the one before it, and learn from those before that.

    Returns:
        By `KEY`: `value`, `earlier`, their `change` beyond the season's, its `error`, the change that `chance` allows
        among so many comparisons, and the `honest` movement.
    """
    *past, latest = (_changes(before, now) for before, now in pairwise(profiles))
    # Each past change counts for what exceeds sampling error. One accepted upheaval must not open the gate for good.
    lessons = pd.DataFrame(index=latest.index)
    for place, old in enumerate(past):
        excess = np.sqrt((old["change"] ** 2 - old["error"] ** 2).clip(lower=0)) / old["honest"]
        lessons[place] = (_SIGMAS * excess.clip(upper=_LARGEST_LESSON)) ** 2
    learnt = np.sqrt((PRIOR_WAVES + lessons.sum(axis=1).astype(float)) / (PRIOR_WAVES + lessons.count(axis=1)))

    in_cell = latest.index.get_level_values("by") != ""
    comparisons = latest.groupby([latest.index.get_level_values("statistic"), in_cell])["change"].transform("size")
    degrees = np.minimum(latest["n"] + latest["n_before"] - 2, np.where(in_cell, np.inf, 2 * max(design_df, 1)))
    critical = -special.stdtrit(np.maximum(degrees, 1), LEVEL / (2 * comparisons))
    change = _out_of_season(latest["change"], [past[-year] for year in WAVES_A_YEAR if len(past) >= year])
    return latest.assign(change=change, honest=latest["honest"] * learnt, chance=critical * latest["error"])


def _out_of_season(change: pd.Series, a_year_ago: Sequence[pd.DataFrame]) -> pd.Series:
    """Take off the change of a year ago, where that was more than noise and leaves less than half."""
    left = change
    for old in a_year_ago:
        marked = old["change"].abs() > np.hypot(_SIGMAS * old["error"], old["honest"] / 2)
        net = change - old["change"][marked].reindex(change.index)
        left = left.mask(net.abs() < np.minimum(left.abs(), change.abs() / 2), net)
    return left


def shared_movement(log_ratios: Floats) -> float:
    """Return how far a panel's level can honestly move, given its units' changes about the median one.

    A season or a long gap moves the units apart, as well as moving them all. A wrong unit of measure moves them alike.
    """
    known = np.abs(log_ratios[~np.isnan(log_ratios)])
    spread = MAD_TO_SD * float(np.median(known)) if len(known) >= FEWEST_UNITS else 0.0
    return float(min(_SIGMAS * spread, _LARGEST_LESSON * _AMOUNT))


def _changes(before: pd.DataFrame, now: pd.DataFrame) -> pd.DataFrame:
    """A cell's change is taken about the median cell's, and its error includes the spread between cells."""
    before, now = _with_absent_levels(before, now), _with_absent_levels(now, before)
    # Growth is a change already.
    no_growth = now[now["statistic"] == Statistic.GROWTH].assign(value=0.0, variance=0.0)
    before = pd.concat([before[before["statistic"] != Statistic.GROWTH], no_growth])
    both = now.merge(before, on=KEY, suffixes=("", "_before")).rename(columns={"value_before": "earlier"})
    both = both[(both[["n", "n_before"]].min(axis=1) >= FEWEST_UNITS) & both["statistic"].isin(list(HONEST))]
    both = both.assign(change=both["value"] - both["earlier"], error=both["variance"] + both["variance_before"])
    both = both[np.isfinite(both["change"] + both["error"])].reset_index(drop=True)
    change, variance = both["change"].to_numpy(copy=True), both["error"].to_numpy(copy=True)
    for (*_, by), rows in both.groupby(KEY[:-1]).indices.items():
        if by:
            centre, spread = centre_and_spread(change[rows], variance[rows])
            change[rows] -= centre
            variance[rows] += spread**2
    fixed, relative = np.array([HONEST[Statistic(name)] for name in both["statistic"]]).reshape(-1, 2).T
    fixed = np.where((both["statistic"] == Statistic.WEIGHT_TOTAL) & (both["by"] != ""), _HONEST_CELL_TOTAL, fixed)
    honest = fixed + relative * both[["value", "earlier"]].abs().max(axis=1)
    changes: pd.DataFrame = both.assign(change=change, error=np.sqrt(variance), honest=honest)
    return changes.set_index(KEY)


def _with_absent_levels(own: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """Give a share of zero to each level that only the other wave has."""
    own_levels, other_levels = (
        table[(table["statistic"] == Statistic.LEVEL_SHARE) & (table["by"] == "")] for table in (own, other)
    )
    known = own_levels.groupby("column", as_index=False)[["variance", "n"]].min()
    every = other_levels[KEY].merge(known, on="column").assign(value=to_angle(0.0))
    return pd.concat([own, every], ignore_index=True).drop_duplicates(KEY)
