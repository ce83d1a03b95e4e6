"""`survdiag serve` and `notify`: the commands that need a Prefect server."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from survdiag.errors import refuse

from ..server import configured_url
from .console import say


def serve(
    spec: str,
    /,
    *,
    cron: str | None = None,
    timezone: str | None = None,
    block: Annotated[str | None, Parameter(name="--notify")] = None,
    limit: int = 4,
) -> None:
    """Run the gate on a schedule, and on each new file in the spec's inbox, until stopped.

    Args:
        spec: A spec's path, or block:NAME.
        cron: The schedule, such as "0 6 * * 1-5".
        timezone: The schedule's time zone. By default, UTC.
        block: A Prefect notification block, as TYPE/NAME, to tell when a release is held back.
        limit: The most runs at once. Others wait, and one place is kept for the watcher.
    """
    if limit < 1:
        raise refuse(f"--limit cannot be {limit}", "Give the most runs at once, such as 4.")
    _require_server()
    import prefect

    from survdiag.io.opening import is_url

    from ...deployments.serving import deployments
    from ...tasks.job import get_spec

    loaded = get_spec(_reference(spec))
    built = deployments(_reference(spec), loaded, cron, timezone, limit)
    if loaded.inbox is not None:
        if not is_url(loaded.inbox.path):
            Path(loaded.inbox.path).mkdir(parents=True, exist_ok=True)
        say(f"Watching {loaded.inbox.path}")
    if block is not None:
        notify(block, spec)
    prefect.serve(*built, limit=limit)


def notify(block: str, spec: str | None = None, /) -> None:
    """Send a notification when a survdiag flow does not pass, waits for approval, is stuck, or finds a wave overdue.

    Args:
        block: A Prefect notification block, as TYPE/NAME.
        spec: Also send one when nothing watches this spec's inbox any more.
    """
    _require_server()
    from ...deployments.automations import (
        notify_on_block,
        notify_when_stuck,
        notify_when_unwatched,
        notify_when_waiting,
    )
    from ...tasks.job import get_spec

    loaded = get_spec(_reference(spec)) if spec else None
    names = [notify_on_block(block), notify_when_waiting(block), notify_when_stuck(block)]
    if spec and loaded and loaded.inbox:
        names.append(notify_when_unwatched(block, _reference(spec), loaded.inbox, loaded.name))
    for name in names:
        say(f"The automation {name!r} is in place.")


def _reference(spec: str) -> str:
    from ...tasks.job import BLOCK_PREFIX

    return spec if spec.startswith(BLOCK_PREFIX) else str(Path(spec).absolute())


def _require_server() -> None:
    if not configured_url():
        remedy = "Run `prefect server start`, and set PREFECT_API_URL to http://127.0.0.1:4200/api."
        raise refuse("Schedules and automations need a Prefect server, and none is configured", remedy)
