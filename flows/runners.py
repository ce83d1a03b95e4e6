"""Spreading models over threads or over a Dask cluster."""

import pickle
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any

from prefect.task_runners import ThreadPoolTaskRunner
from prefect.utilities.annotations import quote
from threadpoolctl import threadpool_limits

from survdiag.errors import refuse
from survdiag.report.content import ModelResult

from ..schemas.spec import ExecutionSection
from ..tasks import definitions as tasks
from ..tasks.validation import ValidatedFile
from .local import PLAIN_STEPS
from .pipeline import Pending, Steps, Submit, assess_block

TASK_STEPS = Steps(
    tasks.validate_survey,
    tasks.check_expectations,
    tasks.fit_model,
    lambda work, step: tasks.family_tasks.get(step, tasks.search_forward)(work),
    tasks.gate_model,
    tasks.estimate_table,
    lambda survey, models, expectations: tasks.publish_run(survey, quote(models), quote(expectations)),
    tasks.publish_refusal,
    tasks.check_edits,
)
_FETCHING = threading.Lock()


def _assess(survey: ValidatedFile | str, names: list[str], title: str) -> list[ModelResult]:
    """Assess one model, with its steps as child tasks, or a block of small ones as a single task.

    On Dask, `survey` is the name of a published dataset. `title` names the task's run.
    """
    if isinstance(survey, str):
        with _FETCHING:
            survey = _published(survey)
    return assess_block(TASK_STEPS if len(names) == 1 else PLAIN_STEPS, survey, names)


assess = tasks.step("assess model")(_assess).with_options(task_run_name="{title}")


@lru_cache(maxsize=2)
def _published(key: str) -> ValidatedFile:
    """Fetch a survey from the scheduler, once for each worker. There it outlives any worker that is lost."""
    from distributed import get_client

    threadpool_limits(1, "blas")
    survey: ValidatedFile = pickle.loads(get_client().get_dataset(key))
    return survey


@contextmanager
def model_runner(execution: ExecutionSection) -> Iterator[Submit]:
    """Start the runner that the spec asks for, and yield the function that gives it a model."""
    with ExitStack() as stack:
        dask = execution.runner == "dask"
        runner: Any = _dask_runner(execution) if dask else ThreadPoolTaskRunner(max_workers=execution.workers)
        stack.enter_context(runner)
        published: set[str] = set()

        def submit(survey: ValidatedFile, names: list[str]) -> Pending:
            if dask and survey.key not in published:
                published.add(survey.key)
                runner.client.publish_dataset(pickle.dumps(survey), name=survey.key)
                stack.callback(runner.client.unpublish_dataset, survey.key)
            title = names[0] if len(names) == 1 else f"{names[0]} to {names[-1]}"
            given = {"survey": survey.key if dask else survey, "names": names, "title": title}
            return runner.submit(assess, given).result  # type: ignore[no-any-return]

        yield submit


def _dask_runner(execution: ExecutionSection) -> Any:
    try:
        from prefect_dask.task_runners import DaskTaskRunner
    except ImportError:
        raise refuse('runner = "dask" needs prefect-dask', "Install survdiag with its dask extra.") from None
    if execution.address:
        return DaskTaskRunner(address=execution.address)
    local = {
        "n_workers": execution.workers,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    return DaskTaskRunner(cluster_kwargs=local)
