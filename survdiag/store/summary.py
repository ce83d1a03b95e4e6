"""The summary of a run, as summary.json holds it. docs/formats.md describes each key.

It holds no unit's id or record. A key that a later release added has a default, so older runs open unchanged.
"""

import math
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict

from ..formulas.formula import with_offset
from ..gate.comparison import Aggregates, question
from ..gate.reviews import finding_name
from ..gate.rules import Verdict
from ..io.account import RowAccount

FORMAT_VERSION = 1
HANDFUL = 10


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


Number = Annotated[float | None, BeforeValidator(_finite)]
Text = Annotated[str | None, BeforeValidator(_finite)]


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="allow")


class Reason(Record):
    severity: Verdict
    message: str


class Coefficient(Record):
    """A logistic or Poisson model adds its ratio and that ratio's interval."""

    __pydantic_extra__: dict[str, Number]

    term: str
    estimate: Number
    std_error: Number
    t: Number
    p_value: Number
    ci_lower: Number
    ci_upper: Number
    model_std_error: Number
    estimate_without: Number
    std_error_without: Number
    to_flip_sign: int | None = None
    to_flip_significance: int | None = None


class FindingSummary(Record):
    finding: int | str
    kind: str
    severity: Verdict
    status: str
    units: int
    term: Text
    estimate: Number
    estimate_without: Number
    shift: Number
    summary: str
    check: str | None = None
    evidence: str | None = None
    impact: Number = None
    key: Text = None
    rule: str | None = None
    column: Text = None
    surprise: Number = None
    part_of: Text = None

    @property
    def is_open(self) -> bool:
        return self.status == "open" and self.severity != Verdict.PASS


class OutcomeSummary(Record):
    kind: str
    message: str


class FamilySummary(Record):
    flagged: int
    not_applicable: str | None


class ModelIdentity(Record):
    name: str
    formula: str
    domain: str | None
    by: str | None
    variance: str | None
    group: str | None
    family: str = "gaussian"
    offset: str | None = None

    @property
    def question(self) -> str:
        return question(
            with_offset(self.formula, self.offset), self.domain, self.by, self.group, self.variance, self.family
        )


class PartSummary(Record):
    """What a model and a table have in common."""

    name: str
    verdict: Verdict
    status: Literal["assessed", "not_assessed", "refused", "error"]
    headline: str
    reasons: list[Reason]
    n: int | None = None
    flagged: int = 0
    to_check: int = 0
    accepted: int = 0
    notes_left_off: int = 0
    not_assessed: dict[str, int] = {}
    findings: list[FindingSummary] = []
    outcomes: list[OutcomeSummary] = []
    units_file: str | None = None


class ModelSummary(PartSummary, ModelIdentity):
    design_df: int | None = None
    residual_df: int | None = None
    r_squared: Number = None
    remaining_shift: Number = None
    families: dict[str, FamilySummary] = {}
    coefficients: list[Coefficient] = []
    fewest_units: int | None = None

    @property
    def discloses(self) -> bool:
        """Whether some estimate rests on a handful of units, as in a small domain, a rare level or a stray value."""
        strays = any(0 < finding.units < HANDFUL and finding.severity != Verdict.PASS for finding in self.findings)
        return strays or (self.fewest_units or self.n or 0) < HANDFUL


class TableSummary(PartSummary):
    """A table, without the values of its cells."""

    statistic: str
    of: list[str]
    by: list[str]
    domain: str | None
    cells: int = 0
    cells_marked: int = 0
    cell_outcomes: dict[str, int] = {}
    table_files: list[str] = []


class EditSummary(Record):
    """An edit rule and its records. `not_checked` counts them by reason, and `blamed` by the field found wrong."""

    name: str
    rule: str
    where: str | None
    tolerance: float
    severity: str | None
    blanks: str
    linear: bool
    passed: int
    failed: int
    not_applicable: int
    not_checked: dict[str, int]
    not_localised: int
    with_a_rival: int
    blamed: dict[str, int]


class Input(Record):
    name: str
    sha256: str


class ExpectationSummary(Record):
    description: str
    met: bool
    severity: Verdict
    detail: str


class Validation(Record):
    schema_checks: int | None = None
    inferred: list[str] = []
    warnings: list[str] = []
    expectations: list[ExpectationSummary] = []


class Baseline(Record):
    wave: str
    run: str
    verdict: Verdict


class ChangeSummary(Record):
    kind: str
    size: Number
    severity: Verdict
    message: str


class CoefficientChange(Record):
    term: str
    previous: Number
    estimate: Number
    change: Number
    shift: Number
    explained_by_findings: Number
    share_explained: Number


class Waves(Record):
    baseline: Baseline | None = None
    changes: list[ChangeSummary] = []
    coefficients: dict[str, list[CoefficientChange]] = {}
    turnover: dict[str, dict[str, int]] = {}


class Basis(Record):
    """What the verdict rests on."""

    rows_read: int
    rows_assessed: int
    columns_in_file: int
    columns_watched: int
    compared_with: str | None
    released_waves: int
    ids_in_common: int
    units_linked: bool
    automatic: bool
    not_checked: list[str] = []
    thresholds: dict[str, float] = {}
    columns: list[str] = []
    unwatched: list[str] = []
    partitions: int | None = None
    reductions: list[str] = []


class Summary(Record):
    format_version: int = FORMAT_VERSION
    verdict: Verdict
    status: Literal["assessed", "refused", "error"]
    headline: str
    reasons: list[Reason]
    name: str
    wave: str
    run: str
    created: str
    input_sha256: str | None
    settings_sha256: str
    inputs: list[Input]
    seed: int
    versions: dict[str, str]
    spec: dict[str, Any]
    design: list[str] = []
    profile: Aggregates | None = None
    validation: Validation = Validation()
    waves: Waves = Waves()
    models: list[ModelSummary] = []
    estimates: list[TableSummary] = []
    edits: list[EditSummary] = []
    to_check: int | None = None
    findings: list[FindingSummary] = []
    basis: Basis | None = None
    records_sha256: str | None = None
    watched_sha256: str | None = None
    decisions: int | None = None
    other_inputs: list[Input] = []
    received: int | None = None
    adopted: bool = False
    rows: RowAccount | None = None

    @property
    def released(self) -> bool:
        """Whether this run let its file through. Only the register knows whether that still stands."""
        return self.adopted or self.verdict != Verdict.FAIL

    @property
    def parts(self) -> list[PartSummary]:
        return [*self.models, *self.estimates]

    @property
    def units_to_check(self) -> int:
        """Count the open units above the cut. An older run has them only by model."""
        return sum(part.to_check for part in self.parts) if self.to_check is None else self.to_check

    @property
    def whole_findings(self) -> dict[str, tuple[str | None, FindingSummary]]:
        """The findings that list no units, with their models, by their names in the ledger."""
        owned = [(model.name, finding) for model in self.parts for finding in model.findings]
        every = [*((None, finding) for finding in self.findings), *owned]
        return {finding_name(model, finding.key): (model, finding) for model, finding in every if finding.key}

    @property
    def shares_units(self) -> bool:
        return bool(self.spec["output"]["share_units"])

    @property
    def shares_estimates(self) -> bool:
        return bool(self.spec["output"].get("share_estimates"))
