"""The gate on a wave in memory, without the diagnostics, the lists and the reports, which play no part in a verdict."""

from collections.abc import Iterator, Sequence
from dataclasses import fields

import numpy as np
import pandas as pd

from survdiag.diagnosis import Progress
from survdiag.edits.review import review
from survdiag.errors import SurvdiagError
from survdiag.gate.assessment import Assessment, Concern
from survdiag.gate.causes import Cause
from survdiag.gate.finding import WEIGHT, Finding
from survdiag.gate.review_list import empty_list
from survdiag.gate.reviews import Acceptances
from survdiag.gate.rules import Limits, Verdict, worst
from survdiag.gate.rulings import rule, unit_ids
from survdiag.gate.targets.model import ModelTarget
from survdiag.gate.targets.table import TableTarget
from survdiag.gate.targets.table_assessment import assess_table
from survdiag.gate.targets.target import Target
from survdiag.gate.verdict import RunVerdict, reach_verdict
from survdiag.rehearsal.blocking import Known, at_rate, can_block, with_causes
from survdiag.rehearsal.results import Replay
from survdiag.tables.estimation import Estimate

from ..schemas.spec import Part
from . import steps
from .describing import profile_of
from .publishing import comparison_of, demands_of
from .rehearsal_waves import columns_of
from .validation import Plan, TablePlan, ValidatedFile

_MOST_REASONS = 3


class Gated:
    """One file before the gate. Its tables and models are estimated only as a verdict needs them."""

    def __init__(self, survey: ValidatedFile) -> None:
        self.survey, self.wave = survey, survey.wave
        self._targets: dict[str, Target] = {}

    def target(self, plan: Plan | TablePlan) -> Target:
        if plan.name not in self._targets:
            self._targets[plan.name] = self._table(plan) if isinstance(plan, TablePlan) else self._model(plan)[0]
        return self._targets[plan.name]

    def _table(self, plan: TablePlan) -> TableTarget:
        return TableTarget(Estimate.of(plan.section, self.survey.sample), self.survey.spec.gate)

    def _model(self, plan: Plan) -> tuple[ModelTarget, Progress]:
        work = steps.fit(self.survey, plan)
        progress = work.progress
        assert progress is not None  # A rehearsal works in memory.
        fit = progress.fit if progress.outcome is None else None
        return ModelTarget(progress.model, fit, work.rules, steps.group_of(plan), not self.survey.tables), progress

    def assessment(self, plan: Plan | TablePlan) -> Assessment:
        detection, acceptances = self.survey.detection, self.survey.acceptances(section_of(plan))
        if isinstance(plan, TablePlan):
            self._targets[plan.name] = table = self._table(plan)
            return assess_table(detection, table, acceptances)[0]
        model, progress = self._model(plan)
        self._targets[plan.name] = model
        return progress.gated(detection, model.rules, model.group, acceptances, stands_alone=model.stands_alone).gate

    def plans_using(self, columns: Sequence[str]) -> Iterator[Plan | TablePlan]:
        """Tables come first, since they are quicker to estimate."""
        plans: list[Plan | TablePlan] = [*self.survey.tables, *self.survey.plans]
        return (plan for plan in plans if {*columns_of(section_of(plan)), WEIGHT, ""}.intersection(columns))

    @property
    def has_limits(self) -> bool:
        rules = self.wave.settings
        return any(isinstance(own := getattr(rules, key.name), Limits) and own.given for key in fields(rules))

    def demands(self, lists: Sequence[pd.DataFrame] = ()) -> list[Finding]:
        """Return what the spec itself demands and does not get. `lists` are those of the tables and models."""
        survey, refitted = self.survey, self.wave.settings.coefficient_shift.given
        models = [steps.gate(steps.fit(survey, plan)) for plan in survey.plans] if refitted else []
        expectations = steps.expect(survey) if survey.expectations else []
        comparison = comparison_of(survey, profile_of(survey), models) if self.has_limits else None
        found = demands_of(survey, expectations, comparison)
        if survey.edits is not None:
            found += review(survey.edits, pd.concat([empty_list(), *lists]), Acceptances()).findings
        return found


