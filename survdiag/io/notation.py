"""Numbers written as text: which decimal mark a file uses, and parsing by it."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from .. import whole
from ..arrays import Floats
from ..columns import as_text
from ..errors import InputError, Problem, listed

_SPACES = " '’\u00a0\u202f"  # noqa: RUF001
_MARKS = dict(zip("\uff0e\uff0c\uff0d\uff0b\uff05\uffe5\uff0f\u3000\u066b\u066c", ".,-+%¥/ .,", strict=True))
_NUMERAL = re.compile(rf"[-+\u2212¥]?[0-9.,/{_SPACES}-]*[0-9][.%]?")
_EVIDENCE_CELLS = 20_000
_SIGN = r"(?:[A-Z]{1,2})?\$|[€£¥₹%]|EUR|USD|GBP|CHF|kr\.?|zł"
_SIGNED = re.compile(rf"[-+\u2212(]? ?(?:({_SIGN}) ?[-+\u2212]?[0-9.,{_SPACES}]+|[0-9.,{_SPACES}]+({_SIGN}))\)?")


def ascii_numerals(text: pd.Series) -> pd.Series:
    """Rewrite the numbers that are typed in full-width or other digits. Any other cell stays as it is."""
    if (plain := text.str.isascii() | text.isna()).all():
        return text
    cells = {cell: "".join(map(_ascii_character, cell)) for cell in text[~plain].unique()}
    numerals = {cell: new for cell, new in cells.items() if new != cell and _NUMERAL.fullmatch(new)}
    return text.mask(text.isin(list(numerals)), text.map(numerals)) if numerals else text


def _ascii_character(character: str) -> str:
    return str(unicodedata.decimal(character)) if character.isdecimal() else _MARKS.get(character, character)


def without_sign(name: str, column: pd.Series, missing_text: Sequence[str], notes: list[str]) -> pd.Series:
    """Strip a currency or per cent sign that every cell has. If only some have it, their units are in doubt."""
    first = (str(cell).strip() for cell in whole.head(column.dropna(), _EVIDENCE_CELLS // 100))
    found = next(filter(None, map(_SIGNED.fullmatch, first)), None)
    if (sign := whole.agreed(found[1] or found[2] if found else None)) is None:
        return column
    text = as_text(column).str.strip()
    filled = text.str.contains("[0-9]") & ~text.str.lower().isin([word.lower() for word in missing_text])
    if whole.some((filled & ~text.str.contains(sign, regex=False)) | text.str.contains(rf"[A-Z]{re.escape(sign)}")):
        return column
    notes.append(f"{name}: the sign {sign} was dropped from every cell, and the numbers left as they are.")
    bare = text.str.replace(sign, "", regex=False).str.strip().str.replace(r"^([-+(]) +", r"\1", regex=True)
    return bare.str.replace(r"^\((.*?) *\)$", r"-\1", regex=True)


def _pattern(decimal: str) -> str:
    mark, other = (r"\.", ",") if decimal == "." else (",", ".")
    digits = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{_SPACES}][0-9]{{3}})+"
    return (
        rf"[-+\u2212]?(?:(?:(?:{digits})(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][-+]?[0-9]+)?|(?i:inf|infinity))".replace(
            r"\u2212", "\u2212"
        )
    )


def infer_decimal(
    columns: Mapping[str, pd.Series], preview: Sequence[str], point_by_default: bool, notes: list[str]
) -> str:
    """Decide between "1,234.5" and "1.234,5" from the cells that only one of them can read.

    The columns in use are asked first, and then the first rows of all the others.
    """
    marked = {name: whole.head(_with_marks(column), _EVIDENCE_CELLS) for name, column in columns.items()}
    if decimal := whole.agreed(_evident_decimal(marked, preview, point_by_default, notes)):
        return decimal
    name, doubtful = next((n, hits) for n, c in marked.items() if len(hits := c[c.str.fullmatch(_pattern("."))]))
    cause = "its separators could mark thousands or decimals, and nothing in the file says which"
    raise InputError(Problem.at(doubtful.index, cause, 'Set decimal = "." or decimal = ",".', name, doubtful))


def _evident_decimal(
    marked: Mapping[str, pd.Series], preview: Sequence[str], point_by_default: bool, notes: list[str]
) -> str | None:
    if not any(map(len, marked.values())):
        return "."
    cells = pd.concat(marked.values())
    either = (cells.str.fullmatch(_pattern(".")) & cells.str.fullmatch(_pattern(","))).to_numpy()
    for evidence in (cells, _with_marks(pd.Series(preview, dtype="str").str.strip())):
        point, comma = (evidence.str.fullmatch(_pattern(mark)) for mark in ".,")
        if lead := int((point & ~comma).sum() - (comma & ~point).sum()):
            if lead < 0:
                notes.append("Numbers have decimal commas.")
            grouping = "," if lead > 0 else "."
            if grouped := [name for name, cells in marked.items() if _grouped(cells, grouping)]:
                notes.append(f"In {listed(grouped)}, {grouping!r} was read as separating thousands.")
            return "." if lead > 0 else ","
        if not either.any():
            return "."
    return "." if point_by_default and not cells[either].str.contains(",").any() else None


def _grouped(cells: pd.Series, mark: str) -> bool:
    return bool(
        (cells.str.fullmatch(_pattern("." if mark == "," else ",")) & cells.str.contains(mark, regex=False)).any()
    )


def _with_marks(column: pd.Series) -> pd.Series:
    return column[column.str.contains("[.,]").to_numpy(dtype=bool, na_value=False)].iloc[:_EVIDENCE_CELLS]


def parse(column: pd.Series, decimal: str) -> Floats:
    """Return the numbers in trimmed text, with NaN for every cell that is not one."""
    if decimal == ".":
        try:
            _cast(column.head(_EVIDENCE_CELLS // 100))  # Arrow words an error for every cell that is no number.
            return _cast(column)
        except pa.ArrowInvalid:
            pass
    column = column.where(column.str.fullmatch(_pattern(decimal)))
    plain = column.str.replace(f"[+{',' if decimal == '.' else '.'}{_SPACES}]", "", regex=True)
    return _cast(plain.str.replace(",", ".").str.replace("\u2212", "-"))


def _cast(column: pd.Series) -> Floats:
    return np.asarray(pa.array(column).cast(pa.float64()).to_numpy(zero_copy_only=False))
