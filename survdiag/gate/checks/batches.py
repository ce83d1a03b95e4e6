"""Strata, PSUs, declared batches and runs of adjacent rows that are out of line with their peers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...arrays import Bools, Floats, Ints, divide, largest
from ...columns import as_codes, has_few_values
from ...errors import counted
from ..evidence import AS_BEFORE, Weighing
from ..exhibits import Peers
from ..finding import WEIGHT, Change, Evidence, Finding, Grade, Impact, Kind, Subject
from ..impact import with_change
from ..inquiry import Inquiry
from ..measures.funnel import MAD_TO_SD, Funnel
from ..measures.steps import Step
from ..policy import SHARE_OF_TOTAL

NAME = "batches"
LEVEL = 0.002
FEWEST_UNITS = 5
LEAST_SPREAD = 0.1
BEYOND_DESIGN = 5
_MOST_REPORTED = 5
_RUNS = (8, 32, 128)
_LEAST_RUN = 15
_ROWS = "run of rows"
_NEW = Evidence(Grade.CONTRADICTED, "The last released wave has no such batch out of line.")
_TOGETHER = Evidence(Grade.CONTRADICTED, "Each lies further from the others than they differ among themselves.")
_LEVEL, _SPREAD, _BLANKS, _WEIGHT = "level", "spread", "share of blanks", "weights"


@dataclass(frozen=True)
class Partition:
    """One way to cut the model's rows, blank ones included, into batches. `designed` ones are meant to differ."""

    noun: str
    kind: Kind
    batch: Ints
    labels: Sequence[str]
    designed: bool


@dataclass(frozen=True)
class Aspect:
    """One measure of each row, NaN where it has none, with the mean of each batch that has enough of them."""

    name: str
    measure: Floats
    batches: Ints
    funnel: Funnel
    column: str | None = None


def check(inquiry: Inquiry) -> Iterator[Finding]:
    if inquiry.fit.n < 4 * FEWEST_UNITS:
        return
    rows, assessed = _rows(inquiry)
    for partition in _partitions(inquiry, rows):
        found = list(_out_of_line(inquiry, partition, rows, assessed))
        yield from found
        yield from _together(inquiry, partition, found)


def _out_of_line(inquiry: Inquiry, partition: Partition, rows: Ints, assessed: Bools) -> Iterator[Finding]:
    taken = set[int]()
    for aspect in _aspects(inquiry, partition, rows, assessed):
        # A batch with fewer blanks than the others is not the one at fault.
        excess = aspect.funnel.excess * ((aspect.name != _BLANKS) | (aspect.funnel.deviation > 0))
        worst = largest(excess, 1 if partition.noun == _ROWS else _MOST_REPORTED)
        for place in (place for place in worst if excess[place] > 1 and aspect.batches[place] not in taken):
            finding = _finding(inquiry, partition, aspect, place, rows, assessed)
            # Batches differ honestly in who is in them. So a column's own size counts only if it is contradicted.
            if aspect.column is None or finding.evidence.grade == Grade.CONTRADICTED:
                taken.add(aspect.batches[place])
                yield finding


def _together(inquiry: Inquiry, partition: Partition, found: Sequence[Finding]) -> Iterator[Finding]:
    """Measure the contradicted batches as one too. Each swells the others' standard errors."""
    wrong = [f for f in found if f.evidence.grade == Grade.CONTRADICTED and f.impact and f.subject.column != WEIGHT]
    if len(wrong) < 2:
        return
    subject = Subject(
        partition.kind,
        f"{len(wrong)} batches, by {partition.noun}, that are out of line",
        np.unique(np.concatenate([finding.subject.units for finding in wrong])),
        large=True,
        label=", ".join(finding.subject.label for finding in wrong),
        joint=True,
    )
    measure = inquiry.impacts.leaving_out
    yield Finding(NAME, subject, _TOGETHER, measure(subject.units), measure, wrong[0].exhibit)


def _rows(inquiry: Inquiry) -> tuple[Ints, Bools]:
    """Return the rows that the model would assess but for blanks, and mark those that it does."""
    model = inquiry.fit.model
    blank = np.asarray(model.exclusion.categories.str.startswith("missing "))[model.exclusion.codes]
    rows = model.listed[blank | (model.exclusion.codes == 0)]
    return rows, np.isin(rows, model.rows)


def _partitions(inquiry: Inquiry, rows: Ints) -> Iterator[Partition]:
    sample = inquiry.fit.sample
    for name in inquiry.wave.batches:
        codes, labels = as_codes(sample.frame[name].iloc[rows])
        yield Partition(name, Kind.BATCH, codes + 1, ["(blank)", *labels], designed=False)
    if sample.psu is not None:
        _, first, batch = np.unique(sample.psu[rows], return_index=True, return_inverse=True)
        yield Partition("PSU", Kind.PSU, batch, sample.psu_labels(rows[first]), designed=False)
    if sample.design.strata:
        yield Partition("stratum", Kind.BATCH, sample.stratum[rows], sample.stratum_labels, designed=True)
    # Files are often sorted by region or by size, so runs can differ by design too.
    for count in (count for count in _RUNS if len(rows) >= count * _LEAST_RUN and not _is_sorted(inquiry)):
        batch = np.arange(len(rows)) * count // len(rows)
        starts = rows[np.searchsorted(batch, np.arange(count))]
        yield Partition(_ROWS, Kind.BATCH, batch, [f"from row {start + 1:,}" for start in starts], designed=True)


