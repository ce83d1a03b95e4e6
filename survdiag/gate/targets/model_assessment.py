"""The gate on a model. The papers' flags become notes on its list, and play no part in its verdict."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ...arrays import Bools, Ints, any_of
from ...errors import counted
from ...regression.fitting import Fit
from ...regression.outcomes import Degeneracy, Outcome
from .. import policy
from ..assessment import Assessment, blamed_rows
from ..detection import Detection
from ..finding import NO_UNITS, WEIGHT
from ..review_list import review_list
from ..reviews import Acceptances
from ..rules import Verdict
from ..rulings import Ruling, rule
from ..waves import Wave
from .contrasts import Contrasts
from .model import ModelTarget
from .model_notes import Notes, Shifts

_ALONE = "it has leverage 1: some coefficient rests on this unit alone, so its value cannot be checked"
_SEPARATING = "its removal causes separation: without it, the outcome of other units is predicted perfectly"


@dataclass(frozen=True)
class Standouts:
    """The units that a fit itself has something to say of, by their rows in the file.

    Attributes:
        alone: Those of leverage 1 on which a watched term rests.
        separating: Those without which others would be separated.
        flags_of: Gives the cutoffs that some rows pass, as `flag_names` does.
    """

    alone: Ints
    separating: Ints
    notes: Notes
    flags_of: Callable[[Ints], list[str]]


def assess_model(
    detection: Detection,
    target: ModelTarget,
    outcome: Outcome | None,
    flags: Mapping[str, Bools],
    acceptances: Acceptances,
) -> Assessment:
    """`outcome` says why the model has no standard errors, if so. Its outcome's mean is judged all the same."""
    fit, rulings = target.fit, rule(detection, target, acceptances)
    if outcome is not None or fit is None:
        assert outcome is not None
        return without_a_fit(detection, target, rulings, outcome, acceptances)
    rows, terms = fit.model.rows, Contrasts.of(fit, target.rules.terms).terms
    aside = np.flatnonzero(np.isin(rows, blamed_rows(detection, rulings)))
    aside = aside if len(aside) < fit.n else NO_UNITS
    rest = fit.pooled.without(aside) if len(aside) else fit.pooled
    flagged = np.delete(any_of(flags.values(), fit.n), aside)
    notes = Notes.of(Shifts.of(fit, rest, rest.rows[0], terms, flagged, target.rules.notes), fit, rest)
    standouts = Standouts(rows[_alone(fit, terms)], rows[fit.separating], notes, partial(flag_names, flags, rows))
    return replace(with_a_fit(detection, target, rulings, standouts, acceptances), aside=aside)


def without_a_fit(
    detection: Detection, target: ModelTarget, rulings: Sequence[Ruling], outcome: Outcome, acceptances: Acceptances
) -> Assessment:
    flagged, left_off = review_list(detection, target, rulings, pd.DataFrame({"unit": NO_UNITS}), acceptances)
    return Assessment(detection, rulings, flagged, left_off, [_unassessed(outcome, target)], (outcome,))


def with_a_fit(
    detection: Detection, target: ModelTarget, rulings: Sequence[Ruling], units: Standouts, acceptances: Acceptances
) -> Assessment:
    fit, notes = target.fit, units.notes
    assert fit is not None
    lone = {_ALONE: units.alone, _SEPARATING: np.setdiff1d(units.separating, units.alone)}
    warned = [
        pd.DataFrame({"unit": rows, "severity": Verdict.WARN.value, "effect": why})
        for why, rows in lone.items()
        if len(rows)
    ]
    others = pd.concat([*warned, notes.table], ignore_index=True).drop_duplicates("unit")
    others = others.assign(driver=_drivers(detection.wave, fit, others["unit"].to_numpy()))
    flagged, left_off = review_list(detection, target, rulings, others, acceptances)
    flagged["flags"] = pd.array(units.flags_of(flagged["row"].to_numpy() - 1), dtype="str")
    unchecked = flagged["row"][flagged["above_cut"] & flagged["finding"].isna()] - 1
    counts = [int(np.isin(rows, unchecked).sum()) for rows in lone.values()]
    sentences = [
        f"{counted(counts[0], 'unit')} of leverage 1 cannot be checked against any other." * bool(counts[0]),
        f"A coefficient rests on {counted(counts[1], 'unit')}: removing one causes separation. Merge rare levels."
        * bool(counts[1]),
        *(each.message for each in fit.outcomes),
    ]
    concerns = [(Verdict.WARN, sentence) for sentence in sentences if sentence]
    left_off += notes.left_off
    return Assessment(detection, rulings, flagged, left_off, concerns, fit.outcomes, remaining_shift=notes.largest)


def with_doubts(gate: Assessment, doubts: tuple[Outcome, ...]) -> Assessment:
    concerns = [*gate.own_concerns, *((Verdict.WARN, doubt.message) for doubt in doubts)]
    return replace(gate, own_concerns=concerns, outcomes=(*gate.outcomes, *doubts))


def _unassessed(outcome: Outcome, target: ModelTarget) -> tuple[Verdict, str]:
    if outcome.kind == Degeneracy.NO_EVENTS:
        return Verdict.WARN, outcome.message
    small = policy.too_small_to_block(outcome.kind, one_of_many=target.group is not None)
    return Verdict.WARN if small else Verdict.FAIL, f"Not assessed. {outcome.message}"


def _alone(fit: Fit, terms: Bools) -> Bools:
    """Mark the units of leverage 1 on which a watched term rests."""
    alone = fit.indispensable.copy()
    if not terms.all():
        for unit in np.flatnonzero(alone):
            alone[unit] = not fit.without(np.array([unit])).factorization.estimable[terms].all()
    return alone


def _drivers(wave: Wave, fit: Fit, rows: Ints) -> list[str]:
    """Name the column in which each unit lies furthest from what its other answers would suggest."""
    columns, (wave, rows) = fit.model.formula.columns, wave.holding(rows)
    names = [name for name in (*columns, WEIGHT) if name in wave.expectations]
    found = filter(None, (wave.expect(name, rows) for name in names))
    apart = [(each.scaled - each.across.centre) / each.across.width for each in found]
    distances = [np.zeros(len(rows)), *np.nan_to_num(np.abs(apart))]
    return [[columns[0], *names][place] for place in np.argmax(distances, axis=0)]


def flag_names(flags: Mapping[str, Bools], assessed: Ints, rows: Ints) -> list[str]:
    """List the cutoffs that each row passes. Each distinct combination is spelt out once."""
    if not flags or not len(rows) or not len(assessed):
        return [""] * len(rows)
    units = np.searchsorted(assessed, rows).clip(max=len(assessed) - 1)
    marks = np.array([mask[units] & (assessed[units] == rows) for mask in flags.values()]).T
    distinct, codes = np.unique(marks, axis=0, return_inverse=True)
    spelt = [", ".join(np.array(list(flags))[combination]) for combination in distinct]
    return [spelt[code] for code in codes]
