"""The search for units, PSUs and separated groups that move the estimates.

Each round sets aside the most damaging candidate and looks again, so that one gross error cannot hide the next.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np
from scipy import special

from ..arrays import Bools, Floats, Ints, divide, largest, renumber
from ..diagnostics.clusters import group_changes
from ..regression.fitting import is_perfect, without_variance
from .groups import Group
from .impact import Impact, Judge, Part
from .rules import Verdict

MOST_FINDINGS = 25
PSU_LEVEL = 0.01
_NEARLY_AS_LARGE = 0.9
_MOST_REFITS_A_TERM = 8


class Kind(StrEnum):
    UNIT = "unit"
    GROUP = "group"
    PSU = "psu"


@dataclass(frozen=True)
class Finding:
    """Units whose removal matters.

    Attributes:
        evidence: Why they were tried together, in words that hold no data.
        aside: The units of other findings that were already left out when `impact` was measured.
        doubtful: Whether the severity was lowered, because the units may be no more than a long tail.
    """

    kind: Kind
    units: Ints
    evidence: str
    impact: Impact
    aside: Ints
    doubtful: bool = False


@dataclass(frozen=True)
class Survey:
    """What the search found, the fit without it, and the largest shift of anything left."""

    findings: tuple[Finding, ...]
    rest: Part
    remaining_shift: float
    finished: bool


def survey_findings(judge: Judge, groups: list[Group], exempt: Bools, accepted: Bools) -> Survey:
    """Search until nothing that is left moves a coefficient by more than `warn_shift`.

    `exempt` units are never tried alone. `accepted` ones do not count towards the limit on findings.
    """
    part, found, spent = judge.whole, [], 0
    while spent < MOST_FINDINGS:
        tried = list(_candidates(judge, part, groups, exempt))
        choice = _choose(tried)
        if choice is None:
            remaining = max((finding.impact.shift for finding in tried if not finding.doubtful), default=0.0)
            return _conclude(judge, found, remaining, finished=True)
        found.append(choice)
        spent += not accepted[choice.units].all() and choice.impact.severity != Verdict.PASS
        part = judge.without(part, choice.units)
        if not judge.can_judge_by(part) or is_perfect(part.solution):
            return _conclude(judge, found, 0.0, finished=True)
    return _conclude(judge, found, np.nan, finished=False)


def _choose(tried: list[Finding]) -> Finding | None:
    """Pick the most damaging candidate, or a smaller one that does nearly as much.

    If none matters, a separated group is set aside all the same, because it may be inflating the standard errors
    that the others are judged by.
    """
    if not tried:
        return None
    top = max(finding.impact.rank for finding in tried)
    if top[0] > Verdict.PASS.level:
        rivals = [finding for finding in tried if finding.impact.rank >= (top[0], _NEARLY_AS_LARGE * top[1])]
        return min(rivals, key=lambda finding: (len(finding.units), -finding.impact.shift))
    separated = [finding for finding in tried if finding.evidence and finding.kind != Kind.PSU and not finding.doubtful]
    return max(separated, key=lambda finding: finding.impact.shift, default=None)


def _conclude(judge: Judge, found: list[Finding], remaining: float, *, finished: bool) -> Survey:
    """Judge each finding again without the failing ones that came after it, which it was measured beside."""
    final = []
    for number, finding in enumerate(found):
        later = [other.units for other in found[number + 1 :] if other.impact.severity == Verdict.FAIL]
        if later and not finding.doubtful:
            aside = np.concatenate([finding.aside, *later])
            larger = judge.without(judge.whole, aside)
            impact = judge.impact(larger, judge.without(larger, finding.units))
            if impact.rank > finding.impact.rank:
                finding = replace(finding, impact=impact, aside=aside)
        if finding.impact.severity == Verdict.PASS:
            remaining = max(remaining, finding.impact.shift)
        else:
            final.append(finding)
    final.sort(key=lambda finding: finding.impact.rank, reverse=True)
    rest = judge.without(judge.whole, np.concatenate([finding.units for finding in final])) if final else judge.whole
    return Survey(tuple(final), rest, remaining, finished)


def _candidates(judge: Judge, part: Part, groups: list[Group], exempt: Bools) -> Iterator[Finding]:
    aside, seen = np.flatnonzero(~part.kept), set()

    def attempt(kind: Kind, units: Ints, evidence: str) -> Iterator[Finding]:
        if 0 < len(units) < part.solution.n and units.tobytes() not in seen:
            seen.add(units.tobytes())
            smaller = judge.without(part, units)
            if smaller.solution.p:
                yield Finding(
                    kind if len(units) > 1 else Kind.UNIT, units, evidence, judge.impact(part, smaller), aside
                )

    for group in groups:
        units = group.units[part.kept[group.units]]
        if group.clear:
            yield from attempt(Kind.GROUP, units, group.evidence)
        elif len(units) > 1:
            yield from map(_lowered, attempt(Kind.GROUP, units, group.evidence))
    positions = np.flatnonzero(part.kept)
    for unit in _worth_refitting(judge, part, np.where(exempt[part.kept, np.newaxis], 0, part.solution.dfbeta)):
        yield from attempt(Kind.UNIT, positions[[unit]], "")
    if judge.fit.psu is not None:
        psu, present = renumber(judge.fit.psu[part.kept])
        changes = group_changes(part.solution, psu) if len(present) > 1 else np.zeros((1, judge.fit.p))
        for code in _worth_refitting(judge, part, changes):
            for finding in attempt(Kind.PSU, positions[psu == code], "one PSU"):
                yield _allow_for_chance(judge, part, finding, int(present[code]), len(present))


def _worth_refitting(judge: Judge, part: Part, changes: Floats) -> Ints:
    """Choose the rows of `changes` that could pass `warn_shift`, and always the one that comes closest.

    A standard error falls by about sqrt(2) times a change at most, when the unit behind the change leaves. So a
    shift of t needs a change of t / (1 + sqrt(2) t) present standard errors. Half of that is tried.
    """
    solution, t = part.solution, judge.rules.warn_shift
    error = np.where(without_variance(solution), solution.model_std_error, solution.std_error)
    sizes = np.nan_to_num(divide(np.abs(changes), error)[:, judge.watched], posinf=0.0)
    chosen = [np.array([sizes.max(axis=1).argmax()])] if sizes.any() else []
    for column in sizes.T:
        large = np.flatnonzero(column > 0.5 * t / (1 + np.sqrt(2) * t))
        chosen.append(large[largest(column[large], _MOST_REFITS_A_TERM)])
    return np.unique(np.concatenate(chosen))


def _allow_for_chance(judge: Judge, part: Part, finding: Finding, psu: int, count: int) -> Finding:
    """Lower a PSU's severity by one step if its shift is no more than a PSU of its size makes by chance.

    With few PSUs each carries much of the estimate. A PSU with a share h of a term's variance shifts it by
    about t sqrt(h / (1 - h)) standard errors, for Student's t on the design's degrees of freedom.
    """
    impact = finding.impact
    if impact.severity == Verdict.PASS or finding.kind != Kind.PSU:
        return finding
    share = judge.variance_shares(part, np.arange(judge.fit.p))[psu]
    t = -special.stdtrit(max(part.solution.design_df - 1, 1), PSU_LEVEL / (2 * count * judge.watched.sum()))
    limit = judge.rules.fail_shift if impact.severity == Verdict.FAIL else judge.rules.warn_shift
    if (impact.shifts > np.maximum(limit, t * np.sqrt(divide(share, np.maximum(1 - share, 0))))).any():
        return finding
    return _lowered(finding)


def _lowered(finding: Finding) -> Finding:
    """Take a finding one step down in severity, because honest data could have produced it."""
    severity = list(Verdict)[max(finding.impact.severity.level - 1, 0)]
    return replace(finding, impact=replace(finding.impact, severity=severity), doubtful=True)
