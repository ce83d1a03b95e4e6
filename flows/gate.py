"""The release gate as a Prefect flow."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from prefect import State, get_run_logger
from prefect.context import FlowRunContext
from prefect.states import Completed

from survdiag.errors import SurvdiagError, listed, printable
from survdiag.store.entering import source_of

from ..tasks.assets import show_as_asset
from ..tasks.confidential import confidential
from ..tasks.definitions import create_artifacts
from ..tasks.job import Job, get_spec
from ..tasks.publishing import Run
from .approval import Request
from .pipeline import run_jobs
from .runners import TASK_STEPS, model_runner
from .unattended import SKIPPED, failed, gate_flow, stopped

_STATES = ("Passed", "Warned", "Blocked", "Refused", "Failed")


class ReleaseBlockedError(SurvdiagError):
    """The file must not be released. `runs` holds the published runs, and the message no unit's data."""

    def __init__(self, message: str, runs: Sequence[Run] = ()) -> None:
        super().__init__(message)
        self.runs = list(runs)

    def __reduce__(self) -> tuple[Any, ...]:
        """Prefect pickles the error that ends a flow into its result storage, so the runs stay behind."""
        return type(self), self.args


def _wave_name(parameters: dict[str, Any]) -> str:
    return Job(parameters["spec"], parameters.get("data"), wave=parameters.get("wave")).wave


def _wave_names(parameters: dict[str, Any]) -> str:
    spec = get_spec(parameters["spec"])
    return listed([Job(spec, file).wave for file in parameters["files"]], 3)


@gate_flow("survdiag-gate", _wave_name)
def release_gate(spec: Any, data: Any = None, out: Any = None, wave: str | None = None) -> Any:
    """Gate one wave. The flow ends Passed or Warned and returns the run, or ends Blocked or Refused and raises.

    Args:
        spec: The path of a spec, or `block:NAME`.
        data: A path or URL in place of the spec's file. As a subflow, also a DataFrame.
        out: The run store, in place of the spec's.
        wave: The wave's name, in place of the file's.
    """
    return with_approval(lambda: Job(spec, data, out, wave), lambda: _gate_unless_stale(Job(spec, data, out, wave)))


@gate_flow("survdiag-back-waves", _wave_names)
def gate_back_waves(spec: Any, files: list[Any], out: Any = None) -> Any:
    """Gate several waves in turn. The flow ends as the worst of them does, and returns the runs in order.

    Args:
        spec: The path of a spec, or `block:NAME`.
        files: The waves' paths, oldest first.
        out: The run store, in place of the spec's.
    """
    try:
        loaded = confidential(get_spec)(spec)
        runs = run_in_flow([confidential(Job)(loaded, file, out) for file in files])
    except SurvdiagError as error:
        return stopped(error)
    return _ending(max(runs, key=lambda run: _STATES.index(run.state)), runs, runs)


def _gate_unless_stale(job: Job) -> Run | State[Any]:
    """A schedule finds the same file day after day. That must not undo its withdrawal, or a correction made by hand."""
    context = FlowRunContext.get()
    if context and context.flow_run and context.flow_run.auto_scheduled:
        with suppress(SurvdiagError):  # The run itself says what is wrong, and tries again.
            standing, source = job.register.read().standing, source_of(job.resolved_spec()["data"]["path"])
            last = [run for run in standing.wave(job.wave).runs if run.source == source][-1:]
            if last and standing.is_overtaken(last[0]) and Job(job.spec).identify().sha256 == last[0].sha256:
                return Completed(name=SKIPPED, message="The file is unchanged, and has been withdrawn or corrected.")
    return run_in_flow([job])[0]


def with_approval(job: Callable[[], Job], gate: Callable[[], Run | State[Any]]) -> State[Any]:
    """Gate one wave, and again if it is blocked and a reviewer accepts it. Return the state for the flow to end in.

    `gate` returns a state of its own if it finds nothing to do.
    """
    try:
        return confidential(_with_approval)(job, gate)
    except SurvdiagError as error:
        return stopped(error)


def _with_approval(job: Callable[[], Job], gate: Callable[[], Run | State[Any]]) -> State[Any]:
    request, runs = Request.answered(orders := job()), []
    if request is None:
        if isinstance(run := gate(), State):
            return run
        request, runs = Request.about(orders, run), [run]
        if request is None:
            return _ending(run, runs, run)
    if why := request.settle(request.ask()):
        about = request.run.summary
        return _blocked("Blocked", f"{about.wave}: {why}. {about.headline}", about.input_sha256, runs)
    return run if isinstance(run := gate(), State) else _ending(run, [*runs, run], run)


def _ending(worst: Run, runs: Sequence[Run], result: Run | Sequence[Run]) -> State[Any]:
    message = f"{worst.record.wave}: {worst.headline}"
    if not worst.released:
        return _blocked(worst.state, message, worst.record.input_sha256, runs)
    return Completed(name=worst.state, message=printable(message), data=result)


def _blocked(state: str, message: str, sha256: str | None, runs: Sequence[Run]) -> State[Any]:
    """With the digest in it, another file that fails in the same words is another cause."""
    which = f" (SHA-256 {sha256[:12]})" if sha256 else ""
    return failed(state, printable(message) + which, ReleaseBlockedError(printable(message), runs))


@confidential
def run_in_flow(jobs: Sequence[Job]) -> list[Run]:
    runs = []
    with model_runner(jobs[0].spec.execution) as submit:
        for run in run_jobs(jobs, TASK_STEPS, submit):
            if run.released:
                show_as_asset(run.record)
            create_artifacts(run)
            get_run_logger().info("%s. Report: %s", run.state, printable(str(run.folder / "report.html")))
            runs.append(run)
    return runs
