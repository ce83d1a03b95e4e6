"""The release gate as a Prefect flow."""

from collections.abc import Callable, Sequence
from typing import Any

from prefect import State, get_run_logger
from prefect.states import Completed

from survdiag.errors import SurvdiagError, listed, printable

from ..tasks.confidential import confidential
from ..tasks.definitions import create_artifacts
from ..tasks.job import Job, get_spec
from ..tasks.publishing import Run
from .pipeline import run_jobs
from .runners import TASK_STEPS, model_runner
from .unattended import failed, gate_flow, stopped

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
    return gate(lambda: [Job(spec, data, out, wave)], single=True)


@gate_flow("survdiag-back-waves", _wave_names)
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
    message = printable(f"{worst.record.wave}: {worst.headline}")
    if not worst.released:
        # With the digest in it, another file that fails in the same words is another cause.
        which = f" (SHA-256 {digest[:12]})" if (digest := worst.record.input_sha256) else ""
        return failed(worst.state, message + which, ReleaseBlockedError(message, runs))
    return Completed(name=worst.state, message=message, data=worst if single else runs)


@confidential
def _run(make_jobs: Callable[[], Sequence[Job]]) -> list[Run]:
    jobs, runs = make_jobs(), []
    with model_runner(jobs[0].spec.execution) as submit:
        for run in run_jobs(jobs, TASK_STEPS, submit):
            create_artifacts(run)
            get_run_logger().info("%s. Report: %s", run.state, printable(str(run.folder / "report.html")))
            runs.append(run)
    return runs
