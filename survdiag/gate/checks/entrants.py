"""Units that are new to a panel. They have no past of their own, so they are held to the last wave's range."""

from collections.abc import Iterator

import numpy as np

from ...arrays import Ints
from ..finding import Evidence, Finding, Grade, Impact, Kind, Subject
from ..impact import WITHOUT, with_change
from ..inquiry import Inquiry
from ..policy import most_that_are_few
from ..wording import recorded
from .exits import EXIT_LEVEL
from .panel import NAME, applies, change_in_total, total_is_watched

LEAST_RECORD = 2
_NEGATIVE = Evidence(Grade.CONTRADICTED, "The last released wave has no such value.")
_RECORD = Evidence(Grade.UNEXPLAINED, "So few units have entered that chance would not bring one so large.")


def check(inquiry: Inquiry) -> Iterator[Finding]:
    linkage = inquiry.wave.linkage
    if not (applies(inquiry.wave) and linkage.by_id):
        return
    movements = linkage.movements | linkage.loose
    for column in (name for name in inquiry.numbers if name in movements and name in linkage.pairs):
        pair, values = linkage.pairs[column], inquiry.measured(inquiry.numbers[column], [column])
        entered, held = np.isnan(movements[column].earlier) & ~np.isnan(pair.now), pair.held[~np.isnan(pair.held)]
        new = entered[inquiry.rows]
        if not (held < 0).any():
            yield from _finding(inquiry, column, np.flatnonzero(new & (values < 0)), f"a negative {column}", _NEGATIVE)
        # Under Zipf's law, a unit is t times the largest of n others with a chance of about 1 / (n t).
        times = max(entered.sum() / len(held) / EXIT_LEVEL, LEAST_RECORD)
        giants = np.flatnonzero(new & (np.abs(values) > times * np.abs(held).max()))
        yield from _finding(inquiry, column, giants, f"{column} far above all of the last wave's", _RECORD)


def _finding(inquiry: Inquiry, column: str, units: Ints, what: str, evidence: Evidence) -> Iterator[Finding]:
    if not len(units):
        return
    values = inquiry.numbers[column]

    def measure(some: Ints) -> Impact | None:
        impact = inquiry.impacts.leaving_out(some)
        if not total_is_watched(inquiry, column):
            return impact
        change = change_in_total(inquiry, column, -float(inquiry.fit.weight[some] @ values[some]))
        return with_change(impact, change, WITHOUT)

    subject = Subject(
        Kind.GROUP,
        f"no past and {what}",
        units,
        column,
        large=len(units) > most_that_are_few(inquiry.fit.n),
        causes=[f"{column} is {recorded(values[unit])}, and the unit has no earlier value" for unit in units],
    )
    yield Finding(NAME, subject, evidence, measure(units), measure)
