"""What a float, a spreadsheet or a failed write has done to a column before it was read."""

import numpy as np
import pandas as pd

from .. import whole
from ..columns import EXACT_WHOLE_NUMBERS, as_numbers
from ..errors import counted
from ..precision import narrow_type

_AS_TEXT = "Export it again from its source as text, without opening it in a spreadsheet."
_SCIENTIFIC = r"[0-9](?:[.,][0-9]+)?[Ee]\+[0-9]{2}"
# A spreadsheet writes a number that way from twelve digits on, and keeps fifteen.
_SPREADSHEET_EXPONENT, _SPREADSHEET_DIGITS = 11, 15
_FEWEST_ALIKE, _MOST_CLASSES = 5, 1_000
_MONTH = "(?i:jan|feb|m[aä]r|mrz|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])"
_MADE_A_DATE = rf"[0-9]{{1,2}}[-. ]+{_MONTH}|{_MONTH}[-. ]+[0-9]{{2}}|(?:19|20)[0-9]{{2}}-[01][0-9]-[0-3][0-9]"
_NUMBERED_CODE = r"[0-9]{1,3}(?:[-./][0-9]{1,3}){1,2}"


def require_exact(name: str, column: pd.Series) -> None:
    """Refuse codes that are too long for the floats that hold them."""
    kind = narrow_type(column)
    limit = EXACT_WHOLE_NUMBERS if kind is None else 2.0 ** (np.finfo(kind).nmant + 1)
    rounded = np.flatnonzero(np.abs(as_numbers(column)) > limit)
    cause = "its stored type holds fewer digits than it has, so its last digits are lost"
    whole.refuse_any(rounded, cause, "Export it again as text, or in Stata as long or double.", name)


def require_all_digits(name: str, text: pd.Series, *, is_key: bool) -> None:
    """Refuse codes in scientific notation. R writes 100000 as 1e+05 and loses nothing, so that is let through."""
    if not whole.some(marked := text.str.contains("+", regex=False)):
        return
    cells = text[marked][text[marked].str.fullmatch(_SCIENTIFIC)]
    exponent, digits = cells.str[-2:].astype(int), cells.str.count("[0-9]") - 2
    in_full = whole.agreed(whole.total(frozenset(text[text.str.fullmatch("[0-9]+")].str.len().unique())))
    by_r = cells.str.fullmatch(r"[1-9](\.[0-9]*[1-9])?e.*") & ((digits <= 2) | (exponent + 1).isin(in_full))
    lost = (digits <= exponent) & ~by_r & (is_key | (exponent >= _SPREADSHEET_EXPONENT))
    cause = "a code is in scientific notation, so its last digits are lost"
    whole.refuse_any(cells.index[lost], cause, _AS_TEXT, name, cells[lost])


def zeroed_digits(name: str, text: pd.Series) -> list[str]:
    long = text[text.str.len() > _SPREADSHEET_DIGITS]
    zeroed = bool(long.str.fullmatch(f"[1-9][0-9]{{{_SPREADSHEET_DIGITS - 1}}}0+").all())
    last = set(long.str[_SPREADSHEET_DIGITS - 1].unique()) if zeroed else set()
    count, any_intact, last_digits = whole.total((len(long), not zeroed, last))
    if count < _FEWEST_ALIKE or any_intact or len(last_digits) < 2:
        return []
    return [f"{name}: every long code has only zeros after its 15th digit, as a spreadsheet leaves it. {_AS_TEXT}"]


def codes_made_dates(name: str, text: pd.Series) -> list[str]:
    """A spreadsheet turns the size class 10-19 into Oct-19, and leaves 20-49 as it is."""
    if whole.agreed(whole.head(text, 2 * _MOST_CLASSES).nunique() > _MOST_CLASSES):
        return []
    levels = text.drop_duplicates().dropna()
    dates = whole.total(set(levels[levels.str.fullmatch(_MADE_A_DATE)]))
    if not whole.total(bool(levels.str.fullmatch(_NUMBERED_CODE).any())) or not dates:
        return []
    return [f"{name}: a spreadsheet seems to have turned {counted(len(dates), 'code')} into dates. {_AS_TEXT}"]


def require_no_nul(name: str, column: pd.Series) -> None:
    if column.dtype == "str":
        rows = np.flatnonzero(column.str.contains("\0", regex=False))
        whole.refuse_any(rows, "a cell holds a NUL byte", "Correct it, or export the file again.", name)
