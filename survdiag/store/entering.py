"""A stored run as an event of the register, with the acceptances that its verdict rests on."""

from collections.abc import Collection, Sequence

from ..errors import printable
from ..gate.reviews import Decision, accepted_findings, covering, standing
from ..gate.rules import Verdict
from .events import Gated, Outcome, Subject
from .runs import StoredRun


def gated(run: StoredRun, place: int, ledger: Sequence[Decision], inherited: Collection[Subject] | None) -> Gated:
    """Describe a run. The waves that it was compared with rest on `inherited`, which is None if that is not known."""
    about = run.summary
    known = sum(d.time <= about.created for d in ledger) if about.decisions is None else about.decisions
    outcome: Outcome = "passed" if about.released else "blocked" if about.status == "assessed" else about.status
    return Gated(
        event="adopted" if about.adopted else "gated",
        wave=about.wave,
        run=about.run,
        place=place,
        outcome=outcome,
        assessed=about.profile is not None,
        created=about.created,
        file=printable(about.inputs[0].name) if about.inputs else "",
        sha256=about.input_sha256 or "",
        source=source_of(about.spec["data"]["path"]),
        records_sha256=about.records_sha256,
        settings_sha256=about.settings_sha256,
        decisions=known,
        rests_on=_rests_on(run, ledger[:known], inherited) if outcome == "passed" and not about.adopted else (),
    )


def source_of(path: str | Sequence[str]) -> str:
    return printable(path if isinstance(path, str) else " ".join(path))


def _rests_on(
    run: StoredRun, decisions: Sequence[Decision], inherited: Collection[Subject] | None
) -> tuple[Subject, ...]:
    """Return the acceptances of what would have blocked the run.

    A value that an earlier wave was released with surprises nobody the second time, so those acceptances count too.
    """
    about = run.summary
    harmless = {name for name, (_, finding) in about.whole_findings.items() if finding.severity != Verdict.FAIL}
    whole = accepted_findings(decisions, about.wave, [file.sha256 for file in about.inputs])
    found = [decision.subject for decision in whole if decision.finding not in harmless]
    if units := [decision for held in standing(decisions).values() for decision in held if decision.finding is None]:
        blamed = run.blamed.reindex(columns=["unit_id", "driver", "severity"])
        blocking = blamed[blamed["severity"] == Verdict.FAIL]
        values = set(zip(blocking["unit_id"], blocking["driver"], strict=True))
        values |= {(unit, None) for unit in blocking["unit_id"]}
        found += [decision.subject for decision in units if (decision.unit_id, decision.column) in values]
        if carried := [decision for decision in units if inherited is None or decision.subject in inherited]:
            held = run.values({decision.unit_id for decision in carried})
            found += [decision.subject for decision in covering(carried, held, about.wave)]
    return tuple(dict.fromkeys(found))
