"""Numbers written as text: which decimal mark a file uses, and parsing by it."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from ..arrays import Floats
from ..errors import InputError, Problem, listed

_SPACES = " '’\u00a0\u202f"  # noqa: RUF001
_EVIDENCE_CELLS = 20_000


def _pattern(decimal: str) -> str:
    mark, other = (r"\.", ",") if decimal == "." else (",", ".")
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{_SPACES}][0-9]{{3}})+"
    return (
        rf"[-+\u2212]?(?:(?:(?:{whole})(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][-+]?[0-9]+)?|(?i:inf|infinity))".replace(
            r"\u2212", "\u2212"
        )
    )


def infer_decimal(
    columns: Mapping[str, pd.Series], preview: Sequence[str], point_by_default: bool, notes: list[str]
) -> str:
    """Decide between "1,234.5" and "1.234,5" from the cells that only one of them can read.

    The columns in use are asked first, and then the first rows of all the others.
    """
    marked = {name: _with_marks(column) for name, column in columns.items()}
    cells = pd.concat([pd.Series([], dtype="str"), *marked.values()])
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
    if point_by_default and not cells[either].str.contains(",").any():
        return "."
    name, doubtful = next((n, hits) for n, c in marked.items() if len(hits := c[c.str.fullmatch(_pattern("."))]))
    cause = "its separators could mark thousands or decimals, and nothing in the file says which"
    raise InputError(Problem.at(doubtful.index, cause, 'Set decimal = "." or decimal = ",".', name, doubtful))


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
            return _cast(column)
        except pa.ArrowInvalid:
            pass
    column = column.where(column.str.fullmatch(_pattern(decimal)))
    plain = column.str.replace(f"[+{',' if decimal == '.' else '.'}{_SPACES}]", "", regex=True)
    return _cast(plain.str.replace(",", ".").str.replace("\u2212", "-"))


def _cast(column: pd.Series) -> Floats:
    return np.asarray(pa.array(column).cast(pa.float64()).to_numpy(zero_copy_only=False))
