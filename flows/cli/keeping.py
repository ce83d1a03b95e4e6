"""`survdiag history`, `status`, `withdraw`, `reconcile` and `prune`: the commands that look after the store."""

import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from survdiag.errors import counted, listed, refuse

from .console import BLOCKED, say, say_table
from .running import Flag, queried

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
    from survdiag.report.wording import state_name

    from ..locating import Place

    where = Place.of(out if out and place == "survdiag-runs" else place, out)
    runs, rows, lines = where.store.runs(where.name), [], []
    standings = {name: where.register(name).open().standing for name in {run.summary.name for run in runs}}
    for run in runs:
        about, standing = run.summary, standings[run.summary.name]
        release = standing.released(about.wave)
        marks = {
            "adopted": about.adopted,
            "withdrawn": about.input_sha256 in standing.wave(about.wave).withdrawn,
            "released": release is not None and release.run == about.run,
        }
        keys = {"name", "wave", "run", "created", "verdict", "status", "headline"}
        rows.append(about.model_dump(include=keys) | {"run_dir": str(run.folder)} | marks)
        state = ", ".join([state_name(about), *(mark for mark, holds in marks.items() if holds)])
        lines.append((about.name, about.wave, state, about.units_to_check, about.run))
    if as_json:
        print(json.dumps(rows))
    else:
        say_table(["spec", "wave", "verdict", "to check", "run"], lines, f"There is no run in {where.store.root}.")


def status(
    spec: str, file: str, /, *, query: str | None = None, wave: str | None = None, out: str | None = None
) -> int:
    """Say whether a file stands released. The exit status is 0 only if these very bytes do, under this spec.

    Args:
        spec: A spec's path, or block:NAME.
        file: The file, or a database.
        query: The SQL that selects the wave from a database, in place of the spec's.
        wave: Count only a release as this wave.
        out: The folder of runs, if it is not the spec's.
    """
    from survdiag.errors import InputError

    from ...tasks.job import Job
    from ..status import file_status

    job = Job(queried(spec, query), file, out, wave)
    try:
        released, why = file_status(job, only_this_wave=wave is not None)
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
        wave: Withdraw the last file to pass as this wave, or its last file if none did.
        undo: Restore a run that was withdrawn.
        by: Who decides. By default, the login name.
        out: The folder of runs, if it is not the spec's.
    """
    from ..locating import Place
    from ..reviewing import decision_on_file

    where = Place.of(place, out)
    register, run = where.to_withdraw(wave, undo=undo)
    effects = where.decide([decision_on_file(run, register.spec, "restore" if undo else "withdraw", reason, by)])
    which = f"the run {run.run} of the wave {run.wave}, and every other run of that file"
    for line in (f"{'Restored' if undo else 'Withdrew'} {which}.", *effects):
        say(line)
    say("Later waves keep their verdicts until they are gated again.")


def reconcile(spec: str, /, *, dry_run: Flag = False, keep_outdated: Flag = False, out: str | None = None) -> int:
    """Make the release folder agree with `status`, as after a kill, a failed hand-over or an edit of the spec.

    Args:
        spec: A spec's path, or block:NAME.
        dry_run: Say what disagrees, and change nothing.
        keep_outdated: Also offer the waves that passed before the spec, or one of its other files, changed.
        out: The folder of runs, if it is not the spec's.
    """
    from survdiag.store import changing

    from ..locating import NOT_HANDED_OVER, OUTDATED, Place

    where = Place.of(spec, out)
    if where.spec is None:
        raise refuse(f"{spec!r} is not a spec", "Give the spec, which names the release folder.")
    register = where.register(where.spec.name)
    release = where.release_folder(register)
    if release and keep_outdated:
        release = replace(release, is_current=None)
    elif release and where.job and (unreadable := where.job.unreadable_files):
        raise refuse(f"Cannot read {listed(unreadable)}, which the spec names", "Restore that, or add --keep-outdated.")
    done = changing.reconcile(register, release, dry_run=dry_run)
    if done.taken_in:
        say(f"The register {'lacks' if dry_run else 'has taken in'} {counted(done.taken_in, 'stored run')}.")
    for mending in done.mendings:
        action = "handed over" if mending.wanted else "taken out"
        done_so = f"The wave {mending.wave} {'would be' if dry_run else 'has been'} {action}."
        say(NOT_HANDED_OVER.format(mending.wave) if mending.wave in done.lost else done_so)
        if mending.outdated:
            say(f"{OUTDATED.format(mending.wave)} Or offer it as it is, with --keep-outdated.")
    if release is None:
        say("The spec has no release folder.")
    elif not done.lost and not (dry_run and done.mendings):
        say(f"{release.root} agrees with the register.")
    return BLOCKED if done.lost else 0


def prune(place: str, /, *, older_than: float = 90, dry_run: Flag = False, out: str | None = None) -> None:
    """Delete the old runs that neither the ledger nor the history needs.

    Args:
        place: A spec, or a folder of runs.
        older_than: The age in days from which a run may go.
        dry_run: List them, and delete nothing.
        out: The folder of runs, if it is not the spec's.
    """
    from survdiag.store.pruning import abandoned, superfluous
    from survdiag.store.runs import discard

    from ..locating import Place

    if not 0 <= older_than <= 36_500:
        raise refuse("--older-than is no number of days", "Give one from 0 to 36500.")
    where, folders, stored = Place.of(place, out), list[Path](), 0
    for register in where.registers:
        if not dry_run:
            register.open()
        runs, count = superfluous(register, older_than)
        folders, stored = [*folders, *(run.folder for run in runs)], stored + count
    for folder in [*folders, *abandoned(where.store)]:
        say(str(folder))
        if not dry_run:
            discard(folder)
    say(f"{'Would delete' if dry_run else 'Deleted'} {len(folders):,} of {counted(stored, 'run')}.")
