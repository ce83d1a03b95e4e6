"""A wave's summaries: sums that merge across partitions, and the statistics that follow from them.

Each statistic is on a scale where its sampling error is about normal and does not depend on its value: logarithms for
amounts, the arcsine of the root for shares, and Fisher's z for correlations. The errors ignore any fpc, since honest
waves differ even in a census.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, divide, sums
from ..columns import ID_SEPARATOR
from .columns import By, Column, ColumnKind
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
    values: Floats
    by_cell: bool = True


class Typical(NamedTuple):
    """The `commonest` value of an amount in the sample, and the logarithm of its median size."""

    commonest: float
    size: float


def weighted_sums(wave: "Wave") -> pd.DataFrame:
    """Add up every measure, whole and by cell."""
    names = [name for name in wave.columns if wave.examines(name)]
    samples = {name: wave.ordered[name] for name in names if wave.columns[name].kind == ColumnKind.AMOUNT}
    typical = {name: _typical(values[values != 0]) for name, values in samples.items() if values.any()}
    found = wave.gather(partial(_sums, names, typical), "summarising the columns")
    labels = [wave.file.cells(by)[1] if by else [""] for *_, by in found]
    keys = np.array([(*key, ID_SEPARATOR.join(by)) for *key, by in found], dtype=object)
    keys = np.repeat(keys, list(map(len, labels)), axis=0)
    index = pd.MultiIndex.from_arrays([*keys.T, [label for own in labels for label in own]], names=KEY)
    table = pd.DataFrame(np.concatenate(list(found.values())), index, MOMENTS)
    return table[table["n"] > 0]


def _typical(values: Floats) -> Typical:
    distinct, counts = np.unique(values, return_counts=True)
    return Typical(distinct[counts.argmax()], float(np.median(_size(values))))


def _sums(names: Sequence[str], typical: Mapping[str, Typical], wave: "Wave") -> dict[tuple[str, str, str, By], Floats]:
    weight, found = wave.sample.weight, dict[tuple[str, str, str, By], Floats]()

    @cache
    def cells(by: By) -> _Cells:
        cell, labels = wave.file.cells(by)
        return _Cells(cell + 1 if by else None, len(labels), weight)

    for name in names:
        column, (codes, levels) = wave.columns[name], wave.levels(name)
        crossings = (), *(by for by in column.crossings if 1 < cells(by).count <= MOST_CELLS)
        few = [by for by in crossings if levels and len(levels) * cells(by).count <= MOST_SHARES]
        shares = {by: cells(by).shares(codes, len(levels)) for by in few}
        found |= {("code_share", name, level, by): shares[by][k] for k, level in enumerate(levels) for by in few}
        for measure in _measures(wave, column, typical.get(name)):
            chosen = crossings if measure.by_cell else crossings[:1]
            for by, moments in zip(chosen, _moments(measure, weight, map(cells, chosen)), strict=True):
                found[measure.statistic, name, "", by] = moments
    return found


@dataclass(frozen=True)
class _Cells:
    """Each row's cell, counted from 1, or None for the whole file."""

    of: Ints | None
    count: int
    weight: Floats

    def sums(self, values: Floats) -> Floats:
        return np.array([values.sum()]) if self.of is None else sums(self.of, values, self.count + 1)[1:]

    def sizes(self, known: Floats) -> list[Floats]:
        return [self.sums(known), self.sums(weight := known * self.weight), self.sums(weight * weight)]

    def shares(self, codes: Ints, levels: int) -> Floats:
        """Return the moments (levels, cells, 5) of each level's share, from one count. A code of -1 is no answer."""
        cell = 1 if self.of is None else self.of
        pairs = sums((codes + 1) * (self.count + 1) + cell, self.weight, (levels + 1) * (self.count + 1))
        totals = pairs.reshape(levels + 1, -1)[1:, 1:]
        return np.stack(np.broadcast_arrays(*self.sizes(1.0 * (codes >= 0)), totals, totals), axis=-1)

    @cached_property
    def of_all(self) -> list[Floats]:
        return self.sizes(np.ones(len(self.weight)))


def _moments(measure: Measure, weight: Floats, crossings: Iterable[_Cells]) -> Iterator[Floats]:
    """Most measures are known for every row, many are nil for all, and a share is its own square. Those cost little."""
    unknown, x = np.isnan(measure.values), measure.values
    known = None
    if unknown.any():
        known, x = 1.0 - unknown, np.where(unknown, 0, x)
    weighted, is_nil = weight * x, not x.any()
    squared = None if is_nil or measure.statistic.endswith("_share") else weighted * x
    for cells in crossings:
        sizes = cells.of_all if known is None else cells.sizes(known)
        total = np.zeros(cells.count) if is_nil else cells.sums(weighted)
        yield np.column_stack([*sizes, total, total if squared is None else cells.sums(squared)])


def _measures(wave: "Wave", column: Column, typical: Typical | None) -> Iterator[Measure]:
    name, asked = column.name, wave.asked(column.name)
    if column.kind == ColumnKind.WEIGHT:
        yield Measure("weight_total", np.where(asked, 1.0, np.nan))
        return
    answered = wave.answered(name)
    yield Measure("blank_share", np.where(asked, ~answered, np.nan))
    if column.kind == ColumnKind.CODE:
        if (moved := wave.panel.moved(name)) is not None:
            yield Measure("moved_share", moved, by_cell=False)
        return
    values = wave.numbers[name]
    size = _size(values)
    yield Measure("level", size)
    if column.kind == ColumnKind.SCORE:
        return
    yield Measure("zero_share", np.where(answered, values == 0, np.nan))
    yield Measure("negative_share", np.where(answered, values < 0, np.nan))
    if typical:
        yield Measure("heap_share", np.where(answered, values == typical.commonest, np.nan), by_cell=False)
        yield Measure("tail", np.maximum(size - typical.size, 0), by_cell=False)
    if name in wave.linked:
        last = wave.panel.past(name, 1)[0]
        yield Measure("growth", size - _size(last))
        same = np.where(np.abs(last * values) > 0, unchanged(values, last), np.nan)
        yield Measure("unchanged_share", same, by_cell=False)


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


def to_angle(share: Any) -> Any:
    return np.arcsin(np.sqrt(np.clip(share, 0, 1)))


def from_angle(angle: Any) -> Any:
    return np.sin(np.clip(angle, 0, np.pi / 2)) ** 2
