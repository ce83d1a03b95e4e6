"""Exact quantiles of numbers in partitions, in four passes. Each settles 16 more of their 64 bits."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...arrays import Floats, Ints
from ...design.sample import Sample

_BITS = 16
_SIGN = np.uint64(1 << 63)


def quantiles(sample: Sample, numbers: Callable[[Sample], Floats], n: int, shares: Floats) -> Floats:
    """Interpolate between order statistics, as NumPy does. `numbers` gives any part's share of the `n` values."""
    place = shares * (n - 1)
    below = np.floor(place).astype(np.intp)
    ranks = np.concatenate([below, np.minimum(below + 1, n - 1)])
    keys = np.zeros(len(ranks), dtype=np.uint64)
    for shift in range(64 - _BITS, -1, -_BITS):
        starts, which = np.unique(keys, return_inverse=True)
        reached = sample.gather(partial(_next_bits, numbers, starts, shift), "placing knots").cumsum(axis=1)[which]
        passed = reached <= ranks[:, np.newaxis]
        ranks = ranks - (reached * passed).max(axis=1)
        keys |= passed.sum(axis=1).astype(np.uint64) << np.uint64(shift)
    lower, upper = np.split(np.where(keys & _SIGN, keys ^ _SIGN, ~keys).view(np.float64), 2)
    return np.asarray(lower + (upper - lower) * (place - below))


def _next_bits(numbers: Callable[[Sample], Floats], starts: np.ndarray, shift: int, part: Sample) -> Ints:
    """Count the values of the next bits, among the numbers that begin as each of `starts` does."""
    bits = np.ascontiguousarray(numbers(part), dtype=np.float64).view(np.uint64)
    # These integers are in the order of the numbers.
    keys = np.where(bits & _SIGN, ~bits, bits | _SIGN) >> np.uint64(shift)
    digits = (keys - (start >> np.uint64(shift)) for start in starts)
    return np.array([np.bincount(own[own < 2**_BITS].astype(np.intp), minlength=2**_BITS) for own in digits])
