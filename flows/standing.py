"""Whether a file stands released, and withdrawing one that should not."""

import getpass
from collections.abc import Sequence
from datetime import UTC, datetime

from survdiag.errors import refuse
from survdiag.gate.reviews import RUN, Decision, file_values, withdrawn
from survdiag.report.wording import state_name
from survdiag.store.ledger import Ledger
from survdiag.store.places import place
from survdiag.store.release import ReleaseFolder
from survdiag.store.runs import LEDGER, StoredRun

from ..tasks.job import Job


def standing(job: Job, *, only_this_wave: bool) -> tuple[bool, str]:
    """Say whether the job's file stands released, and why. Its name counts only if it was gated under that name."""
    runs, sha256 = job.store.runs(job.spec.name), job.fetch().sha256
    latest = {run.summary.wave: run for run in runs if run.summary.input_sha256 == sha256}
    if only_this_wave or job.wave in latest:
        latest = {wave: run for wave, run in latest.items() if wave == job.wave}
    if not latest:
        return False, "these bytes have not been gated under this spec"
    objections = [(_objection(job, run, runs), run.summary) for run in latest.values()]
    objection, about = min(reversed(objections), key=lambda pair: bool(pair[0]))
    ending = f"the run {about.run} of the wave {about.wave} ended {state_name(about)}"
    return not objection, ending + (f", but {objection}" if objection and about.released else "")


def _objection(job: Job, run: StoredRun, runs: Sequence[StoredRun]) -> str:
    about, decisions, gone = run.summary, job.decisions, withdrawn(job.decisions)
    known = sum(d.time <= about.created for d in decisions) if about.decisions is None else about.decisions
    if not about.released:
        return "it did not pass"
    if run.content in gone:
        return "it was withdrawn"
    if about.settings_sha256 != job.settings_with(decisions[:known]):
        return "the spec, one of its other files or the ledger has changed since. Run the gate again"
    if any(decision.decision == "reopen" for decision in decisions[known:]):
        return "an acceptance has been reopened since. Run the gate again"
    later = (other for other in runs if other.summary.wave == about.wave and other.summary.run > about.run)
    if any(other.summary.released and other.content not in gone for other in later):
        return "another file has been released for that wave since"
    return ""


def withdraw(run: StoredRun, reason: str, reviewer: str | None, *, undo: bool) -> bool:
    """Record that a run's file is no part of the history, or is again. Return whether a released copy was removed."""
    about, ledger = run.summary, Ledger(run.folder.parent.parent / LEDGER)
    if not reason.strip():
        raise refuse("A decision has no reason", "Say why, for whoever reads the ledger.")
    if (run.content in withdrawn(ledger.read(about.name))) != undo:
        state = "is not withdrawn" if undo else "is withdrawn already"
        raise refuse(f"The run {about.run} of the wave {about.wave!r} {state}", "`survdiag history` lists the runs.")
    # The copy goes first: if that fails, the command can be given again.
    release = about.spec["output"].get("release")
    recalled = bool(release) and not undo and ReleaseFolder(place(release)).recall(run.content)
    decision = Decision(
        time=datetime.now(UTC).isoformat(timespec="seconds"),
        reviewer=reviewer or getpass.getuser(),
        decision="restore" if undo else "withdraw",
        reason=reason,
        spec=about.name,
        wave=about.wave,
        run=about.run,
        unit_id="",
        values=file_values([about.input_sha256 or ""]),
        finding=RUN,
    )
    ledger.append([decision])
    return recalled
