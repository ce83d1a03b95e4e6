"""Decisions on findings whose keys predate rule names. Those keys were hashes of wording, so the run is asked."""

import re
from collections.abc import Sequence, Set
from dataclasses import dataclass

from .causes import Cause
from .detectors.controls import TOO_FEW
from .finding import WEIGHT, Finding

_SAME_WORDS = ("controls", "expectations", "limits", "reading")
_BLANKS = r"(Blanks|share of blanks|Missing values) in "
# What the sentence opens with, and the columns that only say where it happened, are not at fault.
_SETTING = r"^Since the wave .*?, |(?<!every row) where .+? is \S+|unlike other values of [^.]+"


def is_old(name: str) -> bool:
    return bool(re.match(r"[a-z]+-[0-9a-f]{12}( in |$)", name))


@dataclass(frozen=True)
class OldFinding:
    """A finding as its run stored it.

    Attributes:
        rivals: The findings that blocked that run too, and have not been accepted.
        open_rows: The rows of the units that blocked that run, and have not been accepted.
    """

    check: str
    summary: str
    rivals: Sequence["OldFinding"] = ()
    open_rows: Set[int] = frozenset()

    def covers(self, cause: Cause) -> bool:
        """The decision holds only for the same bytes, so a cause in a column that it names is what the reviewer saw."""
        lead = cause.findings[0]
        if self.summary == lead.text:
            return True
        if lead.rule == "fact.control" and TOO_FEW in lead.text:
            return self.check == lead.check and self.summary.startswith(f"{lead.text.partition(TOO_FEW)[0]}is ")
        if lead.check in _SAME_WORDS or lead.declared or self._is_contested(cause):
            return False
        if not cause.whole:
            return self._speaks_for_units(lead) and self._names(lead.column)
        if self.check in _SAME_WORDS:
            return False
        return self.check == lead.check == "duplicates" or any(map(self._names, cause.columns))

    def _is_contested(self, cause: Cause) -> bool:
        """One cause can hold what were several findings, and each of those needed its own decision."""
        blamed = (finding.units.tolist() for finding in cause.findings if not finding.absent)
        if self.open_rows and any(not self.open_rows.isdisjoint(rows) for rows in blamed):
            return True
        return any(rival.covers(cause) for rival in self.rivals)

    def _speaks_for_units(self, finding: Finding) -> bool:
        """Accepting a column's blanks accepts each of them, and none of its values."""
        if re.search(_BLANKS, self.summary):
            return finding.rule == "value.blank"
        return self.check in ("groups", "values", "modes") and finding.detector == "group"

    def _names(self, column: str) -> bool:
        words = "weight total|weights|number of rows|every row" if column == WEIGHT else re.escape(column)
        return bool(re.search(rf"(?<!\w)({words})(?!\w)", re.sub(_SETTING, " ", self.summary)))
