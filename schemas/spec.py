"""The spec: everything that a run needs to know. docs/spec.md describes each key."""

from dataclasses import dataclass, field
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from survdiag.design.declaration import Design, LonelyPsu, Replicates, Sampling, Variance, as_names
from survdiag.diagnostics.family import DiagnosticOptions
from survdiag.diagnostics.registry import enabled
from survdiag.errors import Problems, nearest, refuse
from survdiag.gate.rules import GateRules, WaveRules
from survdiag.gate.watched import in_formula
from survdiag.io.source import FileOptions
from survdiag.io.tidying import MISSING_TEXT, Role
from survdiag.regression.expressions import parse_condition
from survdiag.regression.formula import parse_formula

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


class DesignSection(Section):
    weight: str | None = None
    probability: str | None = None
    strata: str | None = None
    psu: Names | None = None
    fpc: Names | None = None
    certainty: str | None = None
    lonely_psu: LonelyPsu = "fail"
    replicates: Replicates | None = None
    variance: Variance = "design"
    sampling: Sampling | None = None
    population_size: int | None = None
    joint_probabilities: str | None = None


class ModelSection(Section):
    name: str = Field(default="model", min_length=1)
    formula: str
    domain: str | None = None
    by: str | None = None
    variance: str | None = None

    @property
    def value_columns(self) -> list[str]:
        """The columns whose values enter the fit."""
        return list(dict.fromkeys([*parse_formula(self.formula).columns, *as_names(self.variance)]))


class ExpectationsSection(Section):
    suite: str | None = None
    checks: tuple[dict[str, Any], ...] = ()


class OutputSection(Section):
    dir: str = "survdiag-runs"
    share_units: bool = False


class ExecutionSection(Section):
    runner: Literal["threads", "dask"] = "threads"
    workers: int = Field(default=2, ge=1)
    address: str | None = None


class InboxSection(Section):
    path: str
    pattern: str = "*"
    poll_seconds: float = Field(default=60, ge=1)
    settle_seconds: float = Field(default=10, ge=0)
    marker: str | None = None


class Spec(Section):
    format_version: Literal[1] = 1
    name: str = Field(default="survey", min_length=1)
    seed: int = Field(default=0, ge=0)
    data: DataSection = DataSection()
    design: DesignSection = DesignSection()
    models: tuple[ModelSection, ...] = Field(min_length=1)
    controls: tuple[ControlSection, ...] = ()
    gate: GateRules = GateRules()
    diagnostics: DiagnosticOptions = DiagnosticOptions()
    expectations: ExpectationsSection = ExpectationsSection()
    waves: WaveRules = WaveRules()
    output: OutputSection = OutputSection()
    execution: ExecutionSection = ExecutionSection()
    inbox: InboxSection | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        """Refuse whatever can be refused without the data."""
        problems = Problems()
        with problems.collect():
            self.declared_design()
        with problems.collect():
            enabled(self.diagnostics)
        for model in self.models:
            with problems.collect():
                parse_formula(model.formula)
            with problems.collect():
                if model.domain is not None:
                    parse_condition(model.domain)
        with problems.collect():
            if len({model.name for model in self.models}) < len(self.models):
                raise refuse("Two models have the same name", "Give each [[models]] a name of its own.")
        problems.raise_any()
        formulas = [parse_formula(model.formula) for model in self.models]
        for term in self.gate.terms:
            if not any(in_formula(term, formula) for formula in formulas):
                names = [factor.name for formula in formulas for factor in formula.factors]
                raise refuse(f"The gate's term {term!r} is in no model", nearest(term, ["Intercept", *names]))
        return self

    def declared_design(self, **changes: Any) -> Design:
        """Return the design, without the matrix of joint probabilities, which has to be read first."""
        arguments: dict[str, Any] = {**dict(self.design), "unit_id": self.data.unit_id, "joint_probabilities": None}
        return Design(**arguments | changes)

    def reviewed_columns(self, *models: ModelSection) -> list[str]:
        """Return the columns that review decisions are tied to: these models' variables, and the weight."""
        weight = as_names(self.design.weight or self.design.probability)
        return list(dict.fromkeys([*(name for model in models for name in model.value_columns), *weight]))

    def context_columns(self) -> list[str]:
        """Return the other columns that the checks of a later wave need from this one."""
        design = [*as_names(self.design.strata), *as_names(self.design.psu)[:1]]
        domains = [name for model in self.models if model.domain for name in parse_condition(model.domain).uses]
        groups = [model.by for model in self.models if model.by]
        return list(dict.fromkeys([*design, *domains, *groups, *as_names(self.data.batches), *self.gate.sizes]))

    def roles(self) -> dict[str, Role]:
        """Say how each column that the spec names is to be read. Later lines take precedence."""
        design, formulas = self.declared_design(), [parse_formula(model.formula) for model in self.models]
        domains = [parse_condition(model.domain).uses for model in self.models if model.domain is not None]
        categories = [name for names in (*domains, *(formula.columns for formula in formulas)) for name in names]
        categories += [name for model in self.models for name in as_names(model.by)]
        categories += [*as_names(self.data.batches), *(name for c in self.controls for name in as_names(c.by))]
        numbers = [*self.gate.auxiliary_columns, *self.gate.legitimate]
        numbers += [*design.number_columns, *(name for formula in formulas for name in formula.number_columns)]
        numbers += [name for uses in domains for name, numeric in uses.items() if numeric]
        numbers += [name for model in self.models for name in as_names(model.variance)]
        return {
            **dict.fromkeys([*self.data.missing_codes, *self.gate.top_codes], Role.OTHER),
            **dict.fromkeys(categories, Role.CATEGORY),
            **{name: Role.EITHER for formula in formulas for name in formula.bare_columns},
            **dict.fromkeys(as_names(design.strata), Role.CATEGORY),
            **dict.fromkeys(numbers, Role.NUMBER),
            **dict.fromkeys(as_names(design.psu), Role.CODE),
            **dict.fromkeys(as_names(design.unit_id), Role.ID),
        }
