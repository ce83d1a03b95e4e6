"""The spec: everything that a run needs to know. docs/spec.md describes each key."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal, Self
from zoneinfo import ZoneInfo

from cronsim import CronSim, CronSimError
from pydantic import BaseModel, ConfigDict, Field, model_validator

from survdiag.design.declaration import BlankWeight, Design, LonelyPsu, Replicates, Sampling, Variance, as_names
from survdiag.diagnostics.family import DiagnosticOptions
from survdiag.diagnostics.registry import enabled
from survdiag.edits.rules import EditRule, require_consistent
from survdiag.errors import Problems, listed, nearest, refuse
from survdiag.formulas.expressions import parse_condition
from survdiag.formulas.formula import Formula, parse_formula, with_offset
from survdiag.gate.rules import GateRules, WaveRules
from survdiag.gate.targets.contrasts import in_formula
from survdiag.io.source import FileOptions
from survdiag.io.tidying import MISSING_TEXT, Role
from survdiag.regression.families import GAUSSIAN, FamilyName
from survdiag.regression.model import check_family
from survdiag.tables.definition import Definition
from survdiag.tables.variable import formula_of

from .controls import ControlSection

Names = str | tuple[str, ...]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


@dataclass(frozen=True, kw_only=True)
class JoinedFile(FileOptions):
    on: Names


@dataclass(frozen=True, kw_only=True)
class DataSection(FileOptions):
    unit_id: Names | None = None
    missing_codes: dict[str, tuple[float | str, ...]] = field(default_factory=dict)
    missing_text: tuple[str, ...] = MISSING_TEXT
    fold_case: bool = True
    join: tuple[JoinedFile, ...] = ()
    batches: Names = ()
    derive: dict[str, str] = field(default_factory=dict)


class DesignSection(Section):
    weight: str | None = None
    probability: str | None = None
    strata: Names | None = None
    psu: Names | None = None
    fpc: Names | None = None
    certainty: str | None = None
    lonely_psu: LonelyPsu = "fail"
    replicates: Replicates | None = None
    variance: Variance = "design"
    sampling: Sampling | None = None
    population_size: int | None = None
    joint_probabilities: str | None = None
    calibration: str | None = None
    base_weight: str | None = None
    blank_weight: BlankWeight = "refuse"
    imputation: str | None = None
    plausible: dict[str, Names] | None = None


class ModelSection(Section):
    name: str = Field(default="model", min_length=1)
    formula: str
    domain: str | None = None
    by: str | None = None
    variance: str | None = None
    family: FamilyName = GAUSSIAN
    offset: str | None = None

    @property
    def formulas(self) -> list[Formula]:
        return [parse_formula(with_offset(self.formula, self.offset))]

    @property
    def value_columns(self) -> list[str]:
        """The columns whose values enter the fit."""
        return list(dict.fromkeys([*self.formulas[0].columns, *as_names(self.variance)]))


@dataclass(frozen=True, kw_only=True)
class EstimateSection(Definition):
    name: str = ""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.name:
            object.__setattr__(self, "name", f"{self.statistic} of {listed(as_names(self.of), 3)}")

    @property
    def formulas(self) -> list[Formula]:
        """A formula for each column of `of`. A pattern has none until the file's header resolves it."""
        return [parse_formula(formula_of(self, name)) for name in self.named_columns]

    @property
    def value_columns(self) -> list[str]:
        return list(dict.fromkeys([*self.named_columns, *as_names(self.per)]))


Part = ModelSection | EstimateSection


class ExpectationsSection(Section):
    suite: str | None = None
    checks: tuple[dict[str, Any], ...] = ()


class OutputSection(Section):
    dir: str = "survdiag-runs"
    share_units: bool = False
    share_estimates: bool = False
    release: str | None = None
    units: Literal["all", "listed"] = "all"


class ExecutionSection(Section):
    runner: Literal["threads", "dask"] = "threads"
    workers: int = Field(default=2, ge=1)
    address: str | None = None
    partition_rows: int | None = Field(default=None, ge=1)


class InboxSection(Section):
    path: str
    pattern: str = "*"
    poll_seconds: float = Field(default=60, ge=1)
    settle_seconds: float = Field(default=10, ge=0)
    marker: str | None = None
    due: str | None = None
    timezone: str = "UTC"

    @model_validator(mode="after")
    def _check(self) -> Self:
        try:
            if self.due is not None:
                next(CronSim(self.due, datetime.now(ZoneInfo(self.timezone))))
        except (CronSimError, StopIteration, KeyError, ValueError):
            remedy = 'Give five fields, such as "0 9 15 * *", and a zone such as "Europe/Oslo".'
            raise refuse("due or its time zone is not valid", remedy) from None
        return self


class ApprovalSection(Section):
    timeout_hours: float = Field(default=72, gt=0, le=24 * 366)


