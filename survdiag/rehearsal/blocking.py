"""Which causes block a wave under given thresholds. The gate's own rulings decide, and only those that can matter."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from ..gate.causes import Cause
from ..gate.detection import Detection
from ..gate.finding import Finding
from ..gate.policy import Thresholds
from ..gate.rules import Verdict
from ..gate.rulings import unit_ids
from ..gate.waves import Wave


def at_rate(detection: Detection, rate: float) -> Detection:
    """Move the thresholds as far as another rate would. What could not warn under the first was never kept."""
    own, other = (Thresholds.of(each, {}) for each in (detection.wave.rules.false_alarm_rate, rate))
    if own == other:
        return detection
    warn, block = (
        {name: now[name] + theirs[name] - ours[name] for name in now}
        for now, ours, theirs in (
            (detection.thresholds.warn, own.warn, other.warn),
            (detection.thresholds.block, own.block, other.block),
        )
    )
    return replace(detection, thresholds=Thresholds(warn, block))


def with_causes(detection: Detection, causes: Sequence[Cause]) -> Detection:
    """Leave only these causes to be measured. The others are still put right first, as in the whole detection."""
    _ = detection.repairs
    narrowed = copy.copy(detection)
    vars(narrowed)["causes"] = list(causes)
    return narrowed


def can_block(detection: Detection, finding: Finding) -> bool:
    return detection.thresholds.allows(finding) == Verdict.FAIL


@dataclass(frozen=True)
class Known:
    """Findings of a wave as it was released. They are no credit to the gate when an error is planted beside them.

    Attributes:
        wholes: The identities of the findings that blame no units.
        values: The column and the id of each unit that one blames.
    """

    wholes: frozenset[tuple[str, ...]] = frozenset()
    values: frozenset[tuple[str, str]] = frozenset()

    @classmethod
    def of(cls, findings: Iterable[Finding], wave: Wave) -> "Known":
        every = list(findings)
        wholes = (finding.identity for finding in every if not len(finding.units))
        values = ((f.column, unit) for f in every if len(f.units) for unit in unit_ids(f, wave))
        return cls(frozenset(wholes), frozenset(values))

    def holds(self, finding: Finding, wave: Wave) -> bool:
        if not len(finding.units):
            return finding.identity in self.wholes
        return all((finding.column, unit) in self.values for unit in unit_ids(finding, wave))

    def masks(self, column: str) -> bool:
        """Say whether the wave blocks on that column as a whole, or in a cell, so that a like error would not show."""
        return any(identity[1] == column for identity in self.wholes)

    def units_in(self, column: str) -> list[str]:
        return [unit for own, unit in self.values if own == column]
