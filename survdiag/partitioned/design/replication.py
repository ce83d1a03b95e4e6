"""Replicate variances in partitions. A task adds up each replicate's totals, and the driver measures their spread."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from ...arrays import Floats, Ints
from ...columns import as_numbers, parse_numbers
from ...design.declaration import Replicates
from ...design.linearization import Linearization
from ...design.replication import (
    Reweighting,
    Span,
    Spread,
    WeightTable,
    replicated_moments,
    replicated_totals,
    require_like_the_weight,
    spread_of,
    to_ratios,
)
from ...design.resampling import Jackknife, build_replicates, resampled_strata
from ...design.rules import enforce, replicate_rules, weightless
from ...design.variance import Cells, Covariance
from ..frames import PartitionedFrame
from .binding import Domains, Outline
from .excerpt import Binding, on_rows
from .linearization import Linearized
from .shelf import Shelf
from .tally import Scores, Tally
from .variances import BoundRows, Domain, Method


class _Sums(NamedTuple):
    """The totals (width, R, cells) of the replicates, and (width, cells) of the main weight, and what rides on them."""

    replicated: Floats
    whole: Floats
    beside: Any = None


@dataclass(frozen=True, eq=False)
class Replicated(Method):
    spread: Spread
    linearized: Linearized

    @property
    def names(self) -> tuple[str, ...]:
        return self.spread.names

    @property
    def source(self) -> Linearized:
        return self.linearized

    @abstractmethod
    def weights(self, bound: BoundRows) -> Reweighting: ...

    def of_domain(self, domain: Domain) -> Reweighting:
        return self.weights(domain.bound).restrict(domain.rows)

    def sums(self, domain: Domain, scores: Scores) -> _Sums:
        weights = self.of_domain(domain)
        if scores.question.kind == "totals":
            return _Sums(replicated_totals(weights, scores.columns).T[:, :, np.newaxis], scores.totals.T)
        return _Sums(np.array([weights.cell_totals(scores.cells, own) for own in scores.columns.T]), scores.totals.T)

    def variance(self, tally: Tally, file: PartitionedFrame) -> Floats:
        replicated, whole, _ = tally.sums
        if tally.question.kind == "totals":
            return self.spread.of_changes((replicated[:, :, 0] - whole).T)
        return self.spread.of_cells(replicated, whole)

    def logits(self, tally: Tally, variance: Floats, file: PartitionedFrame) -> Floats:
        variances = self.spread.of_cells(tally.sums.replicated, tally.sums.whole, logits=True)
        return np.where(np.isfinite(variances), variances, super().logits(tally, variance, file))

    def coefficient_sums(self, domain: Domain, basis: Floats, residual: Floats) -> Any:
        return replicated_moments(self.of_domain(domain), basis, residual)

    def coefficients(self, tally: Any, file: PartitionedFrame) -> Covariance:
        return self.spread.of_moments(tally)

    def ratios(self, domain: Domain, replicates: slice) -> Floats:
        return self.of_domain(domain).ratios(replicates)

    def refits(self, changes: Floats, unseen: Floats, file: PartitionedFrame) -> Covariance:
        return self.spread.of_refits(changes, unseen)


@dataclass(frozen=True)
class _Columns:
    """A `WeightTable` whose replicates stay where they were loaded, each in its own array and of its own type."""

    columns: Sequence[NDArray[Any]]
    index: Ints
    multiplier: Floats

    def restrict(self, positions: Ints) -> "_Columns":
        return _Columns(self.columns, self.index[positions], self.multiplier[positions])

    def at(self, rows: Ints, replicates: slice = slice(None)) -> Floats:
        return np.array([column.take(rows) for column in self.columns[replicates]], dtype=np.float64)

    def totals(self, weighted: Floats, block: slice) -> Floats:
        return self.at(self.index[block]) @ (weighted * self.multiplier[block]).T

    def cell_totals(self, cells: Cells, weighted: Floats) -> Floats:
        places = cells.of.astype(np.int32), self.index.astype(np.int32)
        adder = sparse.coo_array((weighted * self.multiplier, places), shape=(cells.count, len(self.columns[0])))
        return np.array([adder @ column for column in self.columns]).reshape(-1, cells.count)

    def ratios(self, replicates: slice) -> Floats:
        return self.at(self.index, replicates) * self.multiplier


class _Read(NamedTuple):
    """The totals of the replicate weights in so many rows."""

    rows: int
    totals: Floats


@dataclass(frozen=True, eq=False)
class FromTheFile(Replicated):
    """Until its weights are checked, and the `negative` ones counted, their totals ride on each tally."""

    settings: Replicates
    binding: Binding
    unchecked: Domains | None
    negative: int | None = None

    @classmethod
    def of(cls, found: Outline) -> "FromTheFile":
        binding, settings = found.binding, found.binding.design.replication
        assert settings is not None
        spread = spread_of(settings, found.replicate_columns)
        return cls(spread, binding.method.source, settings, binding, found.unchecked)

    def checked(self, file: PartitionedFrame) -> "FromTheFile":
        if self.negative is not None:
            return self
        read, negative = file.gather(partial(on_rows, self.binding, self._examined), "checking the replicates")
        self._require_like_the_weight(read)
        return replace(self, negative=negative)

    def negative_weights(self, file: PartitionedFrame) -> int:
        return self.checked(file).negative or 0

    def weights(self, bound: BoundRows) -> _Columns:
        return bound.once(self._loaded)[0]

    def sums(self, domain: Domain, scores: Scores) -> _Sums:
        return super().sums(domain, scores)._replace(beside=domain.bound.once(self._loaded)[1])

    def variance(self, tally: Tally, file: PartitionedFrame) -> Floats:
        if tally.sums.beside.rows == self.binding.size:
            self._require_like_the_weight(tally.sums.beside)
        else:
            self.checked(file)
        return super().variance(tally, file)

    def coefficients(self, tally: Any, file: PartitionedFrame) -> Covariance:
        self.checked(file)
        return super().coefficients(tally, file)

    def refits(self, changes: Floats, unseen: Floats, file: PartitionedFrame) -> Covariance:
        self.checked(file)
        return super().refits(changes, unseen, file)

    def degree_sums(self, domain: Domain, cells: Cells) -> tuple[Ints, dict[int, Span]]:
        weights = self.weights(domain.bound)
        return cells.sizes, {cell: Span.of(weights.at, domain.rows[units]) for cell, units in cells.occupied()}

    def degrees(self, tally: Any, file: PartitionedFrame) -> Ints:
        sizes, spans = tally
        return np.array([spans[cell].rank - 1 if size else 0 for cell, size in enumerate(sizes)], dtype=np.intp)

    def _require_like_the_weight(self, read: _Read) -> None:
        require_like_the_weight(self.names, read.totals / self.binding.weighting.total)

    def _examined(self, bound: BoundRows) -> tuple[_Read, int]:
        weights, read = self._loaded(bound)
        return read, sum(int(np.count_nonzero(column < 0)) for column in weights.columns)

    def _loaded(self, bound: BoundRows) -> tuple[_Columns, _Read]:
        """A blank, a word or an infinity spoils its column's total, so sound columns need no look of their own."""
        frame, multiplier = bound.partition.load(list(self.names)), to_ratios(self.settings, bound.weight)
        columns, counted = [_numbers(frame[name]) for name in self.names], multiplier * bound.weight
        with np.errstate(invalid="ignore"):
            totals = np.array([np.einsum("i,i", column, counted) for column in columns])
        spoilt = np.flatnonzero(~np.isfinite(totals))
        if len(spoilt) and self.unchecked is not None:
            unweighted = weightless(self.binding.design, bound.frame, self.unchecked)
            enforce(replicate_rules([self.names[place] for place in spoilt], unweighted), frame)
        for place in spoilt:
            columns[place] = np.nan_to_num(as_numbers(frame[self.names[place]]))
            totals[place] = columns[place] @ counted
        return _Columns(columns, np.arange(len(frame)), multiplier), _Read(len(frame), totals)


