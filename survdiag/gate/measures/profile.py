"""A file's profile: the statistics by which one wave is compared with another.

Each is on a scale where its sampling error is about normal and does not depend on its value: logarithms for amounts,
the arcsine of the root for shares, and Fisher's z for correlations. The errors ignore any fpc, since honest waves
differ even in a census.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import chain, combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...arrays import Bools, Floats, Ints, divide, largest
from ...columns import ID_SEPARATOR, as_codes, as_numbers, blanks, crossed_codes, has_few_values
from ...design.sample import Sample
from .separation import recording_step

MOST_LEVELS = 200
MOST_CELLS = 2_000
KEY = ["statistic", "column", "level", "by", "cell"]
_MOST_CORRELATED = 30
_FEWEST_VALUES = 10
_MOST_CODES = 5
_HEAPS, _FEWEST_FOR_HEAPS = 10, 500
_MARGIN = 0.02
_TOP_CODED = 0.005
_QUANTILES = np.array([0.01, 0.1, 0.5, 0.9, 0.99])


class Statistic(StrEnum):
    """The values are stored with each run."""

    ROWS = "rows"
    WEIGHT_TOTAL = "weight_total"
    DESIGN_EFFECT = "design_effect"
    BLANKS = "missing_share"
    ZEROS = "zero_share"
    NEGATIVES = "negative_share"
    HEAP = "heap_share"
    LEVEL_SHARE = "level_share"
    SIZE = "size"
    QUANTILE = "quantile"
    SPREAD = "spread"
    TAIL = "tail"
    CORRELATION = "correlation"
    AGREEMENT = "agreement"
    UNCHANGED = "unchanged_share"
    RECLASSIFIED = "reclassified_share"
    GROWTH = "growth"
    COEFFICIENT = "coefficient"
    FIT = "fit"
    CELL_AMOUNT = "cell_amount"
    CELL_SHARE = "cell_share"


class Entry(NamedTuple):
    """One row of a profile. `level` is a factor's level, a quantile or a second column. `n` counts the units."""

    statistic: Statistic
    column: str
    level: str
    value: float
    variance: float
    n: float
    by: str = ""
    cell: str = ""


@dataclass(frozen=True)
class Columns:
    """The columns that the gate watches, and those whose `cells` are also compared one by one.

    So are the cells of tables: `crossings` of one or more columns.
    """

    numbers: Sequence[str]
    factors: Sequence[str]
    cells: Sequence[str]
    crossings: Sequence[tuple[str, ...]] = ()

    @property
    def watched(self) -> list[str]:
        return [*self.numbers, *self.factors]

    @property
    def labels(self) -> list[str]:
        """The columns that sort units into classes."""
        return list(dict.fromkeys([*self.factors, *self.cells, *chain(*self.crossings)]))


def table(entries: Sequence[Entry]) -> pd.DataFrame:
    frame = pd.DataFrame(entries, columns=list(Entry._fields))
    return frame.astype(dict.fromkeys(KEY, "str") | dict.fromkeys(("value", "variance", "n"), "float64"))


def effective_size(weight: Floats) -> float:
    """Return Kish's effective number of units."""
    return float(weight.sum() ** 2 / (weight @ weight)) if len(weight) else 0.0


def ranks(values: Floats, weight: Floats) -> Floats:
    """Return weighted mid-ranks between 0 and 1. Blanks stay blank."""
    known = ~np.isnan(values)
    codes = np.unique(values[known], return_inverse=True)[1]
    mass = np.bincount(codes, weight[known])
    result = np.full(len(values), np.nan)
    result[known] = ((np.cumsum(mass) - mass / 2) / (mass.sum() or 1))[codes]
    return result


def to_angle(share: Any) -> Any:
    """Shares are first drawn in from 0 and 1, where the arcsine would make a trifle look large."""
    return np.arcsin(np.sqrt(_MARGIN + (1 - 2 * _MARGIN) * share))


def from_angle(angle: Any) -> Any:
    return np.clip((np.sin(np.clip(angle, 0, np.pi / 2)) ** 2 - _MARGIN) / (1 - 2 * _MARGIN), 0, 1)


