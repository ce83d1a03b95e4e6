"""The steps up to the verdict on each model, as plain functions. Nothing here imports Prefect."""

import traceback
from collections.abc import Mapping
from dataclasses import replace

from survdiag.diagnosis import Progress
from survdiag.diagnostics.family import FamilyResult
from survdiag.errors import InputError, SurvdiagError
from survdiag.forward.search import ForwardSearch
from survdiag.gate.rules import ExpectationResult, GateRules
from survdiag.gate.targets.contrasts import in_formula
from survdiag.gate.targets.model import ByGroup
from survdiag.gate.targets.table import TableTarget
from survdiag.gate.targets.table_assessment import assess_table
from survdiag.partitioned.gate.waves import PartitionedWave
from survdiag.regression.fitting import Fit
from survdiag.regression.model import specify
from survdiag.report.content import ModelResult
from survdiag.report.model_view import failure_summary, model_result
from survdiag.report.table_view import table_result
from survdiag.tables.estimation import Estimate

from ..schemas.expectations import run_expectations
from .capacity import LESS_MEMORY
from .validation import Plan, TablePlan, ValidatedFile


class ModelInProgress:
    """One model of a file, between two steps. This is not a dataclass, so that Prefect does not walk through it.

    A file in partitions has no `progress`. Its steps share their passes, and are all taken when the model is gated.
    """

    def __init__(self, survey: ValidatedFile, plan: Plan, progress: Progress | None) -> None:
        self.survey, self.plan, self.progress = survey, plan, progress

    @property
    def fit(self) -> Fit | None:
        return self.progress.fit if self.progress else None

    @property
    def search(self) -> ForwardSearch | None:
        return self.progress.search if self.progress else None

    @property
    def families(self) -> Mapping[str, FamilyResult]:
        return self.progress.families if self.progress else {}

    @property
    def rules(self) -> GateRules:
        """The spec's rules, with only the terms that this model has."""
        rules, formula = self.survey.spec.gate, self.plan.model.formulas[0]
        return replace(rules, terms=tuple(term for term in rules.terms if in_formula(term, formula)))


def expect(survey: ValidatedFile) -> list[ExpectationResult]:
    """Run the release expectations. They see every row of a file whose imputations are stacked."""
    if isinstance(survey.wave, PartitionedWave):
        from .partitioned_expectations import expect_in_partitions

        return expect_in_partitions(survey)
    stacked = survey.sample.design.imputation is not None
    return run_expectations(survey.expectations, survey.table.frame if stacked else survey.sample.frame)


def group_of(plan: Plan) -> ByGroup | None:
    return ByGroup(plan.model.by, plan.group) if plan.model.by and plan.group is not None else None


def fit(survey: ValidatedFile, model: str | Plan | None = None) -> ModelInProgress:
    """Fit one model, given by name. The name can be left out if the spec has only one."""
    plan = model if isinstance(model, Plan) else survey.plan(model)
    if isinstance(survey.wave, PartitionedWave):
        return ModelInProgress(survey, plan, None)
    section, group = plan.model, group_of(plan)
    rows, formula = survey.groups[group.by][group.label] if group else None, section.formulas[0].text
    specified = specify(formula, survey.sample, section.domain, section.variance, rows, section.family, group)
    return ModelInProgress(survey, plan, Progress.fitted(specified))


def diagnose(work: ModelInProgress, step: str) -> ModelInProgress:
    """Run one family, or the forward search."""
    if work.progress is None:
        return work
    survey, spec = work.survey, work.survey.spec
    done = work.progress.diagnosed(step, spec.diagnostics, spec.seed, quietly=len(survey.plans) > 1)
    return ModelInProgress(survey, work.plan, done)


def gate(work: ModelInProgress) -> ModelResult:
    """Decide on a model, and boil it down to what is published."""
    survey, plan, acceptances = work.survey, work.plan, work.survey.acceptances(work.plan.model)
    spec, labels, stands_alone = survey.spec, survey.table.labels, not survey.tables
    brief, only_listed = survey.has_many_models, spec.output.units == "listed"
    if work.progress is None:
        from survdiag.report.partitioned_model import partitioned_model_result

        given = survey.detection, plan.identity, work.rules, spec.diagnostics, spec.seed, labels, acceptances
        return partitioned_model_result(*given, stands_alone=stands_alone, brief=brief, only_listed=only_listed)
    result = work.progress.gated(survey.detection, work.rules, group_of(plan), acceptances, stands_alone=stands_alone)
    return model_result(result, plan.identity, labels, acceptances, brief=brief, only_listed=only_listed)


def estimate_table(survey: ValidatedFile, table: str | TablePlan | None = None) -> ModelResult:
    """Estimate one table and gate it. Its name can be left out if the spec has only one."""
    plan = table if isinstance(table, TablePlan) else survey.table_plan(table)
    acceptances, rules = survey.acceptances(plan.section), survey.spec.gate
    only_listed = survey.spec.output.units == "listed"
    about = plan.identity, survey.table.labels, acceptances
    if isinstance(survey.wave, PartitionedWave):
        from survdiag.report.partitioned_table import partitioned_table_result

        return partitioned_table_result(survey.detection, plan.section, rules, *about, only_listed=only_listed)
    target = TableTarget(Estimate.of(plan.section, survey.sample), rules)
    assessment, scored = assess_table(survey.detection, target, acceptances)
    return table_result(target, assessment, scored, *about, only_listed=only_listed)


def failed_model(plan: Plan | TablePlan, error: BaseException) -> ModelResult:
    """Record a model or a table that was refused or that broke, so that the run keeps the others and cannot pass."""
    if isinstance(error, InputError):
        return ModelResult(failure_summary(plan.identity, "refused", error.redacted()), private_error=str(error))
    what = (
        error.redacted() if isinstance(error, SurvdiagError) else f"It stopped on an unexpected {type(error).__name__}."
    )
    what = f"Memory ran out. {LESS_MEMORY}" if isinstance(error, MemoryError) else what
    summary = failure_summary(plan.identity, "error", f"Not assessed. {what}")
    return ModelResult(summary, private_error="".join(traceback.format_exception(error)))
