"""What is probably not meant: a level that no row has, one code in two spellings, a date as a bare predictor."""

import ast
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from ..arrays import Ints
from ..columns import FEW_VALUES, as_text, has_few_values, is_number, parse_numbers, without_zeros
from ..dates import could_be_a_code, date_literal, surely_dates
from ..errors import counted, nearest
from ..precision import narrow_type, nearly
from .expressions import Expression, parse_condition
from .formula import Formula

Columns = pd.DataFrame | Mapping[str, pd.Series]

_MOST_LEVELS_NAMED = 100
# A level that few rows share may be a unit's name.
_FEWEST_TO_NAME = 10


def cautions(
    frame: Columns,
    formulas: Sequence[Formula],
    domains: Iterable[str | None],
    groups: Iterable[str],
    times: Mapping[str, Ints] | None = None,
) -> list[str]:
    """Return a sentence for each, with no unit's data. `groups` are the design's and other columns of codes.

    With `times`, each value of a column stands for so many rows.
    """

    def rows(name: str) -> Ints:
        return times[name] if times else np.ones(len(frame[name]), dtype=np.intp)

    conditions, values = _expressions(formulas, domains)
    coded = [*groups, *(name for value in (*values, *conditions) for name in value.uses)]
    found = [sentence for expression in (*conditions, *values) for sentence in _absent_levels(expression, frame, rows)]
    found += [sentence for expression in (*conditions, *values) for sentence in _near_misses(expression, frame, rows)]
    found += [sentence for name in dict.fromkeys(coded) for sentence in _respelt_codes(name, frame[name])]
    found += [bare_date(name) for formula in formulas for name in formula.bare_columns if surely_dates(frame[name])]
    return list(dict.fromkeys(found))


def examined(
    formulas: Sequence[Formula], domains: Iterable[str | None], groups: Iterable[str]
) -> dict[str, list[float]]:
    """Return the columns that `cautions` reads, each with the fractions that it is compared with."""
    expressions = [expression for kind in _expressions(formulas, domains) for expression in kind]
    found: dict[str, list[float]] = {
        name: [] for name in (*groups, *(name for own in expressions for name in own.uses))
    }
    for name, _, value in (comparison for own in expressions for comparison in own.comparisons()):
        found[name] += [value] if isinstance(value, float) else []
    return found


def _expressions(
    formulas: Sequence[Formula], domains: Iterable[str | None]
) -> tuple[list[Expression], list[Expression]]:
    values = [factor.value for formula in formulas for factor in (formula.outcome, *formula.factors)]
    return [parse_condition(domain) for domain in domains if domain is not None], values


def bare_date(name: str) -> str:
    return (
        f"{name} holds dates, and stands alone as a predictor. "
        f"Write I({name}) for a trend in days, or C({name}) for a factor."
    )


def _absent_levels(expression: Expression, frame: Columns, rows: Callable[[str], Ints]) -> Iterator[str]:
    for name, op, value in expression.comparisons():
        column, wanted = frame[name], isinstance(op, ast.Eq | ast.In)
        if not (wanted or isinstance(op, ast.NotEq | ast.NotIn)) or value == "":
            continue
        if isinstance(value, str) and not is_number(column):
            counts = pd.Series(rows(name), column.index).groupby(as_text(column)).sum()
            levels, shared = counts.index.tolist(), counts.index[counts >= _FEWEST_TO_NAME].tolist()
            is_date = date_literal(value) and (not could_be_a_code(value) or surely_dates(column))
            spelt = {" ".join(level.casefold().split()) for level in levels}
            if not is_date and " ".join(value.casefold().split()) not in spelt:
                remedy = nearest(value, shared) if 0 < len(shared) <= _MOST_LEVELS_NAMED else "Check its spelling."
                yield f"No row has {name} = {value!r}, which {expression.text!r} names. {remedy}"
        elif wanted and isinstance(value, int | float):
            numbers = parse_numbers(column)[0]
            if has_few_values(numbers.repeat(np.minimum(rows(name), 3 * FEW_VALUES))) and value not in numbers:
                yield f"No row has {name} = {value}, which {expression.text!r} names. Check the codebook."


def _near_misses(expression: Expression, frame: Columns, rows: Callable[[str], Ints]) -> Iterator[str]:
    """A number that was once a 32-bit float, or was computed, can fall just on the wrong side of the one it means."""
    for name, _, value in expression.comparisons():
        if isinstance(value, float) and value % 1 and is_number(frame[name]) and narrow_type(frame[name]) is None:
            numbers = parse_numbers(frame[name])[0]
            near = nearly(numbers, value) & (numbers != value)
            if (count := int(rows(name)[near].sum())) > len(set(numbers[near])):
                yield (
                    f"{name} is not quite {value} in {counted(count, 'row')}, by a rounding error, and "
                    f"{expression.text!r} tells them apart. Round it, or compare with a number between its values."
                )


def _respelt_codes(name: str, column: pd.Series) -> Iterator[str]:
    if is_number(column):
        return
    levels = as_text(column.drop_duplicates()).dropna().str.strip()
    if twice := int(without_zeros(levels).duplicated().sum()):
        yield (
            f"{name} has {counted(twice, 'code')} written in a second way, with leading zeros, decimals or padding, "
            "as 07 is for 7. Each counts twice. If they are the same, write them one way."
        )
