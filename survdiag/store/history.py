"""What a run keeps for later waves, and reading it back as their history."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..columns import as_numbers
from ..design.declaration import as_names
from ..gate.comparison import ModelSnapshot, Snapshot
from ..gate.measures.linkage import AGES_LINKED
from ..gate.measures.profile import Entry, Statistic, table
from ..gate.measures.seasons import WAVES_A_YEAR
from ..gate.waves import ReleasedWave, Wave
from .files import File, parquet_file
from .runs import VALUES, StoredRun
from .summary import ModelSummary

CONTEXT, PROFILE = "context.parquet", "profile.parquet"
WAVES_WITH_PROFILES = max(WAVES_A_YEAR) + 1
_WEIGHT = "survey weight"


def history_files(
    wave: Wave, values: Sequence[str], context: Sequence[str], estimates: pd.DataFrame
) -> dict[str, File]:
    """Write the model variables by unit id, the other columns that later checks need, and the profile."""
    frame = wave.sample.frame
    by_id = frame[list(values)].set_axis(wave.sample.unit_ids).rename_axis(_unused("unit_id", values)).reset_index()
    others = frame[[name for name in context if name not in values]]
    others = others.assign(**{_unused(_WEIGHT, context): wave.sample.weight})
    tables = {VALUES: by_id, CONTEXT: others, PROFILE: pd.concat([wave.statistics, estimates], ignore_index=True)}
    return {name: parquet_file(content) for name, content in tables.items()}


def _unused(name: str, taken: Sequence[str]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name


def released_waves(runs: Sequence[StoredRun], unit_id: Sequence[str]) -> list[ReleasedWave]:
    """Load released runs, oldest first. The older a run, the less of it is needed."""
    waves = []
    for age, run in enumerate(reversed(runs)):
        about = run.summary
        digests = [digest for digest in (about.input_sha256, about.records_sha256) if digest]
        profiled = about.records_sha256 is not None
        statistics = run.table(PROFILE) if profiled and age < WAVES_WITH_PROFILES else None
        values, weight = _values(run) if age in AGES_LINKED else (pd.DataFrame(), np.empty(0))
        estimates = table([] if profiled else [entry for model in about.models for entry in _coefficients(model)])
        waves.append(ReleasedWave(about.wave, digests, statistics, estimates, values, weight, _same_ids(run, unit_id)))
    return waves[::-1]


def _same_ids(run: StoredRun, unit_id: Sequence[str]) -> bool:
    return bool(unit_id) and tuple(unit_id) == as_names(run.summary.spec["data"]["unit_id"])


def _values(run: StoredRun) -> tuple[pd.DataFrame, Floats]:
    values, about = run.values(), run.summary
    if about.records_sha256 is not None:
        context = run.table(CONTEXT).set_axis(values.index)
        return pd.concat([values, context.iloc[:, :-1]], axis=1), as_numbers(context.iloc[:, -1])
    # A run without a context has its weight among the values, unless the weight came from the fpc.
    design = about.spec["design"]
    if column := design["weight"] or design["probability"]:
        return values, as_numbers(values[column]) ** (1 if design["weight"] else -1)
    assert about.profile is not None
    return values, np.full(len(values), about.profile.weight_total / len(values))


def _coefficients(model: ModelSummary) -> list[Entry]:
    """Recover, from a run without a profile, the coefficients that centring leaves as they are."""
    if any(":" in row.term for row in model.coefficients):
        return []
    return [
        Entry(
            Statistic.COEFFICIENT, model.question, f"the {noun} of {row.term}", row.estimate, row.std_error**2, model.n
        )
        for row in model.coefficients
        for noun in ("slope", "coefficient")
        if row.estimate is not None and row.std_error is not None and model.n is not None
    ]


def snapshot(run: StoredRun, unit_id: Sequence[str]) -> Snapshot:
    """Load what a spec's own limits compare of a run."""
    about, same_ids = run.summary, _same_ids(run, unit_id)
    assert about.profile is not None
    models = [
        model_snapshot(
            model, run.table(model.units_file, ["unit_id", "severity"]).dropna() if same_ids else pd.DataFrame()
        )
        for model in about.models
        if model.coefficients and model.units_file
    ]
    design = about.spec["design"]
    weight = as_names(design["weight"] or design["probability"])
    return Snapshot(about.profile, models, run.values().drop(columns=list(weight)) if same_ids else pd.DataFrame())


def model_snapshot(model: ModelSummary, listed: pd.DataFrame) -> ModelSnapshot:
    coefficients = pd.DataFrame(map(dict, model.coefficients)).set_index("term")
    columns = ["estimate", "std_error", "estimate_without"]
    return ModelSnapshot(model.name, model.question, coefficients[columns].astype(float), listed)
