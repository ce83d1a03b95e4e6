"""Edit rules as the summary stores them, and as the report and the workbook show them."""

from collections.abc import Sequence

import pandas as pd

from ..edits.checking import Outcome
from ..edits.findings import EditCheck
from ..store.summary import EditSummary

_WHY_UNCHECKED = {
    Outcome.BLANK: "a value is blank",
    Outcome.BLANK_CONDITION: "its condition has a blank",
    Outcome.UNDEFINED: "the result is undefined",
}


def edit_summaries(check: EditCheck | None) -> list[EditSummary]:
    """Count each rule's records. No unit's id or values are among them."""
    return [_summary(check, place) for place in range(len(check.rules))] if check else []


def _summary(check: EditCheck, place: int) -> EditSummary:
    rule, lines = check.rules[place], check.lines.loc[[place in own for own in check.lines["rules"]]]
    unchecked = {why: check.count(place, outcome) for outcome, why in _WHY_UNCHECKED.items()}
    return EditSummary(
        name=rule.name,
        rule=rule.rule,
        where=rule.where,
        tolerance=rule.tolerance,
        severity=rule.severity,
        blanks=rule.blanks,
        linear=check.checked.linear[place],
        passed=check.count(place, Outcome.PASSED),
        failed=check.count(place, Outcome.FAILED),
        not_applicable=check.count(place, Outcome.NOT_APPLICABLE),
        not_checked={why: count for why, count in unchecked.items() if count},
        not_localised=int((lines["not_localised"] != "").sum() + check.left_out[place]),
        with_a_rival=lines["row"][lines["rival"] != ""].nunique(),
        blamed={str(name): count for name, count in lines["column"].value_counts().items()},
    )


def edit_sheet(edits: Sequence[EditSummary]) -> pd.DataFrame:
    """Lay the counts out for the workbook."""
    rows = [
        edit.model_dump(exclude={"not_checked", "blamed"})
        | {"not_checked": sum(edit.not_checked.values())}
        | {"why_not": _counts(edit.not_checked), "blamed": _counts(edit.blamed)}
        for edit in edits
    ]
    return pd.DataFrame(rows)


def _counts(counts: dict[str, int]) -> str:
    return "; ".join(f"{name}: {count:,}" for name, count in counts.items())
