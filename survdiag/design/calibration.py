"""Variances under calibrated weights: those of the residuals from a regression on the calibration variables.

A domain's residuals are not zero outside it, so they are never formed. With u the
weighted values, X the weighted calibration variables and B the regression's coefficients, the variance is
V(u) - 2 B'C(X, u) + B'V(X)B, and only V(X) involves the whole sample.
"""

from dataclasses import dataclass, replace
from typing import Any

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
        inverse: A generalized inverse of their cross-products under the base weight.
    """

    weighted: Sparse
    regressors: Sparse
    inverse: Floats

    @classmethod
    def of(cls, design: Design, frame: pd.DataFrame, weight: Floats) -> "Margins":
        assert design.margins is not None
        rows = np.flatnonzero(weight > 0)
        base = _base_weights(design, frame, weight, rows)
        used = frame[list(design.calibration_columns)].take(rows).reset_index(drop=True)
        x = sparse.hstack([_term(term, used, rows, len(frame)) for term in design.margins.terms], format="csr")
        if x.shape[1] > MOST_TOTALS:
            cause = f"The calibration has {x.shape[1]:,} totals, and the limit is {MOST_TOTALS:,}"
            raise refuse(cause, "An id or a measurement is probably used as a factor.")
        gram = (x.T @ (sparse.diags_array(base) @ x)).toarray()
        scale = np.outer(*[1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))] * 2)
        inverse = scale * np.linalg.pinv(gram * scale, rtol=_DEPENDENT, hermitian=True)
        ratio = np.where(weight > 0, divide(base, weight), 0)
        return cls(sparse.diags_array(weight) @ x, sparse.diags_array(ratio) @ x, inverse)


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


def _term(term: tuple[Factor, ...], frame: pd.DataFrame, rows: Ints, height: int) -> Sparse:
    """Only the span matters, so every combination of levels gets a column."""
    column, values = np.zeros(len(rows), dtype=np.intp), np.ones(len(rows))
    for factor in term:
        value = factor_values(factor, frame, rows)
        if isinstance(value, pd.Categorical):
            column = compact(column * len(value.categories) + value.codes)[0]
        else:
            values = values * value
    return sparse.coo_array((values, (rows, column)), shape=(height, column.max() + 1))


@dataclass(frozen=True)
class _Crossed:
    """One stage's part of C(X, u): X's totals by cluster, and its means by stratum, each times the stratum's factor.

    `overall` is X's mean over all clusters. `apart` adds up the lonely ones' distances from it, times their factors.
    """

    term: StageTerm
    totals: Sparse
    means: Sparse
    overall: Floats
    apart: Floats

    @classmethod
    def of(cls, term: StageTerm, weighted: Sparse) -> "_Crossed":
        totals = weighted if term.cluster is None else _adder(term.cluster, len(term.stratum)) @ weighted
        scale = sparse.diags_array(np.where(term.lonely, 0, term.factor / term.sampled))
        means = scale @ (_adder(term.stratum, len(term.sampled)) @ totals)
        overall = weighted.sum(axis=0) / term.sampled.sum()
        apart = weighted.T @ term.lonely_factor - overall * term.factor[term.lonely].sum()
        return cls(
            term, (sparse.diags_array(term.factor[term.stratum]) @ totals).tocsr(), means.tocsr(), overall, apart
        )

    def covariance(self, rows: Ints, weighted: Sparse) -> Floats:
        cluster = rows if self.term.cluster is None else self.term.cluster[rows]
        parts = []
        for table, groups in ((self.totals, cluster), (self.means, self.term.stratum[cluster])):
            codes, present = compact(groups)
            part = table[present].T @ (_adder(codes, len(present)) @ weighted)
            parts.append(part.toarray() if sparse.issparse(part) else part)
        if self.apart.any():
            parts[1] = parts[1] + np.outer(self.overall, weighted.T @ self.term.lonely_factor[rows])
            parts[1] += np.outer(self.apart, weighted.sum(axis=0) / self.term.sampled.sum())
        return np.asarray(parts[0] - parts[1])


def _adder(groups: Ints, count: int) -> Sparse:
    """Return the matrix that adds up rows by group."""
    return sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))), shape=(count, len(groups)))


@dataclass(frozen=True)
class Calibrated(VarianceEstimator):
    """Linearization for the domain at `rows`. `own` is the estimator that ignores calibration, and `spread` is V(X)."""

    own: Linearization
    rows: Ints
    margins: Margins
    crossed: tuple[_Crossed, ...]
    spread: Floats

    @classmethod
    def of(cls, plain: Linearization, margins: Margins) -> "Calibrated":
        if plain.lonely_psu == "average":
            # Every stratum has residuals, whatever the domain, so the average is over all of them.
            gains = [len(term.lonely) / max(int((~term.lonely).sum()), 1) for term in plain.terms]
            terms = (replace(term, factor=term.factor * gain) for term, gain in zip(plain.terms, gains, strict=True))
            plain = Linearization(tuple(terms), "remove")
        if plain.of_lonely_psus():
            first, *later = plain.terms
            whole = int(first.sampled.sum()), float(first.factor[first.lonely].sum())
            plain = replace(plain, terms=(replace(first, whole=whole), *later))
        rows = np.arange(margins.weighted.shape[0])
        crossed = tuple(_Crossed.of(term, margins.weighted) for term in plain.terms)
        spread = np.sum([part.covariance(rows, margins.weighted) for part in crossed], axis=0)
        return cls(plain, rows, margins, crossed, spread)

    def restrict(self, positions: Ints) -> "Calibrated":
        return replace(self, own=self.own.restrict(positions), rows=self.rows[positions])

    def of_totals(self, weighted: Floats) -> Floats:
        plain, (coefficients, gain) = self.own.of_totals(weighted), self._regression(weighted)
        result = plain - (coefficients.T @ gain + gain.T @ coefficients) / 2
        varies = result.diagonal() > _ROUNDING * plain.diagonal()
        return np.asarray(result * np.outer(varies, varies))

    def of_cells(self, cells: Cells, weighted: Floats) -> Floats:
        by_cell = sparse.csr_array((weighted, (np.arange(len(weighted)), cells.of)), shape=(len(weighted), cells.count))
        plain, (coefficients, gain) = self.own.of_cells(cells, weighted), self._regression(by_cell)
        result = plain - row_dots(coefficients.T, gain.T)
        return np.where(result > _ROUNDING * plain, result, 0)

    def _regression(self, weighted: Floats | Sparse) -> tuple[Floats, Floats]:
        """Return B and 2C(X, u) - V(X)B."""
        moments = self.margins.regressors[self.rows].T @ weighted
        coefficients = self.margins.inverse @ (moments.toarray() if sparse.issparse(moments) else moments)
        cross = np.sum([part.covariance(self.rows, weighted) for part in self.crossed], axis=0)
        return coefficients, 2 * cross - self.spread @ coefficients

    def degrees_of_freedom(self) -> int:
        return self.own.degrees_of_freedom()

    def cell_degrees(self, cells: Cells) -> Ints:
        return self.own.cell_degrees(cells)
