"""Gating each new wave that arrives in a folder.

A file is announced until the store holds a verdict on it, so a crash at any point delays a wave but never skips it.
"""

import hashlib
import time
from datetime import UTC, datetime
from pathlib import PurePath
from typing import Any
from zoneinfo import ZoneInfo

from prefect import State, get_run_logger
from prefect.events import emit_event
from prefect.states import Completed

from survdiag.errors import SurvdiagError, counted, printable, refuse
from survdiag.store.locks import is_locked, locked

from ..schemas.spec import Spec
from ..tasks.confidential import StepError, confidential
from ..tasks.job import Job, get_spec, wave_of
from ..tasks.publishing import Run
from .approval import pause_keys
from .arrivals import Arrival, Inbox
from .deadlines import missed
from .gate import run_in_flow, with_approval
from .unattended import SKIPPED, failed, gate_flow, stopped

EVENT, HEARTBEAT = "survdiag.wave.arrived", "survdiag.inbox.watched"
SPEC_LABEL = "survdiag.spec"
REPEAT_SECONDS = 120
WATCH_SECONDS = 1800


def _reference(spec: Any) -> str:
    return spec.name if isinstance(spec, Spec) else str(spec)


@gate_flow("survdiag-watch-inbox", lambda given: f"inbox of {PurePath(_reference(given['spec'])).stem}", WATCH_SECONDS)
def watch_inbox(spec: Any) -> Any:
    """Look once at the spec's inbox, and emit an event for each finished file that has not been gated.

    Args:
        spec: The path of a spec, or `block:NAME`.
    """
    logger, label = get_run_logger(), {SPEC_LABEL: _reference(spec)}
    own_id = f"survdiag.inbox.{hashlib.sha256(_reference(spec).encode(errors='replace')).hexdigest()[:12]}"
    emit_event(HEARTBEAT, resource={"prefect.resource.id": own_id, **label})
    try:
        names, waiting, overdue = confidential(lambda: look(get_spec(spec)))()
    except StepError as error:
        return stopped(error)
    for name in names:
        emit_event(EVENT, resource={"prefect.resource.id": "survdiag.inbox", **label}, payload={"file": name})
    logger.info("%s announced.", counted(len(names), "file"))
    for arrival in waiting:
        logger.warning("%s waits: %s.", printable(arrival.name), arrival.waits)
    if overdue:
        message = (
            f"No wave has come for {overdue:%Y-%m-%d %H:%M %Z}, in the inbox of {PurePath(_reference(spec)).stem}."
        )
        return failed("Overdue", message, SurvdiagError(message))
    return names


def look(spec: Spec) -> tuple[list[str], list[Arrival], datetime | None]:
    """Return the files to announce, in their order, those that wait, and the due time that was missed."""
    inbox = Inbox(spec)
    with locked(inbox.own_file("watch.lock")):
        if inbox.has_news and not inbox.settings.marker:
            time.sleep(inbox.settings.settle_seconds)
        # Who asks this after reading the store could miss a run that ends in between.
        busy, arrivals, names = is_locked(inbox.own_file("gate.lock")), inbox.arrivals(), []
        for name in (arrival.name for arrival in arrivals if not arrival.waits):
            settings, when = inbox.note(name).get("announced") or (None, 0)
            if settings != inbox.job.settings_sha256 or not (busy or time.time() - when < REPEAT_SECONDS):
                inbox.note(name)["announced"] = inbox.job.settings_sha256, time.time()
                names.append(name)
        inbox.keep_notes()
        if not inbox.job.reading.entries:
            inbox.job.register.open()
    return names, [arrival for arrival in arrivals if arrival.waits], _overdue(inbox, arrivals)


def _overdue(inbox: Inbox, arrivals: list[Arrival]) -> datetime | None:
    if inbox.settings.due is None:
        return None
    now = datetime.now(ZoneInfo(inbox.settings.timezone))
    runs = [run for run in inbox.job.reading.standing.runs() if run.sha256 and run.event != "adopted"]
    seen = [(run.wave, run.sha256, datetime.fromisoformat(run.created)) for run in runs]
    seen += [(wave_of(new.name), inbox.note(new.name)["sha256"], now) for new in arrivals if not new.waits]
    # A correction is no new wave, unless every wave comes under one name.
    one_name = len({wave for wave, _, _ in seen}) == 1
    come = list({digest if one_name else wave: moment for wave, digest, moment in reversed(seen)}.values())
    return missed(inbox.settings.due, now, come, datetime.fromtimestamp(inbox.notes["since"], UTC))


@gate_flow("survdiag-new-wave", lambda given: wave_of(given.get("file") or ""))
def gate_new_wave(spec: Any, file: str = "") -> Any:
    """Gate one file of the spec's inbox, after any that come before it. The flow ends Skipped if that has been done.

    Args:
        spec: The path of a spec, or `block:NAME`.
        file: The file's name. It cannot lead outside the inbox.
    """
    try:
        loaded = get_spec(spec)
        # Events are served in any order, and each wave is judged by those before it.
        while not pause_keys() and (earlier := _next_before(loaded, file)):
            # A subflow cannot be suspended, so a wave that may need approval waits for a run of its own.
            if loaded.approval is None:
                gate_new_wave(spec, earlier, return_state=True)
            if _next_before(loaded, file) == earlier:
                return _skipped(f"{printable(earlier)} goes first. This file will be announced again.")
    except SurvdiagError as error:
        return stopped(error)
    return with_approval(lambda: Job(loaded, str(Inbox(loaded).folder / file)), lambda: _gate_in_turn(loaded, file))


@confidential
def _next_before(spec: Spec, file: str) -> str | None:
    """Return the first wave ahead of this one that has not had its turn."""
    inbox = Inbox(spec)
    if file not in inbox.stamps:
        remedy = "Give the bare name of a file that matches its pattern."
        raise refuse("The event does not name a wave in the inbox", remedy)
    ahead = list(inbox.stamps)[: list(inbox.stamps).index(file)]
    pending = (arrival for arrival in inbox.arrivals() if arrival.name in ahead and not arrival.tried)
    return next((arrival.name for arrival in pending if not arrival.waits or spec.waves.order == "name"), None)


def _gate_in_turn(spec: Spec, file: str) -> Run | State[Any]:
    """Waves take turns, so that two events for one file cannot both find it undone."""
    with locked(Inbox(spec).own_file("gate.lock")):
        return _gate_once(Inbox(spec), file)


def _gate_once(inbox: Inbox, file: str) -> Run | State[Any]:
    if file not in inbox.stamps:
        return _skipped("The file has left the inbox.")
    job = Job(inbox.spec, str(inbox.folder / file))
    # The second look shows that the file did not change while it was read.
    if waits := inbox.why_unfinished(file) or (job.identify() and inbox.why_unfinished(file)):
        return _skipped(f"The file waits: {waits}. It will be announced again.")
    if (run := inbox.last_run(file, job.identify().sha256)) and inbox.is_done(run):
        return _skipped(f"This content has been gated, in the run {run.run}.")
    return run_in_flow([job])[0]


def _skipped(message: str) -> State[Any]:
    return Completed(name=SKIPPED, message=message)
