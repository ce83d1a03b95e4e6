"""A wave's summaries: sums that merge across partitions, and the statistics that follow from them.

Each statistic is on a scale where its sampling error is about normal and does not depend on its value: logarithms for
amounts, the arcsine of the root for shares, and Fisher's z for correlations. The errors ignore any fpc, since honest
waves differ even in a census.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, divide, sums
from ..columns import ID_SEPARATOR
from .columns import Column, ColumnKind
from .constants import FEWEST_TO_FIT, FEWEST_UNITS, HIGHEST_CORRELATION, MOST_CELLS, MOST_SHARES, NO_TAIL
from .finding import WEIGHT
from .panel import unchanged

if TYPE_CHECKING:
    from .waves import Wave

KEY = ["statistic", "column", "level", "by", "cell"]
MOMENTS = ["n", "w", "ww", "wx", "wxx"]


class Measure(NamedTuple):
    """A number for each row, or NaN, whose weighted mean is a statistic."""

    statistic: str
    level: str
    values: Floats
    by_cell: bool = True


def weighted_sums(wave: "Wave", rows: slice = slice(None)) -> pd.DataFrame:
    """Add up every measure of some rows, whole and by cell. `merged` joins the sums of several parts."""
    weight, parts = wave.sample.weight[rows], list[tuple[tuple[str, ...], Sequence[str], Floats]]()
    for column in (column for column in wave.columns.values() if wave.examines(column.name)):
        crossings = [("", np.zeros(len(weight), dtype=np.intp), [""])]
        for by in column.crossings:
            cell, labels = wave.file.cells(by)
            crossings += [(ID_SEPARATOR.join(by), cell[rows], labels)] * (1 < len(labels) <= MOST_CELLS)
        levels = len(wave.levels(column.name)[1])
        for measure in _measures(wave, column):
            for by_name, cell, labels in crossings if measure.by_cell else crossings[:1]:
                if not measure.level or levels * len(labels) <= MOST_SHARES:
                    key = measure.statistic, column.name, measure.level, by_name
                    parts.append((key, labels, _moments(measure.values[rows], weight, cell, len(labels))))
    keys = np.repeat(np.array([key for key, _, _ in parts], dtype=object), [len(part[1]) for part in parts], axis=0)
    index = pd.MultiIndex.from_arrays([*keys.T, [label for _, labels, _ in parts for label in labels]], names=KEY)
    table = pd.DataFrame(np.concatenate([moments for _, _, moments in parts]), index, MOMENTS)
    return table[table["n"] > 0]


def merged(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(parts).groupby(KEY, sort=False).sum()


def _moments(values: Floats, weight: Floats, cell: Ints, count: int) -> Floats:
    known = ~np.isnan(values) & (cell >= 0)
    x, w, cell = (values, weight, cell) if known.all() else (values[known], weight[known], cell[known])
    return np.column_stack(
        [np.bincount(cell, minlength=count), *(sums(cell, v, count) for v in (w, w * w, w * x, w * x * x))]
    )


def _measures(wave: "Wave", column: Column) -> Iterator[Measure]:
    name, asked = column.name, wave.asked(column.name)
    if column.kind == ColumnKind.WEIGHT:
        yield Measure("weight_total", "", np.where(asked, 1.0, np.nan))
        return
    answered = wave.answered(name)
    yield Measure("blank_share", "", np.where(asked, ~answered, np.nan))
    codes, labels = wave.levels(name)
    for code, label in enumerate(labels):
        yield Measure("code_share", label, np.where(answered, codes == code, np.nan))
    if column.kind == ColumnKind.CODE:
        if (moved := wave.panel.moved(name)) is not None:
            yield Measure("moved_share", "", moved, by_cell=False)
        return
    values = wave.numbers[name]
    size = _size(values)
    yield Measure("level", "", size)
    if column.kind == ColumnKind.SCORE:
        return
    yield Measure("zero_share", "", np.where(answered, values == 0, np.nan))
    yield Measure("negative_share", "", np.where(answered, values < 0, np.nan))
    if (sample := wave.fitted_on & np.isfinite(size)).any():
        distinct, counts = np.unique(values[sample], return_counts=True)
        yield Measure("heap_share", "", np.where(answered, values == distinct[counts.argmax()], np.nan), by_cell=False)
        yield Measure("tail", "", np.maximum(size - np.median(size[sample]), 0), by_cell=False)
    if name in wave.linked:
        last = wave.panel.past(name)[0]
        yield Measure("growth", "", size - _size(last))
        same = np.where(np.abs(last * values) > 0, unchanged(values, last), np.nan)
        yield Measure("unchanged_share", "", same, by_cell=False)


def _size(values: Floats) -> Floats:
    return np.log(np.abs(np.where(values == 0, np.nan, values)))


def statistics(table: pd.DataFrame, design_effects: Mapping[str, float]) -> pd.DataFrame:
    """Turn sums into each statistic's `value` and `variance`. A cell that is too small keeps only its weight."""
    n, w, ww, wx, wxx = table[MOMENTS].to_numpy().T
    statistic, column, by = (table.index.get_level_values(name) for name in ("statistic", "column", "by"))
    mean, per_unit = wx / w, ww / w**2 * column.map(design_effects).to_numpy(dtype=float)
    spread = np.maximum(wxx / w - mean**2, 0)
    # A small cell's own spread is often too low by chance.
    within = pd.DataFrame({"squares": n * spread, "degrees": n - 1}, table.index).groupby(KEY[:-1]).transform("sum")
    spread = np.fmax(spread, divide(within["squares"], np.maximum(within["degrees"], 1)))
    weights, tails, shares = statistic == "weight_total", statistic == "tail", statistic.str.endswith("_share")
    length = np.abs(mean) + NO_TAIL
    value = np.select([weights, tails, shares], [np.log(w), np.log(length), to_angle(mean)], mean)
    of_weights = np.where(by == "", design_effects[""], per_unit)
    variance = np.select(
        [weights, tails, shares], [of_weights, per_unit * spread / length**2, per_unit / 4], per_unit * spread
    )
    found = pd.DataFrame({"value": value, "variance": variance, "n": n}, table.index)
    return found.loc[np.asarray(weights | (n >= FEWEST_UNITS), dtype=bool)]


