"""Variances under calibration, in partitions.

The regression's sums add up over rows, once each row knows the calibration variables' totals in its own cluster and
stratum. A partition has those of the groups that lie wholly in it, and reads the others.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from ...arrays import Floats, Ints, renumber
from ...columns import as_numbers, as_text, parse_numbers
from ...design.calibration import (
    Crossed,
    Margins,
    Regression,
    Sparse,
    Term,
    adder,
    by_cell,
    covariance,
    generalized_inverse,
    in_every_stratum,
    read_terms,
    regression_sums,
    require_few_totals,
)
from ...design.declaration import Design
from ...design.linearization import Linearization, StageTerm
from ...formulas.formula import Factor
from ..frames import PartitionedFrame
from ..scratch import Scratch
from .binding import Outline
from .distinct import Distinct
from .linearization import FileTerm, Linearized
from .shelf import Shelf
from .stages import Groups
from .tally import Scores, Tally
from .variances import BoundRows, Domain, Method


@dataclass(frozen=True, eq=False)
class _Variables:
    """The calibration variables. Each term has a column for each of its `levels` in the whole file."""

    design: Design
    terms: list[tuple[Factor, ...]]
    levels: tuple[Distinct, ...] = ()

    @classmethod
    def of(cls, found: Outline) -> "_Variables":
        design, header = found.binding.design, found.empty.load(None)
        assert design.margins is not None
        bare = {factor.value.column for factor in design.margins.factors if factor.encoder is None}
        texts = [
            name for name in design.calibration_columns if name in bare and types.is_string_dtype(header[name].dtype)
        ]
        # Whether text is a factor, or numbers with words among them, cannot be told from one partition.
        terms = [
            tuple(replace(f, encoder="C") if f.value.column in texts else f for f in t) for t in design.margins.terms
        ]
        levels, words = found.gather(partial(cls(design, terms)._survey, texts), "finding the calibration's levels")
        for name in (name for name in texts if _are_numbers_with_words(words[name])):
            found.gather(partial(_refuse_words, name), "finding the rows at fault")
        require_few_totals(sum(map(len, levels)))
        return cls(design, terms, levels)

    def margins(self, bound: BoundRows) -> Margins:
        (terms, base), columns = read_terms(self.design, self.terms, bound.frame, bound.weight), []
        for term, known in zip(terms, self.levels, strict=True):
            own, codes = _levels(term)
            columns.append(term.columns(Distinct.joined([known, own])[1][1][codes], len(base), len(known)))
        return Margins.of(columns, bound.weight, base)

    def _survey(self, texts: list[str], bound: BoundRows) -> tuple[tuple[Distinct, ...], dict[str, Distinct]]:
        terms, rows = read_terms(self.design, self.terms, bound.frame, bound.weight)[0], np.flatnonzero(bound.weight)
        words = {name: Distinct.of(bound.frame[[name]].take(rows), [name], rows)[0] for name in texts}
        return tuple(_levels(term)[0] for term in terms), words


def _levels(term: Term) -> tuple[Distinct, Ints]:
    """They are written as text, since each partition has categories of its own."""
    frame = pd.DataFrame({str(place): level for place, level in enumerate(term.levels)}, index=range(len(term.rows)))
    found, codes = Distinct.of(frame, list(frame.columns), term.rows)
    return replace(
        found, values=found.values.assign(**{str(name): as_text(found.values[name]) for name in frame})
    ), codes


def _are_numbers_with_words(found: Distinct) -> bool:
    """Judge as `mostly_numbers` does: by the cells, or by the distinct values."""
    numeric = ~np.isnan(parse_numbers(found.values.iloc[:, 0])[0])
    mostly = found.count[numeric].sum() >= found.count[~numeric].sum() or numeric.sum() > 2 * (~numeric).sum()
    return bool(mostly and not numeric.all())


def _refuse_words(name: str, bound: BoundRows) -> None:
    rows = np.flatnonzero(bound.weight)
    as_numbers(bound.frame[name].take(rows), rows)


class _SparseShelf(NamedTuple):
    parts: tuple[Shelf, ...]
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: Sparse, scratch: Scratch) -> "_SparseShelf":
        return cls(
            tuple(Shelf.of(part, scratch) for part in (matrix.data, matrix.indices, matrix.indptr)), matrix.shape
        )

    def rows(self, rows: Ints) -> Sparse:
        return sparse.csr_array(tuple(part() for part in self.parts), shape=self.shape)[rows]


def _groupings(term: FileTerm, bound: BoundRows) -> list[tuple[Groups, Ints]]:
    """Return a stage's strata and then any clusters, with each row's."""
    stage, clusters = bound.stages[term.depth], term.stage.clusters
    strata = term.stage.strata, stage.row_stratum
    return [strata] if clusters is None or stage.cluster is None else [strata, (clusters, stage.cluster)]


def _totals(variables: _Variables, own: Linearized, bound: BoundRows) -> tuple[Any, ...]:
    """Return the margins' cross-products, and their totals: whole, in lonely PSUs, and in each scattered group."""
    margins, first = variables.margins(bound), own.terms[0]
    lonely = (first.factor() * first.lonely())[bound.stages[0].row_stratum]

    def where_scattered(groups: Groups, codes: Ints) -> Sparse:
        rows = np.flatnonzero(groups.scattered()[codes])
        return adder(codes[rows], groups.scattered.shape[0]) @ margins.weighted[rows]

    scattered = tuple(tuple(where_scattered(*each) for each in _groupings(term, bound)) for term in own.terms)
    return margins.gram, margins.weighted.sum(axis=0), margins.weighted.T @ lonely, scattered


