"""Spreading models over threads or over a Dask cluster."""

import pickle
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, lru_cache
from typing import Any

from prefect.task_runners import ThreadPoolTaskRunner
from prefect.utilities.annotations import quote
from threadpoolctl import threadpool_limits

from survdiag.errors import refuse
from survdiag.partitioned.gate.waves import PartitionedWave
from survdiag.report.content import ModelResult

from ..schemas.spec import ExecutionSection
from ..tasks import definitions as tasks
from ..tasks.clusters import local_cluster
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
    """Yield the function that gives a model to the runner that the spec asks for.

    A file in partitions has its workers already, and its models only direct their passes. So they stay on threads.
    """
    with ExitStack() as stack:
        on_dask, published = _dask_runner(execution) if execution.runner == "dask" else None, set[str]()

        @cache
        def started(dask: bool) -> Any:
            return stack.enter_context(on_dask if dask and on_dask else ThreadPoolTaskRunner(execution.workers))

        def submit(survey: ValidatedFile, names: list[str]) -> Pending:
            runner = started(dask := on_dask is not None and not isinstance(survey.wave, PartitionedWave))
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
    return DaskTaskRunner(cluster_kwargs=local_cluster(execution))
