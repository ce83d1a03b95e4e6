"""A finding with the severity that the policy gives it, and whether a reviewer has accepted it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from ..arrays import Bools
from ..errors import counted
from . import policy
from .finding import Change, Finding, Kind
from .reviews import Acceptances
from .rules import GateRules, Verdict
from .wording import describe_change, describe_shift

OPEN, ACCEPTED = "open", "accepted"
FINDING_COLUMNS = (
    *("finding", "kind", "severity", "status", "units", "term", "estimate", "estimate_without", "shift", "summary"),
    *("check", "evidence", "impact", "key"),
)


@dataclass(frozen=True)
class Ruling:
    """`concern` is what still counts towards the verdict: a severity and a sentence, or None.

    `change` is the change that decided the severity. `detail` is the summary with its estimates, and is confidential.
    """

    finding: Finding
    severity: Verdict
    change: Change | None
    summary: str
    detail: str
    concern: tuple[Verdict, str] | None

    @property
    def status(self) -> str:
        return ACCEPTED if self.severity != Verdict.PASS and self.concern is None else OPEN

    @property
    def kind(self) -> Kind:
        subject = self.finding.subject
        return Kind.UNIT if subject.kind == Kind.GROUP and self.size == 1 else subject.kind

    @property
    def size(self) -> int:
        return len(self.finding.subject.units) + len(self.finding.subject.absent)


def rule(finding: Finding, rules: GateRules, acceptances: Acceptances, accepted: Bools | None = None) -> Ruling:
    """Apply the policy. A finding whose units are partly `accepted` is judged on the others."""
    severity, left = policy.severity(finding, rules), _still_open(finding, acceptances, accepted)
    concern = None
    if left is not None:
        milder = min(policy.severity(left, rules), severity, key=lambda verdict: verdict.level)
        concern = (milder, _summary(left, rules)) if milder != Verdict.PASS else None
    detail = _summary(left if concern and left else finding, rules, describe_change)
    return Ruling(finding, severity, _deciding(finding, rules), _summary(finding, rules), detail, concern)


def findings_table(rulings: Sequence[Ruling], prefix: str | None = None) -> pd.DataFrame:
    """Lay out findings with no unit's data. With a `prefix`, their numbers are text that starts with it."""
    rows = []
    for number, ruling in enumerate(rulings, 1):
        finding, change = ruling.finding, ruling.change
        moved = finding.impact and finding.impact.coefficient
        rows.append(
            {
                "finding": number if prefix is None else f"{prefix}{number}",
                "kind": ruling.kind.value,
                "severity": ruling.severity.value,
                "status": ruling.status,
                "units": ruling.size,
                "term": moved.name if moved else None,
                "estimate": moved.before if moved else math.nan,
                "estimate_without": moved.after if moved else math.nan,
                "shift": moved.shift if moved else math.nan,
                "summary": ruling.summary,
                "check": finding.check,
                "evidence": finding.evidence.grade.value,
                "impact": change.shift if change else math.nan,
                "key": None if finding.lists_units else finding.key,
            }
        )
    return pd.DataFrame(rows, columns=list(FINDING_COLUMNS))


def _still_open(finding: Finding, acceptances: Acceptances, accepted: Bools | None) -> Finding | None:
    subject = finding.subject
    if not finding.lists_units or accepted is None:
        return None if finding.key in acceptances.findings else finding
    if subject.absent:
        return None if set(subject.absent) <= acceptances.absent else finding
    units = subject.units[~accepted[subject.units]]
    if not len(units):
        return None
    if len(units) == len(subject.units) or finding.remeasure is None:
        return finding
    return replace(finding, subject=replace(subject, units=units), impact=finding.remeasure(units))


def _deciding(finding: Finding, rules: GateRules) -> Change | None:
    impact = finding.impact
    return (policy.failing_change(impact, rules) or impact.changes[0]) if impact else None


def whom(finding: Finding) -> str:
    """Name a finding's units, as in "20 units with very high pay"."""
    subject = finding.subject
    count = len(subject.units) + len(subject.absent)
    if subject.kind in (Kind.PSU, Kind.BATCH):
        return f"{counted(count, 'unit')} of {subject.words}"
    if count == 1 and not subject.causes:
        return "one unit"
    clause = subject.words if subject.words.startswith(("whose ", "that ")) else f"with {subject.words}"
    return f"{'one unit' if count == 1 else counted(count, 'unit')} {clause}"


def _summary(finding: Finding, rules: GateRules, describe: Callable[[Change], str] = describe_shift) -> str:
    change, impact = _deciding(finding, rules), finding.impact
    if change is None or impact is None or not impact.manner:
        return finding.evidence.sentence
    sentences = [f"{impact.manner.format(whom(finding))}, {describe(change)}.", finding.evidence.sentence]
    if impact.shift > rules.fail_shift and not policy.failing_change(impact, rules):
        sentences.append("That is within the tolerance.")
    return " ".join(sentences)
