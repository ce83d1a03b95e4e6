"""Large units of the last wave that have left the panel, or are still there with a blank."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from ...arrays import Bools, Ints
from ...columns import as_numbers
from ..finding import Evidence, Finding, Grade, Impact, Kind, Subject
from ..inquiry import Inquiry
from ..wording import recorded
from .panel import NAME, RESTORING, applies, change_in_total, total_is_watched

EXIT_LEVEL, RARE_EXITS, TIMES_THE_RATE = 0.02, 0.05, 4
LEVEL_IF_COMMON = 1e-6
TAKE_ALL = 1.25
_LARGEST_WATCHED = 20


def check(inquiry: Inquiry) -> Iterator[Finding]:
    """Leaving and blanks have their own causes, so each is set against how often it happens to the other units.

    The units of least weight are judged among themselves, since the rest of a sample may rotate.
    """
    column = inquiry.outcome
    if not (column and applies(inquiry.wave) and inquiry.wave.linkage.by_id and total_is_watched(inquiry, column)):
        return
    if (before := inquiry.before) is None or column not in before.numbers:
        return
    sample, weight, values = inquiry.fit.sample, before.fit.weight, before.numbers[column]
    by_size = np.argsort(-np.abs(values), kind="stable")
    places = sample.unit_ids.get_indexer(before.fit.unit_ids)
    left = places < 0
    blank = ~left & np.isnan(as_numbers(sample.frame[column]))[places]
    take_all = (weight <= TAKE_ALL * weight.min())[by_size]
    whose = "the last wave's units" if take_all.all() else "the last wave's units of like weight"
    for peers, sampled in ((by_size[take_all], False), (by_size[~take_all], True)):
        for gone, now, others in ((left, "absent", "have left"), (blank, "blank", f"now have no {column}")):
            if not gone[peers].any():
                continue
            # Units that are all taken have no reason to leave more often than the others.
            rate = float(gone[peers].mean() if sampled else min(gone[peers].mean(), gone.mean()))
            ranks, grade = _large_losses(gone[peers][: max(len(gone) // 10, 1)], rate)
            # Where sampled units often leave, others take over their weight.
            replaced = sampled and grade == Grade.PLAUSIBLE and rate > RARE_EXITS
            if len(ranks) and not replaced:
                evidence = Evidence(grade, f"Of {whose}, {gone[peers].mean():.1%} {others}.")
                yield _finding(inquiry, before, column, peers[ranks], now, evidence)


def _finding(inquiry: Inquiry, before: Inquiry, column: str, lost: Ints, now: str, evidence: Evidence) -> Finding:
    values = before.numbers[column][lost]
    subject = Subject(
        Kind.GROUP,
        f"whose {column} was large in the last wave and is now {now}",
        column=column,
        absent=before.fit.unit_ids[lost].tolist(),
        expected=values,
        causes=[f"{column} was {recorded(value)} in the last wave, and is now {now}" for value in values],
    )
    change = change_in_total(inquiry, column, float(before.fit.weight[lost] @ values))
    return Finding(NAME, subject, evidence, Impact((change,), manner=RESTORING))


def _large_losses(gone: Bools, rate: float) -> tuple[Ints, Grade]:
    """Given who is gone, from the largest unit down, return the ranks of those that matter and the evidence."""
    ranks = np.flatnonzero(gone)
    # The chance that so many of the k largest are gone, for each k that ends on one of them.
    counts = np.arange(1, len(ranks) + 1)
    chances = np.where(counts >= TIMES_THE_RATE * rate * (ranks + 1), special.bdtrc(counts - 1, ranks + 1, rate), 1)
    if chances.min(initial=1) <= (EXIT_LEVEL if rate <= RARE_EXITS else LEVEL_IF_COMMON):
        return ranks[: chances.argmin() + 1], Grade.UNEXPLAINED
    return ranks[ranks < _LARGEST_WATCHED][:1], Grade.PLAUSIBLE
