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
) -> None:
    """Run the gate on a schedule, and on each new file in the spec's inbox, until stopped.

    Args:
        spec: A spec's path, or block:NAME.
        cron: The schedule, such as "0 6 * * 1-5".
        timezone: The schedule's time zone. By default, UTC.
        block: A Prefect notification block, as TYPE/NAME, to tell when a release is held back.
    """
    _require_server()
    import prefect

    from ...deployments.serving import deployments
    from ...tasks.job import BLOCK_PREFIX, get_spec

    reference = spec if spec.startswith(BLOCK_PREFIX) else str(Path(spec).absolute())
    loaded = get_spec(reference)
    built = deployments(reference, loaded, cron, timezone)
    if loaded.inbox is not None:
        Path(loaded.inbox.path).mkdir(parents=True, exist_ok=True)
        say(f"Watching {loaded.inbox.path}")
    if block is not None:
        notify(block)
    prefect.serve(*built)


def notify(block: str, /) -> None:
    """Send a notification whenever a survdiag flow ends Blocked, Refused, Failed or Crashed.

    Args:
        block: A Prefect notification block, as TYPE/NAME.
    """
    _require_server()
    from ...deployments.automations import notify_on_block

    say(f"The automation {notify_on_block(block)!r} is in place.")


def _require_server() -> None:
    if not configured_url():
        remedy = "Run `prefect server start`, and set PREFECT_API_URL to http://127.0.0.1:4200/api."
        raise refuse("Schedules and automations need a Prefect server, and none is configured", remedy)
