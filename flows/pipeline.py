"""The order of the steps. The flow and the in-process run both follow it, so their results are the same."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from threadpoolctl import threadpool_limits

from survdiag.diagnosis import through_diagnostics
from survdiag.errors import InputError
from survdiag.gate.file_inquiry import ExpectationResult
from survdiag.report.content import ModelResult

from ..tasks.confidential import original
from ..tasks.job import Job
from ..tasks.publishing import Run
from ..tasks.steps import ModelInProgress, failed_model
from ..tasks.validation import Plan, TablePlan, ValidatedFile

Pending = Callable[[], ModelResult]
Submit = Callable[[ValidatedFile, Plan | TablePlan], Pending]


@dataclass(frozen=True)
class Steps:
    """Each step, as a plain function or as a Prefect task."""

    validate: Callable[[Job], ValidatedFile]
    expect: Callable[[ValidatedFile], list[ExpectationResult]]
    fit: Callable[[ValidatedFile, Plan], ModelInProgress]
    diagnose: Callable[[ModelInProgress, str], ModelInProgress]
    gate: Callable[[ModelInProgress], ModelResult]
    table: Callable[[ValidatedFile, TablePlan], ModelResult]
    publish: Callable[[ValidatedFile, Sequence[ModelResult], Sequence[ExpectationResult]], Run]
    publish_refusal: Callable[[Job, InputError], Run]


def assess_model(steps: Steps, survey: ValidatedFile, plan: Plan | TablePlan) -> ModelResult:
    """Take one model or table to its verdict. A failure becomes its result, so that the others survive it."""
    try:
        if isinstance(plan, TablePlan):
            return steps.table(survey, plan)
        work = steps.fit(survey, plan)
        if work.progress.outcome is None:
            work = through_diagnostics(work, survey.spec.diagnostics, steps.diagnose)
        return steps.gate(work)
    except Exception as error:
        return failed_model(plan, original(error))


def run_jobs(jobs: Sequence[Job], steps: Steps, submit: Submit) -> Iterator[Run]:
    """Run waves one after another, since each is judged by those that were released before it."""
    # With one BLAS thread a sum has one order, so results do not depend on the runner. Models fill the cores.
    with threadpool_limits(1, "blas"):
        for job in jobs:
            yield _run(job, steps, submit)


def _run(job: Job, steps: Steps, submit: Submit) -> Run:
    try:
        survey = steps.validate(job)
        expectations = steps.expect(survey) if survey.expectations else []
    except Exception as error:
        if not isinstance(refusal := original(error), InputError):
            raise
        return steps.publish_refusal(job, refusal)
    pending = [(plan, submit(survey, plan)) for plan in survey.parts]
    return steps.publish(survey, [_collect(*entry) for entry in pending], expectations)


def _collect(plan: Plan | TablePlan, pending: Pending) -> ModelResult:
    try:
        return pending()
    except Exception as error:
        return failed_model(plan, original(error))