@dataclass(frozen=True, eq=False)
class Residuals(Method):
    """`own` ignores the calibration. The `regression` is that of the whole file."""

    own: Linearized
    variables: _Variables
    whole: Floats
    lonely: Floats
    scattered: tuple[tuple[_SparseShelf, ...], ...]
    regression: tuple[Shelf, ...] = ()

    @classmethod
    def of(cls, found: Outline) -> "Residuals":
        scratch, variables = found.file.scratch, _Variables.of(found)
        own = found.linearized(in_every_stratum(Linearization.of(found.stages, found.binding.design.lonely_psu)))
        gram, whole, lonely, totals = found.gather(partial(_totals, variables, own), "adding up the calibration")
        scattered = tuple(tuple(_SparseShelf.of(matrix, scratch) for matrix in stage) for stage in totals)
        method = cls(own, variables, whole, lonely, scattered)
        matrices = generalized_inverse(gram.toarray()), found.gather(method._spread, "the calibration's variances")
        return replace(method, regression=tuple(Shelf.of(matrix, scratch) for matrix in matrices))

    @property
    def source(self) -> Linearized:
        return self.own

    def sums(self, domain: Domain, scores: Scores) -> tuple[Tally, Floats, Floats]:
        question, weighted = scores.question, scores.columns
        if question.kind != "totals":
            weighted = sparse.hstack([by_cell(scores.cells, column) for column in weighted.T], format="csr")
        found = regression_sums(*domain.bound.once(self._crossed), domain.rows, weighted)
        moments, cross = (part.reshape(-1, question.width, question.count).swapaxes(1, 2) for part in found)
        return self.own.tally(domain, scores), moments, cross

    def variance(self, tally: Tally, file: PartitionedFrame) -> Floats:
        (own, moments, cross), regression = tally.sums, Regression(*(shelf() for shelf in self.regression))
        residuals = regression.of_totals if tally.question.kind == "totals" else regression.of_cells
        return residuals(self.own.variance(own, file), tally.linear(moments), tally.linear(cross))

    def _spread(self, bound: BoundRows) -> Floats:
        margins, crossed = self._crossed(bound)
        return covariance(crossed, np.arange(len(bound.weight)), margins.weighted)

    def _crossed(self, bound: BoundRows) -> tuple[Margins, list[Crossed]]:
        margins, crossed = self.variables.margins(bound), []
        for term, shelves in zip(self.own.terms, self.scattered, strict=True):
            totals, stage = [], bound.stages[term.depth]
            for (groups, codes), shelf in zip(_groupings(term, bound), shelves, strict=True):
                here, present = renumber(codes)
                is_whole = sparse.diags_array(1.0 * ~groups.scattered()[present])
                totals.append(is_whole @ adder(here, len(present)) @ margins.weighted + shelf.rows(present))
            by_stratum, by_cluster = (*totals, margins.weighted)[:2]
            whole = StageTerm(stage.cluster, stage.stratum, stage.sampled, term.factor(), term.lonely(), term.whole)
            own = whole.restrict(np.arange(len(bound.weight)))
            crossed.append(Crossed.of_totals(own, by_cluster, by_stratum, self.whole, self.lonely))
        return margins, crossed
