"""A model's unit table, of which any rows can be had without the others."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Ints, Selection, blocks, is_large
from ..regression.model import NOT_ASSESSED, Model
from ..regression.outcomes import Outcome
from .family import FamilyResult

# A block becomes a row group of the stored file, whose footer lists every column of each.
_CELLS_AT_ONCE, _FEWEST_ROWS = 2**22, 2**14


class UnitTable:
    """The families' columns, and then others that are held whole: some for the assessed units, some for all listed.

    This is not a dataclass, so that Prefect does not walk through it.
    """

    def __init__(
        self, model: Model, families: Sequence[FamilyResult], assessed: Mapping[str, Any], listed: Mapping[str, Any]
    ) -> None:
        self.model, self.families, self.assessed, self.listed = model, families, assessed, listed

    @property
    def is_large(self) -> bool:
        return any(is_large((len(self.model.listed), family.fit.p)) for family in self.families)

    def whole(self) -> pd.DataFrame:
        columns = {name: values for family in self.families for name, values in family.whole.items()}
        return self.model.unit_table({**columns, **self.assessed, **self.listed})

    def at(self, places: Selection) -> pd.DataFrame:
        """Return the rows at some ascending places."""
        units = self._units(places)
        columns = {name: values for own in self.families for name, values in own.columns_and_flags(units).items()}
        columns |= {name: values[units] for name, values in self.assessed.items()}
        return self.model.unit_table(columns | {name: values[places] for name, values in self.listed.items()}, places)

    def __iter__(self) -> Iterator[pd.DataFrame]:
        """Yield all rows, in blocks."""
        width = self.at(slice(0, 1)).shape[1]
        return map(self.at, blocks(len(self.model.listed), max(_CELLS_AT_ONCE // width, _FEWEST_ROWS)))

    def _units(self, places: Selection) -> Selection:
        """Find the assessed units among some of the listed rows."""
        model = self.model
        if len(model.rows) == len(model.listed):
            return places
        units: Ints = np.searchsorted(model.rows, model.listed[places][model.exclusion.codes[places] == 0])
        return units


def not_assessed(table: pd.DataFrame, outcome: Outcome) -> pd.DataFrame:
    """Say in the unit table of a model without a fit why it has none."""
    reason = table["exclusion"].astype("str").replace("", f"model not assessed: {outcome.kind}")
    return table.assign(status=NOT_ASSESSED, exclusion=reason)
