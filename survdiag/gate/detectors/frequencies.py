"""How often each value of a column occurs, in a summary of bounded size that no split of the file changes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ...arrays import Floats
from ..constants import MOST_DISTINCT
from ..versions import among

Keys = NDArray[np.uint64]


@dataclass(frozen=True)
class Frequencies:
    """The `counts` of values, by their hashes or `keys`, which ascend. `numbers` are the values, if they are such.

    Unless it is `complete`, it holds the least keys, which are a random sample of the distinct values, and those that
    are `pinned` since the sample of units has them. So it misses no common value.
    """

    keys: Keys
    counts: Floats
    numbers: Floats
    pinned: Keys
    complete: bool
    total: float

    @classmethod
    def of(cls, keys: Keys, numbers: Floats, pinned: Keys, counts: Floats | None = None) -> "Frequencies":
        distinct, first, each = np.unique(keys, return_index=True, return_inverse=True)
        found, kept = np.bincount(each, counts, len(distinct)).astype(np.float64), np.isin(distinct, pinned)
        kept[:MOST_DISTINCT] = True
        return cls(
            distinct[kept], found[kept], numbers[first][kept], pinned, len(distinct) <= MOST_DISTINCT, found.sum()
        )

    def __add__(self, other: "Frequencies") -> "Frequencies":
        keys, numbers, counts = (
            np.concatenate([getattr(self, n), getattr(other, n)]) for n in ("keys", "numbers", "counts")
        )
        joined = Frequencies.of(keys, numbers, self.pinned, counts)
        complete = self.complete and other.complete and joined.complete
        return Frequencies(joined.keys, joined.counts, joined.numbers, self.pinned, complete, self.total + other.total)

    def count(self, keys: Keys) -> Floats:
        """A value that was not kept is taken to be as common as that of an average unit among the others kept."""
        rest = self.counts[~np.isin(self.keys, self.pinned)]
        counts, (which, places) = np.full(len(keys), rest @ rest / max(rest.sum(), 1)), among(self.keys, keys)
        counts[which] = self.counts[places]
        return counts

    @cached_property
    def _following(self) -> Keys:
        order, following = np.argsort(self.numbers), np.zeros_like(self.keys)
        following[order[:-1]] = self.keys[order[1:]]
        return following

    def next_larger(self, keys: Keys) -> Keys:
        """Return the key of the next number that occurs, or 0. Only a complete summary knows."""
        return self._following[np.searchsorted(self.keys, keys)]
