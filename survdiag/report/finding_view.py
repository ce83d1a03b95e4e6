"""Causes as the report shows them: a sentence, who accepted it, and a picture if it is more than a few units."""

from ..gate.reviews import Acceptances
from ..gate.rules import Verdict
from ..gate.verdict import RunVerdict
from .content import FindingView
from .plots.exhibits import exhibit_picture

MOST_PICTURES = 4
_MOST_SYMPTOMS = 4


def finding_views(verdict: RunVerdict, acceptances: Acceptances) -> list[FindingView]:
    """Describe the causes that are decided as a whole, and the groups. Single units are left to the review list."""
    views, whole = list[FindingView](), 0
    for ruling, part, number in verdict.entries:
        cause = verdict.causes[ruling.cause]
        finding, picture = cause.findings[ruling.finding], None
        whole += cause.whole
        if not cause.whole and finding.exhibit is None:
            continue
        if finding.exhibit and ruling.severity != Verdict.PASS and len(views) < MOST_PICTURES:
            picture = exhibit_picture(finding.exhibit)
        views.append(
            FindingView(
                number=f"F{whole}" if cause.whole else str(number),
                model=None if cause.whole else part,
                severity=ruling.severity if ruling.concern == Verdict.PASS else ruling.concern,
                status=ruling.status,
                summary=ruling.summary,
                detail=ruling.detail,
                batch=finding.batch,
                moves=ruling.moves,
                symptoms=list(dict.fromkeys(f.text for f in cause.findings if f is not finding))[:_MOST_SYMPTOMS],
                picture=picture,
                decision=acceptances.decision_on(cause),
            )
        )
    return views
