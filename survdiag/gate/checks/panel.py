"""Each unit against its own last value: values that jump, and large units that vanish."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special

from ...arrays import Floats, Ints, divide
from ...columns import as_numbers
from ..finding import Change, Evidence, Finding, Grade, Impact, Kind, Subject
from ..impact import with_change
from ..inquiry import Inquiry
from ..measures.linkage import Movement, Step
from ..policy import SHARE_OF_TOTAL, most_that_are_few
from ..wording import recorded

NAME = "panel"
LISTED_SHARE = 0.98
EXIT_LEVEL, RARE_EXITS = 0.02, 0.05
_LARGEST_WATCHED = 20
_AS_EXPECTED = "After restoring {}"
_EVIDENCE = {
    Step.JUMPED: Evidence(Grade.CONTRADICTED, "Chance does not move units of that size so far."),
    Step.MOVED: Evidence(Grade.PLAUSIBLE, "Few units move so far, but honest ones can."),
}


def check(inquiry: Inquiry) -> Iterator[Finding]:
    wave = inquiry.wave
    if not wave.settings.automatic or wave.settings.panel_jumps.given:
        return
    # A file that is sent again under its own name differs from the first by its corrections.
    if wave.resubmitted:
        return
    for column in (name for name in inquiry.numbers if name in wave.linkage.movements):
        for step in _EVIDENCE:
            yield from _jumps(inquiry, column, wave.linkage.movements[column], step)
    if wave.linkage.by_id and inquiry.outcome and inquiry.before:
        yield from _vanished(inquiry, inquiry.outcome, inquiry.before)


def _jumps(inquiry: Inquiry, column: str, movement: Movement, step: Step) -> Iterator[Finding]:
    """Yield all units that jumped, as one finding, and the largest rises and falls, which can cancel in it."""
    values, earlier, expected = inquiry.numbers[column], movement.earlier[inquiry.rows], movement.expected[inquiry.rows]
    units = np.flatnonzero((movement.step[inquiry.rows] == step) & (values != expected))
    effect = inquiry.fit.weight[units] * (values - expected)[units]
    order = np.argsort(-np.abs(effect), kind="stable")
    units, effect = units[order], effect[order]
    # The many small jumps of any panel would bury the ones that matter.
    listed = units[: np.searchsorted(np.cumsum(np.abs(effect)), LISTED_SHARE * np.abs(effect).sum()) + 1]
    measure = partial(_impact, inquiry, column, expected)
    source = "the last wave" if movement.released else inquiry.rules.previous[column]
    verb = "jumped" if step == Step.JUMPED else "moved"
    seen = set()
    for chosen in (listed, units[effect > 0][:1], units[effect < 0][:1]):
        if len(chosen) and chosen.tobytes() not in seen:
            seen.add(chosen.tobytes())
            subject = Subject(
                Kind.GROUP,
                f"whose {column} {verb} since {'the last wave' if movement.released else 'the last period'}",
                chosen,
                column,
                large=len(chosen) > most_that_are_few(inquiry.fit.n),
                expected=expected[chosen],
                causes=[
                    f"{column} is {recorded(values[u])}, against {recorded(earlier[u])} in {source}" for u in chosen
                ],
            )
            yield Finding(NAME, subject, _EVIDENCE[step], measure(chosen), measure)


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
    """Find the largest units of the last wave that are gone or blank, and ask how usual it is for units to leave."""
    if not _total_is_watched(inquiry, column) or column not in before.numbers:
        return
    sample, ids = inquiry.fit.sample, before.fit.unit_ids
    places = sample.unit_ids.get_indexer(ids)
    gone = (places < 0) | np.isnan(as_numbers(sample.frame[column]))[places]
    amounts = before.fit.weight * before.numbers[column]
    top = np.argsort(-np.abs(amounts), kind="stable")[: min(_LARGEST_WATCHED, max(len(ids) // 10, 1))]
    if not gone[top].any():
        return
    # The chance that so many of the k largest leave, for each k.
    chances = special.bdtrc(np.cumsum(gone[top]) - 1, np.arange(1, len(top) + 1), gone.mean())
    top = top[: np.where(gone[top], chances, np.inf).argmin() + 1]
    lost, usual = top[gone[top]], chances[len(top) - 1] > EXIT_LEVEL or gone.mean() > RARE_EXITS
    if usual:
        lost = lost[:1]
    sentence = f"Of the last wave's units, {gone.mean():.1%} have left."
    subject = Subject(
        Kind.GROUP,
        f"whose {column} was large in the last wave and is now absent",
        column=column,
        absent=ids[lost].tolist(),
        expected=before.numbers[column][lost],
        causes=[
            f"{column} was {recorded(value)} in the last wave, and is now absent"
            for value in before.numbers[column][lost]
        ],
    )
    impact = Impact((_change_in_total(inquiry, column, amounts[lost].sum()),), manner=_AS_EXPECTED)
    yield Finding(NAME, subject, Evidence(Grade.PLAUSIBLE if usual else Grade.UNEXPLAINED, sentence), impact)
