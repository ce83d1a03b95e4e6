"""What a run keeps for later waves, and reading it back as their history."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..columns import as_numbers
from ..design.declaration import as_names
from ..design.sample import Sample
from ..errors import InputError
from ..gate.comparison import ModelSnapshot, Snapshot
from ..gate.constants import FITTED_UNITS, WAVES_REMEMBERED
from ..gate.detection import detect
from ..gate.finding import NO_UNITS
from ..gate.jumps import Jumps, panel_jumps
from ..gate.old_keys import OldFinding, is_old
from ..gate.released import ReleasedWave, stored_design, stored_file, stored_frame
from ..gate.reviews import Decision, standing
from ..gate.rules import Verdict, WaveRules
from ..gate.summaries import KEY
from ..gate.versions import Version
from ..gate.waves import Wave
from ..partitioned.design.sample import PartitionedSample, bind_partitions
from ..partitioned.frames import Partition, PartitionedFrame
from ..partitioned.gate.versions import PartitionedVersion
from .files import File, parquet_file, parquet_parts
from .runs import CONTEXT, VALUES, DamagedRunError, RunStore, StoredRun
from .summary import ModelSummary

SUMMARIES, OTHERS = "summaries.parquet", "others.parquet"
_MOST_REPLICATE_CELLS = 20_000_000
_WEIGHT = "survey weight"
# Runs that stored no summaries are summarised from their values, but only so many, unless a season needs more.
_MOST_REPLAYED = 6


def history_files(
    sample: Sample, record: pd.DataFrame, values: Sequence[str], context: Sequence[str]
) -> dict[str, File]:
    """Write the published variables by unit id, the other columns that later waves need, and the summaries."""
    tables = {VALUES: partial(_by_id, values), CONTEXT: partial(_context, values, context)}
    if rest := _other_columns(sample, [*values, *context]):
        tables[OTHERS] = partial(_columns, rest)
    files = {
        name: parquet_parts(sample, table, f"writing {name}")
        if isinstance(sample, PartitionedSample)
        else parquet_file(table(sample))
        for name, table in tables.items()
    }
    return files | {SUMMARIES: parquet_file(record.reset_index())}


def _columns(names: Sequence[str], sample: Sample) -> pd.DataFrame:
    return sample.frame[list(names)]


def _by_id(values: Sequence[str], sample: Sample) -> pd.DataFrame:
    return _columns(values, sample).set_axis(sample.unit_ids).rename_axis(_unused("unit_id", values)).reset_index()


def _context(values: Sequence[str], context: Sequence[str], sample: Sample) -> pd.DataFrame:
    others = _columns([name for name in context if name not in values], sample)
    return others.assign(**sample.imputed_columns([*values, *context]), **{_unused(_WEIGHT, context): sample.weight})


def _other_columns(sample: Sample, kept: Sequence[str]) -> list[str]:
    """Return the rest of what was read, with which a wave can be gated again. Many replicates are too large to keep."""
    replication = None if isinstance(sample, PartitionedSample) else sample.design.replication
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
            file = file_of(run, wave.sample)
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
        return detect(
            type(wave)(file, published, rules, name, batches, settings=wave.settings).after(released)
        ).record()
    except InputError:
        return None


def _same_ids(run: StoredRun, unit_id: Sequence[str]) -> bool:
    return bool(unit_id) and tuple(unit_id) == as_names(run.summary.spec["data"]["unit_id"])


def file_of(run: StoredRun, like: Sample) -> Version:
    """Open what a run kept as a version of another file: in memory if that is, and otherwise in partitions."""
    if not isinstance(like, PartitionedSample):
        return stored_file(*values_of(run), like.design)
    rows, where = max(len(part.rows) for part in like.file.partitions), (like.file.runner, like.file.scratch)
    if run.summary.records_sha256 is None:
        file = PartitionedFrame.cut(stored_frame(*values_of(run)), rows, *where)
    else:
        file = run.partitions([VALUES, CONTEXT], rows, *where).mapped(_stored_rows, f"reading {run.summary.wave}")
    design = stored_design(like.design, set(file.take(NO_UNITS).load(None)))
    return PartitionedVersion(bind_partitions(design, file, FITTED_UNITS))


def _stored_rows(partition: Partition) -> pd.DataFrame:
    values = partition.load(None)
    return stored_frame(*_with_context(values.set_index(values.columns[0]), partition.beside[CONTEXT](None)))


def _with_context(values: pd.DataFrame, context: pd.DataFrame) -> tuple[pd.DataFrame, Floats]:
    return pd.concat([values, context.iloc[:, :-1].set_axis(values.index)], axis=1), as_numbers(context.iloc[:, -1])


def values_of(run: StoredRun) -> tuple[pd.DataFrame, Floats]:
    """Return every column that a run kept, by unit id, and its weights."""
    values, about = run.values(), run.summary
    if about.records_sha256 is not None:
        return _with_context(values, run.table(CONTEXT))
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

    def listed(name: str) -> pd.DataFrame:
        return run.rows(name, lambda units: units["severity"].notna(), ["unit_id", "severity"])

    assert run.summary.profile is not None
    models = [
        model_snapshot(model, listed(model.units_file) if _same_ids(run, unit_id) else pd.DataFrame())
        for model in run.summary.models
        if model.coefficients and model.units_file
    ]
    return Snapshot(run.summary.profile, models)


def jumps_since(run: StoredRun, wave: Wave, columns: Sequence[str]) -> Jumps | None:
    """Hold a wave's units to their values in a run that need not be released, if that has the same ids."""
    if not _same_ids(run, as_names(wave.sample.design.unit_id)):
        return None
    if not run.summary.released:
        wave = wave.after([ReleasedWave(run.summary.wave, [], file=file_of(run, wave.sample), same_ids=True)])
    design, earlier = run.summary.spec["design"], next(run.blocks(VALUES)).columns
    compared = [name for name in columns if name in earlier and name not in (design["weight"], design["probability"])]
    return panel_jumps(wave, compared, wave.settings.jump_width)


def model_snapshot(model: ModelSummary, listed: pd.DataFrame) -> ModelSnapshot:
    coefficients = pd.DataFrame(map(dict, model.coefficients)).set_index("term")
    columns = ["estimate", "std_error", "estimate_without"]
    return ModelSnapshot(model.name, model.question, coefficients[columns].astype(float), listed)
