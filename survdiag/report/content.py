"""What a run has to show, as plain data that can travel between machines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, largest
from ..diagnostics.family import Table
from ..edits.review import EditReview
from ..errors import Problem
from ..gate.assessment import Concern
from ..gate.comparison import Comparison
from ..gate.finding import Undo
from ..gate.harm import Change
from ..gate.review_list import COLUMNS, MOVES, NOTE, empty_list
from ..gate.reviews import VANISHED, Decision, standing
from ..gate.rules import ExpectationResult, Verdict
from ..gate.rulings import OPEN, Ruling
from ..store.files import File
from ..store.summary import PartSummary, Summary


@dataclass(frozen=True)
class Picture:
    caption: str
    data_uri: str


@dataclass(frozen=True)
class Stake:
    """A published figure that a cause moves, and the table or model that it belongs to."""

    part: str
    change: Change


@dataclass(frozen=True)
class BlamedUnit:
    """A unit that a cause blames. Its `row` counts from 1, and is 0 if it has left the file."""

    unit_id: str
    row: int
    fault: str
    details: Mapping[str, Sequence[tuple[str, str]]]


@dataclass(frozen=True)
class CauseView:
    """One cause, however many tables and models it bears on. Only `summary` is free of units' data.

    Attributes:
        name: Its number in the review commands, such as F1, if it is decided as a whole.
        fault: What is wrong, without its harm.
        parts: The tables and models that it counts against.
        of_the_part: Whether it lies with them, as when a model cannot be estimated, and not with a finding.
        units: The first of its `unit_count` units.
        stakes: The figures that it moves, the one that decides first.
        undo: How it was undone to measure them, and whether `together` with others like it.
        past: The first of those figures beside its values in the released waves.
        decision: Its acceptance as a whole. Those of its units are in the run's ledger.
        arguments: What `survdiag review accept` takes to accept it, if one command can.
    """

    severity: Verdict
    summary: str
    fault: str
    status: str = OPEN
    name: str = ""
    batch: str = ""
    parts: Sequence[str] = ()
    units: Sequence[BlamedUnit] = ()
    unit_count: int = 0
    stakes: Sequence[Stake] = ()
    undo: Undo | None = None
    together: bool = False
    of_the_part: bool = False
    symptoms: Sequence[str] = ()
    evidence: Picture | None = None
    past: Picture | None = None
    decision: Decision | None = None
    arguments: Sequence[str] = ()

    @property
    def is_open(self) -> bool:
        return self.status == OPEN and self.severity != Verdict.PASS

    @property
    def is_of_one_unit(self) -> bool:
        return not self.name and not self.of_the_part and self.unit_count == 1

    @property
    def compared(self) -> tuple[str, str]:
        """Name the two values of a figure at stake."""
        if self.undo == Undo.BRING_BACK:
            return "last wave without", "with"
        return "as filed", "last wave" if self.undo == Undo.LAST_WAVE else "put right"


@dataclass(frozen=True)
class Headline:
    """A figure for a whole domain, beside the last released wave's. One that is `withheld` could give a unit away."""

    part: str
    name: str
    estimate: float
    std_error: float
    previous: float
    is_share: bool = False
    withheld: bool = False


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
    """A table's lines as the report shows them, how `notable` each is, and the whole table as files, by suffix."""

    shown: pd.DataFrame
    marks: Sequence[str]
    notable: Floats
    files: Mapping[str, bytes]

    def cut_to(self, count: int) -> "CellsView":
        kept = np.sort(largest(self.notable, count))
        return CellsView(self.shown.iloc[kept], [self.marks[line] for line in kept], self.notable[kept], self.files)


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
        flags: For each row that some diagnostic flags, counted from 1, which do: by family and statistic.
        reductions: For a file in partitions, a sentence for each step that saw only some rows, or did not run.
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
    headlines: Sequence[Headline] = ()
    flags: pd.DataFrame | None = None
    reductions: Sequence[str] = ()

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
    causes: Sequence[CauseView] = ()
    edits: EditReview | None = None
    ledger: Sequence[Decision] = ()

    @property
    def excused(self) -> int:
        """Count the causes that would block, had nobody accepted them."""
        return sum(cause.status != OPEN and cause.severity == Verdict.FAIL for cause in self.causes)

    @cached_property
    def accepted_units(self) -> dict[str, list[Decision]]:
        """The latest acceptance that stands for each listed value that is accepted, by unit."""
        done = self.lists[self.lists["status"] != OPEN]
        columns, found = done.groupby("unit_id")["driver"].agg(set), dict[str, list[Decision]]()
        for decision in (own[-1] for own in standing(self.ledger).values()):
            bears = decision.finding is None or (decision.finding, decision.wave) == (VANISHED, self.summary.wave)
            if bears and decision.unit_id in columns and decision.column in (None, *columns[decision.unit_id]):
                found.setdefault(decision.unit_id, []).append(decision)
        return found

    @cached_property
    def lists(self) -> pd.DataFrame:
        """Every part's review list, one after another, and then that of the edit rules."""
        return pd.concat([self._lists, self.edits.lines], ignore_index=True) if self.edits else self._lists

    @cached_property
    def _lists(self) -> pd.DataFrame:
        lists = [model.flagged.assign(model=model.name) for model in self.models if len(model.flagged)]
        table = pd.concat(lists or [empty_list().assign(model="")], ignore_index=True)
        table[MOVES] = table[MOVES].mask(table[MOVES] == "", table["model"])
        return table[["model", *COLUMNS]]

    @cached_property
    def flagged_by(self) -> dict[int, dict[str, list[str]]]:
        """For each listed row that a model has diagnosed, the statistics that flag it, by family."""
        shown = [model.flagged["row"].to_numpy()[: len(model.details)] for model in self.models]
        rows = np.unique(np.concatenate([[unit.row for cause in self.causes for unit in cause.units], *shown]))
        rows = rows.astype(np.intp)  # Among floats, each look-up below would sort all of a model's rows.
        found: dict[int, dict[str, list[str]]] = {}
        for model in self.models:
            if model.flags is None:
                continue
            for row in rows[np.isin(rows - 1, model.rows)]:
                found.setdefault(int(row), {})
            flags = model.flags[model.flags.index.isin(rows)]
            checks, flagged_rows = flags.columns.to_numpy(), flags.index.tolist()
            for place, check in np.argwhere(flags.to_numpy()).tolist():
                family, statistic = checks[check]
                known = found.setdefault(flagged_rows[place], {}).setdefault(family, [])
                known += [statistic] * (statistic not in known)
        return found

    @cached_property
    def flagged(self) -> pd.DataFrame:
        """The run's review list. It holds a blamed value once, under its gravest reason, with all that it moves."""
        return self.edits.merged(self._flagged()) if self.edits else self._flagged()

    def _flagged(self) -> pd.DataFrame:
        table = self._lists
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
