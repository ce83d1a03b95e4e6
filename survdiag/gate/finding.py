"""The one kind of result that every check yields: a subject, its impact, and the evidence about it."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from ..arrays import Floats, Ints
from .exhibits import Exhibit
from .rules import Verdict

WEIGHT = "survey weight"


class Kind(StrEnum):
    UNIT = "unit"
    GROUP = "group"
    PSU = "psu"
    BATCH = "batch"
    COLUMN = "column"
    FILE = "file"


class Grade(StrEnum):
    """What the evidence says of a subject, from the most damning to the most reassuring."""

    CONTRADICTED = "contradicted"
    UNEXPLAINED = "unexplained"
    PLAUSIBLE = "plausible"
    CORROBORATED = "corroborated"

    @property
    def doubt(self) -> int:
        return -list(Grade).index(self)


@dataclass(frozen=True)
class Evidence:
    """A grade, and a `sentence` on why that holds no unit's data.

    Attributes:
        slip: The mistake that would account for it, if one is known.
        declared: The severity that the spec sets, for one of its own limits or expectations.
        misfit: Whether it speaks of the model more than of the units, so that they are not listed however few.
    """

    grade: Grade
    sentence: str
    slip: str = ""
    declared: Verdict | None = None
    misfit: bool = False


@dataclass(frozen=True)
class Subject:
    """What a finding is about. `words` name it without any unit's data, and the last four fields are confidential.

    Attributes:
        units: Its units, as positions in the fit.
        column: The column, or `WEIGHT`, whose values raised it.
        large: Whether it is, or is part of, a group of more than a few units.
        joint: Whether it joins the subjects of other findings, which say more of each.
        label: The name of a batch.
        absent: The ids of units of the last wave that the fit no longer holds.
        expected, causes: For each unit, the value that `column` should have had, and what is wrong with it.
    """

    kind: Kind
    words: str
    units: Ints = field(default_factory=lambda: np.empty(0, dtype=np.intp))
    column: str | None = None
    large: bool = False
    joint: bool = False
    label: str = ""
    absent: Sequence[str] = ()
    expected: Floats | None = None
    causes: Sequence[str] = ()

    @property
    def few(self) -> bool:
        return self.kind in (Kind.UNIT, Kind.GROUP) and not self.large


@dataclass(frozen=True)
class Change:
    """One estimate as the file gives it (`before`) and with the subject taken out or put right (`after`).

    `shift` is the change in standard errors. For a total that is judged `by_share`, it is in steps of that share.
    """

    name: str
    before: float
    after: float
    shift: float
    by_share: bool = False


@dataclass(frozen=True)
class Impact:
    """The exact changes in what the gate watches, largest first.

    Attributes:
        coefficient: The change in the coefficient that moves most, as the model is coded.
        n: The units behind the standard errors.
        manner: How the subject was undone, with {} for its words. It is empty for a change between waves.
    """

    changes: tuple[Change, ...]
    coefficient: Change | None = None
    n: int = 0
    manner: str = ""

    @property
    def shift(self) -> float:
        return self.changes[0].shift


@dataclass(frozen=True)
class Finding:
    """Something that a check saw. An `impact` of None could not be measured.

    Attributes:
        remeasure: Gives the impact of some of its units, once the others are accepted.
        exhibit: What to draw for a subject that is not a few units.
    """

    check: str
    subject: Subject
    evidence: Evidence
    impact: Impact | None = None
    remeasure: Callable[[Ints], Impact | None] | None = None
    exhibit: Exhibit | None = None

    @property
    def key(self) -> str:
        """A name that stays the same when the same file is gated again."""
        text = "\n".join([self.check, self.subject.words, self.subject.label])
        return f"{self.check}-{hashlib.sha256(text.encode(errors='replace')).hexdigest()[:12]}"

    @property
    def lists_units(self) -> bool:
        """Whether its units belong on the review list. A large group is blamed only if something contradicts it."""
        subject = self.subject
        blamed = (subject.few and not self.evidence.misfit) or self.evidence.grade == Grade.CONTRADICTED
        return blamed and len(subject.units) + len(subject.absent) > 0
