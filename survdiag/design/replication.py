"""Variance from replicate weights: refit under each, and measure the spread."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Protocol

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Bools, Floats, Ints, blocks, divide, row_dots
from ..columns import as_numbers
from ..errors import listed, refuse
from .declaration import Replicates
from .linearization import Linearization
from .variance import Cells, Covariance, VarianceEstimator

_SINGULAR = 1e-10
_RANK_TOLERANCE = 1e-5
_BLOCK_CELLS = 2**18
_REPLICATED_CELLS = 2**22
_FAR_FROM_THE_WEIGHT = 5


class Reweighting(Protocol):
    """The ratio of each replicate's weight to the main weight, however it is stored."""

    def restrict(self, positions: Ints) -> "Reweighting": ...

    def totals(self, weighted: Floats, block: slice) -> Floats:
        """Return each replicate's totals (R, k) of `weighted` (k, units in the block)."""

    def cell_totals(self, cells: Cells, weighted: Floats) -> Floats:
        """Return each replicate's totals (R, cells) of `weighted`."""

    def ratios(self, replicates: slice) -> Floats:
        """Return the ratios (replicates, units) themselves."""


@dataclass(frozen=True)
class WeightTable:
    """A unit's ratios are column `index` of `table` (R, any), times its `multiplier`."""

    table: Floats
    index: Ints
    multiplier: Floats

    def restrict(self, positions: Ints) -> "WeightTable":
        return WeightTable(self.table, self.index[positions], self.multiplier[positions])

    def totals(self, weighted: Floats, block: slice) -> Floats:
        return self.table.take(self.index[block], axis=1) @ (weighted * self.multiplier[block]).T

    def cell_totals(self, cells: Cells, weighted: Floats) -> Floats:
        scaled = weighted * self.multiplier
        return np.array([cells.sums(row.take(self.index) * scaled) for row in self.table])

    def ratios(self, replicates: slice) -> Floats:
        return self.table[replicates].take(self.index, axis=1) * self.multiplier

    @cached_property
    def rank(self) -> int:
        return Span.of(lambda units: self.table.take(units, axis=1), self.index).rank


@dataclass(frozen=True)
class Span:
    """What tells the rank of some units' replicate weights: their cross-products, or for a `few` units the weights."""

    matrix: Floats
    few: bool

    @classmethod
    def of(cls, weights: Callable[[Ints], Floats], units: Ints) -> "Span":
        """`weights` gives those (R, units) of some units."""
        parts = (weights(units[block]) for block in blocks(max(len(units), 1)))
        return reduce(add, (cls(part, few=True)._smallest() for part in parts))

    def __add__(self, other: "Span") -> "Span":
        if self.few and other.few:
            return Span(np.hstack([self.matrix, other.matrix]), few=True)._smallest()
        return Span(self._gram + other._gram, few=False)

    @property
    def rank(self) -> int:
        # For a small cell, the cross-products of its units have the same eigenvalues and are fewer.
        values = np.linalg.eigvalsh(self.matrix.T @ self.matrix if self.few else self.matrix)
        squares = row_dots(self.matrix, self.matrix) if self.few else self.matrix.diagonal()
        return int(np.count_nonzero(values > _RANK_TOLERANCE**2 * squares.max()))

    @property
    def _gram(self) -> Floats:
        return self.matrix @ self.matrix.T if self.few else self.matrix

    def _smallest(self) -> "Span":
        return self if self.matrix.shape[1] < len(self.matrix) else Span(self._gram, few=False)


