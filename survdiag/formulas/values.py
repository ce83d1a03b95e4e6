"""The values of one factor of a formula, on complete rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..arrays import Floats, Ints
from ..columns import as_numbers, as_text, is_number, mostly_numbers, parse_numbers
from ..errors import refuse
from .formula import Factor

LARGEST_VALUE = 1e75


def factor_numbers(factor: Factor, frame: pd.DataFrame, rows: Ints, *, whole: bool = True) -> Floats:
    """Some rows that are not the `whole` file may be as small as they like."""
    numbers = factor.value.numbers(frame, rows)
    size = np.maximum(numbers.max(initial=0), -numbers.min(initial=0))
    if not size < LARGEST_VALUE:
        raise factor.value.undefined(frame, ~(np.abs(numbers) < LARGEST_VALUE), rows)
    if whole:
        require_size(factor.value.text, size)
    return numbers


def require_size(name: str, size: float) -> None:
    if 0 < size < 1 / LARGEST_VALUE:
        raise refuse(f"{name} is too small throughout to be squared", "Rescale it.")


def factor_values(factor: Factor, frame: pd.DataFrame, rows: Ints) -> Any:
    """Return a factor's values: a Categorical if it has levels, and floats otherwise."""
    if factor.levels is not None:
        return factor_values(replace(factor, encoder="C", levels=None), frame, rows).set_categories(factor.levels)
    name = factor.value.column
    if name is None or factor.encoder in ("poly", "bs"):
        numbers = factor_numbers(factor, frame, rows)
        if factor.encoder != "C":
            return numbers
        return pd.Categorical(numbers.astype(bool) if factor.value.is_condition else numbers)
    column = frame[name]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories().array
    stored = types.infer_dtype(column)
    numeric = is_number(column) or stored in ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
    if factor.encoder == "C":
        return pd.Categorical(column if numeric else as_text(column))
    if numeric:
        return factor_numbers(factor, frame, rows)
    if types.is_datetime64_any_dtype(column.dtype) or types.is_timedelta64_dtype(column.dtype):
        raise refuse("it holds dates or times", "Turn it into a number first, or write C(...) around it.", name)
    numbers, stray = parse_numbers(column)
    if len(stray) and mostly_numbers(column, ~np.isnan(numbers)):
        return as_numbers(column, rows)
    return pd.Categorical(as_text(column))
