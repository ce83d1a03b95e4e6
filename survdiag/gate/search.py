"""Measuring suspects. Each round sets aside the most damaging, so that one gross error cannot hide the next."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Bools, Floats, Ints, any_of, divide, largest
from ..regression.fitting import is_perfect
from . import policy
from .evidence import DECLARED, ORDINARY, STEADY, Suspect, Weighing
from .finding import Evidence, Finding, Grade, Impact, Kind, Subject
from .impact import FEW_DEGREES, Refits, Subset
from .inquiry import Inquiry
from .rules import Verdict

MOST_FINDINGS = 25
_NEARLY_AS_LARGE = 0.9
_MOST_REFITS_AN_ESTIMATE, _MOST_REFITS = 8, 100
_UNITS = "units"


@dataclass(frozen=True)
class SearchResult:
    """The findings that matter, and the largest shift of any unit or suspect group that does not."""

    findings: list[Finding]
    remaining_shift: float
    finished: bool


class SuspectSearch:
    """Sets aside the units that something speaks against. What is plausible stays, and is measured at the end."""

    def __init__(self, inquiry: Inquiry, suspects: Sequence[Suspect], aside: Ints) -> None:
        self.inquiry, self.refits, self.rules = inquiry, inquiry.refits, inquiry.rules
        self.weighing, self.aside = Weighing(inquiry), aside
        self.suspects = suspects
        self.small = [
            suspect
            for suspect in suspects
            if suspect.subject.few and not (suspect.evidence and suspect.evidence.misfit)
        ]

    def run(self, accepted: Bools) -> SearchResult:
        """`accepted` units do not count towards the limit on findings."""
        subset, found, spent = self.refits.without(self.aside), list[tuple[Finding, Ints]](), 0
        while spent < MOST_FINDINGS and self._can_go_on(subset):
            choice = self._choose(list(self._candidates(subset, blamed=True)))
            if choice is None:
                break
            found.append((choice, np.flatnonzero(~subset.kept)))
            spent += self._matters(choice) and not accepted[choice.subject.units].all()
            subset = self.refits.without(choice.subject.units, subset)

        blamed = self._unmasked(found)
        rest = self.refits.without(np.concatenate([self.aside, *(f.subject.units for f in blamed if self._matters(f))]))
        measured = [*blamed, *(self._candidates(rest, blamed=False) if self._can_go_on(rest) else ())]
        harmless = [f.impact.shift for f in measured if f.impact and f.lists_units and not self._matters(f)]
        return SearchResult(list(filter(self._matters, measured)), max(harmless, default=0.0), spent < MOST_FINDINGS)

    def _can_go_on(self, subset: Subset) -> bool:
        return self.refits.has_std_errors(subset) and not is_perfect(subset.solution)

    def _matters(self, finding: Finding) -> bool:
        return policy.by_impact(finding.impact, self.rules) != Verdict.PASS

    def _choose(self, tried: list[Finding]) -> Finding | None:
        """Pick the most damaging candidate, or a smaller one that does nearly as much.

        One that does not matter is set aside all the same, because it may inflate the others' standard errors.
        """
        if not tried:
            return None
        ranks = [policy.rank(finding, self.rules) for finding in tried]
        level, shift = max(ranks)
        least = (level, _NEARLY_AS_LARGE * shift if level > Verdict.PASS.level else shift)
        rivals = [(len(f.subject.units), -rank[1], f) for f, rank in zip(tried, ranks, strict=True) if rank >= least]
        return min(rivals, key=lambda rival: rival[:2])[2]

    def _unmasked(self, found: list[tuple[Finding, Ints]]) -> list[Finding]:
        """Measure each finding again without the failing ones that came after it, which it was measured beside."""
        final = []
        for number, (finding, aside) in enumerate(found):
            later = [f.subject.units for f, _ in found[number + 1 :] if policy.severity(f, self.rules) == Verdict.FAIL]
            versions = [finding]
            if later:
                subset = self.refits.without(np.concatenate([aside, *later]))
                versions.append(self._measured(finding.check, finding.subject, finding.evidence, subset))
            final.append(max(versions, key=lambda version: policy.rank(version, self.rules)))
        return final

    def _candidates(self, subset: Subset, *, blamed: bool) -> Iterator[Finding]:
        """Measure the groups and the influential single units that are to blame, or else those that are not."""
        seen: set[bytes] = set()
        for check, subject, evidence in (*self._groups(subset), *self._singles(subset, apart_only=blamed)):
            against = evidence.grade.doubt >= Grade.UNEXPLAINED.doubt and Finding(check, subject, evidence).lists_units
            if against == blamed and subject.units.tobytes() not in seen:
                seen.add(subject.units.tobytes())
                yield self._measured(check, subject, evidence, subset)

    def _groups(self, subset: Subset) -> Iterator[tuple[str, Subject, Evidence]]:
        """Part each suspect into the units that a released wave corroborates, and the others."""
        for suspect in self.suspects:
            units = suspect.subject.units[subset.kept[suspect.subject.units]]
            if suspect.evidence and suspect.evidence.misfit and len(units) < len(suspect.subject.units):
                continue  # What was set aside may be all that made it look odd.
            steady = self.weighing.steady(suspect.subject.column)[units]
            for part in (part for part in (units[~steady], units[steady]) if 0 < len(part) < subset.solution.n):
                yield suspect.check, replace(suspect.subject, units=part), self.weighing.grade(suspect, part)

    def _singles(self, subset: Subset, *, apart_only: bool) -> Iterator[tuple[str, Subject, Evidence]]:
        """Grade each unit that could matter alone by the worst that its suspects' evidence says of it."""
        # In a tiny group every unit moves the estimate.
        apart_only |= self.inquiry.group is not None and self.inquiry.fit.n < FEW_DEGREES
        positions, tried = np.flatnonzero(subset.kept), np.full(self.inquiry.fit.n, not apart_only)
        for suspect in self.small:
            tried[suspect.subject.units] = True
        for unit in positions[_worth_refitting(self.refits, subset, tried[positions])]:
            units = np.array([unit])
            graded = [(self.weighing.grade(s, units), s) for s in self.small if unit in s.subject.units]
            if graded:
                evidence, suspect = max(graded, key=lambda pair: pair[0].grade.doubt)
                yield suspect.check, replace(suspect.subject, units=units), evidence
            else:
                yield _UNITS, Subject(Kind.UNIT, "", units), self._of_ordinary(unit)

    def _of_ordinary(self, unit: int) -> Evidence:
        if self.weighing.steady(None)[unit]:
            return STEADY
        return DECLARED if any_of(self.inquiry.declared.values(), self.inquiry.fit.n)[unit] else ORDINARY

    def _measured(self, check: str, subject: Subject, evidence: Evidence, subset: Subset) -> Finding:
        ordinary, aside = evidence.grade.doubt < Grade.UNEXPLAINED.doubt, np.flatnonzero(~subset.kept)

        def remeasure(units: Ints) -> Impact | None:
            others = np.concatenate([aside, np.setdiff1d(subject.units, units)])
            return self.refits.leaving_out(units, self.refits.without(others), ordinary=ordinary)

        impact = self.refits.leaving_out(subject.units, subset, ordinary=ordinary)
        return Finding(check, subject, evidence, impact, remeasure)


