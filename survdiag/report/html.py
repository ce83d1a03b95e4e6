"""The report: one HTML file that needs no network."""

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from ..diagnostics.family import Table
from ..errors import counted, listed
from ..gate.rulings import OPEN
from .content import ModelResult, RunContent
from .wording import advice, cell, describe_basis, failures_first, heading, state_name

_MOST_JUMPS = 25
_MOST_IN_FULL, _MOST_COMBINED, _FEW_UNITS = 30, 15, 3


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("survdiag.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"cell": cell, "heading": heading, "state": state_name, "counted": counted, "listed": listed}
    environment.filters["alignments"] = _alignments
    return environment


def _alignments(frame: pd.DataFrame) -> list[str]:
    """Align a column to the right if it holds numbers, even ones that have been put into words."""
    worded = ("p_value", "share_explained", "to_flip_sign", "to_flip_significance", "cv", "changed_by", "95% interval")
    return [
        "number" if pd.api.types.is_numeric_dtype(kind) or name in worded else "" for name, kind in frame.dtypes.items()
    ]


def render_report(content: RunContent) -> str:
    models = sorted(content.models, key=lambda model: failures_first(model.summary))
    # Hundreds of groups must still give a page that opens.
    models = [model if place < _MOST_IN_FULL else _shortened(model) for place, model in enumerate(models)]
    summary, flagged = content.summary, content.flagged
    counts = ((len(summary.models), "model"), (len(summary.estimates), "table"))
    to_check = flagged[flagged["above_cut"] & (flagged["status"] == OPEN)].head(_MOST_COMBINED)
    findings = content.findings
    return (
        _environment()
        .get_template("report.html")
        .render(
            run=content,
            summary=content.summary,
            advice=advice(content.summary),
            lead=_lead(summary.headline, models),
            parts_counted=listed([counted(count, noun) for count, noun in counts if count]),
            combined=to_check.to_dict("records"),
            basis=describe_basis(content.summary.basis) if content.summary.basis else None,
            findings=sorted(findings, key=lambda view: (view.status != OPEN, -view.severity.level)),
            others=[r for r in summary.reasons[1:] if not any(r.message.endswith(view.summary) for view in findings)],
            models=models,
            variables=Table("Variables", content.variables) if len(content.variables) else None,
            spec=json.dumps(content.summary.spec, indent=2, ensure_ascii=False),
            changes=_changes(content),
        )
    )


def _shortened(model: ModelResult) -> ModelResult:
    if model.cells:
        return model
    return replace(model, pictures=(), details=model.details[: min(model.summary.to_check, _FEW_UNITS)])


def _lead(headline: str, models: Sequence[ModelResult]) -> str:
    """Put the estimates back into a headline that comes from a model or a table."""
    for model in models:
        for ruling in model.rulings:
            if headline in (ruling.summary, f"{model.name}: {ruling.summary}"):
                return headline.removesuffix(ruling.summary) + ruling.detail
    return headline


def _changes(content: RunContent) -> list[Table]:
    """Lay out the details of the comparison with an earlier wave."""
    if (comparison := content.comparison) is None:
        return []
    tables = []
    for name, frame in comparison.coefficients.items():
        note = "The shift is in standard errors of the difference. Explained: what goes without both waves' findings."
        share = frame["share_explained"].map(lambda value: "" if pd.isna(value) else f"{value + 0.0:.0%}")
        tables.append(Table(f"Coefficients of {name}", frame.assign(share_explained=share), note))
        if (turnover := comparison.turnover.get(name)) is not None:
            rows = {
                history: {
                    "on_the_list": len(part := turnover[turnover["history"] == history]),
                    "of_which_findings": int(part["serious"].sum()),
                    "those_units": listed(part["unit_id"][part["serious"]].tolist()),
                }
                for history in ("new", "recurring", "resolved")
            }
            tables.append(Table(f"Review list of {name}", pd.DataFrame.from_dict(rows, orient="index")))
    if len(jumps := comparison.jumps):
        note = f"The largest {min(len(jumps), _MOST_JUMPS)} of {len(jumps):,}. The score is in quartile widths."
        tables.append(Table("Panel units whose values jumped", jumps.head(_MOST_JUMPS).set_index("unit_id"), note))
    return tables
