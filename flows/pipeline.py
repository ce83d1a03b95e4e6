"""The order of the steps. The flow and the in-process run both follow it, so their results are the same."""

import ctypes
import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, nullcontext, suppress
from dataclasses import dataclass
from itertools import groupby

import pyarrow as pa
from threadpoolctl import threadpool_limits

from survdiag.diagnosis import through_diagnostics
from survdiag.edits.findings import EditCheck
from survdiag.errors import InputError, printable
from survdiag.gate.rules import ExpectationResult
from survdiag.report.content import ModelResult

from ..tasks import edit_rules
from ..tasks.confidential import original
from ..tasks.job import Job
from ..tasks.publishing import Run
from ..tasks.steps import ModelInProgress, failed_model
from ..tasks.validation import Plan, TablePlan, ValidatedFile

Pending = Callable[[], list[ModelResult]]
Submit = Callable[[ValidatedFile, list[str]], Pending]

PROGRESS = logging.getLogger("survdiag.progress")
_MANY_ROWS = 100_000
_SMALL, _BLOCK = 5_000, 25
_IN_PYTHON = threading.Lock()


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
    check_edits: Callable[[ValidatedFile], EditCheck | None] = edit_rules.check_edits


def assess_model(steps: Steps, survey: ValidatedFile, plan: Plan | TablePlan) -> ModelResult:
    """Take one model or table to its verdict. A failure becomes its result, so that the others survive it."""

    def begin(step: str) -> None:
        if survey.rows_of(plan) >= _MANY_ROWS:
            _tell(survey, f"{printable(plan.name)}: {step.replace('_', ' ')}")

    def diagnose(work: ModelInProgress, step: str) -> ModelInProgress:
        begin(step)
        return steps.diagnose(work, step)

    try:
        if isinstance(plan, TablePlan):
            begin("table")
            return steps.table(survey, plan)
        begin("fit")
        work = steps.fit(survey, plan)
        if work.progress and work.progress.outcome is None:
            work = through_diagnostics(work, survey.spec.diagnostics, diagnose)
        begin("gate")
        return steps.gate(work)
    except Exception as error:
        return failed_model(plan, original(error))


def assess_block(steps: Steps, survey: ValidatedFile, names: Sequence[str]) -> list[ModelResult]:
    """Assess some parts in turn. Small ones spend their time in Python, so two threads would only hinder each other."""
    parts = {part.name: part for part in survey.parts}
    with _IN_PYTHON if len(names) > 1 else nullcontext():
        return [assess_model(steps, survey, parts[name]) for name in names]


def blocks_of(survey: ValidatedFile) -> list[list[Plan | TablePlan]]:
    """Put the many small groups of a file into blocks, and every other part on its own."""

    def is_small(part: Plan | TablePlan) -> bool:
        return survey.has_many_models and isinstance(part, Plan) and survey.rows_of(part) <= _SMALL

    runs = [(list(parts), _BLOCK if small else 1) for small, parts in groupby(survey.parts, is_small)]
    return [parts[start : start + size] for parts, size in runs for start in range(0, len(parts), size)]


def run_jobs(jobs: Sequence[Job], steps: Steps, submit: Submit) -> Iterator[Run]:
    """Run waves one after another, since each is judged by those that were released before it."""
    # With one BLAS thread a sum has one order, so results do not depend on the runner. Models fill the cores.
    with threadpool_limits(1, "blas"):
        for job in jobs:
            yield _run(job, steps, submit)


def _run(job: Job, steps: Steps, submit: Submit) -> Run:
    with ExitStack() as stack:
        try:
            survey = stack.enter_context(closing(steps.validate(job)))
            _tell(survey, f"read {survey.sample.size:,} rows")
            expectations = steps.expect(survey) if survey.expectations else []
            if survey.spec.edits:
                steps.check_edits(survey)
            _ = survey.detection.causes  # Each column is examined once, before the tables and models are shared out.
        except Exception as error:
            if not isinstance(refusal := original(error), InputError):
                raise
            return steps.publish_refusal(job, refusal)
        results = _assessed(survey, submit)
        _tell(survey, "writing the report and the tables")
        return steps.publish(survey, results, expectations)


def _assessed(survey: ValidatedFile, submit: Submit) -> list[ModelResult]:
    if any(survey.rows_of(plan) >= _MANY_ROWS for plan in survey.plans):
        _make_room(survey)
    pending, results = [(block, submit(survey, [part.name for part in block])) for block in blocks_of(survey)], []
    for block, finished in pending:
        try:
            results += finished()
        except Exception as error:
            results += [failed_model(part, original(error)) for part in block]
        _tell(survey, f"assessed {len(results):,} of {len(survey.parts):,}")
    return results


def _make_room(survey: ValidatedFile) -> None:
    """A large model needs the detectors' memory. It runs on another thread, which gets it only through the system."""
    survey.wave.let_go()
    pa.default_memory_pool().release_unused()
    # glibc keeps what is freed in the middle of its heap. Other systems have no such function.
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def _tell(survey: ValidatedFile, step: str) -> None:
    if survey.sample.size >= _MANY_ROWS or len(survey.plans) > 2 * _BLOCK:
        PROGRESS.info("%s: %s", survey.job.wave, step)
