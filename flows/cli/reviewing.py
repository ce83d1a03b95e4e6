"""`survdiag review` and `expect`: the commands that work on one stored run."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import App, Parameter

from survdiag.errors import counted, refuse

from .console import say, say_table, write_new
from .running import Flag

if TYPE_CHECKING:
    from survdiag.report.spreadsheets import Entry
    from survdiag.store.runs import StoredRun

    from ..locating import Place

_FINDINGS_SHOWN = 20

review = App(name="review", help="Record that units or findings are right as they stand, or reopen them.")


def _decide(decision: str) -> None:
    def command(
        place: str,
        /,
        *units: str,
        reason: str,
        column: str | None = None,
        finding: str | None = None,
        everything: Annotated[Flag, Parameter(name="--all")] = False,
        model: str | None = None,
        by: str | None = None,
        wave: str | None = None,
        out: str | None = None,
    ) -> None:
        """
        Args:
            place: A run's folder. Or a spec or a folder of runs, for its one blocked wave or else its latest run.
            units: Unit ids.
            reason: Why.
            column: The units' column. By default, those that the run blames them for.
            finding: The finding with this number, such as 2, or F1 for one about the whole file.
            everything: Every finding of the run, those about the whole file too.
            model: The finding's model, if several have findings.
            by: Who decides. By default, the login name.
            wave: Use the latest run of this wave.
            out: The folder of runs, if it is not the spec's.
        """
        from survdiag.report.spreadsheets import Entry

        from ..locating import Place
        from ..reviewing import all_entries, finding_entries

        if not (units or finding or everything):
            raise refuse("No unit is named", "Give unit ids, --finding with its number, or --all.")
        if column is not None and not units:
            raise refuse("--column goes with unit ids", "Name the units, or leave it out.")
        where, subjects = Place.of(place, out), [Entry(unit, column=column) for unit in units]
        run = where.awaiting_review(wave) if decision == "accept" else where.latest(wave)
        if finding is not None:
            subjects += finding_entries(run, finding, model)
        if everything:
            subjects += all_entries(run, only_open=decision == "accept")
        entries = [replace(subject, decision=decision, reason=reason) for subject in dict.fromkeys(subjects)]
        _record(where, run, entries, by)

    purposes = {
        "accept": "Accept units or findings as correct.",
        "reopen": "Withdraw an acceptance.",
    }
    command.__doc__ = f"{purposes[decision]}\n{command.__doc__}"
    review.command(command, name=decision)


_decide("accept")
_decide("reopen")


def _record(where: "Place", run: "StoredRun", entries: Sequence["Entry"], by: str | None) -> None:
    from ..reviewing import decisions_on, findings_decided

    recorded, unchanged = decisions_on(run, entries, by)
    effects = where.decide(recorded)
    same = f" {unchanged:,} would have changed nothing." if unchanged else ""
    units, others = len({d.unit_id for d in recorded} - {""}), sum(not decision.unit_id for decision in recorded)
    say(f"Recorded {counted(len(recorded), 'decision')}.{same}")
    subjects = f"{counted(units, 'unit')} and {counted(others, 'other finding')}"
    say(f"That is on {subjects} of the wave {run.summary.wave}, in the run {run.summary.run}.")
    for line in (findings := findings_decided(run, recorded))[:_FINDINGS_SHOWN]:
        say(line)
    if len(findings) > _FINDINGS_SHOWN:
        say(f"And {len(findings) - _FINDINGS_SHOWN:,} more.")
    for line in effects:
        say(line)
    say("Run the gate again for a new verdict.")


@review.command(name="import")
def import_workbook(
    workbook: Path, place: str | None = None, /, *, by: str | None = None, out: str | None = None
) -> None:
    """Record the decisions filled into a run's flagged_units.xlsx.

    Args:
        workbook: The filled-in workbook.
        place: The spec or the folder of runs, if the workbook has left its run's folder.
        by: Who decides, where the workbook names nobody. By default, the login name.
        out: The folder of runs, if it is not the spec's.
    """
    from survdiag.report.spreadsheets import read_decisions

    from ..locating import Place

    run_id, entries = read_decisions(workbook)
    if not entries:
        raise refuse(f"{workbook.name!r} holds no decision", "Fill in the decision column, and save it.")
    where = Place.of(place or out or str(workbook.parent), out)
    _record(where, where.run_with_id(run_id), entries, by)


@review.command(name="list")
def list_decisions(place: str, /, *, out: str | None = None) -> None:
    """List the decisions recorded so far.

    Args:
        place: A spec, or a folder of runs.
        out: The folder of runs, if it is not the spec's.
    """
    from survdiag.store.ledger import Ledger
    from survdiag.store.runs import LEDGER

    from ..locating import Place

    where = Place.of(place, out)
    rows = [
        (d.time[:16], d.reviewer, d.decision, d.unit_id or d.finding, d.column or "", d.wave, d.reason)
        for d in Ledger(where.store.root / LEDGER).read(where.name)
    ]
    say_table(
        ["time (UTC)", "by", "decision", "unit or finding", "column", "wave", "reason"],
        rows,
        "No decision has been recorded.",
    )


def expect(place: str, suite: Path, /, *, wave: str | None = None, out: str | None = None) -> None:
    """Draft a Great Expectations suite from a wave that the gate let through.

    Args:
        place: A run's folder. Or a spec or a folder of runs, for its latest run.
        suite: The JSON file to create.
        wave: Use the latest run of this wave.
        out: The folder of runs, if it is not the spec's.
    """
    from survdiag.store.runs import VALUES

    from ...schemas.suites import draft_suite
    from ..locating import Place

    run = Place.of(place, out).latest(wave)
    if not run.summary.released:
        raise refuse(f"The wave {run.summary.wave!r} was blocked", "Draft from one that passed, with --wave.")
    assert run.summary.profile is not None
    values = (block.iloc[:, 1:] for block in run.blocks(VALUES))
    drafted = draft_suite(run.summary.name, values, run.summary.profile.levels)
    write_new(suite, json.dumps(drafted, indent=2).encode())
    say(f"Wrote {counted(len(drafted['expectations']), 'expectation')} to {suite}.")
    say("Edit them, then set suite under [expectations] in the spec.")
