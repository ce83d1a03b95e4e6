"""Running every detector on a wave, once, whatever is published from it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from .causes import Cause, gather
from .detectors import batch, change, copies, events, facts, group, imputations, mixups, value
from .finding import Finding, Memo, Undo
from .movement import changes
from .policy import THRESHOLDS, Thresholds
from .rules import WaveRules
from .scores import Scores
from .summaries import KEY
from .versions import Version
from .waves import Wave

# A limit in the spec replaces the gate's own rule, except where that compares one cell with the others.
_REPLACED_BY = {
    "change.weight_total": "weight_total",
    "change.blank_share": "missing_share",
    "value.jump": "panel_jumps",
    "fact.new_cell": "level_changes",
}


@dataclass(frozen=True, eq=False)
class Detection:
    """What is surprising in a wave. Its `statistics` have their changes since the last."""

    wave: Wave
    thresholds: Thresholds
    findings: Sequence[Finding]
    statistics: pd.DataFrame
    memos: Sequence[Memo]
    _scores: dict[str, Scores] = field(default_factory=dict)

    def record(self, peaks: Mapping[str, float] | None = None) -> pd.DataFrame:
        """Return all that later waves need. `peaks` are the greatest surprises that were harmful, by detector."""
        memos = {memo.key: memo[1:] for memo in self.memos}
        if peaks is not None:
            memos |= {_peak(detector): (peaks.get(detector, -np.inf), 0) for detector in THRESHOLDS}
        left = pd.DataFrame(list(memos.values()), pd.MultiIndex.from_tuples(list(memos), names=KEY), ["value", "n"])
        return pd.concat([self.statistics, left.astype(float)])

    def scores(self, column: str) -> Scores:
        if column not in self._scores:
            self._scores[column] = Scores.of(self.wave, column)
        return self._scores[column]

    @cached_property
    def causes(self) -> list[Cause]:
        return gather(self.findings, self.wave, self.thresholds)

    @cached_property
    def repairs(self) -> list[Finding]:
        """The findings that put single units right."""
        every = (finding for cause in self.causes for finding in cause.findings)
        return [finding for finding in every if finding.undo in (Undo.EXPECTED, Undo.BLANK)]

    @cached_property
    def repaired(self) -> Version:
        """The file with all of those undone. Each is measured there, so that one error cannot hide the next."""
        return self.wave.file.edited([finding.edit for finding in self.repairs if finding.edit])

    @cached_property
    def mended(self) -> Version:
        """The same, with the repairs that the edit rules call for too."""
        return self.repaired.edited([f.edit for f in self.findings if f.edit and f.undo == Undo.REPAIR])

    def versions(self, finding: Finding) -> tuple[Version, Version] | None:
        """Return a file with the fault and one without it, if both can be had."""
        file, last, edit = self.wave.file, self.wave.last.file if self.wave.last else None, finding.edit
        if finding.undo == Undo.UNKNOWN:
            return None
        if edit is None or finding.undo == Undo.BRING_BACK:
            return None if last is None else (last.edited([edit]) if edit else file, last)
        if finding.undo == Undo.REPAIR:
            return self.mended.edited([file.restoring(edit)]), self.mended
        if finding.undo not in (Undo.EXPECTED, Undo.BLANK):
            return file, file.edited([edit])
        if len(self.repairs) == 1 and finding is self.repairs[0]:
            return file, self.repaired
        return self.repaired.edited([file.restoring(edit)]), self.repaired


def detect(wave: Wave, thresholds: Thresholds | None = None, given: Iterable[Finding | Memo] = ()) -> Detection:
    """By default the thresholds are those of the wave's rules, as its released waves have moved them.

    `given` is what reading the file found, since only that knows of the rows and labels behind a wave.
    """
    peaks = {detector: [memo.value for memo in wave.remembered(_peak(detector))] for detector in THRESHOLDS}
    thresholds = thresholds or Thresholds.of(wave.rules.false_alarm_rate, peaks)
    statistics = wave.statistics.assign(change=np.nan, excess=np.nan)
    found = [*given, *_of_one_wave(wave, thresholds)]
    if wave.last is not None and wave.last.record is not None:
        moved = changes(wave)
        found += change.detect(wave, moved, thresholds.warn["change"])
        found += mixups.detect(wave, moved, thresholds.warn["change"]) if wave.focus is None else ()
        statistics = wave.statistics.join(moved[["change", "excess"]])
    findings = [item for item in found if isinstance(item, Finding) and _applies(item, wave.settings)]
    return Detection(wave, thresholds, findings, statistics, [item for item in found if isinstance(item, Memo)])


def _of_one_wave(wave: Wave, thresholds: Thresholds) -> Iterator[Finding | Memo]:
    yield from facts.missing_codes(wave)
    yield from facts.blanks(wave)
    if wave.focus is None:
        yield from facts.lost_cells(wave)
        yield from copies.detect(wave)
    yield from value.detect(wave, thresholds.warn["value"])
    yield from events.detect(wave, thresholds.warn["value"])
    yield from imputations.detect(wave)
    yield from group.detect(wave)
    yield from batch.detect(wave, thresholds.warn["batch"])


def _peak(detector: str) -> tuple[str, ...]:
    return "peak", detector, "", "", ""


def _applies(finding: Finding, settings: WaveRules) -> bool:
    if not settings.automatic and finding.check in ("history", "panel"):
        return False
    if finding.rule not in _REPLACED_BY or (finding.detector == "change" and finding.by):
        return True
    return not getattr(settings, _REPLACED_BY[finding.rule]).given
