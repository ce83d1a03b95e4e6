"""`survdiag history`, `status`, `withdraw` and `prune`: the commands that look after the store."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from survdiag.errors import counted, refuse

from .console import BLOCKED, say, say_table
from .running import Flag

if TYPE_CHECKING:
    from ...tasks.job import Job


def history(
    place: str = "survdiag-runs",
    /,
    *,
    out: str | None = None,
    as_json: Annotated[Flag, Parameter(name="--json")] = False,
) -> None:
    """List the runs and their verdicts, oldest first.

    Args:
        place: A spec, or a folder of runs.
        out: The folder of runs, if it is not the spec's.
        as_json: Print a JSON list.
    """
    from survdiag.gate.reviews import withdrawn
    from survdiag.report.wording import state_name
    from survdiag.store.ledger import Ledger
    from survdiag.store.runs import LEDGER

    from ..locating import open_store

    store, name = open_store(out if out and place == "survdiag-runs" else place, out)
    runs, ledger = store.runs(name), Ledger(store.root / LEDGER)
    gone = {spec: withdrawn(ledger.read(spec)) for spec in {run.summary.name for run in runs}}
    listed = [(run.summary, str(run.folder), run.content in gone[run.summary.name]) for run in runs]
    if as_json:
        keys = {"name", "wave", "run", "created", "verdict", "status", "headline"}
        rows = [a.model_dump(include=keys) | {"run_dir": folder, "withdrawn": is_gone} for a, folder, is_gone in listed]
        print(json.dumps(rows))
        return
    lines = [
        (about.name, about.wave, state_name(about) + ", withdrawn" * is_gone, about.units_to_check, about.run)
        for about, _, is_gone in listed
    ]
    say_table(["spec", "wave", "verdict", "to check", "run"], lines, f"There is no run in {store.root}.")


def status(spec: str, file: str, /, *, wave: str | None = None, out: str | None = None) -> int:
    """Say whether a file stands released. The exit status is 0 only if these very bytes do, under this spec.

    Args:
        spec: A spec's path, or block:NAME.
        file: The file.
        wave: Count only a release as this wave.
        out: The folder of runs, if it is not the spec's.
    """
    from survdiag.errors import InputError

    from ...tasks.job import Job
    from ..standing import standing

    job = Job(spec, file, out, wave)
    try:
        released, why = standing(job, only_this_wave=wave is not None)
    except InputError as error:
        say(f"NOT RELEASED. {error}")
        return BLOCKED
    say(f"{'RELEASED' if released else 'NOT RELEASED'}. {why[0].upper()}{why[1:]}.")
    if not released and (waits := _why_waiting(job)):
        say(f"It waits in the inbox: {waits}.")
    return 0 if released else BLOCKED


def _why_waiting(job: "Job") -> str:
    from ..arrivals import Inbox

    inbox, path = job.spec.inbox, str(job.spec.data.path)
    if inbox is None or Path(path).parent != Path(inbox.path):
        return ""
    pending = (arrival for arrival in Inbox(job.spec).arrivals() if arrival.name == Path(path).name)
    return next((arrival.waits or "it is ready, and the watcher's next look will find it" for arrival in pending), "")


def withdraw(
    place: str,
    /,
    *,
    reason: str,
    wave: str | None = None,
    undo: Flag = False,
    by: str | None = None,
    out: str | None = None,
) -> None:
    """Withdraw a run, so that its file is neither released nor a baseline. The ledger records it.

    Args:
        place: A run's folder. Or a spec or a folder of runs, with --wave.
        reason: Why.
        wave: Withdraw this wave's last released run, or its last run if none was released.
        undo: Restore a run that was withdrawn.
        by: Who decides. By default, the login name.
        out: The folder of runs, if it is not the spec's.
    """
    from .. import standing
    from ..locating import assessed_runs, run_at

    if wave is None and run_at(place) is None:
        raise refuse("No run is named", "Give its folder, or add --wave.")
    runs = assessed_runs(place, out, wave)
    if len({run.summary.name for run in runs}) > 1:
        raise refuse("Several specs in this store have that wave", "Name the spec, or the run's folder.")
    run = ([run for run in runs if run.summary.released] or runs)[-1]
    recalled = standing.withdraw(run, reason, by, undo=undo)
    which = f"the run {run.summary.run} of the wave {run.summary.wave}, and every other run of that file"
    say(f"{'Restored' if undo else 'Withdrew'} {which}.{' It has left the release folder.' * recalled}")
    say("Later waves keep their verdicts until they are gated again.")


def prune(place: str, /, *, older_than: float = 90, dry_run: Flag = False, out: str | None = None) -> None:
    """Delete the old runs that neither the ledger nor the history needs.

    Args:
        place: A spec, or a folder of runs.
        older_than: The age in days from which a run may go.
        dry_run: List them, and delete nothing.
        out: The folder of runs, if it is not the spec's.
    """
    from survdiag.store.ledger import Ledger
    from survdiag.store.pruning import abandoned, delete, superfluous
    from survdiag.store.runs import LEDGER

    from ..locating import open_store

    if not 0 <= older_than <= 36_500:
        raise refuse("--older-than is no number of days", "Give one from 0 to 36500.")
    store, name = open_store(place, out)
    runs, ledger = store.runs(name), Ledger(store.root / LEDGER)
    folders = [
        run.folder
        for spec in dict.fromkeys(run.summary.name for run in runs)
        for run in superfluous([run for run in runs if run.summary.name == spec], ledger.read(spec), older_than)
    ]
    for folder in [*folders, *abandoned(store)]:
        say(str(folder))
        if not dry_run:
            delete(folder)
    say(f"{'Would delete' if dry_run else 'Deleted'} {len(folders):,} of {counted(len(runs), 'run')}.")
