"""Least squares by Householder QR, which is indifferent to the columns' units, or by Cholesky where that is as good."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from ..arrays import Bools, Floats, Ints, Tall, blocks, condition, weighted_gram, weighted_totals

ALIAS_TOLERANCE = 1e-10
_INVOLVED = 1e-6
# Cholesky is several times faster, and at this condition it still gives twelve digits.
MANY_ROWS, _WELL_CONDITIONED = 10_000, 1e3
# Taking rows out of a factorization loses about as many digits as what is left is smaller.
_LEAST_LEFT = 0.1


@dataclass(frozen=True)
class Factorization:
    """A solved problem.

    Attributes:
        kept: The columns that are not combinations of earlier ones.
        beta: The coefficients, 0 for a column that is not kept.
        whitener: A (columns, kept) matrix that makes the weighted columns orthonormal: R^-1 on the kept rows.
        estimable: The coefficients that do not depend on which columns were dropped.
    """

    kept: Ints
    beta: Floats
    whitener: Floats
    estimable: Bools

    def without(self, basis: Tall, residual: Floats, rss: float) -> "Factorization | None":
        """Take out some rows, given their part of Q and their weighted residuals, and the squares of all residuals.

        Return None if they hold most of those squares, or most of any direction.
        """
        left = np.eye(len(self.kept)) - weighted_gram(basis, np.ones(len(residual)))
        if not self.estimable.all() or np.linalg.eigvalsh(left)[0] < _LEAST_LEFT:
            return None
        inverse = lapack.dtrtri(np.linalg.cholesky(left).T)[0]
        change, whitener = weighted_totals(basis, residual) @ inverse, self.whitener @ inverse
        if rss - residual @ residual - change @ change < _LEAST_LEFT * rss:
            return None
        return replace(self, beta=self.beta - whitener @ change, whitener=whitener)


def triangle(x: Tall, y: Floats, root_weight: Floats) -> Floats:
    """Return the square R of [x y] with its rows scaled. Factoring by blocks keeps the work in cache."""
    parts = [_upper(scaled) for scaled in _scaled_blocks(x, y, root_weight)]
    return parts[0] if len(parts) == 1 else _upper(np.asfortranarray(np.vstack(parts)))


def _scaled_blocks(x: Tall, y: Floats, root_weight: Floats) -> Iterator[Floats]:
    width = x.shape[1] + 1
    for block in blocks(len(y), max(2**16 // width, 8 * width)):
        scaled = np.empty((block.stop - block.start, width), order="F")
        np.multiply(x[block], root_weight[block, np.newaxis], out=scaled[:, :-1])
        np.multiply(y[block], root_weight[block], out=scaled[:, -1])
        yield scaled


def _by_cholesky(x: Tall, y: Floats, root_weight: Floats) -> Factorization | None:
    """Solve the normal equations, unless the columns are too nearly collinear for them."""
    with np.errstate(over="ignore", invalid="ignore"):
        moments = np.sum([scaled[:, :-1].T @ scaled for scaled in _scaled_blocks(x, y, root_weight)], axis=0)
    gram, p = moments[:, :-1], x.shape[1]
    if condition(gram) > _WELL_CONDITIONED:
        return None
    whitener = lapack.dtrtri(np.linalg.cholesky(gram).T)[0]
    return Factorization(np.arange(p), whitener @ (moments[:, -1] @ whitener), whitener, np.ones(p, dtype=bool))


def _upper(matrix: Floats) -> Floats:
    width = matrix.shape[1]
    upper = np.zeros((width, width))
    if panel := min(*matrix.shape, max(width // 6, 8)):
        upper[: len(matrix)] = np.triu(lapack.dgeqrt(panel, matrix, overwrite_a=True)[0][:width])
    return upper


def least_squares(x: Tall, y: Floats, root_weight: Floats) -> Factorization:
    """Solve a weighted problem. As in R, a column that the earlier ones already span is dropped."""
    if len(y) >= MANY_ROWS and (solved := _by_cholesky(x, y, root_weight)):
        return solved
    full = upper = triangle(x, y, root_weight)
    p, norms = x.shape[1], np.linalg.norm(full[:, :-1], axis=0)
    kept = np.arange(p)
    while len(spanned := np.flatnonzero(np.abs(upper.diagonal()[:-1]) <= ALIAS_TOLERANCE * norms[kept])):
        kept = np.delete(kept, spanned[0])
        upper = _upper(np.asfortranarray(full[:, [*kept, p]]))
    whitener = np.zeros((p, len(kept)))
    if len(kept):
        whitener[kept] = lapack.dtrtri(upper[:-1, :-1])[0]
    estimable = np.zeros(p, dtype=bool)
    estimable[kept] = True
    for column in np.flatnonzero(~estimable):
        combination = whitener @ (whitener.T @ (full[:, :-1].T @ full[:, column]))
        estimable &= np.abs(combination) * norms <= _INVOLVED * norms[column]
    return Factorization(kept, whitener @ upper[:-1, -1], whitener, estimable)
