"""The search in which the compiled kernel does nearly every step, and the definition only the awkward ones."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, blocks, row_dots, take_rows
from ..regression.least_squares import Factorization
from . import kernel
from .bands import EMPTY, FULL, PADDING, PARTIAL, allocate_bands
from .normal_equations import SCALARS, SQUARES, WEIGHT, Normal
from .path import PlainSearch
from .selection import Patterns, Scratch
from .start import Rows


class CompiledSearch(PlainSearch):
    def __init__(self, rows: Rows, start: Ints, progress: Callable[[int], object] | None) -> None:
        super().__init__(rows, start, progress)
        n, p = rows.x.shape
        self.pattern = _patterns(rows)
        counts = np.bincount(self.pattern)
        members = self.pattern if len(counts) == n else np.argsort(self.pattern, kind="stable")
        first = np.concatenate([[0], np.cumsum(counts)])
        self.patterns = Patterns(first, members, rows.weight[members], counts)
        if len(counts) < n:
            self.x, self.y = take_rows(rows.x, members[first[:-1]]), rows.y[members[first[:-1]]]
        self.bands = allocate_bands(len(counts), p)
        moves = np.empty((2, 16 * n), dtype=np.int32)
        self.track = kernel.Track(*self.record, *moves)
        self.status = kernel.NEEDS_PLAIN_STEP

    def advance(self, solved: Factorization, residual: Floats, exact: bool) -> None:
        if exact or self.status == kernel.NEEDS_PLAIN_STEP or len(solved.kept) < len(solved.beta):
            super().advance(solved, residual, exact)
            self.status = kernel.REWHITEN
        else:
            self.status = self._kernel_steps(solved, residual)

    def _kernel_steps(self, solved: Factorization, residual: Floats) -> int:
        """Run the kernel in coordinates in which the present fit is zero and its Gram matrix is the identity."""
        bands, patterns, (count, p), m = self.bands, self.patterns, self.x.shape, self.m
        total = self.track.weight[m]
        whitener = solved.whitener * np.sqrt(total)
        whitened = np.matmul(whitener.T, self.x.T, out=bands.x[:, :count])
        patterns.held[:] = np.bincount(self.pattern[self.inside], minlength=count)
        bands.y[:count], bands.length[:count] = residual, np.sqrt(row_dots(whitened.T, whitened.T))
        bands.side[:count] = np.where(patterns.held == 0, EMPTY, PARTIAL)
        bands.side[:count][patterns.held == np.diff(patterns.first)] = FULL
        scalars = np.zeros(SCALARS)
        scalars[SQUARES], scalars[WEIGHT] = self.track.rss[m], total
        normal = Normal(np.eye(p) * total, np.zeros(p), np.eye(p), np.zeros(p), scalars, *np.zeros((2, p)))
        room = 8 * (count // 8 + PADDING)
        entries, ids, counts, order = np.empty((4, room), dtype=np.intp)
        scratch = Scratch(entries, ids, counts, order, np.empty(room), np.empty(room, np.uint8))
        # The kernel returns now and then, so that progress shows and Ctrl-C works.
        status, moves, level = kernel.PAUSED, 0, 0
        while status == kernel.PAUSED:
            status, self.m, moves, level = kernel.advance(
                bands, patterns, normal, self.track, scratch, self.m, moves, level, self.rows.tolerance
            )
            if self.progress:
                self.progress(self.m)
        taken = self.track.beta[m : self.m]
        for steps in blocks(len(taken)):
            taken[steps] = taken[steps] @ whitener.T + solved.beta
        units = self.track.move_unit[:moves].astype(np.intp)
        self.moves.append((self.track.move_step[:moves].astype(np.intp), units))
        self.inside ^= np.bincount(np.where(units < 0, ~units, units), minlength=len(self.inside)) % 2 == 1
        return status


def _patterns(rows: Rows) -> Ints:
    """Number the distinct rows of [y x] in order of first appearance."""
    codes, distinct = pd.factorize(rows.y)
    for column in rows.x.T:
        if len(distinct) == len(codes):
            break
        levels, values = pd.factorize(column)
        codes, distinct = pd.factorize(codes * len(values) + levels)
    return codes
