"""The last step: have the library reach the run's verdict, and store everything."""

import json
import platform
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np

from survdiag.design.declaration import as_names
from survdiag.errors import InputError
from survdiag.gate.assessment import Concern
from survdiag.gate.comparison import Aggregates, Comparison, Snapshot, compare
from survdiag.gate.coverage import not_checked
from survdiag.gate.detectors import controls, declared
from survdiag.gate.finding import Finding
from survdiag.gate.findings_table import findings_table
from survdiag.gate.review_list import NOTE
from survdiag.gate.rules import ExpectationResult, Verdict, worst
from survdiag.gate.verdict import reach_verdict
from survdiag.io.source import header_key
from survdiag.partitioned.design.sample import PartitionedSample
from survdiag.report.cause_view import cause_views
from survdiag.report.content import ModelResult, RunContent
from survdiag.report.edit_view import edit_summaries
from survdiag.report.html import run_pages
from survdiag.report.past import Past
from survdiag.report.spreadsheets import csv_bytes, flagged_workbook
from survdiag.report.wording import state_name
from survdiag.store.changing import enter_run
from survdiag.store.entering import gated
from survdiag.store.events import Gated
from survdiag.store.files import File, parquet_file
from survdiag.store.history import history_files, jumps_since, model_snapshot, snapshot
from survdiag.store.runs import BLAMED, SUMMARY, VANISHED, StoredRun, new_run_id, safe_name
from survdiag.store.summary import (
    Baseline,
    Basis,
    Input,
    ModelSummary,
    PartSummary,
    Reason,
    Summary,
    TableSummary,
    Validation,
    Waves,
)

from .describing import nominal, profile_of, undeclared, variables
from .edit_rules import review_edits
from .job import Job
from .rehearsal_watching import survey_columns, unwatched
from .repeats import sent_again
from .rows import rows_counted
from .validation import Plan, ValidatedFile

_VERSIONS = ("survdiag", "numpy", "scipy", "pandas", "formulaic", "numba", "pandera", "great_expectations", "prefect")
_CALM = "Nothing open is both surprising and harmful to a published figure."


class Run:
    """A published run. The public attributes are `verdict`, `released`, `folder`, `summary` and `flagged`.

    A file can pass and yet not be released, for an `objection` that arose while it was being gated.
    """

    def __init__(self, content: RunContent, folder: Path, objection: str | None = None) -> None:
        self.record, self.flagged, self.folder = content.summary, content.flagged, folder
        self.summary = content.summary.model_dump(mode="json")
        self.verdict, self.released = self.record.verdict, self.record.released and not objection
        self.state = "Blocked" if objection else state_name(self.record)
        self.headline = f"The file passed, but is not released: {objection}." if objection else self.record.headline
        self.problems = content.problems
        errors = [problem.describe() for problem in content.problems]
        self.private_errors = errors + list(dict.fromkeys(m.private_error for m in content.models if m.private_error))

    def __repr__(self) -> str:
        return f"<Run {self.state}: {self.record.wave}/{self.record.run}>"


def publish(survey: ValidatedFile, models: Sequence[ModelResult], expectations: Sequence[ExpectationResult]) -> Run:
    """Store a run. Every model and expectation of the spec must be there, so that a partial run cannot pass."""
    complete = sorted(model.name for model in models) == sorted(plan.name for plan in survey.parts)
    if not complete or len(expectations) != len(survey.expectations):
        raise ValueError(
            "publish needs the result of every model in survey.plans, of every table, and of every expectation."
        )
    spec, wave = survey.spec, survey.wave
    profile = profile_of(survey)
    comparison, warnings = comparison_of(survey, profile, models), undeclared(survey)
    detection, acceptances = survey.detection, survey.acceptances(None)
    edits = review_edits(survey, models)
    demands = [*demands_of(survey, expectations, comparison, warnings), *(edits.findings if edits else ())]
    rulings = {model.name: model.rulings for model in models}
    outcome = reach_verdict(
        detection, demands, rulings, {model.name: model.own_concerns for model in models}, acceptances
    )
    summaries, files = _unit_files(models)
    statuses = {model.summary.status for model in models}
    validation = {
        "schema_checks": survey.schema_checks,
        "inferred": [*survey.table.notes, *nominal(survey)],
        "warnings": [warning for found in warnings.values() for warning in found] + survey.doubts,
        "expectations": [
            {key: getattr(item, key) for key in ("description", "met", "severity", "detail")} for item in expectations
        ],
    }
    summary = _summary(
        survey.job,
        survey.table.digests,
        outcome.reasons,
        calm=models[0].summary.headline if len(models) == 1 else _CALM,
        status=next((status for status in ("error", "refused") if status in statuses), "assessed"),
        design=survey.sample.describe(),
        profile=profile,
        validation=Validation.model_validate(validation),
        waves=_waves(survey, comparison),
        models=[about for about in summaries if isinstance(about, ModelSummary)],
        estimates=[about for about in summaries if isinstance(about, TableSummary)],
        edits=edit_summaries(survey.edits),
        to_check=len({unit for part in (*models, edits) if part for unit in part.to_check}),
        findings=findings_table(outcome.of_the_file, outcome.causes, detection.thresholds, prefix="F").to_dict(
            "records"
        ),
        basis=_basis(survey, models),
        rows=survey.rows,
        records_sha256=wave.digest,
        watched_sha256=wave.watched_digest,
    )
    parts = {plan.name: plan.identity for plan in survey.plans} | {plan.name: plan.section for plan in survey.tables}
    views = cause_views(outcome, models, acceptances, Past(wave, survey.released, parts))
    content = RunContent(
        summary,
        models,
        (),
        expectations,
        comparison,
        variables(survey, profile),
        views,
        edits=edits,
        ledger=survey.decisions,
    )
    kept = history_files(
        survey.sample, detection.record(outcome.peaks), spec.reviewed_columns(*spec.parts), spec.context_columns()
    )
    return _store(survey.job, content, files | kept)


