"""Finding the store and the run that a command's argument stands for."""

from collections.abc import Sequence
from pathlib import Path

from survdiag.errors import listed, nearest, refuse
from survdiag.gate.reviews import withdrawn
from survdiag.store.ledger import Ledger
from survdiag.store.places import is_remote, place, reaching
from survdiag.store.runs import LEDGER, SUMMARY, RunStore, StoredRun

from ..tasks.job import BLOCK_PREFIX, get_spec


def run_at(where: str) -> StoredRun | None:
    folder = place(where).absolute()
    with reaching(folder):
        return StoredRun(folder) if (folder / SUMMARY).is_file() else None


def open_store(where: str, out: str | Path | None = None) -> tuple[RunStore, str | None]:
    """Find the store that a spec, a store or a run's folder stands for, and the spec's name if one is given."""
    if run := run_at(where):
        return RunStore(run.folder.parent.parent), run.summary.name
    if is_remote(path := place(where)) or path.is_dir():
        return RunStore(path), None
    if not path.is_file() and not where.startswith(BLOCK_PREFIX):
        raise refuse(f"{where!r} does not exist", "Give a spec, the folder of a run, or a folder of runs.")
    spec = get_spec(where)
    return RunStore(place(out or spec.output.dir)), spec.name


def assessed_runs(where: str, out: str | Path | None, wave: str | None, run_id: str | None = None) -> list[StoredRun]:
    """Return the run in that folder, or else the assessed runs of a spec or a store, oldest first."""
    if run_id is None and (run := run_at(where)):
        runs = [run]
    else:
        store, name = open_store(where, out)
        runs = [run for run in store.runs(name) if run_id in (None, run.summary.run)]
    runs = [run for run in runs if run.summary.profile]
    if wave is not None and runs and wave not in (waves := [run.summary.wave for run in runs]):
        raise refuse(f"There is no run of the wave {wave!r}", nearest(wave, waves))
    if not runs:
        raise refuse(f"{where!r} leads to no such assessed run", "Run the gate first, and use the same --out.")
    return [run for run in runs if wave in (None, run.summary.wave)]


def awaiting_review(runs: Sequence[StoredRun]) -> StoredRun:
    """Choose the run that an acceptance is meant for: the one blocked wave's, or else the latest. Never guess."""
    decisions = Ledger(runs[-1].folder.parent.parent / LEDGER).read()
    latest = {(run.summary.name, run.summary.wave): run for run in runs}
    meant = [
        run
        for (name, _), run in latest.items()
        if not run.summary.released or (run is runs[-1] and run.summary.verdict == "warn")
        if run.content not in withdrawn(decision for decision in decisions if decision.spec == name)
    ]
    if len(meant) > 1:
        waves = list(dict.fromkeys(repr(run.summary.wave) for run in meant))
        if len(waves) < len(meant):
            raise refuse("Several specs in this store have open findings", "Name the spec, or the run's folder.")
        raise refuse(f"The waves {listed(waves)} all have open findings", "Name one with --wave, or its run's folder.")
    return meant[0] if meant else runs[-1]
