"""The texts that stand for no value, and those that only look as if they did."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .. import whole
from ..arrays import Floats
from ..columns import blanks
from ..errors import InputError, Problem
from .notation import ascii_numerals

MISSING_TEXT = ("", ".", "na", "n/a", "n.a.", "#n/a", "nan", "null", "#null!", "<na>")
# What survey software, databases and Stata write for an unanswered item. None can be an answer.
UNANSWERED = (
    *("##n/a##", "---", "notappl", "$null$", "\\n", "(null)", "<null>", "seen but not answered"),
    *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"),
)
MISSING_NUMBER = r"\.[a-z_]|\.\.\.?|-|–|—|none|\\n|##n/a##"  # noqa: RUF001
NONE = "none"
# A number, perhaps dressed as money, a percentage or an accountant's negative.
NUMBER_LIKE = r"[-+−($€£¥ ]*[.,]?[0-9][0-9.,' ]*([eE][-+]?[0-9]+)?[ %$€£)]*"  # noqa: RUF001
_MOST_LABEL_ROWS, _ROWS_BELOW, _FEWEST_BELOW = 3, 50, 5


def none_may_be_zero(numbers: Floats) -> bool:
    """Among counts that start at 1, "None" is likely the answer 0. Beside a 0, it is Python's word for a blank."""
    known = numbers[~np.isnan(numbers)]
    return whole.some(known == 1) and whole.every((known >= 1) & (known == np.floor(known)))


def require_no_label_rows(
    columns: dict[str, pd.Series], missing: Sequence[str], ids: Sequence[str], *, typed: bool
) -> None:
    """Refuse first rows that have no number in the columns of numbers, and have words there or no id."""
    columns = {name: whole.head(column, _MOST_LABEL_ROWS + _ROWS_BELOW) for name, column in columns.items()}
    if whole.is_partition() or any(re.fullmatch(NUMBER_LIKE, str(column.iloc[0])) for column in columns.values()):
        return
    numbers, words = {}, {}
    for name, column in columns.items():
        text = ascii_numerals(column.astype("str").str.strip().str.lower())
        number = text.str.fullmatch(NUMBER_LIKE).to_numpy(dtype=bool)
        word = ~number & ~(text.isna() | text.isin(missing) | text.str.fullmatch(MISSING_NUMBER)).to_numpy(dtype=bool)
        if number[_MOST_LABEL_ROWS:].sum() >= _FEWEST_BELOW and not word[_MOST_LABEL_ROWS:].any():
            numbers[name], words[name] = number, word
    # A single column could begin with a unit that refused.
    if len(numbers) < 2:
        return
    count = int(np.any(list(numbers.values()), axis=0).argmax())
    worded = [name for name in words if words[name][:count].any()]
    worded += [name for name in ids if blanks(columns[name].head(count)).all()]
    if 0 < count <= _MOST_LABEL_ROWS and worded:
        cause = "wordings or units seem to stand under the header, where numbers should"
        remedy = f"Skip those rows with skip_rows = {count}, or add that to the skip_rows that is set."
        remedy = "Remove those rows, and save the file again." if typed else remedy
        raise InputError(Problem.at(range(count), cause, remedy, worded[0], columns[worded[0]].head(count).dropna()))
