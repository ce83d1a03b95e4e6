"""Recording a reviewer's decisions on the units of a stored run."""

import getpass
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

import pandas as pd

from survdiag.errors import Problem, Problems, counted, examples, nearest, refuse
from survdiag.gate.reviews import Decision, recorded_values, standing
from survdiag.io.ledger import Ledger
from survdiag.io.store import LEDGER, SUMMARY, RunStore, StoredRun
from survdiag.report.spreadsheets import Entry

from ..tasks.job import BLOCK_PREFIX, get_spec


def open_store(place: str, out: Path | None = None) -> tuple[RunStore, str | None]:
    """Find the store that a spec, a store or a run's folder stands for, and the spec's name if one is given."""
    path = Path(place)
    if (path / SUMMARY).is_file():
        return RunStore(path.absolute().parent.parent), StoredRun(path).summary["name"]
    if path.is_dir():
        return RunStore(path), None
    if not path.is_file() and not place.startswith(BLOCK_PREFIX):
        raise refuse(f"{place!r} does not exist", "Give a spec, the folder of a run, or a folder of runs.")
    spec = get_spec(place)
    return RunStore(out or Path(spec.output.dir)), spec.name


def find_run(place: str, out: Path | None = None, wave: str | None = None, run_id: str | None = None) -> StoredRun:
    """Return the run in that folder, or else the latest assessed run of a spec or a store."""
    if (Path(place) / SUMMARY).is_file() and run_id is None:
        runs = [StoredRun(Path(place).absolute())]
    else:
        store, name = open_store(place, out)
        runs = [run for run in store.runs(name) if run_id in (None, run.summary["run"])]
    runs = [run for run in runs if run.summary["profile"]]
    if wave is not None and runs and wave not in (waves := [run.summary["wave"] for run in runs]):
        raise refuse(f"There is no run of the wave {wave!r}", nearest(wave, waves))
    if not runs:
        raise refuse(f"{place!r} leads to no such assessed run", "Run the gate first, and use the same --out.")
    return next(run for run in reversed(runs) if wave in (None, run.summary["wave"]))


def finding_units(run: StoredRun, finding: int, model: str | None) -> list[str]:
    """Return the units of one finding, by its number in the report."""
    models = {m["name"]: m for m in run.summary["models"] if m["findings"]}
    if model is None and len(models) == 1:
        model = next(iter(models))
    if model not in models:
        raise refuse("Name a model that has findings", nearest(model or "", models) if models else "This run has none.")
    table = run.table(models[model]["units_file"], ["unit_id", "finding"])
    if not (units := table["unit_id"][table["finding"] == finding].tolist()):
        raise refuse(f"{model} has no finding {finding}", f"Give a number from 1 to {len(models[model]['findings'])}.")
    return units


def record(run: StoredRun, entries: Sequence[Entry], reviewer: str | None) -> list[Decision]:
    """Append the decisions to the store's ledger, all or none. Those that change nothing are left out."""
    values, problems = run.values(), Problems()
    places = values.index.get_indexer(pd.Index([entry.unit_id for entry in entries], dtype="str"))
    if unknown := [entry.unit_id for entry, place in zip(entries, places, strict=True) if place < 0]:
        cause = f"The run does not hold {counted(len(unknown), 'unit')} named"
        problems.add(Problem(cause, "Give ids exactly as the report shows them.", values=examples(unknown)))
    if silent := [entry.unit_id for entry in entries if not entry.reason.strip()]:
        problems.add(
            Problem("A decision has no reason", "Say why, for whoever reads the ledger.", values=examples(silent))
        )
    problems.raise_any()
    ledger, about = Ledger(run.folder.parent.parent / LEDGER), run.summary
    accepted, now = standing(ledger.read(about["name"])), datetime.now(UTC).isoformat(timespec="seconds")
    decisions = [
        Decision(
            time=now,
            reviewer=entry.reviewer or reviewer or getpass.getuser(),
            decision="accept" if entry.decision == "accept" else "reopen",
            reason=entry.reason,
            spec=about["name"],
            wave=about["wave"],
            run=about["run"],
            unit_id=entry.unit_id,
            values=seen,
        )
        for entry, seen in zip(entries, recorded_values(values.iloc[places]), strict=True)
        if (
            seen not in [d.values for d in accepted.get(entry.unit_id, ())]
            if entry.decision == "accept"
            else entry.unit_id in accepted
        )
    ]
    if decisions:
        ledger.append(decisions)
    return decisions
