"""Review decisions, and which of them hold for the file that is being gated."""

from collections.abc import Collection, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Literal

import pandas as pd

from ..columns import as_text
from ..dates import readings, written
from .measures.pairs import LEAST_MOVE

Values = Mapping[str, str | None]
Word = Literal["accept", "reopen", "withdraw", "restore"]
Content = tuple[str, str | None]
"""A wave's name, and the digest of its main file."""


@dataclass(frozen=True, kw_only=True)
class Decision:
    """A person's word on one unit, with the values that they saw.

    A decision on a `finding` as a whole, or on a unit that has vanished, has the digests of the files in place of
    values, and holds for that wave only. So has the withdrawal of a run.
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

    @property
    def subject(self) -> tuple[str, ...]:
        return (self.unit_id,) if self.finding is None else (self.unit_id, self.finding, self.wave)


@dataclass(frozen=True)
class Acceptances:
    """What is accepted in one model or in the file: `units`, `findings` by key, and units that are `absent`."""

    units: Collection[str] = ()
    findings: Collection[str] = ()
    absent: Set[str] = frozenset()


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
    """Return the acceptances of each subject since it was last reopened."""
    accepted: dict[tuple[str, ...], list[Decision]] = {}
    for decision in decisions:
        if decision.decision == "accept":
            accepted.setdefault(decision.subject, []).append(decision)
        else:
            accepted.pop(decision.subject, None)
    return accepted


def reopened(decisions: Sequence[Decision]) -> set[str]:
    """Return the units whose acceptance was withdrawn. The waves that it released no longer speak for them."""
    accepted = standing(decisions)
    return {d.unit_id for d in decisions if d.finding is None and d.subject not in accepted}


def withdrawn(decisions: Iterable[Decision]) -> set[Content]:
    """Return the files that stand withdrawn. Every run of such a file under that wave's name goes with it."""
    last = {(d.wave, d.values["sha256"]): d.decision for d in decisions if d.decision in ("withdraw", "restore")}
    return {content for content, word in last.items() if word == "withdraw"}


def in_force(
    decisions: Sequence[Decision], ids: pd.Index, values: pd.DataFrame, wave: str, amounts: Collection[str]
) -> dict[str, Decision]:
    """Return the acceptances that cover every column of `values`, with the values that the unit has now.

    One from another wave also covers `amounts` that have since moved in the ordinary way.
    """
    accepted = {subject[0]: found for subject, found in standing(decisions).items() if len(subject) == 1}
    if not accepted:
        return {}
    present = ids.isin(list(accepted))
    return {
        unit: decision
        for unit, now in zip(ids[present], recorded_values(values[present]), strict=True)
        for decision in accepted[unit]
        if _covers(decision.values, now, amounts if decision.wave != wave else ())
    }


def _covers(seen: Values, now: Values, amounts: Collection[str]) -> bool:
    return all(
        name in seen and (_same(seen[name], value) or (name in amounts and _near(seen[name], value)))
        for name, value in now.items()
    )


def _same(seen: str | None, now: str | None) -> bool:
    """A date may have been recorded as its file spelt it."""
    return seen == now or any(now == written(day) for day in readings(seen or "").values())


def _near(seen: str | None, now: str | None) -> bool:
    try:
        return 1 / LEAST_MOVE <= float(now or "nan") / float(seen or "nan") <= LEAST_MOVE
    except (ValueError, ZeroDivisionError):
        return False


def accepted_findings(decisions: Sequence[Decision], wave: str, digests: Sequence[str]) -> list[Decision]:
    """Return the acceptances of whole findings, and of vanished units, that were given for these very files."""
    latest = (decision for found in standing(decisions).values() for decision in found)
    return [d for d in latest if d.finding is not None and d.wave == wave and d.values == file_values(digests)]
