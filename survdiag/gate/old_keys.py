"""Decisions on findings whose keys predate rule names. Those keys were hashes of wording, so the run is asked."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from .causes import Cause
from .finding import WEIGHT

_SAME_WORDS = ("controls", "expectations", "limits", "reading")


def is_old(name: str) -> bool:
    return bool(re.match(r"[a-z]+-[0-9a-f]{12}( in |$)", name))


@dataclass(frozen=True)
class OldFinding:
    """A finding as its run stored it. Its `rivals` blocked that run too, and have not been accepted."""

    check: str
    summary: str
    rivals: Sequence["OldFinding"] = ()

    def covers(self, cause: Cause) -> bool:
        """The decision holds only for the same bytes, so a cause in a column that it names is what the reviewer saw."""
        lead = cause.findings[0]
        if self.summary == lead.text:
            return True
        if {self.check, lead.check} & set(_SAME_WORDS) or lead.declared or any(r.covers(cause) for r in self.rivals):
            return False
        if not cause.whole:
            return self.check in ("groups", "values", "modes") and lead.detector == "group" and self._names(lead.column)
        return self.check == lead.check == "duplicates" or any(map(self._names, cause.columns))

    def _names(self, column: str) -> bool:
        words = "weight total|weights|number of rows|every row" if column == WEIGHT else re.escape(column)
        # The columns that only say where it happened are not at fault.
        sentence = re.sub(r"^Since the wave .*?, | where \S+ is \S+|unlike other values of \S+", " ", self.summary)
        return bool(re.search(rf"(?<!\w)({words})(?!\w)", sentence))