def share(statistic: Statistic, column: str, level: str, marked: Bools, weight: Floats, clustering: float) -> Entry:
    value = to_angle(weight[marked].sum() / weight.sum())
    return Entry(statistic, column, level, value, clustering / (4 * effective_size(weight)), len(weight))


def correlation(statistic: Statistic, column: str, other: str, r: float, effective: float, n: int) -> Entry:
    """The variance is Fieller, Hartley and Pearson's, for rank correlations.

    Near 1, z would make a trifle look large, so the correlation is capped. Units follow their own past most loosely.
    """
    cap = 0.9 if statistic == Statistic.AGREEMENT else 0.98
    return Entry(statistic, column, other, np.arctanh(np.clip(r, -cap, cap)), 1.06 / max(effective - 3, 1), n)


def weighted_correlation(a: Floats, b: Floats, weight: Floats) -> float:
    return float(_standardized(a, weight) @ _standardized(b, weight))


def _standardized(values: Floats, weight: Floats) -> Floats:
    scaled = np.sqrt(weight) * (values - np.average(values, weights=weight))
    return np.asarray(scaled / (np.linalg.norm(scaled) or 1))


def profile(sample: Sample, columns: Columns) -> list[Entry]:
    """Describe the units of positive weight, overall and in each cell."""
    rows = np.flatnonzero(sample.weight > 0)
    weight, frame = sample.weight[rows], sample.frame
    numbers = {name: as_numbers(frame[name])[rows] for name in columns.numbers}
    indicators = {name: _indicators(frame[name].iloc[rows]) for name in columns.factors}
    missing = {name: blanks(frame[name])[rows] for name in columns.watched}
    ranked = {name: ranks(values, weight) for name, values in numbers.items()}
    leading = {name: max(levels.values(), key=np.nansum) for name, levels in indicators.items() if levels}
    clustering = {name: _clustering(sample, rows, values) for name, values in (ranked | leading).items()}

    entries = list(_weights(sample, rows))
    for name, blank in missing.items():
        entries.append(share(Statistic.BLANKS, name, "", blank, weight, _clustering(sample, rows, 1.0 * blank)))
    for name, values in numbers.items():
        known = ~missing[name]
        entries += _numbers(name, values[known], weight[known], clustering[name]) if known.any() else []
    for name, levels in indicators.items():
        known = ~missing[name]
        for level, marked in levels.items():
            inflation = _clustering(sample, rows, marked)
            entries.append(share(Statistic.LEVEL_SHARE, name, level, marked[known] == 1, weight[known], inflation))
    two_levels = {name: next(iter(levels.values())) for name, levels in indicators.items() if len(levels) == 2}
    entries += _correlations(ranked | two_levels, weight, clustering)

    measures = {(Statistic.BLANKS, name, ""): 1.0 * blank for name, blank in missing.items()}
    for name, values in numbers.items():
        measures[Statistic.ZEROS, name, ""] = np.where(missing[name], np.nan, values == 0)
        measures[Statistic.SIZE, name, ""] = np.log(np.abs(np.where(values == 0, np.nan, values)))
    for name, levels in indicators.items():
        if len(levels) == 2:
            measures[Statistic.LEVEL_SHARE, name, next(iter(levels))] = two_levels[name]
    for names in (*((name,) for name in columns.cells), *columns.crossings):
        by, (cell, labels) = ID_SEPARATOR.join(names), crossed_codes(frame[list(names)].iloc[rows], names)
        if 1 < len(labels) <= MOST_CELLS:
            entries += _cells(by, cell, labels, weight, measures, clustering, entries[1].variance)
    return entries


def _indicators(column: pd.Series) -> dict[str, Floats]:
    codes, labels = as_codes(column)
    if len(labels) > MOST_LEVELS:
        return {}
    return {label: np.where(codes < 0, np.nan, codes == code) for code, label in enumerate(labels)}