class Replayed(Gated):
    """A released wave, gated in full at the spec's own false alarm rate, and for its blocking causes at the others."""

    def __init__(self, survey: ValidatedFile, rates: Sequence[float]) -> None:
        super().__init__(survey)
        self.rate, detection = survey.spec.gate.false_alarm_rate, survey.detection
        gates, self._concerns = dict[str, Assessment](), dict[str, Sequence[Concern]]()
        for plan in survey.parts:
            try:
                gates[plan.name] = self.assessment(plan)
                self._concerns[plan.name] = gates[plan.name].own_concerns
            except SurvdiagError as error:
                self._concerns[plan.name] = [(Verdict.FAIL, error.redacted())]
        self.estimated, self.unmet = set(gates), self.demands([gate.flagged for gate in gates.values()])
        rulings = {plan.name: gates[plan.name].rulings if plan.name in gates else () for plan in survey.parts}
        self._outcomes = {rate: self._outcome_at(rate) for rate in rates if rate != self.rate}
        self._outcomes[self.rate] = reach_verdict(detection, self.unmet, rulings, self._concerns, Acceptances())
        self.blocking = {rate: Known.of(_findings(o, Verdict.FAIL), self.wave) for rate, o in self._outcomes.items()}
        self.surprising = Known.of((f for f in detection.findings if can_block(detection, f)), self.wave)

    def plans_using(self, columns: Sequence[str]) -> Iterator[Plan | TablePlan]:
        return (plan for plan in super().plans_using(columns) if plan.name in self.estimated)

    def _outcome_at(self, rate: float) -> RunVerdict:
        whole = at_rate(self.survey.detection, rate)
        causes = [cause for cause in whole.causes if any(can_block(whole, finding) for finding in cause.findings)]
        detection, columns = with_causes(whole, causes), [f.column for cause in causes for f in cause.findings]
        rulings = {
            plan.name: rule(detection, self.target(plan), self.survey.acceptances(section_of(plan)))
            for plan in self.plans_using(columns)
        }
        return reach_verdict(detection, self.unmet, rulings, self._concerns, Acceptances())

    @property
    def replay(self) -> Replay:
        outcome = self._outcomes[self.rate]
        verdict = worst(severity for severity, _ in outcome.reasons)
        return Replay(
            wave=self.wave.name,
            rows=len(self.wave.sample.weight),
            verdict=verdict,
            decisions=self._decisions(outcome, Verdict.FAIL),
            warnings=self._decisions(outcome, Verdict.WARN),
            reasons=[text for severity, text in outcome.reasons if severity == verdict][:_MOST_REASONS],
            blocking={rate: self._decisions(other, Verdict.FAIL) for rate, other in self._outcomes.items()},
            first=self.wave.last is None,
        )

    def _decisions(self, outcome: RunVerdict, severity: Verdict) -> int:
        """Count each unit once, each cause that is decided as a whole, and each concern of a table or a model."""
        causes = _causes(outcome, severity)
        findings = (finding for cause in causes if not cause.whole for finding in cause.findings)
        units = {unit for finding in findings for unit in unit_ids(finding, self.wave)}
        own = {text for concerns in self._concerns.values() for level, text in concerns if level == severity}
        return len(units) + sum(cause.whole for cause in causes) + len(own)

    def rows_blamed(self, column: str) -> list[int]:
        return np.flatnonzero(self.wave.sample.unit_ids.isin(self.surprising.units_in(column))).tolist()


def section_of(plan: Plan | TablePlan) -> Part:
    return plan.section if isinstance(plan, TablePlan) else plan.model


def _causes(outcome: RunVerdict, severity: Verdict) -> list[Cause]:
    return [outcome.causes[entry.ruling.cause] for entry in outcome.entries if entry.ruling.concern == severity]


def _findings(outcome: RunVerdict, severity: Verdict) -> list[Finding]:
    return [finding for cause in _causes(outcome, severity) for finding in cause.findings]
