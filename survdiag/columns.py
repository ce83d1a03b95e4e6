"""Reading one column of a frame as numbers, codes or unit ids."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from . import whole
from .arrays import Bools, Floats, Ints, compact
from .errors import InputError

ID_SEPARATOR = "/"
EXACT_WHOLE_NUMBERS = 2.0**53
FEW_VALUES = 12
STRAY_TEXT = (
    "text stands among numbers",
    "Correct the cells, declare them in missing_codes, or write C(...) around a predictor that holds codes.",
)
_YES = re.compile("y|yes|ja|oui|s[ií]|sim|tak", re.IGNORECASE)
_MOST_LABEL_ROWS = 3
_MISSING_CODE = re.compile(r"-[1-9]|-?9+[6-9]|-?([678])\1+")


def is_number(column: pd.Series) -> bool:
    return types.is_numeric_dtype(column.dtype) and not types.is_complex_dtype(column.dtype)


def blanks(column: pd.Series) -> Bools:
    """Mark the cells that are missing or hold only white space."""
    missing: Bools = np.asarray(pd.isna(column.array))
    if not types.is_string_dtype(column.dtype):
        return missing
    return missing | (column.astype("str").str.strip() == "").to_numpy()


def as_numbers(column: pd.Series, rows: Ints | None = None) -> Floats:
    """Return a column as floats, with NaN for blanks. `rows` gives the cells' positions in the file."""
    numbers, stray = parse_numbers(column)
    if not is_number(column) and whole.some(len(stray)):
        positions = stray if rows is None else rows[stray]
        raise InputError(whole.problem(positions, *stray_text(column, stray), str(column.name), column.iloc[stray]))
    return numbers


def stray_text(column: pd.Series, stray: Ints) -> tuple[str, str]:
    """Return the cause and the remedy for the cells at these positions, which should be numbers."""
    count, filled = whole.total((len(stray), int((~blanks(column)).sum())))
    first = whole.head(column.iloc[stray[:100]].set_axis(stray[:100]), 100)
    if count == filled:
        event = next((word for word in first if _YES.fullmatch(str(word))), "Yes")
        return (
            "it holds words, and no numbers",
            f"Name the value that counts as 1, as in I({column.name} == {event!r}).",
        )
    cause, remedy = STRAY_TEXT
    if len(first) and first.index[-1] < _MOST_LABEL_ROWS:
        remedy = f"For wordings or units under the header, set skip_rows = {first.index[-1] + 1}. Otherwise: {remedy}"
    return cause, remedy


def parse_numbers(column: pd.Series) -> tuple[Floats, Ints]:
    """Return a column as floats, and the positions of the cells that hold something else."""
    if is_number(column):
        return column.to_numpy(dtype=np.float64, na_value=np.nan), np.empty(0, dtype=np.intp)
    codes, distinct = pd.factorize(column)
    values = pd.Series(np.asarray(distinct.astype(object)), dtype=object)
    parsed = pd.to_numeric(values, errors="coerce").to_numpy(dtype=np.float64, na_value=np.nan)
    stray = np.append(np.isnan(parsed) & ~blanks(values), False)
    return np.append(parsed, np.nan)[codes], np.flatnonzero(stray[codes])


def mostly_numbers(column: pd.Series, numeric: Bools) -> bool:
    """Say whether a column is numbers with stray text, and not a factor: by its cells, or by its distinct values."""
    words = ~numeric & ~blanks(column)
    numbers, others = whole.total((int(numeric.sum()), int(words.sum())))
    if not whole.agreed(0 < numbers < others):
        return whole.agreed(numbers > 0)
    return whole.agreed(len(whole.distinct(column[numeric])) > 2 * len(whole.distinct(column[words])))


def looks_like_missing_code(value: float) -> bool:
    """Say whether a number is of the kind that codebooks use for "no answer", such as -9, 998 or 7777."""
    return float(value).is_integer() and abs(value) < 1e15 and bool(_MISSING_CODE.fullmatch(str(int(value))))


