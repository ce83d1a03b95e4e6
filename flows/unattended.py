"""What every survdiag flow has in common: it tells the server little, ends in time, and reports a cause once."""

import logging
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import PurePath
from typing import Any

import httpx
from prefect import Flow, State
from prefect.client.orchestration import get_client
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.sorting import FlowRunSort
from prefect.context import FlowRunContext
from prefect.runtime import flow_run
from prefect.states import Failed

from survdiag.errors import InputError, SurvdiagError, printable
from survdiag.io.opening import without_credentials

from ..tasks.confidential import original, redacted
from ..tasks.job import get_spec

TIMEOUT_SECONDS = 60 * float(os.environ.get("SURVDIAG_TIMEOUT_MINUTES") or 360)
REPEAT = "(As before) "
SKIPPED = "Skipped"
SURVEY_LABEL = "survdiag.survey"
_RUNS_SEARCHED = 50


class ConfidentialFlow(Flow[..., Any]):
    """A flow that tells the server paths without their credentials, and of anything else only its type."""

    def serialize_parameters(self, parameters: dict[str, Any]) -> dict[str, Any]:
        return {
            name: list(map(_shown, value)) if name == "files" and isinstance(value, list) else _shown(value)
            for name, value in parameters.items()
        }

    def with_options(self, **options: Any) -> "ConfidentialFlow":
        changed = super().with_options(**options)
        changed.__class__ = ConfidentialFlow
        return changed  # type: ignore[return-value]


def _shown(value: object) -> str | None:
    if isinstance(value, str | PurePath) and "\n" not in str(value):
        return without_credentials(str(value))
    return None if value is None else f"<{type(value).__name__}>"


def gate_flow(
    name: str, run_name: Callable[[dict[str, Any]], str], seconds: float = TIMEOUT_SECONDS
) -> Callable[[Callable[..., Any]], ConfidentialFlow]:
    """Make a flow that is never retried, since that would rerun a blocked gate, and whose result is not stored."""

    def named() -> str:
        with suppress(SurvdiagError):
            _label_with_survey(flow_run.parameters.get("spec"))
        with suppress(SurvdiagError):
            return printable(run_name(flow_run.parameters)) or name
        return name

    return lambda function: ConfidentialFlow(
        function, name=name, flow_run_name=named, retries=0, persist_result=False, timeout_seconds=seconds
    )


def _label_with_survey(spec: Any) -> None:
    """Notifications quote this label, since the message of a crash or a timeout is Prefect's own."""
    if spec is not None and flow_run.id:
        label: dict[str, Any] = {SURVEY_LABEL: printable(get_spec(spec).name)}
        with suppress(httpx.HTTPError), get_client(sync_client=True) as client:
            client.update_flow_run_labels(flow_run.id, label)


def failed(name: str, message: str, error: SurvdiagError) -> State[Any]:
    """Return a failed state. If the last run like this one ended so too, its message says that, and nobody is told."""
    message = message.replace(REPEAT, REPEAT.lower())
    return Failed(name=name, message=REPEAT * (_last_ending() == (name, message)) + message, data=error)


def stopped(error: SurvdiagError) -> State[Any]:
    """Return the state of a flow that could publish nothing."""
    name = "Refused" if isinstance(original(error), InputError) else "Failed"
    return failed(name, error.redacted(), redacted(error))


def _last_ending() -> tuple[str | None, str] | None:
    """Return the state of the last run of this flow with these parameters. Only the server outlives a broken spec."""
    context = FlowRunContext.get()
    if context is None or (this := context.flow_run) is None:
        return None
    ended = {"type": {"any_": ["COMPLETED", "FAILED"]}, "name": {"not_any_": [SKIPPED]}}
    scope = {"deployment_id": {"any_": [this.deployment_id]}} if this.deployment_id else {"name": {"any_": [this.name]}}
    with get_client(sync_client=True) as client:
        runs = client.read_flow_runs(
            flow_run_filter=FlowRunFilter.model_validate({"state": ended, **scope}),
            sort=FlowRunSort.END_TIME_DESC,
            limit=_RUNS_SEARCHED,
        )
    alike = (run.state for run in runs if (run.flow_id, run.parameters) == (this.flow_id, this.parameters))
    last = next(alike, None)
    return (last.name, (last.message or "").removeprefix(REPEAT)) if last else None


def _is_news(record: logging.LogRecord) -> bool:
    """A deployment's process raises its failed state's error as it exits, and Prefect logs that as unexpected."""
    error = record.exc_info[1] if record.exc_info else None
    return not (isinstance(error, SurvdiagError) and "exited with unexpected exception" in str(record.msg))


for _logger in ("prefect.engine", "prefect.flow_engine", "prefect.flow_runs"):
    logging.getLogger(_logger).addFilter(_is_news)
