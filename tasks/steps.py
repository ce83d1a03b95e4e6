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
    """One model of a file, between two steps. This is not a dataclass, so that Prefect does not walk through it."""

    def __init__(self, survey: ValidatedFile, plan: Plan, progress: Progress) -> None:
        self.survey, self.plan, self.progress = survey, plan, progress

    @property
    def fit(self) -> Fit | None:
        return self.progress.fit

    @property
    def search(self) -> ForwardSearch | None:
        return self.progress.search

    @property
    def families(self) -> Mapping[str, FamilyResult]:
        return self.progress.families

    @property
    def rules(self) -> GateRules:
        """The spec's rules, with only the terms that this model has."""
        rules, formula = self.survey.spec.gate, self.progress.model.formula
        return replace(rules, terms=tuple(term for term in rules.terms if in_formula(term, formula)))


def expect(survey: ValidatedFile) -> list[ExpectationResult]:
    """Run the release expectations. They see every row of a file whose imputations are stacked."""
    stacked = survey.sample.design.imputation is not None
    return run_expectations(survey.expectations, survey.table.frame if stacked else survey.sample.frame)


def group_of(plan: Plan) -> ByGroup | None:
    return ByGroup(plan.model.by, plan.group) if plan.model.by and plan.group is not None else None


def fit(survey: ValidatedFile, model: str | Plan | None = None) -> ModelInProgress:
    """Fit one model, given by name. The name can be left out if the spec has only one."""
    plan = model if isinstance(model, Plan) else survey.plan(model)
    section, group = plan.model, group_of(plan)
    rows, formula = survey.groups[group.by][group.label] if group else None, section.formulas[0].text
    specified = specify(formula, survey.sample, section.domain, section.variance, rows, section.family, group)
    return ModelInProgress(survey, plan, Progress.fitted(specified))


def diagnose(work: ModelInProgress, step: str) -> ModelInProgress:
    """Run one family, or the forward search."""
    survey, spec = work.survey, work.survey.spec
    done = work.progress.diagnosed(step, spec.diagnostics, spec.seed, quietly=len(survey.plans) > 1)
    return ModelInProgress(survey, work.plan, done)


def gate(work: ModelInProgress) -> ModelResult:
    """Decide on a model, and boil it down to what is published."""
    survey, plan, acceptances = work.survey, work.plan, work.survey.acceptances(work.plan.model)
    stands_alone = not survey.tables
    result = work.progress.gated(survey.detection, work.rules, group_of(plan), acceptances, stands_alone=stands_alone)
    about = plan.identity, survey.table.labels, acceptances
    return model_result(result, *about, brief=survey.has_many_models, only_listed=survey.spec.output.units == "listed")


def estimate_table(survey: ValidatedFile, table: str | TablePlan | None = None) -> ModelResult:
    """Estimate one table and gate it. Its name can be left out if the spec has only one."""
    plan = table if isinstance(table, TablePlan) else survey.table_plan(table)
    target = TableTarget(Estimate.of(plan.section, survey.sample), survey.spec.gate)
    acceptances = survey.acceptances(plan.section)
    assessment, scored = assess_table(survey.detection, target, acceptances)
    about = plan.identity, survey.table.labels, acceptances
    return table_result(target, assessment, scored, *about, only_listed=survey.spec.output.units == "listed")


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
