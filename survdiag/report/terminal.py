"""A run in a terminal. Names from a file are never read as markup or as control codes."""

import shlex
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..errors import counted, printable
from ..store.summary import Summary
from .wording import advice, cell, describe_basis, failures_first, p_value, state_name

MOST_ROWS = 10
_STYLES = {"pass": "bold green", "warn": "bold yellow", "fail": "bold red"}


def print_table(console: Console, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table, body = Table(box=box.SIMPLE_HEAD, pad_edge=False), [list(row) for row in rows]
    for place, heading in enumerate(headings):
        numeric = all(not isinstance(row[place], str) for row in body)
        table.add_column(heading, justify="right" if numeric else "left", overflow="fold")
    for row in body:
        table.add_row(*(Text(printable(cell(value))) for value in row))
    console.print(table)


def print_run(console: Console, summary: Summary, folder: Path, units: pd.DataFrame | None) -> None:
    """Print the verdict and the coefficients, and the first `units` to check if they are given."""

    def say(text: str, style: str = "") -> None:
        console.print(Text(printable(text), style), soft_wrap=True)

    say(f"{state_name(summary).upper()}. {advice(summary)}", _STYLES[summary.verdict])
    if summary.status == "assessed":
        for line in [reason.message for reason in summary.reasons[:MOST_ROWS]] or [summary.headline]:
            say(line)
    if summary.basis:
        say(describe_basis(summary.basis), "dim")
    models = sorted(summary.models, key=failures_first)
    if len(models) > 1:
        rows = [(model.name, state_name(model), model.n, model.to_check) for model in models[: 2 * MOST_ROWS]]
        print_table(console, ["model", "verdict", "units", "to check"], rows)
    elif models and models[0].coefficients:
        without = (
            ["without findings"] if any(row.estimate_without != row.estimate for row in models[0].coefficients) else []
        )
        coefficients = [
            (
                row.term,
                row.estimate,
                row.std_error,
                p_value(row.p_value),
                *[row.estimate_without] * len(without),
            )
            for row in models[0].coefficients
        ]
        print_table(console, ["term", "estimate", "SE", "p", *without], coefficients)
    if to_check := sum(model.to_check for model in models):
        if units is not None:
            shown = units[units["above_cut"] & (units["status"] == "open")].head(MOST_ROWS)
            print_table(console, ["unit", "severity", "why"], shown[["unit_id", "severity", "reasons"]].to_numpy())
        say(f"{counted(to_check, 'unit')} to check: see the report, or flagged_units.xlsx beside it.")
    findings = [*summary.findings, *(finding for model in models for finding in model.findings)]
    if summary.verdict == "fail" and any(finding.is_open for finding in findings):
        command = f"survdiag review accept {shlex.quote(str(folder))} --all --reason TEXT"
        say(f"If every finding is right as it stands: {command}")
    say(f"Report: {folder / 'report.html'}")
