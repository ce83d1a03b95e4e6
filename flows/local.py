"""The gate in this process, on threads, with no Prefect."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ..tasks import publishing, receiving, steps
from ..tasks.job import Data, Job, SpecSource
from ..tasks.publishing import Run
from .pipeline import Steps, assess_block, run_jobs

PLAIN_STEPS = Steps(
    receiving.receive,
    steps.expect,
    steps.fit,
    steps.diagnose,
    steps.gate,
    steps.estimate_table,
    publishing.publish,
    publishing.publish_refusal,
)


def run_gate(spec: SpecSource, data: Data = None, out: str | Path | None = None, wave: str | None = None) -> Run:
    """Run every step and publish the run. A blocked or refused file is returned with the verdict "fail".

    Args:
        spec: The path of a spec.
        data: A path, URL or DataFrame to use in place of the spec's file.
        out: The run store, in place of the spec's.
        wave: The wave's name, in place of the file's.
    """
    return run_locally([Job(spec, data, out, wave)])[0]


def run_locally(jobs: Sequence[Job]) -> list[Run]:
    pool = ThreadPoolExecutor(jobs[0].spec.execution.workers)
    try:
        return list(
            run_jobs(
                jobs, PLAIN_STEPS, lambda survey, names: pool.submit(assess_block, PLAIN_STEPS, survey, names).result
            )
        )
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