def demands_of(
    survey: ValidatedFile,
    expectations: Sequence[ExpectationResult],
    comparison: Comparison | None,
    with_codes: Iterable[str] | None = None,
) -> list[Finding]:
    """Return the findings whose severity is declared, and so need no table or model.

    `with_codes` are the columns that seem to have undeclared codes, if those have been sought.
    """
    with_codes = undeclared(survey) if with_codes is None else with_codes
    coded = {finding.column for finding in survey.detection.findings if finding.rule == "fact.missing_code"}
    return [
        *controls.detect(survey.sample, survey.controls),
        *(sent_again(survey) if survey.spec.waves.automatic else ()),
        *declared.expectations(expectations),
        *declared.limits(comparison),
        *declared.labelled_codes([name for name in with_codes if name not in coded]),
        *declared.doubts(survey.doubts),
    ]


def publish_refusal(job: Job, error: InputError) -> Run:
    """Store a run whose input was refused, with a report of what to mend."""
    digests = [job.read_digest] if job.read_digest else []
    reasons = [(Verdict.FAIL, problem.describe(confidential=False)) for problem in error.problems]
    return _store(job, RunContent(_summary(job, digests, reasons, status="refused"), problems=error.problems), {})


@cache
def _versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in _VERSIONS}


def _summary(
    job: Job, digests: Sequence[tuple[str, str]], reasons: Sequence[Concern], calm: str = "", **parts: object
) -> Summary:
    others = job.other_files[len(job.spec.data.join) :]
    provenance = {
        "verdict": worst(severity for severity, _ in reasons),
        "headline": reasons[0][1] if reasons else calm,
        "reasons": [Reason(severity=severity, message=message) for severity, message in reasons],
        "name": job.spec.name,
        "wave": job.wave,
        "run": new_run_id(),
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "input_sha256": digests[0][1] if digests else None,
        "settings_sha256": job.settings_sha256,
        "inputs": [Input(name=name, sha256=digest) for name, digest in digests],
        "other_inputs": [Input(name=name, sha256=digest) for name, digest in others if digest],
        "decisions": len(job.decisions),
        "received": job.take_place(),
        "adopted": job.adopting,
        "seed": job.spec.seed,
        "versions": _versions(),
        "spec": job.resolved_spec(),
    }
    return Summary.model_validate(provenance | parts)


def _store(job: Job, content: RunContent, files: dict[str, File]) -> Run:
    flagged, summary = content.flagged, content.summary
    files |= {
        **run_pages(content),
        "flagged_units.csv": csv_bytes(flagged),
        "flagged_units.xlsx": flagged_workbook(flagged, summary),
        SUMMARY: json.dumps(summary.model_dump(mode="json"), indent=2, allow_nan=False).encode(),
    }
    if len(vanished := content.lists[content.lists["row"] == 0]):
        files[VANISHED] = vanished[["model", "finding", "unit_id"]].to_parquet(index=False)
    if len(blamed := content.lists[content.lists["finding"].notna() | (content.lists["severity"] != NOTE)]):
        files[BLAMED] = parquet_file(blamed[["model", "finding", "unit_id", "driver", "severity"]])
    stored = job.store.publish(summary.name, job.wave, summary.run, files)
    if job.adopting:
        return Run(content, stored.folder)
    event = register_event(job, stored)
    standing = enter_run(job.register, event, job.release, job.fetched)
    return Run(content, stored.folder, standing.objection(job.wave, event.sha256) if event.passed else None)


