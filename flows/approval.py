"""Asking a reviewer, through Prefect's own form, whether a blocked wave may be released."""

import math
import re
from dataclasses import dataclass, replace
from typing import Literal

from prefect import get_client, get_run_logger, pause_flow_run, suspend_flow_run
from prefect.context import FlowRunContext
from prefect.exceptions import FlowPauseTimeout
from prefect.input import RunInput
from prefect.states import Running
from pydantic import Field

from survdiag.gate.reviews import file_values
from survdiag.report.markdown import escape, run_markdown
from survdiag.store.changing import enter_decisions
from survdiag.store.entering import gated
from survdiag.store.places import listing, reaching
from survdiag.store.runs import StoredRun

from ..schemas.spec import ApprovalSection
from ..tasks.job import Job
from ..tasks.publishing import Run
from .reviewing import all_entries, decision_on_file, decisions_on
from .server import can_be_reached_by_others
from .unattended import TIMEOUT_SECONDS

POLL_SECONDS = 5
_HOW = (
    "**Accept** records every open finding of this run as correct, and gates the file again. **Reject** leaves it "
    "blocked. Prefect stores what you type here, so name no unit. The units are in {report}."
)


class Approval(RunInput):
    decision: Literal["accept", "reject"]
    reason: str = Field(pattern=r"\S", description="Why, for whoever reads the ledger.")
    reviewer: str = Field(pattern=r"\S", description="Your name.")


@dataclass(frozen=True)
class Request:
    """A blocked run that a flow puts before a reviewer."""

    job: Job
    run: StoredRun

    @classmethod
    def about(cls, job: Job, run: Run) -> "Request | None":
        """Ask only if the spec says so, an acceptance could help, and nobody has rejected these bytes before."""
        stored, about = StoredRun(run.folder), run.record
        if job.spec.approval is None or about.released or about.status != "assessed":
            return None
        rejected = (d for d in job.register.ledger.read(about.name) if d.decision == "reject" and d.wave == about.wave)
        if file_values([about.input_sha256 or ""]) in [decision.values for decision in rejected]:
            return None
        if not can_be_reached_by_others():
            get_run_logger().warning("No approval is asked for, since no reviewer can reach a temporary server.")
            return None
        return cls(job, stored) if all_entries(stored, only_open=True) else None

    @classmethod
    def answered(cls, job: Job) -> "Request | None":
        """A suspended flow starts again from the top. Return the request that it was suspended on, if any."""
        if not (keys := pause_keys()):
            return None
        with reaching(folder := job.store.run(job.wave, "any").folder.parent):
            return next((cls(job, StoredRun(folder / name)) for name in listing(folder) if _key(name) in keys), None)

    def ask(self) -> Approval | None:
        """Wait for the answer, or return None if none comes in time.

        A deployment's run is suspended, which ends its process. Prefect can only pause any other.
        """
        context = FlowRunContext.get()
        assert context is not None
        assert context.flow_run is not None
        this = context.flow_run
        how = _HOW.format(report=escape(self.run.folder / "report.html"))
        form = Approval.with_initial_data(description=f"{run_markdown(self.run.summary)}\n{how}")
        seconds = math.ceil(3600 * (self.job.spec.approval or ApprovalSection()).timeout_hours)
        key = _key(self.run.folder.name)
        if this.deployment_id and not this.parent_task_run_id:
            return suspend_flow_run(form, timeout=seconds, key=key)
        try:
            seconds = min(seconds, math.ceil(((context.flow and context.flow.timeout_seconds) or TIMEOUT_SECONDS) / 2))
            return pause_flow_run(form, timeout=seconds, poll_interval=POLL_SECONDS, key=key)
        except FlowPauseTimeout:
            # The server would put its own failure in place of the flow's, which says why it is blocked.
            with get_client(sync_client=True) as client:
                client.set_flow_run_state(this.id, Running(), force=True)
            return None

    def settle(self, answer: Approval | None) -> str | None:
        """Put the answer in the ledger. Return why the file stays blocked, or None if it is to be gated again."""
        if answer is None:
            return "No reviewer answered in time"
        register, run = self.job.register, gated(self.run, self.run.summary.received or 0, (), ())
        if answer.decision == "reject":
            register.ledger.append([decision_on_file(run, register.spec, "reject", answer.reason, answer.reviewer)])
            return "A reviewer rejected it"
        if register.read().standing.is_overtaken(run):
            return "It was withdrawn or corrected while it waited, so nothing was accepted"
        subjects = dict.fromkeys(all_entries(self.run, only_open=True))
        entries = [replace(subject, decision="accept", reason=answer.reason) for subject in subjects]
        if decisions := decisions_on(self.run, entries, answer.reviewer)[0]:
            enter_decisions(register, decisions, lambda _: self.job.release)
        return None


def pause_keys() -> set[str]:
    """Return the keys of the suspensions from which this flow run has been resumed."""
    context = FlowRunContext.get()
    return set(context.flow_run.empirical_policy.pause_keys or ()) if context and context.flow_run else set()


def _key(run_id: str) -> str:
    return "approval-" + re.sub(r"[^a-z0-9]", "-", run_id.lower())
