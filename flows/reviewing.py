"""Recording a reviewer's decisions on the units and findings of a stored run."""

import getpass
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

import pandas as pd

from survdiag.errors import Problem, Problems, counted, examples, listed, nearest, refuse
from survdiag.gate.reviews import VANISHED, Decision, file_values, finding_name, recorded_values, standing
from survdiag.gate.rules import Verdict
from survdiag.report.spreadsheets import Entry
from survdiag.store.ledger import Ledger
from survdiag.store.runs import LEDGER, SUMMARY, RunStore, StoredRun
from survdiag.store.summary import FindingSummary, PartSummary, Summary

from ..tasks.job import BLOCK_PREFIX, get_spec


def open_store(place: str, out: Path | None = None) -> tuple[RunStore, str | None]:
    """Find the store that a spec, a store or a run's folder stands for, and the spec's name if one is given."""
    path = Path(place)
    if (path / SUMMARY).is_file():
        return RunStore(path.absolute().parent.parent), StoredRun(path).summary.name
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
        runs = [run for run in store.runs(name) if run_id in (None, run.summary.run)]
    runs = [run for run in runs if run.summary.profile]
    if wave is not None and runs and wave not in (waves := [run.summary.wave for run in runs]):
        raise refuse(f"There is no run of the wave {wave!r}", nearest(wave, waves))
    if not runs:
        raise refuse(f"{place!r} leads to no such assessed run", "Run the gate first, and use the same --out.")
    return next(run for run in reversed(runs) if wave in (None, run.summary.wave))


def finding_entries(run: StoredRun, number: str, model: str | None) -> list[Entry]:
    """Return the subjects of one finding, by its number in the report. Those of the whole file start with F."""
    about = run.summary
    if number.upper().startswith("F"):
        owner, findings = None, about.findings
    else:
        models = {m.name: m for m in about.parts if m.findings}
        if model is None and len(models) == 1:
            model = next(iter(models))
        if model not in models:
            remedy = "Those of the whole file start with F." if about.findings else "This run has none."
            raise refuse("Name a model that has findings", nearest(model or "", models) if models else remedy)
        owner, findings = models[model], models[model].findings
    numbers = {str(finding.finding): finding for finding in findings}
    if number.upper() not in numbers:
        remedy = f"Choose from {listed(list(numbers))}." if numbers else "It has none."
        raise refuse(f"{owner.name if owner else 'The file'} has no finding {number}", remedy)
    return _subjects(run, owner, [numbers[number.upper()]])


def all_entries(run: StoredRun, *, only_open: bool) -> list[Entry]:
    """Return the subjects of every finding that warns or fails, and the units of leverage 1."""
    about = run.summary

    def chosen(findings: Sequence[FindingSummary]) -> list[FindingSummary]:
        return [f for f in findings if (f.is_open if only_open else f.severity != Verdict.PASS)]

    entries = _subjects(run, None, chosen(about.findings))
    for model in about.parts:
        entries += _subjects(run, model, chosen(model.findings))
        if model.units_file and model.flagged:
            table = run.table(model.units_file, ["unit_id", "severity", "finding"])
            entries += map(Entry, table["unit_id"][(table["severity"] == Verdict.WARN) & table["finding"].isna()])
    return entries


def _subjects(run: StoredRun, model: PartSummary | None, findings: Sequence[FindingSummary]) -> list[Entry]:
    """A finding that lists units is decided through them, and any other as a whole."""
    entries = [Entry(finding=finding_name(model.name if model else None, f.key)) for f in findings if f.key]
    numbers = [finding.finding for finding in findings if not finding.key]
    if model and model.units_file and numbers:
        table = run.table(model.units_file, ["unit_id", "finding"])
        entries += map(Entry, table["unit_id"][table["finding"].isin(numbers)])
        absent = run.vanished()
        entries += map(Entry, absent["unit_id"][(absent["model"] == model.name) & absent["finding"].isin(numbers)])
    return entries


def record(run: StoredRun, entries: Sequence[Entry], reviewer: str | None) -> list[Decision]:
    """Append the decisions to the store's ledger, all or none. Those that change nothing are left out."""
    about, values, vanished = run.summary, run.values(), set(run.vanished()["unit_id"])
    places = values.index.get_indexer(pd.Index([entry.unit_id for entry in entries], dtype="str"))
    _require_known(
        about, entries, [place >= 0 or e.unit_id in vanished for e, place in zip(entries, places.tolist(), strict=True)]
    )
    ledger, now = Ledger(run.folder.parent.parent / LEDGER), datetime.now(UTC).isoformat(timespec="seconds")
    accepted, files = standing(ledger.read(about.name)), file_values(file.sha256 for file in about.inputs)
    decisions = []
    for entry, seen in zip(entries, recorded_values(values.iloc[places]), strict=True):
        finding = entry.finding or (VANISHED if entry.unit_id in vanished else None)
        decision = Decision(
            time=now,
            reviewer=entry.reviewer or reviewer or getpass.getuser(),
            decision="accept" if entry.decision == "accept" else "reopen",
            reason=entry.reason,
            spec=about.name,
            wave=about.wave,
            run=about.run,
            unit_id=entry.unit_id,
            values=files if finding else seen,
            finding=finding,
        )
        held = [earlier.values for earlier in accepted.get(decision.subject, ())]
        if decision.values not in held if decision.decision == "accept" else held:
            decisions.append(decision)
    if decisions:
        ledger.append(decisions)
    return decisions


def _require_known(about: Summary, entries: Sequence[Entry], held: Sequence[bool]) -> None:
    problems = Problems()
    if unknown := [e.unit_id for e, known in zip(entries, held, strict=True) if not known and not e.finding]:
        cause = f"The run does not hold {counted(len(unknown), 'unit')} named"
        problems.add(Problem(cause, "Give ids exactly as the report shows them.", values=examples(unknown)))
    names = about.whole_findings
    if unknown := [entry.finding for entry in entries if entry.finding and entry.finding not in names]:
        problems.add(Problem("The run has no such finding", "Leave the column key as it is.", values=examples(unknown)))
    if silent := [entry.unit_id or entry.finding for entry in entries if not entry.reason.strip()]:
        problems.add(
            Problem("A decision has no reason", "Say why, for whoever reads the ledger.", values=examples(silent))
        )
    problems.raise_any()
