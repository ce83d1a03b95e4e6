"""Records that repeat under other ids, more often than chance allows."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ...arrays import Ints
from ...errors import counted
from ..evidence import AS_BEFORE
from ..finding import Change, Evidence, Finding, Grade, Impact, Kind, Subject
from ..impact import WITHOUT, with_change
from ..inquiry import Inquiry
from ..policy import SHARE_OF_TOTAL, most_that_are_few
from ..wording import number

NAME = "duplicates"


def check(inquiry: Inquiry) -> Iterator[Finding]:
    repeats, fit = inquiry.wave.repeats, inquiry.fit
    inside = np.isin(repeats.copies, inquiry.rows)
    if not inside.any():
        return
    units = np.searchsorted(inquiry.rows, repeats.copies[inside])
    by_chance = f"about {number(repeats.by_chance, 1)}" if repeats.by_chance >= 1 else "none"
    chance = (
        f"The file has {counted(len(repeats.copies), 'such copy', 'such copies')}, and chance would give {by_chance}."
    )
    evidence = Evidence(Grade.CONTRADICTED, chance)
    if not repeats.evenly:
        evidence = Evidence(Grade.UNEXPLAINED, f"{chance} Members of one household can repeat like this.")
    if (before := inquiry.before) and _share(before) >= _share(inquiry) / 1.5:
        evidence = AS_BEFORE
    elif before and _share(before) < _share(inquiry) / 4:
        evidence = Evidence(Grade.CONTRADICTED, f"{chance} The last released wave has few or none.")
    originals = fit.sample.unit_ids[repeats.originals[inside]]
    subject = Subject(
        Kind.GROUP,
        "the same record as an earlier unit",
        units,
        large=not repeats.evenly or len(units) > most_that_are_few(fit.n),
        causes=[f"it repeats the record of unit {original}" for original in originals],
    )
    yield Finding(NAME, subject, evidence, _impact(inquiry, units), partial(_impact, inquiry))


def _share(inquiry: Inquiry) -> float:
    return len(inquiry.wave.repeats.copies) / len(inquiry.fit.sample.weight)


def _impact(inquiry: Inquiry, units: Ints) -> Impact:
    """Copies of ordinary records leave the coefficients alone, but add to every total."""
    total, copied = inquiry.fit.weight.sum(), inquiry.fit.weight[units].sum()
    change = Change("the weight total", total, total - copied, copied / total / SHARE_OF_TOTAL, by_share=True)
    return with_change(inquiry.impacts.leaving_out(units), change, WITHOUT)
