"""Typing a column by the role that it plays, so that every format gives the same frame."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum, auto
from unicodedata import normalize

import numpy as np
import pandas as pd
from pandas.api import types

from .. import whole
from ..arrays import Floats
from ..columns import EXACT_WHOLE_NUMBERS, as_numbers, as_text, is_number, mostly_numbers
from ..dates import Spelling, as_dates, as_days, from_counts, looks_like_dates, surely_dates
from ..errors import InputError, counted, listed
from ..formulas.cautions import bare_date
from ..formulas.expressions import may_be_dates
from ..precision import CUT, narrow_type, nearly, widened
from . import damage, notation
from .markers import MISSING_NUMBER, MISSING_TEXT, NONE, NUMBER_LIKE, UNANSWERED, none_may_be_zero
from .source import Epoch, RawTable, header_key

__all__ = ["MISSING_TEXT", "Role", "Tidier", "narrowest", "trimmed"]

_CANONICAL_WHOLE = r"0|-?[1-9][0-9]{0,14}"

Compared = Mapping[str, Sequence[float] | None]


class Role(Enum):
    ID = auto()
    """An id or a join key: exactly as written."""
    CODE = auto()
    """A PSU: as written but for the script of its digits, and it can be missing."""
    CATEGORY = auto()
    """A stratum, group or factor: spellings that differ in case are one."""
    OTHER = auto()
    """A column that no model uses: numbers if all its cells are, and text otherwise."""
    EITHER = auto()
    """Numbers or a factor, as its content decides."""
    NUMBER = auto()
    """Numbers. A date becomes its days since 1960."""
    DATE = auto()
    """A column that is compared with a date."""


@dataclass(frozen=True)
class Tidier:
    """How one file's columns are typed. The `file` gathers what was inferred, in counts and never in values.

    In the columns of `none_is_an_answer`, the spec itself names "None" as a level. See `Request` for `compared`.
    """

    decimal: str
    missing_text: Sequence[str]
    fold_case: bool
    dates: Spelling | None
    file: RawTable
    none_is_an_answer: Collection[str] = ()
    compared: Compared = field(default_factory=dict)

    @property
    def notes(self) -> list[str]:
        return self.file.notes

    def tidy(
        self, name: str, column: pd.Series, role: Role, codes: Sequence[float | str], epoch: Epoch | None
    ) -> pd.Series:
        """Return whole numbers, floats, truth values or text. Numbers mixed with stray text stay mixed."""
        if isinstance(column.dtype, pd.CategoricalDtype) and narrow_type(pd.Series(column.cat.categories)):
            column = column.astype(column.cat.categories.dtype)
        if types.is_float_dtype(column.dtype) and role in (Role.ID, Role.CODE):
            damage.require_exact(name, column)
            self.file.warnings.extend(damage.zeroed_digits(name, as_text(column[column >= 1e15])))
        levels = as_text(pd.Series(column.cat.categories)) if isinstance(column.dtype, pd.CategoricalDtype) else None
        if not is_number(column):
            column = self._from_text(name, trimmed(column), role, codes)
        column = self._with_digits(name, column, role, codes)
        if role not in (Role.ID, Role.CODE):
            column = self._with_dates(name, column.rename(name), role, epoch)
        if (
            levels is not None
            and column.dtype == "str"
            and role != Role.ID
            and whole.every(column.dropna().isin(levels))
        ):
            return column.astype(pd.CategoricalDtype(pd.Index(levels).unique()))
        return narrowest(column)

    def _with_digits(self, name: str, column: pd.Series, role: Role, codes: Sequence[float | str]) -> pd.Series:
        """A narrow float is computed with as it is stored, as in R. It is compared, and names a cell, as typed."""
        typed = widened(self._without_codes(name, widened(column) if CUT in column.attrs else column, codes))
        narrow, numbers = CUT in column.attrs or narrow_type(column) is not None, self.compared.get(name, ())
        if not narrow or numbers is None or role not in (Role.NUMBER, Role.EITHER):
            return typed
        return typed.where(typed.isna() | typed.isin(numbers), as_numbers(column))

    def _with_dates(self, name: str, column: pd.Series, role: Role, epoch: Epoch | None) -> pd.Series:
        """Give dates one form in every format: ISO text, or days where a number is needed."""
        if epoch and is_number(column):
            if role == Role.EITHER:
                self.file.warnings.append(bare_date(name))
                return column
            column = from_counts(column, *epoch)
        elif role == Role.DATE and may_be_dates(column):
            column = as_dates(column, self.dates)
        elif not looks_like_dates(column):
            return column
        elif role == Role.NUMBER:
            column = as_dates(column, self.dates)
        elif self.dates or surely_dates(column):
            # Labels that are only grouped by can stay as they are written.
            with suppress(InputError):
                before, column = column, as_dates(column, self.dates)
                if not self.file.typed and whole.total(not column.equals(before)):
                    self.notes.append(f"{name}: read as dates, and written as in 2026-03-01.")
        return pd.Series(as_days(column)) if role == Role.NUMBER else column

    def _without_missing_text(self, name: str, text: pd.Series, role: Role, codes: Sequence[float | str]) -> pd.Series:
        """Among words, "NA" can be North America or Namibia. A typed file keeps it, and a text file is in doubt."""
        lowered, declared = text.str.lower(), [header_key(word) for word in ("", *codes) if isinstance(word, str)]
        text = text.mask(lowered.isin(declared))
        if tuple(self.missing_text) == MISSING_TEXT:
            marked = text.notna() & lowered.isin(UNANSWERED)
            self._note_missing(name, text[marked])
            text = text.mask(marked) if marked.any() else text
        missing = text.notna() & lowered.isin([header_key(word) for word in self.missing_text])
        if role == Role.NUMBER or tuple(self.missing_text) != MISSING_TEXT or not whole.some(missing):
            return text.mask(missing)
        others = text[~missing].dropna()
        count, numbers = whole.total((len(others), int(others.str.fullmatch(NUMBER_LIKE).sum())))
        if whole.agreed(not count or 2 * numbers > count) or looks_like_dates(others):
            return text.mask(missing)
        if self.file.typed and not whole.every(others.str.lower().isin(["true", "false"])):
            kept = missing & (text != ".")
            texts = counted(whole.total(int(kept.sum())), "text")
            self.notes.append(
                f"{name}: {texts} such as NA kept, since this format has blanks of its own. "
                "To make them missing, set missing_text."
            )
            return text.mask(missing & ~kept)
        doubtful = text[missing & text.str.fullmatch("[A-Za-z]{2,3}")]
        count, first, levels = whole.total(len(doubtful)), whole.head(doubtful, 1), whole.distinct(others).index
        if count and _are_codes_like(levels.to_series(), first.iloc[0]):
            self.file.warnings.append(
                f"{name}: {first.iloc[0]} was read as missing in {counted(count, 'row')}, "
                "but stands among other codes like it. "
                f'If it is one, set missing_text = []. If not, set missing_text = ["{first.iloc[0]}"].'
            )
        return text.mask(missing)

    def _from_text(self, name: str, text: pd.Series, role: Role, codes: Sequence[float | str]) -> pd.Series:
        text = text.mask(text == "") if role == Role.ID else self._without_missing_text(name, text, role, codes)
        self._check_codes(name, text, role)
        text = text if role == Role.ID else notation.ascii_numerals(text)
        present = text.dropna()
        if role not in (Role.ID, Role.CODE) and looks_like_dates(present):
            return text
        if role in (Role.ID, Role.CODE):
            return text.astype("Int64") if whole.every(present.str.fullmatch(_CANONICAL_WHOLE)) else text
        if _are_truth_values(present):
            return (text.str.lower() == "true").astype("boolean").mask(text.isna())
        numbers = notation.parse(text, self.decimal)
        words = text[np.isnan(numbers)].dropna()
        markers = words[words.str.lower().str.fullmatch(MISSING_NUMBER)]
        words = words.drop(markers.index)
        nones, wordless = markers[markers.str.lower() == NONE], not whole.some(len(words))
        if wordless and whole.some(len(nones)) and self._keeps_none(name, role, whole.total(len(nones)), numbers):
            return self._one_spelling(name, text.mask(text.index.isin(markers.index.difference(nones.index))))
        # Codes stay text if numbers would lose something: a leading zero, a digit, or what tells 1.1 from 1.10.
        as_written = role in (Role.CATEGORY, Role.OTHER) and whole.some(
            present.str.match(r"0[0-9]|[0-9]{16}|[0-9]+[Ee][0-9]+$")
        )
        if role == Role.CATEGORY and wordless and self._are_equal_as_numbers(text[~np.isnan(numbers)]):
            self.notes.append(f"{name}: some codes are equal as numbers but written differently, and were kept apart.")
            as_written = True
        if wordless and not as_written and (role == Role.NUMBER or not whole.every(np.isnan(numbers))):
            self._note_missing(name, markers)
            return pd.Series(numbers)
        if role == Role.NUMBER or (
            role == Role.EITHER and mostly_numbers(text, np.asarray(text.str.fullmatch(NUMBER_LIKE)))
        ):
            mixed = pd.Series(numbers, dtype=object)
            mixed[words.index] = words
            return mixed
        return self._one_spelling(name, text)

    def _are_equal_as_numbers(self, codes: pd.Series) -> bool:
        numbers = notation.parse(whole.distinct(codes).index.to_series(), self.decimal)
        return whole.agreed(len(np.unique(numbers)) < len(numbers))

    def _note_missing(self, name: str, markers: pd.Series) -> None:
        count, written = whole.total((len(markers), set(markers.unique())))
        if count:
            self.notes.append(f"{name}: {listed(sorted(written), 3)} was read as missing in {counted(count, 'row')}.")

    def _keeps_none(self, name: str, role: Role, count: int, numbers: Floats) -> bool:
        """Say whether "None" among numbers is a level. Warn where it could as well be the other thing."""
        told = name in self.none_is_an_answer
        if not told and not none_may_be_zero(numbers):
            return False
        declare = "If it means no answer, add it to missing_codes."
        if role in (Role.NUMBER, Role.EITHER):
            self.file.warnings.append(
                f"{name}: None was read as missing in {counted(count, 'row')}, among counts that have no 0. "
                f"If it means 0, write {name} = \"where({name} == 'None', 0, {name})\" under [data.derive]. {declare}"
            )
            return False
        if role == Role.CATEGORY and not (told or self.file.typed or tuple(self.missing_text) != MISSING_TEXT):
            self.file.warnings.append(
                f"{name}: None was kept as an answer in {counted(count, 'row')}, among numbers. {declare} "
                'If it is an answer, set missing_text = ["NA"], or to whatever marks a blank in this file.'
            )
        return role == Role.CATEGORY

    def _check_codes(self, name: str, text: pd.Series, role: Role) -> None:
        if role in (Role.ID, Role.CODE, Role.CATEGORY):
            damage.require_all_digits(name, text, is_key=role != Role.CATEGORY)
            self.file.warnings.extend(damage.zeroed_digits(name, text))
        if role in (Role.CODE, Role.CATEGORY, Role.EITHER):
            self.file.warnings.extend(damage.codes_made_dates(name, text))

    def _one_spelling(self, name: str, text: pd.Series) -> pd.Series:
        """Give categories that differ only in case or spacing their commonest spelling."""
        if not self.fold_case:
            return text
        counts = whole.distinct(text).sort_index().sort_values(ascending=False, kind="stable")
        usual: dict[str, str] = {}
        spelling = ((level, usual.setdefault(header_key(level), normalize("NFC", level))) for level in counts.index)
        respelt = dict(whole.agreed(frozenset(pair for pair in spelling if pair[0] != pair[1])))
        if not respelt:
            return text
        changed = int(counts[counts.index.isin(list(respelt))].sum())
        self.notes.append(
            f"{name}: {counted(changed, 'value')} respelt to match others but for case, spacing or encoding. "
            "If they are distinct codes, set fold_case = false."
        )
        return text.mask(text.isin(list(respelt)), text.map(respelt).astype("str"))

    def _without_codes(self, name: str, column: pd.Series, codes: Sequence[float | str]) -> pd.Series:
        if not codes:
            return column
        numbers = pd.to_numeric(pd.Series(codes, dtype=object), errors="coerce").dropna()
        values = column if is_number(column) else pd.to_numeric(column, errors="coerce")
        if (kind := narrow_type(column)) is not None:
            # A code such as 99999999 is stored as the nearest number that the type has.
            with np.errstate(over="ignore"):
                values, numbers = values.astype(np.float64), numbers.astype(kind).astype(np.float64)
        coded = values.isin(numbers)
        for fraction in numbers[numbers % 1 > 0]:
            coded |= nearly(as_numbers(values), fraction)
        if count := whole.total(int(coded.sum())):
            self.notes.append(f"{name}: missing_codes made {counted(count, 'value')} missing.")
        return (column.astype("boolean") if column.dtype == bool and whole.some(coded) else column).mask(coded)


def _are_truth_values(present: pd.Series) -> bool:
    """The first cell nearly always says that they are not."""
    others = any(not cells.str.lower().isin(["true", "false"]).all() for cells in (present.head(1), present))
    count, any_other = whole.total((len(present), others))
    return whole.agreed(count > 0 and not any_other)


def _are_codes_like(levels: pd.Series, text: str) -> bool:
    alike = levels.str.fullmatch(f"[A-Z][A-Z0-9]{{{len(text) - 1}}}" if text.isupper() else f"[A-Za-z]{{{len(text)}}}")
    return bool(alike.mean() > 0.5) and not levels.str.lower().isin(["no", "yes"]).all()


def trimmed(column: pd.Series) -> pd.Series:
    return as_text(column).str.strip()


def narrowest(column: pd.Series) -> pd.Series:
    """Store whole numbers as integers, so that a code reads 2 in every format and never 2.0."""
    if types.is_bool_dtype(column.dtype) or not is_number(column):
        return column
    numbers, integers = as_numbers(column), types.is_integer_dtype(column.dtype)
    blank = np.isnan(numbers)
    large = np.fmax.reduce(np.abs(numbers), initial=0) >= EXACT_WHOLE_NUMBERS
    fractional = not integers and not ((numbers == np.floor(numbers)) | blank).all()
    large, fractional, any_blank = whole.total((bool(large), fractional, bool(blank.any())))
    match whole.agreed("as it is" if large and integers else "floats" if large or fractional else any_blank):
        case "as it is":
            return column
        case "floats":
            return pd.Series(numbers)
        case True:
            return pd.Series(pd.arrays.IntegerArray(np.where(blank, 0, numbers).astype(np.int64), blank))
    return pd.Series(numbers.astype(np.int64))
