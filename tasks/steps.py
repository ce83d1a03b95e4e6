"""The steps up to the verdict on each model, as plain functions. Nothing here imports Prefect."""

import copy
import io
import traceback
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survdiag.arrays import Ints
from survdiag.design.declaration import as_names
from survdiag.design.sample import bind
from survdiag.diagnosis import Diagnosis, conclude
from survdiag.diagnostics.family import Family, FamilyResult
from survdiag.errors import InputError, Problem, SurvdiagError, nearest, refuse
from survdiag.forward.search import ForwardSearch, routine_search
from survdiag.gate.impact import in_formula
from survdiag.gate.reviews import Decision, in_force
from survdiag.gate.rules import GateRules, Verdict
from survdiag.io.opening import fetch
from survdiag.io.reading import Request, SurveyTable, read_survey
from survdiag.io.tidying import Role
from survdiag.regression.fitting import Fit, estimate
from survdiag.regression.model import Model, groups_of, specify
from survdiag.regression.outcomes import NotAssessedError, Outcome
from survdiag.report.content import ExpectationResult, ModelResult
from survdiag.report.model_view import blank_summary, model_result

from ..schemas.expectations import Expectation, load_expectations, run_expectations
from ..schemas.spec import ModelSection, Spec
from .job import Job

MOST_GROUPS = 5_000
MANY_MODELS = 10


@dataclass(frozen=True)
class Plan:
    """One fit: a model of the spec, and one of its `by` groups if it has any."""

    model: ModelSection
    group: str | None = None

    @property
    def name(self) -> str:
        return self.model.name if self.group is None else f"{self.model.name}[{self.model.by}={self.group}]"

    @property
    def identity(self) -> dict[str, Any]:
        return self.model.model_dump() | {"name": self.name, "group": self.group}


class Survey:
    """A file that passed validation, with its design built on all rows."""

    def __init__(
        self, job: Job, table: SurveyTable, replicates: list[str], expectations: list[Expectation], checks: int
    ) -> None:
        self.job, self.spec, self.decisions = job, job.spec, job.decisions
        self.key = f"survdiag-{uuid.uuid4().hex}"
        self.table, self.expectations, self.schema_checks = table, expectations, checks
        settings, matrix = self.spec.design.replicates, self.spec.design.joint_probabilities
        design = self.spec.declared_design(
            replicates=replace(settings, columns=replicates) if settings and replicates else settings,
            joint_probabilities=_read_matrix(matrix) if matrix else None,
        )
        self.sample = bind(design, table.frame)
        self.groups: dict[str, dict[str, Ints]] = {m.by: groups_of(self.sample, m.by) for m in self.spec.models if m.by}
        for by, groups in self.groups.items():
            if len(groups) > MOST_GROUPS:
                raise refuse(
                    f"it makes {len(groups):,} groups, and the limit is {MOST_GROUPS:,}", "Group more coarsely.", by
                )

    @cached_property
    def plans(self) -> list[Plan]:
        return [Plan(model, group) for model in self.spec.models for group in self.groups.get(model.by or "", [None])]

    def plan(self, name: str | None) -> Plan:
        named = [plan for plan in self.plans if name in (None, plan.name)]
        if len(named) != 1:
            cause = "The spec has several models" if name is None else f"The spec has no model {name!r}"
            raise refuse(cause, nearest(name or "", [plan.name for plan in self.plans]))
        return named[0]

    def accepted(self, model: ModelSection) -> dict[str, Decision]:
        return in_force(self.decisions, self.sample.unit_ids, self.sample.frame[self.spec.reviewed_columns(model)])


class Work:
    """One model on its way through the steps. Each step returns a new one."""

    def __init__(self, survey: Survey, plan: Plan, model: Model, fit: Fit | Outcome) -> None:
        self.survey, self.plan, self.model = survey, plan, model
        self.fit = fit if isinstance(fit, Fit) else None
        self.outcomes = () if isinstance(fit, Fit) else (fit,)
        self.families: Mapping[str, FamilyResult] = {}
        self.search: ForwardSearch | None = None


