"""Release expectations, run by Great Expectations on the file's columns."""

import json
import logging
import os
import re
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from survdiag.columns import is_number
from survdiag.errors import EXAMPLES_SHOWN, Problem, Problems, examples, nearest, refuse
from survdiag.formulas.expressions import Expression, holds, parse_condition
from survdiag.gate.rules import ExpectationResult, Verdict, worst
from survdiag.io.decoding import decode
from survdiag.io.opening import fetch, file_name

from .spec import ExpectationsSection

_SEVERITIES = {
    "fail": Verdict.FAIL,
    "critical": Verdict.FAIL,
    "warn": Verdict.WARN,
    "warning": Verdict.WARN,
    "info": Verdict.PASS,
}
_NOT_ARGUMENTS = ("row_condition", "condition_parser", "batch_id", "result_format", "catch_exceptions", "severity")
# A context that is shared between threads can validate the wrong frame.
_LOCK = threading.Lock()


@dataclass(frozen=True)
class Expectation:
    """One expectation. Its row condition is applied here, because Great Expectations would hand it to `eval`."""

    kind: str
    arguments: dict[str, Any]
    severity: Verdict
    condition: Expression | None

    @property
    def columns(self) -> list[str] | None:
        """The columns that it reads, or None if it looks at the whole table."""
        if self.kind.startswith("expect_table_column") or "column_index" in self.arguments:
            return None
        named = [self.arguments[key] for key in ("column", "column_A", "column_B") if key in self.arguments]
        return [
            *map(str, [*named, *self.arguments.get("column_list", ())]),
            *(self.condition.uses if self.condition else ()),
        ]

    @property
    def description(self) -> str:
        arguments = ", ".join(f"{key} = {value!r:.60}" for key, value in self.arguments.items())
        return f"{self.kind}({arguments}){f' where {self.condition.text}' if self.condition else ''}"

    def rows_of(self, frame: pd.DataFrame) -> pd.DataFrame:
        return frame[holds(self.condition, frame)] if self.condition else frame

    def lacking(self, frame: pd.DataFrame) -> ExpectationResult | None:
        absent = [name for name in self.columns or () if name not in frame]
        return self._unknown(f"The column {absent[0]!r} is not in the file.") if absent else None

    def _unknown(self, why: str) -> ExpectationResult:
        return ExpectationResult(self.description, False, worst([self.severity, Verdict.WARN]), why)

    def result(self, outcome: "Outcome") -> ExpectationResult:
        if not outcome.rows:
            mild = min(self.severity, Verdict.WARN, key=lambda verdict: verdict.level)
            return ExpectationResult(self.description, False, mild, "No row meets its condition, so it checks nothing.")
        if outcome.met is None:
            return self._unknown("It could not be evaluated. Check the column's type.")
        if outcome.met:
            return ExpectationResult(self.description, True, Verdict.PASS, "Met.")
        where = "" if outcome.unexpected is None else f" in {outcome.unexpected:,} of {outcome.rows:,} rows"
        rows, values = tuple(int(place) + 1 for place in outcome.places[:EXAMPLES_SHOWN]), examples(outcome.values)
        return ExpectationResult(self.description, False, self.severity, f"Not met{where}.", rows, values)


def load_expectations(section: ExpectationsSection, read: Callable[[str], bytes] = fetch) -> list[Expectation]:
    """Gather the inline expectations and those of a suite file, in the format of version 0 or 1."""
    entries: list[Any] = []
    if section.suite is not None:
        name = file_name(section.suite)
        try:
            entries += json.loads(decode(read(section.suite), name, None, []))["expectations"]
        except json.JSONDecodeError as error:
            raise refuse(f"{name!r} is not valid JSON at line {error.lineno}", f"{error.msg}.") from None
        except (KeyError, TypeError, RecursionError):
            raise refuse(f"{name!r} is not an expectation suite", 'Give JSON with a list of "expectations".') from None
    for check in section.checks:
        entries.append({"type": check.get("type"), "kwargs": {key: check[key] for key in check if key != "type"}})
    problems, expectations = Problems(), []
    for entry in entries:
        with problems.collect():
            expectations.append(_expectation(entry))
    problems.raise_any()
    return expectations


def _expectation(entry: Any) -> Expectation:
    try:
        kind, arguments = entry.get("type") or entry["expectation_type"], dict(entry["kwargs"])
        severity = (
            entry.get("severity") or arguments.get("severity") or (entry.get("meta") or {}).get("severity", "fail")
        )
        condition = _condition(arguments["row_condition"]) if arguments.get("row_condition") else None
        if "column_list" in arguments:
            arguments["column_list"] = list(arguments["column_list"])
    except (AttributeError, KeyError, TypeError):
        remedy = 'Give each a type, such as "expect_column_values_to_be_between", and its arguments.'
        raise refuse("An expectation is malformed", remedy) from None
    if str(severity).lower() not in _SEVERITIES:
        raise refuse(f"The severity of {kind} cannot be {severity!r}", nearest(str(severity), _SEVERITIES))
    if any(isinstance(value, dict) and "$PARAMETER" in value for value in arguments.values()):
        raise refuse(f"{kind} takes a value from a suite parameter", "Write the value itself into the suite.")
    kept = {key: value for key, value in arguments.items() if key not in _NOT_ARGUMENTS}
    return Expectation(
        str(kind), kept, _SEVERITIES[severity.lower()], parse_condition(condition) if condition else None
    )


