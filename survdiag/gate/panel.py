"""Each unit's values in earlier waves, by its id."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints
from ..columns import as_numbers, is_number
from .finding import WEIGHT
from .versions import Version


def unchanged(values: Floats, last: Floats) -> Bools:
    """Either wave may have been stored in 32 bits."""
    return np.isclose(values, last, rtol=float(np.finfo(np.float32).eps), atol=0)


@dataclass(frozen=True, eq=False)
class Panel:
    """A file beside the `earlier` ones that share its ids, the last first. They do not speak for `reopened` units."""

    file: Version
    earlier: Sequence[Version]
    reopened: Collection[str] = ()

    @cached_property
    def places(self) -> list[Ints]:
        """Each unit's row in each earlier wave, or -1."""
        ids = self.file.sample.unit_ids
        forgotten = np.asarray(ids.isin(list(self.reopened)))
        return [np.where(forgotten, -1, wave.sample.unit_ids.get_indexer(ids)) for wave in self.earlier]

    @property
    def common(self) -> int:
        return int((self.places[0] >= 0).sum()) if self.earlier else 0

    def past(self, column: str) -> list[Floats]:
        """Return a column of numbers as each earlier wave had it, as long as they had it."""
        found = []
        for wave, places in zip(self.earlier, self.places, strict=True):
            frame = wave.sample.frame
            if column != WEIGHT and not (column in frame and is_number(frame[column])):
                break
            values = wave.sample.weight if column == WEIGHT else as_numbers(frame[column])
            found.append(np.append(values, np.nan)[places])
        return found

    def moved(self, column: str) -> Floats | None:
        """Return 1 for the units whose label has changed, 0 for those that kept it, and NaN for the others."""
        if not self.common or column not in self.earlier[0].sample.frame:
            return None
        (codes, labels), (old_codes, old_labels) = (wave.cells((column,)) for wave in (self.file, self.earlier[0]))
        before = np.append(old_codes, -1)[self.places[0]]
        renumbered = np.append(pd.Index(labels).get_indexer(pd.Index(old_labels)), -1)[before]
        return np.where((codes >= 0) & (before >= 0), codes != renumbered, np.nan)