@dataclass(frozen=True)
class Spread:
    """How the replicates' estimates become a variance, wherever those were added up."""

    names: tuple[str, ...]
    multipliers: Floats
    center_on_mean: bool

    def of_changes(self, changes: Floats, usable: Bools | slice = slice(None)) -> Floats:
        """Take the distances (r, k) of the usable replicates' estimates from the full sample's."""
        multipliers = self.multipliers[usable]
        if self.center_on_mean and multipliers.any():
            changes = changes - changes[multipliers > 0].mean(axis=0)
        return (changes.T * multipliers) @ changes

    def of_moments(self, moments: Floats) -> Covariance:
        """Solve each replicate's normal equations, which the orthonormal basis keeps well conditioned."""
        gram, score = moments[:, :, :-1], moments[:, :, -1:]
        # Negative replicate weights can make a matrix indefinite without making it singular.
        usable = np.abs(np.linalg.eigvalsh(gram)).min(axis=1) > _SINGULAR
        changes = np.linalg.solve(gram[usable], score[usable])[:, :, 0]
        lost = tuple((self.names[r], np.linalg.svd(gram[r])[2][-1]) for r in np.flatnonzero(~usable))
        return Covariance(self.of_changes(changes, usable), lost)

    def of_refits(self, changes: Floats, unseen: Floats) -> Covariance:
        usable = np.asarray(~np.isnan(changes).any(axis=1))
        lost = tuple((self.names[r], unseen[r]) for r in np.flatnonzero(~usable))
        return Covariance(self.of_changes(changes[usable], usable), lost)

    def of_cells(self, replicated: Sequence[Floats], whole: Sequence[Floats], *, logits: bool = False) -> Floats:
        """Take the totals of the replicates (R, cells) and of the full sample. Those of a ratio come in twos."""
        estimates, full = replicated[0], whole[0]
        if len(whole) > 1:
            bases, base = replicated[1], whole[1]
            estimates = estimates / np.where(np.abs(bases) <= _SINGULAR * np.abs(base), np.nan, bases)
            full = divide(full, np.where(base == 0, np.nan, base))
        usable = ~np.isnan(estimates) & (self.multipliers > 0)[:, np.newaxis]
        with np.errstate(invalid="ignore"):
            if logits:
                # Rounding leaves a share a hair from 0 or 1 where a replicate drops every case.
                extreme = (estimates < _SINGULAR) | (estimates > 1 - _SINGULAR)
                estimates, full = np.where(extreme, np.inf, special.logit(estimates)), special.logit(full)
            if self.center_on_mean:
                full = divide(np.where(usable, estimates, 0).sum(axis=0), usable.sum(axis=0))
            return np.asarray(self.multipliers @ np.where(usable, estimates - full, 0) ** 2)


def replicated_totals(weights: Reweighting, weighted: Floats) -> Floats:
    """Return each replicate's totals (R, k) of `weighted` (n, k)."""
    parts = [weights.totals(weighted[block].T, block) for block in blocks(max(len(weighted), 1))]
    return np.asarray(np.sum(parts, axis=0))