def _condition(condition: Any) -> str:
    """Write any of Great Expectations' forms of row condition as a domain expression."""
    if isinstance(condition, str):
        condition = re.sub(r'col\(("[^"]+")\)\.not[Nn]ull\(\)', r"not missing(Q(\1))", condition)
        return re.sub(r"\bcol\(", "Q(", condition)
    if condition["type"] == "pass_through":
        return str(condition["pass_through_filter"])
    if condition["type"] in ("and", "or"):
        return f" {condition['type']} ".join(f"({_condition(part)})" for part in condition["conditions"])
    column = f"Q({condition['column']['name']!r})"
    if condition["type"] == "nullity":
        return f"{'' if condition['is_null'] else 'not '}missing({column})"
    other = f"Q({condition['other_column']['name']!r})" if "other_column" in condition else repr(condition["parameter"])
    return f"{column} {condition['operator'].lower().replace('_', ' ')} {other}"


@dataclass(frozen=True)
class Outcome:
    """What an expectation made of some `rows`. It is neither `met` nor unmet if it could not be evaluated.

    One that is by row has `considered` some of them, and found some `unexpected`: at first, these `values` in these
    `places`. Any other has the one value that it observed.
    """

    rows: int
    met: bool | None = None
    values: Sequence[object] = ()
    places: Sequence[int] = ()
    unexpected: int | None = None
    considered: int = 0


Evaluate = Callable[[Expectation, pd.DataFrame], Outcome]


def run_expectations(expectations: Sequence[Expectation], frame: pd.DataFrame) -> list[ExpectationResult]:
    """Run each expectation. One that cannot be evaluated never counts as met."""
    if not expectations:
        return []
    with evaluator(expectations, frame) as evaluate:
        return [own.lacking(frame) or own.result(evaluate(own, own.rows_of(frame))) for own in expectations]


@contextmanager
def evaluator(expectations: Sequence[Expectation], like: pd.DataFrame) -> Iterator[Evaluate]:
    """Refuse expectations that are set up wrongly for such a frame. Then yield a function that evaluates one."""
    os.environ.setdefault("GX_ANALYTICS_ENABLED", "false")
    with _LOCK, warnings.catch_warnings(action="ignore"):
        import great_expectations as gx
        from great_expectations.data_context.types.base import (
            DataContextConfig,
            InMemoryStoreBackendDefaults,
            ProgressBarsConfig,
        )

        # Its messages can quote the data.
        logging.getLogger("great_expectations").setLevel(logging.CRITICAL)
        list(_build(expectations, like))
        configuration = DataContextConfig(
            store_backend_defaults=InMemoryStoreBackendDefaults(),
            progress_bars=ProgressBarsConfig(globally=False),
            analytics_enabled=False,
        )
        context: Any = gx.get_context(mode="ephemeral", project_config=configuration)
        batches = (
            context.data_sources.add_pandas("survey")
            .add_dataframe_asset("wave")
            .add_batch_definition_whole_dataframe("all")
        )
        yield partial(_evaluated, batches)


def _build(expectations: Sequence[Expectation], frame: pd.DataFrame) -> Iterator[Any]:
    from great_expectations.expectations import registry

    known = [name for name in registry.list_registered_expectation_implementations() if name.startswith("expect_")]
    known = [name for name in known if "query" not in name and "other_table" not in name]
    problems = Problems()
    for expectation in expectations:
        if expectation.kind not in known:
            problems.add(Problem(f"The expectation {expectation.kind!r} is unknown", nearest(expectation.kind, known)))
            continue
        native: Any = registry.get_expectation_impl(expectation.kind)
        for key in expectation.arguments.keys() - native.__fields__.keys():
            problems.add(Problem(f"{expectation.kind} has no argument {key!r}", nearest(key, native.__fields__)))
        try:
            yield native(
                **{key: value for key, value in _typed(expectation, frame).items() if key in native.__fields__}
            )
        except (ValueError, TypeError) as error:
            problems.add(
                Problem(f"{expectation.kind} is set up wrongly: {' '.join(str(error).split())}", "Correct it.")
            )
    problems.raise_any()


def _typed(expectation: Expectation, frame: pd.DataFrame) -> dict[str, Any]:
    """Give a set of codes its column's type. A code is read as a number where it can be, and a suite may quote it."""
    arguments, column = expectation.arguments, frame.get(str(expectation.arguments.get("column")))
    if column is None or not isinstance(codes := arguments.get("value_set"), list):
        return arguments
    if not is_number(column):
        return arguments | {"value_set": list(map(str, codes))}
    numbers = pd.to_numeric(pd.Series(codes, dtype=object), errors="coerce").tolist()
    return arguments | {"value_set": [code if pd.isna(n) else n for code, n in zip(codes, numbers, strict=True)]}


def _evaluated(batches: Any, expectation: Expectation, frame: pd.DataFrame) -> Outcome:
    if frame.empty:
        return Outcome(0)
    (native,) = _build([expectation], frame)
    found = batches.get_batch(batch_parameters={"dataframe": frame}).validate(native, result_format="SUMMARY")
    if _raised(found.exception_info):
        return Outcome(len(frame))
    result, met = found.result, bool(found.success)
    if "unexpected_count" not in result:
        return Outcome(len(frame), met, [result.get("observed_value")])
    values, places = (result.get(f"partial_unexpected_{key}") or [] for key in ("list", "index_list"))
    considered = len(frame) - (result.get("missing_count") or 0)
    return Outcome(len(frame), met, values, places, int(result["unexpected_count"] or 0), considered)


def _raised(information: Mapping[str, Any] | None) -> bool:
    """Say whether evaluation raised. The flag is at the top, or under the name of each metric that failed."""
    if not information or "raised_exception" in information:
        return bool(information and information["raised_exception"])
    return True
