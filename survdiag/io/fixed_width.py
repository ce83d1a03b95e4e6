"""Fixed-width text, cut by an explicit layout."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..errors import InputError, Problem
from .decoding import decode
from .headers import no_rows
from .opening import Opened
from .source import FileOptions, FixedField, RawTable


def open_fixed_width(opened: Opened, options: FileOptions) -> RawTable:
    notes: list[str] = []
    text = decode(opened.content, opened.name, options.encoding, notes).decode()
    kept = [line for line in text.split("\n")[options.header_row or 0 :] if line.strip()]
    lines = pd.Series(kept[: max(len(kept) - options.footer_rows, 0)], dtype="str")
    if lines.empty:
        raise no_rows(opened.name)
    fields, lengths = list(options.layout.values()), lines.str.len().to_numpy()
    # Trailing blanks are often stripped, so short lines are normal. A short last line alone is not.
    if (
        len(lines) > 1
        and lengths[-1] < min(lengths[:-1].min(), max(field.end for field in fields))
        and text[-1] != "\n"
    ):
        cause = f"The last line of {opened.name!r} is shorter than all others, and has no line ending"
        raise InputError(Problem(cause, "The file is probably cut short. Export it again."))

    def load(places: Sequence[int]) -> list[pd.Series]:
        for place in places:
            if lengths.max() < fields[place].start:
                cause = f"it starts at {fields[place].start}, past the end of every line"
                raise InputError(Problem(cause, "Check the layout.", list(options.layout)[place]))
            _require_whole(lines, fields[place], list(options.layout)[place])
        return [_cut(lines, fields[place]) for place in places]

    return RawTable(list(options.layout), load, notes)


def _require_whole(lines: pd.Series, field: FixedField, name: str) -> None:
    """Refuse lines that end inside a number which the other lines show to be aligned to the right."""
    cells = lines.str.slice(field.start - 1, field.end)
    short = (cells.str.len() <= field.end - field.start) & cells.str.fullmatch(r" *[+-]?[0-9.,]+")
    if short.any() and cells.str.fullmatch(r"( +|0)[+-]?[0-9.,]+").any():
        remedy = "The lines may be cut short. Check the file and the layout."
        raise InputError(Problem.at(np.flatnonzero(short), "the line ends inside this number", remedy, name))


def _cut(lines: pd.Series, field: FixedField) -> pd.Series:
    """Cut out a field. As in SAS and SPSS, implied decimals apply only where no decimal mark is written."""
    cells = lines.str.slice(field.start - 1, field.end).str.strip()
    if not field.decimals:
        return cells
    return cells.mask(cells.str.fullmatch(r"[+-]?[0-9]+"), cells + f"e-{field.decimals}")
