"""What a run has to show, as plain data that can travel between machines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ..diagnostics.family import Table
from ..errors import Problem
from ..gate.review_list import empty_list
from ..gate.rules import Verdict
from ..gate.waves import Comparison


@dataclass(frozen=True)
class ExpectationResult:
    """One release expectation. `rows` and `values` are confidential; the rest is not."""

    description: str
    met: bool
    severity: Verdict
    detail: str
    rows: tuple[int, ...] = ()
    values: tuple[str, ...] = ()


@dataclass(frozen=True)
class Picture:
    caption: str
    data_uri: str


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
    """

    summary: dict[str, Any]
    flagged: pd.DataFrame = field(default_factory=empty_list)
    units: bytes | None = None
    details: Sequence[Mapping[str, Sequence[tuple[str, str]]]] = ()
    tables: Sequence[Table] = ()
    pictures: Sequence[Picture] = ()
    sections: Sequence[Section] = ()
    private_error: str = ""

    @property
    def name(self) -> str:
        return str(self.summary["name"])


@dataclass(frozen=True)
class RunContent:
    """Everything in one run's report."""

    summary: dict[str, Any]
    models: Sequence[ModelResult] = ()
    problems: Sequence[Problem] = ()
    expectations: Sequence[ExpectationResult] = ()
    comparison: Comparison | None = None
    variables: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def flagged(self) -> pd.DataFrame:
        """All models' review lists, one after another."""
        lists = [model.flagged.assign(model=model.name) for model in self.models if len(model.flagged)]
        table = pd.concat(lists or [empty_list().assign(model="")], ignore_index=True)
        return table[["model", *empty_list().columns]]
