"""A reviewer's decisions on the units and findings of a stored run."""

import getpass
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime

from survdiag.errors import Problem, Problems, counted, examples, listed, nearest, refuse
from survdiag.gate.finding import WEIGHT
from survdiag.gate.reviews import RUN, VANISHED, Decision, Word, file_values, finding_name, recorded_values, standing
from survdiag.gate.rules import Verdict
from survdiag.report.spreadsheets import Entry
from survdiag.store.events import Gated
from survdiag.store.ledger import Ledger
from survdiag.store.runs import LEDGER, StoredRun
from survdiag.store.summary import FindingSummary, PartSummary, Summary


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
    """Return the subjects of every finding that warns or fails, and the other units above the cut."""
    about = run.summary

    def chosen(findings: Sequence[FindingSummary]) -> list[FindingSummary]:
        return [f for f in findings if (f.is_open if only_open else f.severity != Verdict.PASS)]

    entries, blamed = _subjects(run, None, chosen(about.findings)), run.blamed
    for model in about.parts:
        entries += _subjects(run, model, chosen(model.findings))
    return entries + [Entry(unit) for unit in blamed["unit_id"][blamed["finding"].isna()]]


def _subjects(run: StoredRun, model: PartSummary | None, findings: Sequence[FindingSummary]) -> list[Entry]:
    """A finding of units is decided through them, and any other as a whole."""
    entries = [Entry(finding=finding_name(model.name if model else None, f.key)) for f in findings if f.key]
    entries += [Entry(finding=finding.part_of) for finding in findings if finding.part_of]
    numbers = [finding.finding for finding in findings if not finding.key and not finding.part_of]
    if model and numbers:
        table = run.blamed
        table = table[(table["model"] == model.name) & table["finding"].isin(numbers)]
        entries += [Entry(unit, column=_named(column)) for unit, column in table[["unit_id", "driver"]].to_numpy()]
    return entries


def _named(column: object) -> str | None:
    return column if isinstance(column, str) else None


def _by_column(run: StoredRun, entries: Sequence[Entry], columns: Sequence[str]) -> list[Entry]:
    """Accepting a unit accepts the columns that the run blames. A unit that it does not blame is accepted whole."""
    blamed = run.blamed.groupby("unit_id")["driver"].unique()
    spelt = {name: WEIGHT for name in (run.summary.spec["design"][key] for key in ("weight", "probability")) if name}
    found = []
    for entry in entries:
        if entry.column is not None and entry.column not in (*columns, WEIGHT):
            raise refuse(f"The run watches no column {entry.column!r}", nearest(entry.column, columns))
        if entry.column is None and entry.decision == "accept" and entry.unit_id in blamed.index:
            found += [replace(entry, column=_named(column)) for column in blamed[entry.unit_id]]
        else:
            found.append(replace(entry, column=spelt.get(entry.column, entry.column)))
    return list(dict.fromkeys(found))


def decisions_on(run: StoredRun, entries: Sequence[Entry], reviewer: str | None) -> tuple[list[Decision], int]:
    """Return the decisions to record, and count the entries that would change nothing."""
    about, vanished = run.summary, set(run.vanished()["unit_id"])
    values, reviewed = run.values({entry.unit_id for entry in entries}, with_context=True), list(run.values(()))
    entries = _by_column(run, entries, list(values.columns))
    recorded = dict(zip(values.index, recorded_values(values), strict=True))
    _require_known(about, entries, [entry.unit_id in recorded or entry.unit_id in vanished for entry in entries])
    ledger, now = Ledger(run.folder.parent.parent / LEDGER), datetime.now(UTC).isoformat(timespec="seconds")
    accepted, files = standing(ledger.read(about.name)), file_values(file.sha256 for file in about.inputs)
    with_acceptances = {subject[0] for subject in accepted if len(subject) < 3}
    decisions = []
    for entry in entries:
        seen = recorded.get(entry.unit_id, {})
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
            values=files if finding else {name: seen[name] for name in seen if name in (*reviewed, entry.column)},
            finding=finding,
            column=None if finding else entry.column,
        )
        held = [earlier.values for earlier in accepted.get(decision.subject, ())]
        if decision.decision == "accept":
            decisions += [decision] * (decision.values not in held)
        elif not finding and (entry.unit_id,) in accepted:
            # An acceptance of the whole unit cannot be withdrawn for one column.
            decisions.append(replace(decision, column=None))
        else:
            decisions += [decision] * bool(
                held or (decision.subject == (entry.unit_id,) and entry.unit_id in with_acceptances)
            )
    return decisions, len(entries) - len(decisions)


def decision_on_file(run: Gated, spec: str, word: Word, reason: str, reviewer: str | None) -> Decision:
    """Return the withdrawal, the restoration or the rejection of a run's file."""
    if not reason.strip():
        raise refuse("A decision has no reason", "Say why, for whoever reads the ledger.")
    return Decision(
        time=datetime.now(UTC).isoformat(timespec="seconds"),
        reviewer=reviewer or getpass.getuser(),
        decision=word,
        reason=reason,
        spec=spec,
        wave=run.wave,
        run=run.run,
        unit_id="",
        values=file_values([run.sha256]),
        finding=RUN,
    )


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


def findings_decided(run: StoredRun, decisions: Sequence[Decision]) -> list[str]:
    """Say in their own words which of a run's findings these decisions bear on."""
    about, names = run.summary, {decision.finding for decision in decisions}
    decided = {(decision.unit_id, decision.column) for decision in decisions}
    found = [(model, finding) for name, (model, finding) in about.whole_findings.items() if name in names]
    pairs = run.blamed[["unit_id", "driver"]].to_numpy()
    blamed = run.blamed.loc[[(unit, column) in decided or (unit, None) in decided for unit, column in pairs]]
    for part in about.parts:
        numbers = set(blamed["finding"][blamed["model"] == part.name].dropna())
        found += [(part.name, finding) for finding in part.findings if finding.finding in numbers and not finding.key]
    return [
        f"Finding {finding.finding}{f' of {model}' if model else ''}: {finding.summary}" for model, finding in found
    ]
