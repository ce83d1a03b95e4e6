"""Release expectations on a file in partitions. Great Expectations still passes every judgement.

One that is by row runs on each partition, and its counts are added. One on a statistic of a whole column runs on a few
rows that have the same statistic. No sample can prove any of the rest, so they do not run.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from survdiag.columns import is_number
from survdiag.errors import EXAMPLES_SHOWN
from survdiag.gate.rules import ExpectationResult
from survdiag.io.partitioned_joins import bucket_of, buckets_for
from survdiag.partitioned.frames import TO, Partition, PartitionedFrame

from .expectations import Expectation, Outcome, evaluator
from .partitioned_statistics import DOING, Cells


def _kinds(prefix: str, endings: str) -> set[str]:
    return {f"expect_{prefix}{ending}" for ending in endings.split()}


_OF_THE_HEADER = _kinds("table_column", "_count_to_be_between _count_to_equal s_to_match_ordered_list s_to_match_set")
_OF_THE_HEADER |= _kinds("column_", "to_exist")
_IN_ORDER = _kinds("column_values_to_be_", "increasing decreasing")
_BY_ROW = {
    *_kinds("column_values_to_be_", "between dateutil_parseable in_set in_type_list json_parseable null of_type"),
    *_kinds("column_values_to_match_", "json_schema like_pattern like_pattern_list regex regex_list strftime_format"),
    *_kinds("column_values_to_not_", "be_in_set be_null match_like_pattern match_like_pattern_list"),
    *_kinds("column_values_to_not_match_", "regex regex_list"),
    *_kinds("column_", "type_to_be value_lengths_to_be_between value_lengths_to_equal"),
    *_kinds("column_pair_values_", "a_to_be_greater_than_b to_be_equal to_be_in_set"),
    *_kinds("", "multicolumn_sum_to_equal multicolumn_values_to_be_equal"),
    *_kinds("", "select_column_values_to_be_unique_within_record"),
    *_OF_THE_HEADER,
    *_IN_ORDER,
}
_UNIQUE = _kinds("", "column_values_to_be_unique compound_columns_to_be_unique")
_BOUNDS = ("min_value", "max_value", "strict_min", "strict_max")
_NOT_RUN = "It needs the whole column at once, so it did not run in partitions."
_ROW = " row "


def run_in_partitions(
    expectations: Sequence[Expectation], file: PartitionedFrame, like: pd.DataFrame
) -> tuple[list[ExpectationResult], list[str]]:
    """Return the results, and a sentence for each that did not run. `like` has the file's columns and their types."""
    with evaluator(expectations, like):
        runnable = {place: own for place, own in enumerate(expectations) if not own.lacking(like)}
    outcomes = _by_row({place: own for place, own in runnable.items() if own.kind in _BY_ROW}, file)
    results, sentences = [], []
    for place, own in enumerate(expectations):
        if lacking := own.lacking(like):
            results.append(lacking)
        elif outcome := outcomes.get(place) or _of_all_rows(own, file, like):
            results.append(own.result(outcome))
        else:
            results.append(ExpectationResult(own.description, False, own.severity, _NOT_RUN))
            sentences.append(f"The expectation {own.description} did not run in partitions, and counts as unmet.")
    return results, sentences


def _rows(expectation: Expectation, partition: Partition) -> pd.DataFrame:
    """Return the rows that meet an expectation's condition, under their rows in the file."""
    columns = expectation.columns
    frame = partition.load(None if columns is None else list(dict.fromkeys(columns)))
    return expectation.rows_of(frame.set_axis(partition.positions) if columns != [] else _of_no_column(partition))


def _of_no_column(partition: Partition) -> pd.DataFrame:
    return pd.DataFrame({_ROW: partition.positions}, partition.positions)


def _cells(expectation: Expectation, partition: Partition) -> pd.Series:
    rows = _rows(expectation, partition)
    return rows[str(expectation.arguments.get("column", rows.columns[0]))]


