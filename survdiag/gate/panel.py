"""Each unit's values in earlier waves, by its id."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints
from ..columns import as_codes, as_numbers, is_number
from .finding import WEIGHT
from .versions import Version


def unchanged(values: Floats, last: Floats) -> Bools:
    """Either wave may have been stored in 32 bits."""
    return np.isclose(values, last, rtol=float(np.finfo(np.float32).eps), atol=0)


class Link(NamedTuple):
    """Rows of an earlier wave, and the place among them of each of this wave's units, or -1."""

    frame: pd.DataFrame
    weight: Floats
    places: Ints


@dataclass(frozen=True, eq=False)
class Panel:
    """A file beside the `earlier` ones that share its ids, the last first. It has so many in `common` with that."""

    file: Version
    earlier: Sequence[Link]
    common: int

    @classmethod
    def of(cls, file: Version, links: Sequence[Link], reopened: Collection[str], common: int) -> "Panel":
        """Earlier waves do not speak for `reopened` units."""
        if reopened:
            forgotten = np.asarray(file.sample.unit_ids.isin(list(reopened)))
            links = [link._replace(places=np.where(forgotten, -1, link.places)) for link in links]
        return cls(file, links, common)

    def past(self, column: str, most: int | None = None) -> list[Floats]:
        """Return a column of numbers as each earlier wave had it, as long as they had it."""
        found = []
        for frame, weight, places in self.earlier[:most]:
            if column != WEIGHT and not (column in frame and is_number(frame[column])):
                break
            found.append(np.append(weight if column == WEIGHT else as_numbers(frame[column]), np.nan)[places])
        return found

    def before(self, column: str, places: Ints) -> pd.Series:
        """Return what the last wave held of some units that it had."""
        return self.earlier[0].frame[column].take(self.earlier[0].places[places])

    def moved(self, column: str) -> Floats | None:
        """Return 1 for the units whose label has changed, 0 for those that kept it, and NaN for the others."""
        if not self.common or column not in self.earlier[0].frame:
            return None
        (codes, labels), (old_codes, old_labels) = self.file.cells((column,)), as_codes(self.earlier[0].frame[column])
        before = np.append(old_codes, -1)[self.earlier[0].places]
        renumbered = np.append(pd.Index(labels).get_indexer(pd.Index(old_labels)), -1)[before]
        return np.where((codes >= 0) & (before >= 0), codes != renumbered, np.nan)
