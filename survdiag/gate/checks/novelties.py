"""Values of a kind that the last released wave never held. They need no link between the two waves' units."""

from collections.abc import Iterator

import numpy as np

from ...arrays import Bools, Floats
from ..evidence import Suspect
from ..finding import Evidence, Grade, Kind, Subject
from ..inquiry import Inquiry
from ..measures.pairs import BEYOND_RANGE
from ..policy import most_that_are_few
from ..waves import Wave

NAME = "values"
LEVEL = 1e-3
_NEW_CODE = Evidence(Grade.CONTRADICTED, "In the last released wave it is 0 or 1 throughout.")
_NEW = Evidence(Grade.CONTRADICTED, "The last released wave has no such value.")


def check(inquiry: Inquiry) -> Iterator[Suspect]:
    wave = inquiry.wave
    if not wave.settings.automatic or wave.before is None:
        return
    for name in (name for name in inquiry.numbers if name in wave.before.columns.numbers):
        now, earlier = (values[~np.isnan(values)] for values in _in_the_domain(inquiry, wave.before, name))
        values = inquiry.measured(inquiry.numbers[name], [name])
        # If the waves were alike, this is the chance that a value of a given kind falls in this one.
        chance = len(now) / (len(now) + len(earlier))
        for words, marked, evidence in _novelties(name, values, now, earlier):
            units = np.flatnonzero(marked)
            if len(units) and chance ** len(units) < LEVEL:
                large = len(units) > most_that_are_few(inquiry.fit.n)
                yield Suspect(NAME, Subject(Kind.GROUP, words, units, name, large=large), evidence)


def _in_the_domain(inquiry: Inquiry, last: Wave, name: str) -> tuple[Floats, Floats]:
    """Return a column's values in both waves. A `by` group is too small to have a range of its own."""
    if inquiry.fit.model.domain and not inquiry.group and inquiry.before and name in inquiry.before.numbers:
        return inquiry.numbers[name], inquiry.before.numbers[name]
    return inquiry.wave.numbers(name), last.numbers(name)


def _novelties(name: str, values: Floats, now: Floats, earlier: Floats) -> Iterator[tuple[str, Bools, Evidence]]:
    """A change of the whole column, `now`, is the history check's to report."""
    if not earlier.any() or not now.any():
        return
    if earlier.min() == 0 and np.isin(earlier, [0, 1]).all():
        yield f"a new value of {name}", ~np.isnan(values) & ~np.isin(values, [0, 1]), _NEW_CODE
        return
    if earlier.min() >= 0 and np.median(now) >= 0:
        yield f"a negative {name}", values < 0, _NEW
    if earlier.all() and np.median(now):
        yield f"{name} newly at zero", values == 0, _NEW
    sizes, old_sizes = (np.abs(held[held != 0]) for held in (now, earlier))
    least = old_sizes.min() * min(np.median(sizes) / np.median(old_sizes), 1) / BEYOND_RANGE
    yield f"{name} far below all of the last wave's", (values != 0) & (np.abs(values) < least), _NEW
