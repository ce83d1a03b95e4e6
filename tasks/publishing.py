"""The last step: compare with the earlier wave, reach the run's verdict, and store everything."""

import io
import json
import platform
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from survdiag.columns import is_number
from survdiag.errors import InputError, counted, listed
from survdiag.gate.rules import Verdict, worst
from survdiag.gate.waves import Comparison, Wave, compare, profile
from survdiag.io.opening import file_name
from survdiag.io.store import FORMAT_VERSION, SUMMARY, VALUES, StoredRun, new_run_id, plain, safe_name
from survdiag.io.tidying import Role, undeclared_codes
from survdiag.regression.formula import parse_formula
from survdiag.report.content import ExpectationResult, ModelResult, RunContent
from survdiag.report.html import render_report
from survdiag.report.spreadsheets import flagged_csv, flagged_workbook
from survdiag.report.wording import state_name

from .job import Job, file_sha256
from .steps import Survey

_VERSIONS = ("survdiag", "numpy", "scipy", "pandas", "formulaic", "numba", "pandera", "great_expectations", "prefect")
_LABELS_SHOWN = 12


class Run:
    """A published run. The public attributes are `verdict`, `folder`, `summary` and `flagged`."""

    def __init__(self, content: RunContent, folder: Path) -> None:
        self.summary, self.flagged, self.folder = content.summary, content.flagged, folder
        self.verdict, self.state = Verdict(self.summary["verdict"]), state_name(self.summary)
        errors = [problem.describe() for problem in content.problems]
        self.private_errors = errors + list(dict.fromkeys(m.private_error for m in content.models if m.private_error))

    def __repr__(self) -> str:
        return f"<Run {self.state}: {self.summary['wave']}/{self.summary['run']}>"


def publish(survey: Survey, models: Sequence[ModelResult], expectations: Sequence[ExpectationResult]) -> Run:
    """Store a run. Every model and expectation of the spec must be there, so that a partial run cannot pass."""
    job, table = survey.job, survey.table
    if sorted(m.name for m in models) != sorted(p.name for p in survey.plans) or len(expectations) != len(
        survey.expectations
    ):
        raise ValueError("publish needs the result of every model in survey.plans, and of every expectation.")
    summaries, files = _unit_files(models)
    values = survey.sample.frame[job.spec.reviewed_columns(*job.spec.models)].set_axis(survey.sample.unit_ids)
    described = profile(survey.sample.frame[_columns(survey)], survey.sample.weight, _factors(survey))
    baseline = job.baseline(table.digests[0][1])
    lists = {model.name: model.flagged[["unit_id", "severity"]] for model in models}
    comparison = _compare(survey, Wave(described, summaries, values, lists), baseline) if baseline else None
    warnings = _undeclared(survey)

    reasons = list(_reasons(models, expectations, warnings, comparison))
    statuses = {model.summary["status"] for model in models}
    summary = _summary(
        job, table.digests, next((s for s in ("error", "refused") if s in statuses), "assessed"), reasons
    )
    if not reasons and len(models) == 1:
        summary["headline"] = models[0].summary["headline"]
    summary["validation"] |= {
        "schema_checks": survey.schema_checks,
        "inferred": table.notes,
        "warnings": [warning for found in warnings.values() for warning in found],
        "expectations": [
            {key: getattr(item, key) for key in ("description", "met", "severity", "detail")} for item in expectations
        ],
    }
    summary |= {"design": survey.sample.describe(), "profile": described, "models": summaries}
    if baseline and comparison:
        about = {key: baseline.summary[key] for key in ("wave", "run", "verdict")}
        summary["waves"] = {
            "baseline": about,
            "changes": [asdict(change) for change in comparison.changes],
            "coefficients": {name: frame.reset_index() for name, frame in comparison.coefficients.items()},
            "turnover": {name: Counter(frame["history"]) for name, frame in comparison.turnover.items()},
        }
    stored = io.BytesIO()
    values.rename_axis("unit_id" + "_" * len(values.columns.intersection(["unit_id"]))).reset_index().to_parquet(
        stored, index=False
    )
    content = RunContent(plain(summary), models, (), expectations, comparison, _variables(survey))
    return _store(job, content, files | {VALUES: stored.getvalue()})


def publish_refusal(job: Job, error: InputError) -> Run:
    """Store a run whose input was refused, with a report of what to mend."""
    path = job.spec.data.path
    digests = [(file_name(path), digest)] if path and (digest := file_sha256(path)) else []
    reasons = [(Verdict.FAIL, problem.describe(confidential=False)) for problem in error.problems]
    return _store(job, RunContent(plain(_summary(job, digests, "refused", reasons)), problems=error.problems), {})


def _summary(
    job: Job, digests: Sequence[tuple[str, str]], status: str, reasons: list[tuple[Verdict, str]]
) -> dict[str, Any]:
    reasons = sorted(reasons, key=lambda reason: -reason[0].level)
    return {
        "format_version": FORMAT_VERSION,
        "verdict": worst(severity for severity, _ in reasons).value,
        "status": status,
        "headline": reasons[0][1]
        if reasons
        else "In no model does an open unit or group move a coefficient enough to matter.",
        "reasons": [{"severity": severity.value, "message": message} for severity, message in reasons],
        "name": job.spec.name,
        "wave": job.wave,
        "run": new_run_id(),
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "input_sha256": digests[0][1] if digests else None,
        "settings_sha256": job.settings_sha256,
        "inputs": [{"name": name, "sha256": digest} for name, digest in digests],
        "seed": job.spec.seed,
        "versions": {"python": platform.python_version()} | {name: version(name) for name in _VERSIONS},
        "spec": job.resolved_spec(),
        "design": [],
        "profile": None,
        "validation": {"schema_checks": None, "inferred": [], "warnings": [], "expectations": []},
        "waves": {"baseline": None, "changes": [], "coefficients": {}, "turnover": {}},
        "models": [],
    }