def _clustering(sample: Sample, rows: Ints, values: Floats) -> float:
    """Return the factor, at least 1, by which the design inflates the variance of a mean beyond Kish's."""
    weight, known = sample.weight[rows], ~np.isnan(values)
    if not known.any() or not np.ptp(values[known]):
        return 1.0
    scores = np.zeros(len(sample.weight))
    scores[rows[known]] = weight[known] * (values[known] - np.average(values[known], weights=weight[known]))
    by_design = sample.estimator.of_totals(scores[:, np.newaxis])[0, 0]
    by_kish = scores[rows] ** 2 @ (1 / weight) * weight[known].sum() / effective_size(weight[known])
    return max(float(by_design / by_kish), 1.0)


def _weights(sample: Sample, rows: Ints) -> Iterator[Entry]:
    weight, n = sample.weight[rows], len(rows)
    yield Entry(Statistic.ROWS, "", "", np.log(n), 1 / n, n)
    variance = max(sample.estimator.of_totals(sample.weight[:, np.newaxis])[0, 0], 0) / weight.sum() ** 2
    yield Entry(Statistic.WEIGHT_TOTAL, "", "", np.log(weight.sum()), variance, n)
    influence = weight**2 / (weight @ weight) - 2 * weight / weight.sum() + 1 / n
    yield Entry(Statistic.DESIGN_EFFECT, "", "", np.log(n / effective_size(weight)), influence @ influence, n)


def _numbers(name: str, values: Floats, weight: Floats, clustering: float) -> Iterator[Entry]:
    yield share(Statistic.ZEROS, name, "", values == 0, weight, clustering)
    yield share(Statistic.NEGATIVES, name, "", values < 0, weight, clustering)
    distinct, codes = np.unique(values, return_inverse=True)
    if len(distinct) <= _MOST_CODES and has_few_values(values) and set(distinct) <= set(range(-9, 100)):
        for value in distinct:
            yield share(Statistic.LEVEL_SHARE, name, f"{value:.15g}", values == value, weight, clustering)
    mass = np.bincount(codes, weight)
    commonest = largest(np.where(distinct == 0, -1, mass), _HEAPS)
    yield share(Statistic.HEAP, name, "value", codes == commonest[0], weight, clustering)
    if len(values) >= _FEWEST_FOR_HEAPS:
        yield share(Statistic.HEAP, name, "ten values", np.isin(codes, commonest) & (values != 0), weight, clustering)
    sizes, weight = np.abs(values[values != 0]), weight[values != 0]
    if len(sizes) >= _FEWEST_VALUES:
        yield from _sizes(name, sizes, weight, effective_size(weight) / clustering)


def _sizes(name: str, sizes: Floats, weight: Floats, effective: float) -> Iterator[Entry]:
    """Describe the values that are not zero, by their quantiles and Woodruff's standard errors of those."""
    distinct, codes = np.unique(sizes, return_inverse=True)
    mass = np.bincount(codes, weight) / weight.sum()
    # Interpolating between mid-ranks keeps the median of a count from leaping by a whole step.
    midpoints, p = np.cumsum(mass) - mass / 2, _QUANTILES
    margin = 2 * np.sqrt(p * (1 - p) / effective)
    low, quantiles, high = (np.interp(levels, midpoints, distinct) for levels in (p - margin, p, p + margin))
    root_odds = np.sqrt(p / (1 - p))
    error = np.maximum(high - quantiles, quantiles - low) / 2
    covariance = (
        np.outer(error, error) * np.minimum.outer(root_odds, root_odds) / np.maximum.outer(root_odds, root_odds)
    )
    # One step of a count, such as a year of age, is no change.
    covariance += np.eye(len(p)) * (recording_step(distinct) / 3) ** 2
    q01, q10, q50, q90, q99 = np.eye(len(p))

    def log_ratio(statistic: Statistic, level: str, above: Floats, below: Floats | None = None) -> Iterator[Entry]:
        parts = [(1, above)] if below is None else [(1, above), (-1, below)]
        if all(part @ quantiles > 0 and (margin < np.minimum(p, 1 - p))[part != 0].all() for _, part in parts):
            value = sum(sign * np.log(part @ quantiles) for sign, part in parts)
            gradient = sum(sign * part / (part @ quantiles) for sign, part in parts)
            yield Entry(statistic, name, level, value, gradient @ covariance @ gradient, len(sizes))

    for level, row in (("10", q10), ("50", q50), ("90", q90)):
        yield from log_ratio(Statistic.QUANTILE, level, row)
    yield from log_ratio(Statistic.SPREAD, "", q90 - q10, q50)
    # Under a top code, the 99th percentile says only how that code was chosen.
    if mass[-1] < _TOP_CODED or (codes == len(distinct) - 1).sum() == 1:
        yield from log_ratio(Statistic.TAIL, "upper", q99 - q50, q90 - q10)
    yield from log_ratio(Statistic.TAIL, "lower", q50 - q01, q90 - q10)


