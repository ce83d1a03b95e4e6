"""Review decisions, and which of them hold for a unit's present values."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import pandas as pd

from ..columns import as_text

Values = Mapping[str, str | None]


@dataclass(frozen=True, kw_only=True)
class Decision:
    """A person's word on one unit, with the values that they saw."""

    time: str
    reviewer: str
    decision: Literal["accept", "reopen"]
    reason: str
    spec: str
    wave: str
    run: str
    unit_id: str
    values: Values


def recorded_values(frame: pd.DataFrame) -> list[dict[str, str | None]]:
    """Write each row's values as text, in one spelling whatever the file's format."""
    columns = {
        str(name): [None if pd.isna(cell) else cell for cell in as_text(column)] for name, column in frame.items()
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def standing(decisions: Iterable[Decision]) -> dict[str, list[Decision]]:
    """Return each unit's acceptances since it was last reopened."""
    accepted: dict[str, list[Decision]] = {}
    for decision in decisions:
        if decision.decision == "accept":
            accepted.setdefault(decision.unit_id, []).append(decision)
        else:
            accepted.pop(decision.unit_id, None)
    return accepted


def in_force(decisions: Sequence[Decision], ids: pd.Index, values: pd.DataFrame) -> dict[str, Decision]:
    """Return the acceptances that cover every column of `values`, with the values that the unit has now."""
    accepted = standing(decisions)
    if not accepted:
        return {}
    present = ids.isin(list(accepted))
    return {
        unit: decision
        for unit, now in zip(ids[present], recorded_values(values[present]), strict=True)
        for decision in accepted[unit]
        if now.items() <= decision.values.items()
    }
