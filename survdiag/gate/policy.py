"""The one place where impact and evidence become a severity. docs/gate.md shows the same table."""

import math

import numpy as np

from ..arrays import Floats, Ints
from ..regression.outcomes import Degeneracy
from .finding import Change, Finding, Grade, Impact
from .rules import GateRules, Verdict

FAIL, WARN, NOTE = Verdict.FAIL, Verdict.WARN, Verdict.PASS

# The severity of an impact above `fail_shift`: of a few units, and of many units or the file.
TABLE = {
    Grade.CONTRADICTED: (FAIL, FAIL),
    Grade.UNEXPLAINED: (FAIL, WARN),
    Grade.PLAUSIBLE: (WARN, WARN),
    Grade.CORROBORATED: (NOTE, NOTE),
}
FEW_UNITS, FEW_SHARE = 10, 0.05
SHARE_OF_TOTAL = 0.02
UNNOTICED, ORDINARY_SAMPLE = 0.01, 10_000
_FOR_WANT_OF_UNITS = (Degeneracy.TOO_FEW_UNITS, Degeneracy.SINGLE_PSU, Degeneracy.NO_DESIGN_DF, Degeneracy.SEPARATION)


def most_that_are_few(n: int) -> int:
    """Return the size of the largest group, among n units, that counts as a few."""
    return max(int(FEW_SHARE * n), min(FEW_UNITS, n // 4), 1)


def share_of_a_cell(rules: GateRules) -> float:
    """Return the share that counts as one standard error in a cell that has none. Beyond a tolerance, it fails."""
    return rules.tolerance / rules.fail_shift if rules.tolerance else SHARE_OF_TOTAL


def allowed_error(yardstick: Floats, size: Floats, n: Ints, rules: GateRules) -> Floats:
    """Return the error that may be expected to remain in each cell of a table, below the cut."""
    if rules.tolerance:
        return rules.tolerance * size
    return np.asarray(rules.warn_shift * yardstick * np.sqrt(np.maximum(n / ORDINARY_SAMPLE, 1)))


def severity(finding: Finding, rules: GateRules) -> Verdict:
    """Return the milder of what the evidence allows and what the impact calls for."""
    if finding.evidence.declared is not None:
        return finding.evidence.declared
    of_few, of_many = TABLE[finding.evidence.grade]
    allowed, called_for = of_few if finding.subject.few else of_many, by_impact(finding.impact, rules)
    # Leaving out any tail moves an estimate a little.
    if finding.evidence.grade == Grade.PLAUSIBLE and len(finding.subject.units) > 1 and called_for == WARN:
        return NOTE
    return min(allowed, called_for, key=lambda verdict: verdict.level)


def by_impact(impact: Impact | None, rules: GateRules) -> Verdict:
    """Hold an impact to the limits. One that could not be measured is taken to be large."""
    if impact is None or failing_change(impact, rules):
        return FAIL
    return WARN if impact.shift > rules.warn_shift else NOTE


def failing_change(impact: Impact, rules: GateRules) -> Change | None:
    """Return the largest change that is above `fail_shift` and beyond the tolerance."""
    large = (change for change in impact.changes if change.shift > rules.fail_shift)
    return next((change for change in large if not _tolerated(change, impact.n, rules)), None)


def _tolerated(change: Change, n: int, rules: GateRules) -> bool:
    """By default, spare a change of under 1% that fails only because the sample is larger than 10,000."""
    size = abs(change.after - change.before)
    if rules.tolerance is not None:
        return size <= rules.tolerance * abs(change.after)
    only_by_size = change.shift <= rules.fail_shift * math.sqrt(n / ORDINARY_SAMPLE)
    return only_by_size and size <= UNNOTICED * abs(change.after)


def too_small_to_block(kind: Degeneracy, *, one_of_many: bool) -> bool:
    """A model that cannot be assessed fails, unless it is a `by` group that is merely too small. That warns."""
    return one_of_many and kind in _FOR_WANT_OF_UNITS


def rank(finding: Finding, rules: GateRules) -> tuple[int, float]:
    """The key by which findings are ordered: the most severe, and then the most damaging."""
    return severity(finding, rules).level, finding.impact.shift if finding.impact else 0.0
