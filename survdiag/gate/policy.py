"""The one place where surprise and harm become a severity. docs/gate.md shows the same tables."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..regression.outcomes import Degeneracy
from .constants import ORDINARY_SAMPLE, PRIOR_WAVES, SHARE_OF_A_FIGURE, UNNOTICED
from .finding import Finding
from .harm import Change, Harm
from .rules import GateRules, Verdict

FAIL, WARN, NOTE = Verdict.FAIL, Verdict.WARN, Verdict.PASS


# The surprise that each detector's harmful findings must reach, for so many honest waves to have one in any detector.
# benchmarks/thresholds.py fits them.
RATES = (0.15, 0.05, 0.02)
THRESHOLDS = {
    "change": (1.3, 2.3, 2.5),
    "value": (0.5, 1.2, 1.7),
    "group": (0.5, 1.6, 1.9),
    "batch": (0.5, 1.2, 1.9),
}
# So many honest waves may warn or block for each that may block.
WARNINGS_A_BLOCK = 2.5
# A threshold rises to the surprise that this share of the survey's own released waves reached, but only so far.
OWN_SHARE, MOST_RAISED = 1 / 3, 1.5

_FOR_WANT_OF_UNITS = (Degeneracy.TOO_FEW_UNITS, Degeneracy.SINGLE_PSU, Degeneracy.NO_DESIGN_DF, Degeneracy.SEPARATION)


@dataclass(frozen=True)
class Thresholds:
    """For each detector, the surprise at which a finding can warn, and at which it can block."""

    warn: Mapping[str, float]
    block: Mapping[str, float]

    @classmethod
    def of(cls, false_alarm_rate: float, peaks: Mapping[str, Sequence[float]]) -> "Thresholds":
        """`peaks` are each detector's greatest harmful surprises in the survey's released waves.

        Those waves hold real errors too, so a few of them move nothing, and all of them only so far.
        """
        warn, block = {}, {}
        for detector in THRESHOLDS:
            usual = _fitted(detector, GateRules.false_alarm_rate)
            excess = np.clip([*(peak - usual for peak in peaks.get(detector, ())), *[0] * PRIOR_WAVES], 0, MOST_RAISED)
            own = float(np.quantile(excess, 1 - OWN_SHARE, method="lower"))
            block[detector] = _fitted(detector, false_alarm_rate) + own
            warn[detector] = _fitted(detector, WARNINGS_A_BLOCK * false_alarm_rate) + own
        return cls(warn, block)

    def allows(self, finding: Finding) -> Verdict:
        """Return the worst that a finding's surprise allows. A fact has no threshold."""
        if finding.may_be_meant:
            return WARN
        if finding.surprise >= self.block.get(finding.detector, -math.inf):
            return FAIL
        return WARN if finding.surprise >= self.warn[finding.detector] else NOTE


def _fitted(detector: str, rate: float) -> float:
    """Interpolate between the fitted rates. Beyond them, a rate ten times as low takes one more of surprise."""
    places, place = -np.log10(RATES), -math.log10(rate)
    return float(np.interp(place, places, THRESHOLDS[detector]) + place - np.clip(place, places[0], places[-1]))


def severity(finding: Finding, harm: Harm | None, thresholds: Thresholds, rules: GateRules) -> Verdict:
    """Return the milder of what the surprise allows and what the harm calls for. A fact at least warns."""
    if finding.declared is not None:
        return finding.declared
    called_for = WARN if finding.undo is None else by_harm(harm, rules)
    milder = min(thresholds.allows(finding), called_for, key=lambda verdict: verdict.level)
    return WARN if milder == NOTE and finding.detector == "fact" else milder


def by_harm(harm: Harm | None, rules: GateRules) -> Verdict:
    """Hold a harm to the limits. One that could not be measured is taken to be large."""
    if harm is None or failing_change(harm, rules):
        return FAIL
    return WARN if harm.shift > rules.warn_shift else NOTE


def failing_change(harm: Harm, rules: GateRules) -> Change | None:
    """Return the largest change that is above `fail_shift` and beyond the tolerance."""
    large = (change for change in harm.changes if change.shift > rules.fail_shift and not change.suppressed)
    return next((change for change in large if not _tolerated(change, rules)), None)


def _tolerated(change: Change, rules: GateRules) -> bool:
    """By default, spare a change of under 1% that fails only because the sample is larger than 10,000."""
    size = abs(change.after - change.before)
    if rules.tolerance is not None:
        return size <= rules.tolerance * abs(change.after)
    only_by_size = change.shift <= rules.fail_shift * math.sqrt(change.n / ORDINARY_SAMPLE)
    return only_by_size and size <= UNNOTICED * abs(change.after)


def share_of_a_figure(rules: GateRules) -> float:
    """Return the share that counts as one standard error in a figure that has none. Beyond a tolerance, it fails."""
    return rules.tolerance / rules.fail_shift if rules.tolerance else SHARE_OF_A_FIGURE


def too_small_to_block(kind: Degeneracy, *, one_of_many: bool) -> bool:
    """A model that cannot be assessed fails, unless it is a `by` group that is merely too small. That warns."""
    return one_of_many and kind in _FOR_WANT_OF_UNITS
