"""Stata, SPSS and SAS files, with their labels and their declared missing values."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd

from ..columns import as_text
from ..errors import counted, refuse
from .decoding import ASSUMED_CODE_PAGE
from .opening import Opened, damaged
from .source import FileOptions, Labels, RawTable
from .typed_files import cell_text

_KINDS = {"stata": "Stata", "spss": "SPSS", "sas": "SAS", "xpt": "SAS transport"}
_RECORD = 80


def open_statistical(opened: Opened, options: FileOptions) -> RawTable:
    notes: list[str] = []
    _, meta = _read(opened, options, notes, metadataonly=True)
    header = list(meta.column_names)
    labels = Labels(
        {name: label for name, label in meta.column_names_to_labels.items() if label},
        {
            name: dict(
                zip(as_text(pd.Series(list(codes), dtype=object).map(cell_text)), map(str, codes.values()), strict=True)
            )
            for name, codes in meta.variable_value_labels.items()
        },
    )

    def load(places: Sequence[int]) -> list[pd.Series]:
        names = [header[place] for place in places]
        frame, full = _read(opened, options, notes, usecols=names)
        if opened.format == "xpt":
            _check_transport_length(opened, sum(meta.variable_storage_width.values()), len(frame))
        elif meta.number_rows not in (None, len(frame)):
            raise damaged(opened.name, _KINDS[opened.format])
        return [_without_declared_missing(frame[name], full, notes) for name in names]

    return RawTable(header, load, notes, labels)


def _read(opened: Opened, options: FileOptions, notes: list[str], **arguments: Any) -> tuple[pd.DataFrame, Any]:
    """Read as the file declares itself, and failing that in a code page: old files seldom say which they use."""
    import pyreadstat

    readers: dict[str, Any] = {
        "stata": pyreadstat.read_dta,
        "spss": pyreadstat.read_sav,
        "sas": pyreadstat.read_sas7bdat,
        "xpt": pyreadstat.read_xport,
    }
    arguments |= {"disable_datetime_conversion": True} | ({} if opened.format == "xpt" else {"user_missing": True})
    for encoding in [options.encoding] if options.encoding else [None, ASSUMED_CODE_PAGE, "latin1"]:
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                frame, meta = readers[opened.format](io.BytesIO(opened.content), encoding=encoding, **arguments)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError):
            continue
        note = f"Some text is not in the file's declared encoding, so it was read as {encoding}."
        if encoding != options.encoding and note not in notes:
            notes.append(note)
        return frame, meta
    if options.encoding:
        raise refuse(f"Cannot read {opened.name!r} as {options.encoding}", "Check the encoding, and the file.")
    raise damaged(opened.name, _KINDS[opened.format])


def _check_transport_length(opened: Opened, width: int, rows: int) -> None:
    """A transport file does not state its number of rows. It is whole if only blanks follow its last one."""
    content = opened.content
    start = content.find(b"HEADER RECORD*******OBS") + _RECORD
    if len(content) % _RECORD or content[start + rows * width :].strip(b" "):
        raise damaged(opened.name, "SAS transport")


def _without_declared_missing(column: pd.Series, meta: Any, notes: list[str]) -> pd.Series:
    name = column.name
    missing = column.isin(meta.missing_user_values.get(name, ()))
    lettered = missing.any() and meta.readstat_variable_types[name] != "string"
    for bounds in meta.missing_ranges.get(name, ()):
        missing |= column.between(bounds["lo"], bounds["hi"])
    if missing.any():
        notes.append(f"{name}: the file declares {counted(int(missing.sum()), 'value')} missing.")
    column = column.mask(missing)
    return column.astype("float64") if lettered else column.infer_objects()