def replicated_moments(weights: Reweighting, basis: Floats, residual: Floats) -> Floats:
    """Return each replicate's weighted cross-products of the basis with itself and the residual."""
    n, p = basis.shape
    left, right = np.triu_indices(p, m=p + 1)

    def products(block: slice) -> Floats:
        columns = np.vstack([basis[block].T, residual[block]])
        return weights.totals(columns[left] * columns[right], block)

    packed = reduce(add, map(products, blocks(max(n, 1), max(_BLOCK_CELLS // len(left), 512))))
    moments = np.zeros((len(packed), p + 1, p + 1))
    moments[:, left, right] = moments[:, right, left] = packed
    return moments[:, :p]


@dataclass(frozen=True)
class Replication(VarianceEstimator):
    """The replicate estimator. `source` is the design that the replicates were built from, if they were.

    No reweighting measures a lonely PSU's total from the mean of each domain's own PSUs. So totals take that one term
    from the source. Ratios and coefficients need no such care, since their scores have mean zero.
    """

    weights: Reweighting
    spread: Spread
    source: Linearization | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return self.spread.names

    def restrict(self, positions: Ints) -> "Replication":
        source = self.source and self.source.restrict(positions)
        return replace(self, weights=self.weights.restrict(positions), source=source)

    def degrees_of_freedom(self) -> int:
        if self.source is not None:
            return self.source.resampled_degrees_of_freedom()
        assert isinstance(self.weights, WeightTable)
        return self.weights.rank - 1

    def cell_degrees(self, cells: Cells) -> Ints:
        if self.source is not None:
            return self.source.resampled_cell_degrees(cells)
        return super().cell_degrees(cells)

    def of_totals(self, weighted: Floats) -> Floats:
        apart: Floats | float = 0.0
        if lonely := self.source and self.source.of_lonely_psus():
            apart, weighted = lonely.of_totals(weighted), weighted * (lonely.terms[0].lonely_factor == 0)[:, np.newaxis]
        return self.spread.of_changes(replicated_totals(self.weights, weighted) - weighted.sum(axis=0)) + apart

    def of_coefficients(self, basis: Floats, residual: Floats) -> Covariance:
        return self.spread.of_moments(replicated_moments(self.weights, basis, residual))

    def of_refits(self, refit: Callable[[Floats], tuple[Floats, Floats]], n: int) -> Covariance:
        """Measure the spread of an estimator that has no closed form.

        `refit` takes ratios (r, n) and returns changes (r, p). A change is NaN where the replicate has no estimate,
        and its second result then holds a direction that the replicate cannot see.
        """
        parts = [refit(self.weights.ratios(block)) for block in blocks(len(self.names), max(_BLOCK_CELLS // n, 8))]
        return self.spread.of_refits(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def of_cells(self, cells: Cells, weighted: Floats) -> Floats:
        if lonely := self.source and self.source.of_lonely_psus():
            others = weighted * (lonely.terms[0].lonely_factor == 0)
            return self._by_cell(cells, others) + lonely.of_cells(cells, weighted)
        return self._by_cell(cells, weighted)

    def of_cell_ratios(self, cells: Cells, above: Floats, below: Floats) -> Floats:
        """As in R, a replicate that has no weight in a cell is left out of that cell's variance."""
        return self._by_cell(cells, above, below)

    def of_cell_logits(self, cells: Cells, above: Floats, below: Floats, variance: Floats) -> Floats:
        """A cell is linearized after all if some replicate's share has no logit."""
        variances = self._by_cell(cells, above, below, logits=True)
        return np.where(np.isfinite(variances), variances, super().of_cell_logits(cells, above, below, variance))

    def _by_cell(self, cells: Cells, *columns: Floats, logits: bool = False) -> Floats:
        variances = np.empty(cells.count)
        for block in blocks(cells.count, max(_REPLICATED_CELLS // len(self.names), 1)):
            units = np.flatnonzero((cells.of >= block.start) & (cells.of < block.stop))
            own, weights = Cells(cells.of[units] - block.start, block.stop - block.start), self.weights.restrict(units)
            values = [column[units] for column in columns]
            replicated = [weights.cell_totals(own, column) for column in values]
            variances[block] = self.spread.of_cells(replicated, [own.sums(column) for column in values], logits=logits)
        return variances


def from_columns(settings: Replicates, frame: pd.DataFrame, columns: list[str], weight: Floats) -> Replication:
    """Read the replicate weights that a file carries."""
    spread = spread_of(settings, columns)
    table, multiplier = np.nan_to_num([as_numbers(frame[name]) for name in columns]), to_ratios(settings, weight)
    require_like_the_weight(columns, table @ (multiplier * weight) / weight.sum())
    return Replication(WeightTable(table, np.arange(len(frame)), multiplier), spread)


def spread_of(settings: Replicates, columns: Sequence[str]) -> Spread:
    count = len(columns)
    rscales = np.atleast_1d(np.asarray(1.0 if settings.rscales is None else settings.rscales, dtype=np.float64))
    if len(rscales) not in (1, count) or not (np.isfinite(rscales) & (rscales >= 0)).all():
        raise refuse(f"There are {count} replicates and {len(rscales)} rscales", "Give each one a multiplier >= 0.")
    multipliers = (settings.scale or method_scale(settings, count)) * np.broadcast_to(rscales, count)
    return Spread(tuple(columns), multipliers, settings.center == "mean")


def to_ratios(settings: Replicates, weight: Floats) -> Floats:
    """Return what turns each unit's replicate columns into ratios to its weight."""
    return 1 / np.where(weight > 0, weight, np.inf) if settings.combined else np.ones(len(weight))


def require_like_the_weight(columns: Sequence[str], totals: Floats) -> None:
    """Refuse columns that are no replicates, given their totals over the main weight's."""
    if not 0.5 < (ratio := float(np.median(totals))) < 2:
        remedy = "Check the pattern and the main weight. Set combined = false if, and only if, the columns are factors."
        raise refuse(f"The replicate weights add up to {ratio:.3g} times the main weight", remedy)
    if odd := [
        name
        for name, total in zip(columns, totals, strict=True)
        if not 1 / _FAR_FROM_THE_WEIGHT < total < _FAR_FROM_THE_WEIGHT
    ]:
        cause = f"The total of {listed(odd)} is far from the main weight's, unlike a replicate's"
        raise refuse(cause, "Leave it out of the replicate columns, or correct it.")


def method_scale(settings: Replicates, count: int) -> float:
    scales = {
        "brr": 1 / count,
        "fay": 1 / (count * (1 - (settings.rho or 0)) ** 2),
        "jk1": (count - 1) / count,
        "bootstrap": 1 / (count - 1),
        "sdr": 4 / count,
    }
    return scales.get(settings.method, 1.0)
