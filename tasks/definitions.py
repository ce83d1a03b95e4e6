"""One Prefect task for each step."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from prefect import State, Task
from prefect.artifacts import create_markdown_artifact, create_table_artifact
from prefect.cache_policies import NO_CACHE
from prefect.events import emit_event

from survdiag.diagnostics.registry import FAMILIES, FORWARD_SEARCH
from survdiag.errors import InputError
from survdiag.gate.rules import ExpectationResult
from survdiag.report.content import ModelResult
from survdiag.report.markdown import coefficient_rows, run_markdown

from . import edit_rules, publishing, steps
from .confidential import StepError, confidential
from .job import Job
from .publishing import Run
from .receiving import receive
from .steps import ModelInProgress
from .validation import ValidatedFile

RETRY_SECONDS = [1.0, 5.0, 20.0]
VERDICT_EVENT = "survdiag.verdict"

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _may_pass(task: Any, task_run: Any, state: State[Any]) -> bool:
    return isinstance(state.data, StepError) and state.data.passing


def step(name: str, *, retry: bool = False) -> Callable[[Callable[Arguments, Result]], Task[Arguments, Result]]:
    """Make a task that neither hashes its arguments, nor stores its result, nor logs any unit's data."""

    def decorate(function: Callable[Arguments, Result]) -> Task[Arguments, Result]:
        return Task(
            confidential(function),
            name=name,
            cache_policy=NO_CACHE,
            persist_result=False,
            retries=len(RETRY_SECONDS) if retry else 0,
            retry_delay_seconds=RETRY_SECONDS if retry else None,
            retry_condition_fn=_may_pass,
        )

    return decorate


@step("validate", retry=True)
def validate_survey(
    spec: Any, data: Any = None, out: str | Path | None = None, wave: str | None = None
) -> ValidatedFile:
    """Read and validate a spec's file, or another path, or a DataFrame."""
    return receive(spec if isinstance(spec, Job) else Job(spec, data, out, wave))


def _diagnostic_task(name: str) -> Task[[ModelInProgress], ModelInProgress]:
    def compute(work: ModelInProgress) -> ModelInProgress:
        return steps.diagnose(work, name)

    compute.__qualname__ = compute.__name__ = name
    return step(name.replace("_", " "))(compute)


check_expectations = step("expectations")(steps.expect)
check_edits = step("edit rules")(edit_rules.check_edits)
fit_model = step("fit")(steps.fit)
family_tasks = {family.name: _diagnostic_task(family.name) for family in FAMILIES}
search_forward = _diagnostic_task(FORWARD_SEARCH)
gate_model = step("gate")(steps.gate)
estimate_table = step("table")(steps.estimate_table)


@step("publish", retry=True)
def publish_run(
    survey: ValidatedFile, models: Sequence[ModelResult], expectations: Sequence[ExpectationResult] = ()
) -> Run:
    """Store the report, the tables and the summary."""
    return publishing.publish(survey, models, expectations)


@step("publish refusal", retry=True)
def publish_refusal(job: Job, error: InputError) -> Run:
    return publishing.publish_refusal(job, error)


@step("artifacts")
def create_artifacts(run: Run) -> None:
    """Show a run in Prefect: its verdict as an event, counts and coefficients, and units if the spec shares them."""
    _announce(run)
    key = "-".join(["survdiag", *re.findall(r"[a-z0-9]+", run.record.name.lower())])
    shared = run.flagged if run.record.shares_units else None
    create_markdown_artifact(run_markdown(run.record, shared), key=f"{key}-verdict", description="The gate's verdict")
    if rows := coefficient_rows(run.record):
        create_table_artifact(rows, key=f"{key}-coefficients", description="The models' coefficients")


def _announce(run: Run) -> None:
    about = run.record
    facts = {"name": about.name, "wave": about.wave, "sha256": about.input_sha256 or "", "verdict": str(about.verdict)}
    resource = {"prefect.resource.id": f"survdiag.run.{about.run}"} | {f"survdiag.{k}": v for k, v in facts.items()}
    payload = facts | {"state": run.state, "run": about.run, "run_dir": str(run.folder)}
    emit_event(f"{VERDICT_EVENT}.{run.state.lower()}", resource=resource, payload=payload)
