"""The forward search as users see it."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, divide, largest
from ..columns import has_few_values
from ..errors import refuse
from ..regression.fitting import Fit
from .deviance import deviance_search
from .elemental import first_independent
from .monitor import MOST_CHECKPOINTS, checkpoints, monitor
from .path import Path, PlainSearch, next_subset
from .signals import RECENT_STEPS, Signals, read_signals
from .start import Rows, robust_start, trimmed_fit
from .unweighted import unweighted_squares

PATHS_SHOWN = 30
HALF_START_ABOVE = 50_000
_LONG_SEARCH = 200_000


@dataclass(frozen=True, eq=False, repr=False)
class ForwardSearch:
    """A finished search. The public attributes are `steps`, `moves`, `units`, `monitored`, `residual_paths`,
    `outliers`, `envelope_outliers` and `breaks`.
    """

    fit: Fit
    path: Path
    rows: Rows | None = None

    @cached_property
    def sigma2(self) -> Floats:
        m, weight, p = self.path.sizes, self.path.weight, self.fit.p
        return np.where(m > p, divide(self.path.rss, weight - p * np.minimum(1, weight / m)), np.nan)

    @cached_property
    def min_deletion_residual(self) -> Floats:
        """The weights are scaled to average 1 in the subset, so that this is the usual statistic without them."""
        m, p = self.path.sizes, self.fit.p
        variance = divide(self.path.rss * m, self.path.weight * (m - p))
        return np.where(m > p, divide(self.path.nearest, np.sqrt(variance)), np.nan)

    @cached_property
    def signal_residual(self) -> Floats:
        """The minimum deletion residual over the subset's unweighted sigma. It is read from near the middle on."""
        path, p, m = self.path, self.fit.p, self.path.sizes
        if self.rows is None or not np.ptp(self.fit.weight):
            return self.min_deletion_residual
        read = m >= max(self.fit.n // 2 - RECENT_STEPS, min(p + 1, self.fit.n))
        variance = np.full(len(m), np.nan)
        variance[read] = unweighted_squares(self.rows, path, int(m[read][0])) / (m[read] - p)
        return divide(path.nearest, np.sqrt(np.where(path.rss > 0, variance, 0)))

    @property
    def why_no_signals(self) -> str | None:
        if self.fit.response is not None:
            return f"A {self.fit.family} model has no normal errors"
        if has_few_values(self.fit.y):
            return "The outcome has few values, so its errors are not normal"
        return None

    @cached_property
    def signals(self) -> Signals:
        if self.why_no_signals:
            return Signals((), None, None)
        return read_signals(self.path.sizes, self.signal_residual, self.fit.p)

    @property
    def steps(self) -> pd.DataFrame:
        """One row for each subset size m, with the numbers of units that entered and left on the way to it."""
        path = self.path
        entered = np.bincount(path.at(path.move_step[path.move_enters]), minlength=len(path.rss))
        columns = {"sigma2": self.sigma2, "min_deletion_residual": self.min_deletion_residual}
        if self.fit.response is not None:
            columns["deviance"] = path.rss * path.sizes / path.weight
        columns |= {f"coef:{term}": path.beta[:, j] for j, term in enumerate(self.fit.terms)}
        counts = {"entered": entered, "left": entered - np.diff(path.sizes, prepend=path.sizes[0])}
        return pd.DataFrame(
            columns | counts | {"signal_residual": self.signal_residual}, index=pd.Index(path.sizes, name="m")
        )

    @property
    def moves(self) -> pd.DataFrame:
        """Every unit that `enters` or leaves, with the size `m` of the subset after the move."""
        path = self.path
        return pd.DataFrame(
            {"m": path.move_step, "unit_id": self.fit.unit_ids[path.move_unit], "enters": path.move_enters}
        )

    @cached_property
    def entry_step(self) -> Ints:
        """The subset size at which each unit entered for the last time."""
        step = np.full(self.fit.n, len(self.path.start))
        np.maximum.at(step, self.path.move_unit, self.path.move_step)
        return step

    @property
    def columns(self) -> dict[str, Any]:
        outlier = np.zeros(self.fit.n, dtype=bool)
        outlier[self.outside(self.clean_size)] = True
        first = np.full(self.fit.n, self.fit.n)
        first[self.path.start] = len(self.path.start)
        np.minimum.at(first, self.path.move_unit, self.path.move_step)
        steps = {"first_entry_step": first, "entry_step": self.entry_step}
        return {name: pd.array(step, dtype="Int64") for name, step in steps.items()} | {"flag:forward_search": outlier}

    @property
    def units(self) -> pd.DataFrame:
        """Each unit's `first_entry_step` and final `entry_step`, and whether it is one of the `outliers`."""
        return self.fit.model.unit_table(self.columns)

    @property
    def breaks(self) -> tuple[int, ...]:
        """The subset sizes after which sigma^2 changes abruptly."""
        return self.signals.breaks

    @property
    def clean_size(self) -> int | None:
        return self.breaks[0] if self.breaks else self.signals.envelope_size

    @property
    def outliers(self) -> list[str]:
        """The units that enter after the first abrupt change or, if there is none, the `envelope_outliers`."""
        return self.fit.unit_ids[self.outside(self.clean_size)].tolist()

    @property
    def envelope_outliers(self) -> list[str]:
        """The units that the normal-theory envelopes reject."""
        return self.fit.unit_ids[self.outside(self.signals.envelope_size)].tolist()

    def outside(self, m: int | None) -> Ints:
        return np.empty(0, dtype=np.intp) if m is None else np.flatnonzero(~self.path.subset(m))

    @cached_property
    def monitored(self) -> pd.DataFrame:
        """Design-based `t:<term>` and the entering unit's `modified_cook`, at up to 200 steps."""
        return monitor(self.fit, self.path, checkpoints(self.fit, self.path, glance=False))

    @cached_property
    def glance(self) -> pd.DataFrame:
        """As much of `monitored` as a plot needs."""
        return monitor(self.fit, self.path, checkpoints(self.fit, self.path, glance=True))

    @property
    def residual_paths(self) -> pd.DataFrame:
        """The residuals of the last units to enter, over the full sample's sigma, at up to 200 steps."""
        fit, path = self.fit, self.path
        last, sizes = (
            largest(self.entry_step.astype(np.float64), PATHS_SHOWN),
            path.spaced(len(path.start), MOST_CHECKPOINTS),
        )
        linear = path.beta[path.at(sizes)] @ fit.x[last].T
        if fit.response is None:
            scaled = (fit.y[last] - linear) / np.sqrt(fit.sigma2 * fit.relative_variance[last])
        else:
            scaled = fit.response.take(last).deviance_residual(linear + fit.response.offset[last]) / np.sqrt(fit.sigma2)
        return pd.DataFrame(scaled, index=pd.Index(sizes, name="m"), columns=fit.unit_ids[last])

    def __repr__(self) -> str:
        count = len(self.outside(self.clean_size))
        return f"Forward search from {len(self.path.start):,} to {self.fit.n:,} units; outliers: {count:,}"


def forward_search(
    fit: Fit, start: Sequence[int] | Ints | None = None, seed: int = 0, *, progress: bool | None = None
) -> ForwardSearch:
    """Grow a subset from a robust start, one unit at a time, refitting with the survey weights.

    Units that mask each other in the full fit enter last, and together.

    Args:
        fit: The model to search. Of several imputations, the first is searched.
        start: The 0-based row positions, in the frame, of the first subset. By default, least median of squares.
            A logistic or Poisson model starts from half of the units, and orders them by deviance residuals.
        seed: The seed of the default start.
        progress: Whether to show a progress bar. By default, only for a long search in a terminal.

    Reference:
        Valliant, Li and Liao, "Regression diagnostics for survey data".
    """
    fit.require_events()
    fit = fit.completed[0]
    if fit.response is not None:
        first = None if start is None else _positions(fit, Rows.of(fit), np.asarray(start))
        with _progress_bar(fit.n, progress) as report:
            return ForwardSearch(fit, deviance_search(fit, first, seed, report))
    if start is None:
        found = robust_start(fit, seed)
        rows, subset = found.rows, found.subset
    else:
        rows = Rows.of(fit)
        subset = _positions(fit, rows, np.asarray(start))
    return _run(fit, rows, subset, progress)


def routine_search(fit: Fit, seed: int, *, progress: bool | None = None) -> ForwardSearch:
    """Run the search that `diagnose` uses. In a large sample it skips the first half, where no signal is read."""
    if fit.n <= HALF_START_ABOVE or fit.response is not None:
        return forward_search(fit, seed=seed, progress=progress)
    start = robust_start(fit, seed)
    half = next_subset(np.abs(start.rows.y - start.rows.x @ trimmed_fit(start)), max(fit.n // 2, fit.p), start.rows)
    return _run(fit, start.rows, np.flatnonzero(half), progress)


def _run(fit: Fit, rows: Rows, subset: Ints, progress: bool | None) -> ForwardSearch:
    kind = PlainSearch
    if rows.compiled:
        from .compiled_search import CompiledSearch

        kind = CompiledSearch
    with _progress_bar(fit.n, progress) as report:
        return ForwardSearch(fit, kind(rows, subset, report).run(), rows)


def _positions(fit: Fit, rows: Rows, start: Ints) -> Ints:
    if start.ndim != 1 or start.dtype.kind not in "iu" or len(np.unique(start)) < len(start):
        raise refuse("The start is not a list of distinct row positions", "Give 0-based integers.")
    if not np.isin(start, fit.model.rows).all():
        raise refuse("The start holds rows that the model does not assess", "Choose complete rows of positive weight.")
    subset = np.searchsorted(fit.model.rows, np.sort(start))
    if len(first_independent(rows.spread, subset)) < fit.p:
        raise refuse(f"The start cannot estimate all {fit.p} coefficients", "Add rows, and cover every factor level.")
    return subset


@contextmanager
def _progress_bar(n: int, shown: bool | None) -> Iterator[Callable[[int], object] | None]:
    if not (n >= _LONG_SEARCH and sys.stderr.isatty() if shown is None else shown):
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Forward search", total=n)
        yield lambda m: bar.update(task, completed=m)
