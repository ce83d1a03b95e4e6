"""The path of a search, and running it to its end by the definition.

The definition: fit the subset with the survey weights. Order all units by |residual|, with ties by position.
The next subset is the first p linearly independent units in that order, and the first m + 1 - p of the others.
Whenever the m + 1 least residuals have full rank, that is just those units.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, deferred, product, row_squares, some_rows
from ..regression.least_squares import Factorization, least_squares
from .elemental import first_independent
from .start import Rows


@dataclass(frozen=True)
class Path:
    """A finished search. Arrays have one entry for each of its subset `sizes`, which end with n.

    Attributes:
        rss: The subset's weighted sum of squared residuals, or its deviance.
        weight: The subset's total weight.
        nearest: The least |e_i| / sqrt(1 + h_i) outside the subset.
        move_step: The subset size at which each move had taken effect, ascending.
        move_unit: The unit moved.
        move_enters: Whether it entered, or left.
    """

    start: Ints
    sizes: Ints
    beta: Floats
    rss: Floats
    weight: Floats
    nearest: Floats
    move_step: Ints
    move_unit: Ints
    move_enters: Bools

    def at(self, sizes: Ints) -> Ints:
        """Return the places of some of the search's sizes."""
        return np.searchsorted(self.sizes, sizes)

    def spaced(self, first: int, count: int) -> Ints:
        """Choose up to `count` of the sizes from `first` on."""
        return np.unique(self.sizes[self.at(spaced_steps(first, int(self.sizes[-1]), count))])

    def subset(self, m: int) -> Bools:
        """Mark the units in the subset of size m."""
        n, done = self.sizes[-1], np.searchsorted(self.move_step, m, side="right")
        inside: Bools = np.bincount(self.move_unit[:done], minlength=n) % 2 == 1
        inside[self.start] ^= True
        return inside


def spaced_steps(first: int, n: int, count: int) -> Ints:
    """Choose up to `count` subset sizes from `first` to n: half evenly, and half ever denser towards the end."""
    if n - first < count:
        return np.arange(first, n + 1)
    even = np.linspace(first, n, count // 2)
    late = n + 1 - np.geomspace(1, n + 1 - first, count // 2)
    return np.unique(np.concatenate([even, late]).round().astype(np.intp))


class Record(NamedTuple):
    """What is kept at each subset size, as in `Path`."""

    beta: Floats
    rss: Floats
    weight: Floats
    nearest: Floats


class PlainSearch:
    """A search by the definition, from a subset of full rank. `progress` is told the size now and then."""

    def __init__(self, rows: Rows, start: Ints, progress: Callable[[int], object] | None) -> None:
        self.rows, self.start, self.m, self.progress = rows, start, len(start), progress
        n, p = rows.x.shape
        self.inside = np.zeros(n, dtype=bool)
        self.inside[start] = True
        # Units with equal x and y may share a row of `x` and `y`, which is their `pattern`.
        self.pattern: Ints = np.arange(n)
        self.x, self.y = rows.x, rows.y
        self.record = Record(np.empty((n + 1, p)), np.empty(n + 1), np.empty(n + 1), np.empty(n + 1))
        self.moves: list[tuple[Ints, Ints]] = [(np.empty(0, np.intp), np.empty(0, np.intp))]

    def run(self) -> Path:
        n = len(self.inside)
        while True:
            subset = np.flatnonzero(self.inside)
            weight = self.rows.weight[subset]
            solved = least_squares(some_rows(self.rows.x, subset), self.rows.y[subset], np.sqrt(weight))
            residual = self.y - self.x @ solved.beta
            inner = residual[self.pattern[subset]]
            exact = bool(np.abs(inner).max() <= self.rows.tolerance) or self.m == len(solved.kept)
            self._record(self.m, solved.beta, 0.0 if exact else float(weight @ inner**2), weight.sum(), np.nan)
            if self.m == n:
                break
            self.advance(solved, residual, exact)
        steps, units = (np.concatenate(parts) for parts in zip(*self.moves, strict=True))
        beta, rss, weight, nearest = (values[len(self.start) :] for values in self.record)
        sizes = np.arange(len(self.start), n + 1)
        return Path(
            self.start, sizes, beta, rss, weight, nearest, steps, np.where(units < 0, ~units, units), units >= 0
        )

    def _record(self, m: int | slice, beta: Floats, rss: float, weight: Floats | float, nearest: float) -> None:
        record = self.record
        record.beta[m], record.rss[m], record.weight[m], record.nearest[m] = beta, rss, weight, nearest

    def advance(self, solved: Factorization, residual: Floats, exact: bool) -> None:
        m, tolerance = self.m, self.rows.tolerance
        whitened = deferred((len(self.x), len(solved.kept)), lambda rows: product(self.x[rows], solved.whitener))
        deleted = np.abs(residual) / np.sqrt(1 + row_squares(whitened) * self.record.weight[m] / m)
        self.record.nearest[m] = deleted[self.pattern[~self.inside]].min()
        distance = np.abs(residual)[self.pattern]
        if exact:
            distance[self.inside | (distance <= tolerance)] = 0
        following = next_subset(distance, m + 1, self.rows)
        moved = np.flatnonzero(following != self.inside)
        self.moves.append((np.full(len(moved), m + 1), np.where(following[moved], moved, ~moved)))
        self.inside, self.m = following, m + 1
        if exact and not distance[following].any():
            self._follow_exact_fit(solved.beta, np.flatnonzero((distance == 0) & ~following))

    def _follow_exact_fit(self, beta: Floats, waiting: Ints) -> None:
        """Let the other units of an exact fit enter in order. They cannot change it, so nothing is refitted."""
        weights = np.concatenate([[self.rows.weight[self.inside].sum()], self.rows.weight[waiting]]).cumsum()
        self._record(slice(self.m, self.m + len(waiting)), beta, 0.0, weights[:-1], 0.0)
        self.moves.append((self.m + 1 + np.arange(len(waiting)), waiting))
        self.inside[waiting] = True
        self.m += len(waiting)


def next_subset(distance: Floats, size: int, rows: Rows) -> Bools:
    """Mark the subset of this size that the definition chooses, given each unit's |residual|."""
    threshold = np.partition(distance, size - 1)[size - 1]
    distance = np.where(np.abs(distance - threshold) <= rows.tolerance, threshold, distance)
    chosen: Bools = distance < threshold
    chosen[np.flatnonzero(distance == threshold)[: size - chosen.sum()]] = True
    if len(first_independent(rows.spread, np.flatnonzero(chosen))) == rows.x.shape[1]:
        return chosen
    order = np.argsort(distance, kind="stable")
    tie_class = np.concatenate([[0], np.cumsum(np.diff(distance[order]) > rows.tolerance)])
    order = order[np.lexsort((order, tie_class))]
    chosen[:] = False
    chosen[first_independent(rows.spread, order)] = True
    chosen[order[~chosen[order]][: size - chosen.sum()]] = True
    return chosen