class Spec(Section):
    format_version: Literal[1] = 1
    name: str = Field(default="survey", min_length=1)
    seed: int = Field(default=0, ge=0)
    data: DataSection = DataSection()
    design: DesignSection = DesignSection()
    models: tuple[ModelSection, ...] = ()
    estimates: tuple[EstimateSection, ...] = ()
    controls: tuple[ControlSection, ...] = ()
    edits: tuple[EditRule, ...] = ()
    gate: GateRules = GateRules()
    diagnostics: DiagnosticOptions = DiagnosticOptions()
    expectations: ExpectationsSection = ExpectationsSection()
    waves: WaveRules = WaveRules()
    output: OutputSection = OutputSection()
    execution: ExecutionSection = ExecutionSection()
    inbox: InboxSection | None = None
    approval: ApprovalSection | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        """Refuse whatever can be refused without the data."""
        problems = Problems()
        with problems.collect():
            self.declared_design()
        with problems.collect():
            enabled(self.diagnostics)
        with problems.collect():
            require_consistent(self.edits)
        for model in self.models:
            with problems.collect():
                check_family(model.family, model.formulas[0], model.variance)
            with problems.collect():
                if model.domain is not None:
                    parse_condition(model.domain)
        with problems.collect():
            if not self.parts:
                remedy = "Add [[models]] or [[estimates]]. `survdiag init FILE` drafts a complete spec."
                raise refuse("The spec lacks models and estimates", remedy)
            if len({part.name for part in self.parts}) < len(self.parts):
                raise refuse("Two models or tables have the same name", "Give each a name of its own.")
        problems.raise_any()
        formulas = [model.formulas[0] for model in self.models]
        for term in self.gate.terms:
            if not any(in_formula(term, formula) for formula in formulas):
                names = [factor.name for formula in formulas for factor in formula.factors]
                raise refuse(f"The gate's term {term!r} is in no model", nearest(term, ["Intercept", *names]))
        return self

    @property
    def parts(self) -> list[Part]:
        return [*self.models, *self.estimates]

    @property
    def formulas(self) -> list[Formula]:
        return [formula for part in self.parts for formula in part.formulas]

    def declared_design(self, **changes: Any) -> Design:
        """Return the design, without the matrix of joint probabilities, which has to be read first."""
        arguments: dict[str, Any] = {**dict(self.design), "unit_id": self.data.unit_id, "joint_probabilities": None}
        return Design(**arguments | changes)

    def reviewed_columns(self, *parts: Part) -> list[str]:
        """Return the columns that review decisions are tied to: these parts' variables, and the weight."""
        weight = as_names(self.design.weight or self.design.probability)
        return list(dict.fromkeys([*(name for part in parts for name in part.value_columns), *weight]))

    def context_columns(self) -> list[str]:
        """Return the other columns that the checks of a later wave need from this one."""
        design = [*as_names(self.design.strata), *as_names(self.design.psu)[:1]]
        domains = [name for part in self.parts if part.domain for name in parse_condition(part.domain).uses]
        groups = [name for part in self.parts for name in as_names(part.by)]
        groups += [name for table in self.estimates for name in as_names(table.predictors)]
        groups += [name for edit in self.edits for name in edit.columns]
        return list(dict.fromkeys([*design, *domains, *groups, *as_names(self.data.batches), *self.gate.sizes]))

    def roles(self) -> dict[str, Role]:
        """Say how each column that the spec names is to be read. Later lines take precedence."""
        design, formulas = self.declared_design(), self.formulas
        margins = design.margins.factors if design.margins else []
        domains = [parse_condition(part.domain).uses for part in self.parts if part.domain is not None]
        domains += [factor.value.uses for factor in margins]
        values = [parse_condition(part.domain) for part in self.parts if part.domain is not None]
        values += [factor.value for formula in formulas for factor in (formula.outcome, *formula.factors)]
        edits = [expression for edit in self.edits for expression in edit.expressions]
        dated = [name for value in (*values, *edits) for name in sorted(value.dated)]
        either = [name for formula in filter(None, [*formulas, design.margins]) for name in formula.bare_columns]
        either += [name for table in self.estimates for name in as_names(table.predictors)]
        categories = [name for names in (*domains, *(formula.columns for formula in formulas)) for name in names]
        categories += [name for part in self.parts for name in as_names(part.by)]
        categories += [*as_names(self.data.batches), *(name for c in self.controls for name in as_names(c.by))]
        numbers = [*self.gate.auxiliary_columns, *self.gate.legitimate]
        numbers += [*design.number_columns, *(name for formula in formulas for name in formula.number_columns)]
        numbers += [name for uses in domains for name, numeric in uses.items() if numeric]
        numbers += [name for model in self.models for name in as_names(model.variance)]
        numbers += [name for expression in edits for name, numeric in expression.uses.items() if numeric]
        return {
            **dict.fromkeys([*self.data.missing_codes, *self.gate.top_codes], Role.OTHER),
            **dict.fromkeys([name for expression in edits for name in expression.uses], Role.EITHER),
            **dict.fromkeys(categories, Role.CATEGORY),
            **dict.fromkeys(either, Role.EITHER),
            **dict.fromkeys(as_names(design.strata), Role.CATEGORY),
            **dict.fromkeys(numbers, Role.NUMBER),
            **dict.fromkeys(dated, Role.DATE),
            **dict.fromkeys(as_names(design.psu), Role.CODE),
            **dict.fromkeys([*as_names(design.unit_id), *as_names(design.imputation)], Role.ID),
        }
