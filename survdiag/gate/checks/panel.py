"""Each unit against its own last value: values and weights that jump."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ...arrays import Bools, Floats, Ints, divide
from ..finding import WEIGHT, Change, Evidence, Finding, Grade, Impact, Kind, Subject
from ..impact import with_change
from ..inquiry import Inquiry
from ..measures.pairs import LEAST_MOVE
from ..measures.separation import ORDER_OF_MAGNITUDE
from ..measures.steps import Movement, Step
from ..policy import FEW_UNITS, SHARE_OF_TOTAL, most_that_are_few
from ..waves import Wave
from ..wording import number, recorded

NAME = "panel"
LISTED_SHARE = 0.98
RESTORING = "After restoring {}"
_EVIDENCE = {
    Step.JUMPED: Evidence(Grade.CONTRADICTED, "Chance does not move units of that size so far."),
    Step.IN_CONCERT: Evidence(Grade.CONTRADICTED, "Chance does not move so many of this panel's units so far one way."),
    Step.MOVED: Evidence(Grade.PLAUSIBLE, "Few units move so far, but honest ones can."),
}
_AS_MANY = Evidence(Grade.CORROBORATED, "About as many units moved in a released wave.")
_REWEIGHTED = Evidence(Grade.CONTRADICTED, "Is the stratum right, and the weight that goes with it?")


def applies(wave: Wave) -> bool:
    """A file that is sent again under its own name differs from the first by its corrections."""
    return wave.settings.automatic and not wave.settings.panel_jumps.given and not wave.resubmitted


def check(inquiry: Inquiry) -> Iterator[Finding]:
    wave = inquiry.wave
    if not applies(wave):
        return
    movements = wave.linkage.movements | wave.linkage.loose
    for column in (name for name in inquiry.numbers if name in movements):
        yield from _changes(inquiry, column, movements[column])
    yield from _reweighted(inquiry)


def _changes(inquiry: Inquiry, column: str, movement: Movement) -> Iterator[Finding]:
    """Yield the units of each step as one finding, and the largest rises and falls, which can cancel in it."""
    step, gain = movement.step[inquiry.rows], inquiry.numbers[column] - movement.expected[inquiry.rows]
    effect, seen = inquiry.fit.weight * gain, set()

    def by_effect(marks: Bools) -> Ints:
        units = np.flatnonzero(marks & (gain != 0))
        return units[np.argsort(-np.abs(effect[units]), kind="stable")]

    def weighty(units: Ints) -> Ints:
        """The many small jumps of any panel would bury the ones that matter."""
        sums = np.cumsum(np.abs(effect[units]))
        return units[: np.searchsorted(sums, LISTED_SHARE * sums.max(initial=0)) + 1]

    groups = []
    for kind, verb in ((Step.JUMPED, "jumped"), (Step.MOVED, "moved")):
        units = by_effect(step == kind)
        groups += [(kind, verb, u) for u in (weighty(units), units[gain[units] > 0][:1], units[gain[units] < 0][:1])]
    for verb, side in (("rose", gain > 0), ("fell", gain < 0)):
        if (together := side & (step == Step.IN_CONCERT)).any():
            # Jumps count both ways. One side of any panel's honest jumps would move an estimate.
            units = weighty(by_effect(together | (step == Step.JUMPED)))
            words = f"{verb} in concert" if side[units].all() else f"jumped, or {verb} in concert,"
            groups.append((Step.IN_CONCERT, words, units))
    for kind, verb, units in groups:
        if len(units) and units.tobytes() not in seen:
            seen.add(units.tobytes())
            usual = kind == Step.MOVED and len(units) > FEW_UNITS and column in inquiry.wave.linkage.restless
            yield _finding(inquiry, column, movement, units, verb, _AS_MANY if usual else _EVIDENCE[kind])


def _finding(inquiry: Inquiry, column: str, movement: Movement, units: Ints, verb: str, evidence: Evidence) -> Finding:
    values, earlier, expected = inquiry.numbers[column], movement.earlier[inquiry.rows], movement.expected[inquiry.rows]
    source = "its last wave" if movement.released else inquiry.rules.previous[column]
    subject = Subject(
        Kind.GROUP,
        f"whose {column} {verb} since {'the last wave' if movement.released else 'the last period'}",
        units,
        column,
        large=len(units) > most_that_are_few(inquiry.fit.n),
        expected=expected[units],
        causes=[f"{column} is {recorded(values[u])}, against {recorded(earlier[u])} in {source}" for u in units],
    )
    measure = partial(_impact, inquiry, column, expected)
    return Finding(NAME, subject, evidence, measure(units), measure)


def _impact(inquiry: Inquiry, column: str, expected: Floats, units: Ints) -> Impact | None:
    impacts, values = inquiry.impacts, inquiry.numbers[column]
    impact = impacts.restoring(units, column, expected[units], RESTORING) or impacts.leaving_out(units)
    if not total_is_watched(inquiry, column):
        return impact
    correction = float(inquiry.fit.weight[units] @ (expected - values)[units])
    return with_change(impact, change_in_total(inquiry, column, correction), RESTORING)


def _reweighted(inquiry: Inquiry) -> Iterator[Finding]:
    """Find weights that have risen tenfold, or by half in a stratum that is taken whole. The values may be right."""
    weight, last = inquiry.fit.weight, inquiry.wave.linkage.last_weight[inquiry.rows]
    limit = np.where(inquiry.fit.sample.certain[inquiry.rows], LEAST_MOVE, ORDER_OF_MAGNITUDE) * last
    if not len(units := np.flatnonzero(weight >= np.maximum(limit, LEAST_MOVE))):
        return
    subject = Subject(
        Kind.GROUP,
        "whose weight jumped since the last wave",
        units,
        WEIGHT,
        large=len(units) > most_that_are_few(inquiry.fit.n),
        expected=last[units],
        causes=[
            f"its weight is {recorded(weight[u])}, against about {number(last[u])} in its last wave" for u in units
        ],
    )
    measure = inquiry.impacts.leaving_out
    yield Finding(NAME, subject, _REWEIGHTED, measure(units), measure)


def total_is_watched(inquiry: Inquiry, column: str) -> bool:
    """A panel's change is far more precise than its level. So the outcome's total is judged by its share too."""
    return column == inquiry.outcome and not inquiry.rules.terms


def change_in_total(inquiry: Inquiry, column: str, correction: float) -> Change:
    """In a `by` group the share is of the whole file's total, or a modest jump in any small group would block."""
    weight, values = inquiry.fit.weight, inquiry.numbers[column]
    total, size = float(weight @ values), float(weight @ np.abs(values))
    if inquiry.group:
        size = float(np.nansum(inquiry.wave.sample.weight * np.abs(inquiry.wave.numbers(column))))
    share = float(divide(abs(correction), size))
    return Change(f"the total of {column}", total, total + correction, share / SHARE_OF_TOTAL, by_share=True)
