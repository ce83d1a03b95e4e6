"""Findings as the report shows them: a sentence, who accepted it, and a picture if it is more than a few units."""

from collections.abc import Sequence

from ..gate.reviews import Decision, finding_name
from ..gate.rules import Verdict
from ..gate.rulings import Ruling
from .content import FindingView
from .plots.exhibits import exhibit_picture

MOST_PICTURES = 4


def finding_views(rulings: Sequence[Ruling], decisions: Sequence[Decision], model: str | None) -> list[FindingView]:
    """Describe the findings of one model, or of the whole file. Those of a few units are left to the review list."""
    views: list[FindingView] = []
    for number, ruling in enumerate(rulings, 1):
        finding, picture = ruling.finding, None
        if finding.subject.few and finding.lists_units:
            continue
        if finding.exhibit and ruling.severity != Verdict.PASS and len(views) < MOST_PICTURES:
            picture = exhibit_picture(finding.exhibit)
        name = finding_name(model, finding.key)
        views.append(
            FindingView(
                number=str(number) if model else f"F{number}",
                model=model,
                severity=ruling.concern[0] if ruling.concern else ruling.severity,
                status=ruling.status,
                summary=ruling.concern[1] if ruling.concern else ruling.summary,
                detail=ruling.detail,
                batch=finding.subject.label if finding.check == "batches" else "",
                picture=picture,
                decision=next((decision for decision in reversed(decisions) if decision.finding == name), None),
            )
        )
    return views
