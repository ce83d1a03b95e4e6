"""Removing the old runs that neither the ledger nor any later verdict needs."""

from collections.abc import Callable, Hashable, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from ..gate.reviews import Decision, withdrawn
from .places import reaching, remove
from .runs import ABANDONED_SECONDS, OWNER, SUMMARY, RunStore, StoredRun, run_id_at


def superfluous(runs: Sequence[StoredRun], decisions: Sequence[Decision], days: float) -> list[StoredRun]:
    """Choose among one spec's runs. Without those chosen, every history, status and decision is as it was."""
    gone = withdrawn(decisions)
    assessed = [run for run in runs if run.summary.profile]
    released = [run for run in runs if run.summary.released]
    contents = {run.content for run in released}
    needed = {
        *(decision.run for decision in decisions),
        # First runs give waves their order.
        *_ends([run for run in assessed if run.content not in gone], lambda run: run.summary.wave),
        *_ends([run for run in assessed if run.content in gone], lambda run: run.content),
        *_ends(released, lambda run: run.content),
        # A later refusal or block of released bytes must go on overruling their release.
        *_last([run for run in runs if run.content in contents], lambda run: run.content),
        *_last(runs, lambda run: (run.summary.wave, *(file.name for file in run.summary.inputs[:1]))),
    }
    recent = run_id_at(datetime.now(UTC) - timedelta(days=days))
    return [run for run in runs if run.summary.run < recent and run.summary.run not in needed]


def _last(runs: Sequence[StoredRun], key: Callable[[StoredRun], Hashable]) -> set[str]:
    return set({key(run): run.summary.run for run in runs}.values())


def _ends(runs: Sequence[StoredRun], key: Callable[[StoredRun], Hashable]) -> set[str]:
    return _last(runs, key) | _last(runs[::-1], key)


def abandoned(store: RunStore) -> list[Path]:
    """Return the folders of runs that were killed long ago, on their way into object storage or out of the store."""
    whole, recent = set(store.folders()), run_id_at(datetime.now(UTC) - timedelta(seconds=ABANDONED_SECONDS))
    return [folder for folder in store.folders(OWNER) if folder not in whole and folder.name < recent]


def delete(folder: Path) -> None:
    """The summary goes first, so that nobody finds half a run."""
    with reaching(folder):
        (folder / SUMMARY).unlink(missing_ok=True)
        remove(folder)
