"""The robust start: the p units whose exact fit has the least median of squared residuals."""

import itertools
import math
from dataclasses import dataclass
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from ..arrays import Floats, Ints, Selection, Tall, deferred, row_squares, take_rows
from ..errors import refuse
from ..regression.fitting import Fit
from ..regression.least_squares import least_squares
from ..regression.solution import Solution
from . import elemental
from .elemental import first_independent

# In a file up to this size, loading the compiled code would take longer than it saves.
MOST_UNCOMPILED = 500
MOST_EXHAUSTIVE = 50_000
TRIALS = 1_000
POOL_SIZE = 1_000
TIE_TOLERANCE = 2.0**-40
_ROUNDING = 2.0**-48
_CONCENTRATION_STEPS = 8


@dataclass(frozen=True)
class Rows:
    """A regression with each row divided by the root of its v_i, so that residuals are comparable.

    Attributes:
        spread: The rows (C-ordered) in coordinates that suit tests of linear independence.
        tolerance: Residuals closer than this are tied.
        compiled: Whether to use the compiled code.
    """

    x: Floats
    y: Floats
    weight: Floats
    spread: Tall
    tolerance: float
    compiled: bool

    @classmethod
    def of(cls, solution: Solution) -> "Rows":
        x, y = np.asarray(solution.x), solution.y
        if (solution.relative_variance != 1).any():
            root = np.sqrt(solution.relative_variance)
            x, y = x / root[:, np.newaxis], y / root
        # Rows are normalized before whitening, so that one gross value cannot flatten a direction for the rest.
        typical = np.array([_typical(column) for column in x.T])
        scaled = deferred(x.shape, lambda rows: x[rows] / typical)
        lengths = np.sqrt(row_squares(scaled))
        whitener = least_squares(scaled, y, 1 / np.where(lengths > 0, lengths, 1)).whitener
        mixing = whitener / typical[:, np.newaxis] if whitener.shape[1] == x.shape[1] else solution.whitener
        spread = deferred((len(x), mixing.shape[1]), partial(_mixed, x, mixing))
        tolerance = max(TIE_TOLERANCE * _typical(y - np.median(y)), _ROUNDING * _typical(y))
        in_file = len(solution.sample.frame) if isinstance(solution, Fit) else solution.n
        return cls(x, y, solution.weight, spread, tolerance, in_file > MOST_UNCOMPILED)


@dataclass(frozen=True)
class Start:
    """The best `subset` found, and the `pool` of units that it was judged on."""

    rows: Rows
    subset: Ints
    pool: Ints


_STARTS: WeakKeyDictionary[Solution, dict[int, Start]] = WeakKeyDictionary()


def robust_start(solution: Solution, seed: int) -> Start:
    """Try every subset of p units if there are few, and seeded random ones on a pool of units otherwise.

    The search, the robust refit and the gate all begin here, so the result is kept for as long as the fit lives.
    """
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise refuse(f"The seed cannot be {seed!r}", "Give a whole number, 0 or more.")
    known = _STARTS.setdefault(solution, {})
    if seed not in known:
        known[seed] = _search(solution, seed)
    return known[seed]


def _search(solution: Solution, seed: int) -> Start:
    rows, (n, p) = Rows.of(solution), solution.x.shape
    generator = np.random.default_rng(seed)
    # Drawing from the units in order of their residuals makes the start independent of the file's order.
    shuffled = np.argsort(solution.residual)[generator.permutation(n)]
    size = max(POOL_SIZE, 20 * p)
    spanning = first_independent(rows.spread, shuffled)
    pool = np.concatenate([shuffled[:size], spanning[~np.isin(spanning, shuffled[:size])]])
    exhaustive = n <= size and math.comb(n, p) <= MOST_EXHAUSTIVE
    if exhaustive:
        flat = itertools.chain.from_iterable(itertools.combinations(range(n), p))
        draws = np.fromiter(flat, dtype=np.intp).reshape(-1, p)
    else:
        draws = generator.integers(len(pool), size=(max(TRIALS * 100 // max(p * p, 100), 50), 3 * p), dtype=np.intp)
    least_median = elemental.least_median
    if rows.compiled:
        from .start_kernel import least_median
    best = least_median(rows.spread[pool], rows.y[pool], draws, not exhaustive, rows.tolerance)
    return Start(rows, np.sort(pool[best] if len(best) else spanning), pool)


def trimmed_fit(start: Start) -> Floats:
    """Sharpen the start by refitting, a few times, the half of its pool with the least residuals."""
    rows = start.rows
    beta = least_squares(take_rows(rows.x, start.subset), rows.y[start.subset], np.ones(len(start.subset))).beta
    x, y = take_rows(rows.x, start.pool), rows.y[start.pool]
    half = (len(y) + len(beta) + 1) // 2
    for _ in range(_CONCENTRATION_STEPS):
        residual = y - x @ beta
        near = np.abs(residual) <= np.partition(np.abs(residual), half - 1)[half - 1] + rows.tolerance
        beta = beta + least_squares(x, residual, near.astype(np.float64)).beta
    return beta


def _mixed(x: Floats, mixing: Floats, rows: Selection) -> Floats:
    return np.ascontiguousarray(x[rows] @ mixing)


def _typical(values: Floats) -> float:
    """Return the median size of the values that are not zero."""
    sizes = np.abs(values[values != 0])
    return float(np.median(sizes[:: len(sizes) // 10_000 + 1])) if len(sizes) else 1.0
