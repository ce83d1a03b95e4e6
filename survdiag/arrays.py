"""Array aliases, and the few array operations that every layer needs."""

from collections.abc import Iterable, Iterator
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]

CACHE_ROWS = 4096


def blocks(length: int, size: int = CACHE_ROWS) -> Iterator[slice]:
    """Cut `range(length)` into slices that are small enough to work on in the processor's cache."""
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


def take_rows(matrix: Floats, rows: Ints) -> Floats:
    """Select rows of a column-major matrix, and keep it column-major."""
    return matrix.T.take(rows, axis=1).T


def product(tall: Floats, small: Floats) -> Floats:
    """Return `tall @ small` in column-major order, in which work on whole columns is fastest."""
    return (small.T @ tall.T).T


def row_dots(left: Floats, right: Floats) -> Floats:
    """Return the diagonal of `left @ right.T` without forming that matrix."""
    dots: Floats = np.einsum("ij,ij->i", left, right)
    return dots


def weighted_gram(matrix: Floats, weight: Floats) -> Floats:
    """Return `matrix.T @ diag(weight) @ matrix`, with no temporary as large as the matrix."""
    gram: Floats = np.sum([(matrix[rows].T * weight[rows]) @ matrix[rows] for rows in blocks(len(weight))], axis=0)
    return gram


def group_sums(groups: Ints, values: Floats, count: int) -> Floats:
    """Add up the rows of `values` (n, k) by group, giving (count, k)."""
    return np.array([np.bincount(groups, column, count) for column in values.T], dtype=np.float64).T


def renumber(codes: Ints) -> tuple[Ints, Ints]:
    """Close the gaps in non-negative codes. Return the new codes, and the old code of each new one."""
    present = np.bincount(codes) > 0
    return (np.cumsum(present) - 1)[codes], np.flatnonzero(present)


def members(groups: Ints) -> list[Ints]:
    """Return the positions in each group that occurs, in the order of the groups' codes."""
    order = np.argsort(groups, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)


def largest(values: Floats, count: int) -> Ints:
    """Return the positions of the `count` largest values, largest first. NaN counts as smallest."""
    keys = -values
    top = np.argpartition(keys, count)[:count] if count < len(keys) else np.arange(len(keys))
    return top[np.lexsort((top, keys[top]))]


def any_of(masks: Iterable[Bools], length: int) -> Bools:
    """Combine any number of masks, even none."""
    return reduce(np.logical_or, masks, np.zeros(length, dtype=bool))


def divide(numerator: ArrayLike, denominator: ArrayLike) -> Floats:
    """Divide without warnings, where an infinite or undefined ratio is a legitimate result."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.divide(numerator, denominator))


def compact(keys: Ints) -> tuple[Ints, Ints]:
    """Do as `renumber`, for non-negative keys that may lie far apart."""
    if keys.max(initial=0) <= 4 * len(keys) + 2**16:
        return renumber(keys)
    distinct, codes = np.unique(keys, return_inverse=True)
    return codes, distinct


def sums(groups: Ints, values: Floats, count: int) -> Floats:
    """Add up values by group."""
    return np.bincount(groups, values, count).astype(np.float64, copy=False)
