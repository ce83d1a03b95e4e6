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
from ..regression.fitting import is_perfect
from .groups import Group
from .impact import Impact, Judge, Part
from .rules import Verdict

MOST_FINDINGS = 25
PSU_LEVEL = 0.01
ORDINARY_RESIDUAL = 3.5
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
        doubtful: Whether the severity was lowered, because honest data could have done the same.
    """

    kind: Kind
    units: Ints
    evidence: str
    impact: Impact
    aside: Ints
    doubtful: bool = False

    @property
    def separated(self) -> bool:
        """Whether its units stand apart, even if there is only one."""
        return bool(self.evidence) and self.kind != Kind.PSU

    @property
    def context(self) -> str:
        return ", once other findings are set aside" if len(self.aside) else ""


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
    part, found, spent = judge.whole, list[Finding](), 0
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
    separated = [finding for finding in tried if finding.separated and not finding.doubtful]
    return max(separated, key=lambda finding: finding.impact.shift, default=None)


def _conclude(judge: Judge, found: list[Finding], remaining: float, *, finished: bool) -> Survey:
    """Judge each finding again without the failing ones that came after it, which it was measured beside."""
    final = []
    for number, finding in enumerate(found):
        later = [other.units for other in found[number + 1 :] if other.impact.severity == Verdict.FAIL]
        if later and not finding.doubtful:
            aside = np.concatenate([finding.aside, *later])
            larger = judge.without(judge.whole, aside)
            impact = judge.impact(larger, judge.without(larger, finding.units), separated=finding.separated)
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

    def attempt(kind: Kind, units: Ints, evidence: str) -> Iterator[tuple[Finding, Part]]:
        if 0 < len(units) < part.solution.n and units.tobytes() not in seen:
            seen.add(units.tobytes())
            smaller = judge.without(part, units)
            if smaller.solution.p:
                impact = judge.impact(part, smaller, separated=kind == Kind.GROUP)
                yield Finding(kind if len(units) > 1 else Kind.UNIT, units, evidence, impact, aside), smaller

    for group in (group for group in groups if group.clear):
        yield from (finding for finding, _ in attempt(Kind.GROUP, group.units[part.kept[group.units]], group.evidence))
    positions = np.flatnonzero(part.kept)
    for unit in _worth_refitting(judge, part, np.where(exempt[part.kept, np.newaxis], 0, part.solution.dfbeta)):
        for finding, smaller in attempt(Kind.UNIT, positions[[unit]], ""):
            honest = judge.has_few_events or _is_ordinary_among_few(judge, smaller, finding)
            yield _lowered(finding) if honest else finding
    if judge.fit.psu is not None:
        psu, present = renumber(judge.fit.psu[part.kept])
        changes = group_changes(part.solution, psu) if len(present) > 1 else np.zeros((1, judge.fit.p))
        for code in _worth_refitting(judge, part, changes):
            for finding, _ in attempt(Kind.PSU, positions[psu == code], "one PSU"):
                yield (
                    _lowered(finding) if _is_chance(judge, part, finding, int(present[code]), len(present)) else finding
                )
    for group in (group for group in groups if not group.clear):
        if len(units := group.units[part.kept[group.units]]) > 1:
            yield from (_lowered(finding) for finding, _ in attempt(Kind.GROUP, units, group.evidence))


def _worth_refitting(judge: Judge, part: Part, changes: Floats) -> Ints:
    """Choose the rows of `changes` that could pass `warn_shift`, and always the one that comes closest.

    A standard error falls by about sqrt(2) times a change at most, when the unit behind the change leaves. So a
    shift of t needs a change of t / (1 + sqrt(2) t) present standard errors. Half of that is tried.
    """
    solution, t = part.solution, judge.rules.warn_shift
    error = solution.usable_std_error
    sizes = np.nan_to_num(divide(np.abs(changes), error)[:, judge.watched], posinf=0.0)
    chosen = [np.array([sizes.max(axis=1).argmax()])] if sizes.any() else []
    for column in sizes.T:
        large = np.flatnonzero(column > 0.5 * t / (1 + np.sqrt(2) * t))
        chosen.append(large[largest(column[large], _MOST_REFITS_A_TERM)])
    return np.unique(np.concatenate(chosen))


def _deciding_terms(judge: Judge, impact: Impact) -> Ints:
    limit = judge.rules.fail_shift if impact.severity == Verdict.FAIL else judge.rules.warn_shift
    return np.flatnonzero(impact.shifts > limit)


def _is_ordinary_among_few(judge: Judge, smaller: Part, finding: Finding) -> bool:
    """Say whether a unit fits the model, and matters only because its terms rest on a handful of units."""
    terms, fit, rest, (unit,) = _deciding_terms(judge, finding.impact), judge.fit, smaller.solution, finding.units
    if not len(terms) or not judge.can_judge_by(smaller):
        return False
    x = fit.x[unit]
    variance = rest.sigma2 * fit.relative_variance[unit] + x @ rest.model_covariance @ x
    fits = (fit.y[unit] - x @ rest.beta) ** 2 < ORDINARY_RESIDUAL**2 * variance
    return bool(fits and judge.rests_on_few(smaller, terms).all())


def _is_chance(judge: Judge, part: Part, finding: Finding, psu: int, count: int) -> bool:
    """Say whether a PSU's shift is no more than a PSU of its size makes by chance.

    With few PSUs each carries much of the estimate. A PSU with a share h of a term's variance shifts it by
    about t sqrt(h / (1 - h)) standard errors, for Student's t on the design's degrees of freedom.
    """
    terms = _deciding_terms(judge, finding.impact)
    if not len(terms) or finding.kind != Kind.PSU or judge.has_few_events:
        return bool(judge.has_few_events)
    # Wrong weights would claim any share, so it counts for at most three times the PSU's share of the units.
    share = np.minimum(judge.variance_shares(part, terms)[psu], 3 * len(finding.units) / part.solution.n)
    t = -special.stdtrit(max(part.solution.design_df - 1, 1), PSU_LEVEL / (2 * count * judge.watched.sum()))
    return bool((finding.impact.shifts[terms] <= t * np.sqrt(divide(share, np.maximum(1 - share, 0)))).all())


def _lowered(finding: Finding) -> Finding:
    """Take a finding one step down in severity, because honest data could have produced it."""
    severity = list(Verdict)[max(finding.impact.severity.level - 1, 0)]
    return replace(finding, impact=replace(finding.impact, severity=severity), doubtful=True)
