"""Whether some bytes may be published: they stand released, and under the spec as it is now."""

from survdiag.errors import listed, printable

from ..tasks.job import Job

_ENDINGS = {
    "adopted": "was adopted",
    "passed": "passed",
    "blocked": "was blocked",
    "refused": "was refused",
    "error": "failed",
}


def file_status(job: Job, *, only_this_wave: bool) -> tuple[bool, str]:
    """Say whether the job's file stands released, and why.

    Of the waves as which these bytes were gated, the latest counts. Those that had this file's name come first.
    """
    fetched, job.reading = job.identify(), job.register.open()
    standing = job.reading.standing
    runs = [run for run in standing.runs_of(fetched.sha256) if run.wave == job.wave or not only_this_wave]
    named = [run for run in runs if run.wave == job.wave or run.file == printable(fetched.name)]
    if not runs:
        return False, f"these bytes have not been gated {'as that wave' if only_this_wave else 'under this spec'}"
    wave = max(named or runs, key=lambda run: run.place).wave
    run = standing.wave(wave).files.get(fetched.sha256, runs)[-1]
    ending = f"the run {run.run} of the wave {wave} {_ENDINGS.get(run.event) or _ENDINGS[run.outcome]}"
    if objection := standing.objection(wave, fetched.sha256):
        return False, f"{ending}, but {objection}" if run.passed or standing.is_withdrawn(run) else ending
    if job.is_as_in(run):
        return True, ending
    if job.unreadable_files:
        return False, f"{ending}, but {listed(job.unreadable_files)}, which the spec names, cannot be read"
    changed = "the spec, one of its other files or the ledger has changed since"
    offered = job.release and job.release.offers(run)
    otherwise = ", or take it out of the release folder with `survdiag reconcile`" if offered else ""
    return False, f"{ending}, but {changed}. Run the gate again{otherwise}"
