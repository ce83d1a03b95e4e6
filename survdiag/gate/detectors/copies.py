"""Fact: records that repeat under other ids, more often than chance allows."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import special

from ...arrays import Bools, Ints
from ...columns import as_numbers, is_number, sorted_codes
from ...design.sample import Sample
from ...errors import counted
from ..constants import COPIES_BEYOND_CHANCE, COPIES_LEVEL, NEARLY_ALL, RARE_RECORD
from ..finding import WEIGHT, Edit, Finding, Memo, Undo
from ..waves import Wave
from ..wording import number

RULE = "fact.copies"


def detect(wave: Wave) -> Iterator[Finding | Memo]:
    """Members of a household can share all their answers too. But a faulty load repeats each record equally often."""
    sample, key = wave.sample, (RULE, "", "", "", "")
    copies, originals, by_chance = _repeats(sample, [name for name in wave.columns if name != WEIGHT])
    share = len(copies) / len(sample.weight)
    yield Memo(key, share)
    if not len(copies) or wave.as_before(key, share):
        return
    times = np.unique(originals, return_counts=True)[1]
    faulty = wave.last is not None or np.bincount(times).max() >= NEARLY_ALL * len(times)
    chance = f"about {number(by_chance, 1)}" if by_chance >= 1 else "none"
    sentence = (
        f"The file has {counted(len(copies), 'copy', 'copies')} of other records, and chance would give {chance}."
    )
    if not faulty:
        yield Finding(rule=RULE, sentence=f"{sentence} Members of one household can repeat like this.")
        return
    yield Finding(
        rule=RULE,
        sentence=sentence,
        undo=Undo.DROP,
        edit=Edit(WEIGHT, copies, np.zeros(len(copies))),
        units=copies,
        details=tuple("it repeats the record of unit " + sample.unit_ids[originals]),
    )


def _repeats(sample: Sample, columns: Sequence[str]) -> tuple[Ints, Ints, float]:
    """Return the copies' rows, those of their originals, and how many chance would give. None, if chance will do."""
    rows = np.flatnonzero(sample.weight > 0)
    if any(sample.frame[name].is_unique for name in columns):
        return rows[:0], rows[:0], 0.0
    codes = {name: _answers(sample.frame[name])[rows] for name in columns if name not in sample.design.columns}
    # The design's columns depend on one another, and so do blanks and zeros. Together they count as one column.
    cluster = sample.stratum if sample.psu is None else sample.psu
    empty = [np.minimum(code, 2) for code in codes.values()]
    frame = _combined([pd.factorize(sample.weight[rows])[0], cluster[rows], *empty])
    record = _combined([frame, *codes.values()])
    first = np.unique(record, return_index=True)[1]
    repeated = first[record] != np.arange(len(rows))
    if not repeated.any():
        return rows[:0], rows[:0], 0.0
    twins = 1.0 * np.bincount(frame)[frame]
    for code in codes.values():
        twins *= np.where(code >= 2, np.bincount(code)[code] / max((code >= 2).sum(), 1), 1)
    # A record of blanks and zeros says nothing, whatever its weight.
    rare = (twins < RARE_RECORD) & np.any([code >= 2 for code in codes.values()], axis=0)
    near = [
        _near_misses(code, _combined([frame, *(other for other in codes.values() if other is not code)]), rare)
        for name, code in codes.items()
        if is_number(sample.frame[name])
    ]
    by_chance, copies = max(twins[rare].sum() / 2, *near, 0), np.flatnonzero(repeated & rare)
    if len(copies) <= COPIES_BEYOND_CHANCE * by_chance or special.pdtrc(len(copies) - 1, by_chance) > COPIES_LEVEL:
        copies = copies[:0]
    return rows[copies], rows[first[record[copies]]], float(by_chance)


def _answers(column: pd.Series) -> Ints:
    """Number a column's values in order from 2, with 0 for a blank and 1 for zero."""
    codes = sorted_codes(column)[0]
    zero = as_numbers(column) == 0 if is_number(column) else False
    return np.select([codes < 0, zero], [0, 1], codes + 2)


def _combined(codes: Sequence[Ints]) -> Ints:
    """Number the distinct combinations of several codes."""
    combined = np.zeros(len(codes[0]), dtype=np.intp)
    for code in codes:
        combined = pd.factorize(combined * (code.max(initial=0) + 1) + code)[0]
    return combined


def _near_misses(code: Ints, others: Ints, rare: Bools) -> float:
    """Count the pairs of rare records that differ only by neighbouring values of one column.

    However the columns depend on each other, chance makes such a pair about twice as often as an exact repeat.
    """
    key = others * (code.max() + 2) + code
    return float(np.isin(key[rare] + 1, key).sum() / 2)