def register_event(job: Job, stored: StoredRun) -> Gated:
    about = stored.summary
    past = job.past(about.input_sha256).recent if about.released and about.input_sha256 else []
    return gated(stored, job.take_place(), job.decisions, {subject for run in past for subject in run.rests_on})


def _unit_files(models: Sequence[ModelResult]) -> tuple[list[PartSummary], dict[str, File]]:
    """Name each part's files, so that no two clash even where case is ignored."""
    spellings = Counter(model.name.casefold() for model in models)
    summaries, files = [], dict[str, File]()
    for model in models:
        name, paths = safe_name(model.name, force_suffix=spellings[model.name.casefold()] > 1), dict[str, object]()
        if model.units is not None:
            files[path := f"units/{name}.parquet"] = model.units
            paths["units_file"] = path
        if model.cells is not None:
            stored = {f"tables/{name}.{suffix}": content for suffix, content in model.cells.files.items()}
            files |= stored
            paths["table_files"] = list(stored)
        summaries.append(model.summary.model_copy(update=paths))
    return summaries, files


def comparison_of(survey: ValidatedFile, profile: Aggregates, results: Sequence[ModelResult]) -> Comparison | None:
    """Measure the changes on which a spec can set limits of its own."""
    if survey.baseline is None:
        return None
    spec, baseline = survey.spec, survey.baseline
    models = [(result.summary, result) for result in results if isinstance(result.summary, ModelSummary)]
    fitted = [model_snapshot(about, m.flagged[["unit_id", "severity"]]) for about, m in models if about.coefficients]
    before = snapshot(baseline, as_names(spec.data.unit_id))
    jumps = jumps_since(baseline, survey.wave, spec.reviewed_columns(*spec.parts))
    return compare(Snapshot(profile, fitted), before, jumps, spec.waves, released=baseline.summary.released)


def _waves(survey: ValidatedFile, comparison: Comparison | None) -> Waves:
    if survey.baseline is None or comparison is None:
        return Waves()
    about = survey.baseline.summary
    content = {
        "baseline": Baseline(wave=about.wave, run=about.run, verdict=about.verdict),
        "changes": [asdict(change) for change in comparison.changes],
        "coefficients": {
            name: frame.reset_index().to_dict("records") for name, frame in comparison.coefficients.items()
        },
        "turnover": {name: Counter(frame["history"]) for name, frame in comparison.turnover.items()},
    }
    return Waves.model_validate(content)


def _basis(survey: ValidatedFile, models: Sequence[ModelResult]) -> Basis:
    wave, sample = survey.wave, survey.sample
    header = [name for name in survey_columns(survey.table.header) if header_key(name) != survey.job.wave_column]
    unused = unwatched(survey.spec, header)
    return Basis(
        rows_read=sample.size,
        rows_assessed=_rows_assessed(survey, models),
        columns_in_file=len(header),
        columns_watched=len(header) - len(unused),
        compared_with=wave.last.name if wave.last else None,
        released_waves=len(survey.job.past(survey.digests[0]).released),
        ids_in_common=wave.panel.common,
        units_linked=wave.is_panel,
        automatic=wave.settings.automatic,
        not_checked=not_checked(wave),
        thresholds=dict(survey.detection.thresholds.block),
        columns=header,
        unwatched=unused,
        partitions=len(sample.file.partitions) if isinstance(sample, PartitionedSample) else None,
        reductions=list(_reductions(survey, models)),
    )


def _rows_assessed(survey: ValidatedFile, models: Sequence[ModelResult]) -> int:
    """The results of a file in partitions hold only the rows that they list, so those rows are counted again."""
    if isinstance(survey.sample, PartitionedSample):
        done = {model.name for model in models if model.summary.status == "assessed"}
        parts = {
            plan.model if isinstance(plan, Plan) else plan.section: None for plan in survey.parts if plan.name in done
        }
        return rows_counted(list(parts), survey.wave.file)
    assessed = np.zeros(survey.sample.size, dtype=bool)
    for model in models:
        assessed[model.rows] = True
    return int(assessed.sum())


def _reductions(survey: ValidatedFile, models: Sequence[ModelResult]) -> Iterator[str]:
    """Say what saw only some rows, or did not run. The groups of a model say the same, and say it once."""
    yield from survey.reductions
    yield from survey.edits.reductions if survey.edits else ()
    yield from dict.fromkeys(sentence for model in models for sentence in model.reductions)
    if any(finding.unlisted for cause in survey.detection.causes for finding in cause.findings):
        yield f"A finding lists at most {survey.wave.file.most_listed:,} of its units. Its harm is that of them all."
