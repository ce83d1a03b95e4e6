"""Each cause measured in one target, with the severity that the policy gives it and what reviewers have left open."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Bools
from ..design.sample import Sample
from ..errors import SurvdiagError, listed
from . import policy
from .causes import Cause, rows_of
from .constants import FEWEST_UNITS
from .detection import Detection
from .finding import WEIGHT, Finding, Undo, joined
from .harm import Change, Harm
from .reviews import Acceptances
from .rules import GateRules, Verdict
from .targets.target import Target
from .versions import Where
from .waves import Wave
from .wording import describe_change, describe_shift

OPEN, ACCEPTED = "open", "accepted"
_FIGURES_NAMED = 4


@dataclass(frozen=True)
class Ruling:
    """The policy's word on one cause, as plain data that can travel between machines.

    Attributes:
        cause: Its place among the wave's causes.
        finding: The place among its findings of the one that decides.
        concern: The severity of what has not been accepted.
        change: The change that decides it. `harm` holds the others.
        summary: The cause and its harm in words. `detail` adds the estimates, and is confidential.
        moves: The figures that it moves.
        harmful: The detector and the surprise of each of its findings whose harm is enough to block.
    """

    cause: int
    finding: int
    severity: Verdict
    concern: Verdict
    harm: Harm
    change: Change | None
    summary: str
    detail: str
    moves: str
    harmful: tuple[tuple[str, float], ...]

    @property
    def status(self) -> str:
        return ACCEPTED if self.concern == Verdict.PASS != self.severity else OPEN

    @property
    def gravity(self) -> tuple[int, int, float]:
        return self.concern.level, self.severity.level, self.harm.shift


class _Measured(NamedTuple):
    place: int
    finding: Finding
    harm: Harm | None
    together: bool = False


def rule(detection: Detection, target: Target, acceptances: Acceptances) -> list[Ruling]:
    """Rule on the causes that bear on a target, the gravest first."""
    wave = detection.wave
    bearing = {
        (number, place): finding
        for number, cause in enumerate(detection.causes)
        for place, finding in enumerate(cause.findings)
        if _bears_on(finding, wave, target)
    }
    whole = _measure_all(detection, target, bearing, {})
    left = {}
    for (number, place), finding in bearing.items():
        cause, done = detection.causes[number], accepted_units(finding, wave, acceptances)
        if acceptances.decision_on(cause) is None and not (len(done) and done.all() and not finding.unlisted):
            left[number, place] = finding.only(~done) if done.any() else finding
    still = whole if left == bearing else _measure_all(detection, target, left, whole)
    rulings = [
        _ruling(number, detection.causes[number], found, still.get(number, ()), detection.thresholds, target.rules)
        for number, found in whole.items()
    ]
    rulings = [ruling for ruling in rulings if ruling.severity != Verdict.PASS or ruling.change]
    return sorted(rulings, key=lambda ruling: ruling.gravity, reverse=True)


def without_harm(
    number: int, cause: Cause, thresholds: policy.Thresholds, rules: GateRules, acceptances: Acceptances
) -> Ruling:
    """Rule on a cause that bears on no table or model."""
    found = [_Measured(place, finding, Harm()) for place, finding in enumerate(cause.findings)]
    return _ruling(number, cause, found, () if acceptances.decision_on(cause) else found, thresholds, rules)


def unit_ids(finding: Finding, wave: Wave) -> pd.Index:
    sample, places = (wave.linked_waves[0] if finding.absent else wave.file).sample.holding(finding.units)
    return sample.unit_ids[places]


def accepted_units(finding: Finding, wave: Wave, acceptances: Acceptances) -> Bools:
    accepted = acceptances.absent if finding.absent else acceptances.units_in(finding.column)
    if finding.detector == "edit":
        # A value that was right in another wave says nothing of a rule that is broken in this one.
        own = (key for key, decision in acceptances.units.items() if decision is None or decision.wave == wave.name)
        accepted = {unit for unit, column in own if column in (None, finding.column)}
    return np.asarray(unit_ids(finding, wave).isin(list(accepted))) if accepted else np.zeros(len(finding.units), bool)


def _bears_on(finding: Finding, wave: Wave, target: Target) -> bool:
    if finding.column not in (*target.columns, WEIGHT, ""):
        return False
    if finding.undo == Undo.BRING_BACK or target.rows_in is None:
        return True
    meets = partial(_meet, rows_of(finding, wave), target.rows_in)
    if finding.edit and not finding.edit.unlisted and not finding.absent:
        return meets(wave.sample.holding(finding.edit.rows)[0])
    return wave.sample.gather(meets, "placing a finding")


def _meet(one: Where, other: Where, sample: Sample) -> bool:
    return bool(np.isin(one(sample), other(sample), assume_unique=True).any())


def _measure_all(
    detection: Detection, target: Target, findings: dict[tuple[int, int], Finding], known: dict[int, list[_Measured]]
) -> dict[int, list[_Measured]]:
    """Measure each finding. Surprising values or batches that are harmless one by one may not be so together."""
    alone = {item.finding: item.harm for found in known.values() for item in found if not item.together}
    alone = _harmless_together(detection, target, [f for f in findings.values() if f not in alone]) | alone
    harms = {key: alone[f] if f in alone else _harm(detection, target, f) for key, f in findings.items()}
    alike, together = defaultdict(list), dict[tuple[int, int], Harm]()
    for key, finding in findings.items():
        harmless = policy.by_harm(harms[key], target.rules) != Verdict.FAIL
        if (
            harmless
            and finding.detector in ("value", "batch", "edit")
            and finding.edit
            and detection.thresholds.allows(finding) == Verdict.FAIL
        ):
            alike[finding.rule, finding.column, finding.by].append(key)
            if finding.rule in ("edit.repair", "edit.rival"):
                # One fault may be the first choice in some records and the second in others.
                alike["edit", finding.column, ""].append(key)
    for keys in dict.fromkeys(tuple(keys) for keys in alike.values() if len(keys) > 1):
        # The first says how all are undone, and an edit rule's second choice is not among the file's repairs.
        each = sorted((findings[key] for key in keys), key=lambda finding: finding.undo == Undo.REPAIR)
        harm = _harm(detection, target, joined(each))
        if harm is not None and policy.failing_change(harm, target.rules):
            # A value that adds next to nothing to the harm shares no blame for it.
            worst = policy.failing_change(harm, target.rules)
            part = {
                key: next((c.shift for c in (harms[key] or Harm()).changes if worst and c.name == worst.name), 0)
                for key in keys
            }
            together |= {key: harm for key in keys if part[key] >= max(part.values()) / 10}
    measured = defaultdict(list)
    for key, finding in findings.items():
        measured[key[0]].append(_Measured(key[1], finding, together.get(key, harms[key]), key in together))
    return measured


def _harmless_together(detection: Detection, target: Target, findings: Sequence[Finding]) -> dict[Finding, Harm | None]:
    """Spare a refit for each of many values that err the same way, where all of them together move nothing."""
    alike, found = defaultdict(list), dict[Finding, Harm | None]()
    for finding in (finding for finding in findings if finding.rule in ("value.jump", "value.outlier")):
        alike[finding.clause].append(finding)
    for many in (many for many in alike.values() if len(many) > FEWEST_UNITS):
        if policy.by_harm(_harm(detection, target, joined(many)), target.rules) == Verdict.PASS:
            found |= dict.fromkeys(many, Harm())
    return found


def _harm(detection: Detection, target: Target, finding: Finding) -> Harm | None:
    if finding.undo is None:
        return Harm()
    since = rows_of(finding, detection.wave) if finding.undo == Undo.LAST_WAVE else None
    try:
        versions = detection.versions(finding)
        return versions and target.harm(*versions, finding.column, since)
    except SurvdiagError:
        return None


def _ruling(
    number: int,
    cause: Cause,
    whole: Sequence[_Measured],
    left: Sequence[_Measured],
    thresholds: policy.Thresholds,
    rules: GateRules,
) -> Ruling:
    def gravest(items: Iterable[_Measured]) -> tuple[Verdict, _Measured | None]:
        """Of equally severe findings the most surprising speaks, and that comes first."""
        graded = [(policy.severity(item.finding, item.harm, thresholds, rules), item) for item in items]
        return max(graded, key=lambda pair: pair[0].level, default=(Verdict.PASS, None))

    (severity, item), (concern, open_item) = gravest(whole), gravest(left)
    item = open_item if concern != Verdict.PASS else item
    assert item is not None
    harm = item.harm or Harm()
    change = policy.failing_change(harm, rules) or next(iter(harm.changes), None)
    summary, detail = (_in_words(cause, item, change, rules, words) for words in (describe_shift, describe_change))
    moves = listed([each.name for each in harm.changes if each.shift > rules.warn_shift], _FIGURES_NAMED)
    harmful = tuple(
        (m.finding.detector, m.finding.surprise) for m in whole if policy.by_harm(m.harm, rules) == Verdict.FAIL
    )
    concern = min(concern, severity, key=lambda verdict: verdict.level)
    return Ruling(number, item.place, severity, concern, harm, change, summary, detail, moves, harmful)


def _in_words(
    cause: Cause, item: _Measured, change: Change | None, rules: GateRules, describe: Callable[[Change], str]
) -> str:
    finding, sentences = item.finding, [item.finding.text]
    if (lead := cause.findings[0]).detector == "fact" and lead.identity != finding.identity:
        sentences.insert(0, lead.text)
    if len(slips := set(finding.slips)) == 1 and (slip := slips.pop()) and finding.undo != Undo.BLANK:
        sentences.append(f"That looks like {slip}.")
    if item.harm is None:
        sentences.append("Its harm could not be measured.")
    elif change is not None:
        sentences.append(f"{finding.undo}{', here and in others like it' * item.together}, {describe(change)}.")
        if change.shift > rules.fail_shift and not policy.failing_change(item.harm, rules):
            sentences.append(f"That {'gets the cell suppressed' if change.suppressed else 'is within the tolerance'}.")
    if others := cause.columns_besides(finding.column):
        sentences.append(f"The same cause shows in {listed(others)}.")
    return " ".join(sentences)