def _store(job: Job, content: RunContent, files: dict[str, bytes]) -> Run:
    flagged, summary = content.flagged, content.summary
    files |= {
        "report.html": render_report(content).encode(errors="backslashreplace"),
        "flagged_units.csv": flagged_csv(flagged),
        "flagged_units.xlsx": flagged_workbook(flagged, summary),
        SUMMARY: json.dumps(summary, indent=2, allow_nan=False).encode(),
    }
    return Run(content, job.store.publish(job.wave, summary["run"], files).folder)


def _unit_files(models: Sequence[ModelResult]) -> tuple[list[dict[str, Any]], dict[str, bytes]]:
    """Name each model's unit table, so that no two clash even where case is ignored."""
    spellings = Counter(model.name.casefold() for model in models)
    summaries, files = [], {}
    for model in models:
        path = f"units/{safe_name(model.name, force_suffix=spellings[model.name.casefold()] > 1)}.parquet"
        if model.units is not None:
            files[path] = model.units
        summaries.append(model.summary | {"units_file": path if path in files else None})
    return summaries, files


def _reasons(
    models: Sequence[ModelResult],
    expectations: Sequence[ExpectationResult],
    warnings: dict[str, list[str]],
    comparison: Comparison | None,
) -> Iterator[tuple[Verdict, str]]:
    for model in models:
        prefix = f"{model.name}: " if len(models) > 1 else ""
        yield from ((Verdict(reason["severity"]), prefix + reason["message"]) for reason in model.summary["reasons"])
    for item in expectations:
        if item.severity != Verdict.PASS:
            yield item.severity, f"The release expectation {item.description} is broken. {item.detail}"
    if warnings:
        yield Verdict.WARN, f"Some values of {listed(list(warnings))} look like undeclared missing-value codes."
    for change in comparison.changes if comparison else ():
        if change.severity != Verdict.PASS:
            yield change.severity, f"Since the last wave: {change.message}"


def _compare(survey: Survey, now: Wave, baseline: StoredRun) -> Comparison:
    old = baseline.summary
    files = {model["name"]: model["units_file"] for model in old["models"] if model["coefficients"]}
    same_ids = (
        survey.spec.data.unit_id is not None and plain(survey.spec.data.unit_id) == old["spec"]["data"]["unit_id"]
    )
    lists = {name: baseline.table(path, ["unit_id", "severity"]).dropna() for name, path in files.items() if same_ids}
    weight = [survey.spec.design.weight or survey.spec.design.probability]
    values = baseline.values().drop(columns=weight, errors="ignore") if same_ids else pd.DataFrame()
    comparison = compare(now, Wave(old["profile"], old["models"], values, lists), survey.spec.waves)
    if old["verdict"] != Verdict.FAIL:
        return comparison
    # Differing from a wave that was never released is no reason to block.
    softened = [replace(c, severity=Verdict.WARN) if c.severity == Verdict.FAIL else c for c in comparison.changes]
    return replace(comparison, changes=softened)


def _columns(survey: Survey) -> list[str]:
    return [name for name, role in survey.spec.roles().items() if role != Role.ID]


def _factors(survey: Survey) -> list[str]:
    frame, roles = survey.sample.frame, survey.spec.roles()
    formulas = [parse_formula(model.formula) for model in survey.spec.models]
    coded = [factor.value.column for formula in formulas for factor in formula.factors if factor.encoder == "C"]
    bare = [name for formula in formulas for name in formula.bare_columns if not is_number(frame[name])]
    names = [*coded, *bare, *survey.groups, survey.spec.design.strata]
    return [name for name in dict.fromkeys(names) if name and roles[name] not in (Role.ID, Role.CODE)]


def _undeclared(survey: Survey) -> dict[str, list[str]]:
    frame, factors, top_codes = survey.sample.frame, _factors(survey), survey.spec.gate.top_codes
    names = dict.fromkeys(name for model in survey.spec.models for name in model.value_columns if name not in factors)
    found = {
        name: undeclared_codes(name, frame[name], survey.table.labels.values.get(name, {}), top_codes.get(name))
        for name in names
    }
    return {name: warnings for name, warnings in found.items() if warnings}


def _variables(survey: Survey) -> pd.DataFrame:
    frame, labels, rows = survey.sample.frame, survey.table.labels, {}
    factors = [*_factors(survey), *survey.sample.design.code_columns]
    for name in _columns(survey):
        codes = [f"{code} = {label}" for code, label in labels.values.get(name, {}).items()]
        rows[name] = {
            "label": labels.variables.get(name, ""),
            "read_as": counted(frame[name].nunique(), "level")
            if name in factors or not is_number(frame[name])
            else "numbers",
            "missing": int(frame[name].isna().sum()),
            "codes": listed(codes, _LABELS_SHOWN),
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("column")
    return table.loc[:, (table != "").any()]
