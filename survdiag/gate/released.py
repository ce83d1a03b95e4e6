"""What a released wave left for the later ones: its summaries, and the columns that its run kept."""

from collections.abc import Hashable, Sequence, Set
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from ..arrays import Floats
from ..design.declaration import Design, as_names
from ..design.imputations import restored
from ..design.sample import bind
from .finding import Memo
from .versions import Version

_WEIGHT, _ID = "survey weight (stored)", "unit id (stored)"


@dataclass(frozen=True, eq=False)
class ReleasedWave:
    """An earlier wave that the gate let through.

    Attributes:
        record: Its statistics, their changes and its detectors' memos. Only the recent waves have it loaded.
        file: The columns that its run kept. Only the waves that units are held to have them loaded.
        same_ids: Whether its ids come from the same columns as this wave's.
    """

    name: str
    digests: Sequence[str]
    record: pd.DataFrame | None = None
    file: Version | None = None
    same_ids: bool = False

    @cached_property
    def memos(self) -> dict[tuple[str, ...], Memo]:
        if self.record is None:
            return {}
        rows = self.record[self.record["variance"].isna()]
        return {key: Memo(key, value, n) for key, value, n in zip(rows.index, rows["value"], rows["n"], strict=True)}


def stored_file(values: pd.DataFrame, weight: Floats, design: Design) -> Version:
    """Bind the units that a run kept, by id, to as much of a design as their columns allow."""
    return Version(restored(bind(stored_design(design, set(values)), stored_frame(values, weight))))


def stored_frame(values: pd.DataFrame, weight: Floats) -> pd.DataFrame:
    return values.assign(**{_WEIGHT: weight}).rename_axis(_ID).reset_index()


def stored_design(design: Design, columns: Set[Hashable]) -> Design:
    strata = as_names(design.strata) if set(as_names(design.strata)) <= columns else None
    psu = next((name for name in as_names(design.psu)[:1] if name in columns), None)
    return Design(weight=_WEIGHT, strata=strata, psu=psu, unit_id=_ID, lonely_psu="adjust")
