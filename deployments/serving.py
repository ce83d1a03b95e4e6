"""The deployments that `survdiag serve` runs on one machine. prefect.yaml has the same ones for a work pool."""

import hashlib
from datetime import timedelta
from typing import Any

from prefect.client.orchestration import get_client
from prefect.events import DeploymentEventTrigger
from prefect.exceptions import ObjectNotFound
from prefect.schedules import Cron
from prefect.types.entrypoint import EntrypointType

from survdiag.errors import refuse
from survdiag.store.runs import safe_name

from ..flows.gate import release_gate
from ..flows.inbox import EVENT, SPEC_LABEL, gate_new_wave, watch_inbox
from ..schemas.spec import Spec


def deployments(reference: str, spec: Spec, cron: str | None, timezone: str | None, limit: int = 4) -> list[Any]:
    """Build the gate's deployment and, for a spec with an inbox, the watcher's and the new wave's."""
    shared: dict[str, Any] = {
        "name": _name(reference, spec),
        "parameters": {"spec": reference},
        "tags": ["survdiag"],
        "entrypoint_type": EntrypointType.MODULE_PATH,
    }
    if cron and not spec.data.path:
        raise refuse("A schedule needs a file to gate", "Set path under [data].")
    try:
        built = [release_gate.to_deployment(schedule=Cron(cron, timezone=timezone) if cron else None, **shared)]
    except ValueError:
        remedy = 'Give five fields, such as "0 6 * * 1-5", and a zone such as "Europe/Oslo".'
        raise refuse(f"The schedule {cron!r} or its time zone is not valid", remedy) from None
    if spec.inbox is not None:
        trigger = DeploymentEventTrigger(
            expect={EVENT}, match={SPEC_LABEL: reference}, parameters={"file": "{{ event.payload.file }}"}
        )
        # New waves take turns anyway. A backlog of them must not fill every place, and starve the watcher.
        built.append(gate_new_wave.to_deployment(triggers=[trigger], concurrency_limit=max(limit - 1, 1), **shared))
        built.append(watch_inbox.to_deployment(interval=timedelta(seconds=spec.inbox.poll_seconds), **shared))
    return built


def _name(reference: str, spec: Spec) -> str:
    """Name the deployments after the spec. If another survey has that name, this one's gains a digest of its path."""
    plain = safe_name(spec.name)
    own = f"{plain}-{hashlib.sha256(reference.encode(errors='replace')).hexdigest()[:8]}"
    return plain if _served_as(own) is None and _served_as(plain) in (None, reference) else own


def _served_as(name: str) -> str | None:
    with get_client(sync_client=True) as client:
        try:
            return str(client.read_deployment_by_name(f"{release_gate.name}/{name}").parameters.get("spec"))
        except ObjectNotFound:
            return None
