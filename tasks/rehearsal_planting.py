"""A replayed wave with one error in it: whether the gate stops it, and what it does to the figures."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice

import pandas as pd

from survdiag.design.imputations import restored
from survdiag.design.sample import bind
from survdiag.errors import InputError, SurvdiagError
from survdiag.gate import policy
from survdiag.gate.causes import Cause
from survdiag.gate.detection import Detection
from survdiag.gate.finding import WEIGHT, Edit, Finding
from survdiag.gate.reviews import Acceptances
from survdiag.gate.rules import Verdict
from survdiag.gate.rulings import rule
from survdiag.gate.versions import Version
from survdiag.gate.waves import Focus
from survdiag.rehearsal.blocking import at_rate, can_block, with_causes
from survdiag.rehearsal.results import Move

from .rehearsal_gate import Gated, Replayed
from .validation import ValidatedFile


class Planted:
    """A replayed wave with one error in the column that the gate knows as `column`."""

    def __init__(self, base: Replayed, column: str, error: Edit | pd.DataFrame) -> None:
        self.base, self.column, self.file = base, column, _with(base.survey, error)
        if self.file is None:
            return
        survey, same_rows = copy.copy(base.survey), len(self.file.sample.weight) == len(base.wave.sample.weight)
        # A column that makes cells or domains bears on how the others look, so then they are all examined again.
        cuts = [*base.wave.columns[WEIGHT].crossings, *(item.selectors for item in base.wave.published)]
        selects = any(column in names for names in cuts)
        focus = Focus(column, base.wave) if same_rows and not selects else None
        survey.sample, survey.wave = self.file.sample, replace(base.wave, file=self.file, focus=focus)
        survey.groups = {by: self.file.groups(by) for by in survey.groups}
        for cached in ("detection", "edits", "plans"):
            vars(survey).pop(cached, None)
        self.gated, self._measured, self._harmful = Gated(survey), set[object](), set[object]()

    def is_stopped(self, rate: float) -> bool:
        """Say whether anything blocks that did not block the wave as it was released. A refusal stops it too."""
        if self.file is None:
            return True
        try:
            return self._has_harmful_cause(rate) or self._breaks_a_demand()
        except InputError:
            return True

    def _has_harmful_cause(self, rate: float) -> bool:
        whole = at_rate(self.gated.survey.detection, rate)
        fresh = ((cause, tuple(f for f in cause.findings if self._is_new(whole, f, rate))) for cause in whole.causes)
        causes = [Cause(findings, cause.whole) for cause, findings in fresh if findings]
        findings = [finding for cause in causes for finding in cause.findings]
        # Harm does not depend on the rate, so the same findings need no second measuring.
        present = frozenset(map(_mark, findings))
        if present not in self._measured and not present & self._harmful:
            self._measured.add(present)
            self._harmful.update(islice(self._blocking(with_causes(whole, causes), findings), 1))
        return bool(present & self._harmful)

    def _blocking(self, detection: Detection, findings: Sequence[Finding]) -> Iterator[object]:
        yield from (_mark(finding) for finding in findings if finding.declared == Verdict.FAIL)
        for plan in self.gated.plans_using([finding.column for finding in findings]):
            rulings = (
                rule(detection, self.gated.target(plan), Acceptances()) if plan.name in self.base.estimated else ()
            )
            failing = (ruling for ruling in rulings if ruling.concern == Verdict.FAIL)
            yield from (_mark(detection.causes[ruling.cause].findings[ruling.finding]) for ruling in failing)

    def _is_new(self, detection: Detection, finding: Finding, rate: float) -> bool:
        """What was surprising but harmless in the error's own column may do harm now. Elsewhere it is as it was."""
        wave = detection.wave
        if not can_block(detection, finding) or self.base.blocking[rate].holds(finding, wave):
            return False
        return finding.column == self.column or not self.base.surprising.holds(finding, wave)

    def _breaks_a_demand(self) -> bool:
        survey = self.gated.survey
        if not (survey.controls or survey.expectations or survey.spec.edits or self.gated.has_limits):
            return False
        return bool(self._unmet - {_demand(finding) for finding in self.base.unmet if finding.declared == Verdict.FAIL})

    @cached_property
    def _unmet(self) -> set[tuple[str, str, int]]:
        return {_demand(finding) for finding in self.gated.demands() if finding.declared == Verdict.FAIL}

    def worst_move(self) -> Move | None:
        """Compare every published figure with what it is in the wave as released, and return the largest change."""
        assert self.file is not None
        moves = []
        for plan in self.base.plans_using([self.column]):
            target = self.base.target(plan)
            try:
                harm = target.harm(self.file, self.base.wave.file, self.column, None)
            except SurvdiagError:
                continue
            failing = policy.failing_change(harm, target.rules)
            if harm.changes:
                moves.append((failing is not None, failing or harm.changes[0], plan.name))
        if not moves:
            return None
        harmful, change, part = max(moves, key=lambda move: (move[0], move[1].shift))
        return Move.of(part, change, harmful=harmful)


def _with(survey: ValidatedFile, error: Edit | pd.DataFrame) -> Version | None:
    """Return the file with an error in it, or None if its design would be refused."""
    if isinstance(error, Edit):
        return survey.wave.file.edited([error])
    try:
        return Version(restored(bind(survey.sample.design, error, [part.domain for part in survey.spec.parts])))
    except InputError:
        return None


def _mark(finding: Finding) -> object:
    return finding.identity, finding.units.tobytes()


def _demand(finding: Finding) -> tuple[str, str, int]:
    """A limit's finding is named for its size too, which any error changes. A rule broken once more is broken anew."""
    name = finding.level.rpartition(" ")[0] if finding.rule == "fact.limit" else finding.level
    return finding.rule, name, len(finding.units)