def _correlations(ranked: dict[str, Floats], weight: Floats, clustering: dict[str, float]) -> Iterator[Entry]:
    """Correlate each two columns, and each with the weight. A merge gone wrong breaks these first."""
    names = sorted(list(ranked)[:_MOST_CORRELATED])
    whole = {name: _standardized(ranked[name], weight) for name in names if not np.isnan(ranked[name]).any()}
    for a, b in combinations(names, 2):
        if a in whole and b in whole and len(weight) >= _FEWEST_VALUES:
            effective = effective_size(weight) / min(clustering[a], clustering[b])
            yield correlation(Statistic.CORRELATION, a, b, float(whole[a] @ whole[b]), effective, len(weight))
        elif (both := ~np.isnan(ranked[a] + ranked[b])).sum() >= _FEWEST_VALUES:
            r = weighted_correlation(ranked[a][both], ranked[b][both], weight[both])
            effective = effective_size(weight[both]) / min(clustering[a], clustering[b])
            yield correlation(Statistic.CORRELATION, a, b, r, effective, both.sum())
    ones = np.ones(len(weight))
    by_weight = ranks(weight, ones)
    for name in names:
        if (n := (known := ~np.isnan(ranked[name])).sum()) >= _FEWEST_VALUES:
            r = weighted_correlation(ranked[name][known], by_weight[known], ones[known])
            yield correlation(Statistic.CORRELATION, name, "", r, n / clustering[name], n)


def _cells(
    by: str,
    cell: Ints,
    labels: Sequence[str],
    weight: Floats,
    measures: dict[tuple[Statistic, str, str], Floats],
    clustering: dict[str, float],
    total_variance: float,
) -> Iterator[Entry]:
    """Yield each cell's weight total, and its weighted mean of each measure."""

    def sums(values: Floats, used: Bools) -> Floats:
        return np.bincount(cell[used], values[used], len(labels)).astype(np.float64)

    def entries(key: tuple[Statistic, str, str], values: Floats, variances: Floats, n: Floats) -> Iterator[Entry]:
        for code in np.flatnonzero(n).tolist():
            yield Entry(*key, values[code], variances[code], n[code], by, labels[code])

    ones, inside = np.ones(len(weight)), cell >= 0
    total, inflation = sums(weight, inside), max(total_variance * effective_size(weight), 1)
    variances = inflation * sums(weight**2, inside) / total**2
    yield from entries((Statistic.WEIGHT_TOTAL, "", ""), np.log(total), variances, sums(ones, inside))
    for (statistic, name, level), values in measures.items():
        used = inside & ~np.isnan(values)
        if name == by or not used.any():
            continue
        total = sums(weight, used)
        mean = divide(sums(weight * values, used), total)
        per_unit = clustering.get(name, 1.0) * divide(sums(weight**2, used), total**2)
        if statistic == Statistic.SIZE:
            squares = weight * (values - mean[cell]) ** 2
            # A small cell's own spread is often too low by chance.
            spread = np.maximum(divide(sums(squares, used), total), squares[used].sum() / total.sum())
            yield from entries((statistic, name, level), mean, spread * per_unit, sums(ones, used))
        else:
            yield from entries((statistic, name, level), to_angle(mean), per_unit / 4, sums(ones, used))
