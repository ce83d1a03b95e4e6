"""What a run keeps for later waves, and reading it back as their history."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..columns import as_numbers
from ..design.declaration import as_names
from ..design.sample import Sample
from ..errors import InputError
from ..gate.comparison import ModelSnapshot, Snapshot
from ..gate.constants import WAVES_REMEMBERED
from ..gate.detection import detect
from ..gate.old_keys import OldFinding, is_old
from ..gate.reviews import Decision, standing
from ..gate.rules import Verdict, WaveRules
from ..gate.summaries import KEY
from ..gate.versions import Version
from ..gate.waves import ReleasedWave, Wave, stored_file
from .files import File, parquet_file
from .runs import VALUES, DamagedRunError, RunStore, StoredRun
from .summary import ModelSummary

CONTEXT, SUMMARIES, OTHERS = "context.parquet", "summaries.parquet", "others.parquet"
_MOST_REPLICATE_CELLS = 20_000_000
_WEIGHT = "survey weight"
# Runs that stored no summaries are summarised from their values, but only so many, unless a season needs more.
_MOST_REPLAYED = 6


def history_files(
    sample: Sample, record: pd.DataFrame, values: Sequence[str], context: Sequence[str]
) -> dict[str, File]:
    """Write the published variables by unit id, the other columns that later waves need, and the summaries."""
    by_id = sample.frame[list(values)].set_axis(sample.unit_ids).rename_axis(_unused("unit_id", values)).reset_index()
    others = sample.frame[[name for name in context if name not in values]]
    others = others.assign(**sample.imputed_columns([*values, *context]))
    others = others.assign(**{_unused(_WEIGHT, context): sample.weight})
    tables = {VALUES: by_id, CONTEXT: others, SUMMARIES: record.reset_index()}
    if rest := _other_columns(sample, [*values, *context]):
        tables[OTHERS] = sample.frame[rest]
    return {name: parquet_file(content) for name, content in tables.items()}


def _other_columns(sample: Sample, kept: Sequence[str]) -> list[str]:
    """Return the rest of what was read, with which a wave can be gated again. Many replicates are too large to keep."""
    replication = sample.design.replication
    replicates = replication.select(list(sample.frame), sample.design.columns) if replication else []
    too_large = replicates if len(replicates) * len(sample.frame) > _MOST_REPLICATE_CELLS else []
    return [name for name in sample.frame.columns if name not in {*kept, *too_large}]


def _unused(name: str, taken: Sequence[str]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name


def waves_needed(rules: WaveRules) -> int:
    return max(WAVES_REMEMBERED, _MOST_REPLAYED, (rules.period or 0) + 1)


def with_history(wave: Wave, runs: Sequence[StoredRun]) -> Wave:
    """Give a wave its released runs, oldest first. Only the recent ones are used, however many there are."""
    period, unit_id = wave.settings.period or 0, as_names(wave.sample.design.unit_id)
    runs = runs[-waves_needed(wave.settings) :]
    released, previous = list[ReleasedWave](), None
    for age, run in zip(range(len(runs), 0, -1), runs, strict=True):
        about, record, file = run.summary, None, None
        stored = about.watched_sha256 is not None and age <= max(WAVES_REMEMBERED, period)
        # Summaries of other columns, cells or domains than today's would not compare.
        replayed = age == 1 if stored else age <= max(_MOST_REPLAYED, period + 1)
        replayed &= about.watched_sha256 != wave.watched_digest
        if replayed or age in (1, 2, period):
            file = stored_file(*values_of(run), wave.sample.design)
        if replayed and file is not None:
            record = _replayed(wave, file, about.wave, [*released[:-1], previous] if previous else [])
        elif stored:
            record = run.table(SUMMARIES).set_index(KEY)
        digests = [digest for digest in (about.input_sha256, about.records_sha256) if digest]
        previous = ReleasedWave(about.wave, digests, record, file, _same_ids(run, unit_id))
        released.append(previous if age in (1, 2, period) else replace(previous, file=None))
    return wave.after(released)


def _replayed(wave: Wave, file: Version, name: str, released: Sequence[ReleasedWave]) -> pd.DataFrame | None:
    """Summarise an earlier wave under today's spec, as far as its run kept the columns."""
    kept, rules = set(file.sample.frame), wave.rules
    published = [item for item in wave.published if {*item.formula.columns, *item.selectors} <= kept]
    declared = {key: {n: v for n, v in getattr(rules, key).items() if n in kept} for key in ("top_codes", "legitimate")}
    rules = replace(rules, previous={}, sizes=tuple(size for size in rules.sizes if size in kept), **declared)  # type: ignore[arg-type]
    batches = [batch for batch in wave.batches if batch in kept]
    try:
        return detect(type(wave)(file, published, rules, name, batches, settings=wave.settings).after(released)).record()
    except InputError:
        return None


def _same_ids(run: StoredRun, unit_id: Sequence[str]) -> bool:
    return bool(unit_id) and tuple(unit_id) == as_names(run.summary.spec["data"]["unit_id"])


def values_of(run: StoredRun) -> tuple[pd.DataFrame, Floats]:
    """Return every column that a run kept, by unit id, and its weights."""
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


def old_acceptances(
    store: RunStore, decisions: Sequence[Decision], ledger: Sequence[Decision]
) -> list[tuple[OldFinding, Decision]]:
    """Look up the findings that were accepted under old keys, in the runs that they were accepted in."""
    accepted, found = {decision.finding for decision in decisions}, []
    old = [decision for decision in decisions if is_old(decision.finding or "")]
    for wave, run_id in dict.fromkeys((decision.wave, decision.run) for decision in old):
        with suppress(DamagedRunError):
            run = store.run(wave, run_id)
            stored = {name: finding for name, (_, finding) in run.summary.whole_findings.items()}
            blocking = [f for name, f in stored.items() if name not in accepted and f.severity == Verdict.FAIL]
            rivals = [OldFinding(finding.check or "", finding.summary) for finding in blocking]
            open_rows = _open_rows(run, ledger)
            for decision in (decision for decision in old if decision.run == run_id):
                if own := stored.get(decision.finding or ""):
                    found.append((OldFinding(own.check or "", own.summary, rivals, open_rows), decision))
    return found


def _open_rows(run: StoredRun, ledger: Sequence[Decision]) -> set[int]:
    """Return the rows of the units that blocked a run, and that nobody has accepted."""
    blamed = run.blamed.reindex(columns=["unit_id", "severity"])
    blocking = set(blamed["unit_id"][blamed["severity"] == Verdict.FAIL])
    accepted = {subject[0] for subject in standing(ledger)}
    return set(np.flatnonzero(run.values().index.isin(blocking - accepted)).tolist())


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
