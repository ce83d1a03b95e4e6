"""Batch: declared batches, PSUs and runs of adjacent rows, each against its peers on a funnel."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...arrays import Bools, Floats, Ints, divide, largest
from ..columns import ColumnKind
from ..constants import (
    BETWEEN_BATCHES,
    BETWEEN_RUNS,
    FEWEST_UNITS,
    LEAST_RUN,
    LEAST_SPREAD,
    MOST_OF_A_SERIES,
    NOTABLE_BATCH,
    ROUNDING,
    RUNS,
)
from ..exhibits import Peers
from ..finding import WEIGHT, Edit, Finding, Memo, Undo, surprise
from ..slips import evidence, factor_slip
from ..waves import Wave
from .funnel import Funnel

PSU, RUN = "PSU", "run of rows"

_MEASURES = {"level": "level of", "spread": "spread of", "blank_share": "share of blanks in"}


@dataclass(frozen=True)
class Partition:
    """One way to cut the rows into batches."""

    noun: str
    batch: Ints
    labels: Sequence[str]


class Aspect(NamedTuple):
    """A number for each row, or NaN, whose mean by batch is compared. One in `logs` can be undone."""

    statistic: str
    column: str
    values: Floats
    logs: bool = False


def detect(wave: Wave, least: float) -> Iterator[Finding | Memo]:
    partitions = list(_partitions(wave))
    for name in filter(wave.examines, wave.columns):
        for partition in partitions:
            for aspect in _aspects(wave, name, partition):
                yield from _out_of_line(wave, partition, aspect, len(partitions) * len(wave.columns), least)


def _partitions(wave: Wave) -> Iterator[Partition]:
    sample, n = wave.sample, len(wave.sample.weight)
    for name in wave.batches:
        codes, labels = wave.file.cells((name,))
        yield Partition(name, codes + 1, ["(blank)", *labels])
    if sample.psu is not None:
        _, first, batch = np.unique(sample.psu, return_index=True, return_inverse=True)
        yield Partition(PSU, batch, sample.psu_labels(first))
    for count in (count for count in RUNS if n >= count * LEAST_RUN and not _is_sorted(wave)):
        batch = np.arange(n) * count // n
        yield Partition(RUN, batch, [f"from row {start + 1:,}" for start in np.searchsorted(batch, np.arange(count))])


def _is_sorted(wave: Wave) -> bool:
    """Say whether the file is sorted by one of its amounts, if only within groups."""
    steps = (np.nan_to_num(np.sign(np.diff(wave.numbers[name]))) for name in wave.of_kind(ColumnKind.AMOUNT))
    return any(abs(step.sum()) > 0.8 * np.abs(step).sum() for step in steps)


def _aspects(wave: Wave, name: str, partition: Partition) -> Iterator[Aspect]:
    """Runs of rows are often strata, so only their amounts are compared. Only declared batches have a habit."""
    declared, found = partition.noun in wave.batches, wave.expectations.get(name)
    if name in wave.batches or (partition.noun == RUN and wave.columns[name].kind != ColumnKind.AMOUNT):
        return
    if found is not None:
        # A cell of two batches would take on the fault of either.
        level = found.residual + np.where(found.linked, found.along.of_cells, found.across.of_cells)
    elif name in wave.numbers:
        level = wave.numbers[name]
    elif declared and (codes := wave.levels(name)[0]).max() >= 0:
        level = np.where(codes >= 0, -np.log(np.bincount(codes + 1)[codes + 1]), np.nan)
    else:
        return
    if np.isnan(level).all():
        return
    yield Aspect("level", name, level, logs=found is not None)
    if declared and name != WEIGHT:
        yield Aspect("blank_share", name, np.where(wave.asked(name), ~wave.answered(name), np.nan))
    if declared and wave.columns[name].kind == ColumnKind.AMOUNT:
        means = divide(*(np.bincount(partition.batch, part) for part in (np.nan_to_num(level), ~np.isnan(level))))
        yield Aspect("spread", name, np.sqrt(np.abs(level - means[partition.batch])))


def _out_of_line(
    wave: Wave, partition: Partition, aspect: Aspect, funnels: int, least: float
) -> Iterator[Finding | Memo]:
    """A batch that was about as far out in the last released wave is nothing new. Any run will do for a run."""
    if (found := _funnel(partition, aspect)) is None:
        return
    batches, funnel = found
    z = np.abs(funnel.deviation) / funnel.spread * ((funnel.deviation > 0) | (aspect.statistic != "blank_share"))
    surprises = surprise(funnel.log_chance(z), funnels * len(batches))
    surprises += evidence(funnel.deviation, funnel.spread) * aspect.logs
    for place in largest(z, 1 if partition.noun == RUN else MOST_OF_A_SERIES):
        deviation = funnel.deviation[place]
        name = f"of {len(partition.labels)}" if partition.noun == RUN else partition.labels[batches[place]]
        key = (f"batch.{aspect.statistic}", aspect.column, "above" if deviation > 0 else "below", partition.noun, name)
        if z[place] > NOTABLE_BATCH:
            yield Memo(key, abs(deviation))
        if surprises[place] >= least and not wave.as_before(key, abs(deviation)):
            yield replace(_finding(wave, partition, aspect, batches, funnel, place), surprise=float(surprises[place]))


def _funnel(partition: Partition, aspect: Aspect) -> tuple[Ints, Funnel] | None:
    """Return the batches that are large enough, and their funnel, if there is anything to compare."""
    known = ~np.isnan(aspect.values)
    batch, values = partition.batch[known], aspect.values[known]
    counts = np.bincount(batch)
    batches = np.flatnonzero(counts >= FEWEST_UNITS)
    if len(batches) < 2 or not np.ptp(values):
        return None
    means = divide(np.bincount(batch, values), counts)
    # A gross value swells its batch's variance as much as its mean, so it cannot carry the batch.
    within = divide(np.bincount(batch, (values - means[batch]) ** 2), counts - 1)[batches]
    usual = max(float(np.median(within)), LEAST_SPREAD**2 * aspect.logs)
    # A score that most batches hold one value of, such as a school's type, describes the batch and is no answer.
    if aspect.statistic == "level" and usual <= ROUNDING * values.var():
        return None
    usual = usual or values.var()
    between = (BETWEEN_RUNS if partition.noun == RUN else BETWEEN_BATCHES) * np.sqrt(usual)
    return batches, Funnel.of(means[batches], np.maximum(within, usual) / counts[batches], between)


def _finding(wave: Wave, partition: Partition, aspect: Aspect, batches: Ints, funnel: Funnel, place: int) -> Finding:
    noun, labels = partition.noun, [partition.labels[batch] for batch in batches]
    inside, deviation, label = partition.batch == batches[place], funnel.deviation[place], labels[place]
    if noun == RUN:
        # The block may hold only part of the run, so its ends are found again from the run's own level.
        inside = _whole_run(aspect.values, _whole_run(aspect.values, inside, funnel.centre), funnel.centre)
        deviation = np.nanmean(aspect.values[inside]) - funnel.centre
        label = "rows {:,} to {:,}".format(*np.flatnonzero(inside)[[0, -1]] + 1)
    units = np.flatnonzero(inside & ~np.isnan(aspect.values))
    undo, edit = _undo(wave, aspect, units, deviation)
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
        units=units if edit else units[:0],
        slips=(factor_slip(deviation),) * aspect.logs,
        exhibit=Peers.about_median(measure, noun, labels, funnel.deviation, limit, marked, logs=aspect.logs),
    )


def _undo(wave: Wave, aspect: Aspect, units: Ints, deviation: float) -> tuple[Undo | None, Edit | None]:
    if aspect.logs:
        found = wave.expectations[aspect.column]
        return Undo.REVERSE, Edit(aspect.column, units, found.scale.back(found.scaled[units] - deviation))
    if aspect.statistic == "level":
        return Undo.DROP, Edit(WEIGHT, units, np.zeros(len(units)))
    return None, None


def _whole_run(values: Floats, block: Bools, centre: float) -> Bools:
    """Move the ends of a block to where the rows stop being nearer its level than that of the others."""
    deviation = np.nanmean(values[block]) - centre
    gain = np.nan_to_num(np.sign(deviation) * (values - centre) - abs(deviation) / 2)
    total = np.concatenate([[0], np.cumsum(gain)])
    first, last = np.flatnonzero(block)[[0, -1]]
    ends = np.arange(first + 1, len(total))
    best_start = np.minimum.accumulate(total)[np.minimum(ends - 1, last)]
    end = ends[(total[ends] - best_start).argmax()]
    start = total[: min(end, last + 1)].argmin()
    return np.isin(np.arange(len(gain)), np.arange(start, end))
