"""A variable's robust totals in every line of a table, and what they do to the units that dominate a cell."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..arrays import Floats, divide
from ..errors import InputError
from .completed import Completed
from .winsorising import Winsorised, winsorised

if TYPE_CHECKING:
    from .estimation import Estimate

UNALTERED = (
    "The robust total is biased towards the other units, in return for a smaller error. Nothing is altered: to publish "
    "it, set robust = true and take the robust weights from the table's unit file."
)
_DOMINANT = [
    "unit_id",
    "figure",
    "share",
    "value",
    "winsorised_value",
    "weight",
    "robust_weight",
    "estimate",
    "robust_estimate",
]


@dataclass(frozen=True, eq=False)
class Robust:
    """The winsorised values of each imputation, in the finest cells. Every margin adds up those same values."""

    finest: Completed
    each: tuple[Winsorised, ...]

    @classmethod
    def of(cls, finest: Completed, *, margins: bool) -> "Robust":
        return cls(finest, tuple(winsorised(part, to_margin=margins) for part in finest.parts))

    def figures(self, completed: Completed) -> dict[str, Floats]:
        """Only the finest cells of a file without imputations have one threshold."""
        changes = [
            part.cells.sums(part.series.weight * (own.values - part.series.y))
            for part, own in zip(completed.parts, self.each, strict=True)
        ]
        estimate = completed.estimates + np.mean(changes, axis=0)
        has_one = completed is self.finest and len(self.each) == 1
        return {
            "robust_estimate": estimate,
            "robust_threshold": self.each[0].threshold if has_one else np.nan * estimate,
        }

    def unit_columns(self) -> dict[str, Floats]:
        """Give each row its value and weight, as they are and winsorised. Either change alone gives the robust total.

        Under imputation a value is the unit's mean. A row that is in no total keeps its weight.
        """
        parts = self.finest.parts
        weight = np.mean([part.sample.weight for part in parts], axis=0)
        plain, cut, counted = np.zeros((3, len(weight)))
        for part, own in zip(parts, self.each, strict=True):
            plain[part.rows] += part.series.weight * part.series.y
            cut[part.rows] += part.series.weight * own.values
            counted[part.rows] = len(parts)
        return {
            "value": divide(plain, counted * weight),
            "winsorised_value": divide(cut, counted * weight),
            "weight": weight,
            "robust_weight": weight * np.where((cut == plain) | (plain == 0), 1, divide(cut, plain)),
        }


def dominant(estimate: "Estimate", accepted: Callable[[str], Collection[str]]) -> pd.DataFrame:
    """List the accepted units that the robust total would winsorise, whether or not the table asks for that total.

    `accepted` gives the units that are accepted in a column.
    """
    found = []
    for block in estimate.blocks if estimate.definition.statistic == "total" else ():
        name, ids = block.variable.name, estimate.sample.unit_ids
        if block.crossing is not estimate.crossings[0] or not (chosen := accepted(name)):
            continue
        # A design without joint probabilities has no robust total. Only a table that asks for one is refused.
        with suppress(InputError):
            units, cell = pd.DataFrame(estimate.robust(block.variable).unit_columns()), block.crossing.cell
            cut = (units["robust_weight"] < units["weight"]) & (cell < len(block.crossing.labels))
            rows = np.flatnonzero(cut & ids.isin(list(chosen)))
            units, total = units.iloc[rows], block.completed.estimates[cell[rows]]
            columns: dict[str, Any] = {
                "unit_id": ids[rows],
                "figure": [block.words(own) for own in cell[rows].tolist()],
                "share": divide(units["weight"] * units["value"], total),
                "estimate": total,
                "robust_estimate": estimate.robust_figures(block)["robust_estimate"][cell[rows]],
            }
            found += [units.assign(**columns)] * bool(len(rows))
    table = pd.concat(found) if found else pd.DataFrame()
    return table.reindex(columns=_DOMINANT).sort_values("share", ascending=False, ignore_index=True)
