"""The gate on one fitted model: findings, the review list and the verdict."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Bools, any_of
from ..errors import counted
from ..forward.search import ForwardSearch
from ..regression.fitting import Fit
from ..regression.outcomes import Degeneracy, Outcome
from .findings import MOST_FINDINGS, Finding, Kind, Survey, survey_findings
from .groups import excused_piles, find_groups, top_coded
from .impact import Impact, Judge
from .reasons import describe_impact
from .review_list import ACCEPTED, OPEN, review_list
from .rules import GateRules, Verdict, worst

FINDING_COLUMNS = (
    "finding",
    "kind",
    "severity",
    "status",
    "units",
    "term",
    "estimate",
    "estimate_without",
    "shift",
    "summary",
)


@dataclass(frozen=True, eq=False)
class Assessment:
    """What the gate decided. `headline`, `concerns` and `findings` hold counts and coefficients, and no unit's data."""

    verdict: Verdict
    headline: str
    concerns: list[tuple[Verdict, str]]
    findings: pd.DataFrame
    flagged: pd.DataFrame
    survey: Survey
    outcomes: tuple[Outcome, ...]


def assess(
    fit: Fit,
    rules: GateRules,
    flags: Mapping[str, Bools],
    search: ForwardSearch | None,
    accepted_ids: Collection[str],
    seed: int,
) -> Assessment:
    """Run the gate. Accepted units stay in the fit and on the list, but no longer count towards the verdict."""
    judge, coded = Judge(fit, rules), top_coded(fit, rules)
    accepted = np.asarray(fit.unit_ids.isin(list(accepted_ids))) if len(accepted_ids) else np.zeros(fit.n, dtype=bool)
    survey = survey_findings(
        judge, find_groups(fit, coded, search, seed), any_of(excused_piles(fit, coded), fit.n), accepted
    )
    outcomes = fit.outcomes
    if not survey.finished:
        message = (
            f"The search stopped after {MOST_FINDINGS} findings, and there may be more. Deal with these, and rerun."
        )
        outcomes = (*outcomes, Outcome(Degeneracy.UNFINISHED, message))

    rows, concerns = [], []
    for number, finding in enumerate(survey.findings, 1):
        impact, left = finding.impact, _open_impact(judge, finding, accepted)
        summary = _summary(fit, finding, impact, len(finding.units))
        status = OPEN if left and left.severity != Verdict.PASS else ACCEPTED
        change = fit.terms[impact.term], impact.before[impact.term], impact.after[impact.term], impact.shift
        rows.append((number, finding.kind.value, impact.severity.value, status, len(finding.units), *change, summary))
        if left and status == OPEN:
            concerns.append((left.severity, _summary(fit, finding, left, int((~accepted[finding.units]).sum()))))
    alone = _alone(judge)
    if count := int((alone & ~accepted).sum()):
        concerns.append((Verdict.WARN, f"{counted(count, 'unit')} of leverage 1 cannot be checked against any other."))
    concerns += [(Verdict.WARN, outcome.message) for outcome in outcomes]
    verdict = worst(severity for severity, _ in concerns)
    calm = f"No {'open ' if rows else ''}unit or separated group moves a coefficient enough to matter."
    headline = next((sentence for severity, sentence in concerns if severity == verdict), calm)
    flagged = review_list(judge, survey.findings, survey.rest, alone, flags, accepted)
    return Assessment(
        verdict, headline, concerns, pd.DataFrame(rows, columns=list(FINDING_COLUMNS)), flagged, survey, outcomes
    )


def _alone(judge: Judge) -> Bools:
    """Mark the units of leverage 1 on which a watched term rests."""
    alone = judge.fit.indispensable.copy()
    if not judge.watched.all():
        for unit in np.flatnonzero(alone):
            alone[unit] = not judge.fit.without(np.array([unit])).factorization.estimable[judge.watched].all()
    return alone


def _open_impact(judge: Judge, finding: Finding, accepted: Bools) -> Impact | None:
    """Return the impact of a finding's units that are not accepted, measured without those that are."""
    done = accepted[finding.units]
    if done.all() or not done.any():
        return None if done.any() else finding.impact
    larger = judge.without(judge.whole, np.concatenate([finding.aside, finding.units[done]]))
    impact = judge.impact(larger, judge.without(larger, finding.units), separated=finding.separated)
    return min(impact, finding.impact, key=lambda candidate: candidate.severity.level)


def _summary(fit: Fit, finding: Finding, impact: Impact, count: int) -> str:
    whom = {
        Kind.UNIT: "one unit",
        Kind.GROUP: f"{counted(count, 'unit')} with {finding.evidence}",
        Kind.PSU: f"{counted(count, 'unit')} of one PSU",
    }
    spared = " That is within the tolerance." if impact.spared else ""
    if finding.doubtful:
        spared += " Honest data can do that, so it does not block."
    return f"Without {whom[finding.kind]}, {describe_impact(fit, impact)}{finding.context}.{spared}"
