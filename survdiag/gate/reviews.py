"""Review decisions, and which of them hold for the file that is being gated."""

from collections.abc import Collection, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import pandas as pd

from ..columns import as_text
from ..dates import readings, written
from ..design.declaration import as_names
from ..design.sample import Sample
from ..precision import is_stored_form
from .causes import Cause
from .old_keys import OldFinding

# In another wave, an accepted number may have moved by this factor.
LEAST_MOVE = 1.5

Values = Mapping[str, str | None]
Word = Literal["accept", "reopen", "withdraw", "restore", "reject"]
Content = tuple[str, str | None]
"""A wave's name, and the digest of its main file."""


@dataclass(frozen=True, kw_only=True)
class Decision:
    """A person's word on one unit, with the values that they saw. It is on one `column`, or else on all of them.

    A decision on a `finding` as a whole, or on a unit that has vanished, has the digests of the files in place of
    values, and holds for that wave only. So has the withdrawal or the rejection of a run.
    """

    time: str
    reviewer: str
    decision: Word
    reason: str
    spec: str
    wave: str
    run: str
    unit_id: str
    values: Values
    finding: str | None = None
    column: str | None = None

    @property
    def subject(self) -> tuple[str, ...]:
        if self.finding is not None:
            return self.unit_id, self.finding, self.wave
        return (self.unit_id,) if self.column is None else (self.unit_id, self.column)


@dataclass(frozen=True)
class Acceptances:
    """What is accepted in one model or table, or in the file. A decision is None where the library was just told.

    Attributes:
        units: By unit and column. A column of None stands for every one.
        causes: By key.
        absent: The units that have left.
        old: The findings that were accepted under keys with no rule name.
    """

    units: Mapping[tuple[str, str | None], Decision | None] = field(default_factory=dict)
    causes: Mapping[str, Decision] = field(default_factory=dict)
    absent: Set[str] = frozenset()
    old: Sequence[tuple[OldFinding, Decision]] = ()

    def units_in(self, column: str) -> set[str]:
        return {unit for unit, own in self.units if own in (None, column)}

    def decision_on(self, cause: Cause) -> Decision | None:
        if cause.whole and cause.key in self.causes:
            return self.causes[cause.key]
        return next((decision for finding, decision in self.old if finding.covers(cause)), None)


VANISHED, RUN = "vanished", "run"


def finding_name(model: str | None, key: str) -> str:
    """Name a finding in the ledger. Those of the whole file have no model."""
    return key if model is None else f"{key} in {model}"


def file_values(digests: Iterable[str]) -> dict[str, str | None]:
    return {"sha256": " ".join(digests)}


def recorded_values(frame: pd.DataFrame) -> list[dict[str, str | None]]:
    """Write each row's values as text, in one spelling whatever the file's format."""
    columns = {
        str(name): [None if pd.isna(cell) else cell for cell in as_text(column)] for name, column in frame.items()
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def standing(decisions: Iterable[Decision]) -> dict[tuple[str, ...], list[Decision]]:
    """Return the acceptances of each subject since it was last reopened. Reopening a unit reopens its columns."""
    accepted: dict[tuple[str, ...], list[Decision]] = {}
    for decision in decisions:
        if decision.decision == "accept":
            accepted.setdefault(decision.subject, []).append(decision)
        elif decision.finding is None and decision.column is None:
            accepted = {key: found for key, found in accepted.items() if len(key) > 2 or key[0] != decision.unit_id}
        else:
            accepted.pop(decision.subject, None)
    return accepted


def reopened(decisions: Sequence[Decision], released: Collection[str]) -> set[str]:
    """Return the units accepted in a `released` wave, and since reopened. Such waves no longer speak for them."""
    relied_on = {
        decision.unit_id for decision in decisions if decision.decision == "accept" and decision.wave in released
    }
    undone: set[tuple[str, str | None]] = set()
    for decision in (decision for decision in decisions if decision.finding is None):
        if decision.decision == "reopen":
            undone.add((decision.unit_id, decision.column))
        else:
            undone = {
                (unit, column)
                for unit, column in undone
                if unit != decision.unit_id or (column and decision.column not in (None, column))
            }
    return {unit for unit, _ in undone} & relied_on


def in_force(
    decisions: Sequence[Decision], sample: Sample, columns: Sequence[str], wave: str, amounts: Collection[str]
) -> dict[tuple[str, str | None], Decision]:
    """Return the acceptances that hold for the values that a unit has now, by unit and column.

    One of a column covers that and the weight. One of a whole unit must cover all these `columns`. One from another
    wave also covers `amounts` that have since moved in the ordinary way.
    """
    accepted = [decision for found in standing(decisions).values() for decision in found if decision.finding is None]
    if not accepted:
        return {}
    weight = as_names(sample.design.weight or sample.design.probability)
    read = [name for name in sample.frame if name in {*columns, *weight, *(decision.column for decision in accepted)}]
    values = sample.gather(partial(_values_of, [d.unit_id for d in accepted], read), "finding accepted units")
    held = {}
    for decision in (decision for decision in accepted if decision.unit_id in values):
        now = values[decision.unit_id]
        names = columns if decision.column is None else [n for n in (decision.column, *weight) if n in now]
        if _covers(decision.values, {name: now[name] for name in names}, amounts if decision.wave != wave else ()):
            held[decision.unit_id, decision.column] = decision
    return held


def _values_of(units: Sequence[str], columns: Sequence[Any], sample: Sample) -> dict[str, dict[str, str | None]]:
    present = sample.unit_ids.isin(units)
    return dict(zip(sample.unit_ids[present], recorded_values(sample.frame.loc[present, list(columns)]), strict=False))


def covering(decisions: Sequence[Decision], values: pd.DataFrame, wave: str) -> list[Decision]:
    """Return the acceptances whose values a stored wave holds. `values` are by unit id."""
    present = values[values.index.isin([decision.unit_id for decision in decisions])]
    held, found = dict(zip(present.index, recorded_values(present), strict=False)), []
    for decision in (decision for decision in decisions if decision.unit_id in held):
        now = {name: value for name, value in held[decision.unit_id].items() if name in decision.values}
        now = {decision.column: now[decision.column]} if decision.column is not None and decision.column in now else now
        if _covers(decision.values, now, now if decision.wave != wave else ()):
            found.append(decision)
    return found


def _covers(seen: Values, now: Values, amounts: Collection[str]) -> bool:
    return all(
        name in seen and (_same(seen[name], value) or (name in amounts and _near(seen[name], value)))
        for name, value in now.items()
    )


def _same(seen: str | None, now: str | None) -> bool:
    """A date may have been recorded as its file spelt it, a code as a date, and 0.7 as a 32-bit float holds it."""
    as_date = (
        one == written(day) for one, other in ((now, seen), (seen, now)) for day in readings(other or "").values()
    )
    return seen == now or any(as_date) or is_stored_form(seen, now)


def _near(seen: str | None, now: str | None) -> bool:
    try:
        return 1 / LEAST_MOVE <= float(now or "nan") / float(seen or "nan") <= LEAST_MOVE
    except (ValueError, ZeroDivisionError):
        return False


def accepted_findings(decisions: Sequence[Decision], wave: str, digests: Sequence[str]) -> list[Decision]:
    """Return the acceptances of whole findings, and of vanished units, that were given for these very files."""
    latest = (decision for found in standing(decisions).values() for decision in found)
    return [d for d in latest if d.finding is not None and d.wave == wave and d.values == file_values(digests)]