def _by_row(expectations: Mapping[int, Expectation], file: PartitionedFrame) -> dict[int, Outcome]:
    if not expectations:
        return {}
    lasts = {
        k: Cells(file, partial(_cells, own)).gather(_last) for k, own in expectations.items() if own.kind in _IN_ORDER
    }
    found = file.gather(partial(_on_partition, expectations, {k: pd.concat(own) for k, own in lasts.items()}), DOING)
    return {place: _added(expectations[place], outcomes) for place, outcomes in found.items()}


def _last(cells: pd.Series) -> list[pd.Series]:
    known = cells.dropna()
    return [known.take([-1] if len(known) else [])]


def _on_partition(
    expectations: Mapping[int, Expectation], lasts: Mapping[int, pd.Series], partition: Partition
) -> dict[int, list[Outcome]]:
    """An expectation of order is also shown the last value before the partition."""
    found = {}
    with evaluator([], pd.DataFrame()) as evaluate:
        for place, own in expectations.items():
            rows = _rows(own, partition)
            if place in lasts and len(before := lasts[place][lasts[place].index < partition.rows[0]].tail(1)):
                seen = evaluate(own, pd.concat([before, rows[before.name]]).to_frame())
                found[place] = [replace(seen, rows=seen.rows - 1, considered=seen.considered - 1)]
            else:
                found[place] = [evaluate(own, rows.head(1) if own.kind in _OF_THE_HEADER else rows)]
    return found


def _added(expectation: Expectation, outcomes: Sequence[Outcome]) -> Outcome:
    outcomes, rows = [own for own in outcomes if own.rows], sum(own.rows for own in outcomes)
    if not rows or any(own.met is None for own in outcomes):
        return Outcome(rows)
    if any(own.unexpected is None for own in outcomes):
        return min(outcomes, key=lambda own: bool(own.met))
    unexpected, considered = sum(own.unexpected or 0 for own in outcomes), sum(own.considered for own in outcomes)
    met = not considered or (considered - unexpected) / considered >= expectation.arguments.get("mostly", 1)
    cells = {place: value for own in outcomes for place, value in zip(own.places, own.values, strict=False)}
    first = sorted(cells)[:EXAMPLES_SHOWN]
    return Outcome(rows, met, [cells[place] for place in first], first, unexpected, considered)


def _of_all_rows(expectation: Expectation, file: PartitionedFrame, like: pd.DataFrame) -> Outcome | None:
    """Return None for an expectation that cannot run."""
    if expectation.kind in _UNIQUE:
        count = buckets_for(file)
        buckets = file.mapped(partial(_addressed, expectation, count), DOING).shuffled(count, DOING)
        return _added(expectation, list(buckets.each(partial(_on_bucket, expectation), DOING)))
    cells, column = Cells(file, partial(_cells, expectation)), like.get(expectation.arguments.get("column", ""))
    rows, known = cells.gather(_counts)
    if not rows:
        return Outcome(0)
    try:
        tests = _stand_ins(expectation, cells, column, rows, known)
    except TypeError:
        return Outcome(rows)
    if tests is None:
        return None
    with evaluator([], like) as evaluate:
        outcomes = [evaluate(own, values.rename(own.arguments["column"]).to_frame()) for own, values in tests]
    met = None if any(own.met is None for own in outcomes) else all(own.met for own in outcomes)
    return Outcome(rows, met, [value for own in outcomes if not own.met for value in own.values])


def _counts(cells: pd.Series) -> tuple[int, int]:
    return len(cells), int(cells.count())


def _addressed(expectation: Expectation, count: int, partition: Partition) -> pd.DataFrame:
    """Equal values go to one partition. A single column's blanks are compared with nothing, so they are spread out."""
    names: list[str] = expectation.arguments.get("column_list") or [expectation.arguments["column"]]
    rows = _rows(expectation, partition)[names]
    spread = rows[names[0]].isna() & (expectation.kind == "expect_column_values_to_be_unique")
    places = rows.index.to_numpy()
    return rows.assign(**{_ROW: places, TO: np.where(spread, places % count, bucket_of(rows, count))})


