"""The release gate as a Prefect flow."""

from collections.abc import Callable, Sequence
from typing import Any

from prefect import Flow, State, get_run_logger
from prefect.states import Completed, Failed

from survdiag.errors import InputError, SurvdiagError, printable

from ..tasks.confidential import confidential, original, redacted
from ..tasks.definitions import create_artifacts
from ..tasks.job import Job, get_spec
from ..tasks.publishing import Run
from .pipeline import run_jobs
from .runners import TASK_STEPS, model_runner

_STATES = ("Passed", "Warned", "Blocked", "Refused", "Failed")


class ReleaseBlockedError(SurvdiagError):
    """The file must not be released. `runs` holds the published runs, and the message no unit's data."""

    def __init__(self, message: str, runs: Sequence[Run] = ()) -> None:
        super().__init__(message)
        self.runs = list(runs)


class ConfidentialFlow(Flow[..., Any]):
    """A flow that tells the server of a DataFrame only that it was one. Prefect would send its contents."""

    def serialize_parameters(self, parameters: dict[str, Any]) -> dict[str, Any]:
        hidden = {name: "<DataFrame>" for name, value in parameters.items() if hasattr(value, "columns")}
        return super().serialize_parameters(parameters | hidden)

    def with_options(self, **options: Any) -> "ConfidentialFlow":
        changed = super().with_options(**options)
        changed.__class__ = ConfidentialFlow
        return changed  # type: ignore[return-value]


def gate_flow(name: str) -> Callable[[Callable[..., Any]], ConfidentialFlow]:
    """Make a flow that is never retried, since that would rerun a blocked gate, and whose result is not stored."""
    return lambda function: ConfidentialFlow(function, name=name, retries=0, persist_result=False)


@gate_flow("survdiag-gate")
def release_gate(spec: Any, data: Any = None, out: Any = None, wave: str | None = None) -> Any:
    """Gate one wave. The flow ends Passed or Warned and returns the run, or ends Blocked or Refused and raises.

    Args:
        spec: The path of a spec, or `block:NAME`.
        data: A path or URL in place of the spec's file. As a subflow, also a DataFrame.
        out: The run store, in place of the spec's.
        wave: The wave's name, in place of the file's.
    """
    return gate(lambda: [Job(spec, data, out, wave)], single=True)


@gate_flow("survdiag-back-waves")
def gate_back_waves(spec: Any, files: list[Any], out: Any = None) -> Any:
    """Gate several waves in turn. The flow ends as the worst of them does, and returns the runs in order.

    Args:
        spec: The path of a spec, or `block:NAME`.
        files: The waves' paths, oldest first.
        out: The run store, in place of the spec's.
    """

    def jobs() -> list[Job]:
        loaded = get_spec(spec)
        return [Job(loaded, file, out) for file in files]

    return gate(jobs, single=False)


def gate(jobs: Callable[[], Sequence[Job]], *, single: bool) -> State[Any]:
    """Run jobs inside a flow, and return the state that it should end in."""
    try:
        runs = _run(jobs)
    except SurvdiagError as error:
        return stopped(error)
    worst = max(runs, key=lambda run: _STATES.index(run.state))
    message = printable(f"{worst.record.wave}: {worst.record.headline}")
    if worst.verdict == "fail":
        return Failed(name=worst.state, message=message, data=ReleaseBlockedError(message, runs))
    return Completed(name=worst.state, message=message, data=worst if single else runs)


def stopped(error: SurvdiagError) -> State[Any]:
    """Return the state of a flow that could publish nothing."""
    name = "Refused" if isinstance(original(error), InputError) else "Failed"
    return Failed(name=name, message=error.redacted(), data=redacted(error))


@confidential
def _run(make_jobs: Callable[[], Sequence[Job]]) -> list[Run]:
    jobs, runs = make_jobs(), []
    with model_runner(jobs[0].spec.execution) as submit:
        for run in run_jobs(jobs, TASK_STEPS, submit):
            create_artifacts(run)
            get_run_logger().info("%s. Report: %s", run.state, printable(str(run.folder / "report.html")))
            runs.append(run)
    return runs
