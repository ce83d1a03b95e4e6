"""A run in Markdown, for Prefect's artifacts. Unless units are shared, it is built from the summary alone."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from ..store.summary import Summary
from .wording import advice, cell, describe_basis, failures_first, state_name

MOST_ROWS = 50


def escape(text: object) -> str:
    """Keep text from being read as Markdown or HTML."""
    plain = " ".join(str(text).split()).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"[\\`*_\[\]|$~#!@]|:(?=//)|(?<=www)\.", lambda match: "\\" + match[0], plain)


def markdown_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> list[str]:
    body = [" | ".join(escape(cell(value)) for value in row) for row in rows]
    return ["", *(f"| {line} |" for line in (" | ".join(headings), " | ".join("---" for _ in headings), *body))]


def _cut_short(count: int) -> list[str]:
    return ["", f"And {count - MOST_ROWS:,} more, in the report."] * (count > MOST_ROWS)


def run_markdown(summary: Summary, units: pd.DataFrame | None = None) -> str:
    """Describe a run, failures first. `units` is the review list, for a spec that shares it."""
    lines = [f"# {state_name(summary)}: {escape(summary.name)}, {escape(summary.wave)}", "", advice(summary), ""]
    lines += [f"- **{reason.severity}**: {escape(reason.message)}" for reason in summary.reasons[:MOST_ROWS]]
    lines += _cut_short(len(summary.reasons))
    lines += [] if summary.reasons else [escape(summary.headline)]
    if summary.basis:
        lines += ["", escape(describe_basis(summary.basis))]
    models = sorted(summary.parts, key=failures_first)
    if models:
        rows = [(m.name, state_name(m), m.n, m.to_check, m.flagged) for m in models[:MOST_ROWS]]
        lines += markdown_table(["Name", "Verdict", "Units", "To check", "Listed"], rows) + _cut_short(len(models))
    if units is not None and len(listed := units[units["above_cut"]][["model", "unit_id", "severity", "reasons"]]):
        lines += markdown_table(["Name", "Unit", "Severity", "Why"], listed.head(MOST_ROWS).to_numpy())
        lines += _cut_short(len(listed))
    return "\n".join([*lines, "", f"The full report is in the store, under run {escape(summary.run)}.", ""])


def coefficient_rows(summary: Summary) -> list[dict[str, Any]]:
    """List every model's coefficients. Prefect shows a table's cells as Markdown, so names are escaped.

    Unless the spec shares them, estimates without the findings are left out, as are fits that rest on a few units.
    """
    numbers = ("estimate", "std_error", "p_value", *["estimate_without"] * summary.shares_estimates)
    return [
        {
            "model": escape(model.name),
            "term": escape(row.term),
            **{name: value and float(f"{value:.6g}") for name, value in row if name in numbers},
        }
        for model in summary.models
        if summary.shares_estimates or not model.discloses
        for row in model.coefficients
    ]
