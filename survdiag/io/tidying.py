"""Typing a column by the role that it plays, so that every format gives the same frame."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from unicodedata import normalize

import numpy as np
import pandas as pd
from pandas.api import types

from ..columns import EXACT_WHOLE_NUMBERS, as_numbers, as_text, is_number, looks_like_missing_code, mostly_numbers
from ..errors import InputError, Problem, counted
from . import notation
from .source import header_key

MISSING_TEXT = ("", ".", "na", "n/a", "n.a.", "#n/a", "nan", "null", "#null!", "<na>")
_MISSING_NUMBER = r"\.[a-z_]|\.\.\.?|-|–|—|none|\\n"  # noqa: RUF001
# A number, perhaps dressed as money, a percentage or an accountant's negative.
_NUMBER_LIKE = r"[-+−($€£¥ ]*[.,]?[0-9][0-9.,' ]*([eE][-+]?[0-9]+)?[ %$€£)]*"  # noqa: RUF001
_CANONICAL_WHOLE = r"0|-?[1-9][0-9]{0,14}"
_NO_ANSWER = re.compile(
    r"don.?t know|do not know|\bdk\b|refus|no answer|unknown|missing"
    r"|not (stated|ascertained|applicable|answered|reported)",
    re.IGNORECASE,
)


class Role(Enum):
    ID = auto()
    """An id or a join key: exactly as written."""
    CODE = auto()
    """A PSU: exactly as written, but it can be missing."""
    CATEGORY = auto()
    """A stratum, group or factor: spellings that differ in case are one."""
    OTHER = auto()
    """A column that no model uses: numbers if all its cells are, and text otherwise."""
    EITHER = auto()
    """Numbers or a factor, as its content decides."""
    NUMBER = auto()


@dataclass(frozen=True)
class Tidier:
    """How one file's columns are typed. `notes` gathers what was inferred, in counts and never in values."""

    decimal: str
    missing_text: Sequence[str]
    fold_case: bool
    notes: list[str]

    def tidy(self, name: str, column: pd.Series, role: Role, codes: Sequence[float | str]) -> pd.Series:
        """Return whole numbers, floats, truth values or text. Numbers mixed with stray text stay mixed."""
        if types.is_float_dtype(column.dtype) and role in (Role.ID, Role.CODE):
            _require_exact(name, column)
        levels = as_text(pd.Series(column.cat.categories)) if isinstance(column.dtype, pd.CategoricalDtype) else None
        if not is_number(column):
            column = self._from_text(name, trimmed(column), role, codes)
        column = self._without_codes(name, column, codes)
        if levels is not None and column.dtype == "str" and role != Role.ID and column.dropna().isin(levels).all():
            return column.astype(pd.CategoricalDtype(pd.Index(levels).unique()))
        return narrowest(column)

    def _from_text(self, name: str, text: pd.Series, role: Role, codes: Sequence[float | str]) -> pd.Series:
        if role == Role.ID:
            text = text.mask(text == "")
        else:
            spellings = [header_key(word) for word in ("", *self.missing_text, *codes) if isinstance(word, str)]
            text = text.mask(text.str.lower().isin(spellings))
        present = text.dropna()
        if role in (Role.ID, Role.CODE):
            return text.astype("Int64") if present.str.fullmatch(_CANONICAL_WHOLE).all() else text
        if (
            len(present)
            and present.iloc[0].lower() in ("true", "false")
            and present.str.lower().isin(["true", "false"]).all()
        ):
            return (text.str.lower() == "true").astype("boolean").mask(text.isna())
        numbers = notation.parse(text, self.decimal)
        words = text[np.isnan(numbers)].dropna()
        words = words[~words.str.lower().str.fullmatch(_MISSING_NUMBER)]
        # Codes stay text if numbers would lose something: a leading zero, a digit, or what tells 1.1 from 1.10.
        as_written = role in (Role.CATEGORY, Role.OTHER) and bool(present.str.match(r"0[0-9]|[0-9]{16}").any())
        if role == Role.CATEGORY and words.empty and text[~np.isnan(numbers)].nunique() > pd.Series(numbers).nunique():
            self.notes.append(f"{name}: some codes are equal as numbers but written differently, and were kept apart.")
            as_written = True
        if words.empty and not as_written and (role == Role.NUMBER or not np.isnan(numbers).all()):
            return pd.Series(numbers)
        if role == Role.NUMBER or (
            role == Role.EITHER and mostly_numbers(text, np.asarray(text.str.fullmatch(_NUMBER_LIKE)))
        ):
            mixed = pd.Series(numbers, dtype=object)
            mixed[words.index] = words
            return mixed
        return self._one_spelling(name, text)

    def _one_spelling(self, name: str, text: pd.Series) -> pd.Series:
        """Give categories that differ only in case or spacing their commonest spelling."""
        if not self.fold_case:
            return text
        counts = text.value_counts().sort_index().sort_values(ascending=False, kind="stable")
        usual: dict[str, str] = {}
        spelling = {level: usual.setdefault(header_key(level), normalize("NFC", level)) for level in counts.index}
        if list(spelling) == list(spelling.values()):
            return text
        changed = int(sum(counts[level] for level, chosen in spelling.items() if level != chosen))
        self.notes.append(
            f"{name}: {counted(changed, 'value')} respelt to match others but for case, spacing or encoding. "
            "If they are distinct codes, set fold_case = false."
        )
        return text.map(spelling).astype("str")

    def _without_codes(self, name: str, column: pd.Series, codes: Sequence[float | str]) -> pd.Series:
        if not codes:
            return column
        numbers = pd.to_numeric(pd.Series(codes, dtype=object), errors="coerce").dropna()
        values = column if is_number(column) else pd.to_numeric(column, errors="coerce")
        if column.dtype == np.float32:
            numbers = numbers.astype(np.float32)
        if (coded := values.isin(numbers)).any():
            self.notes.append(f"{name}: missing_codes made {counted(int(coded.sum()), 'value')} missing.")
        return column.mask(coded)