def _is_sorted(inquiry: Inquiry) -> bool:
    """Say whether the file is sorted by one of the model's measurements, if only within groups."""
    measurements = (values for values in inquiry.numbers.values() if not has_few_values(values))
    steps = [np.sign(np.diff(values)) for values in (inquiry.fit.observed, *measurements)]
    return any(abs(step.sum()) > 0.8 * np.abs(step).sum() for step in steps)


def _aspects(inquiry: Inquiry, partition: Partition, rows: Ints, assessed: Bools) -> Iterator[Aspect]:
    sizes = np.abs(inquiry.residual[np.abs(inquiry.residual) > 0])
    level = np.full(len(rows), np.nan)
    # Arcsinh keeps one gross value from carrying its batch, and still lets a whole batch lie far out.
    level[assessed] = np.arcsinh(inquiry.residual / (MAD_TO_SD * np.median(sizes) if len(sizes) else 1))
    totals, counts = (np.bincount(partition.batch, part) for part in (np.nan_to_num(level), ~np.isnan(level)))
    centres = divide(totals, counts)[partition.batch]
    amounts = {f"size of {name}": name for name, values in inquiry.numbers.items() if not has_few_values(values)}
    measures = {
        **{name: _log_size(inquiry, column, assessed) for name, column in amounts.items()},
        _LEVEL: level,
        _WEIGHT: np.log(inquiry.fit.sample.weight[rows]),
        _SPREAD: np.sqrt(np.abs(level - centres)),
        _BLANKS: 1.0 * ~assessed,
    }
    # The spread of a yes or no follows from its level. Among more answers, it is how rare they are.
    if np.isin(inquiry.fit.observed, [0, 1]).all():
        measures[_SPREAD][assessed] = inquiry.rarity
    for name, measure in measures.items():
        known = ~np.isnan(measure)
        batch, values = partition.batch[known], measure[known]
        counts = np.bincount(batch)
        batches = np.flatnonzero(counts >= FEWEST_UNITS)
        if len(batches) < 2 or not np.ptp(values):
            continue
        means = divide(np.bincount(batch, values), counts)
        within = divide(np.bincount(batch, (values - means[batch]) ** 2), counts - 1)[batches]
        pooled = np.average(within, weights=counts[batches])
        variances = np.maximum(within, pooled) / counts[batches]
        least = LEAST_SPREAD * {_WEIGHT: 1, _BLANKS: 0.25}.get(name, np.sqrt(pooled) or 1)
        funnel = Funnel.of(means[batches], variances, least, LEVEL / inquiry.models)
        yield Aspect(name, measure, batches, funnel, amounts.get(name))


def _log_size(inquiry: Inquiry, column: str, assessed: Bools) -> Floats:
    values, sizes = inquiry.measured(inquiry.numbers[column], [column]), np.full(len(assessed), np.nan)
    sizes[assessed] = np.log(np.abs(np.where(values == 0, np.nan, values)))
    return sizes


def _finding(
    inquiry: Inquiry, partition: Partition, aspect: Aspect, place: int, rows: Ints, assessed: Bools
) -> Finding:
    funnel, label = aspect.funnel, partition.labels[aspect.batches[place]]
    inside = partition.batch == aspect.batches[place]
    if partition.noun == _ROWS:
        # The block may hold only part of the run, so the ends are found again from the run's own level.
        inside = _whole_run(aspect.measure, _whole_run(aspect.measure, inside, funnel.centre), funnel.centre)
        label = f"rows {rows[inside][0] + 1:,} to {rows[inside][-1] + 1:,}"
    units, outcome = np.flatnonzero(inside[assessed]), inquiry.outcome_name
    measure = {_LEVEL: f"level of {outcome}", _SPREAD: f"spread of {outcome}"}.get(aspect.name, aspect.name)
    subject = Subject(
        partition.kind,
        f"one {partition.noun} that is out of line in the {measure}",
        units,
        WEIGHT if aspect.name == _WEIGHT else aspect.column,
        large=True,
        label=label,
    )
    evidence, remeasure = _evidence(inquiry, partition, aspect, place, units), None
    against_last = _against_last(inquiry, partition, aspect, place, units)
    # A new spread blocks only by what it does to the estimates. If that is little, it stays unexplained.
    harmful = aspect.name == _SPREAD and against_last is _NEW and _moves_estimates(inquiry, units)
    if against_last is AS_BEFORE or (against_last and not evidence.slip and (aspect.name == _LEVEL or harmful)):
        evidence = against_last
    if aspect.name == _LEVEL or aspect.column or harmful:
        remeasure = inquiry.impacts.leaving_out
    elif aspect.name == _WEIGHT:
        remeasure = partial(_weight_impact, inquiry, float(np.exp(funnel.deviation[place])))
    else:
        size = f"One {partition.noun}, of {counted(int(inside.sum()), 'row')}, is out of line in the {measure}."
        evidence = replace(evidence, sentence=f"{size} {evidence.sentence}")
    labels = [partition.labels[batch] for batch in aspect.batches]
    exhibit = Peers.about_median(
        measure, partition.noun, labels, funnel.deviation, funnel.limit, np.array([place]), logs=bool(subject.column)
    )
    return Finding(NAME, subject, evidence, remeasure(units) if remeasure else None, remeasure, exhibit)