def has_few_values(values: Floats) -> bool:
    """Say whether numbers are codes, scores or small counts, and not measurements."""
    known = values[~np.isnan(values)]
    most = few_among(len(known))
    return len(np.unique(known[:1000])) <= most and len(np.unique(known)) <= most


def few_among(count: int) -> int:
    """Return the most distinct values that are few, among so many."""
    return min(FEW_VALUES, max(count // 3, 3))


def as_text(column: pd.Series) -> pd.Series:
    """Return a column as text. Whole numbers lose any ".0", and blanks stay missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        names = as_text(pd.Series(column.cat.categories)).array
        return pd.Series(names.take(column.cat.codes.to_numpy(), allow_fill=True), index=column.index)
    if types.is_integer_dtype(column.dtype):
        return pd.Series(pd.array(pa.array(column).cast(pa.large_string()), dtype="str"), index=column.index)
    if types.is_float_dtype(column.dtype):
        numbers = as_numbers(column)
        integral = (numbers == np.floor(numbers)) & (np.abs(numbers) <= EXACT_WHOLE_NUMBERS)
        if not integral.any():
            return column.astype("str")
        text = as_text(pd.Series(np.where(integral, numbers, 0).astype(np.int64), index=column.index))
        return text if integral.all() else text.where(integral, column.astype("str"))
    return column.astype("str")


def without_zeros(text: pd.Series) -> pd.Series:
    """Write codes as a spreadsheet would leave them: 007 and 7.0 as 7."""
    return text.str.replace(r"^([A-Za-z]*)0+(\d)", r"\1\2", regex=True).str.replace(r"^(\d+)\.0+$", r"\1", regex=True)


def as_codes(column: pd.Series) -> tuple[Ints, list[str]]:
    """Number a column's distinct values in sorted order. Return the codes (-1 for blanks) and the labels."""
    codes, distinct = sorted_codes(column)
    return codes, as_text(pd.Series(distinct)).tolist()


def sorted_codes(column: pd.Series) -> tuple[Ints, Any]:
    """Return the codes of `as_codes` with the distinct values themselves, which spares writing those as text."""
    if column.dtype == np.int64 and (integral := column.to_numpy()).min(initial=0) >= 0:
        return compact(integral)
    return pd.factorize(column if is_number(column) else as_text(column).mask(blanks(column)), sort=True)


def unit_ids(frame: pd.DataFrame, columns: Sequence[str]) -> pd.Index:
    """Return each row's id as text: its id columns joined by "/", or else its 1-based row number."""
    parts = [as_text(frame[name]).fillna("") for name in columns] or [as_text(pd.Series(np.arange(1, len(frame) + 1)))]
    if len(parts) > 1:
        # Without escapes, ("1/2", "3") and ("1", "2/3") would share an id.
        parts = [part.str.replace("\\", "\\\\").str.replace(ID_SEPARATOR, "\\" + ID_SEPARATOR) for part in parts]
    joined = parts[0]
    for part in parts[1:]:
        joined = joined + ID_SEPARATOR + part
    ids: pd.Index = pd.Index(joined.array)
    return ids


def crossed_codes(frame: pd.DataFrame, columns: Sequence[str]) -> tuple[Ints, list[str]]:
    """Number the combinations of some columns that occur, in sorted order, like `as_codes`. None gives one group."""
    if len(columns) < 2:
        return as_codes(frame[columns[0]]) if columns else (np.zeros(len(frame), np.intp), ["all"])
    codes = np.zeros(len(frame), np.intp)
    for name in columns:
        own, distinct = sorted_codes(frame[name])
        known = (codes >= 0) & (own >= 0)
        codes[known] = np.unique((codes * len(distinct) + own)[known], return_inverse=True)[1]
        codes[~known] = -1
    present, first = np.unique(codes, return_index=True)
    return codes, unit_ids(frame[list(dict.fromkeys(columns))].iloc[first[present >= 0]], columns).tolist()
