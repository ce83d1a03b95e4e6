"""The one place where surprise and harm become a severity. docs/gate.md shows the same tables."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..regression.outcomes import Degeneracy
from .constants import ORDINARY_SAMPLE, PRIOR_WAVES, SHARE_OF_A_FIGURE, UNNOTICED
from .finding import Finding
from .harm import Change, Harm
from .rules import GateRules, Verdict

FAIL, WARN, NOTE = Verdict.FAIL, Verdict.WARN, Verdict.PASS


class Fitted(NamedTuple):
    """The surprise at which a detector `blocks` at `FITTED_RATE`. A rate ten times as low adds a `step` to that."""

    blocks: float
    step: float


# benchmarks/thresholds.py fits these.
FITTED_RATE = 0.02
THRESHOLDS = {
    "change": Fitted(2.7, 1.0),
    "value": Fitted(1.3, 1.0),
    "group": Fitted(2.3, 1.0),
    "batch": Fitted(3.0, 1.0),
}
# So many honest waves may warn or block for each that may block.
WARNINGS_A_BLOCK = 3
# A survey's own threshold is the surprise that this share of its released waves reached, within these bounds.
OWN_SHARE, OWN_BOUNDS = 1 / 3, (-0.25, 1.5)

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
        for detector, (blocks, step) in THRESHOLDS.items():
            excess = np.clip([*peaks.get(detector, ()), *[blocks] * PRIOR_WAVES], *(blocks + np.array(OWN_BOUNDS)))
            own = float(np.quantile(excess, 1 - OWN_SHARE, method="lower"))
            block[detector] = own + step * math.log10(FITTED_RATE / false_alarm_rate)
            warn[detector] = block[detector] - step * math.log10(WARNINGS_A_BLOCK)
        return cls(warn, block)

    def allows(self, finding: Finding) -> Verdict:
        """Return the worst that a finding's surprise allows. A fact has no threshold."""
        if finding.surprise >= self.block.get(finding.detector, -math.inf):
            return FAIL
        return WARN if finding.surprise >= self.warn[finding.detector] else NOTE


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
    large = (change for change in harm.changes if change.shift > rules.fail_shift)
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
