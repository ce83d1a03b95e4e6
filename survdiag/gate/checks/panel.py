"""Each unit against its own last value: values that jump, and large units that vanish."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special

from ...arrays import Bools, Floats, Ints, divide
from ...columns import as_numbers
from ..finding import Change, Evidence, Finding, Grade, Impact, Kind, Subject
from ..impact import with_change
from ..inquiry import Inquiry
from ..measures.steps import Movement, Step
from ..policy import SHARE_OF_TOTAL, most_that_are_few
from ..wording import recorded

NAME = "panel"
LISTED_SHARE = 0.98
EXIT_LEVEL, RARE_EXITS, TIMES_THE_RATE = 0.02, 0.05, 4
_LARGEST_WATCHED = 20
_AS_EXPECTED = "After restoring {}"
_EVIDENCE = {
    Step.JUMPED: Evidence(Grade.CONTRADICTED, "Chance does not move units of that size so far."),
    Step.IN_CONCERT: Evidence(Grade.CONTRADICTED, "Chance does not move so many of this panel's units so far one way."),
    Step.MOVED: Evidence(Grade.PLAUSIBLE, "Few units move so far, but honest ones can."),
}


def check(inquiry: Inquiry) -> Iterator[Finding]:
    wave = inquiry.wave
    if not wave.settings.automatic or wave.settings.panel_jumps.given:
        return
    # A file that is sent again under its own name differs from the first by its corrections.
    if wave.resubmitted:
        return
    movements = wave.linkage.movements | wave.linkage.loose
    for column in (name for name in inquiry.numbers if name in movements):
        yield from _changes(inquiry, column, movements[column])
    if wave.linkage.by_id and inquiry.outcome and inquiry.before:
        yield from _vanished(inquiry, inquiry.outcome, inquiry.before)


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
            yield _finding(inquiry, column, movement, units, verb, _EVIDENCE[kind])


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
    impact = impacts.restoring(units, column, expected[units], _AS_EXPECTED) or impacts.leaving_out(units)
    if not _total_is_watched(inquiry, column):
        return impact
    correction = float(inquiry.fit.weight[units] @ (expected - values)[units])
    return with_change(impact, _change_in_total(inquiry, column, correction), _AS_EXPECTED)


def _total_is_watched(inquiry: Inquiry, column: str) -> bool:
    """A panel's change is far more precise than its level. So the outcome's total is judged by its share too."""
    return column == inquiry.outcome and not inquiry.rules.terms


def _change_in_total(inquiry: Inquiry, column: str, correction: float) -> Change:
    """In a `by` group the share is of the whole file's total, or a modest jump in any small group would block."""
    weight, values = inquiry.fit.weight, inquiry.numbers[column]
    total, size = float(weight @ values), float(weight @ np.abs(values))
    if inquiry.group:
        size = float(np.nansum(inquiry.wave.sample.weight * np.abs(inquiry.wave.numbers(column))))
    share = float(divide(abs(correction), size))
    return Change(f"the total of {column}", total, total + correction, share / SHARE_OF_TOTAL, by_share=True)


def _vanished(inquiry: Inquiry, column: str, before: Inquiry) -> Iterator[Finding]:
    """Find the large units of the last wave that have left, and those that are still there with a blank.

    Each has its own causes, so each is set against how often it happens to the other units.
    """
    if not _total_is_watched(inquiry, column) or column not in before.numbers:
        return
    sample, amounts = inquiry.fit.sample, before.fit.weight * before.numbers[column]
    by_size = np.argsort(-np.abs(amounts), kind="stable")
    places = sample.unit_ids.get_indexer(before.fit.unit_ids)[by_size]
    left = places < 0
    blank = ~left & np.isnan(as_numbers(sample.frame[column]))[places]
    for gone, now, others in ((left, "absent", "have left"), (blank, "blank", f"now have no {column}")):
        ranks, grade = _large_losses(gone)
        if not len(lost := by_size[ranks]):
            continue
        values = before.numbers[column][lost]
        subject = Subject(
            Kind.GROUP,
            f"whose {column} was large in the last wave and is now {now}",
            column=column,
            absent=before.fit.unit_ids[lost].tolist(),
            expected=values,
            causes=[f"{column} was {recorded(value)} in the last wave, and is now {now}" for value in values],
        )
        evidence = Evidence(grade, f"Of the last wave's units, {gone.mean():.1%} {others}.")
        impact = Impact((_change_in_total(inquiry, column, amounts[lost].sum()),), manner=_AS_EXPECTED)
        yield Finding(NAME, subject, evidence, impact)


def _large_losses(gone: Bools) -> tuple[Ints, Grade]:
    """Given who is gone, from the largest unit down, return the ranks of those that matter and the evidence."""
    top = gone[: max(len(gone) // 10, 1)]
    ranks, rate = np.flatnonzero(top), gone.mean()
    # The chance that so many of the k largest are gone, for each k that ends on one of them.
    counts = np.arange(1, len(ranks) + 1)
    chances = np.where(counts >= TIMES_THE_RATE * rate * (ranks + 1), special.bdtrc(counts - 1, ranks + 1, rate), 1)
    if len(ranks) and rate <= RARE_EXITS and chances.min() <= EXIT_LEVEL:
        return ranks[: chances.argmin() + 1], Grade.UNEXPLAINED
    return ranks[ranks < _LARGEST_WATCHED][:1], Grade.PLAUSIBLE
