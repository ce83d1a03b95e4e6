"""A released wave made again from its run, and as much of today's spec as the run's columns allow."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pandas as pd

from survdiag.columns import ID_SEPARATOR
from survdiag.design.declaration import as_names
from survdiag.design.imputations import restored
from survdiag.errors import InputError, listed, refuse
from survdiag.formulas.expressions import parse_condition
from survdiag.gate.finding import WEIGHT
from survdiag.gate.versions import Version
from survdiag.store.history import OTHERS, values_of, with_history
from survdiag.store.runs import StoredRun

from ..schemas.expectations import Expectation, load_expectations
from ..schemas.spec import DataSection, DesignSection, EstimateSection, ExpectationsSection, OutputSection, Part, Spec
from .capacity import require_rehearsal_room
from .job import Job
from .validation import ValidatedFile, validate


def rebuilt(job: Job, run: StoredRun, earlier: Sequence[StoredRun], scratch: Path) -> tuple[ValidatedFile, list[str]]:
    """Validate a run's columns again, with the `earlier` runs as history. Also name what the run did not keep.

    The decisions on earlier waves hold, as they would have. The wave's own do not. `scratch` stands in for the store.
    """
    require_rehearsal_room(job.spec, run)
    frame = _frame_of(run, as_names(job.spec.data.unit_id))
    spec, expectations, lacking = _as_far_as(job.spec, set(frame.columns))
    survey = validate(Job(spec, frame, scratch, run.summary.wave))
    survey.expectations = expectations
    if len((imputed := frame.filter(like=" (imputation ")).columns):
        survey.sample = restored(replace(survey.sample, frame=survey.sample.frame.join(imputed)))
        survey.wave = replace(survey.wave, file=Version(survey.sample))
    waves = {before.summary.wave for before in earlier} - {run.summary.wave}
    earlier = [before for before in earlier if before.summary.wave == job.spec.waves.baseline] or earlier
    survey.wave, survey.baseline = with_history(survey.wave, earlier), earlier[-1] if earlier else None
    survey.decisions = [decision for decision in job.decisions if decision.wave in waves and decision.finding is None]
    return survey, lacking


def _frame_of(run: StoredRun, unit_id: Sequence[str]) -> pd.DataFrame:
    values, weight = values_of(run)
    frame = values.reset_index(drop=True).assign(**{WEIGHT: weight})
    if (run.folder / OTHERS).exists():
        frame = frame.join(run.table(OTHERS))
    if tuple(unit_id) == as_names(run.summary.spec["data"]["unit_id"]) and not set(unit_id) <= set(frame):
        parts = [_parts_of(unit) for unit in values.index] if len(unit_id) > 1 else values.index
        frame[list(unit_id)] = pd.DataFrame(parts).to_numpy()
    return frame


def _parts_of(unit: str) -> list[str]:
    """Split an id of several columns, whose separators and backslashes were escaped."""
    parts = re.findall(rf"((?:\\.|[^\\{ID_SEPARATOR}])*){ID_SEPARATOR}", unit + ID_SEPARATOR, re.DOTALL)
    return [re.sub(r"\\(.)", r"\1", part) for part in parts]


def _as_far_as(spec: Spec, kept: Collection[str]) -> tuple[Spec, list[Expectation], list[str]]:
    """The stored columns are read and derived already, so the spec's ways of reading fall away."""
    data, gate, lacking = spec.data, spec.gate, list[str]()

    def has(what: str, columns: Collection[str]) -> bool:
        missing = [name for name in columns if name not in kept]
        lacking.extend([f"{what}, for want of {listed(missing, 3)}"] * bool(missing))
        return not missing

    models = tuple(model for model in spec.models if has(f"the model {model.name}", columns_of(model)))
    tables = tuple(table for table in spec.estimates if has(f"the table {table.name}", columns_of(table)))
    if not models and not tables:
        raise refuse("Its run kept the columns of no table or model", "Adopt its file again.")
    design, simplified = _design(spec, kept)
    lacking += simplified
    # One on the file's header cannot be checked again, and no planted error would break it.
    every = [item for item in load_expectations(spec.expectations) if item.columns is not None]
    expectations = [item for item in every if has("an expectation", item.columns or ())]
    # A column that has missing-value codes, even none, is read.
    codes = {name: () for item in expectations for name in item.columns or ()} | data.missing_codes
    changes = {
        "data": DataSection(
            unit_id=data.unit_id,
            batches=data.batches if has("the batches", as_names(data.batches)) else (),
            missing_codes={name: own for name, own in codes.items() if name in kept},
            missing_text=(),
            fold_case=data.fold_case,
        ),
        "design": design,
        "models": models,
        "estimates": tables,
        "edits": tuple(rule for rule in spec.edits if has(f"the edit rule {rule.name}", rule.columns)),
        "controls": tuple(control for control in spec.controls if has("a control total", as_names(control.by))),
        "expectations": ExpectationsSection(),
        "gate": replace(
            gate,
            top_codes={name: code for name, code in gate.top_codes.items() if name in kept},
            legitimate={name: values for name, values in gate.legitimate.items() if name in kept},
            sizes=tuple(name for name in gate.sizes if has("a size", [name])),
            previous={name: last for name, last in gate.previous.items() if has("a previous value", [name, last])},
        ),
        "waves": replace(spec.waves, baseline=None),
        "output": OutputSection(),
    }
    return spec.model_copy(update=changes), expectations, list(dict.fromkeys(lacking))


def columns_of(part: Part) -> list[str]:
    domain = parse_condition(part.domain).uses if part.domain else ()
    predictors = as_names(part.predictors) if isinstance(part, EstimateSection) else ()
    return [*part.value_columns, *as_names(part.by), *domain, *predictors]


def _design(spec: Spec, kept: Collection[str]) -> tuple[DesignSection, list[str]]:
    """Fall back on the stored weight, the strata and the first stage, where the rest of the design was not kept.

    A run has one row a unit, with any imputations beside it.
    """
    if spec.declared_design().is_imputed:
        single = spec.design.model_copy(update={"imputation": None, "plausible": None})
        return _design(spec.model_copy(update={"design": single}), kept)
    design, own = spec.declared_design(), spec.design
    missing = [name for name in (*design.columns, *design.calibration_columns) if name not in kept]
    if design.replication:
        replicates = ["the replicate weights"]
        with suppress(InputError):
            if set(design.replication.select(list(kept), design.columns)) <= set(kept):
                replicates = []
        missing += replicates
    if not (missing := [name for name in missing if name not in as_names(design.unit_id)]):
        return own, []
    plain = DesignSection(
        weight=own.weight if own.weight in kept else WEIGHT,
        strata=own.strata if set(as_names(own.strata)) <= set(kept) else None,
        psu=next((name for name in as_names(own.psu)[:1] if name in kept), None),
        lonely_psu="adjust",
        blank_weight=own.blank_weight,
    )
    return plain, [f"the exact standard errors, for want of {listed(list(dict.fromkeys(missing)), 3)}"]
