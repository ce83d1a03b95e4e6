"""Records that repeat under other ids, and how many would do so by chance."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from ...arrays import Bools, Ints
from ...columns import is_number, sorted_codes
from ...design.sample import Sample

LEVEL = 1e-4
LEAST_EXCESS = 3
RARE = 0.2
NEARLY_ALL = 0.97
_BLOCK = 8


@dataclass(frozen=True)
class Repeats:
    """The `copies`, as rows of the file, each with the row of its `original`. Empty if chance explains them.

    Attributes:
        evenly: Whether nearly all repeated records occur equally often, as after a faulty load or join. The members
            of households, who share the household's answers, do not.
    """

    copies: Ints
    originals: Ints
    by_chance: float = 0.0
    evenly: bool = False


def find_repeats(sample: Sample, columns: Sequence[str]) -> Repeats:
    """Compare complete records on the given columns, the weight, the stratum and the PSU."""
    nothing = Repeats(np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp))
    if any(sample.frame[name].is_unique for name in columns):
        return nothing
    codes = {name: sorted_codes(sample.frame[name])[0] for name in columns if name not in sample.design.columns}
    rows = np.flatnonzero(np.all([sample.weight > 0, *(code >= 0 for code in codes.values())], axis=0))
    codes = {name: code[rows] for name, code in codes.items()}
    # The design's columns depend on one another, so they count as one.
    cluster = sample.stratum if sample.psu is None else sample.psu
    design = _combined([pd.factorize(sample.weight[rows])[0], cluster[rows]])
    record = _combined([design, *codes.values()])
    first = np.unique(record, return_index=True)[1]
    repeated = first[record] != np.arange(len(rows))
    if not repeated.any():
        return nothing

    # Only a record that is rare, were its values independent, is evidence of anything.
    twins = len(rows) * np.prod([np.bincount(code)[code] / len(rows) for code in (design, *codes.values())], axis=0)
    rare = twins < RARE
    near = [
        _near_misses(code, _combined([design, *(other for other in codes.values() if other is not code)]), rare)
        for name, code in codes.items()
        if is_number(sample.frame[name])
    ]
    by_chance, count = max(twins[rare].sum() / 2, *near, 0), int((repeated & rare).sum())
    in_blocks = _in_repeated_blocks(record)
    if in_blocks.sum() > count / 2:
        copies = np.flatnonzero(in_blocks)
        return Repeats(rows[copies], rows[first[record[copies]]], 0.0, evenly=True)
    if count <= LEAST_EXCESS * by_chance or special.pdtrc(count - 1, by_chance) > LEVEL:
        return nothing
    copies = np.flatnonzero(repeated & rare)
    times = np.bincount(record)[np.unique(record[copies])]
    return Repeats(
        rows[copies], rows[first[record[copies]]], by_chance, np.bincount(times).max() >= NEARLY_ALL * len(times)
    )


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


def _in_repeated_blocks(record: Ints) -> Bools:
    """Mark the rows of blocks that repeat earlier ones in order. That shows even where single records are common."""
    starts = len(record) - _BLOCK + 1
    if starts <= _BLOCK:
        return np.zeros(len(record), dtype=bool)
    places = [slice(offset, offset + starts) for offset in range(_BLOCK)]
    block = _combined([record[place] for place in places])
    # A sorted file has long runs of one record, so only the changes of record count towards a block's rarity.
    surprise = np.where(
        np.append(True, record[1:] != record[:-1]), np.log(np.bincount(record)[record] / len(record)), 0
    )
    unlikely = np.sum([surprise[place] for place in places], axis=0) < np.log(LEVEL / starts**2)
    again = np.unique(block, return_index=True)[1][block] + _BLOCK <= np.arange(starts)
    return np.convolve(again & unlikely, np.ones(_BLOCK)) > 0
