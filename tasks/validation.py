"""The first step: a file read, held to its schema, bound to its design, and set beside its history."""

import io
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from survdiag.arrays import Bools, Ints
from survdiag.design.declaration import Design, as_names
from survdiag.design.sample import Sample, bind
from survdiag.edits.findings import EditCheck
from survdiag.edits.rules import naming_rules
from survdiag.errors import InputError, nearest, refuse
from survdiag.formulas.cautions import cautions
from survdiag.gate.columns import Published
from survdiag.gate.detection import Detection, detect
from survdiag.gate.detectors import coding
from survdiag.gate.detectors import design as contradictions
from survdiag.gate.detectors import rows as losses
from survdiag.gate.finding import Finding, Memo
from survdiag.gate.reviews import VANISHED, Acceptances, accepted_findings, in_force, reopened
from survdiag.gate.targets.table import published_by
from survdiag.gate.versions import Version
from survdiag.gate.waves import Wave
from survdiag.io.account import RowAccount
from survdiag.io.deriving import Derivations
from survdiag.io.reading import SurveyTable
from survdiag.store.history import old_acceptances, with_history
from survdiag.store.summary import ModelIdentity

from ..schemas.controls import spelt_as
from ..schemas.expectations import Expectation, load_expectations
from ..schemas.spec import EstimateSection, ModelSection, Part, Spec
from .capacity import require_room
from .job import Job
from .reading import Wanted, content_of
from .rows import account

MOST_GROUPS = 5_000
MANY_MODELS = 10


@dataclass(frozen=True)
class Plan:
    """One fit: a model of the spec, and one of its `by` groups if it has any."""

    model: ModelSection
    group: str | None = None

    @property
    def name(self) -> str:
        return self.model.name if self.group is None else f"{self.model.name}[{self.model.by}={self.group}]"

    @property
    def identity(self) -> ModelIdentity:
        return ModelIdentity.model_validate(self.model.model_dump() | {"name": self.name, "group": self.group})


@dataclass(frozen=True)
class TablePlan:
    section: EstimateSection

    @property
    def name(self) -> str:
        return self.section.name

    @property
    def identity(self) -> dict[str, object]:
        table = self.section
        return {
            "name": table.name,
            "statistic": table.statistic,
            "of": as_names(table.of),
            "by": as_names(table.by),
            "domain": table.domain,
        }


Named = TypeVar("Named", Plan, TablePlan)


def _named(plans: Sequence[Named], name: str | None, noun: str) -> Named:
    named = [plan for plan in plans if name in (None, plan.name)]
    if len(named) != 1:
        cause = f"The spec has several {noun}s" if name is None and named else f"The spec has no {noun} {name or ''!r}"
        raise refuse(cause, nearest(name or "", [plan.name for plan in plans]))
    return named[0]


