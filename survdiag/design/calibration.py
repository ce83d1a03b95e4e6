"""Variances under calibrated weights: those of the residuals from a regression on the calibration variables.

A domain's residuals are not zero outside it, so they are never formed. With u the
weighted values, X the weighted calibration variables and B the regression's coefficients, the variance is
V(u) - 2 B'C(X, u) + B'V(X)B, and only V(X) involves the whole sample.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..arrays import Floats, Ints, compact, divide, row_dots
from ..columns import as_numbers, blanks
from ..errors import Problem, Problems, refuse
from ..formulas.formula import Factor
from ..formulas.values import factor_values
from .declaration import Design
from .linearization import Linearization, StageTerm
from .variance import Cells, VarianceEstimator

MOST_TOTALS = 3_000
_DEPENDENT = 1e-11
_ROUNDING = 1e-12

Sparse = Any


@dataclass(frozen=True)
class Margins:
    """The calibration variables, with a row for each row of the file.

    Attributes:
        weighted: Their values times the final weight.
        regressors: Their values times the base weight over the final weight.
    """

    weighted: Sparse
    regressors: Sparse

    @classmethod
    def of(cls, terms: Sequence[Sparse], weight: Floats, base: Floats) -> "Margins":
        x, ratio = sparse.hstack(terms, format="csr"), np.where(weight > 0, divide(base, weight), 0)
        return cls(sparse.diags_array(weight) @ x, sparse.diags_array(ratio) @ x)

    @property
    def gram(self) -> Sparse:
        """Their cross-products under the base weight."""
        return self.regressors.T @ self.weighted


class Term(NamedTuple):
    """One term of the calibration on the weighted `rows`: the `levels` of its factors, and the product of the rest."""

    rows: Ints
    levels: list[pd.Categorical]
    values: Floats

    def columns(self, column: Ints, height: int, count: int) -> Sparse:
        """Only the span matters, so every combination of levels gets a column."""
        return sparse.coo_array((self.values, (self.rows, column)), shape=(height, count))


def read_terms(
    design: Design, terms: Sequence[tuple[Factor, ...]], frame: pd.DataFrame, weight: Floats
) -> tuple[list[Term], Floats]:
    """Return the terms on a frame's rows, and the base weights."""
    rows = np.flatnonzero(weight > 0)
    base, found = _base_weights(design, frame, weight, rows), []
    used = frame[list(design.calibration_columns)].take(rows).reset_index(drop=True)
    for term in terms:
        values = [factor_values(factor, used, rows) for factor in term]
        numbers = [value for value in values if not isinstance(value, pd.Categorical)]
        levels = [value for value in values if isinstance(value, pd.Categorical)]
        found.append(Term(rows, levels, reduce(np.multiply, numbers, np.ones(len(rows)))))
    return found, base


def margins_of(design: Design, frame: pd.DataFrame, weight: Floats) -> Margins:
    assert design.margins is not None
    (terms, base), columns = read_terms(design, design.margins.terms, frame, weight), []
    for term in terms:
        column = np.zeros(len(term.rows), dtype=np.intp)
        for level in term.levels:
            column = compact(column * len(level.categories) + level.codes)[0]
        columns.append(term.columns(column, len(frame), column.max() + 1))
    require_few_totals(sum(own.shape[1] for own in columns))
    return Margins.of(columns, weight, base)


def require_few_totals(count: int) -> None:
    if count > MOST_TOTALS:
        cause = f"The calibration has {count:,} totals, and the limit is {MOST_TOTALS:,}"
        raise refuse(cause, "An id or a measurement is probably used as a factor.")


def _base_weights(design: Design, frame: pd.DataFrame, weight: Floats, rows: Ints) -> Floats:
    """Check that every weighted row has its calibration variables and its base weight, and return the latter."""
    problems = Problems()
    for name in design.calibration_columns:
        if len(blank := rows[blanks(frame[name])[rows]]):
            cause, remedy = "a calibration variable is blank", "Use the values that the weights were calibrated on."
            problems.add(Problem.at(blank, cause, remedy, name))
    base = np.where(weight > 0, as_numbers(frame[design.base_weight]), 0) if design.base_weight else weight
    if len(broken := rows[~(np.isfinite(base) & (base > 0))[rows]]):
        cause, remedy = "the base weight is missing or not positive", "Correct it, or leave base_weight out."
        problems.add(Problem.at(broken, cause, remedy, design.base_weight))
    problems.raise_any()
    return base


@dataclass(frozen=True)
class Crossed:
    """One stage's part of C(X, u): X's totals by cluster, and its means by stratum, each times the stratum's factor.

    `overall` is X's mean over all clusters. `apart` adds up the lonely ones' distances from it, times their factors.
    """

    term: StageTerm
    totals: Sparse
    means: Sparse
    overall: Floats
    apart: Floats

    @classmethod
    def of(cls, term: StageTerm, weighted: Sparse) -> "Crossed":
        totals = weighted if term.cluster is None else adder(term.cluster, len(term.stratum)) @ weighted
        by_stratum = adder(term.stratum, len(term.sampled)) @ totals
        return cls.of_totals(term, totals, by_stratum, weighted.sum(axis=0), weighted.T @ term.lonely_factor)

    @classmethod
    def of_totals(cls, term: StageTerm, totals: Sparse, by_stratum: Sparse, whole: Floats, lonely: Floats) -> "Crossed":
        """Take X's totals by cluster, by stratum, in the whole file, and in the lonely clusters times their factors."""
        means = sparse.diags_array(np.where(term.lonely, 0, term.factor / term.sampled)) @ by_stratum
        clusters, factors = term.whole or (1, 0.0)
        scaled = sparse.diags_array(term.factor[term.stratum]) @ totals
        return cls(term, scaled.tocsr(), means.tocsr(), whole / clusters, lonely - whole / clusters * factors)

    def covariance(self, rows: Ints, weighted: Sparse) -> Floats:
        """It is a sum over the rows."""
        cluster = rows if self.term.cluster is None else self.term.cluster[rows]
        parts = []
        for table, groups in ((self.totals, cluster), (self.means, self.term.stratum[cluster])):
            codes, present = compact(groups)
            parts.append(_dense(table[present].T @ (adder(codes, len(present)) @ weighted)))
        if self.term.whole:
            parts[1] = parts[1] + np.outer(self.overall, weighted.T @ self.term.lonely_factor[rows])
            parts[1] += np.outer(self.apart, weighted.sum(axis=0) / self.term.whole[0])
        return np.asarray(parts[0] - parts[1])