def validate(job: Job) -> Survey:
    """Read the file, hold it to the schema, and build its design."""
    from ..schemas.survey_file import validate_frame

    spec, data, replicates = job.spec, job.spec.data, list[str]()
    design, roles, expectations = spec.declared_design(), spec.roles(), load_expectations(spec.expectations)
    expected = [expectation.columns for expectation in expectations]
    unmatched: list[Problem] = []

    def more(header: list[str]) -> dict[str, Role]:
        if design.replication:
            try:
                replicates.extend(design.replication.select([*header, *roles], design.columns))
            except InputError as error:
                unmatched.extend(error.problems)
        extra = header if None in expected else [name for names in expected for name in names or ()]
        return dict.fromkeys(filter(None, extra), Role.OTHER) | dict.fromkeys(replicates, Role.NUMBER)

    request = Request(roles, more, data.missing_codes, data.missing_text, data.fold_case)
    table = read_survey(
        data if job.frame is None else job.frame, request, [(file, as_names(file.on)) for file in data.join]
    )
    try:
        checks = validate_frame(table.frame, table.header, design, replicates, roles)
    except InputError as error:
        raise InputError(*error.problems, *unmatched) from None
    if unmatched:
        raise InputError(*unmatched)
    if spec.waves.baseline is not None:
        job.baseline(table.digests[0][1])  # An unknown one is refused now, before any work is done.
    return Survey(job, table, replicates, expectations, checks)


def _read_matrix(path: str) -> Any:
    content = fetch(path)
    try:
        if content.startswith(b"\x93NUMPY"):
            return np.load(io.BytesIO(content), allow_pickle=False)
        return pd.read_csv(io.BytesIO(content), header=None, float_precision="round_trip").to_numpy(dtype=np.float64)
    except (ValueError, EOFError):
        remedy = "Give a .npy file, or comma-separated numbers with no header."
        raise refuse("The joint probabilities cannot be read", remedy) from None


def expect(survey: Survey) -> list[ExpectationResult]:
    """Run the release expectations."""
    return run_expectations(survey.expectations, survey.sample.frame)


def fit(survey: Survey, model: str | Plan | None = None) -> Work:
    """Fit one model, given by name. The name can be left out if the spec has only one."""
    plan = model if isinstance(model, Plan) else survey.plan(model)
    section = plan.model
    rows = survey.groups[section.by][plan.group] if section.by and plan.group is not None else None
    specified = specify(section.formula, survey.sample, section.domain, section.variance, rows)
    try:
        return Work(survey, plan, specified, estimate(specified))
    except NotAssessedError as error:
        return Work(survey, plan, specified, error.outcome)


def run_family(family: Family, work: Work) -> Work:
    done, spec = copy.copy(work), work.survey.spec
    if work.fit is not None:
        done.families = {**work.families, family.name: family.compute(work.fit, spec.diagnostics, spec.seed)}
    return done


def search(work: Work) -> Work:
    """Run the forward search."""
    done = copy.copy(work)
    if work.fit is not None:
        alone = len(work.survey.plans) == 1
        done.search = routine_search(work.fit, work.survey.spec.seed, progress=None if alone else False)
    return done


def gate(work: Work) -> ModelResult:
    """Decide on a model, and boil it down to what is published."""
    survey, accepted = work.survey, work.survey.accepted(work.plan.model)
    if work.fit is None:
        result = Diagnosis(work.model, work.outcomes)
    else:
        result = conclude(
            work.fit, work.families, work.search, _rules(survey.spec, work.model), accepted, survey.spec.seed
        )
    brief = len(survey.plans) > MANY_MODELS and result.verdict == Verdict.PASS
    return model_result(result, work.plan.identity, survey.table.labels, accepted, brief=brief)


def _rules(spec: Spec, model: Model) -> GateRules:
    return replace(spec.gate, terms=tuple(term for term in spec.gate.terms if in_formula(term, model.formula)))


def failed_model(plan: Plan, error: BaseException) -> ModelResult:
    """Record a model that was refused or that broke, so that the run keeps the others and cannot pass."""
    if isinstance(error, InputError):
        summary = blank_summary(Verdict.FAIL, "refused", error.redacted())
        return ModelResult(plan.identity | summary, private_error=str(error))
    what = (
        error.redacted() if isinstance(error, SurvdiagError) else f"It stopped on an unexpected {type(error).__name__}."
    )
    summary = blank_summary(Verdict.FAIL, "error", f"Not assessed. {what}")
    return ModelResult(plan.identity | summary, private_error="".join(traceback.format_exception(error)))
