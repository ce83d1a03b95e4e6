"""Each statistic's change since the last released wave, and how far it honestly moves."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..arrays import Floats
from .constants import (
    FEW_UNITS,
    FROM_NONE,
    LEAST_TURNOVER,
    MOST_LEARNT,
    MOVEMENT,
    PRIOR_WAVES,
    WAVES_REMEMBERED,
    WIDE_COLUMN,
)
from .expectation import MAD_TO_SD
from .summaries import KEY
from .waves import Wave

_SERIES = ["statistic", "column", "by"]


def changes(wave: Wave) -> pd.DataFrame:
    """Set a wave's statistics beside the last one's. A cell's `change` is taken about the other cells'.

    `unseasonal` is the change less that of a year ago, where that leaves less. `excess` is what sampling error, the
    `noise`, does not account for, and is what later waves learn their `movement` from.
    """
    assert wave.last is not None
    assert wave.last.record is not None
    both = _paired(wave.statistics, wave.last.record)
    change = both["value"] - both["last"]
    both["change"] = change - _common(change).where(both.index.get_level_values("by") != "", 0)
    both["noise"] = np.sqrt((both["variance"] + both["last_variance"]) * _resampled(wave, both))
    both["unseasonal"] = both["change"]
    period = wave.settings.period
    if period and len(wave.released) >= period and (year_ago := wave.released[-period].record) is not None:
        rest = both["change"] - year_ago["change"].reindex(both.index)
        both["unseasonal"] = rest.where(rest.abs() < both["change"].abs(), both["change"])
    both["excess"] = (both["unseasonal"] ** 2 - both["noise"] ** 2).clip(lower=0)
    records = [earlier.record for earlier in wave.released[-WAVES_REMEMBERED:] if earlier.record is not None]
    return both.assign(movement=_movement(both, records))


def _paired(now: pd.DataFrame, record: pd.DataFrame) -> pd.DataFrame:
    """A code that one wave lacks has a share of zero there, and growth is a change already."""
    last = record.loc[record["variance"].notna() & (record.index.get_level_values("statistic") != "growth")]
    both = now.join(last[["value", "variance"]].set_axis(["last", "last_variance"], axis=1), how="outer")
    statistic = both.index.get_level_values("statistic")
    both.loc[statistic == "growth", ["last", "last_variance"]] = 0.0
    for value, variance in (("value", "variance"), ("last", "last_variance")):
        of_other_codes = both[variance].groupby(["statistic", "column", "by", "cell"]).transform("max")
        absent = (statistic == "code_share") & both[value].isna() & of_other_codes.notna()
        both[value], both[variance] = both[value].mask(absent, 0), both[variance].mask(absent, of_other_codes)
    return both.dropna(subset=["value", "last"])


def _resampled(wave: Wave, both: pd.DataFrame) -> Floats:
    """The units that a panel keeps add nothing to the chance variation of its weight totals."""
    fresh = 1 - wave.panel.common / wave.sample.size if wave.is_panel else 1
    return np.where(both.index.get_level_values("statistic") == "weight_total", max(fresh, LEAST_TURNOVER), 1)


def _common(change: pd.Series) -> pd.Series:
    """Return the median cell's change. No change counts as one cell more, which decides between two that disagree."""
    each = change.droplevel("cell")
    none = pd.Series(0.0, each.index.unique())
    medians = pd.concat([each, none]).groupby(KEY[:-1]).median()
    return pd.Series(medians.reindex(each.index).to_numpy(), change.index)


def _movement(both: pd.DataFrame, records: Sequence[pd.DataFrame]) -> Floats:
    """Shrink the default towards what the series has shown. Many cells also show how far they move apart now."""
    series, in_cell = pd.MultiIndex.from_frame(both.index.to_frame()[_SERIES]), both.index.get_level_values("by") != ""
    defaults = np.array([MOVEMENT[name] for name in series.get_level_values("statistic")]).reshape(-1, 2)
    default = np.where(in_cell, defaults[:, 1], defaults[:, 0])
    statistic, spread = series.get_level_values("statistic"), np.sqrt(both["last_variance"] * both["n"]).fillna(np.inf)
    default *= np.where(statistic == "level", np.clip(spread / WIDE_COLUMN, 0.5, 1), 1)
    default *= np.where(statistic.str.endswith("_share") & ~in_cell & (both["last"] == 0), FROM_NONE, 1)
    total, count = PRIOR_WAVES * default**2, np.full(len(both), float(PRIOR_WAVES))
    for record in records:
        shown = record["excess"].dropna().groupby(_SERIES).mean().reindex(series).to_numpy()
        total += np.nan_to_num(np.minimum(shown, (MOST_LEARNT * default) ** 2))
        count += ~np.isnan(shown)
    cells = pd.DataFrame({"size": both["unseasonal"].abs(), "noise": both["noise"]}).groupby(KEY[:-1])
    middle = cells.transform("median")
    apart = ((MAD_TO_SD * middle["size"]) ** 2 - middle["noise"] ** 2).where(
        cells["size"].transform("size") >= FEW_UNITS
    )
    return np.asarray(np.sqrt(np.fmax(total / count, apart.to_numpy())))