def _moves_estimates(inquiry: Inquiry, units: Ints) -> bool:
    impact = inquiry.impacts.leaving_out(units)
    return impact is not None and impact.shift > inquiry.rules.warn_shift


def _whole_run(measure: Floats, block: Bools, centre: float) -> Bools:
    """Move the ends of a block to where the rows stop being nearer its level than that of the others."""
    deviation = np.nanmean(measure[block]) - centre
    gain = np.nan_to_num(np.sign(deviation) * (measure - centre) - abs(deviation) / 2)
    total = np.concatenate([[0], np.cumsum(gain)])
    first, last = np.flatnonzero(block)[[0, -1]]
    ends = np.arange(first + 1, len(total))
    best_start = np.minimum.accumulate(total)[np.minimum(ends - 1, last)]
    end = ends[(total[ends] - best_start).argmax()]
    start = total[: min(end, last + 1)].argmin()
    return np.isin(np.arange(len(gain)), np.arange(start, end))


def _evidence(inquiry: Inquiry, partition: Partition, aspect: Aspect, place: int, units: Ints) -> Evidence:
    deviation, peers = aspect.funnel.deviation[place], len(aspect.batches) - 1
    side = "above" if deviation > 0 else "below"
    sentence = f"It lies further {side} the {counted(peers, 'other')} than they differ among themselves."
    slip_in = partial(Weighing(inquiry).slip, units=units, by_value=False, own_weights=not partition.designed)
    if aspect.name == _LEVEL and (slip := next((s for s in map(slip_in, inquiry.numbers) if s and s.slip), None)):
        return slip
    far = abs(deviation) > np.log(BEYOND_DESIGN)
    if aspect.column and (far or not partition.designed) and (slip := slip_in(aspect.column)) and slip.slip:
        return slip
    of_outcome = aspect.column is not None and aspect.column == inquiry.outcome
    wrong = aspect.name == _LEVEL or (far and (aspect.name == _WEIGHT or of_outcome))
    return Evidence(Grade.CONTRADICTED if wrong and not partition.designed else Grade.UNEXPLAINED, sentence)


def _against_last(inquiry: Inquiry, partition: Partition, aspect: Aspect, place: int, units: Ints) -> Evidence | None:
    """Say whether the batch was about as far out in the last wave, or in line. Any run of rows will do for a run."""
    before, deviation = inquiry.before, aspect.funnel.deviation[place]
    if before is None:
        return None
    movement = inquiry.wave.linkage.movements.get(aspect.column or inquiry.outcome or "")
    steps = movement.step[inquiry.rows[units]] if movement and movement.released else np.empty(0)
    # In a rotating sample, the units that stay speak for the batch.
    steady = (steps == Step.STEADY).sum() > 0.9 * max(int(np.count_nonzero(steps)), len(units) / 2)
    if steady and aspect.name not in (_WEIGHT, _BLANKS):
        return AS_BEFORE
    label, (rows, assessed), was = partition.labels[aspect.batches[place]], _rows(before), list[float]()
    for earlier in (earlier for earlier in _partitions(before, rows) if earlier.noun == partition.noun):
        for old in (old for old in _aspects(before, earlier, rows, assessed) if old.name == aspect.name):
            same = np.array([earlier.noun == _ROWS or earlier.labels[batch] == label for batch in old.batches])
            was += list(old.funnel.deviation[same] * np.sign(deviation))
    if was and max(was) >= max(abs(deviation) / 2, abs(deviation) - aspect.funnel.limit[place]):
        return AS_BEFORE
    return _NEW if was and max(was) < abs(deviation) / 2 and inquiry.wave.settings.automatic else None


def _weight_impact(inquiry: Inquiry, factor: float, units: Ints) -> Impact:
    total = inquiry.fit.weight.sum()
    in_line = total - inquiry.fit.weight[units].sum() * (1 - 1 / factor)
    change = Change("the weight total", total, in_line, abs(in_line / total - 1) / SHARE_OF_TOTAL, by_share=True)
    return with_change(None, change, "After rescaling the weights of {}")