def _worth_refitting(refits: Refits, subset: Subset, tried: Bools) -> Ints:
    """Choose the `tried` units that could pass `warn_shift`, and always the one that comes closest.

    A standard error falls by about sqrt(2) times a change at most, when the unit behind the change leaves. So a
    shift of t needs a change of t / (1 + sqrt(2) t) present standard errors. Half of that is tried.
    """
    solution, t, matrix = subset.solution, refits.rules.warn_shift, refits.watched.matrix
    candidates = np.flatnonzero(tried)
    if not len(candidates):
        return candidates
    dfbeta, best = (
        np.nan_to_num(solution.dfbeta if tried.all() else solution.dfbeta[candidates]),
        np.zeros(len(candidates)),
    )
    chosen = []
    for contrast, error in zip(matrix, refits.std_errors(subset), strict=True):
        sizes: Floats = np.nan_to_num(divide(np.abs(dfbeta @ contrast), error), posinf=0.0)
        large = np.flatnonzero(sizes > 0.5 * t / (1 + np.sqrt(2) * t))
        chosen.append(large[largest(sizes[large], _MOST_REFITS_AN_ESTIMATE)])
        best = np.maximum(best, sizes)
    places = np.unique(np.concatenate([*chosen, largest(best, 1 if best.any() else 0)]))
    return np.asarray(candidates[places[largest(best[places], _MOST_REFITS)]])
