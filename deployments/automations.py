"""The automations that tell someone when a release is held back, and when nothing happens that should."""

import json
from datetime import timedelta
from typing import Any

from prefect.automations import Automation
from prefect.blocks.core import Block
from prefect.events.actions import SendNotification
from prefect.events.schemas.automations import EventTrigger, Posture

from survdiag.errors import refuse

from ..flows.inbox import HEARTBEAT, SPEC_LABEL
from ..flows.unattended import REPEAT, SKIPPED, SURVEY_LABEL, TIMEOUT_SECONDS
from ..schemas.spec import InboxSection

# A gate that could not run has not passed either.
STATES = ("Blocked", "Refused", "Failed", "Crashed", "TimedOut", "Overdue")
GATES = ("survdiag-gate", "survdiag-new-wave", "survdiag-back-waves")
FLOWS = (*GATES, "survdiag-watch-inbox")
WAITING = ("Suspended", "Paused")
# A run that never started, or whose spec cannot be read, has only the spec's path to go by.
_SURVEY = f"{{{{ flow_run.labels['{SURVEY_LABEL}'] or flow_run.parameters['spec'] }}}}"
GRACE_SECONDS = 600
_MISSED_LOOKS = 3


def notify_on_block(block_name: str) -> str:
    """Create or update the automation that sends a notification through a block named as TYPE/NAME."""
    trigger = EventTrigger(
        expect=_events(*STATES),
        match={"prefect.resource.id": "prefect.flow-run.*", "prefect.state-message": f"!{REPEAT}*"},
        match_related=_of_flows(FLOWS),
    )
    state = "{{ event.resource['prefect.state-name'] }}"
    body = state + ". {{ event.resource['prefect.state-message'] }}\n{{ flow_run|ui_url }}"
    return _install(f"notify {block_name}", trigger, block_name, _SURVEY, state, body)


def notify_when_waiting(block_name: str) -> str:
    """Tell the reviewers that a blocked wave waits for their decision."""
    trigger = EventTrigger(
        expect=_events(*WAITING), match={"prefect.resource.id": "prefect.flow-run.*"}, match_related=_of_flows(GATES)
    )
    body = "Waiting. The wave {{ flow_run.name }} is blocked. Resume its run to accept or reject it.\n"
    return _install(
        f"approvals to {block_name}", trigger, block_name, _SURVEY, "Waiting", body + "{{ flow_run|ui_url }}"
    )


def notify_when_stuck(block_name: str) -> str:
    """Watch for a gate that outlives its timeout, as it does when its machine dies, or that nothing ever starts."""
    trigger = EventTrigger(
        after=_events("Late", "Pending", "Running"),
        expect=_events(*STATES, *WAITING, "Passed", "Warned", SKIPPED, "Cancelled"),
        match={"prefect.resource.id": "prefect.flow-run.*"},
        match_related=_of_flows(GATES),
        for_each={"prefect.resource.id"},
        posture=Posture.Proactive,
        within=timedelta(seconds=TIMEOUT_SECONDS + GRACE_SECONDS),
    )
    body = "Stuck. The run {{ flow_run.name }} has not ended, and its wave has not passed.\n{{ flow_run|ui_url }}"
    return _install(f"stuck runs to {block_name}", trigger, block_name, _SURVEY, "Stuck", body)


def notify_when_unwatched(block_name: str, reference: str, inbox: InboxSection, survey: str = "") -> str:
    """Watch the watcher. The server does that, so it works when everything else is dead."""
    trigger = EventTrigger(
        after={HEARTBEAT},
        expect={HEARTBEAT},
        match={SPEC_LABEL: reference},
        for_each={"prefect.resource.id"},
        posture=Posture.Proactive,
        within=timedelta(seconds=_MISSED_LOOKS * inbox.poll_seconds + inbox.settle_seconds + GRACE_SECONDS),
    )
    body = f"Unwatched. Nothing is looking at the inbox of {{{{ event.resource['{SPEC_LABEL}'] }}}}."
    # As a string in the template, a name cannot be taken for one of its tags.
    named = f"{{{{ {json.dumps(survey or reference, ensure_ascii=False)} }}}}"
    return _install(f"watcher of {reference} to {block_name}", trigger, block_name, named, "Unwatched", body)


def _events(*states: str) -> set[str]:
    return {f"prefect.flow-run.{state}" for state in states}


def _of_flows(names: tuple[str, ...]) -> Any:
    return {"prefect.resource.role": "flow", "prefect.resource.name": list(names)}


def _install(name: str, trigger: EventTrigger, block_name: str, survey: str, state: str, body: str) -> str:
    """Some blocks send no subject, so the body names the survey too."""
    try:
        block: Any = Block.load(block_name)
    except ValueError:
        raise refuse(f"There is no block {block_name!r}", "Give TYPE/NAME, as `prefect block ls` shows it.") from None
    if not hasattr(block, "notify"):
        raise refuse(f"The block {block_name!r} cannot send notifications", "Choose a notification block.")
    text: dict[str, Any] = {"subject": f"survdiag: {state}, {survey}", "body": f"{body}\nSurvey: {survey}"}
    action = SendNotification(block_document_id=block._block_document_id, **text)
    automation: Any = Automation(name=f"survdiag: {name}", trigger=trigger, actions=[action])
    try:
        existing: Any = Automation.read(name=automation.name)
    except ValueError:
        automation.create()
    else:
        automation.id = existing.id
        automation.update()
    return str(automation.name)
