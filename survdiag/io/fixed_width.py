"""Fixed-width text, cut by an explicit layout."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..errors import InputError, Problem, counted, refuse
from .decoding import decode
from .headers import no_rows
from .opening import Opened
from .source import BLANK, FileOptions, FixedField, RawTable

_MOST_TYPES = 6


def open_fixed_width(opened: Opened, options: FileOptions) -> RawTable:
    notes: list[str] = []
    text = decode(opened.content, opened.name, options.encoding, notes).decode()
    body = text.rstrip("\n").split("\n")[(options.header_row or 0) + options.skip_rows :]
    kept = [line for line in body if line.strip()]
    lines = pd.Series(kept[: max(len(kept) - options.footer_rows, 0)], dtype="str")
    skipped = {"skip_rows": options.skip_rows, BLANK: len(body) - len(kept), "footer_rows": len(kept) - len(lines)}
    before = len(lines)
    for name, kind in options.record_type.items():
        lines = _of_type(lines, options.layout[name], name, str(kind), notes)
    skipped["other record types"] = before - len(lines)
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

    several = "" if options.record_type else _several_types(lines)

    def load(places: Sequence[int]) -> list[pd.Series]:
        for place in places:
            if lengths.max() < fields[place].start:
                cause = f"it starts at {fields[place].start}, past the end of every line"
                raise InputError(Problem(cause, "Check the layout.", list(options.layout)[place]))
            _require_whole(lines, fields[place], list(options.layout)[place], several)
        return [_cut(lines, fields[place]) for place in places]

    return RawTable(list(options.layout), load, notes, warnings=[several] if several else [], skipped=skipped)


def _of_type(lines: pd.Series, field: FixedField, name: str, kind: str, notes: list[str]) -> pd.Series:
    cells = lines.str.slice(field.start - 1, field.end).str.strip()
    chosen = cells.str.lstrip("0") == kind.lstrip("0") if kind.isdigit() else cells == kind
    if not chosen.any():
        raise refuse(f"no line is of the record type {kind!r}", "Check record_type and the layout.", name)
    notes.append(
        f"Skipped {counted(int((~chosen).sum()), 'line')} of other record types, which row numbers do not count."
    )
    return lines[chosen].reset_index(drop=True)


def _several_types(lines: pd.Series) -> str:
    """Warn if the lines' lengths differ, and their first characters say which length each has."""
    lengths = lines.str.len().groupby(lines.str[0]).agg(["min", "max", "size"])
    regular = (lengths["min"] == lengths["max"]).all() and (lengths["size"] > 1).all()
    if not regular or lengths["min"].nunique() < 2 or len(lengths) > _MOST_TYPES:
        return ""
    return (
        "The file seems to have several record types. "
        'Choose one by a column of the layout, as in record_type = { rt = "P" }.'
    )


def _require_whole(lines: pd.Series, field: FixedField, name: str, several_types: str) -> None:
    """Refuse lines that end inside a number which the other lines show to be aligned to the right."""
    cells = lines.str.slice(field.start - 1, field.end)
    short = (cells.str.len() <= field.end - field.start) & cells.str.fullmatch(r" *[+-]?[0-9.,]+")
    if short.any() and cells.str.fullmatch(r"( +|0)[+-]?[0-9.,]+").any():
        remedy = (
            several_types
            or "The lines may be cut short. Check the file and the layout. For record types, set record_type."
        )
        raise InputError(Problem.at(np.flatnonzero(short), "the line ends inside this number", remedy, name))


def _cut(lines: pd.Series, field: FixedField) -> pd.Series:
    """Cut out a field. As in SAS and SPSS, implied decimals apply only where no decimal mark is written."""
    cells = lines.str.slice(field.start - 1, field.end).str.strip()
    if not field.decimals:
        return cells
    return cells.mask(cells.str.fullmatch(r"[+-]?[0-9]+"), cells + f"e-{field.decimals}")
