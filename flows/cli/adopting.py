"""`survdiag adopt`."""

from survdiag.errors import counted, listed, refuse

from .console import say, say_table, showing_progress

_WOULD_HAVE = {"pass": "passed", "warn": "warned", "fail": "blocked"}
_CAUSES_SHOWN = 3


def adopt(spec: str, /, *files: str, wave_column: str | None = None, out: str | None = None) -> None:
    """Make published waves the history, all or none, and list those that the gate would have blocked.

    Args:
        spec: A spec's path, or block:NAME.
        files: The waves' files, oldest first. Each wave is named after its file.
        wave_column: The column that names each row's wave, if a file holds several.
        out: The folder of runs, if it is not the spec's.
    """
    from ...tasks.job import get_spec
    from .. import adopting

    if not files:
        raise refuse("No file is named", "Give the published waves' files, oldest first.")
    with showing_progress():
        done = adopting.adopt(get_spec(spec), files, wave_column, out)
    abouts = [run.summary for run in done.runs]
    rows = [(a.wave, a.profile and a.profile.rows, _WOULD_HAVE[a.verdict], a.units_to_check) for a in abouts]
    say_table(["wave", "rows", "would have", "to check"], rows, "No wave is new.")
    blocked = [run for run in done.runs if run.summary.verdict == "fail"]
    for run in blocked:
        causes = [reason.message for reason in run.summary.reasons if reason.severity == "fail"]
        say(f"The gate would have blocked {run.summary.wave}:")
        for cause in causes[:_CAUSES_SHOWN]:
            say(f"  {cause}")
        more = f"And {len(causes) - _CAUSES_SHOWN:,} more. " * (len(causes) > _CAUSES_SHOWN)
        say(f"  {more}Report: {run.folder / 'report.html'}")
    if done.unchanged:
        say(f"Released already, with the same records: {listed(done.unchanged)}.")
    say(f"Adopted {counted(len(done.runs), 'wave')}. The history now ends with {listed(done.order[-5:])}.")
    if blocked:
        say("If a published wave is wrong, `survdiag withdraw` takes it out of the history.")
