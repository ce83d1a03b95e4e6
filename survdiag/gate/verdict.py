"""The verdict on a run: its models' concerns and the findings about the whole file, together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from . import policy
from .assessment import Concern
from .checks.registry import FILE_CHECKS
from .file_inquiry import FileInquiry
from .reviews import Acceptances
from .rules import Verdict, worst
from .rulings import Ruling, rule


@dataclass(frozen=True)
class RunVerdict:
    """`reasons` are all that counts against the file, worst first. `rulings` are those on the whole file."""

    reasons: list[Concern]
    rulings: list[Ruling]

    @property
    def verdict(self) -> Verdict:
        return worst(severity for severity, _ in self.reasons)


def reach_verdict(
    inquiry: FileInquiry, models: Mapping[str, Sequence[Concern]], acceptances: Acceptances
) -> RunVerdict:
    """Check the whole file, and add what each of the `models` has against it."""
    rules = inquiry.wave.rules
    findings = [finding for check in FILE_CHECKS for finding in check(inquiry)]
    findings = [finding for finding in findings if policy.severity(finding, rules) != Verdict.PASS]
    findings.sort(key=lambda finding: -policy.severity(finding, rules).level)
    rulings = [rule(finding, rules, acceptances) for finding in findings]
    reasons = [
        (severity, f"{name}: {sentence}" if len(models) > 1 else sentence)
        for name, concerns in models.items()
        for severity, sentence in concerns
    ]
    reasons += [ruling.concern for ruling in rulings if ruling.concern]
    return RunVerdict(sorted(reasons, key=lambda reason: -reason[0].level), rulings)