def _numbers(column: pd.Series) -> NDArray[Any]:
    is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "if"
    return column.to_numpy() if is_plain else parse_numbers(column)[0]


@dataclass(frozen=True, eq=False)
class Built(Replicated):
    """The driver builds them for the PSUs, as in memory. Tasks find the `tables` of a jackknife, or one of factors.

    Totals take the term of `lonely` PSUs from the linearization.
    """

    tables: tuple[Shelf, ...]
    lonely: Linearized | None

    @classmethod
    def of(cls, found: Outline) -> "Built":
        design, labels, stage = found.binding.design, found.binding.stratum_labels, found.stages[0]
        assert design.replication is not None
        if stage.cluster is None:
            resampled_strata(design.replication, stage, labels, design.lonely_psu)
            stage = replace(stage, stratum=np.concatenate(found.gather(_strata, "listing the PSUs")))
        built = build_replicates(design.replication, replace(stage, cluster=None), labels, design.lonely_psu)
        if isinstance(weights := built.weights, Jackknife):
            tables: list[NDArray[Any]] = [weights.stratum, weights.dropped, weights.gain]
        else:
            assert isinstance(weights, WeightTable)
            tables = [weights.table]
        source = Linearization.of([stage], design.lonely_psu)
        shelves, lonely = tuple(Shelf.of(table, found.file.scratch) for table in tables), source.of_lonely_psus()
        return cls(built.spread, found.linearized(source), shelves, found.linearized(lonely) if lonely else None)

    def weights(self, bound: BoundRows) -> Reweighting:
        return bound.once(self._for_psus)

    def sums(self, domain: Domain, scores: Scores) -> _Sums:
        if self.lonely is None or scores.question.kind == "ratio":
            return super().sums(domain, scores)
        is_other = (self.lonely.terms[0].factor() == 0)[domain.of(domain.bound.stages[0].row_stratum)]
        others = scores._replace(columns=scores.columns * is_other[:, np.newaxis])
        return super().sums(domain, others)._replace(beside=self.lonely.tally(domain, scores))

    def variance(self, tally: Tally, file: PartitionedFrame) -> Floats:
        apart = self.lonely.variance(tally.sums.beside, file) if self.lonely and tally.sums.beside else 0.0
        return super().variance(tally, file) + apart

    def degrees(self, tally: Any, file: PartitionedFrame) -> Ints:
        return self.source.counts(tally, file).resampled.astype(np.intp)

    def _for_psus(self, bound: BoundRows) -> Reweighting:
        cluster, tables = bound.stages[0].cluster, [shelf() for shelf in self.tables]
        psu = bound.partition.positions if cluster is None else cluster
        return Jackknife(psu, *tables) if len(tables) > 1 else WeightTable(tables[0], psu, np.ones(len(psu)))


def _strata(bound: BoundRows) -> list[Ints]:
    return [bound.stages[0].stratum]