class ValidatedFile:
    """A file that passed validation, with its design built on all rows. Its `spec` has no patterns left."""

    _wave_type: type[Wave] = Wave

    def __init__(
        self,
        job: Job,
        spec: Spec,
        table: SurveyTable,
        replicates: list[str],
        expectations: list[Expectation],
        checks: int,
    ) -> None:
        self.job, self.spec, self.decisions = job, spec, job.decisions
        self.key = f"survdiag-{uuid.uuid4().hex}"
        self.table, self.expectations, self.schema_checks = table, expectations, checks
        settings, matrix = self.spec.design.replicates, self.spec.design.joint_probabilities
        design = self.spec.declared_design(
            replicates=replace(settings, columns=replicates) if settings and replicates else settings,
            joint_probabilities=_read_matrix(content_of(job, matrix)) if matrix else None,
        )
        file = self._bound(design)
        self.sample = file.sample
        self.groups: dict[str, dict[str, Ints]] = {m.by: self._groups(file, m.by) for m in self.spec.models if m.by}
        for by, groups in self.groups.items():
            if (by,) == as_names(spec.data.unit_id):  # The models' names would carry the ids into every log.
                raise refuse("it is the unit id, and one unit cannot support a model", "Group more coarsely.", by)
            if len(groups) > MOST_GROUPS:
                raise refuse(
                    f"it makes {len(groups):,} groups, and the limit is {MOST_GROUPS:,}", "Group more coarsely.", by
                )
        self.controls = [spelt_as(control.load(job.read), self.sample) for control in self.spec.controls]
        self.digests = [digest for _, digest in table.digests]
        self.finding_decisions = accepted_findings(self.decisions, job.wave, self.digests)
        history, self._gaps = job.history(self.digests[0])
        self.baseline = history[-1] if history else None
        self._old = old_acceptances(job.store, self.finding_decisions, self.decisions)
        published = [Published(m.formulas[0], as_names(m.by), m.domain) for m in spec.models]
        published += [published_by(table, name) for table in spec.estimates for name in table.named_columns]
        batches = as_names(spec.data.batches)
        self.released = released = [run for run in history if run.summary.released]
        doubted = reopened(self.decisions, {run.summary.wave for run in released})
        wave = self._wave_type(file, published, spec.gate, job.wave, batches, (), doubted, spec.waves)
        self.wave = with_history(wave, released)
        self.reductions: list[str] = []
        if type(file) is Version and self.sample.size > (spec.execution.partition_rows or self.sample.size):
            self.reductions.append(
                "Imputations and joint probabilities need the whole file, so it was not partitioned."
            )

    def _bound(self, design: Design) -> Version:
        return Version(bind(design, self.table.frame, [part.domain for part in self.spec.parts]))

    def _groups(self, file: Version, by: str) -> dict[str, Ints]:
        return file.groups(by)

    def close(self) -> None:
        """Let go of whatever it holds besides memory."""

    @cached_property
    def edits(self) -> EditCheck | None:
        return self._edits_in(self.wave)

    def _edits_in(self, wave: Wave) -> EditCheck | None:
        derived = Derivations.of(self.spec.data.derive).expressions
        return EditCheck.of(self.spec.edits, wave, derived) if self.spec.edits else None

    @cached_property
    def detection(self) -> Detection:
        return detect(self.wave, given=self.found_in(self.wave))

    def found_in(self, wave: Wave) -> list[Finding | Memo]:
        """Return what the detectors cannot know of a wave of these rows: its losses, labels and broken edit rules."""
        tables = [table for table in self.spec.estimates if table.statistic == "total"]
        totals = [published_by(table, name) for table in tables for name in table.named_columns]
        others = [Published(model.formulas[0], as_names(model.by), model.domain) for model in self.spec.models]
        others += [published_by(t, name) for t in self.spec.estimates if t not in tables for name in t.named_columns]
        read: list[Finding | Memo] = [
            *losses.of_totals(wave, totals, self._unmatched),
            *losses.of_averages(wave, others, self._unmatched),
            *losses.of_weights(wave, self._unmatched, {join.name: join.unused for join in self.table.rows.joins}),
            *coding.label_memos(wave, self.table.labels.values),
        ]
        edits = self.edits if wave is self.wave else self._edits_in(wave)
        return [*read, *(edits.findings if edits else ())]

    @cached_property
    def _unmatched(self) -> losses.Unmatched:
        """The rows with no partner, by unit: stacked imputations have several rows for each."""
        return {name: (file, partial(_in_rows, lost)) for name, (file, lost) in self.table.unmatched.items()}

    @cached_property
    def rows(self) -> RowAccount:
        return account(self.spec, self.table.rows, self.wave.file, self._unmatched)

    @cached_property
    def doubts(self) -> list[str]:
        """What may have been misread, and what the spec probably does not mean."""
        spec, design = self.spec, self.sample.design
        groups = [
            *design.code_columns,
            *self.wave.batches,
            *(name for part in spec.parts for name in as_names(part.by)),
        ]
        meant = self._cautions(groups)
        meant += coding.doubts(self.wave, self.table.labels.values)
        meant += contradictions.doubts(self.sample, has_totals=any(t.statistic == "total" for t in spec.estimates))
        return list(dict.fromkeys([*self.table.warnings, *meant, *self._gaps]))

    def _cautions(self, groups: Sequence[str]) -> list[str]:
        return cautions(self.sample.frame, self.spec.formulas, [part.domain for part in self.spec.parts], groups)

    @cached_property
    def plans(self) -> list[Plan]:
        return [Plan(model, group) for model in self.spec.models for group in self.groups.get(model.by or "", [None])]

    @property
    def has_many_models(self) -> bool:
        return len(self.plans) > MANY_MODELS

    def rows_of(self, plan: Plan | TablePlan) -> int:
        if isinstance(plan, Plan) and plan.model.by and plan.group is not None:
            return len(self.groups[plan.model.by][plan.group])
        return self.sample.size

    @cached_property
    def tables(self) -> list[TablePlan]:
        return [TablePlan(section) for section in self.spec.estimates]

    @property
    def parts(self) -> list[Plan | TablePlan]:
        return [*self.plans, *self.tables]

    def plan(self, name: str | None) -> Plan:
        return _named(self.plans, name, "model")

    def table_plan(self, name: str | None) -> TablePlan:
        return _named(self.tables, name, "table")

    def acceptances(self, part: Part | None) -> Acceptances:
        """Return what is accepted in one model or table, or with None in the whole file."""
        if not self.decisions:
            return Acceptances()
        amounts = [*self.wave.numbers, *self.sample.design.number_columns]
        units = (
            in_force(self.decisions, self.sample, self.spec.reviewed_columns(part), self.job.wave, amounts)
            if part
            else {}
        )
        causes = {decision.finding or "": decision for decision in self.finding_decisions}
        return Acceptances(
            units, causes, {d.unit_id for d in self.finding_decisions if d.finding == VANISHED}, self._old
        )


def _in_rows(marks: Bools, sample: Sample) -> Bools:
    return marks[sample.file_rows]


def validate(job: Job) -> ValidatedFile:
    """Read the file, hold it to the schema, and build its design."""
    from ..schemas.survey_file import validate_frame

    if job.frame is None:
        job.fetch()  # Whatever is refused from here on, the run names the bytes that it was given.
    expectations = load_expectations(job.spec.expectations, partial(content_of, job))
    wanted = Wanted(job.spec, expectations)
    table, spec, unresolved = wanted.read(job), wanted.spec, wanted.problems.found
    job.fetched = job.fetched if job.release else None
    require_room(table.frame, spec)
    domains = [part.domain for part in spec.parts]
    try:
        checks = validate_frame(table.frame, table.names, wanted.design, wanted.replicates, wanted.roles, domains)
    except InputError as error:
        raise InputError(*naming_rules(error.problems, spec.edits, list(table.frame)), *unresolved) from None
    wanted.problems.raise_any()
    return ValidatedFile(job, spec, table, wanted.replicates, expectations, checks)


def _read_matrix(content: bytes) -> Any:
    try:
        if content.startswith(b"\x93NUMPY"):
            return np.load(io.BytesIO(content), allow_pickle=False)
        return pd.read_csv(io.BytesIO(content), header=None, float_precision="round_trip").to_numpy(dtype=np.float64)
    except (ValueError, EOFError):
        remedy = "Give a .npy file, or comma-separated numbers with no header."
        raise refuse("The joint probabilities cannot be read", remedy) from None
