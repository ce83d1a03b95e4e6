"""The robust start: the p units whose exact fit has the least median of squared residuals."""

import itertools
import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from ..arrays import Floats, Ints, product, row_dots, take_rows
from ..errors import refuse
from ..regression.least_squares import least_squares
from ..regression.solution import Solution
from .compilation import compiled

MOST_EXHAUSTIVE = 50_000
TRIALS = 1_000
POOL_SIZE = 1_000
TIE_TOLERANCE = 2.0**-40
_ROUNDING = 2.0**-48
_CONCENTRATION_STEPS = 8
_INDEPENDENT = 1e-7


@dataclass(frozen=True)
class Rows:
    """A regression with each row divided by the root of its v_i, so that residuals are comparable.

    Attributes:
        spread: The rows (C-ordered) in coordinates that suit tests of linear independence.
        tolerance: Residuals closer than this are tied.
    """

    x: Floats
    y: Floats
    weight: Floats
    spread: Floats
    tolerance: float

    @classmethod
    def of(cls, solution: Solution) -> "Rows":
        x, y = solution.x, solution.y
        if (solution.relative_variance != 1).any():
            root = np.sqrt(solution.relative_variance)
            x, y = x / root[:, np.newaxis], y / root
        # Rows are normalized before whitening, so that one gross value cannot flatten a direction for the rest.
        scaled = x / np.array([_typical(column) for column in x.T])
        lengths = np.sqrt(row_dots(scaled, scaled))
        whitener = least_squares(scaled, y, 1 / np.where(lengths > 0, lengths, 1)).whitener
        spread = scaled @ whitener if whitener.shape[1] == x.shape[1] else product(x, solution.whitener)
        tolerance = max(TIE_TOLERANCE * _typical(y - np.median(y)), _ROUNDING * _typical(y))
        return cls(x, y, solution.weight, np.ascontiguousarray(spread), tolerance)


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
    best = _least_median(rows.spread[pool], rows.y[pool], draws, not exhaustive, rows.tolerance)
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


def _typical(values: Floats) -> float:
    """Return the median size of the values that are not zero."""
    sizes = np.abs(values[values != 0])
    return float(np.median(sizes[:: len(sizes) // 10_000 + 1])) if len(sizes) else 1.0


@compiled
def _extend(frame: Floats, rank: int, spread: Floats, unit: int) -> bool:
    """If a unit is independent of the first `rank` rows of the orthonormal `frame`, add its direction."""
    p = frame.shape[1]
    before = 0.0
    for j in range(p):
        frame[rank, j] = spread[unit, j]
        before += spread[unit, j] ** 2
    after = before
    for _ in range(2):
        for k in range(rank):
            along = 0.0
            for j in range(p):
                along += frame[k, j] * frame[rank, j]
            for j in range(p):
                frame[rank, j] -= along * frame[k, j]
        after = 0.0
        for j in range(p):
            after += frame[rank, j] ** 2
        if after <= _INDEPENDENT**2 * before:
            return False
        if after > 1e-4 * before:
            break
    for j in range(p):
        frame[rank, j] /= math.sqrt(after)
    return True


@compiled
def first_independent(spread: Floats, order: Ints) -> Ints:
    """Walk through the units in order, and keep each that is independent of those kept before."""
    p = spread.shape[1]
    frame, chosen, rank = np.empty((p, p)), np.empty(p, dtype=np.intp), 0
    for unit in order:
        if _extend(frame, rank, spread, unit):
            chosen[rank] = unit
            rank += 1
            if rank == p:
                break
    return chosen[:rank]


@compiled
def _least_median(spread: Floats, y: Floats, draws: Ints, complete: bool, tolerance: float) -> Ints:
    """Return the best row of `draws`. With `complete`, a singular draw is filled up from the pool.

    Filling up is Koller and Stahel's nonsingular subsampling: with rare factor levels nearly every plain
    draw is singular.
    """
    n, p = spread.shape
    half = (n + p + 1) // 2
    columns = spread.T.copy()
    frame, chosen, beta, sizes = np.empty((p, p)), np.empty(p, dtype=np.intp), np.empty(p), np.empty(n)
    best, least = chosen[:0].copy(), 1e300
    width = draws.shape[1]
    for trial in range(len(draws)):
        rank = 0
        beta[:] = 0
        for turn in range(width + (n if complete else 0)):
            unit = draws[trial, turn] if turn < width else (draws[trial, 0] + turn) % n
            if _extend(frame, rank, spread, unit):
                miss, along = y[unit], 0.0
                for j in range(p):
                    miss -= spread[unit, j] * beta[j]
                    along += spread[unit, j] * frame[rank, j]
                for j in range(p):
                    beta[j] += frame[rank, j] * miss / along
                chosen[rank] = unit
                rank += 1
                if rank == p:
                    break
        if rank < p:
            continue
        for i in range(n):
            sizes[i] = y[i]
        for j in range(p):
            slope = beta[j]
            for i in range(n):
                sizes[i] -= columns[j, i] * slope
        smaller = 0
        for i in range(n):
            smaller += abs(sizes[i]) < least
        if smaller >= half:
            best = chosen.copy()
            least = np.sort(np.abs(sizes))[half - 1] * (1 - 1e-9) - tolerance
    return best
