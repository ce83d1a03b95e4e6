"""What a run has to show, as plain data that can travel between machines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from ..arrays import Ints
from ..diagnostics.family import Table
from ..errors import Problem
from ..gate.assessment import Concern
from ..gate.comparison import Comparison
from ..gate.review_list import MOVES, NOTE, empty_list
from ..gate.reviews import Decision
from ..gate.rules import ExpectationResult, Verdict
from ..gate.rulings import OPEN, Ruling
from ..store.files import File
from ..store.summary import PartSummary, Summary


@dataclass(frozen=True)
class Picture:
    caption: str
    data_uri: str


@dataclass(frozen=True)
class FindingView:
    """A finding about a batch, a column, a large group or the file. Its `detail` and `batch` are confidential."""

    number: str
    model: str | None
    severity: Verdict
    status: str
    summary: str
    detail: str
    batch: str
    moves: str
    symptoms: Sequence[str]
    picture: Picture | None
    decision: Decision | None


@dataclass(frozen=True)
class Section:
    """One family's part of the report."""

    title: str
    purpose: str
    notes: Sequence[str]
    pictures: Sequence[Picture]
    tables: Sequence[Table]


@dataclass(frozen=True)
class CellsView:
    """A table's lines as the report shows them, and the whole table as files, by suffix."""

    shown: pd.DataFrame
    marks: Sequence[str]
    note: str
    files: Mapping[str, bytes]


@dataclass(frozen=True)
class ModelResult:
    """One model's results, or one table's.

    Attributes:
        summary: Its entry in summary.json, which holds no unit's id or values.
        units: The unit table, for the store.
        details: The values and statistics of the first units on the list.
        private_error: A refusal with its rows and values, or a traceback.
        rows: The rows of the file that it assessed.
        rulings: Its word on each of the wave's causes that bears on it.
    """

    summary: PartSummary
    flagged: pd.DataFrame = field(default_factory=empty_list)
    units: File | None = None
    details: Sequence[Mapping[str, Sequence[tuple[str, str]]]] = ()
    tables: Sequence[Table] = ()
    pictures: Sequence[Picture] = ()
    sections: Sequence[Section] = ()
    private_error: str = ""
    rows: Ints = field(default_factory=lambda: np.empty(0, dtype=np.intp))
    rulings: Sequence[Ruling] = ()
    cells: CellsView | None = None

    @property
    def name(self) -> str:
        return self.summary.name

    @property
    def own_concerns(self) -> list[Concern]:
        """What counts against it apart from those causes."""
        ruled = {ruling.summary for ruling in self.rulings}
        return [(reason.severity, reason.message) for reason in self.summary.reasons if reason.message not in ruled]

    @property
    def to_check(self) -> list[str]:
        return list(self.flagged["unit_id"][self.flagged["above_cut"] & (self.flagged["status"] == OPEN)])


@dataclass(frozen=True)
class RunContent:
    """Everything in one run's report."""

    summary: Summary
    models: Sequence[ModelResult] = ()
    problems: Sequence[Problem] = ()
    expectations: Sequence[ExpectationResult] = ()
    comparison: Comparison | None = None
    variables: pd.DataFrame = field(default_factory=pd.DataFrame)
    findings: Sequence[FindingView] = ()

    @cached_property
    def lists(self) -> pd.DataFrame:
        """Every part's review list, one after another."""
        lists = [model.flagged.assign(model=model.name) for model in self.models if len(model.flagged)]
        table = pd.concat(lists or [empty_list().assign(model="")], ignore_index=True)
        table[MOVES] = table[MOVES].mask(table[MOVES] == "", table["model"])
        return table[["model", *empty_list().columns]]

    @cached_property
    def flagged(self) -> pd.DataFrame:
        """The run's review list. It holds a blamed value once, under its gravest reason, with all that it moves."""
        table = self.lists
        if len(self.models) == 1:
            return table
        level = table["severity"].map({Verdict.FAIL.value: 0, Verdict.WARN.value: 1, NOTE: 2})
        # The units of one finding share an impact, so they stay together.
        impact = -table["impact"].where(table["finding"].notna()).fillna(0)
        table = table.iloc[np.lexsort((table["rank"], impact, level, ~table["above_cut"]))]
        note, value = table["severity"] == NOTE, table["unit_id"] + "\n" + table["driver"].fillna("")
        # Without tables, each model keeps its own notes.
        subject = value.mask(
            note, table["unit_id"] if self.summary.estimates else table["unit_id"] + "\n\n" + table["model"]
        )
        table = table.assign(subject=subject)[~(note & table["unit_id"].isin(table["unit_id"][~note]))]
        moves = table.drop_duplicates(["subject", MOVES]).groupby("subject")[MOVES].agg("; ".join)
        once = table.drop_duplicates("subject").reset_index(drop=True)
        return once.assign(rank=np.arange(1, len(once) + 1), **{MOVES: once["subject"].map(moves)}).drop(
            columns="subject"
        )
