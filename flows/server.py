"""Reaching the configured Prefect server, or starting and cleanly stopping the embedded one."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from survdiag.errors import SurvdiagError

_ENVIRONMENT = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "GX_ANALYTICS_ENABLED": "false",
}
_STARTUP_SECONDS = 240
_SETTLE_SECONDS = 120
_EMBEDDED = set[str]()


class ServerError(SurvdiagError):
    """The Prefect server cannot be reached."""


def switch_off_telemetry() -> None:
    """Call this before Prefect is imported, which is when it reads its settings."""
    for name, value in _ENVIRONMENT.items():
        os.environ.setdefault(name, value)


def configured_url() -> str | None:
    """Return the address of the configured server, having checked that it answers."""
    switch_off_telemetry()
    from prefect.client.orchestration import get_client
    from prefect.settings import get_current_settings

    if url := get_current_settings().api.url:
        with get_client(sync_client=True) as client:
            if client.api_healthcheck() is not None:
                remedy = "Start it with `prefect server start`, or correct PREFECT_API_URL. Nothing was run."
                raise ServerError(f"The Prefect server at {url.rpartition('@')[2]} does not answer. {remedy}")
    return url


@contextmanager
def prefect_server() -> Iterator[None]:
    """Provide a server for the block. The embedded one is stopped only once it has recorded every task."""
    if configured_url():
        yield
        return
    from prefect.server.api.server import SubprocessASGIServer
    from prefect.settings import PREFECT_API_URL, temporary_settings

    print("Starting Prefect's embedded server, which can take half a minute ...", file=sys.stderr, flush=True)
    server = SubprocessASGIServer()
    server.start(timeout=_STARTUP_SECONDS)
    try:
        with temporary_settings({PREFECT_API_URL: server.api_url}):
            _EMBEDDED.add(server.api_url)
            try:
                yield
            finally:
                _EMBEDDED.discard(server.api_url)
                _drain()
    finally:
        server.stop()


def can_be_reached_by_others() -> bool:
    """Say whether the server in use outlives this process, so that a reviewer could answer through it."""
    from prefect.settings import get_current_settings

    return get_current_settings().api.url not in (None, "", *_EMBEDDED)


def _drain() -> None:
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    APILogWorker.drain_all()
    EventsWorker.drain_all()


def await_task_history(flow_run_id: Any, waves: int) -> None:
    """Wait until the server shows every task of a flow run as ended. It records them in batches, behind the run."""
    from prefect.client.orchestration import get_client
    from prefect.client.schemas.filters import FlowRunFilter, TaskRunFilter

    _drain()
    run = FlowRunFilter.model_validate({"id": {"any_": [flow_run_id]}})
    going = TaskRunFilter.model_validate({"state": {"type": {"any_": ["PENDING", "RUNNING", "SCHEDULED"]}}})
    last = TaskRunFilter.model_validate({"name": {"like_": "artifacts-"}, "state": {"type": {"any_": ["COMPLETED"]}}})
    deadline = time.monotonic() + _SETTLE_SECONDS
    with get_client(sync_client=True) as client:
        while time.monotonic() < deadline:
            ended = len(client.read_task_runs(flow_run_filter=run, task_run_filter=last))
            if ended >= min(waves, 200) and not client.read_task_runs(
                flow_run_filter=run, task_run_filter=going, limit=1
            ):
                return
            time.sleep(0.25)
