"""The gate on a table in partitions: the same rulings, notes and cut as in memory."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Bools, Floats, Ints
from ...gate.assessment import Assessment, blamed_rows
from ...gate.detection import Detection
from ...gate.finding import NO_UNITS
from ...gate.reviews import Acceptances
from ...gate.rulings import rule
from ...gate.scores import Scoring
from ...gate.targets.selection import restored
from ...gate.targets.table_assessment import among, concluded
from ...merging import Top
from ...tables.completed import Part
from ...tables.variable import Variable
from ..design.sample import Excerpt, PartitionedSample
from .cut import with_cut
from .estimation import Biases, place_of
from .layout import Place
from .passes import measure
from .scores import with_scores
from .target import PartitionedTableTarget
from .weighing import Weighing, marked

_ROUNDING = 1e-9


class Weighed(NamedTuple):
    """What the pass over all units finds.

    Attributes:
        rows: The count of rows by why they are left out.
        notes: Each variable's highest scores below the cut.
        accepted: The rows of the accepted units.
        totals: Each cell's sum of the expected errors that nobody has accepted.
        sizes: The sum of the sizes of those that are not on the list either.
    """

    rows: dict[str, int]
    notes: dict[str, Top]
    accepted: list[Ints]
    totals: dict[Place, Floats]
    sizes: dict[Place, Floats]
    biases: dict[Place, Any]


class AssessedTable(NamedTuple):
    """The `sample` has the scores beside it."""

    gate: Assessment
    sample: PartitionedSample
    weighing: Weighing
    weighed: Weighed
    reductions: list[str]


def assess_in_partitions(
    detection: Detection, target: PartitionedTableTarget, acceptances: Acceptances
) -> AssessedTable:
    rulings, estimate = rule(detection, target, acceptances), target.estimate
    scorings = [Scoring.fitted(detection.wave, variable.name) for variable in estimate.with_units]
    sample, scores = with_scores(detection.wave, scorings)
    accepted = {variable.name: frozenset(acceptances.units_in(variable.name)) for variable in estimate.variables}
    errors, blamed = estimate.figures["std_error"].to_numpy(), blamed_rows(detection, rulings)
    weighing = Weighing(estimate.known, scores, errors, target.rules, blamed, accepted)
    if len(blamed) and estimate.definition.statistic != "proportion":
        weighing = _with_doubts_restored(sample, weighing, [own.name for own in scorings if own.mixtures])
    biases = Biases.under(sample)
    weighed = sample.gather(partial(_weighed, weighing, biases), "weighing the units")
    table = replace(weighing.table, biases=biases.settled(weighed.biases))
    weighing = replace(weighing, table=table, totals=weighed.totals)
    at_risk = dict(_at_risk(sample, weighing, weighed.sizes)) if target.rules.tolerance else {}
    weighing, reductions = with_cut(sample, weighing, at_risk)
    if weighing.selected:
        weighed = weighed._replace(notes=sample.gather(partial(_notes, weighing), "ranking the units"))
    named = np.concatenate([NO_UNITS, *weighing.selected.values(), *(top.rows for top in weighed.notes.values())])
    scored = weighing.on(sample.holding(named)[0])[1]
    gate = concluded(detection, target, rulings, scored, acceptances)
    return AssessedTable(gate, sample, weighing, weighed, reductions)


def _doubted(weighing: Weighing, variable: Variable) -> Bools:
    return marked(variable, weighing.blamed) & ~among(variable, weighing.accepted[variable.name])


def _with_doubts_restored(sample: PartitionedSample, weighing: Weighing, with_expected: Collection[str]) -> Weighing:
    held = weighing.table.on(sample.holding(weighing.blamed)[0])
    names = [v.name for v in held.variables if v.name in with_expected and _doubted(weighing, v).any()]
    if not names:
        return weighing
    merged = measure(
        sample, partial(_restored_parts, weighing, names), "restoring doubted values", lines=False, makeup=False
    )
    errors = weighing.errors.copy()
    for block in (block for block in held.blocks if block.variable.name in names):
        errors[block.lines] = np.fmin(errors[block.lines], merged[place_of(block)].figures[0].std_error[:-1])
    return replace(weighing, errors=errors)


def _restored_parts(weighing: Weighing, names: Collection[str], excerpt: Excerpt) -> Iterator[tuple[Place, Part]]:
    estimate = weighing.table.on(excerpt)
    for variable in (variable for variable in estimate.variables if variable.name in names):
        rows, doubted = variable.model.rows, _doubted(weighing, variable)
        expected = weighing.scores.of(excerpt, variable.name).expected[rows]
        for block in (block for block in estimate.blocks if block.variable is variable):
            yield place_of(block), Part(restored(block.series, doubted, expected), block.cells, rows, excerpt)


def _weighed(weighing: Weighing, biases: Biases, excerpt: Excerpt) -> Weighed:
    estimate, scored = weighing.on(excerpt)
    found = Weighed(estimate.row_counts, {}, [], {}, {}, dict(biases.tallies(estimate)))
    for own in scored:
        found.notes[own.variable.name] = own.notes(weighing.rules.notes)
        found.accepted.append(excerpt.positions[own.variable.model.rows[own.checked]])
        for exposure in own.exposures if weighing.rules.tolerance else ():
            place, cells = place_of(exposure.block), exposure.block.cells
            found.totals[place] = cells.sums(exposure.unchecked(own.checked))
            found.sizes[place] = cells.sums(np.abs(exposure.unchecked(weighing.settled(own))))
    return found


def _notes(weighing: Weighing, excerpt: Excerpt) -> dict[str, Top]:
    return {own.variable.name: own.notes(weighing.rules.notes) for own in weighing.on(excerpt)[1]}


def _at_risk(
    sample: PartitionedSample, weighing: Weighing, sizes: Mapping[Place, Floats]
) -> Iterator[tuple[Place, tuple[Ints, Floats]]]:
    """Yield the cells whose errors would be too much if none cancelled, with what each cell allows."""
    for scored in weighing.on(sample.holding(NO_UNITS)[0])[1]:
        for exposure in scored.exposures:
            place, allowed = place_of(exposure.block), exposure.allowed
            yield place, (np.flatnonzero(sizes[place] > (1 - _ROUNDING) * allowed), allowed)
