"""The pandera schema of a survey file, built from the spec."""

import threading
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import pandera.pandas as pandera

from survdiag import whole
from survdiag.columns import parse_numbers
from survdiag.design.declaration import Design
from survdiag.design.rules import Rule, design_rules, numbers_only, weightless, with_id_column
from survdiag.errors import Problem, Problems, nearest
from survdiag.formulas.values import LARGEST_VALUE
from survdiag.io.tidying import Role

_FIRST_USE = threading.Lock()
_EXTREME = (
    f"a value is too large or too small to compute with, beyond {LARGEST_VALUE:g} or {1 / LARGEST_VALUE:g}",
    "Such values come from a damaged or misread file. Correct them, or declare them in missing_codes.",
)


def file_rules(
    design: Design,
    replicates: Sequence[str],
    roles: Mapping[str, Role],
    frame: pd.DataFrame,
    domains: Sequence[str | None],
) -> list[Rule]:
    """List the rules on ids, weights, design columns and model variables."""
    rules = design_rules(design, replicates, weightless(design, frame, domains))
    for name, role in roles.items():
        # The reader leaves a column of numbers mixed if it found stray text in it.
        numeric = role == Role.NUMBER or (name in frame and frame[name].dtype == object)
        if name not in design.columns and numeric:
            rules.append(numbers_only(name))
        if name not in design.columns and (numeric or role == Role.EITHER):
            rules.append(Rule(name, "a value is infinite", "Correct it, or make it missing.", _infinite))
        if numeric or role == Role.EITHER:
            rules.append(Rule(name, *_EXTREME, _extreme))
    return rules


def _infinite(column: pd.Series) -> np.ndarray:
    return np.zeros(len(column), dtype=bool) if column.dtype == "str" else np.isinf(parse_numbers(column)[0])


def _extreme(column: pd.Series) -> np.ndarray:
    if column.dtype == "str":
        return np.zeros(len(column), dtype=bool)
    size = np.abs(parse_numbers(column)[0])
    return ((size > 0) & (size < 1 / LARGEST_VALUE)) | ((size >= LARGEST_VALUE) & (size < np.inf))


def survey_schema(rules: Sequence[Rule], required: Sequence[str]) -> pandera.DataFrameSchema:
    """Build the schema. Each check is named by its rule's place in `rules`."""
    checks: dict[str, list[pandera.Check]] = {name: [] for name in required}
    for place, rule in enumerate(rules):
        check = pandera.Check(
            lambda column, rule=rule: pd.Series(~rule.broken(column), index=column.index),
            name=str(place),
            ignore_na=False,
            n_failure_cases=1,
        )
        checks.setdefault(rule.column, []).append(check)
    columns = {
        name: pandera.Column(checks=own, nullable=True, required=name in required) for name, own in checks.items()
    }
    return pandera.DataFrameSchema(columns)


def validate_frame(
    frame: pd.DataFrame,
    header: Sequence[str],
    design: Design,
    replicates: Sequence[str],
    roles: Mapping[str, Role],
    domains: Sequence[str | None],
    repeated_ids: Problem | None = None,
) -> int:
    """Refuse a frame that breaks the schema, with every problem at once. Return the number of checks passed.

    `header` holds the names that may be suggested. A first row that may be a unit's record is not among them.
    `repeated_ids` is what a shuffle found, since no partition can know it.
    """
    frame, problems = with_id_column(design, frame), Problems()
    rules = file_rules(design, replicates, roles, frame, domains)
    schema, broken = survey_schema(rules, list(roles)), dict[int, np.ndarray]()
    no_header = "" if len(frame.columns) and header else "Check that the file has a header row, with this name in it."
    for error in _errors(schema, frame):
        if error.reason_code.name == "COLUMN_NOT_IN_DATAFRAME":
            name = str(error.failure_cases)
            problems.add(Problem("it is not in the file", nearest(name, header, no_header), name))
        else:
            broken[int(error.check.name)] = ~np.asarray(error.check_output)
    faulty = whole.agreed(whole.total(frozenset(broken)))
    for place in (int(check.name) for column in schema.columns.values() for check in column.checks):
        rule = rules[place]
        if repeated_ids and rule.cause == repeated_ids.cause:
            problems.add(repeated_ids)
        elif place in faulty:
            problems.add(rule.problem(frame[rule.column], broken.get(place, np.zeros(len(frame), dtype=bool))))
    problems.raise_any()
    return len(rules) + len(roles)


def _errors(schema: pandera.DataFrameSchema, frame: pd.DataFrame) -> list[Any]:
    with _FIRST_USE:
        _register_backends()
    try:
        schema.validate(frame, lazy=True, inplace=True)
    except pandera.errors.SchemaErrors as errors:
        if any(e.reason_code.name not in ("COLUMN_NOT_IN_DATAFRAME", "DATAFRAME_CHECK") for e in errors.schema_errors):
            raise
        return list(errors.schema_errors)
    return []


@cache
def _register_backends() -> None:
    """pandera sets itself up on first use, which two threads must not do at once."""
    survey_schema([numbers_only("x")], ["x"]).validate(pd.DataFrame({"x": [0]}))
