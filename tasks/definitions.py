"""One Prefect task for each step."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from prefect import State, Task
from prefect.artifacts import create_markdown_artifact, create_table_artifact
from prefect.cache_policies import NO_CACHE

from survdiag.diagnostics.family import Family
from survdiag.diagnostics.registry import FAMILIES
from survdiag.errors import InputError
from survdiag.report.content import ExpectationResult, ModelResult
from survdiag.report.markdown import coefficient_rows, run_markdown

from . import publishing, steps
from .confidential import StepError, confidential
from .job import Job
from .publishing import Run
from .steps import Survey, Work

RETRY_SECONDS = [1.0, 5.0, 20.0]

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
def validate_survey(spec: Any, data: Any = None, out: str | Path | None = None, wave: str | None = None) -> Survey:
    """Read and validate a spec's file, or another path, or a DataFrame."""
    return steps.validate(spec if isinstance(spec, Job) else Job(spec, data, out, wave))


check_expectations = step("expectations")(steps.expect)
fit_model = step("fit")(steps.fit)
search_forward = step("forward search")(steps.search)
gate_model = step("gate")(steps.gate)


def _family_task(family: Family) -> Task[[Work], Work]:
    def compute(work: Work) -> Work:
        return steps.run_family(family, work)

    compute.__qualname__ = compute.__name__ = family.name
    return step(family.name.replace("_", " "))(compute)


family_tasks = {family.name: _family_task(family) for family in FAMILIES}


@step("publish", retry=True)
def publish_run(survey: Survey, models: Sequence[ModelResult], expectations: Sequence[ExpectationResult] = ()) -> Run:
    """Store the report, the tables and the summary."""
    return publishing.publish(survey, models, expectations)


@step("publish refusal", retry=True)
def publish_refusal(job: Job, error: InputError) -> Run:
    return publishing.publish_refusal(job, error)


@step("artifacts")
def create_artifacts(run: Run) -> None:
    """Show a run in Prefect: counts and coefficients, and units only if the spec shares them."""
    key = "-".join(["survdiag", *re.findall(r"[a-z0-9]+", run.summary["name"].lower())])
    shared = run.flagged if run.summary["spec"]["output"]["share_units"] else None
    create_markdown_artifact(run_markdown(run.summary, shared), key=f"{key}-verdict", description="The gate's verdict")
    if rows := coefficient_rows(run.summary):
        create_table_artifact(
            rows, key=f"{key}-coefficients", description="Coefficients, with and without the findings"
        )