def trimmed(column: pd.Series) -> pd.Series:
    return as_text(column).str.strip()


def narrowest(column: pd.Series) -> pd.Series:
    """Store whole numbers as integers, so that a code reads 2 in every format and never 2.0."""
    if types.is_bool_dtype(column.dtype) or not is_number(column):
        return column
    numbers = as_numbers(column)
    known = numbers[~np.isnan(numbers)]
    if (np.abs(known) >= EXACT_WHOLE_NUMBERS).any() and types.is_integer_dtype(column.dtype):
        return column
    if not ((known == np.floor(known)) & (np.abs(known) < EXACT_WHOLE_NUMBERS)).all():
        return pd.Series(numbers)
    return pd.Series(numbers).astype("int64" if len(known) == len(numbers) else "Int64")


def _require_exact(name: str, column: pd.Series) -> None:
    limit = 2.0**24 if column.dtype == np.float32 else EXACT_WHOLE_NUMBERS
    if len(rounded := np.flatnonzero(np.abs(as_numbers(column)) > limit)):
        cause = "it is stored as a number with more digits than that can hold, so its last digits are lost"
        raise InputError(Problem.at(rounded, cause, "Export it again as text.", name))


def undeclared_codes(name: str, column: pd.Series, labels: dict[str, str], declared: Sequence[float]) -> list[str]:
    """Warn of values in a numeric column that are labelled as no answer, or look it and lie far outside the rest."""
    if not is_number(column) or types.is_bool_dtype(column.dtype):
        return []
    numbers = as_numbers(column)
    distinct, counts = np.unique(numbers[np.isfinite(numbers)], return_counts=True)
    suspects = {
        float(code): f"is labelled {label!r}"
        for code, label in labels.items()
        if _NO_ANSWER.search(label) and re.fullmatch(r"-?[0-9.]+", code)
    }
    ends = [value for value in np.unique([*distinct[:3], *distinct[-3:]]) if looks_like_missing_code(value)]
    others = np.setdiff1d(distinct, ends)
    for value in ends if len(others) > 1 else ():
        repeated = counts[np.searchsorted(distinct, value)] > 1
        if (value > 2 * max(others[-1], 0) and (repeated or value >= 999)) or (
            repeated and value < -1 and others[0] >= 0
        ):
            suspects.setdefault(value, "lies far outside the other values")
    return [
        f"{name}: {value:.15g} ({counted(int(count), 'row')}) {why}. If it means no answer, add it to missing_codes."
        for value, why in suspects.items()
        if value not in declared and (count := counts[distinct == value].sum())
    ]
