"""Running a Prefect server in the background, and asking it what it holds."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import pytest

from prefect_survdiag.flows.server import await_task_history

BIN = Path(sys.executable).parent
SECRET = "school-zq1622"
INBOX = "[inbox]\npath = 'inbox'\npoll_seconds = 20\nsettle_seconds = 0.2\n"


def wait_for(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(httpx.TransportError):
            if result := condition():
                return result
        time.sleep(0.25)
    pytest.fail("Timed out")


@contextmanager
def background(command, environment, **options):
    process = subprocess.Popen(command, env=environment, start_new_session=True, **options)
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


class Server:
    def __init__(self, port, home):
        self.url = f"http://127.0.0.1:{port}/api"
        self.environment = os.environ | {
            "PREFECT_API_URL": self.url,
            "PREFECT_HOME": str(home),
            "PREFECT_SERVER_UI_ENABLED": "false",
            "PREFECT_RUNNER_POLL_FREQUENCY": "1",
            "PREFECT_SERVER_EVENTS_PROACTIVE_GRANULARITY": "PT1S",
            "PREFECT_SERVER_SERVICES_SCHEDULER_RECENT_DEPLOYMENTS_LOOP_SECONDS": "2",
            # By default, each change of a task's state is a transaction of its own.
            "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "200",
            "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
            "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_BATCH_SIZE": "200",
            "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_FLUSH_INTERVAL": "1",
        }

    def find(self, what, **filters):
        return self.ask("POST", f"{what}/filter", json=filters).json()

    def ask(self, method, path, **options):
        """A server whose database is busy answers 503, and expects to be asked again."""

        def answer():
            response = httpx.request(method, f"{self.url}/{path}", timeout=60, **options)
            return response.status_code != 503 and response

        return wait_for(answer).raise_for_status()

    def of_run(self, what, run_id):
        scope = (
            {"logs": {"flow_run_id": {"any_": [str(run_id)]}}}
            if what == "logs"
            else {"flow_runs": {"id": {"any_": [str(run_id)]}}}
        )
        return self.find(what, **scope)

    def events(self, name, labels):
        wanted = {"event": {"name": [name]}, "resource": {"labels": labels}}
        return self.find("events", filter=wanted)["events"]

    def everything_about(self, state):
        run_id = state.state_details.flow_run_id
        await_task_history(run_id, 1)
        return {what: self.of_run(what, run_id) for what in ("flow_runs", "task_runs", "artifacts", "logs")}
