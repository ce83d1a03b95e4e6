"""Batch: declared batches, PSUs and runs of adjacent rows, each against its peers on a funnel."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ...arrays import Bools, Floats, Ints, divide, largest
from ...merging import Moments, Range, SparseMoments
from ..columns import ColumnKind
from ..constants import (
    BETWEEN_BATCHES,
    BETWEEN_RUNS,
    FEWEST_UNITS,
    LEAST_RUN,
    LEAST_SPREAD,
    MOST_AT_ONCE,
    MOST_OF_A_SERIES,
    NOTABLE_BATCH,
    ROUNDING,
    RUNS,
)
from ..exhibits import Peers
from ..finding import NO_UNITS, WEIGHT, Edit, Finding, Memo, Undo, surprise
from ..slips import evidence, factor_slip
from ..waves import Wave
from . import runs
from .funnel import Funnel

PSU, RUN = "PSU", "run of rows"
_MEASURES = {"level": "level of", "spread": "spread of", "blank_share": "share of blanks in"}


@dataclass(frozen=True)
class Batches:
    """One way to cut the rows into so many batches: by a column that is `declared`, by PSU, or into runs."""

    noun: str
    count: int
    declared: bool = False

    @property
    def are_runs(self) -> bool:
        return self.noun == RUN and not self.declared

    def of_rows(self, wave: Wave) -> Ints:
        if self.declared:
            return wave.file.cells((self.noun,))[0] + 1
        sample = wave.sample
        return sample.positions * self.count // sample.size if self.are_runs or sample.psu is None else sample.psu

    def rows(self, wave: Wave, run: int) -> range:
        return range(*(-(-edge * wave.sample.size // self.count) for edge in (run, run + 1)))

    def labels(self, wave: Wave, batches: Ints) -> list[str]:
        if self.declared:
            labels = ["(blank)", *wave.file.cells((self.noun,))[1]]
            return [labels[batch] for batch in batches.tolist()]
        if self.are_runs:
            return [f"from row {self.rows(wave, run).start + 1:,}" for run in batches.tolist()]
        return wave.sample.psu_names(batches)


@dataclass(frozen=True, eq=False)
class Aspect:
    """A number for each row, or NaN, whose mean by batch is compared. One in `logs` can be undone."""

    statistic: str
    column: str
    values: runs.Values
    logs: bool = False


class _Summary(NamedTuple):
    by_batch: SparseMoments
    ends: Range


def detect(wave: Wave, least: float) -> Iterator[Finding | Memo]:
    ways, names = list(_ways(wave)), list(filter(wave.examines, wave.columns))
    levels = _levels(wave, names) if ways else []
    # Where PSUs are very many, the columns take turns.
    step = max(MOST_AT_ONCE // max(sum(batches.count for batches in ways), 1), 1)
    for start in range(0, len(levels), step):
        for (aspect, batches), summary in _summaries(wave, levels[start : start + step], ways):
            yield from _out_of_line(wave, batches, aspect, summary, len(ways) * len(wave.columns), least)


def _ways(wave: Wave) -> Iterator[Batches]:
    yield from (Batches(name, len(wave.file.cells((name,))[1]) + 1, declared=True) for name in wave.batches)
    if wave.sample.psu is not None:
        yield Batches(PSU, wave.sample.psu_count)
    if (counts := [count for count in RUNS if wave.sample.size >= count * LEAST_RUN]) and not runs.is_sorted(wave):
        yield from (Batches(RUN, count) for count in counts)


def _levels(wave: Wave, names: Sequence[str]) -> list[Aspect]:
    """The level of a code is how rare its answers are. Only declared batches have such a habit."""
    names = [name for name in names if name not in wave.batches]
    coded = [name for name in names if wave.batches and name not in wave.numbers]
    counts = wave.gather(partial(_counts, coded), "counting answers") if coded else {}
    return [
        Aspect("level", name, partial(_level, name, counts.get(name)), logs=name in wave.expectations)
        for name in names
        if name in wave.numbers or name in coded
    ]


def _counts(names: Sequence[str], wave: Wave) -> dict[str, Ints]:
    found = {name: wave.levels(name) for name in names}
    return {name: np.bincount(codes + 1, minlength=len(labels) + 1) for name, (codes, labels) in found.items()}


def _level(name: str, counts: Ints | None, wave: Wave) -> Floats:
    if counts is not None:
        codes = wave.levels(name)[0]
        return np.where(codes >= 0, -np.log(counts[codes + 1]), np.nan)
    # A cell of two batches would take on the fault of either.
    return found.residual + found.of_cells if (found := wave.expectations.get(name)) else wave.numbers[name]


def _blank(name: str, wave: Wave) -> Floats:
    return np.where(wave.asked(name), ~wave.answered(name), np.nan)


def _spread(level: Aspect, batches: Batches, means: Floats, wave: Wave) -> Floats:
    return np.sqrt(np.abs(level.values(wave) - means[batches.of_rows(wave)]))


def _summaries(
    wave: Wave, levels: Sequence[Aspect], ways: Sequence[Batches]
) -> Iterator[tuple[tuple[Aspect, Batches], _Summary]]:
    """Runs of rows are often strata, so only their amounts are compared. Declared batches have further aspects."""
    amounts = wave.of_kind(ColumnKind.AMOUNT)
    funnels = [
        (level, batches)
        for level in levels
        for batches in ways
        if batches.declared or (level.column in amounts if batches.are_runs else level.column in wave.numbers)
    ]
    found = dict(zip(funnels, wave.gather(partial(_summarised, funnels), "comparing batches"), strict=True))
    further: dict[tuple[Aspect, Batches], list[tuple[Aspect, Batches]]] = {}
    for (level, batches), summary in found.items():
        name, moments = level.column, summary.by_batch.dense
        if batches.declared and moments.count.any():
            aspects = [Aspect("blank_share", name, partial(_blank, name))] * (name != WEIGHT)
            aspects += [Aspect("spread", name, partial(_spread, level, batches, moments.mean))] * (name in amounts)
            further[level, batches] = [(aspect, batches) for aspect in aspects]
    if more := [funnel for own in further.values() for funnel in own]:
        found |= zip(more, wave.gather(partial(_summarised, more), "comparing batches"), strict=True)
    return ((own, found[own]) for funnel in funnels for own in (funnel, *further.get(funnel, ())))


def _summarised(funnels: Sequence[tuple[Aspect, Batches]], wave: Wave) -> tuple[_Summary, ...]:
    found, of_rows = [], {batches: batches.of_rows(wave) for batches in {batches for _, batches in funnels}}
    for aspect, own in groupby(funnels, lambda funnel: funnel[0]):
        values = aspect.values(wave)
        known = ~unknown if (unknown := np.isnan(values)).any() else slice(None)
        values, ends = values[known], Range.of(values)
        found += [
            _Summary(SparseMoments.of(of_rows[batches][known], values, batches.count), ends) for _, batches in own
        ]
    return tuple(found)


def _out_of_line(
    wave: Wave, batches: Batches, aspect: Aspect, summary: _Summary, funnels: int, least: float
) -> Iterator[Finding | Memo]:
    """A batch that was about as far out in the last released wave is nothing new. Any run will do for a run."""
    if not summary.ends.least < summary.ends.greatest or not (
        found := _funnel(batches, aspect, summary.by_batch.dense)
    ):
        return
    compared, funnel = found
    z = np.abs(funnel.deviation) / funnel.spread * ((funnel.deviation > 0) | (aspect.statistic != "blank_share"))
    places = largest(z.round(9), 1 if batches.are_runs else MOST_OF_A_SERIES)
    surprises = surprise(funnel.log_chance(z[places]), funnels * len(compared))
    surprises += evidence(funnel.deviation[places], funnel.spread[places]) * aspect.logs
    names = [f"of {batches.count}"] if batches.are_runs else batches.labels(wave, compared[places])
    for place, name, own in zip(places.tolist(), names, surprises, strict=True):
        deviation = funnel.deviation[place]
        key = (f"batch.{aspect.statistic}", aspect.column, "above" if deviation > 0 else "below", batches.noun, name)
        if z[place] > NOTABLE_BATCH:
            yield Memo(key, abs(deviation))
        if own >= least and not wave.as_before(key, abs(deviation)):
            yield replace(_finding(wave, batches, aspect, compared, funnel, place), surprise=float(own))


def _funnel(batches: Batches, aspect: Aspect, moments: Moments) -> tuple[Ints, Funnel] | None:
    """Return the batches that are large enough, and their funnel, if there is anything to compare."""
    counts, means = moments.count, moments.mean
    if len(compared := np.flatnonzero(counts >= FEWEST_UNITS)) < 2:
        return None
    about_all = np.nan_to_num(means - moments.total.sum() / counts.sum())
    variance = (moments.squares.sum() + counts @ about_all**2) / counts.sum()
    # A gross value swells its batch's variance as much as its mean, so it cannot carry the batch.
    within = divide(moments.squares, counts - 1)[compared]
    usual = max(float(np.median(within)), LEAST_SPREAD**2 * aspect.logs)
    # A score that most batches hold one value of, such as a school's type, describes the batch and is no answer.
    if aspect.statistic == "level" and usual <= ROUNDING * variance:
        return None
    usual = usual if usual > ROUNDING * variance else variance
    between = (BETWEEN_RUNS if batches.are_runs else BETWEEN_BATCHES) * np.sqrt(usual)
    return compared, Funnel.of(means[compared], np.maximum(within, usual) / counts[compared], between)


def _finding(wave: Wave, batches: Batches, aspect: Aspect, compared: Ints, funnel: Funnel, place: int) -> Finding:
    noun, labels, batch = batches.noun, batches.labels(wave, compared), int(compared[place])
    deviation, label = float(funnel.deviation[place]), labels[place]
    inside: Callable[[Wave], Bools] = partial(_in_batch, batches, batch)
    if batches.are_runs:
        # The block may hold only part of the run, so its ends are found again from the run's own level.
        rows = runs.whole_run(wave, aspect.values, batches.rows(wave, batch), funnel.centre)
        rows = runs.whole_run(wave, aspect.values, rows, funnel.centre)
        inside, deviation = partial(_in_run, rows), runs.mean_of(wave, aspect.values, rows) - funnel.centre
        label = f"rows {rows.start + 1:,} to {rows.stop:,}"
    undo, edit = _undo(wave, aspect, inside, deviation)
    measure, side = f"{_MEASURES[aspect.statistic]} {aspect.column}", "above" if deviation > 0 else "below"
    limit, marked = 3 * funnel.spread, np.array([place])
    return Finding(
        rule=f"batch.{aspect.statistic}",
        sentence=f"In one {noun}, the {measure} lies further {side} the others than they differ among themselves.",
        column=aspect.column,
        by=noun,
        cell=label,
        batch=label,
        undo=undo,
        edit=edit,
        units=edit.rows if edit else NO_UNITS,
        slips=(factor_slip(deviation),) * aspect.logs,
        exhibit=Peers.about_median(measure, noun, labels, funnel.deviation, limit, marked, logs=aspect.logs),
    )


def _in_batch(batches: Batches, batch: int, wave: Wave) -> Bools:
    return np.asarray(batches.of_rows(wave) == batch)


def _in_run(rows: range, wave: Wave) -> Bools:
    return (wave.sample.positions >= rows.start) & (wave.sample.positions < rows.stop)


def _undo(
    wave: Wave, aspect: Aspect, inside: Callable[[Wave], Bools], deviation: float
) -> tuple[Undo | None, Edit | None]:
    def undone(part: Wave) -> tuple[Ints, Floats]:
        places = np.flatnonzero(inside(part) & ~np.isnan(aspect.values(part)))
        if not aspect.logs:
            return places, np.zeros(len(places))
        found = part.expectations[aspect.column]
        return places, found.scale.back(found.scaled[places] - deviation)

    if aspect.statistic != "level":
        return None, None
    return (Undo.REVERSE, wave.edit(aspect.column, undone)) if aspect.logs else (Undo.DROP, wave.edit(WEIGHT, undone))