def design_effects(wave: "Wave") -> dict[str, float]:
    """Return how far clustering inflates each column's variances beyond Kish's.

    Under "" is the relative variance of the weight total.
    """
    sample, weight = wave.sample, wave.sample.weight
    of_total = max(float(sample.estimator.of_totals(weight[:, np.newaxis])[0, 0]), 0) / weight.sum() ** 2
    effects = dict.fromkeys(wave.columns, 1.0) | {"": of_total}
    if sample.psu is None and sample.design.replication is None:
        return effects
    effects[WEIGHT] = max(of_total * effective_size(weight), 1)
    for name in filter(wave.examines, wave.columns):
        if name in wave.numbers and name != WEIGHT:
            values = np.clip(wave.numbers[name], *_bulk(wave.numbers[name][wave.fitted_on]))
        else:
            codes = wave.levels(name)[0]
            values = np.where(codes >= 0, codes == np.bincount(codes[codes >= 0], minlength=1).argmax(), np.nan)
        if (known := ~np.isnan(values)).any() and np.ptp(values[known]):
            scores = np.nan_to_num(weight * (values - np.average(values[known], weights=weight[known])))
            effects[name] = max(float(sample.estimator.of_totals(scores[:, np.newaxis])[0, 0] / (scores @ scores)), 1)
    return effects


def _bulk(sample: Floats) -> Floats:
    return np.nanquantile(sample, [0.1, 0.9]) if np.isfinite(sample).any() else np.zeros(2)


def correlations(wave: "Wave") -> pd.DataFrame:
    """Describe how each column goes with the others, and with its own last values. A bad merge breaks these first.

    The variance is Fieller, Hartley and Pearson's, for rank correlations.
    """
    r, n = wave.correlations
    names = [name for name in wave.numbers if name != WEIGHT and wave.examines(name)]
    pairs = {("relation", a, b, "", ""): (r.at[a, b], n.at[a, b]) for a in names for b in wave.partners(a)}
    pairs |= {("agreement", name, "", "", ""): found for name, found in wave.agreements.items() if name in names}
    value, count = np.array(list(pairs.values()), dtype=float).reshape(-1, 2).T
    columns = {
        "value": np.arctanh(np.clip(value, -HIGHEST_CORRELATION, HIGHEST_CORRELATION)),
        "variance": 1.06 / np.maximum(count - 3, 1),
        "n": count,
    }
    table = pd.DataFrame(columns, pd.MultiIndex.from_tuples(list(pairs), names=KEY))
    return table[table["n"] >= FEWEST_TO_FIT].dropna()


def effective_size(weight: Floats) -> float:
    """Return Kish's effective number of units."""
    return float(weight.sum() ** 2 / (weight @ weight)) if len(weight) else 0.0


def to_angle(share: Any) -> Any:
    return np.arcsin(np.sqrt(np.clip(share, 0, 1)))


def from_angle(angle: Any) -> Any:
    return np.sin(np.clip(angle, 0, np.pi / 2)) ** 2
