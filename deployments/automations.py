"""The automation that tells someone when a release is held back."""

from typing import Any

from prefect.automations import Automation
from prefect.blocks.core import Block
from prefect.events.actions import SendNotification
from prefect.events.schemas.automations import EventTrigger

from survdiag.errors import refuse

# A gate that could not run has not passed either.
STATES = ("Blocked", "Refused", "Failed", "Crashed")
FLOWS = ("survdiag-gate", "survdiag-new-wave", "survdiag-back-waves", "survdiag-watch-inbox")


def notify_on_block(block_name: str) -> str:
    """Create or update the automation that sends a notification through a block named as TYPE/NAME."""
    try:
        block: Any = Block.load(block_name)
    except ValueError:
        raise refuse(f"There is no block {block_name!r}", "Give TYPE/NAME, as `prefect block ls` shows it.") from None
    if not hasattr(block, "notify"):
        raise refuse(f"The block {block_name!r} cannot send notifications", "Choose a notification block.")
    trigger = EventTrigger(
        expect={f"prefect.flow-run.{state}" for state in STATES},
        match_related={"prefect.resource.role": "flow", "prefect.resource.name": list(FLOWS)},
    )
    state = "{{ event.resource['prefect.state-name'] }}"
    action = SendNotification(
        block_document_id=block._block_document_id,
        subject=f"survdiag: {state}",
        body=state + ". {{ event.resource['prefect.state-message'] }}\n{{ flow_run|ui_url }}",
    )
    automation: Any = Automation(name=f"survdiag: notify {block_name}", trigger=trigger, actions=[action])
    try:
        existing: Any = Automation.read(name=automation.name)
    except ValueError:
        automation.create()
    else:
        automation.id = existing.id
        automation.update()
    return str(automation.name)
