"""The call that publishing makes until it hands its parts to `cause_views`."""

from ..gate.reviews import Acceptances
from ..gate.verdict import RunVerdict
from .content import CauseView


def finding_views(verdict: RunVerdict, acceptances: Acceptances) -> list[CauseView]:
    return []
