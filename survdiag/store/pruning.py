"""Choosing the old runs that neither the register nor the ledger needs."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

from .register import Reading, Register
from .runs import ABANDONED_SECONDS, OWNER, RunStore, StoredRun, run_id_at
from .standing import ends, lasts


def superfluous(register: Register, days: float) -> tuple[list[StoredRun], int]:
    """Choose among a spec's runs, and count them all. Without those, every history, status and decision is as it was.

    The store is listed first and the register is read last, so that a run which ends meanwhile is never chosen.
    """
    runs, entered = register.store.runs(register.spec), register.registered_runs()
    needed, recent, under_way = _needed(register.read()), _id_before(days=days), _id_before(seconds=ABANDONED_SECONDS)

    def may_go(run: StoredRun) -> bool:
        about = run.summary
        was_killed = about.received is not None and about.run < under_way
        return about.run < recent and about.run not in needed and (about.run in entered or was_killed)

    return list(filter(may_go, runs)), len(runs)


def _needed(reading: Reading) -> set[str]:
    """With these runs, a register that was lost can also be made again."""
    needed = {decision.run for decision in reading.decisions}
    for record in reading.standing.waves.values():
        assessed = [run for run in record.runs if run.assessed]
        needed |= ends(record.runs, lambda run: run.wave) | lasts(assessed, lambda run: run.wave)
        needed |= lasts(record.runs, lambda run: run.file)
        needed |= {run.run for run in record.runs if run.sha256 in record.passes}
    return needed


def abandoned(store: RunStore) -> list[Path]:
    """Return the folders of runs that were killed in partitions, or long ago on their way into or out of a store."""
    whole, under_way = set(store.folders()), _id_before(seconds=ABANDONED_SECONDS)
    halves = [folder for folder in store.folders(OWNER) if folder not in whole and folder.name < under_way]
    return [*halves, *store.abandoned_scratch()]


def _id_before(**age: float) -> str:
    return run_id_at(datetime.now(UTC) - timedelta(**age))
