"""The order of the steps. The flow and the in-process run both follow it, so their results are the same."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from threadpoolctl import threadpool_limits

from survdiag.diagnostics.registry import FORWARD_SEARCH, enabled
from survdiag.errors import InputError
from survdiag.report.content import ExpectationResult, ModelResult

from ..tasks.confidential import original
from ..tasks.job import Job
from ..tasks.publishing import Run
from ..tasks.steps import Plan, Survey, Work, failed_model

Pending = Callable[[], ModelResult]
Submit = Callable[[Survey, Plan], Pending]


@dataclass(frozen=True)
class Steps:
    """Each step, as a plain function or as a Prefect task."""

    validate: Callable[[Job], Survey]
    expect: Callable[[Survey], list[ExpectationResult]]
    fit: Callable[[Survey, Plan], Work]
    families: Mapping[str, Callable[[Work], Work]]
    search: Callable[[Work], Work]
    gate: Callable[[Work], ModelResult]
    publish: Callable[[Survey, Sequence[ModelResult], Sequence[ExpectationResult]], Run]
    publish_refusal: Callable[[Job, InputError], Run]


def assess_model(steps: Steps, survey: Survey, plan: Plan) -> ModelResult:
    """Take one model from its fit to its verdict. A failure becomes its result, so that the others survive it."""
    try:
        work = steps.fit(survey, plan)
        if work.fit is not None:
            for family in enabled(survey.spec.diagnostics):
                work = steps.families[family.name](work)
            if FORWARD_SEARCH not in survey.spec.diagnostics.skip:
                work = steps.search(work)
        return steps.gate(work)
    except Exception as error:
        return failed_model(plan, original(error))


def run_jobs(jobs: Sequence[Job], steps: Steps, submit: Submit) -> Iterator[Run]:
    """Run waves, a few at a time. They are published in order, so that each is compared with the one before."""
    started: deque[Callable[[], Run]] = deque()
    # With one BLAS thread a sum has one order, so results do not depend on the runner. Models fill the cores.
    with threadpool_limits(1, "blas"):
        for job in jobs:
            started.append(_start(job, steps, submit))
            if len(started) >= job.spec.execution.workers:
                yield started.popleft()()
        while started:
            yield started.popleft()()


def _start(job: Job, steps: Steps, submit: Submit) -> Callable[[], Run]:
    """Validate a wave and set its models going. Return the function that waits for them and publishes."""
    try:
        survey = steps.validate(job)
        expectations = steps.expect(survey) if survey.expectations else []
    except Exception as error:
        if not isinstance(refusal := original(error), InputError):
            raise
        return lambda: steps.publish_refusal(job, refusal)
    pending = [(plan, submit(survey, plan)) for plan in survey.plans]
    return lambda: steps.publish(survey, [_collect(*entry) for entry in pending], expectations)


def _collect(plan: Plan, pending: Pending) -> ModelResult:
    try:
        return pending()
    except Exception as error:
        return failed_model(plan, original(error))