def _on_bucket(expectation: Expectation, bucket: Partition) -> Outcome:
    with evaluator([], pd.DataFrame()) as evaluate:
        return evaluate(expectation, bucket.load(None).set_index(_ROW).rename_axis(None).sort_index())


def _stand_ins(
    expectation: Expectation, cells: Cells, column: Any, rows: int, known: int
) -> list[tuple[Expectation, pd.Series]] | None:
    """Return expectations on a few values that are all met just if this one is, on all `rows` and `known` cells."""
    arguments, statistic = (
        expectation.arguments,
        expectation.kind.removeprefix("expect_").removesuffix("_to_be_between"),
    )

    def between(value: float, **bounds: object) -> list[tuple[Expectation, pd.Series]]:
        given = {key: arguments[key] for key in _BOUNDS if key in arguments} | bounds | {"column": "value"}
        return [(replace(expectation, kind="expect_column_max_to_be_between", arguments=given), pd.Series([value]))]

    match statistic:
        case "table_row_count":
            return between(rows)
        case "table_row_count_to_equal":
            return between(rows, min_value=arguments["value"], max_value=arguments["value"])
        case "column_proportion_of_non_null_values":
            return between(known / rows)
        case "column_unique_value_count":
            return between(cells.count_distinct())
        case "column_proportion_of_unique_values":
            return between(cells.count_distinct() / known if known else 0)
        case "column_min" | "column_max":
            return [(expectation, cells.ends())]
        case "column_mean" | "column_sum" | "column_stdev" | "column_median" | "column_quantile_values" if (
            not is_number(column)
        ):
            raise TypeError
        case "column_mean":
            return between(cells.moments().total[0] / known if known else np.nan)
        case "column_sum":
            return between(cells.gather(_sum))
        case "column_stdev":
            return between(np.sqrt(cells.moments().squares[0] / (known - 1)) if known > 1 else np.nan)
        case "column_median":
            return between(float(np.mean(cells.ranked([(known - 1) // 2, known // 2]))) if known else np.nan)
        case "column_quantile_values":
            return _quantiles(expectation, cells, known)
    if not statistic.startswith(("column_distinct_values", "column_most_common")) or (found := cells.distinct()).cut:
        return None
    counts = found.counts[found.counts == found.counts.max()] if "most_common" in statistic else found.counts
    return [(expectation, pd.Series(counts.index if known else [None], dtype=column.dtype))]


def _sum(cells: pd.Series) -> Any:
    return cells.sum()


def _quantiles(expectation: Expectation, cells: Cells, known: int) -> list[tuple[Expectation, pd.Series]]:
    """A quantile lies between two neighbours, as pandas finds it. It is then the quantile of itself alone."""
    asked = expectation.arguments["quantile_ranges"]
    method: Any = expectation.arguments.get("allow_relative_error", False)
    places = np.array(asked["quantiles"], dtype=np.float64) * (known - 1)
    if not known or not ((places >= 0) & (places < known)).all():
        return [(expectation, pd.Series([np.nan]))]
    places = places if method in ("linear", "lower", "higher", "midpoint") else np.round(places)
    lower, upper = np.split(np.array(cells.ranked([*np.floor(places).astype(int), *np.ceil(places).astype(int)])), 2)
    tests = []
    for k, (quantile, limits) in enumerate(zip(asked["quantiles"], asked["value_ranges"], strict=True)):
        value = np.quantile([lower[k], upper[k]], places[k] % 1, method=method if places[k] % 1 else "lower")
        one = {"quantile_ranges": {"quantiles": [quantile], "value_ranges": [limits]}}
        tests.append((replace(expectation, arguments=expectation.arguments | one), pd.Series([value])))
    return tests
