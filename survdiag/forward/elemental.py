"""Elemental subsets: p linearly independent units, which a model fits exactly."""

import numpy as np
from scipy.linalg import lapack

from ..arrays import Floats, Ints, Tall, blocks, row_dots

INDEPENDENT = 1e-7
_CELLS = 2**18


def first_independent(spread: Tall, order: Ints) -> Ints:
    """Walk through the units in order, and keep each that is independent of those kept before."""
    p = spread.shape[1]
    frame, chosen, start, size = np.empty((0, p)), list[int](), 0, 2 * p
    while len(chosen) < p and start < len(order):
        units = order[start : start + size]
        rows = spread[units]
        before = row_dots(rows, rows)
        # As a rule the very first ones will do, which one factorization shows.
        if not start and len(units) >= p:
            lengths = lapack.dgeqrf(rows[:p].T)[0].diagonal() ** 2
            if (lengths > INDEPENDENT**2 * before[:p]).all():
                return units[:p]
        while len(chosen) < p:
            for _ in range(2):
                rows = rows - (rows @ frame.T) @ frame
            after = row_dots(rows, rows)
            if not len(new := np.flatnonzero(after > INDEPENDENT**2 * before)):
                break
            chosen.append(units[new[0]])
            frame = np.vstack([frame, rows[new[0]] / np.sqrt(after[new[0]])])
            units, rows, before = units[new[1:]], rows[new[1:]], before[new[1:]]
        start, size = start + size, min(4 * size, _CELLS // p + 1)
    return np.array(chosen, dtype=np.intp)


def least_median(spread: Floats, y: Floats, draws: Ints, complete: bool, tolerance: float) -> Ints:
    """Return the row of `draws` whose exact fit has the least median residual, or the first of those that tie.

    With `complete`, a singular draw is filled up from the other units. That is Koller and Stahel's nonsingular
    subsampling: with rare factor levels nearly every plain draw is singular.
    """
    n, p = spread.shape
    half, best, least = (n + p + 1) // 2, np.empty(0, dtype=np.intp), np.inf
    for block in blocks(len(draws), max(_CELLS // max(n, p * p), 1)):
        chosen, beta = _exact_fits(spread, y, draws[block], complete)
        sizes = np.abs(y - beta @ spread.T)
        rivals = np.flatnonzero((sizes < least).sum(axis=1) >= half)
        medians = np.partition(sizes[rivals], half - 1, axis=1)[:, half - 1]
        for trial, median in zip(rivals.tolist(), medians.tolist(), strict=True):
            if median < least:
                best, least = chosen[trial], median * (1 - 1e-9) - tolerance
    return best


def _exact_fits(spread: Floats, y: Floats, draws: Ints, complete: bool) -> tuple[Ints, Floats]:
    """Orthogonalize all draws at once, a unit at a time. Return the units and the fit of those of full rank."""
    (n, p), (trials, width) = spread.shape, draws.shape
    frame, beta = np.zeros((trials, p, p)), np.zeros((trials, p))
    chosen, rank = np.empty((trials, p), dtype=np.intp), np.zeros(trials, dtype=np.intp)
    for turn in range(width + n * complete):
        if not len(short := np.flatnonzero(rank < p)):
            break
        unit = draws[short, turn] if turn < width else (draws[short, 0] + turn) % n
        row = rest = spread[unit]
        for _ in range(2):
            rest = rest - np.einsum("tk,tkj->tj", np.einsum("tkj,tj->tk", frame[short], rest), frame[short])
        after = row_dots(rest, rest)
        new = after > INDEPENDENT**2 * row_dots(row, row)
        short, unit, row, direction = short[new], unit[new], row[new], rest[new] / np.sqrt(after[new, np.newaxis])
        beta[short] += direction * ((y[unit] - row_dots(row, beta[short])) / row_dots(row, direction))[:, np.newaxis]
        frame[short, rank[short]], chosen[short, rank[short]] = direction, unit
        rank[short] += 1
    return chosen[rank == p], beta[rank == p]
