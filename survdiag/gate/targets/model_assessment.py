"""The gate on a model. The papers' flags become notes on its list, and play no part in its verdict."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ...arrays import Bools, Floats, Ints, any_of, divide
from ...errors import counted
from ...regression.fitting import Fit
from ...regression.outcomes import Degeneracy, Outcome
from .. import policy
from ..assessment import Assessment, blamed_rows
from ..detection import Detection
from ..finding import NO_UNITS, WEIGHT
from ..harm import Change
from ..review_list import NOTE, review_list
from ..reviews import Acceptances
from ..rules import Verdict
from ..rulings import rule
from ..waves import Wave
from ..wording import describe_change
from .contrasts import Contrasts, coefficient_name
from .model import ModelTarget

_ALONE = "it has leverage 1: some coefficient rests on this unit alone, so its value cannot be checked"
_SEPARATING = "its removal causes separation: without it, the outcome of other units is predicted perfectly"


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
        flagged, left_off = review_list(detection, target, rulings, pd.DataFrame({"unit": NO_UNITS}), acceptances)
        return Assessment(detection, rulings, flagged, left_off, [_unassessed(outcome, target)], (outcome,))
    aside = np.flatnonzero(np.isin(fit.model.rows, blamed_rows(detection, rulings)))
    aside = aside if len(aside) < fit.n else NO_UNITS
    terms = Contrasts.of(fit, target.rules.terms).terms
    alone = _alone(fit, terms)
    lone = {_ALONE: alone, _SEPARATING: fit.separating & ~alone}
    notes, unlisted, remaining = _notes(fit, aside, terms, any_of(flags.values(), fit.n), target.rules.notes)
    warned = [
        pd.DataFrame({"unit": np.flatnonzero(marks), "severity": Verdict.WARN.value, "effect": why})
        for why, marks in lone.items()
        if marks.any()
    ]
    others = pd.concat([*warned, notes], ignore_index=True).drop_duplicates("unit")
    rows = fit.model.rows[others["unit"].to_numpy()]
    others = others.assign(unit=rows, driver=_drivers(detection.wave, fit, rows))
    flagged, left_off = review_list(detection, target, rulings, others, acceptances)
    flagged["flags"] = pd.array(_flag_names(flags, fit.model.rows, flagged["row"].to_numpy() - 1), dtype="str")
    unchecked = flagged["row"][flagged["above_cut"] & flagged["finding"].isna()] - 1
    counts = [int(np.isin(fit.model.rows[marks], unchecked).sum()) for marks in lone.values()]
    sentences = [
        f"{counted(counts[0], 'unit')} of leverage 1 cannot be checked against any other." * bool(counts[0]),
        f"A coefficient rests on {counted(counts[1], 'unit')}: removing one causes separation. Merge rare levels."
        * bool(counts[1]),
        *(each.message for each in fit.outcomes),
    ]
    concerns = [(Verdict.WARN, sentence) for sentence in sentences if sentence]
    return Assessment(detection, rulings, flagged, left_off + unlisted, concerns, fit.outcomes, aside, remaining)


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


def _notes(fit: Fit, aside: Ints, terms: Bools, flagged: Bools, most: int) -> tuple[pd.DataFrame, int, float]:
    """Choose the flags with most effect on the fit without the findings. Also count the rest, and give the top shift.

    A gross error hides others from the papers' cutoffs, so whatever passes the DFBETAS cutoff in that fit is added.
    """
    rest, positions = fit.pooled.without(aside) if len(aside) else fit.pooled, np.delete(np.arange(fit.n), aside)
    change: Floats = np.zeros((rest.n, fit.p))
    error: Floats = np.ones(fit.p)
    if rest.n > fit.p and rest.p > 0:
        change, error = np.nan_to_num(rest.dfbeta), rest.usable_std_error
    shifts: Floats = np.nan_to_num(divide(np.abs(change), error), posinf=0) * terms
    term, shift = shifts.argmax(axis=1), shifts.max(axis=1)
    candidates = np.flatnonzero(flagged[positions] | ((shift > 3 / np.sqrt(rest.n)) & (rest.n < fit.n)))
    chosen, remaining = candidates[np.argsort(-shift[candidates], kind="stable")[:most]], float(shift.max())
    term, shift = term[chosen], shift[chosen]
    before = rest.beta[term]
    after = before - change[chosen, term]
    roughly = "" if fit.response is None else "by one Newton step, "
    effects = [
        f"without it, {roughly}{describe_change(Change(coefficient_name(fit, j), old, new, size))}"
        if size >= 0.1
        else "it moves no coefficient by 0.1 SE"
        for j, old, new, size in zip(term.tolist(), before.tolist(), after.tolist(), shift.tolist(), strict=True)
    ]
    columns = {"term": np.array(fit.terms)[term], "shift": shift, "impact": shift, "effect": effects}
    return (
        pd.DataFrame({"unit": positions[chosen], "severity": NOTE, **columns}),
        len(candidates) - len(chosen),
        remaining,
    )


def _drivers(wave: Wave, fit: Fit, rows: Ints) -> list[str]:
    """Name the column in which each unit lies furthest from what its other answers would suggest."""
    columns = fit.model.formula.columns
    names = [name for name in (*columns, WEIGHT) if name in wave.expectations]
    found = [wave.expectations[name] for name in names]
    apart = [(each.scaled[rows] - each.across.centre[rows]) / each.across.width[rows] for each in found]
    distances = [np.zeros(len(rows)), *np.nan_to_num(np.abs(apart))]
    return [[columns[0], *names][place] for place in np.argmax(distances, axis=0)]


def _flag_names(flags: Mapping[str, Bools], assessed: Ints, rows: Ints) -> list[str]:
    """List the cutoffs that each row passes. Each distinct combination is spelt out once."""
    if not flags or not len(rows):
        return [""] * len(rows)
    units = np.searchsorted(assessed, rows).clip(max=len(assessed) - 1)
    marks = np.array([mask[units] & (assessed[units] == rows) for mask in flags.values()]).T
    distinct, codes = np.unique(marks, axis=0, return_inverse=True)
    spelt = [", ".join(np.array(list(flags))[combination]) for combination in distinct]
    return [spelt[code] for code in codes]
