"""What a run has to show, as plain data that can travel between machines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..arrays import Ints
from ..diagnostics.family import Table
from ..errors import Problem
from ..gate.comparison import Comparison
from ..gate.file_inquiry import ExpectationResult
from ..gate.measures.profile import Entry
from ..gate.review_list import empty_list
from ..gate.reviews import Decision
from ..gate.rules import Verdict
from ..store.summary import ModelSummary, Summary


@dataclass(frozen=True)
class Picture:
    caption: str
    data_uri: str


@dataclass(frozen=True)
class FindingView:
    """A finding about a batch, a column, a large group or the file. The name of the `batch` is confidential."""

    number: str
    model: str | None
    severity: Verdict
    status: str
    summary: str
    batch: str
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
class ModelResult:
    """One model's results.

    Attributes:
        summary: Its entry in summary.json, which holds no unit's id or values.
        units: The unit table, as Parquet.
        details: The values and statistics of the first units on the list.
        private_error: A refusal with its rows and values, or a traceback.
        rows: The rows of the file that it assessed.
        statistics: What later waves compare of it.
    """

    summary: ModelSummary
    flagged: pd.DataFrame = field(default_factory=empty_list)
    units: bytes | None = None
    details: Sequence[Mapping[str, Sequence[tuple[str, str]]]] = ()
    tables: Sequence[Table] = ()
    pictures: Sequence[Picture] = ()
    sections: Sequence[Section] = ()
    private_error: str = ""
    findings: Sequence[FindingView] = ()
    rows: Ints = field(default_factory=lambda: np.empty(0, dtype=np.intp))
    statistics: Sequence[Entry] = ()

    @property
    def name(self) -> str:
        return self.summary.name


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

    @property
    def flagged(self) -> pd.DataFrame:
        """All models' review lists, one after another."""
        lists = [model.flagged.assign(model=model.name) for model in self.models if len(model.flagged)]
        table = pd.concat(lists or [empty_list().assign(model="")], ignore_index=True)
        return table[["model", *empty_list().columns]]
