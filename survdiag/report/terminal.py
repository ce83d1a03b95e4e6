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
from ..gate.rules import Verdict
from ..store.summary import Summary
from .wording import RELEASE_SUMMARY, advice, cell, describe_basis, failures_first, p_value, state_name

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
    """Print the verdict and the coefficients, and the first `units` to check if they are given.

    Without `units` the output is fit for a log, and holds no estimate that would disclose one.
    """
    trusted = units is not None or summary.shares_estimates

    def say(text: str, style: str = "") -> None:
        console.print(Text(printable(text), style), soft_wrap=True)

    def say_cut(count: int, shown: int, noun: str, where: str) -> None:
        if count > shown:
            say(f"And {counted(count - shown, 'more ' + noun)}, {where}.", "dim")

    say(f"{state_name(summary).upper()}. {advice(summary)}", _STYLES[summary.verdict])
    if summary.status == "assessed":
        for line in [reason.message for reason in summary.reasons[:MOST_ROWS]] or [summary.headline]:
            say(line)
        say_cut(len(summary.reasons), MOST_ROWS, "reason", "in the report")
    if summary.basis:
        say(describe_basis(summary.basis), "dim")
    models = sorted(summary.parts, key=failures_first)
    if len(models) > 1:
        rows = [(model.name, state_name(model), model.n, model.to_check) for model in models[: 2 * MOST_ROWS]]
        print_table(console, ["name", "verdict", "units", "to check"], rows)
        hidden = [model.verdict for model in models[2 * MOST_ROWS :]]
        calm = "all passed" if set(hidden) <= {Verdict.PASS} else f"{hidden.count(Verdict.FAIL):,} blocked"
        say_cut(len(models), 2 * MOST_ROWS, "row", f"{calm}, in the report")
    elif summary.models and (terms := summary.models[0].coefficients) and (trusted or not summary.models[0].discloses):
        ratio = {"binomial": "odds_ratio", "poisson": "rate_ratio"}.get(summary.models[0].family)
        more = {ratio.replace("_", " "): ratio} if ratio else {}
        if trusted and any(row.estimate_without != row.estimate for row in terms):
            more["without findings"] = "estimate_without"
        coefficients = [
            (row.term, row.estimate, row.std_error, p_value(row.p_value), *(getattr(row, key) for key in more.values()))
            for row in terms
        ]
        print_table(console, ["term", "estimate", "SE", "p", *more], coefficients)
    tables = sorted((table for table in summary.estimates if table.table_files), key=failures_first)
    for table in tables[:MOST_ROWS]:
        say(f"{counted(table.cells, 'cell')}, {table.cells_marked:,} marked: {folder / table.table_files[0]}")
    say_cut(len(tables), MOST_ROWS, "table", "in the same folder")
    findings = [*summary.findings, *(finding for model in models for finding in model.findings)]
    if to_check := summary.units_to_check:
        if units is not None:
            values = units[units["above_cut"] & (units["status"] == "open")][["unit_id", "severity", "reasons"]]
            print_table(console, ["unit", "severity", "why"], values.head(MOST_ROWS).to_numpy())
            say_cut(len(values), MOST_ROWS, "row", "in flagged_units.xlsx")
        say(f"{counted(to_check, 'unit')} to check: see the report, or flagged_units.xlsx beside it.")
        if (widest := max((finding.units for finding in findings if finding.is_open), default=0)) > to_check:
            say(f"That is not all of them: one finding covers {widest:,} units, and only examples are counted.", "dim")
    if summary.verdict == "fail" and any(finding.is_open for finding in findings):
        command = f"survdiag review accept {shlex.quote(str(folder))} --all --reason TEXT"
        say(f"If every finding is right as it stands: {command}")
    if summary.released:
        say(f"To sign: {folder / RELEASE_SUMMARY}")
    say(f"Report: {folder / 'report.html'}")
