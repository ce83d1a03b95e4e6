"""The robust start's inner loop, compiled. `elemental.least_median` does the same without the compiler."""

import math

import numpy as np

from ..arrays import Floats, Ints
from .compilation import compiled
from .elemental import INDEPENDENT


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
        if after <= INDEPENDENT**2 * before:
            return False
        if after > 1e-4 * before:
            break
    for j in range(p):
        frame[rank, j] /= math.sqrt(after)
    return True


@compiled
def least_median(spread: Floats, y: Floats, draws: Ints, complete: bool, tolerance: float) -> Ints:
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
