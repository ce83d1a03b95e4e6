"""What a rehearsal found, as plain data. It holds no unit's id or values."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from ..gate.harm import Change
from ..gate.rules import Verdict
from .accidents import BY_A_FACTOR, Kind

_MAIN_KINDS = (Kind.UNIT, Kind.CELL, Kind.COLUMN)


@dataclass(frozen=True)
class Replay:
    """A released wave, gated against those before it.

    Attributes:
        decisions: The units and findings that would have had to be accepted. `warnings` counts those that only warn.
        blocking: The decisions at each rate that was tried, the spec's own included.
    """

    wave: str
    rows: int
    verdict: Verdict
    decisions: int
    warnings: int
    reasons: Sequence[str]
    blocking: dict[float, int]
    first: bool = False


@dataclass(frozen=True)
class Move:
    """How far an error moves a published figure: as a `share` of it, and in standard errors if it has any."""

    part: str
    figure: str
    share: float | None
    standard_errors: float | None
    harmful: bool

    @classmethod
    def of(cls, part: str, change: Change, *, harmful: bool) -> "Move":
        share = (change.before - change.after) / change.after if change.after else None
        return cls(
            part, change.name, share, None if change.by_share or math.isinf(change.shift) else change.shift, harmful
        )


@dataclass(frozen=True)
class Limit:
    """One kind of error in one place, as planted in `wave`.

    Attributes:
        stopped: The smallest size that is stopped, or None if none is.
        passes: The largest below it that was tried, or None. `worst` is the most that this moves a figure.
        tried: The sizes that it was searched among.
    """

    column: str
    kind: Kind
    wave: str
    stopped: float | None
    passes: float | None
    worst: Move | None
    tried: Sequence[float]
    by: str = ""
    cell: str = ""

    @property
    def by_a_factor(self) -> bool:
        return self.kind in BY_A_FACTOR

    def as_json(self) -> dict[str, Any]:
        return {
            "column": self.column or None,
            "kind": self.kind.value,
            "factor" if self.by_a_factor else "share": self.stopped,
            "passes": self.passes,
            "worst": self.worst and asdict(self.worst),
            "wave": self.wave,
            "by": self.by or None,
            "cell": self.cell or None,
        }


@dataclass(frozen=True)
class Rate:
    """What one false alarm rate does to the waves that have a past, and to the errors that were planted."""

    false_alarm_rate: float
    blocked: Sequence[str]
    decisions: int
    errors_stopped: int
    errors_planted: int


@dataclass(frozen=True)
class Rehearsal:
    """`unwatched` is None if the file's columns are not known. `cannot_tell` says what else is not, and why."""

    name: str
    false_alarm_rate: float
    waves: Sequence[Replay]
    limits: Sequence[Limit]
    rates: Sequence[Rate]
    unwatched: Sequence[str] | None
    cannot_tell: Sequence[str]

    @property
    def compared(self) -> list[Replay]:
        return [wave for wave in self.waves if not wave.first]

    def as_json(self) -> dict[str, Any]:
        keys = ("wave", "verdict", "rows", "decisions", "warnings", "reasons")
        return {
            "name": self.name,
            "false_alarm_rate": self.false_alarm_rate,
            "waves": [{key: getattr(wave, key) for key in keys} for wave in self.waves],
            "unwatched": list(self.unwatched or ()),
            "smallest": [limit.as_json() for limit in self.limits if limit.kind in _MAIN_KINDS],
            "other_errors": [limit.as_json() for limit in self.limits if limit.kind not in _MAIN_KINDS],
            "rates": [asdict(rate) for rate in self.rates],
            "cannot_tell": list(self.cannot_tell),
        }
