"""One page for whoever signs the release. It holds no unit's id or values."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from ..errors import counted, listed
from ..store.summary import Basis, Summary
from .content import RunContent
from .headlines import headlines
from .pages import render
from .wording import advice, describe_partitions, first_sentence

# These keep it to one sheet.
_MOST_HEADLINES, _FEWEST_HEADLINES, _MOST_REASONS, _MOST_ACCEPTANCES = 14, 4, 4, 4
_MOST_FINDINGS, _NAMES_SHOWN = 2, 6


class Acceptance(NamedTuple):
    reviewer: str
    day: str
    what: str


def render_release_summary(content: RunContent) -> str:
    summary, accepted = content.summary, _acceptances(content)
    files = len(summary.inputs[1:]) + len(summary.other_inputs)
    room = _MOST_HEADLINES - 2 * (len(summary.reasons[:_MOST_REASONS]) + len(accepted[:_MOST_ACCEPTANCES]) + files)
    return render(
        "release_summary.html",
        summary=summary,
        advice=advice(summary),
        headlines=headlines(content, max(room, _FEWEST_HEADLINES)),
        checked=list(_checked(summary, summary.basis)) if summary.basis else [],
        unchecked=list(_not_checked(summary, summary.basis)) if summary.basis else [],
        accepted=accepted,
        excused=content.excused,
        most={"reasons": _MOST_REASONS, "accepted": _MOST_ACCEPTANCES},
    )


def _checked(summary: Summary, basis: Basis) -> Iterator[str]:
    parts = ((summary.estimates, "table"), (summary.models, "model"))
    assessed = [(sum(part.status == "assessed" for part in own), noun) for own, noun in parts]
    yield (
        f"{basis.rows_assessed:,} of {counted(basis.rows_read, 'row')}, in "
        f"{listed([counted(count, noun) for count, noun in assessed if count]) or 'no table or model'}."
    )
    yield f"{counted(summary.validation.schema_checks or 0, 'check')} of the ids, the weights and the design."
    yield "Stray values, groups and batches out of line, copied records and missing-value codes."
    if basis.compared_with is not None and basis.automatic:
        earlier = f" and {basis.released_waves - 1:,} before it" * (basis.released_waves > 1)
        yield f"Each watched column against the released wave {basis.compared_with}{earlier}."
        if basis.units_linked:
            yield f"{counted(basis.ids_in_common, 'unit')} against their own past."
    own = {
        "control table": len(summary.spec.get("controls") or ()),
        "expectation": len(summary.validation.expectations),
        "edit rule": len(summary.spec.get("edits") or ()),
    }
    if demands := [counted(count, noun) for noun, count in own.items() if count]:
        yield f"The spec's own demands: {listed(demands)}."


def _not_checked(summary: Summary, basis: Basis) -> Iterator[str]:
    if basis.not_checked:
        why = "Without units linked to the last wave by id, or columns that it kept"
        if basis.compared_with is None:
            why = "With no released wave to compare with"
        elif not basis.automatic:
            why = "With the comparison of waves switched off"
        elif not any(fault.startswith("any change") for fault in basis.not_checked):
            why = "With no units linked to the last wave by id"
        yield f"{why}: {listed(basis.not_checked, 10)}."
    yield from [" ".join(describe_partitions(basis))] * bool(basis.reductions)
    if basis.unwatched:
        names = listed(basis.unwatched, _NAMES_SHOWN)
        yield f"{counted(len(basis.unwatched), 'column')} that the spec does not use: {names}."
    for file in (summary.rows.source, *summary.rows.joins) if summary.rows else ():
        if skipped := file.in_source - file.read:
            yield f"{counted(skipped, 'line')} of {file.name} that held no record: {listed(list(file.skipped))}."
    if left := basis.rows_read - basis.rows_assessed:
        yield f"{counted(left, 'row')} in no table or model: blank, of weight zero or outside every domain."
    if failed := [part.name for part in summary.parts if part.status != "assessed"]:
        yield f"{listed(failed, 3)}, which could not be estimated."
    yield "Errors no larger than honest variation. A rehearsal measures how large those can be."


def _acceptances(content: RunContent) -> list[Acceptance]:
    """A reviewer's reason is free text, and may name a unit, so it stays in the report."""
    findings: dict[tuple[str, str], list[str]] = {}
    for cause in content.causes:
        if decision := cause.decision:
            findings.setdefault((decision.reviewer, decision.time[:10]), []).append(first_sentence(cause.summary))
    units: dict[tuple[str, str], set[tuple[str, str]]] = {}
    for decision in (decision for own in content.accepted_units.values() for decision in own):
        subject = decision.unit_id, decision.column or ("leaving the file" if decision.finding else "all their values")
        units.setdefault((decision.reviewer, decision.time[:10]), set()).add(subject)
    return [
        Acceptance(*who, " ".join([*_of_findings(findings.get(who, ())), *_of_units(units.get(who, ()))]))
        for who in dict.fromkeys([*findings, *units])
    ]


def _of_findings(sentences: Sequence[str]) -> Iterator[str]:
    yield from sentences[:_MOST_FINDINGS]
    if (more := len(sentences) - _MOST_FINDINGS) > 0:
        yield f"And {counted(more, 'more finding')}."


def _of_units(subjects: Collection[tuple[str, str]]) -> Iterator[str]:
    if subjects:
        columns = Counter(sorted(column for _, column in subjects))
        detail = listed([f"{column} ({count:,})" for column, count in columns.most_common()], 4)
        yield f"{counted(len({unit for unit, _ in subjects}), 'unit')}, for {detail}."
