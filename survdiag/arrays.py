"""Array aliases, and the few array operations that every layer needs."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
Array = TypeVar("Array", bound=NDArray[Any])
Selection = slice | Ints

ALL = slice(None)
CACHE_ROWS = 4096
# What follows from a model matrix with more cells than this is worked out when it is needed, and not kept.
MOST_CELLS_HELD = 2**18
# The statistics of such a fit are about this many matrices, so a single one can be kept for that much longer.
_MATRICES_HELD = 8
_LONG_BLOCK = 8192


def blocks(length: int, size: int = CACHE_ROWS) -> Iterator[slice]:
    """Cut `range(length)` into slices that are small enough to work on in the processor's cache."""
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


def by_blocks(length: int, statistics: Callable[[slice], Mapping[str, Array]]) -> dict[str, Array]:
    """Work out named columns a block of rows at a time, so that no intermediate value is as long as they are."""
    columns: dict[str, Any] = {}
    for rows in blocks(max(length, 1), _LONG_BLOCK):
        found = statistics(rows)
        columns = columns or _empty_like(found, length)
        for name, values in found.items():
            columns[name][rows] = values
        del found  # The next block then works in the same memory, which is still in cache.
    return columns


def _empty_like(columns: Mapping[str, NDArray[Any]], length: int) -> dict[str, NDArray[Any]]:
    """One large array for each type gets large pages, which the system hands out far faster than many small ones."""
    kinds = Counter(values.dtype for values in columns.values())
    room = {kind: iter(np.empty((count, length), kind)) for kind, count in kinds.items()}
    return {name: next(room[values.dtype]) for name, values in columns.items()}


@dataclass(frozen=True, eq=False)
class Deferred:
    """A tall matrix whose rows are worked out each time that they are read. `np.asarray` gives all of them."""

    shape: tuple[int, int]
    rows: Callable[[Selection], Floats]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Selection) -> Floats:
        return self.rows(rows)

    def __matmul__(self, small: Floats) -> Floats:
        return np.concatenate([self[rows] @ small for rows in blocks(len(self))])

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Floats:
        whole = np.empty(self.shape, dtype, order="F")
        for rows in blocks(len(self)):
            whole[rows] = self[rows]
        return whole


Tall = Floats | Deferred


def is_large(shape: tuple[int, ...]) -> bool:
    return shape[0] * shape[1] > MOST_CELLS_HELD


def deferred(shape: tuple[int, int], rows: Callable[[Selection], Floats]) -> Tall:
    """Return the matrix that has these rows. One that is not very large is quicker to work out once and keep."""
    return Deferred(shape, rows) if shape[0] * shape[1] > _MATRICES_HELD * MOST_CELLS_HELD else rows(ALL)


@dataclass(frozen=True, eq=False)
class _SomeRows(Deferred):
    matrix: Tall
    positions: Ints

    def __matmul__(self, small: Floats) -> Floats:
        """Multiplying every row is quicker than picking some out."""
        return (self.matrix @ small)[self.positions]


def some_rows(matrix: Tall, positions: Ints) -> Tall:
    """Do as `take_rows`, but without a copy if that would be large."""
    if not is_large(shape := (len(positions), matrix.shape[1])):
        return take_rows(matrix, positions)
    return _SomeRows(shape, lambda rows: take_rows(matrix, positions[rows]), matrix, positions)


def take(values: Array, positions: Ints) -> Array:
    """Select some ascending positions. If they are all there are, the result shares the array."""
    return values if len(positions) == len(values) else cast(Array, values.take(positions))


def take_rows(matrix: Tall, rows: Ints) -> Floats:
    """Select rows of a column-major matrix, and keep it column-major."""
    return matrix[rows] if isinstance(matrix, Deferred) else matrix.T.take(rows, axis=1).T


def product(tall: Floats, small: Floats) -> Floats:
    """Return `tall @ small` in column-major order, in which work on whole columns is fastest."""
    return (small.T @ tall.T).T


def row_dots(left: Floats, right: Floats) -> Floats:
    """Return the diagonal of `left @ right.T` without forming that matrix."""
    dots: Floats = np.einsum("ij,ij->i", left, right)
    return dots


def row_squares(matrix: Tall) -> Floats:
    """Return each row's sum of squares."""
    parts = (matrix[rows] for rows in blocks(len(matrix))) if isinstance(matrix, Deferred) else [matrix]
    return np.concatenate([row_dots(part, part) for part in parts])


def weighted_totals(matrix: Tall, weight: Floats) -> Floats:
    """Return `weight @ matrix`."""
    totals: Floats = np.sum([weight[rows] @ matrix[rows] for rows in blocks(len(weight))], axis=0)
    return totals


def weighted_gram(matrix: Tall, weight: Floats) -> Floats:
    """Return `matrix.T @ diag(weight) @ matrix`, with no temporary as large as the matrix."""
    gram = np.zeros((matrix.shape[1],) * 2)
    for rows in blocks(len(weight)):
        part = matrix[rows]
        gram += (part.T * weight[rows]) @ part
    return gram


def condition(gram: Floats) -> float:
    """Return the condition number of X'X once the columns of X have one length. It is infinite if one has none."""
    lengths = np.sqrt(gram.diagonal())
    if not (len(gram) and np.isfinite(gram).all() and lengths.all()):
        return np.inf
    values = np.linalg.eigvalsh(gram / np.outer(lengths, lengths))
    return float(values[-1] / values[0]) if values[0] > 0 else np.inf


def group_sums(groups: Ints, values: Floats, count: int, times: Floats | None = None) -> Floats:
    """Add up the rows of `values` (n, k) by group, each multiplied by `times`, giving (count, k)."""
    columns = (column if times is None else column * times for column in values.T)
    return np.array([np.bincount(groups, column, count) for column in columns], dtype=np.float64).T


def renumber(codes: Ints) -> tuple[Ints, Ints]:
    """Close the gaps in non-negative codes. Return the new codes, and the old code of each new one.

    Codes that have no gaps are returned as they are, and not copied.
    """
    present = np.bincount(codes) > 0
    return codes if present.all() else (np.cumsum(present) - 1)[codes], np.flatnonzero(present)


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
