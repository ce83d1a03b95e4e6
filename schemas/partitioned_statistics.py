"""The statistics of a whole column in partitions that release expectations are about. All are exact."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from survdiag.columns import as_numbers
from survdiag.io.partitioned_joins import bucket_of, buckets_for
from survdiag.merging import Moments
from survdiag.partitioned.frames import TO, Partition, PartitionedFrame
from survdiag.whole import Distinct

DOING = "checking expectations"
_BITS = 16
_SIGN = np.uint64(1 << 63)


@dataclass(frozen=True)
class Cells:
    """The cells that `of` takes from each partition of a file, under their rows in it."""

    file: PartitionedFrame
    of: Callable[[Partition], pd.Series]

    def gather(self, work: Callable[[pd.Series], Any]) -> Any:
        return self.file.gather(partial(_on_cells, work, self.of), DOING)

    def ends(self) -> pd.Series:
        """Return the least and the greatest of each partition."""
        each: list[pd.Series] = self.gather(_ends)
        return pd.concat(each, ignore_index=True)

    def moments(self) -> Moments:
        moments: Moments = self.gather(_moments)
        return moments

    def distinct(self) -> Distinct:
        distinct: Distinct = self.gather(_counted)
        return distinct

    def count_distinct(self) -> int:
        """Equal values meet in a shuffle, if there are too many to merge."""
        if not (distinct := self.distinct()).cut:
            return len(distinct.counts)
        count = buckets_for(self.file)
        buckets = self.file.mapped(partial(_on_cells, partial(_each_once, count), self.of), DOING)
        return buckets.shuffled(count, DOING).gather(_count_distinct, DOING)

    def ranked(self, ranks: Sequence[int]) -> list[float]:
        """Return the numbers of some ranks, from 0. Each pass counts them by sixteen more of their bits."""
        prefixes, left = [0] * len(ranks), list(ranks)
        for known in range(0, 64, _BITS):
            counts = self.gather(partial(_histograms, set(prefixes), known))
            for place, prefix in enumerate(prefixes):
                below = np.cumsum(counts[prefix]) - counts[prefix]
                digit = int(np.searchsorted(below, left[place], side="right")) - 1
                prefixes[place], left[place] = (prefix << _BITS) + digit, left[place] - int(below[digit])
        keys = np.array(prefixes, dtype=np.uint64)
        return list(np.where(keys & _SIGN, keys ^ _SIGN, ~keys).view(np.float64))


def _on_cells(work: Callable[[pd.Series], Any], of: Callable[[Partition], pd.Series], partition: Partition) -> Any:
    return work(of(partition))


def _ends(cells: pd.Series) -> list[pd.Series]:
    known = cells.dropna()
    return [known.take([known.argmin(), known.argmax()]) if len(known) else cells.head(1).copy()]


def _moments(cells: pd.Series) -> Moments:
    numbers = as_numbers(cells.dropna())
    count, total = np.array([len(numbers)]), np.array([numbers.sum()])
    return Moments(count, total, np.array([np.square(numbers - total / max(len(numbers), 1)).sum()]))


def _counted(cells: pd.Series) -> Distinct:
    counts = cells.value_counts(sort=False)
    return Distinct(counts[counts > 0])


def _each_once(count: int, cells: pd.Series) -> pd.DataFrame:
    values = pd.DataFrame({"value": cells.dropna().drop_duplicates().array})
    return values.assign(**{TO: bucket_of(values, count)})


def _count_distinct(bucket: Partition) -> int:
    return bucket.load(None)["value"].nunique()


def _histograms(prefixes: set[int], known: int, cells: pd.Series) -> dict[int, np.ndarray]:
    """A float's bits sort as it does, once a negative one's are all turned, and a positive one's first."""
    bits = as_numbers(cells.dropna()).view(np.uint64)
    keys = np.where(bits & _SIGN, ~bits, bits | _SIGN) >> np.uint64(64 - known - _BITS)
    above, digits = keys >> np.uint64(_BITS), (keys & np.uint64(2**_BITS - 1)).astype(np.intp)
    return {prefix: np.bincount(digits[above == prefix], minlength=2**_BITS) for prefix in prefixes}
