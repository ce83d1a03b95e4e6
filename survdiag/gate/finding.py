"""What every detector yields: something odd, how surprising it is, and how to undo it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..arrays import Bools, Floats, Ints
from ..design.sample import Sample
from ..errors import counted
from .exhibits import Exhibit
from .rules import Verdict

WEIGHT = "survey weight"
SIDES = {1: "above", -1: "below"}
NO_UNITS: Ints = np.empty(0, dtype=np.intp)
_CHECKS = {
    "change": "history",
    "value": "panel",
    "value.outlier": "units",
    "value.imputation": "units",
    "group": "groups",
    "batch": "batches",
    "rows": "reading",
    "edit": "edits",
    "fact": "values",
    "fact.edit": "edits",
    "fact.edit_unchecked": "edits",
    "fact.copies": "duplicates",
    "fact.lost_cell": "history",
    "fact.new_cell": "history",
    "fact.repeated_wave": "history",
    "fact.control": "controls",
    "fact.expectation": "expectations",
    "fact.limit": "limits",
    "fact.doubt": "reading",
}


def surprise(log_chance: Any, comparisons: Any = 1) -> Any:
    """Put a chance on the one scale: a surprise of s is expected of one honest wave in 10 to the power s."""
    return -(log_chance + np.log(comparisons)) / math.log(10)


def log_chance_beyond(z: Any) -> Any:
    """Return the two-sided tail of the logistic law of variance 1. Honest changes have longer tails than the normal."""
    return math.log(2) + special.log_expit(-np.abs(z) * math.pi / math.sqrt(3))


Choice = Callable[[Sample], tuple[Ints, np.ndarray]]
"""Finds some rows in any part of a file, and gives their places there and new values. It may go to another machine."""


@dataclass(frozen=True, eq=False)
class Unlisted:
    """The rows of an edit that are too many to bring together from a file's partitions, and how to `find` them."""

    count: int
    find: Choice


@dataclass(frozen=True, eq=False)
class Edit:
    """Other `values` for some `rows` of a column, or of the weight."""

    column: str
    rows: Ints
    values: np.ndarray
    unlisted: tuple[Unlisted, ...] = ()

    @property
    def count(self) -> int:
        return len(self.rows) + sum(more.count for more in self.unlisted)

    def only(self, kept: Bools) -> "Edit":
        return replace(self, rows=self.rows[kept], values=self.values[kept])


class Undo(StrEnum):
    """How a finding is undone, in the words that introduce its harm."""

    EXPECTED = "With what was expected"
    BLANK = "With blanks in their place"
    DROP = "Without them"
    REVERSE = "With that undone"
    REPAIR = "With the repair"
    BRING_BACK = "Had they stayed"
    LAST_WAVE = "Back at the last wave"
    UNKNOWN = "Put right"


@dataclass(frozen=True, eq=False, kw_only=True)
class Finding:
    """`sentence` holds no unit's data. `batch`, `units`, `edit` and `details` are confidential.

    Attributes:
        rule: The detector and what it compared, as in "change.blank_share". These names are stored.
        surprise: See `surprise`. That of a fact is infinite.
        clause: In place of a sentence, what follows the count of its units, as in "with pay far above the rest".
        column: The column at fault, `WEIGHT`, or "" for whole records.
        by, cell: The crossing and the cell of it, if it is not about the whole file.
        level: Whatever else tells it from other findings of its rule, such as a code.
        undo: None for a doubt, which may be no fault at all.
        edit: What undoes it. For `BRING_BACK` it is what happened, as an edit of the last wave.
        units: The rows of the units that it blames, or for `absent` units their rows in the last wave.
        details: For each of those, what is wrong with it, unless its observed and expected values say so.
        slips: The known mistakes that would account for it: one for all, or one for each unit.
        declared: The severity that the spec sets, for one of its own demands.
        may_be_meant: Whether an honest file could look just so. Its harm then decides only whether it warns.
    """

    rule: str
    surprise: float = math.inf
    sentence: str = ""
    clause: str = ""
    column: str = ""
    by: str = ""
    cell: str = ""
    level: str = ""
    batch: str = ""
    undo: Undo | None = None
    edit: Edit | None = None
    units: Ints = field(default_factory=lambda: NO_UNITS)
    absent: bool = False
    details: tuple[str, ...] = ()
    slips: tuple[str, ...] = ()
    declared: Verdict | None = None
    may_be_meant: bool = False
    exhibit: Exhibit | None = None

    @property
    def detector(self) -> str:
        return self.rule.partition(".")[0]

    @property
    def check(self) -> str:
        """The broader name under which findings are also stored."""
        return _CHECKS.get(self.rule) or _CHECKS[self.detector]

    @property
    def unlisted(self) -> int:
        """The number of units that it blames besides its `units`. Only a large file in partitions has any."""
        return self.edit.count - len(self.edit.rows) if self.edit and self.blames_units else 0

    @property
    def blames_units(self) -> bool:
        return len(self.units) > 0 or bool(self.clause)

    @property
    def count(self) -> int:
        return len(self.units) + self.unlisted

    @property
    def text(self) -> str:
        return f"{counted(self.count, 'unit')} {self.clause}." if self.clause else self.sentence

    @property
    def identity(self) -> tuple[str, ...]:
        return self.rule, self.column, self.level, self.by, self.cell

    @property
    def expected(self) -> Floats:
        """What each of its units should have held, where that is a number."""
        known = self.edit is not None and self.undo in (Undo.EXPECTED, Undo.REVERSE, Undo.REPAIR)
        if known and self.edit and self.edit.values.dtype.kind == "f" and len(self.edit.rows) == len(self.units):
            return self.edit.values
        return np.full(len(self.units), np.nan)

    def only(self, kept: Bools) -> "Finding":
        """Keep some of its units."""
        places = np.flatnonzero(kept).tolist()
        return replace(
            self,
            units=self.units[kept],
            edit=self.edit and self.edit.only(kept),
            details=self.details and tuple(self.details[place] for place in places),
            slips=self.slips if len(self.slips) < 2 else tuple(self.slips[place] for place in places),
        )


def joined(findings: Sequence[Finding]) -> Finding:
    """Make one finding of several of one rule and column. It is as surprising as the least of them."""
    first, edits = findings[0], [finding.edit for finding in findings if finding.edit]
    rows, values = (np.concatenate([getattr(edit, name) for edit in edits]) for name in ("rows", "values"))
    return replace(
        first,
        surprise=min(finding.surprise for finding in findings),
        edit=Edit(edits[0].column, rows, values, tuple(more for edit in edits for more in edit.unlisted)),
        units=np.concatenate([finding.units for finding in findings]),
        details=tuple(detail for finding in findings for detail in finding.details),
        slips=tuple(slip for finding in findings for slip in finding.slips[: len(finding.units)]),
    )


class Memo(NamedTuple):
    """A number that a detector leaves for later waves, with the count of units behind it."""

    key: tuple[str, ...]
    value: float
    n: float = 0.0