def adder(groups: Ints, count: int) -> Sparse:
    """Return the matrix that adds up rows by group."""
    return sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))), shape=(count, len(groups)))


def by_cell(cells: Cells, weighted: Floats) -> Sparse:
    """Give each cell's values a column."""
    return sparse.csr_array((weighted, (np.arange(len(weighted)), cells.of)), shape=(len(weighted), cells.count))


def _dense(matrix: Floats | Sparse) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def covariance(crossed: Sequence[Crossed], rows: Ints, weighted: Floats | Sparse) -> Floats:
    """Return C(X, u), or the part of it from some rows."""
    return np.asarray(np.sum([part.covariance(rows, weighted) for part in crossed], axis=0))


def regression_sums(
    margins: Margins, crossed: Sequence[Crossed], rows: Ints, weighted: Floats | Sparse
) -> tuple[Floats, Floats]:
    """Return the right side of the normal equations, and C(X, u)."""
    return _dense(margins.regressors[rows].T @ weighted), covariance(crossed, rows, weighted)


def generalized_inverse(gram: Floats) -> Floats:
    scale = np.outer(*[1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))] * 2)
    return np.asarray(scale * np.linalg.pinv(gram * scale, rtol=_DEPENDENT, hermitian=True))


@dataclass(frozen=True)
class Regression:
    """It takes the `plain` variance V(u) and the `regression_sums`, and gives the variance of the residuals.

    `inverse` is that of the margins' cross-products, and `spread` is V(X).
    """

    inverse: Floats
    spread: Floats

    def of_totals(self, plain: Floats, moments: Floats, cross: Floats) -> Floats:
        coefficients, gain = self._solved(moments, cross)
        result = plain - (coefficients.T @ gain + gain.T @ coefficients) / 2
        varies = result.diagonal() > _ROUNDING * plain.diagonal()
        return np.asarray(result * np.outer(varies, varies))

    def of_cells(self, plain: Floats, moments: Floats, cross: Floats) -> Floats:
        coefficients, gain = self._solved(moments, cross)
        result = plain - row_dots(coefficients.T, gain.T)
        return np.where(result > _ROUNDING * plain, result, 0)

    def _solved(self, moments: Floats, cross: Floats) -> tuple[Floats, Floats]:
        """Return B and 2C(X, u) - V(X)B."""
        coefficients = self.inverse @ moments
        return coefficients, 2 * cross - self.spread @ coefficients


def in_every_stratum(plain: Linearization) -> Linearization:
    """Every stratum has residuals, whatever the domain. So lonely PSUs are measured against all of them."""
    if plain.lonely_psu == "average":
        gains = [len(term.lonely) / max(int((~term.lonely).sum()), 1) for term in plain.terms]
        terms = (replace(term, factor=term.factor * gain) for term, gain in zip(plain.terms, gains, strict=True))
        return Linearization(tuple(terms), "remove")
    if plain.of_lonely_psus():
        first, *later = plain.terms
        whole = int(first.sampled.sum()), float(first.factor[first.lonely].sum())
        return replace(plain, terms=(replace(first, whole=whole), *later))
    return plain


@dataclass(frozen=True)
class Calibrated(VarianceEstimator):
    """Linearization for the domain at `rows`. `own` is the estimator that ignores calibration."""

    own: Linearization
    rows: Ints
    margins: Margins
    crossed: tuple[Crossed, ...]
    regression: Regression

    @classmethod
    def of(cls, plain: Linearization, margins: Margins) -> "Calibrated":
        own, rows = in_every_stratum(plain), np.arange(margins.weighted.shape[0])
        crossed = tuple(Crossed.of(term, margins.weighted) for term in own.terms)
        spread = covariance(crossed, rows, margins.weighted)
        return cls(own, rows, margins, crossed, Regression(generalized_inverse(margins.gram.toarray()), spread))

    def restrict(self, positions: Ints) -> "Calibrated":
        return replace(self, own=self.own.restrict(positions), rows=self.rows[positions])

    def of_totals(self, weighted: Floats) -> Floats:
        sums = regression_sums(self.margins, self.crossed, self.rows, weighted)
        return self.regression.of_totals(self.own.of_totals(weighted), *sums)

    def of_cells(self, cells: Cells, weighted: Floats) -> Floats:
        sums = regression_sums(self.margins, self.crossed, self.rows, by_cell(cells, weighted))
        return self.regression.of_cells(self.own.of_cells(cells, weighted), *sums)

    def degrees_of_freedom(self) -> int:
        return self.own.degrees_of_freedom()

    def cell_degrees(self, cells: Cells) -> Ints:
        return self.own.cell_degrees(cells)
