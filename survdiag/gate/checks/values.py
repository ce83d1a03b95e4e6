"""Plain faults of a column: missing-value codes, a third value among zeros and ones, heaps, and blanks."""

from collections import Counter
from collections.abc import Iterator
from functools import partial

import numpy as np

from ...arrays import Floats
from ...columns import has_few_values
from ...errors import counted, listed
from ..evidence import AS_BEFORE, FEWEST_IN_A_MODE, Suspect
from ..finding import Evidence, Finding, Grade, Kind, Subject
from ..inquiry import Inquiry
from ..measures.codes import is_common, runs_down_to_zero
from ..measures.separation import HEAP_HEIGHT
from ..measures.slips import MISSING_CODE
from ..policy import most_that_are_few

NAME = "values"
MANY_BLANKS = 0.25
_CODE = Evidence(Grade.CONTRADICTED, "If it means no answer, add it to missing_codes.", MISSING_CODE)
_THIRD = Evidence(
    Grade.PLAUSIBLE, "If the column is a count or a scale, and not yes or no, declare the value legitimate."
)
_NO_COUNT = Evidence(Grade.CONTRADICTED, "If it is a real answer, declare it legitimate.")
_CEILING = Evidence(Grade.PLAUSIBLE, "If that is a top code, add it to top_codes.", misfit=True)
_SMALL_HEAP = Evidence(Grade.PLAUSIBLE, "Heaps are ordinary in survey data.", misfit=True)


def check(inquiry: Inquiry) -> Iterator[Suspect]:
    most = most_that_are_few(inquiry.fit.n)
    for name, values in inquiry.numbers.items():
        rest = inquiry.measured(values, [name])
        piles: list[tuple[float, str, Evidence | None]] = [
            (code, f"one value of {name} that looks like a missing-value code", _CODE) for code in inquiry.codes[name]
        ]
        distinct, counts = np.unique(rest[~np.isnan(rest)], return_counts=True)
        if (
            len(distinct) == 3
            and {0, 1} < set(distinct)
            and counts[third := np.isin(distinct, [0, 1]).argmin()] == counts.min()
        ):
            # A count goes on with 2, though a sparse one may skip it.
            value = distinct[third]
            could_count = value == 2 or (value == 3 and counts[third] < FEWEST_IN_A_MODE)
            could_count |= value == -1 and is_common(counts)
            words = f"a third value of {name}, which is otherwise 0 or 1"
            piles.append((value, words, _THIRD if could_count else _NO_COUNT))
        if not has_few_values(rest) and counts.max() >= max(HEAP_HEIGHT * np.sort(counts)[-2], 2 * FEWEST_IN_A_MODE):
            value = distinct[counts.argmax()]
            words = f"{name} at zero" if value == 0 else f"{name} heaped on one value"
            ordinary = counts.max() <= most and (value != 0 or runs_down_to_zero(rest))
            piles.append((value, words, _SMALL_HEAP if ordinary else None))
        for value in inquiry.ceilings[name]:
            piles.append(
                (value, f"{name} heaped on its highest value", None if (values == value).sum() > most else _CEILING)
            )
        for value, words, evidence in piles:
            units = np.flatnonzero(values == value)
            subject = Subject(Kind.GROUP, words, units, name, large=len(units) > most, label=f"{value:.15g}")
            yield Suspect(
                NAME,
                subject,
                evidence,
                partial(_share_before, name, value, moves=evidence in (None, _SMALL_HEAP, _CEILING)),
            )


def _share_before(column: str, value: float, before: Inquiry, *, moves: bool) -> float | None:
    """A heap other than zero may have moved since the last wave, as one on a minimum wage does."""
    values: Floats | None = before.numbers.get(column)
    if values is None:
        return None
    if moves and value != 0 and values.any():
        return float(np.unique(values[values != 0], return_counts=True)[1].max() / len(values))
    return float(np.mean(values == value))


def blanks(inquiry: Inquiry) -> Iterator[Finding]:
    """Report a model that loses many of its rows to blanks. What they would have said cannot be measured."""
    lost, n = _lost(inquiry), inquiry.fit.n
    share = lost.total() / (lost.total() + n)
    if share <= MANY_BLANKS or lost.total() < FEWEST_IN_A_MODE:
        return
    columns = [reason.removeprefix("missing ") for reason in dict(lost.most_common())]
    sentence = (
        f"Blanks in {listed(columns)} leave {counted(lost.total(), 'row')} of {lost.total() + n:,} unassessed "
        f"({share:.0%})."
    )
    evidence = Evidence(Grade.UNEXPLAINED, f"{sentence} If they were not asked, leave them out with a domain.")
    if (before := inquiry.before) and (earlier := _lost(before).total()) / (earlier + before.fit.n) >= share / 1.5:
        evidence = Evidence(Grade.CORROBORATED, f"{sentence} {AS_BEFORE.sentence}")
    yield Finding(NAME, Subject(Kind.COLUMN, "rows lost to blanks", column=columns[0]), evidence)


def _lost(inquiry: Inquiry) -> Counter[str]:
    exclusion = inquiry.fit.model.exclusion
    counts = zip(exclusion.categories, np.bincount(exclusion.codes).tolist(), strict=False)
    return Counter({reason: count for reason, count in counts if count and reason.startswith("missing ")})
